"""The switching-reference controller: Algorithm 1 of Yan et al."""

import numpy as np

from dcvolt_gym.control.policy import Context, band_of
from dcvolt_gym.control.rules.droop import DroopSettings
from dcvolt_gym.sim.step.layout import LATEST
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import clip

BIAS_GAIN = 1 / 32
BIAS_UPDATES_PER_CYCLE = 8
# Where the cycle is not disclosed:
FIRST_GUESS_S = 120.0
LONGEST_CYCLE_S = 250.0
EDGE_SHARE = 0.5  # of the largest recent change

_MEMORY = np.dtype(
    [
        *((name, "f8") for name in ("bias", "recent_step", "edge_size")),
        *((name, "i4") for name in ("window", "split", "next_bias_update", "last_fall", "last_cycle", "fallen")),
    ],
    align=True,
)


class Switching(DroopSettings):
    """Each inverter's droop reference is `bias +- amplitude`, both estimated from its own voltage over one cycle.

    Where the task does not disclose the cycle, each inverter times it between falling edges of its own voltage.
    """

    def reset(self, context: Context) -> None:
        self._time, self._half_band = 0, band_of(context).half_width
        self._slopes = np.ones(context.envs) * np.ravel(self.gain_in(context)) / context.step_limit
        self._deadbands = np.ones(context.envs) * np.ravel(self._deadband)
        window = max(round((context.cycle_s or FIRST_GUESS_S) / context.control_s), 2)
        self._longest = 0 if context.cycle_s else max(round(LONGEST_CYCLE_S / context.control_s), 2)
        self._memory = np.zeros((context.envs, context.agents), _MEMORY)
        self._memory["window"] = window
        self._memory["next_bias_update"] = max(round(window / BIAS_UPDATES_PER_CYCLE), 1) - 1
        self._memory["last_fall"] = -1
        # Rings, a power of two long so that wrapping is a mask.
        ring = (context.envs, 1 << max(window, self._longest).bit_length(), context.agents)
        self._readings, self._older_steps = np.zeros(ring, np.float32), np.zeros(ring)

    def act(self, observation: Floats32) -> Floats:
        actions = np.empty(self._memory.shape)
        if observation.shape[:-1] != actions.shape:
            raise InputError(f"Observations must be (envs, agents) = {actions.shape} rows, not {observation.shape}.")
        readings = np.ascontiguousarray(observation, np.float32)
        history = (self._memory, self._readings, self._older_steps)
        _switch(readings, *history, self._time, self._longest, self._slopes, self._deadbands, self._half_band, actions)
        self._time += 1
        return actions


@kernel
def _switch(
    observation: Floats32,
    memories: Records,
    readings: Floats32,
    older_steps: Floats,
    time: int,
    longest: int,
    slopes: Floats,
    deadbands: Floats,
    half_band: float,
    actions: Floats,
) -> None:
    mask = readings.shape[1] - 1
    for env in range(len(memories)):
        for agent in range(memories.shape[1]):
            memory, history = memories[env, agent], readings[env, :, agent]
            history[time & mask] = observation[env, agent, LATEST]
            voltage = half_band * np.float64(history[time & mask])
            step = abs(_step_at(history, time, mask)) if time else 0.0
            largest = half_band * _largest_step(memory, history, older_steps[env, :, agent], step, time, mask)

            offset = largest / 2 if voltage > memory["bias"] else -largest / 2
            error = voltage - (memory["bias"] + offset)
            actions[env, agent] = clip(slopes[env] * (clip(error, deadbands[env]) - error), 1.0)

            if time == memory["next_bias_update"]:
                _update_bias(memory, history, time, mask, half_band)
            if longest and time >= 4:
                _watch_for_edge(memory, history, time, mask, longest)


@inlined_kernel
def _step_at(history: Floats32, time: int, mask: int) -> float:
    return float(np.float64(history[time & mask]) - np.float64(history[(time - 1) & mask]))


@inlined_kernel
def _largest_step(memory: Record, history: Floats32, older: Floats, step: float, time: int, mask: int) -> float:
    """Find the window's largest voltage step, in constant time on average.

    Up to `split`, `older` holds the largest step from each time on. Past it, one running maximum does. When the window
    leaves `split` behind, `older` is made anew, which is once per window.
    """
    oldest = max(time - memory["window"] + 2, 1)
    memory["recent_step"] = step if step > memory["recent_step"] else memory["recent_step"]
    if oldest > memory["split"]:
        largest = 0.0
        for earlier in range(time, oldest - 1, -1):
            size = abs(_step_at(history, earlier, mask))
            largest = size if size > largest else largest
            older[earlier & mask] = largest
        memory["split"], memory["recent_step"] = time, 0.0
        return largest
    before, since = float(older[oldest & mask]), float(memory["recent_step"])
    return before if before > since else since


@inlined_kernel
def _update_bias(memory: Record, history: Floats32, time: int, mask: int, half_band: float) -> None:
    """Scans the window, but only eight times per window."""
    lowest = highest = history[time & mask]
    for earlier in range(max(time - memory["window"] + 1, 0), time):
        reading = history[earlier & mask]
        lowest = reading if reading < lowest else lowest
        highest = reading if reading > highest else highest
    memory["bias"] -= BIAS_GAIN * half_band * (np.float64(lowest) + np.float64(highest)) / 2
    memory["next_bias_update"] = time + max(round(memory["window"] / BIAS_UPDATES_PER_CYCLE), 1)


@inlined_kernel
def _watch_for_edge(memory: Record, history: Floats32, time: int, mask: int, longest: int) -> None:
    """An edge parts the last two readings from two earlier ones. A spike or a dip, which moves only one, is none."""
    latest, before = history[time & mask], history[(time - 1) & mask]
    earlier, earliest = history[(time - 3) & mask], history[(time - 4) & mask]
    rise = min(latest, before) - max(earlier, earliest)
    fall = min(earlier, earliest) - max(latest, before)
    change = max(rise, fall)
    memory["edge_size"] = max(change, memory["edge_size"] * (1 - 0.5 / longest))
    if change > EDGE_SHARE * memory["edge_size"]:
        _time_cycle(memory, fall > rise, time, longest)


@inlined_kernel
def _time_cycle(memory: Record, falling: bool, time: int, longest: int) -> None:
    """A cycle runs from a falling edge, over a rising one, to the next falling one."""
    if falling and not memory["fallen"]:
        if memory["last_fall"] >= 0:
            cycle = time - memory["last_fall"]
            # A false edge cuts a cycle in two, and too short a window does more harm than too long a one.
            window = max(cycle, memory["last_cycle"], int(memory["window"] * (1 - 3 * cycle / longest)))
            memory["window"], memory["last_cycle"], memory["split"] = min(max(window, 2), longest), cycle, 0
        memory["last_fall"] = time
    memory["fallen"] = falling
