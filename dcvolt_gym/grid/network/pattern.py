"""Where a network's numbers go: the order of elimination, the sparse factors' entries, and the places that loads join.

One pattern serves every network whose nodes, elements and loads are among those of the one that it was made from. So
the envs of a batch can differ in taps, impedances and loads, and still be solved side by side.
"""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.grounding import ungrounded_buses
from dcvolt_gym.grid.network.matrix import blocks
from dcvolt_gym.grid.network.model import GROUND, Curve, Load, Network
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Complexes, Floats, Ints, Records, record
from dcvolt_gym.support.errors import InputError

PORT = record(junction="u4", other="u4", curve="i4", drifts="f8", per_volt="f8")
# A state holds the numbers of one case, or of sixteen. These are its parts' first rows; complex numbers take two.
PARTS = record(factors="i8", voltages="i8", currents="i8", nominal="i8", powers="i8", forcing="i8", end="i8")


class Indices(NamedTuple):
    """A pattern as kernels read it. Junctions are numbered in the order of elimination, and ground comes last."""

    parts: Records
    starts: Records  # column k of the lower factor holds the entries starts[k] to starts[k + 1]
    below: Records  # each such entry's row
    upper: int  # from a lower entry to its mirror image; 0 where the matrix is symmetric
    update_starts: Records
    updates: Records  # (target, left, right): the eliminations of each column
    ports: Records
    curves: Floats  # (kinds, 27): the edges, then the pieces of p and of q
    sourced: Records  # the junctions that sources feed
    shown: Records  # each node's junction


class Port(NamedTuple):
    junction: int
    other: int
    curve: Curve | None = None
    nominal_voltage: float = 1.0
    drifts: bool = True


def port_of(load: Load) -> Port:
    return Port(load.junction, load.other, load.curve, load.nominal_voltage if load.curve else 1.0, load.drifts)


class Pattern:
    def __init__(self, network: Network, device_buses: Iterable[Bus] = ()) -> None:
        self.network, size = network, network.junctions
        order, columns = _minimum_degree(network)
        self.rank = np.empty(size + 1, np.int64)  # of each junction, and last of ground
        self.rank[[*order, size]] = np.arange(size + 1)
        rank = self.rank.tolist()
        columns = [sorted(rank[junction] for junction in column) for column in columns]
        self.symmetric = all(_is_symmetric(admittance) for _, admittance in blocks(network))
        self._below = np.fromiter(itertools.chain.from_iterable(columns), np.int64)
        self._starts = np.cumsum([0, *map(len, columns)])
        self._keys = np.repeat(np.arange(size), np.diff(self._starts)) * size + self._below
        self._upper = 0 if self.symmetric else len(self._below)

        joined = [Port(*pair) for bus in device_buses for pair in self.connection(network.nodes_at(bus))]
        self.ports = {port: at for at, port in enumerate(dict.fromkeys([*map(port_of, network.loads), *joined]))}
        sourced = list(dict.fromkeys(junction for source in network.sources for junction in source.junctions))
        self.sourced = {junction: at for at, junction in enumerate(sourced)}
        self.rows = {name: row for row, name in enumerate(network.node_names)}
        self.indices = self._indices(columns)

    def entries(self, rows: Ints, columns: Ints) -> Ints:
        """Where the factors hold these entries of the matrix, by rank. -1 for those that symmetry leaves out."""
        size = self.network.junctions
        lower = size + np.searchsorted(self._keys, np.minimum(rows, columns) * size + np.maximum(rows, columns))
        mirrored = np.full_like(lower, -1) if self.symmetric else lower + self._upper
        return np.where(rows == columns, rows, np.where(rows > columns, lower, mirrored))

    def connection(self, rows: Sequence[int]) -> list[tuple[int, int]]:
        """The pairs of junctions that a device on these nodes lies across: in wye, or in delta with no ground."""
        nodes = [self.network.nodes[row] for row in rows]
        junctions = [node.junction for node in nodes]
        if nodes[0].bus not in self._ungrounded:
            return [(junction, GROUND) for junction in junctions]
        if len(nodes) == 1:
            raise InputError(f'bus {nodes[0].bus} is not grounded. Name two of its phases, as in "{nodes[0].bus}.1.2".')
        return list(itertools.combinations(junctions, 2))

    @cached_property
    def _ungrounded(self) -> set[Bus]:
        return ungrounded_buses(self.network)

    def _indices(self, columns: list[list[int]]) -> Indices:
        network, rank, size = self.network, self.rank, self.network.junctions
        pairs = itertools.combinations_with_replacement if self.symmetric else _all_pairs
        triples = [(k, i, j) for k, column in enumerate(columns) for j, i in pairs(column, 2)]
        pivot, row, column = np.array(triples, np.int64).reshape(-1, 3).T
        right = self.entries(column, pivot) if self.symmetric else self.entries(pivot, column)
        updates = np.column_stack([self.entries(row, column), self.entries(row, pivot), right])

        curves = {curve: at for at, curve in enumerate(dict.fromkeys(port.curve for port in self.ports if port.curve))}
        ports = [
            (rank[junction], rank[other], curves[curve] if curve else -1, drifts, 1 / nominal_voltage)
            for junction, other, curve, nominal_voltage, drifts in self.ports
        ]
        counts = (size + len(self._below) + self._upper, size + 1, size + 1, len(ports), len(ports), len(self.sourced))
        return Indices(
            parts=np.array([tuple(2 * np.cumsum([0, *counts]))], PARTS),
            starts=self._starts.astype(np.uint32),
            below=self._below.astype(np.uint32),
            upper=self._upper,
            update_starts=np.searchsorted(pivot, np.arange(size + 1)).astype(np.uint32),
            updates=updates.astype(np.uint32),
            ports=np.array(ports, PORT),
            curves=np.array([[*c.edges, *np.ravel(c.p), *np.ravel(c.q)] for c in curves], np.float64).reshape(-1, 27),
            sourced=rank[list(self.sourced)].astype(np.uint32),
            shown=rank[[node.junction for node in network.nodes]].astype(np.uint32),
        )


def _all_pairs(column: list[int], repeat: int) -> Iterator[tuple[int, ...]]:
    return itertools.product(column, repeat=repeat)


def _is_symmetric(admittance: Complexes) -> bool:
    return bool(np.abs(admittance - admittance.T).max() <= 1e-14 * np.abs(admittance).max())


def _minimum_degree(network: Network) -> tuple[list[int], list[list[int]]]:
    """An order of elimination that keeps the factors sparse, and the junctions that each one is then joined to."""
    joined: list[set[int]] = [set() for _ in range(network.junctions)]
    for junctions, _ in blocks(network):
        live = set(junctions) - {GROUND}
        for junction in live:
            joined[junction] |= live - {junction}
    # Ties go to the junction that has waited longest, so that neighbours in the order seldom wait for each other.
    arrivals = itertools.count()
    waiting = [(len(others), next(arrivals), junction) for junction, others in enumerate(joined)]
    heapq.heapify(waiting)
    columns: dict[int, list[int]] = {}
    work = 0
    while waiting:
        degree, _, junction = heapq.heappop(waiting)
        if junction in columns or degree != len(joined[junction]):
            continue
        others = joined[junction]
        columns[junction] = list(others)
        if (work := work + degree**2) > limits.NETWORK_UPDATES:
            raise InputError(f"{network.name} has too many loops to solve. Take one part of it, or open its ties.")
        for other in sorted(others):
            joined[other].discard(junction)
            joined[other] |= others - {other}
            heapq.heappush(waiting, (len(joined[other]), next(arrivals), other))
    return list(columns), list(columns.values())
