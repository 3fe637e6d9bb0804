"""The netlist: the buses and equipment that each balanced reader produces, before their topology is known."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.grid.network.model import Curve, TapChanger
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Complexes
from dcvolt_gym.support.errors import InputError

LARGEST_NUMBER = 1e15  # far past any real figure, and small enough that products of a few stay finite
SMALLEST_DIVISOR = 1e-9
LINES_PER_BUS = 4  # leaves room for open ties and parallel circuits


class Line(NamedTuple):
    """A line or a two-winding transformer, in p.u.: a pi section with an ideal transformer at each end."""

    label: str  # how a message names it
    name: str  # how results and scenarios do
    start: Bus
    end: Bus
    impedance: complex
    shunts: tuple[complex, complex] = (0j, 0j)  # admittances to earth
    no_load: complex = 0j  # a transformer's admittance to earth, which makes the section a T
    before_no_load: complex | None = None  # the part of the impedance between the start and that; by default half
    turns: tuple[float, float] = (1.0, 1.0)  # each bus's voltage over that of the section's end
    shift_degrees: float = 0.0  # by which the end lags. It moves no magnitude on a tree, but drives current round loops
    ratings: tuple[float, float] = (math.inf, math.inf)  # the largest current at each end
    tap_changer: TapChanger | None = None

    @property
    def is_series_impedance(self) -> bool:
        return not (any(self.shunts) or self.no_load) and self.turns == (1, 1)


class Part(NamedTuple):
    """Any other equipment, such as a shunt, a cable that is open at one end or a three-winding transformer."""

    name: str
    buses: tuple[Bus, ...]
    admittance: Complexes  # p.u., without the phase shifts
    lags_degrees: tuple[float, ...] = (0.0,)
    ratings: tuple[float, ...] = (math.inf,)
    tap_changer: TapChanger | None = None


@dataclass
class Netlist:
    """A reader adds what it finds and notes each fault, so that one message can name them all."""

    subject: str  # how a message names the source
    name: str
    base_mva: float
    ignore: tuple[str, ...] = ()
    demand_mva: dict[Bus, complex] = field(default_factory=dict)  # net, of each bus in service, in the source's order
    generation_mva: defaultdict[Bus, complex] = field(default_factory=lambda: defaultdict(complex))  # counted in that
    curves: dict[Bus, Curve] = field(default_factory=dict)  # where the demand depends on the voltage
    switched_off: dict[Bus, None] = field(default_factory=dict)
    lines: list[Line] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    slack_voltages: dict[Bus, float] = field(default_factory=dict)
    slack_degrees: dict[Bus, float] = field(default_factory=dict)
    approximated: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by `ignore` kind
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def keeps(self, kind: str, label: str) -> bool:
        """Whether to model what `ignore` could leave out. If not, `label` goes in the notice."""
        if kind in self.ignore:
            self.approximated[kind].append(label)
        return kind not in self.ignore

    def add_bus(self, label: str, bus: Bus, *, in_service: bool = True) -> None:
        if bus in self.demand_mva or bus in self.switched_off:
            self.faults.append(f"{label} lists bus {bus} a second time. Give each bus one row.")
        elif in_service:
            self.demand_mva[bus] = 0j
        else:
            self.switched_off[bus] = None

    def is_live(self, label: str, *buses: Bus) -> bool:
        """Whether all the buses of an element are in service. One that does not exist is a fault."""
        for bus in buses:
            if bus not in self.demand_mva and bus not in self.switched_off:
                self.faults.append(f"{label} names bus {bus}, which is not in the bus table. Mend one or the other.")
        return all(bus in self.demand_mva for bus in buses)

    def add_generation(self, bus: Bus, power_mva: complex) -> None:
        self.demand_mva[bus] -= power_mva
        self.generation_mva[bus] += power_mva

    def add_shunt(self, label: str, bus: Bus, power_mva: complex) -> None:
        """Add an impedance to earth that draws `power_mva` at 1 p.u."""
        if power_mva and self.keeps("voltage-dependence", label):
            self.parts.append(Part(label, (bus,), np.array([[power_mva.conjugate() / self.base_mva]])))
        else:
            self.demand_mva[bus] += power_mva

    def add_slack(self, label: str, bus: Bus, voltage: float, degrees: float = 0.0) -> None:
        self.slack_degrees.setdefault(bus, degrees)
        held = self.slack_voltages.setdefault(bus, voltage)
        if held != voltage:
            self.faults.append(f"{label} holds bus {bus} at {voltage:g} p.u., and another at {held:g}. Keep one.")


def refuse_oversize(subject: str, buses: int, lines: int) -> None:
    for count, limit, things in ((buses, limits.BUSES, "buses"), (lines, LINES_PER_BUS * limits.BUSES, "lines")):
        if count > limit:
            raise InputError(f"{subject} has {count:,} {things}, past the limit of {limit:,}. Take one feeder of it.")


def some_of(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
