"""Builds a network of admittances, which may have any topology, from a netlist."""

import cmath
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import BALANCED, GROUND, Element, Load, Network, Node, Source
from dcvolt_gym.grid.readers.admittances import admittance_of
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.netlist import Line, Netlist, Part
from dcvolt_gym.grid.readers.options import X_OVER_R, FeederOptions

NO_IMPEDANCE = 1e-10  # p.u. on 1 MVA. Any less would cost more in rounding than it drops in voltage.
NO_ANGLE = 1e-9  # degrees

Junctions = dict[Bus, int]


def as_network(netlist: Netlist, options: FeederOptions) -> Network:
    """Build the network of a netlist whose buses are all fed. What cannot be modelled is added to its faults."""
    couplers = [line for line in netlist.lines if _is_coupler(line, netlist)]
    busbars = DisjointSets((line.start, line.end) for line in couplers)
    numbers: Junctions = {}
    junctions = {bus: numbers.setdefault(busbars.root(bus), len(numbers)) for bus in netlist.demand_mva}
    for line in couplers:
        if line.turns[0] != line.turns[1] or line.shift_degrees:
            netlist.faults.append(f"{line.label} has a ratio or a phase shift, but no impedance. Give it one.")
    parts = [*_parts_of_lines(netlist), *netlist.parts]
    lags = _lags(netlist, parts, junctions)
    names = _distinct([part.name for part in parts])
    return Network(
        name=netlist.name,
        base_mva=netlist.base_mva,
        nodes=tuple(Node(bus, BALANCED, junction) for bus, junction in junctions.items()),
        junctions=len(numbers),
        sources=_sources(netlist, options, junctions, lags),
        elements=tuple(_element(name, part, junctions, lags) for name, part in zip(names, parts, strict=True)),
        loads=tuple(_loads(netlist, junctions)),
    )


def _is_coupler(line: Line, netlist: Netlist) -> bool:
    return abs(line.impedance) < NO_IMPEDANCE * netlist.base_mva


def _parts_of_lines(netlist: Netlist) -> Iterator[Part]:
    for line in netlist.lines:
        if not _is_coupler(line, netlist):
            ends, lags = (line.start, line.end), (0.0, line.shift_degrees)
            yield Part(line.name, ends, admittance_of(line), lags, line.ratings, line.tap_changer)
        elif to_earth := sum(line.shunts) + line.no_load:
            yield Part(line.name, (line.start,), np.array([[to_earth / line.turns[0] ** 2]]))


def _lags(netlist: Netlist, parts: list[Part], junctions: Junctions) -> dict[int, float]:
    """Find the phase shift on one path from a source to each junction, in degrees.

    With each junction's voltage turned forward by this, a shift is left only where it drives a current round a loop.
    """
    attached = defaultdict(list)
    for part in parts:
        for bus, lag in zip(part.buses, part.lags_degrees, strict=True):
            attached[junctions[bus]].append((part, lag))
    lags: dict[int, float] = {}
    for slack in netlist.slack_voltages:
        pending = deque([(junctions[slack], -netlist.slack_degrees.get(slack, 0.0))])
        while pending:
            junction, lag = pending.popleft()
            if junction not in lags:
                lags[junction] = lag
                for part, own in attached[junction]:
                    ends = zip(part.buses, part.lags_degrees, strict=True)
                    pending.extend((junctions[bus], lag + other - own) for bus, other in ends)
    return lags


def _phasor(degrees: float) -> complex:
    degrees = math.remainder(degrees, 360)
    return cmath.rect(1, math.radians(degrees)) if abs(degrees) > NO_ANGLE else 1 + 0j


def _element(name: str, part: Part, junctions: Junctions, lags: dict[int, float]) -> Element:
    ends = tuple(junctions[bus] for bus in part.buses)
    left = [lag - lags[end] for lag, end in zip(part.lags_degrees, ends, strict=True)]
    turns = [_phasor(left[0] - lag) for lag in left]
    admittance = part.admittance if set(turns) == {1} else part.admittance * np.outer(turns, np.conj(turns))
    ratings = np.array(part.ratings) if min(part.ratings) < math.inf else None
    return Element(name, ends, admittance.astype(np.complex128), ratings, part.tap_changer)


def _distinct(names: list[str]) -> Iterator[str]:
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} #{seen[name]}"


def _sources(
    netlist: Netlist, options: FeederOptions, junctions: Junctions, lags: dict[int, float]
) -> tuple[Source, ...]:
    admittance = None
    if options.short_circuit_mva:
        angle = math.atan(X_OVER_R if options.x_over_r is None else options.x_over_r)
        admittance = np.array([[cmath.rect(options.short_circuit_mva / netlist.base_mva, -angle)]])
    sources: list[Source] = []
    held: dict[int, Source] = {}
    for bus, size in netlist.slack_voltages.items():
        junction = junctions[bus]
        voltage = size * _phasor(netlist.slack_degrees.get(bus, 0.0) + lags[junction])
        source = Source(bus, (junction,), np.array([voltage]), admittance)
        first = held.setdefault(junction, source)
        if first is source or admittance is not None:
            sources.append(source)
        elif first.voltages[0] != voltage:
            joined = f"the slack buses {first.bus} and {bus} are joined without impedance"
            netlist.faults.append(f"{joined}, but hold different voltages. Keep one, with slack_bus (--slack-bus).")
    return tuple(sources)


def _loads(netlist: Netlist, junctions: Junctions) -> Iterator[Load]:
    for bus, net_mva in netlist.demand_mva.items():
        generated, curve = netlist.generation_mva.get(bus, 0j), netlist.curves.get(bus)
        if drawn := net_mva + generated:
            yield Load(junctions[bus], GROUND, drawn / netlist.base_mva, curve)
        if generated:
            yield Load(junctions[bus], GROUND, -generated / netlist.base_mva, curve, drifts=False)
