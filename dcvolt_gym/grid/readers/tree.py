"""Builds a radial feeder from a netlist that series impedances and constant powers on a tree describe exactly."""

import math
from collections import defaultdict

import numpy as np

from dcvolt_gym.grid.feeder import Bus, Feeder
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.netlist import Line, Netlist, some_of

Upstream = dict[Bus, tuple[Bus, Line | None]]  # a bus's parent and the line to it; a root is its own parent


def as_feeder(netlist: Netlist) -> Feeder | None:
    """Build the radial feeder of a netlist whose buses are all fed, or return None if it takes a network."""
    slacks, voltages = list(netlist.slack_voltages), set(netlist.slack_voltages.values())
    if netlist.parts or netlist.curves or len(voltages) > 1:
        return None
    if not all(line.is_series_impedance for line in netlist.lines):
        return None
    groups: dict[object, list[Line]] = defaultdict(list)  # of parallel lines
    for line in netlist.lines:
        shift = (line.start, line.shift_degrees) if line.shift_degrees else None
        groups[frozenset((line.start, line.end)), shift].append(line)
    fed = _forest([_combined(group, netlist) for group in groups.values()], slacks)
    if fed is None:
        return None
    if len(slacks) > 1:
        netlist.notices.append(f"the slack buses {some_of(slacks)} hold one voltage, and are joined without impedance.")
    if parallel := [f"{group[0].start}-{group[0].end}" for group in groups.values() if len(group) > 1]:
        netlist.notices.append(f"parallel lines are combined into one between buses {some_of(parallel)}.")
    return _as_arrays(netlist, _parents_first(fed, [*slacks, *netlist.demand_mva]), voltages.pop())


def _combined(group: list[Line], netlist: Netlist) -> Line:
    """Combine parallel lines into one, whose rating is the current at which the first of them reaches its own."""
    if len(group) == 1:
        return group[0]
    impedance = group[0].impedance
    for line in group[1:]:
        if total := impedance + line.impedance:
            impedance *= line.impedance / total
        elif impedance:
            netlist.faults.append(f"{line.label} resonates with the line beside it. Check its reactance.")
    rating = min(min(line.ratings) * abs(line.impedance / impedance) for line in group) if impedance else math.inf
    return group[0]._replace(impedance=impedance, ratings=(rating, rating))


def _forest(lines: list[Line], slacks: list[Bus]) -> Upstream | None:
    """Find each bus's parent, or return None if the lines close a loop or join two slack buses."""
    joined = DisjointSets((slacks[0], slack) for slack in slacks)
    neighbours: dict[Bus, list[tuple[Bus, Line]]] = defaultdict(list)
    # Closed switches go first: a ring of nothing else is one busbar, and no loop.
    for line in sorted(lines, key=lambda line: line.impedance != 0):
        if joined.join(line.start, line.end):
            neighbours[line.start].append((line.end, line))
            neighbours[line.end].append((line.start, line))
        elif line.impedance:
            return None
    upstream: Upstream = {}
    pending: list[tuple[Bus, Bus, Line | None]] = [(root, root, None) for root in slacks]
    while pending:
        bus, parent, feeding = pending.pop()
        upstream[bus] = parent, feeding
        pending.extend((child, bus, line) for child, line in neighbours[bus] if child != parent)
    return upstream


def _parents_first(fed: Upstream, order: list[Bus]) -> Upstream:
    """Sort the buses as in `order`, but with parents first, so that the order of the lines does not matter."""
    placed: Upstream = {}
    for bus in order:
        waiting: Upstream = {}
        while bus in fed and bus not in placed and bus not in waiting:
            waiting[bus] = fed[bus]
            bus = fed[bus][0]
        placed.update(reversed(waiting.items()))
    return placed


def _as_arrays(netlist: Netlist, fed: Upstream, slack_voltage: float) -> Feeder:
    position = {bus: index for index, bus in enumerate(fed)}
    # Any further slack bus hangs from the first, by a line of no impedance.
    parent = np.array([0 if above == bus else position[above] for bus, (above, _) in fed.items()], dtype=np.int64)
    parent[0] = -1
    impedance = np.array([line.impedance if line else 0 for _, line in fed.values()], dtype=np.complex128)
    ratings = np.array([min(line.ratings) if line else math.inf for _, line in fed.values()])
    demand = np.array([netlist.demand_mva[bus] for bus in fed], dtype=np.complex128) / netlist.base_mva
    return Feeder(
        name=netlist.name,
        buses=tuple(fed),
        parent=parent,
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        p_load=demand.real.copy(),
        q_load=demand.imag.copy(),
        file_order=np.array([position[bus] for bus in netlist.demand_mva], dtype=np.int64),
        base_mva=netlist.base_mva,
        slack_voltage=slack_voltage,
        ratings=ratings if np.isfinite(ratings).any() else None,
    )
