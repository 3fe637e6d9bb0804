"""One control step of a batch of envs: act, solve and score each sample, observe."""

from dcvolt_gym.grid.ac import SQUARED, VOLTAGE
from dcvolt_gym.sim.actuation import apply_actions
from dcvolt_gym.sim.layout import EFFORT, HELD, READINGS, Records
from dcvolt_gym.sim.physics import hold_injections, solve_ac, solve_linear
from dcvolt_gym.sim.scoring import close_step, score_sample
from dcvolt_gym.sim.sensing import deliver, observe, read_meters
from dcvolt_gym.support.arrays import Floats, Floats32, Ints
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, store

HAS_NAN = -1


@kernel
def advance(
    all_rules: Records,
    parent: Ints,
    lines: Floats,
    patterns: Floats,
    inverters: Records,
    slots: Records,
    units: Records,
    loads: Floats,
    warm_start: Floats,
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
    """Step envs `first` to `end`, or with `opening` show their sample 0. Envs that are over stay as they are.

    Returns how many episodes ended, or HAS_NAN with nothing changed. `voltages` is filled unless it is empty.
    """
    for env in range(first, end):
        for agent in range(actions.shape[1]):
            if actions[env, agent] != actions[env, agent]:
                return HAS_NAN
    rules, ended = all_rules[0], 0
    samples = 1 if opening else rules["samples_per_step"]
    for start in range(first, end, LANES):
        stop = min(start + LANES, end)
        tile, lanes = slots[start:stop], stop - start
        for row in range(READINGS):
            store(tally[row], 0.0)
        for env in range(start, stop):
            if not (opening or slots[env]["over"]):
                effort = apply_actions(rules, inverters, slots[env], units[env], loads[env], actions[env])
                tally[EFFORT, env - start] = effort
        _gather_levels(tile, loads[start:stop], levels, samples, opening)
        hold_injections(rules, parent, lines, patterns, inverters, units[start:stop], work[HELD])
        if rules["ac"]:
            _transpose(warm_start[start:stop], work[SQUARED], lanes, len(parent))

        for offset in range(samples):
            if rules["ac"]:
                solve_ac(parent, lines, patterns, levels[offset], work, tally, lanes)
            else:
                solve_linear(patterns, levels[offset], work)
            score_sample(work[VOLTAGE], tally)
            read_meters(rules, inverters, tile, work[VOLTAGE], tally, -1 if opening else offset)
            for env in range(start, min(stop, len(voltages))):
                if not slots[env]["over"]:
                    for bus in range(len(parent)):
                        voltages[env, offset, bus] = work[VOLTAGE, bus, env - start]

        if rules["ac"]:
            _transpose(work[SQUARED], warm_start[start:stop], len(parent), lanes)
        for env in range(start, stop):
            slot = slots[env]
            rewards[env] = 0.0
            if not slot["over"]:
                if not opening:
                    rewards[env] = close_step(rules, slot, tally, env - start, len(parent) - 1)
                    ended += slot["over"]
                deliver(rules, slot, units[env], in_transit[env], tally, env - start)
            observe(rules, inverters, units[env], observations[env])
    return ended


@inlined_kernel
def _gather_levels(tile: Records, loads: Floats, levels: Floats, samples: int, opening: bool) -> None:
    """Copy the step's stretch of each load series into `levels`, `(samples, sources, lanes)`."""
    for lane in range(len(tile)):
        first = 0 if opening or tile[lane]["over"] else tile[lane]["step"] * samples + 1
        for source in range(loads.shape[1]):
            stretch = loads[lane, source, first:]
            for offset in range(samples):
                levels[offset, source, lane] = stretch[offset]


@inlined_kernel
def _transpose(source: Floats, target: Floats, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            target[column, row] = source[row, column]
