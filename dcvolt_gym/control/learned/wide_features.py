"""`features-v2`: the local features, and what an inverter needs to make sense of them on an unknown feeder.

Stored weights depend on every detail here. To change a feature, add a new set beside this one.
"""

from typing import Any

import numpy as np

from dcvolt_gym.control.learned import features as first
from dcvolt_gym.control.policy import Context, band_of
from dcvolt_gym.sim.step.layout import HIGHEST, LATEST, LOWEST, OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records, record
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import clip

HISTORY_NAMES = (
    *("above_quick_mean", "above_slow_mean", "q_above_mean", "earlier_step", "room_up", "room_down"),
    *("top", "bottom", "top_excess", "bottom_excess", "peak_up", "peak_down", "swing"),
    *("highest_phase", "lowest_phase", "stale", "age", "alert"),
)
NAMEPLATE_NAMES = ("joint_reach", "own_reach", "full_reach", "r_over_x", "effort_price", "period", "band_width")
NAMES = (*first.NAMES, *HISTORY_NAMES, *NAMEPLATE_NAMES)
FIRST, ALERT = len(first.NAMES), NAMES.index("alert")

# What training covers. The joint reach is how far all inverters together move the voltage in one step, in half-bands.
JOINT_REACHES, PERIODS_S, HALF_BANDS = (0.01, 4.0), (0.5, 2.0), (0.02, 0.06)

QUICK_S, SLOW_S, Q_MEAN_S, MEMORY_S = 12.0, 80.0, 80.0, 250.0
MEAN_SCALE, Q_SCALE = 3.0, 0.1  # per band, and per step limit
# An inverter is alert, from 0 to 1, as its voltage of late has come near an edge or has swung. Both are in bands.
NEAR, SWINGING = (0.75, 0.9), (0.12, 0.27)

_MEMORY = record(
    **dict.fromkeys(("age", "previous", "step", "quick", "slow", "q_mean", "smooth", "smooth_top"), "f8"),
    **dict.fromkeys(("smooth_bottom", "top", "bottom", "peak_up", "peak_down", "phase_up", "phase_down"), "f8"),
)


class WideFeatures:
    """These are called as `LocalFeatures` are. `alert` is 0 for an inverter with nothing to do, which must rest.

    A battery's row is its `LocalFeatures`, and then zeros.
    """

    names: tuple[str, ...] = NAMES

    def __init__(self, context: Context) -> None:
        self._first = first.LocalFeatures(context)
        self._memory = np.zeros((context.envs, context.agents), _MEMORY)
        self._control_s, self._nameplates = context.control_s, _nameplates(context)
        self.alert = np.zeros((context.envs, context.agents), np.float32)
        self._batteries = slice(context.kinds.count("inverter"), None)

    def forget(self, envs: Any = slice(None), context: Context | None = None) -> None:
        self._first.forget(envs, context)
        self._memory[envs] = np.zeros((), _MEMORY)
        if context is not None:
            self._nameplates[envs] = _nameplates(context)[envs]

    def __call__(self, observation: Floats32, envs: slice = slice(None)) -> Floats32:
        known, seen = self._first(observation, envs), np.ascontiguousarray(observation, np.float32)
        features = np.empty((*known.shape[:2], len(self.names)), np.float32)
        _update(seen, known, self._memory[envs], self._nameplates[envs], self._control_s, features)
        self.alert[envs] = features[..., ALERT]
        features[:, self._batteries, FIRST:], self.alert[:, self._batteries] = 0.0, 1.0
        return features


def _nameplates(context: Context) -> Floats:
    """Columns are NAMEPLATE_NAMES, cut to training's range, then a unit of `q` and the rating, in step limits."""
    step, half_band = context.step_limit, band_of(context).half_width
    x_self, ratings = np.maximum(context.x_self, 1e-12), np.asarray(context.ratings)

    def scaled(value: Any, lowest: float, highest: float) -> Any:
        return 3 * np.log(np.clip(value, lowest, highest) / lowest) / np.log(highest / lowest) - 1.5

    columns = (
        scaled(step * 2 / context.gain_limit / half_band, *JOINT_REACHES),
        scaled(step * x_self / half_band, 0.004, 0.5),
        scaled(ratings * x_self / half_band, 0.05, 8.0),
        scaled(context.r_self / x_self, 0.15, 2.5),
        scaled(step / half_band, 0.05, 1.25),
        scaled(context.control_s, *PERIODS_S),
        scaled(half_band, *HALF_BANDS),
        np.where(np.isinf(ratings), 1.0, ratings) / step,
        np.minimum(ratings / step, 1e6),
    )
    return np.stack([np.broadcast_to(column, (context.envs, context.agents)) for column in columns], axis=-1)


@kernel
def _update(
    observations: Floats32, known: Floats32, memories: Records, nameplates: Floats, dt: float, features: Floats32
) -> None:
    for env in range(memories.shape[0]):
        for agent in range(memories.shape[1]):
            out, nameplate = features[env, agent], nameplates[env, agent]
            for index in range(FIRST):
                out[index] = known[env, agent, index]
            history = _follow(memories[env, agent], observations[env, agent], nameplate[-2], nameplate[-1], dt)
            for index in range(len(history)):
                out[FIRST + index] = clip(history[index], first.BOUND)
            for index in range(len(nameplate) - 2):
                out[FIRST + len(history) + index] = nameplate[index]


@inlined_kernel
def _follow(memory: Record, seen: Floats32, per_q: float, rating: float, dt: float) -> tuple[float, ...]:
    latest, lowest, highest = np.float64(seen[LATEST]), np.float64(seen[LOWEST]), np.float64(seen[HIGHEST])
    q, fade = seen[OWN_Q] * per_q, min(dt / MEMORY_S, 1.0)
    if memory["age"] == 0:
        memory["previous"] = memory["quick"] = memory["slow"] = memory["top"] = memory["bottom"] = latest
        memory["smooth"] = memory["smooth_top"] = memory["smooth_bottom"] = latest
        memory["q_mean"], memory["phase_up"], memory["phase_down"] = q, highest - latest, latest - lowest
    earlier_step, step = memory["step"], latest - memory["previous"]
    memory["age"] += dt
    memory["previous"], memory["step"] = latest, step
    memory["quick"] += min(dt / QUICK_S, 1.0) * (latest - memory["quick"])
    memory["slow"] += min(dt / SLOW_S, 1.0) * (latest - memory["slow"])
    memory["q_mean"] += min(dt / Q_MEAN_S, 1.0) * (q - memory["q_mean"])
    memory["smooth"] += 0.5 * (latest - memory["smooth"])
    memory["smooth_top"] = fading_top(memory["smooth_top"], memory["smooth"], fade)
    memory["smooth_bottom"] = -fading_top(-memory["smooth_bottom"], -memory["smooth"], fade)
    memory["top"] = fading_top(memory["top"], highest, fade)
    memory["bottom"] = -fading_top(-memory["bottom"], -lowest, fade)
    memory["peak_up"] = fading_top(memory["peak_up"], highest - memory["quick"], 2 * fade)
    memory["peak_down"] = fading_top(memory["peak_down"], memory["quick"] - lowest, 2 * fade)
    # Ripple comes and goes, but on three phases the highest and the lowest stay apart from the mean.
    memory["phase_up"] += (0.3 if highest - latest < memory["phase_up"] else 0.01) * (
        highest - latest - memory["phase_up"]
    )
    memory["phase_down"] += (0.3 if latest - lowest < memory["phase_down"] else 0.01) * (
        latest - lowest - memory["phase_down"]
    )

    swing, nearest = memory["smooth_top"] - memory["smooth_bottom"], max(memory["top"], -memory["bottom"])
    alert = max((nearest - NEAR[0]) / (NEAR[1] - NEAR[0]), (swing - SWINGING[0]) / (SWINGING[1] - SWINGING[0]))
    return (
        MEAN_SCALE * (latest - memory["quick"]),
        MEAN_SCALE * (latest - memory["slow"]),
        Q_SCALE * (q - memory["q_mean"]),
        earlier_step,
        min(Q_SCALE * (rating - q), 1.0),
        min(Q_SCALE * (rating + q), 1.0),
        memory["top"],
        memory["bottom"],
        clip(4 * (memory["top"] - 1), 1.0),
        clip(4 * (memory["bottom"] + 1), 1.0),
        memory["peak_up"] - 1,
        memory["peak_down"] - 1,
        swing - 1,
        3 * np.sqrt(max(memory["phase_up"], 0.0)),
        3 * np.sqrt(max(memory["phase_down"], 0.0)),
        1.0 if step == 0 else 0.0,
        min(memory["age"] / 200, 1.0),
        min(max(alert, 0.0), 1.0),
    )


@inlined_kernel
def fading_top(top: float, value: float, fade: float) -> float:
    return max(value, top + min(fade, 1.0) * (value - top))
