"""The reward and the running sums, from true voltages and the devices' tallies."""

from dcvolt_gym.sim.devices.base import Tile
from dcvolt_gym.sim.objective import REWARD_SCALE
from dcvolt_gym.sim.step import layout
from dcvolt_gym.sim.step.layout import FAILED, LAST_STEP, OUT_OF_BAND, SO_FAR, SQUARES, SUMS, V_HIGHEST, V_LOWEST
from dcvolt_gym.support.arrays import Floats, Ints, Record
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, entry, larger, magnitude, put, smaller, spread, where_positive


@inlined_kernel
def score_sample(rules: Record, scored: Ints, voltages: Floats, tally: Floats, offset: int) -> None:
    squares, centre, half_band = entry(tally, SQUARES), rules["centre"], rules["half_band"]
    for node in scored:
        excess = _excess(entry(voltages, node), centre, half_band)
        squares = squares + excess * excess
    put(tally, SQUARES, squares)
    lowest = highest = entry(voltages, scored[0])
    for node in scored:  # one loop for both would need more registers than AVX2 has
        lowest, highest = smaller(lowest, entry(voltages, node)), larger(highest, entry(voltages, node))
    worst = larger(_excess(lowest, centre, half_band), _excess(highest, centre, half_band))
    put(tally, OUT_OF_BAND, entry(tally, OUT_OF_BAND) + where_positive(worst, 1.0, 0.0))
    put(tally, V_LOWEST, smaller(lowest, entry(tally, V_LOWEST)) if offset else lowest)
    put(tally, V_HIGHEST, larger(highest, entry(tally, V_HIGHEST)) if offset else highest)


@inlined_kernel
def _excess(voltage: Lanes, centre: float, half_band: float) -> Lanes:
    return larger(magnitude(voltage - centre) - half_band, 0.0)


@inlined_kernel
def add_sums(tile: Tile, weights: Floats, sums: Floats) -> None:
    """Add the step's tally to a tile's sums, and leave the total of its terms in `tally[SCRATCH]`.

    `weights` has a row for violation and one for effort, with each term's squared weight in its column.
    """
    tally, violation, effort = tile.tally, spread(0.0), spread(0.0)
    active = entry(tally, layout.ACTIVE)
    solved = where_positive(entry(tally, FAILED), 0.0, active)
    is_scored = entry(tally, layout.STEP) - (tile.rules["unscored_steps"] - 1.0)
    for row in range(sums.shape[1]):
        value = where_positive(solved if SUMS + row < layout.DEVICE_SUMS else active, entry(tally, SUMS + row), 0.0)
        put(sums[LAST_STEP], row, where_positive(active, value, entry(sums[LAST_STEP], row)))
        put(sums[SO_FAR], row, entry(sums[SO_FAR], row) + where_positive(is_scored, value, 0.0))
        violation, effort = violation + weights[0, row] * value, effort + weights[1, row] * value
    put(tally, layout.SCRATCH, violation + effort)


@inlined_kernel
def close_step(tile: Tile, sums: Floats, lane: int) -> float:
    """Move one env's clock and extremes on, after `add_sums`, and return its reward."""
    rules, slot, tally = tile.rules, tile.slots[lane], tile.tally
    step, reward = slot["step"], -REWARD_SCALE * float(tally[layout.SCRATCH, lane])
    slot["step"] = step + 1
    if tally[FAILED, lane]:
        return _collapse(rules, slot, sums, lane, step) + reward
    slot["over"] = step + 1 == rules["steps"]
    if step >= rules["unscored_steps"]:
        slot["lowest"] = min(slot["lowest"], tally[V_LOWEST, lane]) if slot["scored_steps"] else tally[V_LOWEST, lane]
        slot["highest"] = max(slot["highest"], tally[V_HIGHEST, lane])
        slot["loading"] = max(slot["loading"], tally[layout.LOADING, lane])
        slot["scored_steps"] += 1
    return reward


@inlined_kernel
def _collapse(rules: Record, slot: Record, sums: Floats, lane: int, step: int) -> float:
    """Charge this step and all that remain as a blackout, which is worse than any way of going on."""
    excess = rules["centre"] - rules["half_band"]
    per_step: float = rules["samples_per_step"] * slot["scored_nodes"] * excess**2
    scored = rules["steps"] - max(step, rules["unscored_steps"])
    slot["over"] = slot["collapsed"] = True
    slot["lowest"] = 0.0
    slot["scored_steps"] += scored
    sums[LAST_STEP, SQUARES - SUMS, lane] = per_step * (rules["steps"] - step)
    sums[SO_FAR, SQUARES - SUMS, lane] += scored * per_step
    sums[SO_FAR, OUT_OF_BAND - SUMS, lane] += scored * rules["samples_per_step"]
    return -REWARD_SCALE * per_step * float(rules["steps"] - step)


@inlined_kernel
def add_demand(slot: Record, levels: Floats, tally: Floats, lane: int) -> None:
    """Tally one env's sites' draw and its feeder's own load, over the step's samples."""
    total = 0.0
    for offset in range(len(levels)):
        total += slot["own_demand"] * (1.0 + levels[offset, -1, lane])
        for site in range(slot["sites"]):
            total += levels[offset, site, lane]
    tally[layout.DEMAND, lane] = total
