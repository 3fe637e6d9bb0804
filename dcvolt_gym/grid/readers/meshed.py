"""A listing as a network of admittances, which may have any shape."""

import cmath
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import BALANCED, GROUND, Element, Load, Network, Node, Source
from dcvolt_gym.grid.readers.admittances import admittance_of
from dcvolt_gym.grid.readers.groups import Groups
from dcvolt_gym.grid.readers.listing import Line, Listing, Part
from dcvolt_gym.grid.readers.options import X_OVER_R, FeederOptions

NO_IMPEDANCE = 1e-10  # p.u. on 1 MVA. Any less would cost more in rounding than it drops in voltage.
NO_ANGLE = 1e-9  # degrees

Junctions = dict[Bus, int]


def as_network(listing: Listing, options: FeederOptions) -> Network:
    """All of the listing's buses must be fed. What cannot be modelled is added to its faults."""
    couplers = [line for line in listing.lines if _is_coupler(line, listing)]
    busbars = Groups((line.start, line.end) for line in couplers)
    numbers: Junctions = {}
    junctions = {bus: numbers.setdefault(busbars.leader(bus), len(numbers)) for bus in listing.demand_mva}
    for line in couplers:
        if line.turns[0] != line.turns[1] or line.shift_degrees:
            listing.faults.append(f"{line.label} has a ratio or a phase shift, but no impedance. Give it one.")
    parts = [*_parts_of_lines(listing), *listing.parts]
    lags = _lags(listing, parts, junctions)
    names = _distinct([part.name for part in parts])
    return Network(
        name=listing.name,
        base_mva=listing.base_mva,
        nodes=tuple(Node(bus, BALANCED, junction) for bus, junction in junctions.items()),
        junctions=len(numbers),
        sources=_sources(listing, options, junctions, lags),
        elements=tuple(_element(name, part, junctions, lags) for name, part in zip(names, parts, strict=True)),
        loads=tuple(_loads(listing, junctions)),
    )


def _is_coupler(line: Line, listing: Listing) -> bool:
    return abs(line.impedance) < NO_IMPEDANCE * listing.base_mva


def _parts_of_lines(listing: Listing) -> Iterator[Part]:
    for line in listing.lines:
        if not _is_coupler(line, listing):
            ends, lags = (line.start, line.end), (0.0, line.shift_degrees)
            yield Part(line.name, ends, admittance_of(line), lags, line.ratings, line.tap_changer)
        elif to_earth := sum(line.shunts) + line.no_load:
            yield Part(line.name, (line.start,), np.array([[to_earth / line.turns[0] ** 2]]))


def _lags(listing: Listing, parts: list[Part], junctions: Junctions) -> dict[int, float]:
    """The phase shift on one path from a source to each junction, in degrees.

    With each junction's voltage turned forward by this, a shift is left only where it drives a current round a loop.
    """
    attached = defaultdict(list)
    for part in parts:
        for bus, lag in zip(part.buses, part.lags_degrees, strict=True):
            attached[junctions[bus]].append((part, lag))
    lags: dict[int, float] = {}
    for slack in listing.slack_voltages:
        pending = deque([(junctions[slack], -listing.slack_degrees.get(slack, 0.0))])
        while pending:
            junction, lag = pending.popleft()
            if junction not in lags:
                lags[junction] = lag
                for part, own in attached[junction]:
                    ends = zip(part.buses, part.lags_degrees, strict=True)
                    pending.extend((junctions[bus], lag + other - own) for bus, other in ends)
    return lags


def _turn(degrees: float) -> complex:
    degrees = math.remainder(degrees, 360)
    return cmath.rect(1, math.radians(degrees)) if abs(degrees) > NO_ANGLE else 1 + 0j


def _element(name: str, part: Part, junctions: Junctions, lags: dict[int, float]) -> Element:
    ends = tuple(junctions[bus] for bus in part.buses)
    left = [lag - lags[end] for lag, end in zip(part.lags_degrees, ends, strict=True)]
    turns = [_turn(left[0] - lag) for lag in left]
    admittance = part.admittance if set(turns) == {1} else part.admittance * np.outer(turns, np.conj(turns))
    ratings = np.array(part.ratings) if min(part.ratings) < math.inf else None
    return Element(name, ends, admittance.astype(np.complex128), ratings, part.tap_changer)


def _distinct(names: list[str]) -> Iterator[str]:
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} #{seen[name]}"


def _sources(
    listing: Listing, options: FeederOptions, junctions: Junctions, lags: dict[int, float]
) -> tuple[Source, ...]:
    admittance = None
    if options.short_circuit_mva:
        angle = math.atan(X_OVER_R if options.x_over_r is None else options.x_over_r)
        admittance = np.array([[cmath.rect(options.short_circuit_mva / listing.base_mva, -angle)]])
    sources: list[Source] = []
    held: dict[int, Source] = {}
    for bus, size in listing.slack_voltages.items():
        junction = junctions[bus]
        voltage = size * _turn(listing.slack_degrees.get(bus, 0.0) + lags[junction])
        source = Source(bus, (junction,), np.array([voltage]), admittance)
        first = held.setdefault(junction, source)
        if first is source or admittance is not None:
            sources.append(source)
        elif first.voltages[0] != voltage:
            joined = f"the slack buses {first.bus} and {bus} are joined without impedance"
            listing.faults.append(f"{joined}, but hold different voltages. Keep one, with slack_bus (--slack-bus).")
    return tuple(sources)


def _loads(listing: Listing, junctions: Junctions) -> Iterator[Load]:
    for bus, net_mva in listing.demand_mva.items():
        generated, curve = listing.generation_mva.get(bus, 0j), listing.curves.get(bus)
        if drawn := net_mva + generated:
            yield Load(junctions[bus], GROUND, drawn / listing.base_mva, curve)
        if generated:
            yield Load(junctions[bus], GROUND, -generated / listing.base_mva, curve, drifts=False)
