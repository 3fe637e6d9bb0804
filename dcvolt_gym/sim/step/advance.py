"""One control step of a batch of envs: the devices act, each sample is solved and scored, and the agents observe."""

from typing import NamedTuple

from dcvolt_gym.sim.devices.base import Bank, Tile
from dcvolt_gym.sim.physics.base import Solver
from dcvolt_gym.sim.step.layout import ACTIVE, FEATURES, SAMPLE, STEP, SUMS, VOLTAGE
from dcvolt_gym.sim.step.scoring import add_demand, add_sums, close_step, score_sample
from dcvolt_gym.support.arrays import Floats, Floats32, Ints, Record, Records
from dcvolt_gym.support.jit import inlined_kernel, kernel, variant
from dcvolt_gym.support.lanes import LANES, FirstLaneCompiler, copy_apart, entry, put, where_positive

HAS_NAN = -1


class Batch(NamedTuple):
    """The state of all envs, apart from their solver's and their devices'."""

    rules: Records  # one
    weights: Floats  # see `add_sums`
    scored: Ints  # the nodes that count
    unused: Floats  # (tiles, nodes, lanes) marks the nodes that an env lacks. It has no rows where all have one feeder.
    slots: Records
    loads: Floats  # (envs, sources, samples)
    sums: Floats  # (tiles, 2, sums, lanes)
    seen: Floats  # (tiles, columns, agents, lanes)
    latest: Floats  # (tiles, nodes, lanes), the voltages of each env's last sample
    draws: Floats  # (tiles, samples, sites, lanes) of the last step. It has no rows where the draws are the loads.
    fast_q: Floats  # (tiles, samples, inverters, lanes), likewise
    voltages: Floats  # (envs, samples, nodes) of the last step. It is empty unless they are wanted.


@kernel
def advance(
    batch: Batch,
    solver: Solver,
    devices: Bank,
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

    Returns how many episodes ended, or HAS_NAN with nothing changed. After its own rows, `tally` has one for each
    agent's action and one for each inverter's `q`.
    """
    not_numbers = 0
    for action in actions[first:end].flat:
        not_numbers += action != action
    if not_numbers:
        return HAS_NAN
    rules, ended, agents, voltages = batch.rules[0], 0, actions.shape[1], work[VOLTAGE]
    samples, rows = 1 if opening else rules["samples_per_step"], SUMS + batch.sums.shape[2]
    moves, q, levels = tally[rows : rows + agents], tally[rows + agents :], levels[:samples]
    for number in range(first // LANES, (end + LANES - 1) // LANES):
        base = max(number * LANES, 0)  # an index that cannot be negative compiles to less
        lanes = range(max(first - base, 0), min(end - base, LANES))
        slots, seen = batch.slots[base : base + lanes.stop], batch.seen[number]
        tile = Tile(number, rules, slots, opening, tally, moves, levels, q, voltages, seen)
        for row in range(rows):
            put(tally, row, 0.0)
        for lane in lanes:
            slot = slots[lane]
            if not slot["over"]:
                sample = 0 if opening else slot["step"] * samples + 1
                tally[ACTIVE, lane], tally[STEP, lane], tally[SAMPLE, lane] = 1.0, slot["step"], sample
                _gather_levels(rules, slot, batch.loads[base + lane], sample, levels, lane)
                copy_apart(actions[base + lane], 0, agents, moves, lane, LANES)
        devices.act(tile)

        for offset in range(samples):
            devices.inject(tile, offset)
            _keep(levels[offset], batch.draws[number, offset], tally)
            _keep(q, batch.fast_q[number, offset], tally)
            if offset == 0 or batch.fast_q.shape[2]:
                solver.hold(number, q, work, tally, opening)
            solver.solve(number, levels[offset], work, tally)
            if len(batch.unused):
                _centre_unused(rules, batch.unused[number], voltages)
            score_sample(rules, batch.scored, voltages, tally, offset)
            devices.sense(tile, offset)
            for lane in lanes if len(batch.voltages) else range(0):
                if tally[ACTIVE, lane]:
                    for node in range(len(voltages)):
                        batch.voltages[base + lane, offset, node] = voltages[node, lane]
            put(tally, SAMPLE, entry(tally, SAMPLE) + 1.0)

        _keep(voltages, batch.latest[number], tally)
        devices.observe(tile)
        if not opening:
            solver.read_loading(number, work, tally)
            for lane in lanes if rules["ac"] else range(0):
                add_demand(slots[lane], levels, tally, lane)
            add_sums(tile, batch.weights, batch.sums[number])
        for lane in lanes:
            rewards[base + lane] = 0.0
            if tally[ACTIVE, lane] and not opening:
                rewards[base + lane] = close_step(tile, batch.sums[number], lane)
                ended += slots[lane]["over"]
            _copy_seen(seen, lane, observations[base + lane])
    return ended


advance_alone = variant(advance, "advance_alone", FirstLaneCompiler)  # for a batch of one env


@inlined_kernel
def _gather_levels(rules: Record, slot: Record, loads: Floats, first: int, levels: Floats, lane: int) -> None:
    """Copy the step's stretch of one env's load series into `levels`, `(samples, sources + 1, lanes)`."""
    samples, apart = len(levels), levels.shape[1] * LANES
    for source in range(slot["sources"]):
        copy_apart(loads[source], first, samples, levels, source * LANES + lane, apart)
    if rules["ac"] and slot["drift_source"] >= 0:
        copy_apart(loads[slot["drift_source"]], first, samples, levels, apart - LANES + lane, apart)


@inlined_kernel
def _keep(values: Floats, kept: Floats, tally: Floats) -> None:
    """Copy the first rows of `values` into `kept`, in the lanes that are being stepped."""
    for row in range(len(kept)):
        put(kept, row, where_positive(entry(tally, ACTIVE), entry(values, row), entry(kept, row)))


@inlined_kernel
def _centre_unused(rules: Record, unused: Floats, voltages: Floats) -> None:
    for node in range(len(voltages)):
        put(voltages, node, where_positive(entry(unused, node), rules["centre"], entry(voltages, node)))


@inlined_kernel
def _copy_seen(seen: Floats, lane: int, observation: Floats32) -> None:
    for agent in range(len(observation)):
        for column in range(FEATURES):
            observation[agent, column] = seen[column, agent, lane]
