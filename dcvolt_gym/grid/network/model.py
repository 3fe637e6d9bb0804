"""Any feeder that a radial sweep cannot describe, as an admittance matrix with loads.

A *node* is what users see: a phase of a bus, or the whole bus on a balanced network. A *junction* is a row of the
matrix. Nodes that a closed coupler joins share a junction, and a star point is a junction with no node.

Voltages are per unit of their junction's nominal voltage: line to neutral on three phases. Powers are per unit of
`base_mva` at every junction, so a balanced three-phase load of 1 p.u. is a third on each phase. So an admittance in
p.u. is `siemens * kV_row * kV_column / base_mva`, and a current is `kA * kV / base_mva`, where a balanced network takes
line-to-line kV and `sqrt(3) * kA`.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.buses import Bus, no_such_bus, substation_is_fixed
from dcvolt_gym.support.arrays import Complexes, Floats, Ints
from dcvolt_gym.support.errors import InputError

GROUND = -1  # in place of a junction
BALANCED = 0  # in place of a phase
PHASES = (1, 2, 3)  # higher numbers are neutrals
SERVICE_KV = 0.45  # between lines: under it lie houses' services, of up to 260 V to neutral

Quadratic = tuple[float, float, float]  # c0 + c1 u + c2 u^2


class Node(NamedTuple):
    bus: Bus
    phase: int
    junction: int

    @property
    def name(self) -> str:
        return f"{self.bus}.{self.phase}" if self.phase else str(self.bus)


class TapChanger(NamedTuple):
    """A transformer's taps. The tapped winding has `1 + step * position` times its nominal turns."""

    terminals: tuple[int, ...]  # of that winding, as indices into the element's `junctions`
    position: float = 0.0  # at which the element's admittance is given
    step: float = 0.00625
    lowest: int = -16
    highest: int = 16


class Element(NamedTuple):
    """A line, transformer or shunt. The currents into its terminals are `admittance @ voltages[junctions]`."""

    name: str  # as users know it: "line 3", "transformer.reg1"
    junctions: tuple[int, ...]  # one for each terminal, those of its first end or winding first
    admittance: Complexes
    ratings: Floats | None = None  # each terminal's largest current; inf where it has none
    tap_changer: TapChanger | None = None  # every transformer has one, whether or not anything moves it
    km: float = 0.0  # a line's length, where its file gives lengths; NaN if it has no unit


class Source(NamedTuple):
    """A substation: fixed voltages, behind an admittance unless it is ideal."""

    bus: Bus
    junctions: tuple[int, ...]
    voltages: Complexes
    admittance: Complexes | None = None


class Curve(NamedTuple):
    """A load's power over its nominal power, against `u`, its voltage over its nominal voltage.

    There are four pieces: up to and including each of the three `edges`, and above the last.
    """

    edges: tuple[float, float, float]
    p: tuple[Quadratic, Quadratic, Quadratic, Quadratic]
    q: tuple[Quadratic, Quadratic, Quadratic, Quadratic]


def smooth_curve(p: Quadratic, q: Quadratic) -> Curve:
    """A ZIP load: shares of constant power, current and impedance, in that order."""
    return Curve((0.0, 0.0, 0.0), (p, p, p, p), (q, q, q, q))


class Load(NamedTuple):
    """One phase of a load or a generator, between two junctions."""

    junction: int
    other: int  # GROUND for a grounded wye, and on a balanced network
    power: complex  # at nominal voltage; positive is consumption
    curve: Curve | None = None  # None: constant power
    nominal_voltage: float = 1.0  # across it, so about sqrt(3) for a delta
    drifts: bool = True  # whether a scenario's load drift scales it


class Regulator(NamedTuple):
    """A relay that moves a transformer's tap.

    It sees `|V[junction] - V[other] - compensation * I|`, with `I` the current out of the transformer's `terminal`.
    """

    element: int  # an index into `elements`
    junction: int
    other: int
    terminal: int
    target: float
    band: float  # its whole width
    per_tap: float  # how far it expects one tap up to raise what it sees; negative if the tap is on the supply side
    compensation: complex = 0j
    delay_s: float = 30.0
    tap_delay_s: float = 2.0
    most_at_once: int = 16  # taps, while it settles at the start
    limit: float = np.inf  # above this, without compensation, it taps down whatever it sees


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    base_mva: float
    nodes: tuple[Node, ...]  # in the file's order; every junction must be connected to a source
    junctions: int
    sources: tuple[Source, ...]
    elements: tuple[Element, ...]
    loads: tuple[Load, ...]
    regulators: tuple[Regulator, ...] = ()
    kv: Mapping[Bus, float] = field(default_factory=dict)  # nominal, between lines, where the file gives it

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def three_phase(self) -> bool:
        return self.nodes[0].phase != BALANCED

    @property
    def substation(self) -> Bus:
        return self.sources[0].bus

    @property
    def file_order(self) -> Ints:
        return np.arange(len(self))

    @cached_property
    def buses(self) -> tuple[Bus, ...]:
        return tuple(dict.fromkeys(node.bus for node in self.nodes))

    @property
    def node_names(self) -> list[str]:
        return [node.name for node in self.nodes]

    @cached_property
    def scored(self) -> Ints:
        """The nodes that metrics count: all but neutrals and the substations'."""
        substations = {source.bus for source in self.sources}
        return np.flatnonzero([node.bus not in substations and node.phase <= PHASES[-1] for node in self.nodes])

    @cached_property
    def device_buses(self) -> tuple[Bus, ...]:
        """The buses that can hold a device: all whose voltage no source fixes."""
        nodes = (self.nodes[row] for row in self.scored)
        return tuple(dict.fromkeys(node.bus for node in nodes if node.junction not in self._held))

    @cached_property
    def service_buses(self) -> frozenset[Bus]:
        """The low-voltage buses behind service transformers. A feeder that is all at low voltage has none."""
        low = frozenset(bus for bus, kv in self.kv.items() if kv < SERVICE_KV)
        return frozenset() if low.issuperset(self.device_buses) else low

    @cached_property
    def primary_buses(self) -> tuple[Bus, ...]:
        """The buses that `buses = "all"` means: those that can hold a device, less the services."""
        return tuple(bus for bus in self.device_buses if bus not in self.service_buses)

    @property
    def rated(self) -> dict[int, str]:
        """The name of each element that has a rating, by its index."""
        listed = enumerate(self.elements)
        return {at: each.name for at, each in listed if each.ratings is not None and np.isfinite(each.ratings).any()}

    @property
    def demand(self) -> float:
        """The active power of its own loads at nominal voltage, without generation."""
        return sum(max(load.power.real, 0.0) for load in self.loads)

    def nodes_at(self, bus: Bus) -> tuple[int, ...]:
        """The nodes that a device at `bus` connects to: all its phases, or those named, as in "83.2"."""
        name = str(bus).lower() if self.three_phase else str(bus)
        named: list[str] = []
        if self.three_phase and name not in self._phases:
            name, *named = name.split(".")
        phases = self._phases.get(name)
        if phases is None:
            raise no_such_bus(self.name, bus, self.buses)
        if not set(named) <= set(phases) or len(set(named)) < len(named):
            choices = ", ".join(f'"{name}.{phase}"' for phase in phases)
            raise InputError(f'"{bus}" names no phase of bus {name}. Write "{name}" for all, or one of {choices}.')
        rows = tuple(phases[phase] for phase in named or phases)
        if self.nodes[rows[0]].junction in self._held:
            raise substation_is_fixed(bus)
        return rows

    def scaled(self, factor: float) -> "Network":
        """Return the network with the loads that drift times `factor`."""
        if factor == 1:
            return self
        return replace(self, loads=tuple(load._replace(power=load.power * factor**load.drifts) for load in self.loads))

    def on_base(self, base_mva: float) -> "Network":
        """The same network in per unit on another power base."""
        if base_mva == self.base_mva:
            return self
        scale = self.base_mva / base_mva  # of powers, currents and admittances

        def scaled(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values * scale

        return replace(
            self,
            base_mva=base_mva,
            sources=tuple(source._replace(admittance=scaled(source.admittance)) for source in self.sources),
            elements=tuple(
                element._replace(admittance=element.admittance * scale, ratings=scaled(element.ratings))
                for element in self.elements
            ),
            loads=tuple(load._replace(power=load.power * scale) for load in self.loads),
            regulators=tuple(relay._replace(compensation=relay.compensation / scale) for relay in self.regulators),
        )

    @cached_property
    def _phases(self) -> dict[str, dict[str, int]]:
        rows: dict[str, dict[str, int]] = defaultdict(dict)
        for row, node in enumerate(self.nodes):
            if node.phase <= PHASES[-1]:
                rows[str(node.bus).lower() if node.phase else str(node.bus)][str(node.phase)] = row
        return dict(rows)

    @cached_property
    def _held(self) -> set[int]:
        return {junction for source in self.sources if source.admittance is None for junction in source.junctions}
