"""A listing as a radial feeder, where series impedances and constant powers on a tree describe it exactly."""

import math
from collections import defaultdict

import numpy as np

from dcvolt_gym.grid.feeder import Bus, Feeder
from dcvolt_gym.grid.readers.groups import Groups
from dcvolt_gym.grid.readers.listing import Line, Listing, some_of

Neighbours = dict[Bus, list[tuple[Bus, Line]]]
Upstream = dict[Bus, tuple[Bus, Line | None]]  # a bus's parent and the line to it; a root is its own parent


def as_feeder(listing: Listing) -> Feeder | None:
    """None if it takes a network to describe the listing, all of whose buses must be fed."""
    slacks, voltages = list(listing.slack_voltages), set(listing.slack_voltages.values())
    if listing.parts or listing.curves or len(voltages) > 1:
        return None
    if not all(line.is_series_impedance for line in listing.lines):
        return None
    groups = _parallel_groups(listing.lines)
    neighbours = _forest([_combined(group, listing) for group in groups], slacks)
    if neighbours is None:
        return None
    if len(slacks) > 1:
        joined = some_of(slacks)
        listing.notices.append(f"the slack buses {joined} hold one voltage, and are joined without impedance.")
    if parallel := [f"{group[0].start}-{group[0].end}" for group in groups if len(group) > 1]:
        listing.notices.append(f"parallel lines are combined into one between buses {some_of(parallel)}.")
    fed = _parents_first(_walk(slacks, neighbours), [*slacks, *listing.demand_mva])
    return _as_arrays(listing, fed, voltages.pop())


def _parallel_groups(lines: list[Line]) -> list[list[Line]]:
    groups: dict[tuple[frozenset[Bus], tuple[Bus, float] | None], list[Line]] = defaultdict(list)
    for line in lines:
        shift = (line.start, line.shift_degrees) if line.shift_degrees else None
        groups[frozenset((line.start, line.end)), shift].append(line)
    return list(groups.values())


def _combined(group: list[Line], listing: Listing) -> Line:
    """One line in place of parallel ones. Its rating is the current at which the first of them reaches its own."""
    if len(group) == 1:
        return group[0]
    impedance = group[0].impedance
    for line in group[1:]:
        if total := impedance + line.impedance:
            impedance *= line.impedance / total
        elif impedance:
            listing.faults.append(f"{line.label} resonates with the line beside it. Check its reactance.")
    rating = min(min(line.ratings) * abs(line.impedance / impedance) for line in group) if impedance else math.inf
    return group[0]._replace(impedance=impedance, ratings=(rating, rating))


def _forest(lines: list[Line], slacks: list[Bus]) -> Neighbours | None:
    """None if the lines close a loop, or join two slack buses."""
    joined = Groups((slacks[0], slack) for slack in slacks)
    neighbours: Neighbours = defaultdict(list)
    # Closed switches go first: a ring of nothing else is one busbar, and no loop.
    for line in sorted(lines, key=lambda line: line.impedance != 0):
        if joined.join(line.start, line.end):
            neighbours[line.start].append((line.end, line))
            neighbours[line.end].append((line.start, line))
        elif line.impedance:
            return None
    return neighbours


def _walk(roots: list[Bus], neighbours: Neighbours) -> Upstream:
    upstream: Upstream = {}
    pending: list[tuple[Bus, Bus, Line | None]] = [(root, root, None) for root in roots]
    while pending:
        bus, parent, feeding = pending.pop()
        upstream[bus] = parent, feeding
        pending.extend((child, bus, line) for child, line in neighbours[bus] if child != parent)
    return upstream


def _parents_first(fed: Upstream, order: list[Bus]) -> Upstream:
    """`order`, changed only to bring a parent before its children, so that the order of the lines does not matter."""
    placed: Upstream = {}
    for bus in order:
        waiting: Upstream = {}
        while bus in fed and bus not in placed and bus not in waiting:
            waiting[bus] = fed[bus]
            bus = fed[bus][0]
        placed.update(reversed(waiting.items()))
    return placed


def _as_arrays(listing: Listing, fed: Upstream, slack_voltage: float) -> Feeder:
    position = {bus: index for index, bus in enumerate(fed)}
    # Any further slack bus hangs from the first, by a line of no impedance.
    parent = np.array([0 if above == bus else position[above] for bus, (above, _) in fed.items()], dtype=np.int64)
    parent[0] = -1
    impedance = np.array([line.impedance if line else 0 for _, line in fed.values()], dtype=np.complex128)
    ratings = np.array([min(line.ratings) if line else math.inf for _, line in fed.values()])
    demand = np.array([listing.demand_mva[bus] for bus in fed], dtype=np.complex128) / listing.base_mva
    return Feeder(
        name=listing.name,
        buses=tuple(fed),
        parent=parent,
        r=impedance.real.copy(),
        x=impedance.imag.copy(),
        p_load=demand.real.copy(),
        q_load=demand.imag.copy(),
        file_order=np.array([position[bus] for bus in listing.demand_mva], dtype=np.int64),
        base_mva=listing.base_mva,
        slack_voltage=slack_voltage,
        ratings=ratings if np.isfinite(ratings).any() else None,
    )
