"""AC power flow on a radial feeder: a backward-forward sweep of the DistFlow equations, many cases at once.

Sixteen cases are solved side by side. A case stops changing once it has converged, so its result does not depend on
the others.
"""

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.power_flow import EXACT, PowerFlow, converged
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel, inner_kernel, kernel
from dcvolt_gym.support.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    any_positive,
    entry,
    larger,
    magnitude,
    put,
    root,
    smaller,
    spread,
    where_positive,
)

TOLERANCE = 4e-7  # on the estimated error of squared voltages: 2e-7 p.u.
MOST_SWEEPS = 1000
DIVERGED = 100.0

# Rows of the line table, each (buses,), or (buses, lanes) where every case has a feeder of its own.
R, X, PER_RATING, P_NOMINAL, Q_NOMINAL = range(5)
# Planes of the workspace, each (buses, lanes). The flows are zero between sweeps.
VOLTAGE, P_LOAD, Q_LOAD, P_FLOW, Q_FLOW = range(5)
PLANES = 5


def line_table(feeder: Feeder) -> Floats:
    per_rating = np.zeros(len(feeder)) if feeder.ratings is None else 1 / np.maximum(feeder.ratings, 1e-30)
    return np.array([feeder.r, feeder.x, per_rating, feeder.p_load, feeder.q_load])


def solve_ac(
    feeder: Feeder, p_load: Floats, q_load: Floats, tolerance: float = EXACT, *, loading: bool = False
) -> PowerFlow:
    """Solve for loads of shape `(buses, cases)`, from a flat start. A line's loading is in the row of its far bus."""
    loads = np.ascontiguousarray([p_load, q_load], np.float64)
    results, supplied = np.empty((1 + loading, *p_load.shape)), np.empty(p_load.shape[1])
    work, slack = aligned_zeros(PLANES + 2, len(feeder)), float(feeder.slack_voltage)
    _solve_cases(feeder.parent, line_table(feeder), slack, tolerance, loads, work, results, supplied)
    solved = results[0, 0] > 0
    losses = np.where(solved, supplied - loads[0, 1:].sum(axis=0), 0.0)
    return PowerFlow(results[0], losses, solved, results[1] * solved if loading else None)


@kernel
def _solve_cases(
    parent: Ints,
    lines: Floats,
    slack: float,
    tolerance: float,
    loads: Floats,
    work: Floats,
    results: Floats,
    supplied: Floats,
) -> None:
    squared, spare = work[PLANES], work[PLANES + 1]
    for first in range(0, len(supplied), LANES):
        lanes = min(LANES, len(supplied) - first)
        for bus in range(len(parent)):
            put(squared, bus, slack * slack)
            for lane in range(lanes):
                work[P_LOAD, bus, lane] = loads[0, bus, first + lane]
                work[Q_LOAD, bus, lane] = loads[1, bus, first + lane]
        for lane in range(LANES):
            spare[0, lane] = lane < lanes
        put(spare, 0, sweep_ac(parent, lines, tolerance, squared, work, entry(spare, 0))[1])
        for lane in range(lanes):
            supplied[first + lane] = spare[0, lane]
        for result in range(len(results)):
            if result:
                find_loading(parent, lines, squared, work)
            for bus in range(len(parent)):
                for lane in range(lanes):
                    results[result, bus, first + lane] = work[VOLTAGE, bus, lane]


@inner_kernel
def sweep_ac(
    parent: Ints, lines: Floats, tolerance: float, squared: Floats, work: Floats, solving: Lanes
) -> tuple[Lanes, Lanes]:
    """Find the voltages from the loads in `work` and a guess of their squares, in the lanes that `solving` marks.

    Returns 1 where there is a solution, and the active power that the substation supplies. Row 0 is the substation's.
    """
    asked, solved, supplied, before = solving, spread(0.0), spread(0.0), spread(0.0)
    for _ in range(MOST_SWEEPS):
        _sum_flows(parent, lines, squared, work, False)
        change = _drop_voltages(parent, squared, work, solving)
        done = where_positive(converged(change, before, tolerance), solving, 0.0)
        supplied = where_positive(done, entry(work[P_FLOW], 0), supplied)
        solving, solved, before = where_positive(DIVERGED - change, solving - done, 0.0), solved + done, change
        if not any_positive(solving):
            break
    slack, failed = entry(squared, 0), asked - solved
    for bus in range(len(parent)):
        kept = where_positive(failed, slack, entry(squared, bus))
        put(squared, bus, kept)
        put(work[VOLTAGE], bus, root(kept) * solved)
    return solved, supplied


@inner_kernel
def find_loading(parent: Ints, lines: Floats, squared: Floats, work: Floats) -> Lanes:
    """Put each line's current over its rating in place of the voltages that were solved for. Returns the largest."""
    _sum_flows(parent, lines, squared, work, True)
    shares, largest = work[VOLTAGE], spread(0.0)
    put(shares, 0, 0.0)
    for bus in range(1, len(parent)):
        put(shares, bus, root(entry(shares, bus)) * entry(lines[PER_RATING], bus))
        largest = larger(largest, entry(shares, bus))
    return largest


@inlined_kernel
def _sum_flows(parent: Ints, lines: Floats, squared: Floats, work: Floats, keep_currents: bool) -> None:
    """From the leaves up: each line's flow and loss, and (in the VOLTAGE plane) its fall in squared voltage."""
    p_flow, q_flow = work[P_FLOW], work[Q_FLOW]
    put(p_flow, 0, 0.0)
    put(q_flow, 0, 0.0)
    for bus in range(len(parent) - 1, 0, -1):
        p, q = entry(work[P_LOAD], bus) + entry(p_flow, bus), entry(work[Q_LOAD], bus) + entry(q_flow, bus)
        # The reciprocal does not wait for the bus before, as a division would.
        current = (p * p + q * q) * (1.0 / entry(squared, bus))
        fall = _send(p_flow, parent[bus], bus, p, lines[R], current)
        fall = fall + _send(q_flow, parent[bus], bus, q, lines[X], current)
        put(work[VOLTAGE], bus, current if keep_currents else fall)


@inlined_kernel
def _send(flows: Floats, upstream: int, bus: int, received: Lanes, impedance: Floats, current: Lanes) -> Lanes:
    """Move a bus's active or reactive flow to its parent, with the line's loss. Returns its part of the fall."""
    sent = received + entry(impedance, bus) * current
    put(flows, upstream, entry(flows, upstream) + sent)
    put(flows, bus, 0.0)
    return entry(impedance, bus) * (received + sent)


@inlined_kernel
def _drop_voltages(parent: Ints, squared: Floats, work: Floats, solving: Lanes) -> Lanes:
    """From the substation down. Returns the largest change, or DIVERGED where a voltage went through zero."""
    change, lowest = spread(0.0), spread(1.0)
    for bus in range(1, len(parent)):
        old, new = entry(squared, bus), entry(squared, parent[bus]) - entry(work[VOLTAGE], bus)
        put(squared, bus, where_positive(solving, new, old))
        change, lowest = larger(change, magnitude(new - old)), smaller(lowest, new)
    return where_positive(lowest, change, DIVERGED)
