"""AC power flow on a radial feeder: a backward-forward sweep of the DistFlow equations, many cases at once.

Sixteen cases are solved side by side. A case stops changing once it has converged, so its result does not depend on
the others.
"""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    larger,
    load,
    magnitude,
    root,
    smaller,
    spread,
    store,
    where_positive,
)

TOLERANCE = 4e-7  # on the estimated error of squared voltages: 2e-7 p.u.
MOST_SWEEPS = 1000
DIVERGED = 100.0

# Rows of the line table.
R, X = range(2)
# Planes of the workspace, each (buses, lanes). The flows are zero between sweeps.
P_LOAD, Q_LOAD, SQUARED, VOLTAGE, P_FLOW, Q_FLOW = range(6)
PLANES = 6
# Rows of the progress table, each (lanes,).
SOLVING, SOLVED, SUPPLIED = range(3)
PROGRESS_ROWS = 3


class PowerFlow(NamedTuple):
    voltages: Floats  # (buses, cases); 0 where there is no solution
    losses: Floats  # (cases,), p.u.
    solved: Bools


def line_table(feeder: Feeder) -> Floats:
    return np.stack([feeder.r, feeder.x])


def solve_ac(feeder: Feeder, p_load: Floats, q_load: Floats, tolerance: float = 1e-12) -> PowerFlow:
    """Solve for loads of shape `(buses, cases)`, from a flat start."""
    loads = np.ascontiguousarray([p_load, q_load], np.float64)
    voltages, supplied = np.empty(p_load.shape), np.empty(p_load.shape[1])
    work, progress = aligned_zeros(PLANES, len(feeder)), aligned_zeros(PROGRESS_ROWS)
    slack = float(feeder.slack_voltage)
    _solve_cases(feeder.parent, line_table(feeder), slack, tolerance, loads, work, progress, voltages, supplied)
    solved = voltages[0] > 0
    return PowerFlow(voltages, np.where(solved, supplied - loads[0, 1:].sum(axis=0), 0.0), solved)


@kernel
def _solve_cases(
    parent: Ints,
    lines: Floats,
    slack: float,
    tolerance: float,
    loads: Floats,
    work: Floats,
    progress: Floats,
    voltages: Floats,
    supplied: Floats,
) -> None:
    for first in range(0, len(supplied), LANES):
        lanes = min(LANES, len(supplied) - first)
        for bus in range(len(parent)):
            store(work[SQUARED, bus], slack * slack)
            for lane in range(lanes):
                work[P_LOAD, bus, lane], work[Q_LOAD, bus, lane] = (
                    loads[0, bus, first + lane],
                    loads[1, bus, first + lane],
                )
        sweep_ac(parent, lines, tolerance, work, progress, lanes)
        for lane in range(lanes):
            supplied[first + lane] = progress[SUPPLIED, lane]
            for bus in range(len(parent)):
                voltages[bus, first + lane] = work[VOLTAGE, bus, lane]


@kernel
def sweep_ac(parent: Ints, lines: Floats, tolerance: float, work: Floats, progress: Floats, lanes: int) -> None:
    """Find the voltages, from the loads and a guess of their squares in `work`. Row 0 is the slack's."""
    for lane in range(LANES):
        progress[SOLVING, lane] = lane < lanes
    solving, solved, supplied, before = load(progress[SOLVING]), spread(0.0), spread(0.0), spread(0.0)
    for _ in range(MOST_SWEEPS):
        _sum_flows(parent, lines, work)
        change = _drop_voltages(parent, work, solving)
        # Changes shrink by a steady ratio, so those still to come add up to change^2 / (before - change).
        near = smaller(20 * tolerance - change, tolerance * (before - change) - change * change)
        done = where_positive(larger(near, 0.01 * tolerance - change), solving, 0.0)
        supplied = where_positive(done, load(work[P_FLOW, 0]), supplied)
        solving, solved, before = where_positive(DIVERGED - change, solving - done, 0.0), solved + done, change
        store(progress[SOLVING], solving)
        if not _any_set(progress[SOLVING]):
            break
    store(progress[SOLVED], solved)
    store(progress[SUPPLIED], supplied)
    slack = load(work[SQUARED, 0])
    for bus in range(len(parent)):
        squared = where_positive(solved, load(work[SQUARED, bus]), slack)
        store(work[SQUARED, bus], squared)
        store(work[VOLTAGE, bus], root(squared) * solved)


@inlined_kernel
def _any_set(row: Floats) -> bool:
    found = False
    for lane in range(LANES):
        found |= row[lane] != 0.0
    return found


@inlined_kernel
def _sum_flows(parent: Ints, lines: Floats, work: Floats) -> None:
    """From the leaves up: each line's flow and loss, and (in the VOLTAGE plane) its fall in squared voltage."""
    p_flow, q_flow = work[P_FLOW], work[Q_FLOW]
    store(p_flow[0], 0.0)
    store(q_flow[0], 0.0)
    for bus in range(len(parent) - 1, 0, -1):
        r, x, upstream = lines[R, bus], lines[X, bus], parent[bus]
        p, q = load(work[P_LOAD, bus]) + load(p_flow[bus]), load(work[Q_LOAD, bus]) + load(q_flow[bus])
        # The reciprocal does not wait for the bus before, as a division would.
        current = (p * p + q * q) * (1.0 / load(work[SQUARED, bus]))
        p_sent, q_sent = p + r * current, q + x * current
        store(p_flow[upstream], load(p_flow[upstream]) + p_sent)
        store(q_flow[upstream], load(q_flow[upstream]) + q_sent)
        store(work[VOLTAGE, bus], r * (p + p_sent) + x * (q + q_sent))
        store(p_flow[bus], 0.0)
        store(q_flow[bus], 0.0)


@inlined_kernel
def _drop_voltages(parent: Ints, work: Floats, solving: Lanes) -> Lanes:
    """From the substation down. Returns the largest change, or DIVERGED where a voltage went through zero."""
    squared, change, lowest = work[SQUARED], spread(0.0), spread(1.0)
    for bus in range(1, len(parent)):
        old, new = load(squared[bus]), load(squared[parent[bus]]) - load(work[VOLTAGE, bus])
        store(squared[bus], where_positive(solving, new, old))
        change, lowest = larger(change, magnitude(new - old)), smaller(lowest, new)
    return where_positive(lowest, change, DIVERGED)
