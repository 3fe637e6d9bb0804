"""Buses and lines as a source lists them: what every reader produces, before anything is known of their shape."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError

LARGEST_NUMBER = 1e15  # far past any real figure, and small enough that products of a few stay finite
SMALLEST_DIVISOR = 1e-9
LINES_PER_BUS = 4  # leaves room for open ties and parallel circuits


class Line(NamedTuple):
    label: str  # how a message names it
    start: Bus
    end: Bus
    impedance: complex  # p.u.
    shift_degrees: float = 0.0  # moves no voltage magnitude on a tree, but drives a current round parallel lines


@dataclass
class Network:
    """A reader adds what it finds and notes each fault, so that one message can name them all."""

    subject: str  # how a message names the source
    name: str
    base_mva: float
    demand_mva: dict[Bus, complex] = field(default_factory=dict)  # of each bus in service, in the source's order
    switched_off: dict[Bus, None] = field(default_factory=dict)
    lines: list[Line] = field(default_factory=list)
    slack_voltages: dict[Bus, float] = field(default_factory=dict)
    approximated: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # by `ignore` kind
    faults: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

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

    def add_slack(self, label: str, bus: Bus, voltage: float) -> None:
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
