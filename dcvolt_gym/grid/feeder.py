"""A radial feeder as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.errors import InputError

Bus = int | str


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

    def __len__(self) -> int:
        return len(self.buses)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {str(bus): position for position, bus in enumerate(self.buses)}

    def position(self, bus: Bus) -> int:
        """Where a bus that can hold a device stands in the arrays."""
        position = self._positions.get(str(bus))
        if position is None:
            known = [str(self.buses[index]) for index in self.file_order]
            listed = ", ".join(known if len(known) <= 8 else [*known[:5], "...", known[-1]])
            raise InputError(f"feeder {self.name} has no bus {bus}. Its buses are {listed}.")
        if position == 0:
            raise InputError(f"bus {bus} is the substation, whose voltage is fixed. Choose another bus.")
        return position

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
        )
