"""The voltages of a tile of envs, one sample at a time, by the linear model or by AC power flow."""

from dcvolt_gym.grid import ac
from dcvolt_gym.grid.linear import sweep_linear
from dcvolt_gym.sim.layout import FAILED, HELD, LOSSES, P_PATTERN, Q_PATTERN, V_PATTERN, Record, Records
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, load, spread, store


@inlined_kernel
def hold_injections(
    rules: Record, parent: Ints, lines: Floats, patterns: Floats, inverters: Records, units: Records, held: Floats
) -> None:
    """Work out what the nominal load and the inverters' `q` contribute throughout this control step."""
    for bus in range(len(parent)):
        store(held[bus], 0.0)
    for agent in range(len(inverters)):
        row = held[inverters[agent]["position"]]
        for lane in range(len(units)):
            row[lane] = units[lane, agent]["q"]
    if rules["ac"]:
        for bus in range(len(parent)):
            store(held[bus], patterns[0, Q_PATTERN, bus] - load(held[bus]))
    else:
        sweep_linear(parent, lines[ac.X], held)
        for bus in range(len(parent)):
            store(held[bus], patterns[0, V_PATTERN, bus] + load(held[bus]))


@inlined_kernel
def solve_linear(patterns: Floats, levels: Floats, work: Floats) -> None:
    """`levels` is `(sources, lanes)`."""
    voltages, before = work[ac.VOLTAGE], work[HELD]
    for source in range(len(levels)):
        rise, level = patterns[source + 1, V_PATTERN], load(levels[source])
        for bus in range(len(rise)):
            store(voltages[bus], load(before[bus]) + rise[bus] * level)
        before = voltages


@inlined_kernel
def solve_ac(
    parent: Ints, lines: Floats, patterns: Floats, levels: Floats, work: Floats, tally: Floats, lanes: int
) -> None:
    """Starts from the voltages of the sample before."""
    consumed = spread(0.0)
    for bus in range(1, len(parent)):
        p = _with_sources(patterns[:, P_PATTERN, bus], levels) + patterns[0, P_PATTERN, bus]
        store(work[ac.P_LOAD, bus], p)
        store(work[ac.Q_LOAD, bus], _with_sources(patterns[:, Q_PATTERN, bus], levels) + load(work[HELD, bus]))
        consumed = consumed + p
    ac.sweep_ac(parent, lines, ac.TOLERANCE, work, tally, lanes)
    store(tally[LOSSES], load(tally[LOSSES]) + (load(tally[ac.SUPPLIED]) - consumed))
    store(tally[FAILED], load(tally[FAILED]) + (1.0 - load(tally[ac.SOLVED])))


@inlined_kernel
def _with_sources(weights: Floats, levels: Floats) -> Lanes:
    total = weights[1] * load(levels[0])
    for source in range(1, len(levels)):
        total = total + weights[source + 1] * load(levels[source])
    return total
