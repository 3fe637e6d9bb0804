"""A feeder from tables of buses and lines, in text files or in a workbook."""

import re
from dataclasses import replace
from pathlib import Path

from dcvolt_gym.grid.radial.case33bw import BASE_MVA
from dcvolt_gym.grid.readers.csv import columns as known
from dcvolt_gym.grid.readers.csv.buses import add_buses, add_carried_loads, add_unlisted_buses, find_substation
from dcvolt_gym.grid.readers.csv.files import FeederTables, feeder_name, find_tables
from dcvolt_gym.grid.readers.csv.lines import add_lines, lines_in_service
from dcvolt_gym.grid.readers.csv.table import Column, Sheet, read_sheet, settle_decimal_marks, squeeze
from dcvolt_gym.grid.readers.listing import LINES_PER_BUS, Listing, refuse_oversize, some_of
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, raise_faults
from dcvolt_gym.support.table import is_missing, parse_number

_POWER_COLUMN = re.compile(r"(?!.*(?:max|min|rat|limit|loss|flow)).*(?:[km](?:w|var?)|shunt)|[bg]s(?:pu)?")
_TOTALS = ("total", "totals", "sum", "grandtotal")
_NAMED_IF_UNUSED = ("length", "vk", "vkr", "high_kv", "low_kv", "no_load_current", "no_load_losses")


def read_tables(path: Path, content: bytes, options: FeederOptions) -> Listing:
    tables = find_tables(path, content, options.lines)
    sheets = _read_sheets(tables)
    buses, lines = sheets[0], sheets[1:] if tables.buses else sheets
    if tables.buses:
        _restore_named_buses(buses, lines)
    refuse_oversize(str(path), len(buses.rows) if tables.buses else 0, sum(len(sheet.rows) for sheet in lines))
    settle_decimal_marks(sheets, known.NUMERIC)

    listing = Listing(str(path), feeder_name(path), options.base_mva or BASE_MVA, options.ignore)
    for sheet in sheets:
        _drop_totals(listing, sheet)
    for sheet in lines:
        _find_switch_states(listing, sheet)
    _check_columns(listing, buses, lines, options)
    for sheet in sheets:
        _refuse_unknown_powers(listing, sheet)
    raise_faults(listing.subject, [*listing.faults, *(fault for sheet in sheets for fault in sheet.faults)])
    for sheet in sheets:
        sheet.faults = listing.faults
    if tables.buses:
        add_buses(listing, buses)
    else:
        buses = replace(
            buses, columns={role: buses.columns[role] for role in known.LOAD_COLUMNS.keys() & buses.columns}
        )
        add_carried_loads(listing, buses, lines[0].columns["to"])
    spans = lines_in_service(lines)
    add_unlisted_buses(listing, [span.ends for span in spans], options)
    refuse_oversize(str(path), len(listing.demand_mva), 0)
    add_lines(listing, spans, buses, options)
    if not listing.slack_voltages and listing.demand_mva:
        find_substation(listing, buses, options)
    for sheet in sheets:
        _name_unread_columns(listing, sheet)
    return listing


def _read_sheets(tables: FeederTables) -> list[Sheet]:
    """The table with the loads comes first. One message names the faults of all the headers."""
    most_lines = LINES_PER_BUS * limits.BUSES
    wanted = [(cells, known.LINE_COLUMNS, known.LINE_NEEDS, most_lines) for cells in tables.lines]
    first = (
        (tables.buses, known.BUS_COLUMNS, known.BUS_NEEDS, limits.BUSES)
        if tables.buses
        else (wanted.pop(0)[0], known.BOTH_COLUMNS, known.BOTH_NEEDS, most_lines)
    )
    sheets, refusals = [], []
    for cells, roles, needs, most_rows in (first, *wanted):
        try:
            sheets.append(read_sheet(cells, roles, needs, most_rows))
        except InputError as error:
            refusals.append(str(error))
    if refusals:
        raise InputError("\n".join(refusals))
    return sheets


def _restore_named_buses(buses: Sheet, lines: list[Sheet]) -> None:
    """A bus called 'Main substation', with blanks for its load, looks like a footnote until a line names it."""
    if buses.footnotes:
        named = {sheet.text(row, end).lower() for sheet in lines for row in sheet.rows for end in ("from", "to")} - {""}
        buses.rows = sorted(buses.rows + [row for row in buses.footnotes if buses.text(row, "bus").lower() in named])


def _drop_totals(listing: Listing, sheet: Sheet) -> None:
    rows = []
    for row in sheet.rows:
        names = [sheet.text(row, role) for role in (("from", "to") if "from" in sheet.columns else ("bus",))]
        if any(squeeze(name or next(filter(None, row.cells), "")) in _TOTALS for name in names):
            listing.notices.append(f"{sheet.place(row)} is a total, and is not read.")
        else:
            rows.append(row)
    sheet.rows = rows


def _find_switch_states(listing: Listing, lines: Sheet) -> None:
    """A column of words like open and closed, or NO and NC, says which lines are in service, whatever its name."""
    if not {"in_service", "open"} & lines.columns.keys():
        found = [(at, name) for at, name in lines.unread_columns().items() if lines.holds_switch_states(at)]
        if len(found) == 1:
            lines.columns["in_service"] = Column(*found[0], unit="", scale=1.0)
            listing.notices.append(f"the column '{found[0][1]}' of {lines.name} says which lines are in service.")


def _check_columns(listing: Listing, buses: Sheet, lines: list[Sheet], options: FeederOptions) -> None:
    faults, loads = listing.faults, buses.columns.keys()
    if "power_factor" not in loads and len({"p", "q", "s"} & loads) < 2:
        faults.append(f"{buses.name} has no column like q_kvar or power_factor. Add one, even if it is all zero.")
    units = {column.unit for column in buses.columns.values()}
    for sheet in lines:
        own = {sheet.unit(role) or "" for role in ("r", "x") if role in sheet.columns}
        if own - {known.PER_UNIT} and not (options.base_kv or "kv" in buses.columns or "kv" in sheet.columns):
            faults.append("ohms need the line-to-line voltage. Add a column base_kv, or set base_kv (--base-kv).")
        if own & known.OHM_PER_LENGTH.keys() and not sheet.unit("length"):
            faults.append(f"{sheet.name} gives ohms per length. Add a column like length_km, with its unit.")
        units |= own
    if not options.base_mva and known.PER_UNIT in units:
        faults.append("per-unit columns need their power base. Set base_mva (--base-mva).")


def _refuse_unknown_powers(listing: Listing, sheet: Sheet) -> None:
    for at, name in sheet.unread_columns().items():
        cells = (row.cells[at] for row in sheet.rows if not is_missing(row.cells[at]))
        if _POWER_COLUMN.fullmatch(squeeze(name)) and any(parse_number(c, sheet.decimal_mark) != 0 for c in cells):
            mend = "Count it in the bus table's loads and delete it"
            listing.faults.append(f"{sheet.name}: the column '{name}' holds a power of unknown meaning. {mend}.")


def _name_unread_columns(listing: Listing, sheet: Sheet) -> None:
    if unread := sheet.unread_columns():
        names = some_of([repr(name) for name in unread.values()], most=30)
        listing.notices.append(f"these columns of {sheet.name} are not read: {names}.")
    idle = [role for role in _NAMED_IF_UNUSED if role not in sheet.used]
    if unused := [role for role in idle if any(sheet.has(row, role) for row in sheet.rows)]:
        names = some_of([repr(sheet.columns[role].name) for role in unused])
        hint = " r and x are taken as those of the whole line. If not, name them like r_ohm_per_km."
        listing.notices.append(f"these columns of {sheet.name} are not used: {names}.{hint * ('length' in unused)}")
