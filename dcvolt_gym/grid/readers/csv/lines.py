"""Reads lines and transformers from the rows of a line table."""

import math
from dataclasses import dataclass, replace

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.network.model import TapChanger
from dcvolt_gym.grid.readers.admittances import no_load_admittance, series_impedance
from dcvolt_gym.grid.readers.csv.buses import bus_named
from dcvolt_gym.grid.readers.csv.columns import OHM_PER_LENGTH, PER_UNIT, TO_EARTH
from dcvolt_gym.grid.readers.csv.table import Record, Table, squeeze
from dcvolt_gym.grid.readers.disjoint_sets import DisjointSets
from dcvolt_gym.grid.readers.netlist import Line, Netlist, some_of
from dcvolt_gym.grid.readers.options import FeederOptions

_RATIOS = (0.5, 1.5)  # a `tap` outside is a position, or is in kV
_TO_EARTH_SHARES = {"conductance": 0.5, "susceptance": 0.5j, "half_susceptance": 1j}  # that each end has


@dataclass(frozen=True)
class LineRow(Record):
    """A row of a line or a transformer that is in service."""

    ends: tuple[Bus, Bus]

    @property
    def label(self) -> str:
        return f"{self.place} ({self.ends[0]}-{self.ends[1]})"

    @property
    def by_nameplate(self) -> bool:
        """Whether it is a transformer whose impedance is in percent of its rating."""
        has_columns = {"r", "x"} <= self.table.columns.keys()
        return not has_columns or (self.has("vk") and not any(map(self.number_if_any, ("r", "x"))))


def lines_in_service(tables: list[Table]) -> list[LineRow]:
    rows = []
    for table in tables:
        for row in table.rows:
            if row.flag("in_service", default=True) and not row.flag("open", default=False):
                start, end = (bus_named(row.text(role)) for role in ("from", "to"))
                if "" in (start, end):
                    row.refuse("from" if start == "" else "to", "a bus")
                else:
                    rows.append(LineRow(table, row.line, row.cells, (start, end)))
    return rows


def add_lines(netlist: Netlist, rows: list[LineRow], buses: Table, options: FeederOptions) -> None:
    by_any_case = {str(bus).lower(): bus for bus in netlist.demand_mva}
    live = []
    for row in rows:
        start, end = (bus if bus in netlist.demand_mva else by_any_case.get(str(bus).lower(), bus) for bus in row.ends)
        if netlist.is_live(row.place, start, end):
            live.append(replace(row, ends=(start, end)))
    bus_kv = _voltage_levels(netlist, live, buses, options)
    frequencies: set[float] = set()
    for row in live:
        ends_kv = [bus_kv.get(bus) for bus in row.ends]
        own_kv = row.positive("kv") if row.text("kv") else None
        levels = {kv for each in ends_kv if (kv := options.base_kv or own_kv or each)}
        high = int(0 < (ends_kv[0] or 0) < (ends_kv[1] or 0))  # which end has the higher voltage
        line = _by_nameplate(netlist, row, ends_kv, high) if row.by_nameplate else _line(netlist, row, levels)
        line = _with_charging(netlist, row, line, levels, options, frequencies)
        netlist.lines.append(_with_taps(netlist, row, line, ends_kv, high))
    if frequencies and not options.frequency_hz:
        netlist.notices.append(f"capacitance is taken at {max(frequencies):g} Hz. If that is wrong, set frequency_hz.")
    _add_notices(netlist, live)


def _voltage_levels(netlist: Netlist, rows: list[LineRow], buses: Table, options: FeederOptions) -> dict[Bus, float]:
    """Find each bus's kV. One that states none takes that of all the others, or of those that lines join it to."""
    if options.base_kv:
        for table in dict.fromkeys((buses, *(row.table for row in rows))):
            stated = {row.number_if_any("kv") or options.base_kv for row in table.rows}
            if others := sorted(kv for kv in stated if not math.isclose(kv, options.base_kv, rel_tol=1e-6)):
                message = f"the column '{table.columns['kv'].name}' of {table.name} has {some_of(others)} kV"
                netlist.notices.append(f"{message}, but base_kv (--base-kv) sets {options.base_kv:g} kV everywhere.")
        return dict.fromkeys(netlist.demand_mva, options.base_kv)
    earlier_faults = len(netlist.faults)
    bus_kv = {bus_named(row.text("bus")): row.positive("kv") for row in buses.rows if row.text("kv")}
    if len(netlist.faults) > earlier_faults:
        return dict.fromkeys(netlist.demand_mva, 1.0)  # or each line at an unreadable voltage would be blamed too
    if len(set(bus_kv.values())) == 1:
        return dict.fromkeys(netlist.demand_mva, next(iter(bus_kv.values())))
    zones = DisjointSets(row.ends for row in rows if not row.by_nameplate)
    levels: dict[Bus, set[float]] = {}
    for bus, kv in bus_kv.items():
        levels.setdefault(zones.root(bus), set()).add(kv)
    found = {bus: levels.get(zones.root(bus), set()) for bus in netlist.demand_mva}
    return {bus: min(own) for bus, own in found.items() if len(own) == 1} | bus_kv


def _line(netlist: Netlist, row: LineRow, levels_kv: set[float]) -> Line:
    table, kv = row.table, max(levels_kv, default=1)

    def per_unit(role: str) -> float:
        value, unit = row.number(role), table.unit(role)
        if unit == PER_UNIT:
            return value
        ohm = value * row.number("length") if unit in OHM_PER_LENGTH else value
        return ohm * netlist.base_mva / kv**2

    if len(levels_kv) != 1 and {table.unit("r"), table.unit("x")} != {PER_UNIT}:
        found = f"the voltage levels {some_of(sorted(levels_kv))} kV" if levels_kv else "no voltage level"
        mend = "Give its buses one base_kv, or give r and x in per unit, or a transformer's vk_percent and sn_mva"
        netlist.faults.append(f"{row.label} has {found}. {mend}.")
    circuits = row.positive("parallel", default=1)
    kiloamperes = row.number_if_any("max_current") if len(levels_kv) == 1 else None
    limits_mva = (math.sqrt(3) * kv * (kiloamperes or 0), row.number_if_any("max_power") or 0)
    rating = min((mva for mva in limits_mva if mva > 0), default=math.inf) * circuits / netlist.base_mva
    impedance = complex(per_unit("r"), per_unit("x")) / circuits
    return Line(row.label, "line {}-{}".format(*row.ends), *row.ends, impedance, ratings=(rating, rating))


def _by_nameplate(netlist: Netlist, row: LineRow, ends_kv: list[float | None], high: int) -> Line:
    """Build a transformer from its nameplate, with its impedance in p.u. of the bus at its end."""
    line = Line(row.label, "", *row.ends, 1j, tap_changer=TapChanger(()))
    if not (row.has("max_power") and row.has("vk")):
        netlist.faults.append(f"{row.label} has no r and x. Give those, or a transformer's vk_percent and sn_mva.")
        return line
    rated = [1.0, 1.0]  # each winding's rated voltage over its bus's
    for at, role in ((high, "high_kv"), (1 - high, "low_kv")):
        if row.has(role) and (kv := ends_kv[at]):
            rated[at] = row.positive(role) / kv
    size, resistance, units = row.positive("vk"), row.number("vkr", default=0), row.positive("parallel", default=1)
    if size < (row.number_if_any("vkr") or 0):
        row.refuse("vkr", "a part of the short-circuit voltage")
    rating = row.positive("max_power") * units / netlist.base_mva
    impedance = series_impedance(size, resistance) * rated[1] ** 2 / rating
    line = line._replace(impedance=impedance, ratings=(rating / rated[0], rating / rated[1]))
    if not math.isclose(*rated, rel_tol=1e-9) and netlist.keeps("taps", row.label):
        line = line._replace(turns=(rated[0] / rated[1], 1.0))
    current, losses = row.number("no_load_current", 0) * rating, row.number("no_load_losses", 0) * units
    if (current or losses) and netlist.keeps("magnetising", row.label):
        return line._replace(no_load=no_load_admittance(current, losses / netlist.base_mva) / rated[1] ** 2)
    return line


def _with_charging(
    netlist: Netlist,
    row: LineRow,
    line: Line,
    levels_kv: set[float],
    options: FeederOptions,
    frequencies: set[float],
) -> Line:
    given = {role: value for role in _TO_EARTH_SHARES if (value := row.number(role, default=0))}
    if not (given and netlist.keeps("line-charging", row.label)):
        return line
    table, shunt = row.table, 0j
    for role, value in given.items():
        unit = table.columns[role].unit
        length, is_capacitance = TO_EARTH[unit]
        quantity = unit.removesuffix(length)
        if not quantity and table.unit("x") == PER_UNIT and squeeze(table.columns[role].name)[:2] not in ("c", "ca"):
            quantity = PER_UNIT
        needs = {
            "a unit in its name, as in b_us or c_nf_per_km": not quantity,
            "a column like length_km": length and not table.unit("length"),
            "base_mva (--base-mva)": quantity == PER_UNIT and not options.base_mva,
            "one base_kv for its buses": quantity != PER_UNIT and len(levels_kv) != 1,
        }
        if lacks := [need for need, is_lacking in needs.items() if is_lacking]:
            fault = f"{table.name}: the line charging under '{table.columns[role].name}' needs {lacks[0]}."
            netlist.faults.extend({fault} - set(netlist.faults[-len(_TO_EARTH_SHARES) :]))
            continue
        scale = row.number("length") if length else 1.0
        if is_capacitance:
            frequencies.add(hertz := options.frequency_hz or (50.0 if length in ("", "km") else 60.0))
            scale *= 2 * math.pi * hertz
        if quantity != PER_UNIT:
            scale *= max(levels_kv) ** 2 / netlist.base_mva
        shunt += value * scale * _TO_EARTH_SHARES[role] * row.positive("parallel", default=1)
    return line._replace(shunts=(line.shunts[0] + shunt, line.shunts[1] + shunt))


def _with_taps(netlist: Netlist, row: LineRow, line: Line, ends_kv: list[float | None], high: int) -> Line:
    """Give a transformer its ratio, phase shift and tap changer. A plain line is returned as it is."""
    ratio, shift = row.number("tap", default=0), row.number_if_any("shift") or 0.0
    two_levels = None not in ends_kv and ends_kv[0] != ends_kv[1]
    if not (line.tap_changer or ratio or shift or two_levels or row.has("tap_step") or row.has("tap_position")):
        return line
    changer, turns = _tap_changer(row, high), list(line.turns)
    if (ratio not in (0, 1) or changer.position) and not netlist.keeps("taps", row.label):
        changer = changer._replace(position=0.0)
    else:
        if ratio and not _RATIOS[0] < ratio < _RATIOS[1]:
            ratio = row.refuse("tap", "a ratio like 1.025. A tap's number goes under tap_pos")
        turns[0] *= ratio or 1
        turns[changer.terminals[0]] *= 1 + changer.step * changer.position
    name = "transformer {}-{}".format(*row.ends)
    return line._replace(name=name, turns=(turns[0], turns[1]), shift_degrees=shift, tap_changer=changer)


def _tap_changer(row: LineRow, high: int) -> TapChanger:
    default, neutral = TapChanger((1 - high,)), row.number("tap_neutral", default=0)
    if not (step := row.number("tap_step", default=0)):
        return default
    position = row.number("tap_position", default=neutral) - neutral
    sides = {"": high, "hv": high, "lv": 1 - high, "from": 0, "to": 1}
    side = squeeze(row.text("tap_side"))
    if side not in sides:
        row.refuse("tap_side", "hv, lv, from or to")
    lowest = row.number("tap_lowest", neutral + default.lowest) - neutral
    highest = row.number("tap_highest", neutral + default.highest) - neutral
    reach = (lowest, highest, position)
    return TapChanger((sides.get(side, high),), position, step, math.floor(min(reach)), math.ceil(max(reach)))


def _add_notices(netlist: Netlist, rows: list[LineRow]) -> None:
    """Give notice of unused values, and of loops: printed tables often list their open ties with no mark."""
    groups, seen, closing, unrated, stepless = DisjointSets(), set(), [], [], []
    for row, line in zip(rows, netlist.lines, strict=True):
        if not groups.join(*row.ends) and frozenset(row.ends) not in seen and line.impedance:
            closing.append(row.label)
        seen.add(frozenset(row.ends))
        stated = [role for role in ("max_current", "max_power") if row.has(role)]
        if math.isinf(min(line.ratings)) and any(row.number_if_any(role) != 0 for role in stated):
            unrated.append(row.label)
        if row.number_if_any("tap_position") and not row.number_if_any("tap_step"):
            stepless.append(row.label)
    if stepless:
        netlist.notices.append(f"the tap positions of {some_of(stepless)} are not used. Give tap_step_percent too.")
    if closing:
        mend = "If they are open ties, mark them in a column in_service"
        netlist.notices.append(f"these lines close loops, and are solved as closed: {some_of(closing)}. {mend}.")
    if unrated:
        cause = "A rating needs a positive number, and one in amperes needs one base_kv"
        netlist.notices.append(f"the ratings of these lines are not used: {some_of(unrated)}. {cause}.")
