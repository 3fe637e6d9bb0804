"""Where a feeder's buses go in a picture."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.support.arrays import Bools, Floats, Ints


class Tree(NamedTuple):
    buses: tuple[Bus, ...]
    places: Floats  # (buses, 2): lines from the substation across, and a row for each branch
    links: Ints  # (lines, 2): the buses at their ends, the one nearer the substation first; loops are included
    regulated: Bools  # of each link
    bus_of_node: Ints


def draw_tree(grid: Grid) -> Tree:
    if isinstance(grid, Feeder):
        joined = {(int(parent), bus): False for bus, parent in enumerate(grid.parent) if bus}
        roots, bus_of_node = [0], np.arange(len(grid))
    else:
        index = {bus: at for at, bus in enumerate(grid.buses)}
        bus_of_node = np.array([index[node.bus] for node in grid.nodes])
        joined, roots = _joined(grid, bus_of_node), list(dict.fromkeys(index[each.bus] for each in grid.sources))
    places = _places(len(grid.buses), list(joined), roots)
    links = [pair if places[pair[0], 0] <= places[pair[1], 0] else pair[::-1] for pair in joined]
    return Tree(grid.buses, places, np.reshape(links, (-1, 2)), np.array([*joined.values()], bool), bus_of_node)


def _joined(network: Network, bus_of_node: Ints) -> dict[tuple[int, int], bool]:
    """The pairs of buses that are joined, and whether by a regulator."""
    joined: dict[tuple[int, int], bool] = {}
    bus_at: dict[int, int] = {}
    for node, bus in zip(network.nodes, bus_of_node.tolist(), strict=True):
        if bus_at.setdefault(node.junction, bus) != bus:
            joined[bus_at[node.junction], bus] = False
    regulated = {regulator.element for regulator in network.regulators}
    # A junction with no bus, such as a star point, is drawn at the bus that it is first seen with.
    for element in network.elements:
        live = [junction for junction in element.junctions if junction >= 0]
        for known in [bus_at[junction] for junction in live if junction in bus_at][:1]:
            bus_at.update({junction: known for junction in live if junction not in bus_at})
    for at, element in enumerate(network.elements):
        ends = sorted({bus_at[junction] for junction in element.junctions if junction in bus_at})
        for other in ends[1:]:
            joined[ends[0], other] = joined.get((ends[0], other), False) or at in regulated
    return joined


def _places(count: int, pairs: list[tuple[int, int]], roots: list[int]) -> Floats:
    """Place the buses as a tree, in which a bus's longest branch continues its row."""
    neighbours, children = ([list[int]() for _ in range(count)] for _ in range(2))
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    order, seen = list(roots), set(roots)
    for bus in order:
        children[bus] = [other for other in dict.fromkeys(neighbours[bus]) if other not in seen]
        seen.update(children[bus])
        order += children[bus]
    reach, leaves = [0] * count, [1] * count
    for bus in reversed(order):
        if children[bus]:
            reach[bus] = 1 + max(reach[child] for child in children[bus])
            leaves[bus] = sum(leaves[child] for child in children[bus])
    places = np.zeros((count, 2))
    places[roots, 1] = -np.cumsum([0, *(leaves[root] for root in roots[:-1])])
    for bus in order:
        row = places[bus, 1]
        for child in sorted(children[bus], key=lambda child: -reach[child]):
            places[child] = places[bus, 0] + 1, row
            row -= leaves[child]
    return places
