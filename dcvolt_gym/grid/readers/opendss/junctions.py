"""Which of a circuit's nodes are energised, and the nominal voltage of each."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dcvolt_gym.grid.network.model import GROUND, PHASES, Node
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.opendss.engine import Circuit, Part
from dcvolt_gym.grid.readers.opendss.messages import Messages
from dcvolt_gym.support.arrays import Floats

TRANSFORMERS = ("transformer", "autotrans")
BRANCHES = ("line", "capacitor", "reactor", "fault", *TRANSFORMERS)
WRONG_BASE = 1.25  # a file's base this far from the rated voltage belongs to another level


@dataclass(frozen=True)
class Junctions:
    nodes: tuple[Node, ...]
    index: dict[int, int]  # the junction of each of OpenDSS's nodes that has one
    dead: frozenset[int]  # those of them that have only an induced voltage
    kv: Floats  # nominal, of each of OpenDSS's nodes, and last 0 for GROUND
    base_mva: float

    def of(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """Return each node's junction. A node that is left out has no voltage, and counts as the ground."""
        return tuple(self.index.get(node, GROUND) for node in nodes)


def find_junctions(circuit: Circuit, base_mva: float, messages: Messages) -> Junctions:
    sources = [node for part in circuit.of_kind("vsource") for node in part.nodes if node != GROUND]
    branches = circuit.of_kind(*BRANCHES)
    fed = _reached(sources, (pair for part in branches for pair in _conducting(part)), len(circuit.nodes))
    # A dead conductor beside a live one still carries induced current, so it keeps a junction, though it is no node.
    coupled = _reached(sources, (pair for part in branches for pair in _coupled(part)), len(circuit.nodes))
    position = {name: node for node, name in enumerate(circuit.nodes)}
    index: dict[int, int] = {}
    nodes = []
    for node in (position[name] for name in circuit.file_order):
        if node in coupled:
            index[node] = len(index)
        if node in coupled and (node in fed or circuit.phase_of(node) not in PHASES):
            nodes.append(Node(circuit.bus_of(node), circuit.phase_of(node), index[node]))
        else:
            messages.note("nodes that no source feeds are left out, with their loads", circuit.nodes[node])
    bases = _base_kv(circuit, messages)
    kv = [bases[circuit.bus_of(node)] if node in index else 0.0 for node in range(len(circuit.nodes))]
    dead = frozenset(node for node in coupled - fed if circuit.phase_of(node) in PHASES)
    return Junctions(tuple(nodes), index, dead, np.array([*kv, 0.0]), base_mva)


def phase_kv(rated_kv: float, phases: int, *, delta: bool = False) -> float:
    """Return the voltage across one phase. OpenDSS rates by the voltage between lines, unless there is one phase."""
    return rated_kv if delta or phases == 1 else rated_kv / math.sqrt(3)


def source_kv(source: Part) -> float:
    """Return a source's rated voltage, line to neutral."""
    return source.number("basekv") / (2 * math.sin(math.pi / source.phases) if source.phases > 1 else 1)


def _coupled(part: Part) -> Iterator[tuple[int, int]]:
    rows, columns = np.nonzero(np.triu(part.siemens, 1))
    return ((part.nodes[row], part.nodes[column]) for row, column in zip(rows.tolist(), columns.tolist(), strict=True))


def _conducting(part: Part) -> Iterator[tuple[int, int]]:
    if part.kind in TRANSFORMERS:
        return _coupled(part)
    ends = range(part.conductors if len(part.nodes) > part.conductors else 0)
    return ((part.nodes[k], part.nodes[k + part.conductors]) for k in ends if part.siemens[k, k + part.conductors])


def _reached(starts: list[int], pairs: Iterable[tuple[int, int]], count: int) -> set[int]:
    groups = DisjointSets(pair for pair in pairs if GROUND not in pair)
    fed = set(map(groups.root, starts))
    return {node for node in range(count) if groups.root(node) in fed}


def _base_kv(circuit: Circuit, messages: Messages) -> dict[str, float]:
    """Find each bus's base: the file's where it has one that fits, and otherwise its source's or transformer's."""
    highest: dict[str, float] = defaultdict(float)
    for node in range(len(circuit.nodes)):
        highest[circuit.bus_of(node)] = max(highest[circuit.bus_of(node)], abs(circuit.volts[node]) / 1000)
    links: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for part in circuit.of_kind(*BRANCHES):
        ends = dict(_ends(circuit, part))
        for bus in ends:
            links[bus] += [(other, None if kv == ends[bus] else kv) for other, kv in ends.items() if other != bus]

    bases: dict[str, float] = {}
    waiting = deque((circuit.bus_of(part.nodes[0]), source_kv(part)) for part in circuit.of_kind("vsource"))
    while waiting:
        bus, rated = waiting.popleft()
        if bus in bases:
            continue
        stated = circuit.base_kv[bus] if circuit.base_kv[bus] > 0 else rated
        is_nearer = abs(highest[bus] - rated) < abs(highest[bus] - stated)
        misfits = is_nearer and max(stated / rated, rated / stated) > WRONG_BASE
        bases[bus] = rated if misfits else stated
        if misfits:
            messages.note("VoltageBases does not fit some buses, so their rated voltage is their base", bus)
        waiting += [(other, kv or bases[bus]) for other, kv in links[bus]]
    return bases


def _ends(circuit: Circuit, part: Part) -> Iterator[tuple[str, float]]:
    """Yield the bus of each closed terminal, with its rated voltage to neutral, which is 0 but on a transformer."""
    for end in range(len(part.nodes) // part.conductors):
        conductors = [k for k in part.terminal(end) if part.nodes[k] != GROUND]
        if any(np.count_nonzero(part.siemens[k]) > 1 for k in conductors):
            kv = part.numbers("kvs")[end] if part.kind in TRANSFORMERS else 0.0
            lines = sum(circuit.phase_of(part.nodes[k]) in PHASES for k in conductors)
            yield circuit.bus_of(part.nodes[conductors[0]]), phase_kv(kv, max(lines, part.phases))
