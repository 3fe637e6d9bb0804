"""A radial feeder as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.buses import Bus as Bus
from dcvolt_gym.grid.buses import no_such_bus, substation_is_fixed
from dcvolt_gym.grid.network.model import BALANCED, GROUND, Element, Load, Network, Node, Source
from dcvolt_gym.support.arrays import Floats, Ints

NO_IMPEDANCE = 1e-8j  # p.u., in place of a line's that is zero


@dataclass(frozen=True, eq=False)
class Feeder:
    """A balanced radial feeder, in per unit on `base_mva`.

    Every array has one entry per bus, in tree order: the substation is entry 0, and a parent comes before its
    children. `r` and `x` belong to the line from a bus to its parent, and are 0 at the substation.
    """

    name: str
    buses: tuple[Bus, ...]  # as the user numbers or names them
    parent: Ints  # -1 at the substation
    r: Floats
    x: Floats
    p_load: Floats  # positive is consumption
    q_load: Floats
    file_order: Ints  # array[file_order] lists the buses as their source did
    base_mva: float
    slack_voltage: float = 1.0
    ratings: Floats | None = None  # the largest current of each line; inf where it has none
    network: Network | None = None  # the same feeder, where it has a transformer that a regulator could move

    three_phase = False

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def substation(self) -> Bus:
        return self.buses[0]

    @property
    def node_names(self) -> list[str]:
        return [str(bus) for bus in self.buses]

    @cached_property
    def scored(self) -> Ints:
        """The buses that metrics count: all but the substation."""
        return np.arange(1, len(self))

    @cached_property
    def device_buses(self) -> tuple[Bus, ...]:
        """The buses that can hold a device: all but the substation."""
        return tuple(self.buses[position] for position in self.file_order if position != 0)

    @property
    def primary_buses(self) -> tuple[Bus, ...]:
        """The buses that `buses = "all"` means. A balanced feeder has no single-phase services to leave out."""
        return self.device_buses

    @property
    def rated(self) -> dict[int, str]:
        """The name of each line that has a rating, by the position of its far bus."""
        rows = [] if self.ratings is None else (1 + np.flatnonzero(np.isfinite(self.ratings[1:]))).tolist()
        return {row: f"line {self.buses[self.parent[row]]}-{self.buses[row]}" for row in rows}

    @property
    def demand(self) -> float:
        """The active power of its own loads, without generation."""
        return float(np.maximum(self.p_load, 0.0).sum())

    def nodes_at(self, bus: Bus) -> tuple[int, ...]:
        return (self.position(bus),)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(bus): position for position, bus in enumerate(self.buses)}

    def position(self, bus: Bus) -> int:
        """Where a bus that can hold a device stands in the arrays."""
        position = self._positions.get(str(bus))
        if position is None:
            raise no_such_bus(self.name, bus, (self.buses[index] for index in self.file_order))
        if position == 0:
            raise substation_is_fixed(bus)
        return position

    def scaled(self, factor: float) -> "Feeder":
        """Return the feeder with its loads times `factor`."""
        if factor == 1:
            return self
        network = self.network and self.network.scaled(factor)
        return replace(self, p_load=self.p_load * factor, q_load=self.q_load * factor, network=network)

    def on_base(self, base_mva: float) -> "Feeder":
        """The same feeder in per unit on another power base."""
        ratio = base_mva / self.base_mva
        return replace(
            self,
            r=self.r * ratio,
            x=self.x * ratio,
            p_load=self.p_load / ratio,
            q_load=self.q_load / ratio,
            base_mva=base_mva,
            ratings=None if self.ratings is None else self.ratings / ratio,
            network=self.network and self.network.on_base(base_mva),
        )

    def as_network(self) -> Network:
        """Return the same feeder as admittances, with a node and an element in the place of each bus and its line."""
        impedance, names = self.r + 1j * self.x, self.rated
        series = np.array([[1, -1], [-1, 1]]) / np.where(impedance, impedance, NO_IMPEDANCE)[:, None, None]
        ratings = np.full(len(self), np.inf) if self.ratings is None else self.ratings
        lines = (
            Element(names.get(row, "line"), (max(parent, 0), row), series[row] * bool(row), np.full(2, ratings[row]))
            for row, parent in enumerate(self.parent.tolist())
        )
        powers = enumerate((self.p_load + 1j * self.q_load).tolist())
        return Network(
            name=self.name,
            base_mva=self.base_mva,
            nodes=tuple(Node(bus, BALANCED, row) for row, bus in enumerate(self.buses)),
            junctions=len(self),
            sources=(Source(self.substation, (0,), np.array([complex(self.slack_voltage)])),),
            elements=tuple(lines),
            loads=tuple(Load(row, GROUND, power) for row, power in powers if power),
        )


Grid = Feeder | Network
