"""What the rows of a line table mean: lines, and transformers among them."""

import math
from typing import NamedTuple

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import TapChanger
from dcvolt_gym.grid.readers.admittances import no_load_admittance, series_impedance
from dcvolt_gym.grid.readers.csv.buses import bus_named
from dcvolt_gym.grid.readers.csv.columns import OHM_PER_LENGTH, PER_UNIT, TO_EARTH
from dcvolt_gym.grid.readers.csv.table import Sheet, squeeze
from dcvolt_gym.grid.readers.groups import Groups
from dcvolt_gym.grid.readers.listing import Line, Listing, some_of
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.support.table import Row

_RATIOS = (0.5, 1.5)  # a `tap` outside is a position, or is in kV
_TO_EARTH_SHARES = {"conductance": 0.5, "susceptance": 0.5j, "half_susceptance": 1j}  # that each end has


class Span(NamedTuple):
    """A row in service."""

    sheet: Sheet
    row: Row
    ends: tuple[Bus, Bus]

    @property
    def label(self) -> str:
        return f"{self.sheet.place(self.row)} ({self.ends[0]}-{self.ends[1]})"

    def has(self, role: str) -> bool:
        return self.sheet.has(self.row, role)

    def number(self, role: str, default: float | None = None) -> float:
        return self.sheet.number(self.row, role, default)

    def positive(self, role: str, default: float | None = None) -> float:
        return self.sheet.positive(self.row, role, default)

    @property
    def by_nameplate(self) -> bool:
        """Whether it is a transformer whose impedance is in percent of its rating."""
        return (
            "r" not in self.sheet.columns
            or "x" not in self.sheet.columns
            or (self.has("vk") and not any(self.sheet.number_if_any(self.row, role) for role in ("r", "x")))
        )


def lines_in_service(sheets: list[Sheet]) -> list[Span]:
    spans = []
    for sheet in sheets:
        for row in sheet.rows:
            if sheet.flag(row, "in_service", default=True) and not sheet.flag(row, "open", default=False):
                start, end = (bus_named(sheet.text(row, role)) for role in ("from", "to"))
                if "" in (start, end):
                    sheet.refuse(row, "from" if start == "" else "to", "a bus")
                else:
                    spans.append(Span(sheet, row, (start, end)))
    return spans


def add_lines(listing: Listing, spans: list[Span], buses: Sheet, options: FeederOptions) -> None:
    by_any_case = {str(bus).lower(): bus for bus in listing.demand_mva}
    live = []
    for span in spans:
        start, end = (bus if bus in listing.demand_mva else by_any_case.get(str(bus).lower(), bus) for bus in span.ends)
        if listing.is_live(span.sheet.place(span.row), start, end):
            live.append(span._replace(ends=(start, end)))
    bus_kv = _voltage_levels(listing, live, buses, options)
    frequencies: set[float] = set()
    for span in live:
        ends_kv = [bus_kv.get(bus) for bus in span.ends]
        own_kv = span.positive("kv") if span.sheet.text(span.row, "kv") else None
        levels = {kv for each in ends_kv if (kv := options.base_kv or own_kv or each)}
        line = _by_nameplate(listing, span, ends_kv) if span.by_nameplate else _line(listing, span, levels)
        line = _charged(listing, span, line, levels, options, frequencies)
        listing.lines.append(_tapped(listing, span, line, ends_kv))
    if frequencies and not options.frequency_hz:
        listing.notices.append(f"capacitance is taken at {max(frequencies):g} Hz. If that is wrong, set frequency_hz.")
    _name_doubts(listing, live)


def _voltage_levels(listing: Listing, spans: list[Span], buses: Sheet, options: FeederOptions) -> dict[Bus, float]:
    """A bus that has none takes that of all the others, or of those that plain lines join it to."""
    if options.base_kv:
        for sheet in {id(sheet): sheet for sheet in (buses, *(span.sheet for span in spans))}.values():
            stated = {sheet.number_if_any(row, "kv") or options.base_kv for row in sheet.rows}
            if others := sorted(kv for kv in stated if not math.isclose(kv, options.base_kv, rel_tol=1e-6)):
                finding = f"the column '{sheet.columns['kv'].name}' of {sheet.name} has {some_of(others)} kV"
                listing.notices.append(f"{finding}, but base_kv (--base-kv) sets {options.base_kv:g} kV everywhere.")
        return dict.fromkeys(listing.demand_mva, options.base_kv)
    earlier_faults = len(listing.faults)
    bus_kv = {
        bus_named(buses.text(row, "bus")): buses.positive(row, "kv") for row in buses.rows if buses.text(row, "kv")
    }
    if len(listing.faults) > earlier_faults:
        return dict.fromkeys(listing.demand_mva, 1.0)  # or each line at an unreadable voltage would be blamed too
    if len(set(bus_kv.values())) == 1:
        return dict.fromkeys(listing.demand_mva, next(iter(bus_kv.values())))
    zones = Groups(span.ends for span in spans if not span.by_nameplate)
    levels: dict[Bus, set[float]] = {}
    for bus, kv in bus_kv.items():
        levels.setdefault(zones.leader(bus), set()).add(kv)
    found = {bus: levels.get(zones.leader(bus), set()) for bus in listing.demand_mva}
    return {bus: min(own) for bus, own in found.items() if len(own) == 1} | bus_kv


def _line(listing: Listing, span: Span, levels_kv: set[float]) -> Line:
    sheet, kv = span.sheet, max(levels_kv, default=1)

    def per_unit(role: str) -> float:
        value, unit = span.number(role), sheet.unit(role)
        if unit == PER_UNIT:
            return value
        ohm = value * span.number("length") if unit in OHM_PER_LENGTH else value
        return ohm * listing.base_mva / kv**2

    if len(levels_kv) != 1 and {sheet.unit("r"), sheet.unit("x")} != {PER_UNIT}:
        found = f"the voltage levels {some_of(sorted(levels_kv))} kV" if levels_kv else "no voltage level"
        mend = "Give its buses one base_kv, or give r and x in per unit, or a transformer's vk_percent and sn_mva"
        listing.faults.append(f"{span.label} has {found}. {mend}.")
    circuits = span.positive("parallel", default=1)
    kiloamperes = sheet.number_if_any(span.row, "max_current") if len(levels_kv) == 1 else None
    limits_mva = (math.sqrt(3) * kv * (kiloamperes or 0), sheet.number_if_any(span.row, "max_power") or 0)
    rating = min((mva for mva in limits_mva if mva > 0), default=math.inf) * circuits / listing.base_mva
    impedance = complex(per_unit("r"), per_unit("x")) / circuits
    return Line(span.label, "line {}-{}".format(*span.ends), *span.ends, impedance, ratings=(rating, rating))


def _by_nameplate(listing: Listing, span: Span, ends_kv: list[float | None]) -> Line:
    """A transformer. Its section is in p.u. of its end's bus."""
    line = Line(span.label, "", *span.ends, 1j, tap_changer=TapChanger(()))
    if not (span.has("max_power") and span.has("vk")):
        listing.faults.append(f"{span.label} has no r and x. Give those, or a transformer's vk_percent and sn_mva.")
        return line
    rated = [1.0, 1.0]  # each winding's rated voltage over its bus's
    high = _high_side(ends_kv)
    for at, role in ((high, "high_kv"), (1 - high, "low_kv")):
        if span.has(role) and (kv := ends_kv[at]):
            rated[at] = span.positive(role) / kv
    size, resistance, units = span.positive("vk"), span.number("vkr", default=0), span.positive("parallel", default=1)
    if size < (span.sheet.number_if_any(span.row, "vkr") or 0):
        span.sheet.refuse(span.row, "vkr", "a part of the short-circuit voltage")
    rating = span.positive("max_power") * units / listing.base_mva
    impedance = series_impedance(size, resistance) * rated[1] ** 2 / rating
    line = line._replace(impedance=impedance, ratings=(rating / rated[0], rating / rated[1]))
    if not math.isclose(*rated, rel_tol=1e-9) and listing.keeps("taps", span.label):
        line = line._replace(turns=(rated[0] / rated[1], 1.0))
    current, losses = span.number("no_load_current", 0) * rating, span.number("no_load_losses", 0) * units
    if (current or losses) and listing.keeps("magnetising", span.label):
        return line._replace(no_load=no_load_admittance(current, losses / listing.base_mva) / rated[1] ** 2)
    return line


def _high_side(ends_kv: list[float | None]) -> int:
    start, end = ends_kv
    return 1 if start and end and start < end else 0


def _charged(
    listing: Listing, span: Span, line: Line, levels_kv: set[float], options: FeederOptions, frequencies: set[float]
) -> Line:
    given = {role: value for role in _TO_EARTH_SHARES if (value := span.number(role, default=0))}
    if not (given and listing.keeps("line-charging", span.label)):
        return line
    sheet, shunt = span.sheet, 0j
    for role, value in given.items():
        unit = sheet.columns[role].unit
        length, is_capacitance = TO_EARTH[unit]
        quantity = unit.removesuffix(length)
        if not quantity and sheet.unit("x") == PER_UNIT and squeeze(sheet.columns[role].name)[:2] not in ("c", "ca"):
            quantity = PER_UNIT
        needs = {
            "a unit in its name, as in b_us or c_nf_per_km": not quantity,
            "a column like length_km": length and not sheet.unit("length"),
            "base_mva (--base-mva)": quantity == PER_UNIT and not options.base_mva,
            "one base_kv for its buses": quantity != PER_UNIT and len(levels_kv) != 1,
        }
        if lacks := [need for need, is_lacking in needs.items() if is_lacking]:
            fault = f"{sheet.name}: the line charging under '{sheet.columns[role].name}' needs {lacks[0]}."
            listing.faults.extend({fault} - set(listing.faults[-len(_TO_EARTH_SHARES) :]))
            continue
        scale = span.number("length") if length else 1.0
        if is_capacitance:
            frequencies.add(hertz := options.frequency_hz or (50.0 if length in ("", "km") else 60.0))
            scale *= 2 * math.pi * hertz
        if quantity != PER_UNIT:
            scale *= max(levels_kv) ** 2 / listing.base_mva
        shunt += value * scale * _TO_EARTH_SHARES[role] * span.positive("parallel", default=1)
    return line._replace(shunts=(line.shunts[0] + shunt, line.shunts[1] + shunt))


def _tapped(listing: Listing, span: Span, line: Line, ends_kv: list[float | None]) -> Line:
    """With its ratio, phase shift and tap changer, if it is a transformer."""
    ratio, shift = span.number("tap", default=0), span.sheet.number_if_any(span.row, "shift") or 0.0
    two_levels = None not in ends_kv and ends_kv[0] != ends_kv[1]
    if not (line.tap_changer or ratio or shift or two_levels or span.has("tap_step") or span.has("tap_position")):
        return line
    changer, turns = _tap_changer(span, _high_side(ends_kv)), list(line.turns)
    if (ratio not in (0, 1) or changer.position) and not listing.keeps("taps", span.label):
        changer = changer._replace(position=0.0)
    else:
        if ratio and not _RATIOS[0] < ratio < _RATIOS[1]:
            ratio = span.sheet.refuse(span.row, "tap", "a ratio like 1.025. A tap's number goes under tap_pos")
        turns[0] *= ratio or 1
        turns[changer.terminals[0]] *= 1 + changer.step * changer.position
    name = "transformer {}-{}".format(*span.ends)
    return line._replace(name=name, turns=(turns[0], turns[1]), shift_degrees=shift, tap_changer=changer)


def _tap_changer(span: Span, high: int) -> TapChanger:
    default, neutral = TapChanger((1 - high,)), span.number("tap_neutral", default=0)
    step = span.number("tap_step", default=0)
    if not step:
        return default
    position = span.number("tap_position", default=neutral) - neutral
    sides = {"": high, "hv": high, "lv": 1 - high, "from": 0, "to": 1}
    side = squeeze(span.sheet.text(span.row, "tap_side"))
    if side not in sides:
        span.sheet.refuse(span.row, "tap_side", "hv, lv, from or to")
    lowest = span.number("tap_lowest", neutral + default.lowest) - neutral
    highest = span.number("tap_highest", neutral + default.highest) - neutral
    reach = (lowest, highest, position)
    return TapChanger((sides.get(side, high),), position, step, math.floor(min(reach)), math.ceil(max(reach)))


def _name_doubts(listing: Listing, spans: list[Span]) -> None:
    """What is stated but not used, and loops: printed tables often list their open ties with no mark."""
    groups, seen, closing, unrated, stepless = Groups(), set(), [], [], []
    for span, line in zip(spans, listing.lines, strict=True):
        if not groups.join(*span.ends) and frozenset(span.ends) not in seen and line.impedance:
            closing.append(span.label)
        seen.add(frozenset(span.ends))
        stated = [role for role in ("max_current", "max_power") if span.has(role)]
        if math.isinf(min(line.ratings)) and any(span.sheet.number_if_any(span.row, role) != 0 for role in stated):
            unrated.append(span.label)
        if span.sheet.number_if_any(span.row, "tap_position") and not span.sheet.number_if_any(span.row, "tap_step"):
            stepless.append(span.label)
    if stepless:
        listing.notices.append(f"the tap positions of {some_of(stepless)} are not used. Give tap_step_percent too.")
    if closing:
        mend = "If they are open ties, mark them in a column in_service"
        listing.notices.append(f"these lines close loops, and are solved as closed: {some_of(closing)}. {mend}.")
    if unrated:
        cause = "A rating needs a positive number, and one in amperes needs one base_kv"
        listing.notices.append(f"the ratings of these lines are not used: {some_of(unrated)}. {cause}.")
