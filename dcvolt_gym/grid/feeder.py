"""A radial feeder as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.buses import Bus as Bus
from dcvolt_gym.grid.buses import no_such_bus, substation_is_fixed
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.support.arrays import Floats, Ints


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


Grid = Feeder | Network
