"""A feeder from a table of buses and a table of lines."""

import math
import re
from collections import Counter
from pathlib import Path

from dcvolt_gym.grid.case33bw import BASE_MVA
from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.grid.readers.csv_columns import BUS_COLUMNS, LINE_COLUMNS, NUMERIC, OHM_PER_LENGTH, PER_UNIT
from dcvolt_gym.grid.readers.csv_files import feeder_name, find_line_table
from dcvolt_gym.grid.readers.network import LINES_PER_BUS, Line, Listing, refuse_oversize, some_of
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.grid.readers.sheet import Sheet, read_sheet, settle_decimal_marks, squeeze
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import raise_faults
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.table import Row, is_missing, parse_number

_BUS_NUMBER = re.compile(r"([-+]?[0-9]{1,18})(?:[.,]00?)?")
_SLACK_TYPES = ("3", "slack", "slackbus", "ref", "reference", "swing", "source", "substation", "extgrid", "grid")
_TOTALS = ("total", "totals", "sum", "grandtotal")
_POWER_COLUMN = re.compile(r"(?!.*(?:max|min|rat|limit|loss|flow)).*(?:[km](?:w|var?)|shunt)|[bg]s(?:pu)?")


def read_tables(path: Path, text: str, options: FeederOptions) -> Listing:
    lines_path = options.lines or find_line_table(path)
    buses = read_sheet(path, text, BUS_COLUMNS, ("bus", "p"), limits.BUSES)
    lines_text = read_text(lines_path, limits.FEEDER_BYTES)
    lines = read_sheet(lines_path, lines_text, LINE_COLUMNS, ("from", "to", "r", "x"), LINES_PER_BUS * limits.BUSES)
    _restore_named_buses(buses, lines)
    refuse_oversize(str(path), len(buses.rows), len(lines.rows))
    settle_decimal_marks([buses, lines], NUMERIC)

    listing = Listing(str(path), feeder_name(path), options.base_mva or BASE_MVA, options.ignore)
    _check_columns(listing, buses, lines, options)
    raise_faults(listing.subject, [*listing.faults, *buses.faults, *lines.faults])
    buses.faults = lines.faults = listing.faults
    for row in buses.rows:
        _add_bus(listing, buses, row)
    with_kv = [row for row in buses.rows if buses.text(row, "kv") and not options.base_kv]
    earlier_faults = len(listing.faults)
    bus_kv = {_bus(buses.text(row, "bus")): buses.positive(row, "kv") for row in with_kv}
    if len(listing.faults) > earlier_faults:
        bus_kv = {"": 1.0}  # or each line at an unreadable voltage would be blamed too
    only_kv = next(iter(bus_kv.values())) if len(set(bus_kv.values())) == 1 else None
    by_any_case = {str(bus).lower(): bus for bus in listing.demand_mva}
    for row in lines.rows:
        if not lines.flag(row, "in_service", default=True) or lines.flag(row, "open", default=False):
            continue
        named = [_bus(lines.text(row, end)) for end in ("from", "to")]
        start, end = (bus if bus in listing.demand_mva else by_any_case.get(str(bus).lower(), bus) for bus in named)
        if "" in named:
            lines.refuse(row, "from" if start == "" else "to", "a bus")
        elif listing.is_live(lines.place(row), start, end):
            own_kv = lines.positive(row, "kv") if lines.text(row, "kv") else None
            levels = {options.base_kv or own_kv or bus_kv.get(bus, only_kv) for bus in (start, end)}
            _add_line(listing, lines, row, (start, end), {kv for kv in levels if kv})
    if not listing.slack_voltages and listing.demand_mva:
        _find_substation(listing, buses, options)
    return listing


def _restore_named_buses(buses: Sheet, lines: Sheet) -> None:
    """A bus called 'Main substation', with blanks for its load, looks like a footnote until a line names it."""
    if buses.footnotes:
        named = {lines.text(row, end).lower() for row in lines.rows for end in ("from", "to")} - {""}
        buses.rows = sorted(buses.rows + [row for row in buses.footnotes if buses.text(row, "bus").lower() in named])


def _check_columns(listing: Listing, buses: Sheet, lines: Sheet, options: FeederOptions) -> None:
    faults = listing.faults
    if "q" not in buses.columns and "power_factor" not in buses.columns:
        faults.append(f"{buses.path.name} has no column like q_kvar or power_factor. Add one, even if it is all zero.")
    units = {lines.columns[role].unit for role in ("r", "x")}
    if units != {PER_UNIT} and not (options.base_kv or "kv" in buses.columns or "kv" in lines.columns):
        faults.append("ohms need the line-to-line voltage. Add a column base_kv, or set base_kv (--base-kv).")
    if units & OHM_PER_LENGTH.keys() and not ("length" in lines.columns and lines.columns["length"].unit):
        faults.append(f"{lines.path.name} gives ohms per length. Add a column like length_km, with its unit.")
    if not options.base_mva and PER_UNIT in units | {column.unit for column in buses.columns.values()}:
        faults.append("per-unit columns need their power base. Set base_mva (--base-mva).")
    for sheet in (buses, lines):
        unread = sheet.unread_columns()
        for at, name in unread.items():
            cells = (row.cells[at] for row in sheet.rows if at < len(row.cells) and not is_missing(row.cells[at]))
            if _POWER_COLUMN.fullmatch(squeeze(name)) and any(parse_number(c, sheet.decimal_mark) != 0 for c in cells):
                mend = "Count it in the bus table's loads and delete it"
                faults.append(f"{sheet.path.name}: the column '{name}' holds a power of unknown meaning. {mend}.")
        if unread:
            names = some_of([repr(name) for name in unread.values()])
            listing.notices.append(f"these columns of {sheet.path.name} are not read: {names}.")


def _bus(cell: str) -> Bus:
    number = _BUS_NUMBER.fullmatch(cell)
    return int(number[1]) if number else cell


def _add_bus(listing: Listing, buses: Sheet, row: Row) -> None:
    def power(role: str) -> float:
        per_unit = role in buses.columns and buses.columns[role].unit == PER_UNIT
        return buses.number(row, role, default=0) * (listing.base_mva if per_unit else 1)

    bus, kind = _bus(buses.text(row, "bus")), squeeze(str(_bus(buses.text(row, "type"))))
    if squeeze(str(bus)) in _TOTALS:
        listing.notices.append(f"{buses.place(row)} is a total, and is not read as a bus.")
        return
    if bus == "":
        buses.refuse(row, "bus", "a number or a name")
        return
    listing.add_bus(buses.place(row), bus, in_service=buses.flag(row, "in_service", default=True) and kind != "4")
    if bus not in listing.demand_mva:
        return
    p, q, capacitor = power("p"), power("q"), power("capacitor")
    if p and not buses.text(row, "q") and "power_factor" in buses.columns:
        factor = buses.positive(row, "power_factor")
        q = p * math.tan(math.acos(factor if factor <= 1 else buses.refuse(row, "power_factor", "at most 1")))
    listing.demand_mva[bus] = complex(p - power("p_generated"), q - power("q_generated") - capacitor)
    if capacitor:
        listing.approximated["voltage-dependence"].append(f"the capacitor at bus {bus}")
    if kind in ("2", "pv"):
        listing.approximated["voltage-control"].append(f"bus {bus}")
    if kind in _SLACK_TYPES or buses.flag(row, "slack", default=False):
        listing.slack_voltages[bus] = buses.number(row, "voltage", default=1)


def _add_line(listing: Listing, lines: Sheet, row: Row, ends: tuple[Bus, Bus], levels_kv: set[float]) -> None:
    label = f"{lines.place(row)} ({ends[0]}-{ends[1]})"

    def per_unit(role: str) -> float:
        value, unit = lines.number(row, role), lines.columns[role].unit
        if unit == PER_UNIT:
            return value
        ohm = value * lines.number(row, "length") if unit in OHM_PER_LENGTH else value
        return ohm * listing.base_mva / max(levels_kv, default=1) ** 2

    if len(levels_kv) != 1 and {lines.columns[role].unit for role in ("r", "x")} != {PER_UNIT}:
        found = f"the voltage levels {some_of(sorted(levels_kv))} kV" if levels_kv else "no voltage level"
        listing.faults.append(f"{label} has {found}. Give its buses one base_kv, or give r and x in per unit.")
    impedance = complex(per_unit("r"), per_unit("x")) / lines.positive(row, "parallel", default=1)
    listing.lines.append(Line(label, f"line {ends[0]}-{ends[1]}", *ends, impedance))
    if lines.number(row, "susceptance", default=0) or lines.number(row, "conductance", default=0):
        listing.approximated["line-charging"].append(label)
    if lines.number(row, "tap", default=1) not in (0, 1):
        listing.approximated["taps"].append(label)


def _find_substation(listing: Listing, buses: Sheet, options: FeederOptions) -> None:
    """Where no bus is marked, one that at least two clues point to, and more than to any other."""
    if options.slack_bus is not None:
        substation = _bus(str(options.slack_bus))
    else:
        fed = {line.end for line in listing.lines}
        roots = {line.start for line in listing.lines} - fed
        numbers = [bus for bus in listing.demand_mva if isinstance(bus, int)]
        lowest = [min(numbers)] if len(numbers) == len(listing.demand_mva) else []
        clues = Counter([next(iter(listing.demand_mva)), *lowest, *(roots if len(roots) == 1 else ())])
        clues.update([bus for bus in clues if not listing.demand_mva[bus]])
        (substation, most), *others = clues.most_common()
        if most < 2 or (others and others[0][1] == most):
            return
        listing.notices.append(f"bus {substation} is taken as the substation. If it is not, set slack_bus.")
    for row in buses.rows:
        if _bus(buses.text(row, "bus")) == substation and substation in listing.demand_mva:
            listing.slack_voltages[substation] = buses.number(row, "voltage", default=1)
