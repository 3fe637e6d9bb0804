"""What an inverter can work out from its own observations and nameplate. Training and evaluation share this code.

Stored weights depend on every detail here. To change a feature, add a new set beside this one.
"""

import math
from typing import Any

import numpy as np

from dcvolt_gym.control.learned.battery_features import REPLACED, BatteryFeatures
from dcvolt_gym.control.policy import EARLY_CONTEXT, Context, band_of, is_early
from dcvolt_gym.sim.step.layout import FEATURES, HIGHEST, LAST_ACTION, LATEST, LOWEST, OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import clip

# Voltages are in bands, as in the observation. The phase is +1 at the higher voltage and -1 at the lower.
LEVEL_NAMES = ("voltage", "lowest", "highest", "phase_mean", "after_next_edge", "midway")
NAMES = (
    *LEVEL_NAMES,
    *(f"{name}_excess" for name in LEVEL_NAMES[:5]),
    *("q", "last_action", "mean_action", "step", "edge_size", "phase", "just_switched", "time_in_phase"),
    *("edge_due_2s", "edge_due_6s", "edge_due_20s", "overdue", "phase_length", "other_length", "irregularity"),
    *("ripple", "other_ripple", "noise", "spent_above", "spent_below", "activity", "repeats"),
    *("x_self", "r_self", "rating"),
)
EXCESS_SCALE = 4.0
BOUND = 4.0  # of every feature

EDGE_SHARE = 0.58  # of the edges' size so far
SMALLEST_EDGE = 0.04
LONGEST_PHASE_S = 130.0

_MEMORY = np.dtype(
    [
        (name, "f8")
        for name in (
            *("phase", "age", "previous", "mean", "settled", "pending", "edge", "other_edge", "repeats"),
            *("length", "other_length", "irregularity", "other_irregularity", "ripple", "other_ripple"),
            *("noise", "above", "below", "mean_action", "activity"),
        )
    ]
)


class LocalFeatures:
    """What each inverter can work out from its own history: its voltage, the load's phase, the next edge, and more.

    Make it from a `Context`, and call it with each observation in turn, `(envs, agents, 5)`. It returns float32
    features `(envs, agents, len(names))`. A battery's row has as many, about its load and charge: `battery_names`.

    >>> env = dcvolt_gym.make("FieldSite")
    >>> observation, info = env.reset(seed=0)
    >>> dcvolt_gym.LocalFeatures(env.unwrapped.context)(observation[None]).shape
    (1, 8, 36)
    """

    names = NAMES
    battery_names = tuple(REPLACED.get(column, name) for column, name in enumerate(NAMES))

    def __init__(self, context: Context) -> None:
        self._memory = np.zeros((context.envs, context.agents), _MEMORY)
        self._control_s = context.control_s
        self._nameplates, self._inverters = _nameplates(context), context.kinds.count("inverter")
        self.batteries = BatteryFeatures(context) if "battery" in context.kinds else None
        self._is_early = is_early(context)

    def forget(self, envs: Any = slice(None), context: Context | None = None) -> None:
        """These envs' next observations begin new episodes. Where feeders change, give the batch's new `context`."""
        self._memory[envs] = np.zeros((), _MEMORY)
        if context is not None:
            self._nameplates[envs], self._is_early = _nameplates(context)[envs], False
        if self.batteries:
            self.batteries.forget(envs, context)

    def __call__(self, observation: Floats32, envs: slice = slice(None)) -> Floats32:
        """With `envs`, the observation holds only those, and the others wait."""
        if self._is_early:
            raise InputError(EARLY_CONTEXT)
        memory, nameplates = self._memory[envs], self._nameplates[envs]
        if observation.shape != (*memory.shape, FEATURES):
            raise InputError(f"Observations must have shape {(*memory.shape, FEATURES)}, not {observation.shape}.")
        features, seen = np.empty((*memory.shape, len(NAMES)), np.float32), observation
        if self.batteries:
            seen, rows = np.split(observation, [self._inverters], axis=1)
            seen = np.hstack([seen, self.batteries.as_readings(rows)])
        _update(np.ascontiguousarray(seen, np.float32), memory, nameplates, self._control_s, features)
        if self.batteries:
            self.batteries.complete(features[:, self._inverters :], rows, envs)
            features.clip(-BOUND, BOUND, out=features)
        return features


def _nameplates(context: Context) -> Floats:
    nameplates = np.empty((context.envs, context.agents, 5))
    nameplates[..., 0] = np.minimum(context.x_self * context.gain_limit, 1.5) * 2 - 1
    nameplates[..., 1] = np.minimum(context.r_self * context.gain_limit, 1.5) * 2 - 1
    nameplates[..., 2] = np.minimum(context.ratings / context.step_limit / 40, 2.25) - 1
    nameplates[..., 3] = np.isfinite(context.ratings)
    nameplates[..., 4] = context.x_self * context.step_limit / band_of(context).half_width
    return nameplates


@kernel
def _update(observations: Floats32, memories: Records, nameplates: Floats, dt: float, features: Floats32) -> None:
    for env in range(memories.shape[0]):
        for agent in range(memories.shape[1]):
            memory, seen = memories[env, agent], observations[env, agent]
            if memory["phase"] == 0:
                memory["phase"], memory["length"], memory["other_length"] = 1.0, 60.0, 60.0
                memory["irregularity"] = memory["other_irregularity"] = 1.0
                memory["previous"] = memory["mean"] = memory["settled"] = seen[LATEST]
            own_effect = seen[LAST_ACTION] * nameplates[env, agent, 4]
            memory["mean"] += own_effect
            memory["settled"] += own_effect
            _follow_phase(memory, seen, dt)
            _follow_averages(memory, seen, dt)
            _write(memory, seen, dt, nameplates[env, agent], features[env, agent])
            memory["previous"] = seen[LATEST]


@inlined_kernel
def _follow_phase(memory: Record, seen: Floats32, dt: float) -> None:
    """A reading far from the phase's mean is an edge only if the next one agrees. Until then it is pending."""
    voltage = np.float64(seen[LATEST])
    away = voltage - memory["mean"]
    threshold = max(EDGE_SHARE * max(memory["edge"], memory["other_edge"]), SMALLEST_EDGE)
    direction = math.copysign(1.0, away) if abs(away) > threshold else 0.0
    memory["age"] += dt
    if direction and direction == memory["pending"]:
        _confirm_edge(memory, voltage, direction, dt)
        direction = 0.0
    elif not direction:
        memory["settled"] = memory["mean"]  # a reading behind, since an edge may have begun in this one
        memory["mean"] += max(dt / memory["age"], 0.15) * away
        spread = seen[HIGHEST] - seen[LOWEST] + abs(away)
        if memory["age"] > 2 * dt:
            memory["ripple"] += 0.08 * (min(spread, threshold) - memory["ripple"])
    memory["pending"] = direction
    if memory["age"] > LONGEST_PHASE_S:  # the edges may have shrunk below the threshold
        memory["edge"] *= 1 - min(dt / 100, 1.0)
        memory["other_edge"] *= 1 - min(dt / 100, 1.0)


@inlined_kernel
def _confirm_edge(memory: Record, voltage: float, direction: float, dt: float) -> None:
    size = abs(voltage - memory["settled"])
    memory["mean"] = memory["settled"] = voltage
    if size > 1.5 * max(memory["edge"], memory["other_edge"]):  # what passed for edges so far was ripple
        memory["edge"] = memory["other_edge"] = size
        memory["length"] = memory["other_length"] = 60.0
        memory["irregularity"] = memory["other_irregularity"] = 1.0
        memory["phase"], memory["age"] = direction, dt
    elif direction != memory["phase"]:
        lasted = memory["age"] - dt
        surprise = min(abs(lasted - memory["length"]) / (4 + lasted / 4), 1.0)
        length = memory["length"] + (0.4 + 0.6 * surprise) * (lasted - memory["length"])
        edge, irregularity = memory["edge"] + 0.3 * (size - memory["edge"]), (memory["irregularity"] + surprise) / 2
        memory["length"], memory["other_length"] = memory["other_length"], length
        memory["edge"], memory["other_edge"] = memory["other_edge"], edge
        memory["irregularity"], memory["other_irregularity"] = memory["other_irregularity"], irregularity
        memory["ripple"], memory["other_ripple"] = memory["other_ripple"], memory["ripple"]
        memory["phase"], memory["age"] = direction, dt
    else:
        memory["repeats"] += 0.3 * (1 - memory["repeats"])  # two edges the same way: there are more than two levels


@inlined_kernel
def _follow_averages(memory: Record, seen: Floats32, dt: float) -> None:
    slow = min(dt / 80, 1.0)
    memory["above"] += slow * (clip(max(seen[HIGHEST] - 1.0, 0.0), 0.5) - memory["above"])
    memory["below"] += slow * (clip(max(-seen[LOWEST] - 1.0, 0.0), 0.5) - memory["below"])
    memory["activity"] += slow * (min(seen[HIGHEST] - seen[LOWEST], 1.0) - memory["activity"])
    memory["repeats"] *= 1 - slow / 2
    memory["mean_action"] += 0.15 * (seen[LAST_ACTION] - memory["mean_action"])
    # The smallest spread of late: load can lie still, but a noisy meter cannot.
    memory["noise"] = min(memory["noise"] + 0.002, max(seen[HIGHEST] - seen[LOWEST], 0.9 * memory["noise"]))


@inlined_kernel
def _write(memory: Record, seen: Floats32, dt: float, nameplate: Floats, out: Floats32) -> None:
    phase, mean, edge, age = memory["phase"], memory["mean"], memory["edge"], memory["age"]
    length, other_length, irregularity = memory["length"], memory["other_length"], memory["irregularity"]
    ripple, other_ripple, step = memory["ripple"], memory["other_ripple"], seen[LATEST] - memory["previous"]
    if memory["pending"] == -phase:  # show the likely new phase at once
        phase, mean, edge, age = -phase, np.float64(seen[LATEST]), memory["other_edge"], 0.0
        length, other_length, irregularity = other_length, length, memory["other_irregularity"]
        ripple, other_ripple = other_ripple, ripple
    left = length - age
    waiting, patience = max(left - dt, 0.0), 1 / (1 + max(-left, 0.0) / 8)
    levels = (
        np.float64(seen[LATEST]),
        np.float64(seen[LOWEST]),
        np.float64(seen[HIGHEST]),
        mean,
        mean - phase * edge,
        mean - phase * edge / 2,
    )
    others = (
        seen[OWN_Q] * nameplate[3],
        np.float64(seen[LAST_ACTION]),
        3 * memory["mean_action"],
        step,
        edge - 1,
        phase,
        phase / (1 + age * age / 4),
        2 * age / (age + 20) - 1,
        phase * patience / (1 + (waiting / 2) ** 2),
        phase * patience / (1 + (waiting / 6) ** 2),
        phase * patience / (1 + (waiting / 20) ** 2),
        1 - patience,
        2 * length / (length + 20) - 1,
        2 * other_length / (other_length + 20) - 1,
        2 * irregularity - 1,
        2 * math.sqrt(ripple),
        2 * math.sqrt(other_ripple),
        8 * memory["noise"],
        4 * math.sqrt(memory["above"]),
        4 * math.sqrt(memory["below"]),
        2 * math.sqrt(memory["activity"]),
        2 * memory["repeats"],
        nameplate[0],
        nameplate[1],
        nameplate[2],
    )
    for index in range(6):
        out[index] = clip(levels[index], BOUND)
    for index in range(5):
        out[6 + index] = clip(EXCESS_SCALE * (levels[index] - clip(levels[index], 1.0)), BOUND)
    for index in range(len(others)):
        out[11 + index] = clip(others[index], BOUND)
