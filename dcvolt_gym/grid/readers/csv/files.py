"""Finding the tables of one feeder, among files or among the sheets of a workbook."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.grid.readers.content import ARCHIVE, as_text
from dcvolt_gym.grid.readers.csv.columns import BARE_BUSES, BUSES, LINES, LINES_WITH_LOADS
from dcvolt_gym.grid.readers.csv.matpower import with_matpower_units
from dcvolt_gym.grid.readers.csv.table import TITLE_ROWS, RawTable
from dcvolt_gym.grid.readers.netlist import some_of
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.reading import read_bytes
from dcvolt_gym.support.table import Row, clean, find_delimiter, split_rows

_BUS_WORD = re.compile(r"bus(?:s?es)?|nodes?")
_LOAD_WORD = re.compile(r"loads?")
_LINE_WORD = re.compile(r"lines?|branch(?:es)?|edges?")
_TRANSFORMER_WORD = re.compile(r"transformers?|trafos?")
_OTHER_WORD = re.compile(r"generators?|s?gens?|shunts?|capacitors?|switch(?:es)?|loads?")
_TABLE_NAME = re.compile(r"(.*)\.(?:csv|tsv|txt|xlsx|xlsm)(?:\.gz)?")


class FeederTables(NamedTuple):
    buses: RawTable | None  # None where the line table carries the loads
    lines: list[RawTable]  # with any table of transformers
    loads: RawTable | None = None  # where the bus table has none


def find_bus_table(folder: Path) -> Path:
    tables = _tables_in(folder)
    named = ([path for path, stem in tables.items() if word.search(stem)] for word in (_BUS_WORD, _LOAD_WORD))
    found = _exports_first(next(filter(None, named), list(tables) if len(tables) == 1 else []))
    if len(found) != 1:
        raise InputError(f"{folder} holds {len(found)} tables named like buses.csv. Give the bus table's own path.")
    return found[0]


def find_tables(path: Path, content: bytes, lines: Path | None) -> FeederTables:
    """Find a feeder's tables. `content` is that of `path`, which holds the bus table or all the tables."""
    own = _raw_tables(path, content)
    line_tables = list(filter(LINES.fits, own))
    bus_tables = [cells for cells in own if cells not in line_tables and BUSES.fits(cells)]
    both = list(filter(LINES_WITH_LOADS.fits, line_tables))
    elsewhere = lines is not None and lines.resolve() != path.resolve()
    if apart := _buses_and_loads(path, [cells for cells in own if cells not in line_tables]):
        here = line_tables and not elsewhere
        others = _one_of_each(line_tables, path) if here else _line_tables(path, lines, read=apart[1].name)
        found = FeederTables(apart[0], others, apart[1])
        notify(f"{path}: its buses are read from {apart[0].name}, and its loads from {apart[1].name}.")
    elif not elsewhere and bus_tables and line_tables:
        found = FeederTables(_only(bus_tables, path), _one_of_each(line_tables, path))
    elif not elsewhere and both and (lines or not (BUSES.fits(both[0]) and _siblings(path, _LINE_WORD))):
        found = FeederTables(None, [_only(both, path), *(cells for cells in line_tables if cells not in both)])
    elif len(own) > 1 and not lines and not _siblings(path, _LINE_WORD):
        # A header is at fault, and reading the likeliest sheets will say how.
        found = FeederTables(_likeliest(bus_tables, own, _BUS_WORD, 0), [_likeliest(line_tables, own, _LINE_WORD, 1)])
    else:
        found = FeederTables(_only(bus_tables or own[:1], path), _line_tables(path, lines))
    _name_unread([cells.name for cells in own if cells not in (found.buses, found.loads, *found.lines)], path)
    return found


def _buses_and_loads(path: Path, own: list[RawTable]) -> tuple[RawTable, RawTable] | None:
    """Find a bus table that has no loads and a table of loads, among a workbook's sheets or beside a file."""

    def named(word: re.Pattern[str], tables: list[RawTable], *, with_loads: bool) -> list[RawTable]:
        fitting = [cells for cells in tables if BUSES.fits(cells) == with_loads and BARE_BUSES.fits(cells)]
        return [cells for cells in fitting if word.search(cells.name.lower())]

    def nearby(word: re.Pattern[str]) -> list[RawTable]:
        return [cells for sibling in _siblings(path, word) for cells in _raw_tables(sibling)]

    buses, loads = named(_BUS_WORD, own, with_loads=False), named(_LOAD_WORD, own, with_loads=True)
    if buses and not any(map(BUSES.fits, own)):
        loads = nearby(_LOAD_WORD)[:1]
    elif loads and not buses:
        buses = named(_BUS_WORD, nearby(_BUS_WORD), with_loads=False)
    return (_only(buses, path), _only(loads, path)) if buses and loads else None


def _likeliest(recognised: list[RawTable], tables: list[RawTable], word: re.Pattern[str], place: int) -> RawTable:
    return [*recognised, *(cells for cells in tables if word.search(cells.name.lower())), tables[place]][0]


def _only(tables: list[RawTable], path: Path) -> RawTable:
    if len(tables) > 1:
        names = some_of([cells.name for cells in tables])
        raise InputError(f"{path} has several tables of one kind: {names}. Join them, or hide all but one.")
    return tables[0]


def _one_of_each(tables: list[RawTable], path: Path) -> list[RawTable]:
    """Allow one table of lines and one of transformers. Two of a kind may be two feeders, or two versions of one."""
    transformers = [cells for cells in tables if _TRANSFORMER_WORD.search(cells.name.lower())]
    lines = [cells for cells in tables if cells not in transformers]
    return [_only(kind, path) for kind in (lines, transformers) if kind]


def _line_tables(buses: Path, lines: Path | None, read: str = "") -> list[RawTable]:
    if lines is None:
        if len(found := _siblings(buses, _LINE_WORD)) != 1:
            raise InputError(
                f"{buses} is no MATPOWER case, pandapower JSON or OpenDSS script, so it is taken as a bus table, "
                "and needs a line table. Name that with lines (--lines)."
            )
        lines = found[0]
        notify(f"{buses}: its lines are read from {lines.name}.")
    own = _raw_tables(lines)
    tables = _one_of_each(list(filter(LINES.fits, own)) or own[:1], lines)
    _name_unread([cells.name for cells in own if cells not in tables], lines)
    unread = [path.name for path in _siblings(buses, _OTHER_WORD) if path.name != read]
    for path in _siblings(buses, _TRANSFORMER_WORD):
        if path.resolve() != lines.resolve():
            transformers = list(filter(LINES.fits, _raw_tables(path)))
            tables += transformers
            if transformers:
                notify(f"{buses}: its transformers are read from {path.name}.")
            else:
                unread.append(path.name)
    _name_unread(unread, buses)
    return tables


def _name_unread(names: list[str], path: Path) -> None:
    if names:
        notify(f"{path}: these tables are not read: {some_of(names)}. Loads and generation belong in one table.")


def _raw_tables(path: Path, content: bytes | None = None) -> list[RawTable]:
    def cells(subject: str, name: str, delimiter: str, rows: Iterator[Row]) -> RawTable:
        return RawTable(subject, name, delimiter, with_matpower_units(list(islice(rows, TITLE_ROWS)), subject), rows)

    def filled(rows: list[list[str]]) -> Iterator[Row]:
        return (Row(line, row) for line, raw in enumerate(rows, start=1) if any(row := list(map(clean, raw))))

    content = read_bytes(path, limits.FEEDER_BYTES) if content is None else content
    if not content.startswith(ARCHIVE):
        delimiter = find_delimiter(text := as_text(path, content))
        return [cells(str(path), path.name, delimiter, split_rows(text, delimiter, str(path)))]
    from dcvolt_gym.support.workbook import is_workbook, read_workbook  # which imports polars

    if not is_workbook(content):
        raise InputError(f"{path} is an archive, and no .xlsx workbook. Unpack it, or save its tables as CSV files.")
    sheets = read_workbook(content, str(path))
    if {"bus", "ext_grid"} <= {sheet.name for sheet in sheets}:
        raise InputError(f"{path} is a pandapower workbook. Load it with from_excel, and save it with to_json.")
    return [cells(f"{path}, sheet '{name}'", f"sheet '{name}'", ",", filled(rows)) for name, rows in sheets]


def _siblings(buses: Path, word: re.Pattern[str]) -> list[Path]:
    """Find the tables whose name differs from `buses` only in `word`, as feeder_lines.csv from feeder_buses.csv."""
    stem = buses.name.lower().removesuffix(".gz").rsplit(".", 1)[0]
    surroundings = _around(_BUS_WORD, stem) or _around(_LOAD_WORD, stem)
    try:
        tables = _tables_in(buses.parent)
    except InputError:  # a folder may let its files be read, but not listed
        return []
    return _exports_first([path for path, own in tables.items() if surroundings & _around(word, own) and own != stem])


def _exports_first(paths: list[Path]) -> list[Path]:
    """Prefer text files to workbooks, since a CSV file often lies beside the workbook that it was saved from."""
    return [path for path in paths if not path.suffix.lower().startswith(".xls")] or paths


def feeder_name(buses: Path) -> str:
    return _BUS_WORD.sub("", buses.name.split(".")[0].lower()).strip("_- ") or buses.resolve().parent.name


def _around(word: re.Pattern[str], stem: str) -> set[tuple[str, str]]:
    return {(stem[: found.start()], stem[found.end() :]) for found in word.finditer(stem)}


def _tables_in(folder: Path) -> dict[Path, str]:
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith((".", "~"))]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Give the paths of both tables.") from error
    return {path: found[1] for path in paths if (found := _TABLE_NAME.fullmatch(path.name.lower()))}
