"""Reward and running sums, from true voltages."""

from dcvolt_gym.sim.step.layout import (
    AT_RATING,
    EFFORT,
    FAILED,
    LOADING,
    LOSSES,
    OUT_OF_BAND,
    Q_SQUARES,
    REWARD_SCALE,
    SATURATED,
    SQUARES,
    TAP_EFFORT,
    TAP_STEPS,
    V_HIGHEST,
    V_LOWEST,
)
from dcvolt_gym.support.arrays import Floats, Ints, Record
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, entry, larger, magnitude, put, smaller, where_positive


@inlined_kernel
def score_sample(rules: Record, scored: Ints, voltages: Floats, tally: Floats, offset: int) -> None:
    squares, centre, half_band = entry(tally, SQUARES), rules["centre"], rules["half_band"]
    lowest = highest = entry(voltages, scored[0])
    for at in range(len(scored)):
        voltage = entry(voltages, scored[at])
        excess = _excess(voltage, centre, half_band)
        squares, lowest, highest = squares + excess * excess, smaller(lowest, voltage), larger(highest, voltage)
    worst = larger(_excess(lowest, centre, half_band), _excess(highest, centre, half_band))
    put(tally, SQUARES, squares)
    put(tally, OUT_OF_BAND, entry(tally, OUT_OF_BAND) + where_positive(worst, 1.0, 0.0))
    put(tally, V_LOWEST, smaller(lowest, entry(tally, V_LOWEST)) if offset else lowest)
    put(tally, V_HIGHEST, larger(highest, entry(tally, V_HIGHEST)) if offset else highest)


@inlined_kernel
def _excess(voltage: Lanes, centre: float, half_band: float) -> Lanes:
    return larger(magnitude(voltage - centre) - half_band, 0.0)


@inlined_kernel
def close_step(rules: Record, slot: Record, tally: Floats, levels: Floats, lane: int) -> float:
    """Add one env's step to its sums, and return its reward."""
    step = slot["step"]
    slot["step"] = step + 1
    if step >= rules["unscored_steps"]:
        slot["dq_squares"] += tally[EFFORT, lane]
        slot["q_squares"] += tally[Q_SQUARES, lane]
        slot["saturated"] += tally[SATURATED, lane]
        slot["at_rating"] += tally[AT_RATING, lane]
    if tally[FAILED, lane]:
        return _collapse(rules, slot, step) - REWARD_SCALE * float(tally[EFFORT, lane])
    slot["over"], slot["last_tap_steps"] = step + 1 == rules["steps"], tally[TAP_STEPS, lane]
    tap_effort = TAP_EFFORT**2 * tally[TAP_STEPS, lane]
    if step >= rules["unscored_steps"]:
        _widen(rules, slot, tally[V_LOWEST, lane], tally[V_HIGHEST, lane])
        slot["scored_steps"] += 1
        slot["excess_squares"] += tally[SQUARES, lane]
        slot["samples_out_of_band"] += tally[OUT_OF_BAND, lane]
        if rules["ac"]:
            slot["losses"] += tally[LOSSES, lane]
            slot["loading"] = max(slot["loading"], tally[LOADING, lane])
            slot["tap_steps"] += tally[TAP_STEPS, lane]
            slot["dq_squares"] += tap_effort
            slot["demand"] += _demand(slot, levels, lane)
    return -REWARD_SCALE * float(tally[SQUARES, lane] + (tally[EFFORT, lane] + tap_effort))


@inlined_kernel
def _widen(rules: Record, slot: Record, lowest: float, highest: float) -> None:
    slot["lowest"] = min(slot["lowest"], lowest) if slot["scored_steps"] else lowest
    slot["highest"] = max(slot["highest"], highest)
    for voltage in (lowest, highest):
        slot["excess_peak"] = max(slot["excess_peak"], _excess(voltage, rules["centre"], rules["half_band"]))


@inlined_kernel
def _demand(slot: Record, levels: Floats, lane: int) -> float:
    """The sites' load and the feeder's own, summed over the step's samples."""
    total = 0.0
    for offset in range(len(levels)):
        total += slot["own_demand"] * (1.0 + levels[offset, -1, lane])
        for site in range(slot["sites"]):
            total += levels[offset, site, lane]
    return total


@inlined_kernel
def _collapse(rules: Record, slot: Record, step: int) -> float:
    """Charge this step and all that remain as a blackout, which is worse than any way of going on."""
    excess = rules["centre"] - rules["half_band"]
    per_step: float = rules["samples_per_step"] * slot["scored_nodes"] * excess**2
    scored = rules["steps"] - max(step, rules["unscored_steps"])
    slot["over"] = slot["collapsed"] = True
    _widen(rules, slot, 0.0, 0.0)
    slot["scored_steps"] += scored
    slot["excess_squares"] += scored * per_step
    slot["samples_out_of_band"] += scored * rules["samples_per_step"]
    return -REWARD_SCALE * per_step * float(rules["steps"] - step)
