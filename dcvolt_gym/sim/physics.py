"""The voltages of a tile of envs, one sample at a time, by the linear model or by AC power flow."""

from dcvolt_gym.grid import ac
from dcvolt_gym.grid.linear import sweep_linear
from dcvolt_gym.sim.layout import FAILED, HELD, LOSSES, P_PATTERN, Q_PATTERN, V_PATTERN, Record, Records
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel, kernel


@kernel
def hold_injections(
    rules: Record, parent: Ints, lines: Floats, patterns: Floats, inverters: Records, units: Records, work: Floats
) -> None:
    """Work out what the inverters' `q` contributes throughout this control step."""
    held, lanes = work[HELD], len(units)
    for bus in range(len(parent)):
        row = held[bus]
        for lane in range(lanes):
            row[lane] = 0.0
    for agent in range(len(inverters)):
        row = held[inverters[agent]["position"]]
        for lane in range(lanes):
            row[lane] = units[lane, agent]["q"]
    if rules["ac"]:
        nominal, sign = patterns[0, Q_PATTERN], -1.0
    else:
        nominal, sign = patterns[0, V_PATTERN], 1.0
        sweep_linear(parent, lines[ac.X], held, lanes)
    for bus in range(len(parent)):
        row, level = held[bus], nominal[bus]
        for lane in range(lanes):
            row[lane] = level + sign * row[lane]


@kernel
def solve_linear(patterns: Floats, levels: Floats, work: Floats, lanes: int) -> None:
    """`levels` is `(sources, lanes)`."""
    for bus in range(work.shape[1]):
        voltage, held, rise, level = work[ac.VOLTAGE, bus], work[HELD, bus], patterns[1, V_PATTERN, bus], levels[0]
        for lane in range(lanes):
            voltage[lane] = held[lane] + rise * level[lane]
        for source in range(1, len(levels)):
            _add(voltage, patterns[source + 1, V_PATTERN, bus], levels[source], lanes)


@kernel
def solve_ac(
    rules: Record,
    parent: Ints,
    lines: Floats,
    patterns: Floats,
    levels: Floats,
    work: Floats,
    tally: Floats,
    lanes: int,
) -> None:
    """Starts from the currents of the sample before."""
    for bus in range(len(parent)):
        p, q, held, nominal = work[ac.P_LOAD, bus], work[ac.Q_LOAD, bus], work[HELD, bus], patterns[0, P_PATTERN, bus]
        for lane in range(lanes):
            p[lane], q[lane] = nominal, held[lane]
        for source in range(len(levels)):
            _add(p, patterns[source + 1, P_PATTERN, bus], levels[source], lanes)
            _add(q, patterns[source + 1, Q_PATTERN, bus], levels[source], lanes)
    ac.sweep_ac(parent, lines, rules["slack_voltage"], ac.TOLERANCE, work, tally, lanes)
    for bus in range(1, len(parent)):
        _add(tally[LOSSES], lines[ac.R, bus], work[ac.CURRENT, bus], lanes)
    for lane in range(lanes):
        tally[FAILED, lane] += tally[ac.STATUS, lane] == ac.NO_SOLUTION


@inlined_kernel
def _add(total: Floats, weight: float, values: Floats, lanes: int) -> None:
    if weight != 0.0:
        for lane in range(lanes):
            total[lane] += weight * values[lane]
