"""One control step of a batch of envs: act, solve and score each sample, observe."""

from dcvolt_gym.sim.actuation import apply_actions
from dcvolt_gym.sim.physics.base import Solver
from dcvolt_gym.sim.sensing import copy_seen, observe, read_meters, transmit
from dcvolt_gym.sim.step.layout import ACTIVE, READINGS, SAMPLE, SCRATCH, TRIPPED, VOLTAGE, Q
from dcvolt_gym.sim.step.scoring import close_step, score_sample
from dcvolt_gym.support.arrays import Floats, Floats32, Ints, Record, Records
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, copy_apart, entry, put, where_positive

HAS_NAN = -1


@kernel
def advance(
    all_rules: Records,
    solver: Solver,
    scored: Ints,
    unused: Floats,
    inverters: Records,
    slots: Records,
    units: Floats,
    loads: Floats,
    in_transit: Floats,
    voltages: Floats,
    work: Floats,
    tally: Floats,
    levels: Floats,
    actions: Floats,
    observations: Floats32,
    rewards: Floats,
    opening: bool,
    first: int,
    end: int,
) -> int:
    """Step envs `first` to `end`, or with `opening` show one env's sample 0. Envs that are over stay as they are.

    Returns how many episodes ended, or HAS_NAN with nothing changed. `voltages` is filled unless it is empty. Where
    feeders differ, `unused` marks the nodes that each env lacks, by tile.
    """
    not_numbers = 0
    for action in actions[first:end].flat:
        not_numbers += action != action
    if not_numbers:
        return HAS_NAN
    rules, ended, agents = all_rules[0], 0, units.shape[2]
    samples, moves = 1 if opening else rules["samples_per_step"], tally[READINGS + 3 * agents :]
    for tile in range(first // LANES, (end + LANES - 1) // LANES):
        base = max(tile * LANES, 0)  # an index that cannot be negative compiles to less
        lanes = range(max(first - base, 0), min(end - base, LANES))
        own_slots, own_units = slots[base : base + lanes.stop], units[tile]
        for row in range(SCRATCH):
            put(tally, row, 0.0)
        for lane in lanes:
            slot = own_slots[lane]
            if not slot["over"]:
                sample = 0 if opening else slot["step"] * samples + 1
                tripped = slot["outage_first"] <= slot["step"] < slot["outage_end"]
                tally[ACTIVE, lane], tally[SAMPLE, lane] = 1.0, sample
                tally[TRIPPED, lane] = slot["outage_agent"] if tripped else -1
                _gather_levels(rules, slot, loads[base + lane], sample, samples, levels, lane)
                copy_apart(actions[base + lane], 0, agents, moves, lane, LANES)
        if not opening:
            apply_actions(rules, inverters, base, own_units, levels, moves, tally)
        solver.hold(tile, own_units[Q], work, tally, opening)

        for offset in range(samples):
            solver.solve(tile, levels[offset], work, tally)
            if len(unused):
                _centre_unused(rules, unused[tile], work[VOLTAGE])
            score_sample(rules, scored, work[VOLTAGE], tally, offset)
            read_meters(rules, inverters, own_slots, base, work[VOLTAGE], tally, offset)
            for lane in lanes if len(voltages) else range(0):
                if tally[ACTIVE, lane]:
                    for node in range(voltages.shape[2]):
                        voltages[base + lane, offset, node] = work[VOLTAGE, node, lane]
            put(tally, SAMPLE, entry(tally, SAMPLE) + 1.0)

        solver.read_loading(tile, work, tally)
        for lane in lanes:
            slot = own_slots[lane]
            rewards[base + lane] = 0.0
            if not slot["over"]:
                if not opening:
                    rewards[base + lane] = close_step(rules, slot, tally, levels, lane)
                    ended += slot["over"]
                if rules["dropout"] or in_transit.shape[1] > 1:
                    transmit(rules, slot, own_units, in_transit[base + lane], tally, lane)
        observe(rules, own_units, tally)
        for lane in lanes:
            copy_seen(own_units, lane, observations[base + lane])
    return ended


@inlined_kernel
def _gather_levels(
    rules: Record, slot: Record, loads: Floats, first: int, samples: int, levels: Floats, lane: int
) -> None:
    """Copy the step's stretch of one env's load series into `levels`, `(samples, sources + 1, lanes)`."""
    for source in range(slot["sources"]):
        copy_apart(loads[source], first, samples, levels, source * LANES + lane, levels.shape[1] * LANES)
    if rules["ac"] and slot["drift_source"] >= 0:
        last = (levels.shape[1] - 1) * LANES
        copy_apart(loads[slot["drift_source"]], first, samples, levels, last + lane, levels.shape[1] * LANES)


@inlined_kernel
def _centre_unused(rules: Record, unused: Floats, voltages: Floats) -> None:
    for node in range(len(voltages)):
        put(voltages, node, where_positive(entry(unused, node), rules["centre"], entry(voltages, node)))
