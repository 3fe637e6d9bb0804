"""A table of text whose columns are found by name, with the unit as part of the name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from dcvolt_gym.grid.readers.listing import LARGEST_NUMBER, SMALLEST_DIVISOR
from dcvolt_gym.support import table
from dcvolt_gym.support.errors import InputError, raise_faults
from dcvolt_gym.support.table import Row

TITLE_ROWS = 100
_YES = ("1", "true", "t", "yes", "y", "x", "on", "wahr", "vrai", "verdadero", "ja")
_NO = ("0", "false", "f", "no", "n", "off", "falsch", "faux", "falso", "nein")
_CLOSED = ("closed", "close", "nc", "normallyclosed", "in", "inservice")
_OPEN = ("open", "opened", "normallyopen", "out", "outofservice")

Needs = Sequence[Sequence[str]]  # a header must have all the roles of one of these


class Cells(NamedTuple):
    """A text file or a worksheet, before anything is known of its columns."""

    subject: str  # how a message names it
    name: str  # and more briefly
    delimiter: str
    top: list[Row]  # the first TITLE_ROWS, which hold the header
    rest: Iterator[Row]


class Role(NamedTuple):
    """A column's name is one of `stems`, followed by one of `units` if the role has any."""

    stems: str  # separated by spaces; "_" lets the unit stand alone
    units: Mapping[str, float] = {}  # with the factor to the unit that the reader works in
    example: str = ""
    if_clear: bool = False  # a column with no unit, or the second of two, is left unread and is no fault


class Column(NamedTuple):
    at: int
    name: str
    unit: str
    scale: float
    if_clear: bool = False  # if so, a cell like N/A is as good as blank


@dataclass
class Sheet:
    """A cell that cannot be used adds to `faults` and reads as a harmless value, so that reading can go on."""

    subject: str
    name: str
    delimiter: str
    header: Row
    columns: dict[str, Column]
    rows: list[Row]
    footnotes: list[Row] = field(default_factory=list)
    decimal_mark: str = "."
    faults: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the roles whose numbers were asked for

    def place(self, row: Row) -> str:
        return f"{self.name} line {row.line}"

    def unit(self, role: str) -> str | None:
        return self.columns[role].unit if role in self.columns else None

    def has(self, row: Row, role: str) -> bool:
        return role in self.columns and not table.is_missing(self.text(row, role))

    def text(self, row: Row, role: str) -> str:
        return row.cells[self.columns[role].at] if role in self.columns else ""

    def number(self, row: Row, role: str, default: float | None = None) -> float:
        """The cell in the reader's unit. `default` stands for a blank cell or a missing column."""
        self.used.add(role)
        blank = self.text(row, role) in ("", "-") or (self.columns[role].if_clear and not self.has(row, role))
        if blank and default is not None:
            return default
        value = self.number_if_any(row, role)
        if value is None:
            return self.refuse(row, role, f"a number like 1{self.decimal_mark}5, in the column's unit")
        return value

    def number_if_any(self, row: Row, role: str) -> float | None:
        self.used.add(role)
        if not (cell := self.text(row, role)):
            return None
        column = self.columns[role]
        digits, unit = table.split_quantity(cell) or (cell, "")
        value = table.parse_number(digits, self.decimal_mark) if squeeze(unit) in ("", column.unit) else None
        if value is None or abs(value) > LARGEST_NUMBER or (unit and not squeeze(unit)):
            return None
        return value * column.scale

    def positive(self, row: Row, role: str, default: float | None = None) -> float:
        value = self.number(row, role, default)
        return value if value > SMALLEST_DIVISOR else self.refuse(row, role, "a positive number")

    def flag(self, row: Row, role: str, *, default: bool) -> bool:
        """The answer to the column's question. Under "open", a switch that is closed says no."""
        cell = self.text(row, role)
        word = _word(cell)
        if word in _CLOSED or word in _OPEN or (word == "no" and role == "open" and self._open_has_contacts):
            return (word in _CLOSED) != (role == "open")
        if word in _YES or word in _NO:
            return word in _YES
        if cell:
            self.refuse(row, role, "1 or 0")
        return default

    @cached_property
    def _open_has_contacts(self) -> bool:
        """Beside NC, NO stands for normally open."""
        return any(_word(self.text(row, "open")) == "nc" for row in self.rows)

    def holds_switch_states(self, at: int) -> bool:
        words = {_word(row.cells[at]) for row in self.rows} - {""}
        return words <= {*_CLOSED, *_OPEN, "no"} and bool(words - {"no", "in", "out"})

    def refuse(self, row: Row, role: str, wanted: str) -> float:
        found = repr(self.text(row, role)[:40]) if self.text(row, role) else "empty"
        self.faults.append(f"{self.place(row)}: '{self.columns[role].name}' is {found}. Give it {wanted}.")
        return 1.0

    def unread_columns(self) -> dict[int, str]:
        """Those with no role that hold something."""
        read = {column.at for column in self.columns.values()}
        filled = {at for row in self.rows for at, cell in enumerate(row.cells) if cell}
        return {at: name for at, name in enumerate(self.header.cells) if at in filled and at not in read}


def _word(cell: str) -> str:
    return re.sub(r"[.,]0*$|[ _/]|(?<=[a-z])[-.]", "", cell.lower())


def squeeze(name: str) -> str:
    """'R (Ω/km)', 'R in ohms per km' and 'r_ohm_per_km' alike as 'rohmkm'."""
    name = re.sub(r"\u03c9|ohms", "ohm", name.lower().replace("%", "percent").replace("\u03bc", "u"))
    return re.sub(r"[\W_]|(?<=[\W_])(?:in(?= )|per(?=[\W_][kmf]))", "", name)


def has_header(cells: Cells, roles: Mapping[str, Role], needs: Needs) -> bool:
    return any(not _missing(row, roles, needs) for row in cells.top)


def read_sheet(cells: Cells, roles: Mapping[str, Role], needs: Needs, most_rows: int) -> Sheet:
    header, body = _find_header(cells, roles, needs)
    columns = _find_columns(cells.subject, header, roles)
    sheet = Sheet(cells.subject, cells.name, cells.delimiter, header, columns, [])
    width, last_read = len(header.cells), max(column.at for key, column in columns.items() if not roles[key].if_clear)
    for count, row in enumerate(body):
        if count > most_rows + TITLE_ROWS:
            raise InputError(f"{cells.subject} has more than the limit of {most_rows:,} rows. Take one feeder of it.")
        if row.is_comment or row.cells == header.cells or _is_rule(row):
            continue
        if _is_footnote(row):
            sheet.footnotes.append(Row(row.line, [row.cells[0]] + [""] * (width - 1)))
        elif len(row.cells) <= last_read or any(row.cells[width:]):
            mend = "Fill each column, and put a number with a comma in it between quotes"
            sheet.faults.append(f"{sheet.place(row)} has {len(row.cells)} cells under {width} headings. {mend}.")
        else:
            sheet.rows.append(Row(row.line, row.cells + [""] * (width - len(row.cells))))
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
                f"{sheet.subject}: nothing shows whether the mark in '{example}' stands for decimals or thousands. "
                "Save the table without thousands marks, and with one number to four decimal places."
            )
        sheet.decimal_mark = mark


def _matches(header: Row, role: Role) -> list[tuple[int, str, int]]:
    """The columns that may have a role, best first, each as the rank of its stem, its unit and its place."""
    words = [squeeze(name[:100]) for name in header.cells]
    stems = role.stems.replace("_", "").split(" ")

    def found(stems: list[str], units: Sequence[str]) -> list[tuple[int, str, int]]:
        ranks: dict[str, tuple[int, str]] = {}
        for rank, stem in enumerate(stems):
            for unit in units:
                ranks.setdefault(stem + unit, (rank, unit))
        return sorted((*ranks[word], at) for at, word in enumerate(words) if word and word in ranks)

    stated = [*role.units] or [""]
    plurals = [stem + ending for stem in stems if len(stem) > 2 and role.example for ending in ("s", "es")]
    return found(stems, stated if role.if_clear else ["", *role.units]) or found(plurals, stated)


def _missing(row: Row, roles: Mapping[str, Role], needs: Needs) -> list[str]:
    return min(([role for role in needed if not _matches(row, roles[role])] for needed in needs), key=len)


def _find_header(cells: Cells, roles: Mapping[str, Role], needs: Needs) -> tuple[Row, Iterator[Row]]:
    top = cells.top
    at = next((at for at, row in enumerate(top) if not _missing(row, roles, needs)), None)
    if at is None:
        nearest = min(top, key=lambda row: len(_missing(row, roles, needs)), default=None)
        absent = " or ".join(roles[role].example for role in _missing(nearest or Row(0, []), roles, needs[:1]))
        found = "it is empty" if nearest is None else f"line {nearest.line} has {str(nearest.cells)[:200]}"
        example = ",".join(roles[role].example for role in needs[0])
        raise InputError(f"{cells.subject} has no column like {absent}: {found}. Its header needs at least {example}.")
    header, below = top[at], top[at + 1 :]
    units = {unit for role in roles.values() for unit in role.units}
    if below and {squeeze(cell) for cell in below[0].cells} <= {"", *units} and not _is_rule(below[0]):
        second = below.pop(0).cells + [""] * len(header.cells)
        pairs = zip(header.cells, second, strict=False)
        header = Row(header.line, [_with_unit(name, unit) for name, unit in pairs])
    return header, chain(below, cells.rest)


def _with_unit(name: str, unit: str) -> str:
    """A row of units may repeat those that the names have."""
    repeats = re.search(rf"[\W_]{re.escape(squeeze(unit))}\W*$", name.lower()) or squeeze(name).endswith("percent")
    return name if repeats else f"{name} {unit}".strip()


def _find_columns(subject: str, header: Row, roles: Mapping[str, Role]) -> dict[str, Column]:
    columns, faults = {}, []
    for key, role in roles.items():
        matches = _matches(header, role)
        if not matches:
            continue
        rank, unit, at = matches[0]
        name = header.cells[at]
        # Of `bus` and `name`, the first is the key. Of two loads, neither is plainly the one that is meant.
        if len(matches) > 1 and not role.if_clear and (role.units or matches[1][0] == rank):
            faults.append(f"the columns '{name}' and '{header.cells[matches[1][2]]}' give the same thing. Keep one.")
        elif role.units and unit not in role.units:
            units = ", ".join(role.units)
            faults.append(f"the column '{name}' names no unit. Add one of {units} to its name, as in {role.example}.")
        columns[key] = Column(at, name, unit, role.units.get(unit, 1.0), role.if_clear)
    raise_faults(f"{subject}, line {header.line}", faults)
    return columns


def _is_rule(row: Row) -> bool:
    return not "".join(row.cells).strip("-=:+ ")


def _is_footnote(row: Row) -> bool:
    """Several words by themselves in a row."""
    return not any(row.cells[1:]) and len(re.findall(r"[^\W\d_]{2,}", row.cells[0])) > 1
