"""A text table whose columns are found by name, with the unit as part of the name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.grid.readers.network import LARGEST_NUMBER, SMALLEST_DIVISOR
from dcvolt_gym.support import table
from dcvolt_gym.support.errors import InputError, raise_faults
from dcvolt_gym.support.table import Row

_TITLE_ROWS = 100
_YES = ("1", "true", "t", "yes", "y", "x", "on", "in", "closed", "inservice", "wahr", "vrai", "verdadero", "ja")
_NO = ("0", "false", "f", "no", "n", "off", "out", "open", "outofservice", "falsch", "faux", "falso", "nein")


class Role(NamedTuple):
    """A column's name is one of `stems`, followed by one of `units` if the role has any."""

    stems: str  # separated by spaces; "_" lets the unit stand alone
    units: Mapping[str, float] = {}  # with the factor to the unit that the reader works in
    example: str = ""


class Column(NamedTuple):
    at: int
    name: str
    unit: str
    scale: float


@dataclass
class Sheet:
    """A cell that cannot be used adds to `faults` and reads as a harmless value, so that reading can go on."""

    path: Path
    delimiter: str
    header: Row
    columns: dict[str, Column]
    rows: list[Row]
    footnotes: list[Row] = field(default_factory=list)
    decimal_mark: str = "."
    faults: list[str] = field(default_factory=list)

    def place(self, row: Row) -> str:
        return f"{self.path.name} line {row.line}"

    def text(self, row: Row, role: str) -> str:
        return row.cells[self.columns[role].at] if role in self.columns else ""

    def number(self, row: Row, role: str, default: float | None = None) -> float:
        """The cell in the reader's unit. `default` stands for a blank cell or a missing column."""
        cell = self.text(row, role)
        if cell in ("", "-") and default is not None:
            return default
        column = self.columns[role]
        digits, unit = table.split_quantity(cell) or (cell, "")
        value = table.parse_number(digits, self.decimal_mark) if squeeze(unit) in ("", column.unit) else None
        if value is None or abs(value) > LARGEST_NUMBER or (unit and not squeeze(unit)):
            return self.refuse(row, role, f"a number like 1{self.decimal_mark}5, in the column's unit")
        return value * column.scale

    def positive(self, row: Row, role: str, default: float | None = None) -> float:
        value = self.number(row, role, default)
        return value if value > SMALLEST_DIVISOR else self.refuse(row, role, "a positive number")

    def flag(self, row: Row, role: str, *, default: bool) -> bool:
        cell = self.text(row, role)
        word = re.sub(r"[.,]0*$|[ _]", "", cell.lower())
        if word in _YES or word in _NO:
            return word in _YES
        if cell:
            self.refuse(row, role, "1 or 0")
        return default

    def refuse(self, row: Row, role: str, wanted: str) -> float:
        found = repr(self.text(row, role)[:40]) if self.text(row, role) else "empty"
        self.faults.append(f"{self.place(row)}: '{self.columns[role].name}' is {found}. Give it {wanted}.")
        return 1.0

    def unread_columns(self) -> dict[int, str]:
        """Those with no role that hold something."""
        read = {column.at for column in self.columns.values()}
        filled = {at for row in self.rows for at, cell in enumerate(row.cells) if cell}
        return {at: name for at, name in enumerate(self.header.cells) if at in filled and at not in read}


def squeeze(name: str) -> str:
    """'R (Ω/km)', 'R in ohms per km' and 'r_ohm_per_km' alike as 'rohmkm'."""
    name = re.sub(r"\u03c9|ohms", "ohm", name.lower().replace("%", "percent"))
    return re.sub(r"[\W_]|(?<=[\W_])(?:in(?= )|per(?=[\W_][kmf]))", "", name)


def read_sheet(path: Path, text: str, roles: Mapping[str, Role], needed: Sequence[str], most_rows: int) -> Sheet:
    delimiter = table.find_delimiter(text)
    rows = table.split_rows(text, delimiter, str(path))
    header, body = _find_header(path, rows, roles, needed)
    columns = _find_columns(path, header, roles)
    sheet = Sheet(path, delimiter, header, columns, [])
    width, last_read = len(header.cells), max(column.at for column in columns.values())
    for count, row in enumerate(body):
        if count > most_rows + _TITLE_ROWS:
            raise InputError(f"{path} has more than the limit of {most_rows:,} rows. Take one feeder of it.")
        if row.is_comment or row.cells == header.cells or _is_rule(row):
            continue
        if _is_footnote(row):
            sheet.footnotes.append(Row(row.line, [row.cells[0]] + [""] * (width - 1)))
        elif len(row.cells) <= last_read or any(row.cells[width:]):
            mend = "Fill each column, and put a number with a comma in it between quotes"
            sheet.faults.append(f"{sheet.place(row)} has {len(row.cells)} cells under {width} headings. {mend}.")
        else:
            sheet.rows.append(row)
    return sheet


def settle_decimal_marks(sheets: Sequence[Sheet], roles: Sequence[str]) -> None:
    """Each table's numbers show its own mark, and failing that, those of the tables saved with it."""

    def numbers(sheet: Sheet) -> list[str]:
        return [sheet.text(row, role) for role in roles if role in sheet.columns for row in sheet.rows]

    for sheet in sheets:
        alike = chain.from_iterable(numbers(other) for other in sheets if other.delimiter == sheet.delimiter)
        mark = table.find_decimal_mark(numbers(sheet), sheet.delimiter) or table.find_decimal_mark(
            alike, sheet.delimiter
        )
        if mark is None:
            example = next(cell for cell in numbers(sheet) if "." in cell or "," in cell)
            raise InputError(
                f"{sheet.path}: nothing shows whether the mark in '{example}' stands for decimals or thousands. "
                "Save the table without thousands marks, and with one number to four decimal places."
            )
        sheet.decimal_mark = mark


def _match(name: str, role: Role) -> tuple[int, str] | None:
    """The rank of the stem that a name begins with, and its unit."""
    word = squeeze(name[:100])
    for rank, stem in enumerate(role.stems.replace("_", "").split(" ")):
        if word and word.startswith(stem) and (unit := word.removeprefix(stem)) in ("", *role.units):
            return rank, unit
    return None


def _find_header(
    path: Path, rows: Iterator[Row], roles: Mapping[str, Role], needed: Sequence[str]
) -> tuple[Row, Iterator[Row]]:
    top = list(islice(rows, _TITLE_ROWS))
    missing = [[role for role in needed if not any(_match(cell, roles[role]) for cell in row.cells)] for row in top]
    if [] not in missing:
        nearest = min(range(len(top)), key=lambda at: len(missing[at]), default=None)
        absent = " or ".join(roles[role].example for role in (needed if nearest is None else missing[nearest]))
        found = "it is empty" if nearest is None else f"line {top[nearest].line} has {str(top[nearest].cells)[:200]}"
        example = ",".join(roles[role].example for role in needed)
        raise InputError(f"{path} has no column like {absent}: {found}. Its header needs at least {example}.")
    at = missing.index([])
    header, below = top[at], top[at + 1 :]
    units = {unit for role in roles.values() for unit in role.units}
    if below and {squeeze(cell) for cell in below[0].cells} <= {"", *units} and not _is_rule(below[0]):
        second = below.pop(0).cells + [""] * len(header.cells)
        header = Row(header.line, [f"{name} {unit}".strip() for name, unit in zip(header.cells, second, strict=False)])
    return header, chain(below, rows)


def _find_columns(path: Path, header: Row, roles: Mapping[str, Role]) -> dict[str, Column]:
    columns, faults = {}, []
    for key, role in roles.items():
        matches = sorted((*found, at) for at, name in enumerate(header.cells) if (found := _match(name, role)))
        if not matches:
            continue
        rank, unit, at = matches[0]
        name = header.cells[at]
        # Of `bus` and `name`, the first is the key. Of two loads, neither is plainly the one that is meant.
        if len(matches) > 1 and (role.units or matches[1][0] == rank):
            faults.append(f"the columns '{name}' and '{header.cells[matches[1][2]]}' give the same thing. Keep one.")
        elif role.units and unit not in role.units:
            units = ", ".join(role.units)
            faults.append(f"the column '{name}' names no unit. Add one of {units} to its name, as in {role.example}.")
        columns[key] = Column(at, name, unit, role.units.get(unit, 1.0))
    raise_faults(f"{path}, line {header.line}", faults)
    return columns


def _is_rule(row: Row) -> bool:
    return not "".join(row.cells).strip("-=:+ ")


def _is_footnote(row: Row) -> bool:
    """Several words by themselves in a row."""
    return not any(row.cells[1:]) and len(re.findall(r"[^\W\d_]{2,}", row.cells[0])) > 1
