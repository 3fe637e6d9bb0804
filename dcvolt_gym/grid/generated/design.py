"""Drawing one feeder from a family, with its sites, PV plants and inverters. Powers are shares of the trunk's rating.

Bus 1 is the source and bus 100 the substation's low side. The trunk goes on through 200, 300, ..., and the lateral at
300 through 301, 302, ... Other feeders leave the substation through 111, 112, ... and 121, 122, ... So every feeder of
a family is a part of its largest one, bus for bus.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate, islice, pairwise, repeat
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.generated.family import Conductor, Family
from dcvolt_gym.support.draws import Draws, key_for
from dcvolt_gym.support.errors import InputError

SOURCE, SUBSTATION = 1, 100
REFERENCE_KV = 12.47
TRANSFORMER_X_OVER_R = 15.0
PV_OVERSIZE = 1.1  # an inverter's rating over its plant's peak, which leaves it 42% for reactive power in full sun
OTHER_FEEDER_SPANS, MOST_GENERATORS = 6, 3
LEAST_KEPT, TRIES = 4, 20_000  # a family that keeps fewer of its draws is refused

Loads = dict[tuple[int, int], complex]  # by bus and phase, which is 0 on a balanced feeder


class Span(NamedTuple):
    start: int
    end: int
    km: float
    conductor: Conductor
    phase: int = 0  # 0 for all


class Bank(NamedTuple):
    """A single-phase regulator on each phase, from trunk bus `end - 100` to `end`."""

    end: int
    target: float
    band: float
    delay_s: float
    compensation: complex  # the balanced per-unit impedance up to the point whose voltage it holds


class Site(NamedTuple):
    bus: int
    peak: float
    power_factor: float
    low_ratio: float
    rating: float  # of its inverter


class Trunk(NamedTuple):
    kv: float
    base_mva: float
    source_voltage: float
    transformer: complex
    transformer_rating: float
    spans: list[Span]
    banks: list[Bank]

    def per_unit(self, span: Span) -> complex:
        return complex(*span.conductor[:2]) * span.km * self.base_mva / self.kv**2

    def rating(self, span: Span) -> float:
        return math.sqrt(3) * self.kv * span.conductor.amperes / 1000 / self.base_mva


class Design(NamedTuple):
    three_phase: bool
    trunk: Trunk
    laterals: list[Span]
    loads: Loads
    sites: list[Site]
    pv: dict[int, float]  # the plants' peaks, by bus
    ratings: dict[int, float]  # by bus; an inverter that this draw lacks has 0
    swing: float  # as estimated


def draw_design(family: Family, draws: Draws, band: tuple[float, float]) -> Design:
    """Draw until a design is kept. That ends for any family that passes its check, so no episode can fail to begin."""
    check_family(family, band)
    return next(_kept_designs(family, draws, band, repeat(0)))


@lru_cache(maxsize=256)
def check_family(family: Family, band: tuple[float, float]) -> None:
    kept = _kept_designs(family, Draws(key_for("family")), band, range(TRIES))
    if (found := len(list(islice(kept, LEAST_KEPT)))) < LEAST_KEPT:
        raise InputError(
            f"{found} of {TRIES} generated feeders had their swing and buses in range, their stress under most_stress, "
            "and inverters that are large enough for the band but smaller than the load. Widen those ranges, or change "
            "site_share, site_inverter_share, pv_share or trunk_km."
        )


def _kept_designs(family: Family, draws: Draws, band: tuple[float, float], tries: Iterable[int]) -> Iterator[Design]:
    """A draw is kept if its swing is in range, and its sites' inverters could hold the `band` at peak load."""
    for _ in tries:
        trunk, reach = _draw_trunk(family, draws)
        spans = len(reach) - 1
        laterals = _draw_laterals(family, draws, trunk.kv, spans) if family.sites_anywhere else None
        places = list(reach)[spans - spans // 2 + 1 :]
        if laterals is not None:
            for span in laterals:
                reach[span.end] = reach[span.start] + trunk.per_unit(span)
            places = list(reach)[1:]
        sites = _draw_sites(family, draws, places)
        load, pv = draws.uniform(*family.load_share), draws.uniform(*family.pv_share)
        swing = _estimate_swing(family, trunk, reach, sites, load, band)
        ratings = sum(site.rating for site in sites) + PV_OVERSIZE * pv
        is_oversized = family.buildable and ratings > load + sum(site.peak for site in sites)
        if is_oversized or not family.swing[0] <= swing <= family.swing[1]:
            continue
        if laterals is None:  # left till now, since most draws are not kept
            laterals = _draw_laterals(family, draws, trunk.kv, spans)
        phases = dict.fromkeys(range(2 * SUBSTATION, SUBSTATION * (spans + 2), SUBSTATION), 0)
        phases |= {span.end: span.phase for span in laterals}
        if max(family.buses[0], family.inverters[1] + 2) <= len(phases) + 2 <= family.buses[1]:
            loads = _draw_loads(family, draws, phases, load)
            for number in range(1, draws.fork("others").between(*family.other_feeders) + 1):
                spans_of_other, loads_of_other = _draw_other_feeder(family, draws.fork(f"{number}"), trunk.kv, number)
                laterals, loads = laterals + spans_of_other, loads | loads_of_other
            phases |= {span.end: span.phase for span in laterals}
            yield Design(
                family.three_phase, trunk, laterals, loads, sites, *_draw_pv(family, draws, phases, sites, pv), swing
            )


def largest_design(family: Family) -> Design:
    """Design a feeder with every bus, load and regulator that a draw can have. Its figures mean nothing."""
    count, conductor, kv = family.trunk_spans[1], family.trunk_conductors[0], family.kv[0]
    ends = range(2 * SUBSTATION, (count + 2) * SUBSTATION, SUBSTATION)
    banks = [Bank(end, 1.0, 0.02, 30.0, 0j) for end in ends[: family.regulators[1]]]
    trunk = Trunk(kv, 10.0, 1.0, 0.05j, 1.0, [Span(end - SUBSTATION, end, 0.1, conductor) for end in ends], banks)
    laterals = [
        Span(root + step, root + step + 1, 0.1, conductor, _phase_at(family, root))
        for step in range(family.lateral_spans[1])
        for root in ends
    ]
    for number in range(1, family.other_feeders[1] + 1):
        laterals += _other_feeder(number, 1.0, conductor)
    phases = {span.end: span.phase for span in (*trunk.spans, *laterals)}
    loads = dict.fromkeys(_load_points(family, phases), 0j)
    ratings = dict.fromkeys(list(phases)[: family.inverters[1]], 1.0)
    first, *others = ratings
    pv = dict.fromkeys(others, 0.1)
    return Design(family.three_phase, trunk, laterals, loads, [Site(first, 0.1, 1.0, 0.5, 1.0)], pv, ratings, 0.0)


def _draw_trunk(family: Family, draws: Draws) -> tuple[Trunk, dict[int, complex]]:
    """Draw the trunk, and return it with the impedance from the source to each of its buses."""
    kv, conductor = draws.choice(family.kv), draws.choice(family.trunk_conductors)
    count, km = draws.between(*family.trunk_spans), draws.uniform(*family.trunk_km) * kv / REFERENCE_KV
    size = draws.uniform(*family.transformer_percent) / 100 / family.transformer_share
    transformer = size * complex(1, TRANSFORMER_X_OVER_R) / math.hypot(1, TRANSFORMER_X_OVER_R)
    base_mva, source = math.sqrt(3) * kv * conductor.amperes / 1000, draws.uniform(*family.source_voltage)

    # Regulators share the near half evenly, each at the far end of its part.
    regulators = draws.between(*family.regulators)
    regulated = [(count + 1) // 2 * (number + 1) // regulators - 1 for number in range(regulators)]
    lengths = (0.4 + 1.2 * draws.uniforms(count)).tolist()
    for at in regulated:
        lengths[at] = 0.0
    scale = km / sum(lengths)
    spans = [Span(SUBSTATION * at, SUBSTATION * (at + 1), scale * own, conductor) for at, own in enumerate(lengths, 1)]
    per_km = complex(*conductor[:2]) * base_mva / kv**2
    reach = list(accumulate((span.km * per_km for span in spans), initial=transformer))
    banks = [
        Bank(
            spans[at].end,
            draws.uniform(*family.regulator_target),
            draws.uniform(*family.regulator_band),
            delay_s,
            draws.uniform(*family.compensated_share) * (reach[beyond] - reach[at]),
        )
        # The nearer regulator acts first, as regulators in series are set.
        for at, beyond, delay_s in zip(
            regulated,
            [*regulated[1:], count],
            sorted(round(draws.uniform(*family.regulator_delay_s)) for _ in regulated),
            strict=False,
        )
    ]
    by_bus = dict(zip([SUBSTATION, *(span.end for span in spans)], reach, strict=True))
    spans = [span for span in spans if span.km]
    return Trunk(kv, base_mva, source, transformer, family.transformer_share, spans, banks), by_bus


def _draw_sites(family: Family, draws: Draws, buses: list[int]) -> list[Site]:
    places = draws.sample(buses, draws.between(*family.sites))
    weights = [draws.uniform(0.6, 1.4) for _ in places]
    scale = draws.uniform(*family.site_share) / sum(weights)
    return [
        Site(
            place,
            scale * weight,
            draws.uniform(*family.site_power_factor),
            draws.uniform(*family.low_ratio),
            scale * weight * draws.uniform(*family.site_inverter_share),
        )
        for place, weight in zip(sorted(places), weights, strict=True)
    ]


def _estimate_swing(
    family: Family, trunk: Trunk, reach: dict[int, complex], sites: list[Site], load: float, band: tuple[float, float]
) -> float:
    """Estimate the AC swing of all sites, as one site behind one impedance. It is inf if none would build it."""
    peak = sum(site.peak for site in sites)
    z = sum(site.peak * reach[site.bus] for site in sites) / peak
    powers = [site.peak * complex(1, math.tan(math.acos(site.power_factor))) for site in sites]
    other = load * (0.6 + 0.18j)  # spread along the feeder, so that only a part of it counts
    high = sum(powers) + other
    low = sum(power * site.low_ratio for power, site in zip(powers, sites, strict=True)) + other
    if not family.buildable:
        return (z * (high - low).conjugate()).real
    if peak * abs(z) > family.most_stress:
        return math.inf
    middle = (high + low) / 2
    source, centre = trunk.source_voltage, sum(band) / 2
    wanted = middle.imag + (centre - source + z.real * middle.real + (z.imag * middle.real) ** 2 / 2) / z.imag
    rating = sum(site.rating for site in sites)

    def voltage(power: complex) -> float:
        half = source**2 / 2 - (z * power.conjugate()).real
        room = half**2 - abs(z * power) ** 2
        return math.sqrt(half + math.sqrt(room)) if min(half, room) > 0 else -math.inf

    if family.rated and voltage(high - 1j * rating) < band[0]:
        return math.inf
    return voltage(low - 1j * wanted) - voltage(high - 1j * wanted)


def _phase_at(family: Family, trunk_bus: int) -> int:
    return trunk_bus // SUBSTATION % 3 + 1 if family.three_phase else 0


def _draw_laterals(family: Family, draws: Draws, kv: float, spans: int) -> list[Span]:
    roots = range(2 * SUBSTATION, (spans + 2) * SUBSTATION, SUBSTATION)
    drawn = [(root, draws.between(*family.lateral_spans), draws.choice(family.lateral_conductors)) for root in roots]
    shortest, longest = (km * kv / REFERENCE_KV for km in family.lateral_span_km)
    lengths = iter((shortest + (longest - shortest) * draws.uniforms(sum(each[1] for each in drawn))).tolist())
    # In order of distance from the trunk, so that neighbours in a sweep do not wait for each other.
    return [
        Span(root + step, root + step + 1, next(lengths), conductor, _phase_at(family, root))
        for step in range(family.lateral_spans[1])
        for root, count, conductor in drawn
        if step < count
    ]


def _other_feeder(number: int, km: float, conductor: Conductor) -> list[Span]:
    buses = [SUBSTATION, *(SUBSTATION + 10 * number + step + 1 for step in range(OTHER_FEEDER_SPANS))]
    return [Span(*ends, km / OTHER_FEEDER_SPANS, conductor) for ends in pairwise(buses)]


def _draw_other_feeder(family: Family, draws: Draws, kv: float, number: int) -> tuple[list[Span], Loads]:
    """Draw a trunk with no laterals and no site, and its loads, from the ranges of the sites' own feeder."""
    km = draws.uniform(*family.trunk_km) * kv / REFERENCE_KV
    spans = _other_feeder(number, km, draws.choice(family.trunk_conductors))
    return spans, _draw_loads(family, draws, {span.end: 0 for span in spans}, draws.uniform(*family.load_share))


def _load_points(family: Family, phases: dict[int, int]) -> list[tuple[int, int]]:
    every = (1, 2, 3) if family.three_phase else (0,)
    return [(bus, each) for bus, phase in phases.items() for each in ((phase,) if phase else every)]


def _draw_loads(family: Family, draws: Draws, phases: dict[int, int], total: float) -> Loads:
    points = _load_points(family, phases)
    weights = 0.2 + draws.uniforms(len(points))
    for phase in (1, 2, 3) if family.three_phase else ():  # a utility evens out its phases' totals, but not exactly
        own = [at for at, point in enumerate(points) if point[1] == phase]
        weights[own] *= (1 + family.unbalance * draws.uniform(-1, 1)) / math.fsum(weights[own])
    power = complex(1, math.tan(math.acos(draws.uniform(*family.load_power_factor)))) * total / math.fsum(weights)
    loads, extra = power * weights, draws.fork("generation")  # a fork leaves the other draws as they were
    if family.generation_share[1] or family.charging_share[1]:
        hosts = extra.sample(list(phases), min(extra.between(1, MOST_GENERATORS), len(phases)))
        is_host = np.array([bus in hosts for bus, _ in points])
        loads -= extra.uniform(*family.generation_share) * is_host / is_host.sum()
        loads -= 1j * extra.uniform(*family.charging_share) / len(points)
    return dict(zip(points, loads.tolist(), strict=True))


def _draw_pv(
    family: Family, draws: Draws, phases: dict[int, int], sites: list[Site], total: float
) -> tuple[dict[int, float], dict[int, float]]:
    """Draw the PV plants' peaks, of which there are none at night, and every inverter's rating."""
    taken = {site.bus: site.rating for site in sites}
    buses = draws.sample([bus for bus in phases if bus not in taken], family.inverters[1] - len(sites))
    present = buses[: draws.between(*family.inverters) - len(sites)]
    weights = [draws.uniform(0.3, 1.7) / (3 if phases[bus] else 1) for bus in present]
    peaks = {bus: total * weight / sum(weights) for bus, weight in sorted(zip(present, weights, strict=True))}
    ratings = taken | {bus: PV_OVERSIZE * peaks.get(bus, 0.0) for bus in buses}
    return peaks if draws.uniform() < family.daylight else {}, dict(sorted(ratings.items()))
