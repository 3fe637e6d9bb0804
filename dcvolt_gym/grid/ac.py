"""AC power flow on a radial feeder: a backward-forward sweep of the DistFlow equations, many cases at once.

Cases ("lanes") lie on the last axis, so the inner loops use vector instructions. A lane stops changing once it has
converged, so its result does not depend on the other lanes.
"""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.linear import path_impedance
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel, kernel

TOLERANCE = 2e-7  # on squared voltage: about 1e-7 p.u.
MOST_SWEEPS = 1000
DIVERGED = 1e6

# Rows of the line table.
R, X, LOSS_EFFECT = range(3)
# Planes of the workspace, each (buses, lanes). CURRENT and VOLTAGE hold squared magnitudes during the sweeps.
P_LOAD, Q_LOAD, CURRENT, VOLTAGE, P_FLOW, Q_FLOW = range(6)
PLANES = 6
# Rows of the per-lane workspace.
CHANGE, STATUS = range(2)
SOLVED, SOLVING, NO_SOLUTION = 0.0, 1.0, -1.0


class PowerFlow(NamedTuple):
    voltages: Floats  # (buses, cases); 0 where there is no solution
    losses: Floats  # (cases,), p.u.
    solved: Bools


def line_table(feeder: Feeder) -> Floats:
    """Each line's r and x, and the most that a unit of its squared current moves any squared voltage."""
    r, x = np.abs(feeder.r), np.abs(feeder.x)
    return np.stack([feeder.r, feeder.x, 2 * (r * path_impedance(feeder, r) + x * path_impedance(feeder, x))])


def solve_ac(feeder: Feeder, p_load: Floats, q_load: Floats, tolerance: float = 1e-11) -> PowerFlow:
    """Solve for loads of shape `(buses, cases)`, from a cold start."""
    cases = p_load.shape[1]
    work, progress = np.zeros((PLANES, len(feeder), cases)), np.zeros((2, cases))
    work[P_LOAD], work[Q_LOAD] = p_load, q_load
    sweep_ac(feeder.parent, line_table(feeder), feeder.slack_voltage, tolerance, work, progress, cases)
    return PowerFlow(work[VOLTAGE], feeder.r @ work[CURRENT], progress[STATUS] == SOLVED)


@kernel
def sweep_ac(
    parent: Ints, lines: Floats, slack: float, tolerance: float, work: Floats, progress: Floats, lanes: int
) -> None:
    """From the loads and a guess of the squared currents in `work`, find the currents and the voltage magnitudes."""
    change, status = progress[CHANGE], progress[STATUS]
    for lane in range(lanes):
        status[lane] = SOLVING
        work[VOLTAGE, 0, lane] = slack * slack
    for _ in range(MOST_SWEEPS):
        _sum_flows(parent, lines, work, lanes)
        _drop_voltages(parent, lines, work, change, status, lanes)
        unfinished = 0
        for lane in range(lanes):
            if status[lane] == SOLVING:
                if change[lane] < tolerance:
                    status[lane] = SOLVED
                elif change[lane] < DIVERGED:
                    unfinished += 1
                else:
                    status[lane] = NO_SOLUTION
        if unfinished == 0:
            break
    for lane in range(lanes):
        if status[lane] != SOLVED:
            status[lane] = NO_SOLUTION
            for bus in range(len(parent)):
                work[VOLTAGE, bus, lane] = work[CURRENT, bus, lane] = 0.0
    for bus in range(len(parent)):
        voltage = work[VOLTAGE, bus]
        for lane in range(lanes):
            voltage[lane] = np.sqrt(max(voltage[lane], 0.0))


@inlined_kernel
def _sum_flows(parent: Ints, lines: Floats, work: Floats, lanes: int) -> None:
    """The power that arrives at each bus: its load, and all that its children's lines take."""
    for bus in range(len(parent)):
        p, q, p_load, q_load = work[P_FLOW, bus], work[Q_FLOW, bus], work[P_LOAD, bus], work[Q_LOAD, bus]
        for lane in range(lanes):
            p[lane], q[lane] = p_load[lane], q_load[lane]
    for bus in range(len(parent) - 1, 0, -1):
        r, x, current = lines[R, bus], lines[X, bus], work[CURRENT, bus]
        p, q = work[P_FLOW, bus], work[Q_FLOW, bus]
        p_upstream, q_upstream = work[P_FLOW, parent[bus]], work[Q_FLOW, parent[bus]]
        for lane in range(lanes):
            p_upstream[lane] += p[lane] + r * current[lane]
            q_upstream[lane] += q[lane] + x * current[lane]


@inlined_kernel
def _drop_voltages(parent: Ints, lines: Floats, work: Floats, change: Floats, status: Floats, lanes: int) -> None:
    for lane in range(lanes):
        change[lane] = 0.0
    for bus in range(1, len(parent)):
        r, x, effect = lines[R, bus], lines[X, bus], lines[LOSS_EFFECT, bus]
        p, q, current = work[P_FLOW, bus], work[Q_FLOW, bus], work[CURRENT, bus]
        voltage, upstream = work[VOLTAGE, bus], work[VOLTAGE, parent[bus]]
        for lane in range(lanes):
            old_voltage, old_current, solving = voltage[lane], current[lane], status[lane] == SOLVING
            new_voltage = upstream[lane] - (2 * r * p[lane] + 2 * x * q[lane] + (r * r + x * x) * old_current)
            new_current = (p[lane] * p[lane] + q[lane] * q[lane]) / (new_voltage if new_voltage > 1e-30 else 1e-30)
            change[lane] += effect * abs(new_current - old_current)
            voltage[lane] = new_voltage if solving else old_voltage
            current[lane] = new_current if solving else old_current
