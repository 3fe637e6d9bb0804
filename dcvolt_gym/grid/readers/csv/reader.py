"""A feeder from tables of buses and lines, in text files or in a workbook."""

import re
from dataclasses import replace
from pathlib import Path

from dcvolt_gym.grid.radial.case33bw import BASE_MVA
from dcvolt_gym.grid.readers.csv import columns as known
from dcvolt_gym.grid.readers.csv.buses import (
    add_buses,
    add_carried_loads,
    add_loads,
    add_unlisted_buses,
    find_substation,
)
from dcvolt_gym.grid.readers.csv.files import FeederTables, feeder_name, find_tables
from dcvolt_gym.grid.readers.csv.lines import add_lines, lines_in_service
from dcvolt_gym.grid.readers.csv.table import Column, Table, read_table, settle_decimal_marks, squeeze
from dcvolt_gym.grid.readers.netlist import LINES_PER_BUS, Netlist, refuse_oversize, some_of
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, raise_faults
from dcvolt_gym.support.table import is_missing, parse_number

_POWER_COLUMN = re.compile(r"(?!.*(?:max|min|rat|limit|loss|flow)).*(?:[km](?:w|var?)|shunt)|[bg]s(?:pu)?")
_TOTALS = ("total", "totals", "sum", "grandtotal")
_NAMED_IF_UNUSED = ("length", "vk", "vkr", "high_kv", "low_kv", "no_load_current", "no_load_losses")


def read_tables(path: Path, content: bytes, options: FeederOptions) -> Netlist:
    found = find_tables(path, content, options.lines)
    tables = _read_each(found)
    buses, loads, lines = tables[0], tables[1 if found.loads else 0], tables[-len(found.lines) :]
    if found.buses:
        _restore_named_buses(buses, lines)
    refuse_oversize(str(path), len(buses.rows) if found.buses else 0, sum(len(table.rows) for table in lines))
    settle_decimal_marks(tables, known.NUMERIC)

    netlist = Netlist(str(path), feeder_name(path), options.base_mva or BASE_MVA, options.ignore)
    for table in tables:
        _drop_totals(netlist, table)
    for table in lines:
        _find_switch_states(netlist, table)
    _check_columns(netlist, buses, loads, lines, options)
    for table in tables:
        _refuse_unknown_powers(netlist, table)
    raise_faults(netlist.subject, [*netlist.faults, *(fault for table in tables for fault in table.faults)])
    for table in tables:
        table.faults = netlist.faults
    if found.buses:
        add_buses(netlist, buses)
    else:
        buses = replace(buses, columns={role: own for role, own in buses.columns.items() if role in known.LOAD_COLUMNS})
        buses.rows = [replace(row, table=buses) for row in buses.rows]
        add_carried_loads(netlist, buses, lines[0].columns["to"])
    branches = lines_in_service(lines)
    if found.loads:
        add_loads(netlist, loads)
    else:
        add_unlisted_buses(netlist, [branch.ends for branch in branches], options)
    refuse_oversize(str(path), len(netlist.demand_mva), 0)
    add_lines(netlist, branches, buses, options)
    if not netlist.slack_voltages and netlist.demand_mva:
        find_substation(netlist, buses, options)
    for table in tables:
        _name_unread_columns(netlist, table)
    return netlist


def _read_each(found: FeederTables) -> list[Table]:
    """Read the tables of buses, loads and lines, in that order. One message names the faults of all the headers."""
    wanted = [(found.buses, known.BARE_BUSES if found.loads else known.BUSES, limits.BUSES)] if found.buses else []
    if found.loads:
        wanted.append((found.loads, known.LOADS, LINES_PER_BUS * limits.BUSES))
    for cells in found.lines:
        wanted.append((cells, known.LINES if wanted else known.LINES_WITH_LOADS, LINES_PER_BUS * limits.BUSES))
    tables, refusals = [], []
    for cells, schema, most_rows in wanted:
        try:
            tables.append(read_table(cells, schema, most_rows))
        except InputError as error:
            refusals.append(str(error))
    if refusals:
        raise InputError("\n".join(refusals))
    return tables


def _restore_named_buses(buses: Table, lines: list[Table]) -> None:
    """A bus called 'Main substation', with blanks for its load, looks like a footnote until a line names it."""
    if buses.footnotes:
        named = {row.text(end).lower() for table in lines for row in table.rows for end in ("from", "to")} - {""}
        restored = [row for row in buses.footnotes if row.text("bus").lower() in named]
        buses.rows = sorted(buses.rows + restored, key=lambda row: row.line)


def _drop_totals(netlist: Netlist, table: Table) -> None:
    rows = []
    for row in table.rows:
        names = [row.text(role) for role in (("from", "to") if "from" in table.columns else ("bus",))]
        if any(squeeze(name) in _TOTALS for name in (*names, next(filter(None, row.cells), ""))):
            netlist.notices.append(f"{row.place} is a total, and is not read.")
        else:
            rows.append(row)
    table.rows = rows


def _find_switch_states(netlist: Netlist, lines: Table) -> None:
    """A column of words like open and closed, or NO and NC, says which lines are in service, whatever its name."""
    if not {"in_service", "open"} & lines.columns.keys():
        found = [(at, name) for at, name in lines.unread_columns().items() if lines.holds_switch_states(at)]
        if len(found) == 1:
            lines.columns["in_service"] = Column(*found[0], unit="", scale=1.0)
            netlist.notices.append(f"the column '{found[0][1]}' of {lines.name} says which lines are in service.")


def _check_columns(netlist: Netlist, buses: Table, loads: Table, lines: list[Table], options: FeederOptions) -> None:
    faults = netlist.faults
    if "power_factor" not in loads.columns and len({"p", "q", "s"} & loads.columns.keys()) < 2:
        faults.append(f"{loads.name} has no column like q_kvar or power_factor. Add one, even if it is all zero.")
    units = {column.unit for table in (buses, loads) for column in table.columns.values()}
    for table in lines:
        own = {table.unit(role) or "" for role in ("r", "x") if role in table.columns}
        if own - {known.PER_UNIT} and not (options.base_kv or "kv" in buses.columns or "kv" in table.columns):
            faults.append("ohms need the line-to-line voltage. Add a column base_kv, or set base_kv (--base-kv).")
        if own & known.OHM_PER_LENGTH.keys() and not table.unit("length"):
            faults.append(f"{table.name} gives ohms per length. Add a column like length_km, with its unit.")
        units |= own
    if not options.base_mva and known.PER_UNIT in units:
        faults.append("per-unit columns need their power base. Set base_mva (--base-mva).")


def _refuse_unknown_powers(netlist: Netlist, table: Table) -> None:
    for at, name in table.unread_columns().items():
        cells = (row.cells[at] for row in table.rows if not is_missing(row.cells[at]))
        if _POWER_COLUMN.fullmatch(squeeze(name)) and any(parse_number(c, table.decimal_mark) != 0 for c in cells):
            mend = "Count it in the bus table's loads and delete it"
            netlist.faults.append(f"{table.name}: the column '{name}' holds a power of unknown meaning. {mend}.")


def _name_unread_columns(netlist: Netlist, table: Table) -> None:
    if unread := table.unread_columns():
        names = some_of([repr(name) for name in unread.values()], most=30)
        netlist.notices.append(f"these columns of {table.name} are not read: {names}.")
    idle = [role for role in _NAMED_IF_UNUSED if role not in table.used]
    if unused := [role for role in idle if any(row.has(role) for row in table.rows)]:
        names = some_of([repr(table.columns[role].name) for role in unused])
        hint = " r and x are taken as those of the whole line. If not, name them like r_ohm_per_km."
        netlist.notices.append(f"these columns of {table.name} are not used: {names}.{hint * ('length' in unused)}")
