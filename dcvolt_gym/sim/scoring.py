"""Reward and running sums, from true voltages."""

from dcvolt_gym.sim.layout import (
    BAND,
    BLACKOUT_EXCESS,
    EFFORT,
    FAILED,
    LOSSES,
    OUT_OF_BAND,
    PEAK,
    REWARD_SCALE,
    SQUARES,
    Record,
)
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import larger, load, magnitude, spread, store, where_positive


@inlined_kernel
def score_sample(voltages: Floats, tally: Floats) -> None:
    squares, worst = load(tally[SQUARES]), spread(0.0)
    for bus in range(1, len(voltages)):
        excess = larger(magnitude(load(voltages[bus]) - 1.0) - BAND, 0.0)
        squares, worst = squares + excess * excess, larger(worst, excess)
    store(tally[SQUARES], squares)
    store(tally[PEAK], larger(load(tally[PEAK]), worst))
    store(tally[OUT_OF_BAND], load(tally[OUT_OF_BAND]) + where_positive(worst, 1.0, 0.0))


@inlined_kernel
def close_step(rules: Record, slot: Record, tally: Floats, lane: int, buses: int) -> float:
    """Add one env's step to its sums, and return its reward. `buses` leaves out the substation."""
    step = slot["step"]
    slot["step"] = step + 1
    if tally[FAILED, lane]:
        return _collapse(rules, slot, step, buses) - REWARD_SCALE * float(tally[EFFORT, lane])
    slot["over"] = step + 1 == rules["steps"]
    if step >= rules["unscored_steps"]:
        slot["scored_steps"] += 1
        slot["excess_squares"] += tally[SQUARES, lane]
        slot["excess_peak"] = max(slot["excess_peak"], tally[PEAK, lane])
        slot["samples_out_of_band"] += tally[OUT_OF_BAND, lane]
        slot["losses"] += tally[LOSSES, lane]
    return -REWARD_SCALE * float(tally[SQUARES, lane] + tally[EFFORT, lane])


@inlined_kernel
def _collapse(rules: Record, slot: Record, step: int, buses: int) -> float:
    """Charge this step and all that remain as a blackout, which is worse than any way of going on."""
    per_step: float = rules["samples_per_step"] * buses * BLACKOUT_EXCESS**2
    scored = rules["steps"] - max(step, rules["unscored_steps"])
    slot["over"] = slot["collapsed"] = True
    slot["scored_steps"] += scored
    slot["excess_squares"] += scored * per_step
    slot["excess_peak"] = max(slot["excess_peak"], BLACKOUT_EXCESS)
    slot["samples_out_of_band"] += scored * rules["samples_per_step"]
    return -REWARD_SCALE * per_step * float(rules["steps"] - step)
