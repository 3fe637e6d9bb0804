"""One control step of a batch of envs: act, solve and score each sample, observe."""

from dcvolt_gym.sim.actuation import apply_actions
from dcvolt_gym.sim.layout import ACTIVE, EFFORT, READINGS, SAMPLE, SCRATCH, VOLTAGE
from dcvolt_gym.sim.physics.base import Solver, own
from dcvolt_gym.sim.scoring import close_step, score_sample
from dcvolt_gym.sim.sensing import deliver, observe, read_meters
from dcvolt_gym.support.arrays import Floats, Floats32, Ints, Record, Records
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, entry, put, where_positive

HAS_NAN = -1


@kernel
def advance(
    all_rules: Records,
    solver: Solver,
    scored: Ints,
    unused: Floats,
    inverters: Records,
    slots: Records,
    units: Records,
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
    for env in range(first, end):
        for agent in range(actions.shape[1]):
            if actions[env, agent] != actions[env, agent]:
                return HAS_NAN
    rules, ended, agents = all_rules[0], 0, units.shape[1]
    samples, q = 1 if opening else rules["samples_per_step"], tally[READINGS + 3 * agents :]
    for tile in range(first // LANES, (end + LANES - 1) // LANES):
        base = tile * LANES
        start, stop = max(first, base), min(base + LANES, end)
        for row in range(SCRATCH):
            put(tally, row, 0.0)
        for env in range(start, stop):
            slot, lane = slots[env], env - base
            if not slot["over"]:
                if not opening:
                    effort = apply_actions(
                        rules, inverters[own(inverters, env)], slot, units[env], loads[env], actions[env]
                    )
                    tally[EFFORT, lane] = effort
                sample = 0 if opening else slot["step"] * samples + 1
                tally[ACTIVE, lane], tally[SAMPLE, lane] = 1.0, sample
                _gather_levels(rules, slot, loads[env], sample, samples, levels, lane)
                for agent in range(agents):
                    q[agent, lane] = units[env, agent]["q"]
        solver.hold(tile, q, work, tally, opening)

        for offset in range(samples):
            solver.solve(tile, levels[offset], work, tally)
            if len(unused):
                _centre_unused(rules, unused[tile], work[VOLTAGE])
            score_sample(rules, scored, work[VOLTAGE], tally, offset)
            read_meters(rules, inverters, slots[base:stop], base, work[VOLTAGE], tally, offset)
            for env in range(start, min(stop, len(voltages))):
                if not slots[env]["over"]:
                    for node in range(voltages.shape[2]):
                        voltages[env, offset, node] = work[VOLTAGE, node, env - base]
            put(tally, SAMPLE, entry(tally, SAMPLE) + 1.0)

        solver.read_loading(tile, work, tally)
        for env in range(start, stop):
            slot = slots[env]
            rewards[env] = 0.0
            if not slot["over"]:
                if not opening:
                    rewards[env] = close_step(rules, slot, tally, levels, env - base)
                    ended += slot["over"]
                deliver(rules, slot, units[env], in_transit[env], tally, env - base)
            observe(rules, inverters[own(inverters, env)], units[env], observations[env])
    return ended


@inlined_kernel
def _gather_levels(
    rules: Record, slot: Record, loads: Floats, first: int, samples: int, levels: Floats, lane: int
) -> None:
    """Copy the step's stretch of one env's load series into `levels`, `(samples, sources + 1, lanes)`."""
    for source in range(slot["sources"]):
        stretch = loads[source, first:]
        for offset in range(samples):
            levels[offset, source, lane] = stretch[offset]
    if rules["ac"] and slot["drift_source"] >= 0:
        for offset in range(samples):
            levels[offset, -1, lane] = levels[offset, slot["drift_source"], lane]


@inlined_kernel
def _centre_unused(rules: Record, unused: Floats, voltages: Floats) -> None:
    for node in range(len(voltages)):
        put(voltages, node, where_positive(entry(unused, node), rules["centre"], entry(voltages, node)))
