"""A table of text whose columns are found by name, with the unit as part of the name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from dcvolt_gym.grid.readers.netlist import LARGEST_NUMBER, SMALLEST_DIVISOR
from dcvolt_gym.support.errors import InputError, raise_faults
from dcvolt_gym.support.table import Row, find_decimal_mark, is_missing, parse_number, split_quantity

TITLE_ROWS = 100
_WORD = re.compile(r"[^\W\d_]{2,}")
_YES = ("1", "true", "t", "yes", "y", "x", "on", "wahr", "vrai", "verdadero", "ja")
_NO = ("0", "false", "f", "no", "n", "off", "falsch", "faux", "falso", "nein")
_CLOSED = ("closed", "close", "nc", "normallyclosed", "in", "inservice")
_OPEN = ("open", "opened", "normallyopen", "out", "outofservice")


class RawTable(NamedTuple):
    """A text file or a worksheet, before anything is known of its columns."""

    subject: str  # how a message names it
    name: str  # and more briefly
    delimiter: str
    top: list[Row]  # the first TITLE_ROWS, which hold the header
    rest: Iterator[Row]


class Role(NamedTuple):
    """A quantity that a column may hold. Its name is one of `stems`, followed by one of `units` if the role has any."""

    stems: str  # separated by spaces; "_" lets the unit stand alone
    units: Mapping[str, float] = {}  # with the factor to the unit that the reader works in
    example: str = ""
    if_clear: bool = False  # a column with no unit, or the second of two, is left unread and is no fault


class Schema(NamedTuple):
    roles: Mapping[str, Role]
    needs: Sequence[Sequence[str]]  # a header must have all the roles of one of these

    def missing(self, row: Row) -> list[str]:
        return min(([role for role in need if not _matches(row, self.roles[role])] for need in self.needs), key=len)

    def fits(self, cells: RawTable) -> bool:
        return any(not self.missing(row) for row in cells.top)


class Column(NamedTuple):
    at: int
    name: str
    unit: str
    scale: float
    if_clear: bool = False  # if so, a cell like N/A is as good as blank


@dataclass(eq=False)
class Table:
    subject: str
    name: str
    delimiter: str
    header: Row
    columns: dict[str, Column]
    rows: list["Record"] = field(default_factory=list)
    footnotes: list["Record"] = field(default_factory=list)
    decimal_mark: str = "."
    faults: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the roles whose numbers were asked for

    def unit(self, role: str) -> str | None:
        return self.columns[role].unit if role in self.columns else None

    @cached_property
    def has_contact_states(self) -> bool:
        """Whether the column "open" holds NC, beside which NO stands for normally open."""
        return any(_word(row.text("open")) == "nc" for row in self.rows)

    def holds_switch_states(self, at: int) -> bool:
        words = {_word(row.cells[at]) for row in self.rows} - {""}
        return words <= {*_CLOSED, *_OPEN, "no"} and bool(words - {"no", "in", "out"})

    def unread_columns(self) -> dict[int, str]:
        """Return the columns that hold something but have no role."""
        read = {column.at for column in self.columns.values()}
        filled = {at for row in self.rows for at, cell in enumerate(row.cells) if cell}
        return {at: name for at, name in enumerate(self.header.cells) if at in filled and at not in read}


@dataclass(frozen=True)
class Record:
    """One row of a table. A bad cell adds to the table's faults and reads as 1, so that reading can go on."""

    table: Table
    line: int
    cells: list[str]

    @property
    def place(self) -> str:
        return f"{self.table.name} line {self.line}"

    def has(self, role: str) -> bool:
        return not is_missing(self.text(role))

    def text(self, role: str) -> str:
        return self.cells[self.table.columns[role].at] if role in self.table.columns else ""

    def number(self, role: str, default: float | None = None) -> float:
        """Return the cell in the reader's unit. `default` stands for a blank cell or a missing column."""
        value = self.number_if_any(role)
        blank = self.text(role) in ("", "-") or (self.table.columns[role].if_clear and not self.has(role))
        if blank and default is not None:
            return default
        wanted = f"a number like 1{self.table.decimal_mark}5, in the column's unit"
        return self.refuse(role, wanted) if value is None else value

    def number_if_any(self, role: str) -> float | None:
        self.table.used.add(role)
        if not (cell := self.text(role)):
            return None
        column = self.table.columns[role]
        digits, unit = split_quantity(cell) or (cell, "")
        value = parse_number(digits, self.table.decimal_mark) if squeeze(unit) in ("", column.unit) else None
        if value is None or abs(value) > LARGEST_NUMBER or (unit and not squeeze(unit)):
            return None
        return value * column.scale

    def positive(self, role: str, default: float | None = None) -> float:
        value = self.number(role, default)
        return value if value > SMALLEST_DIVISOR else self.refuse(role, "a positive number")

    def flag(self, role: str, *, default: bool) -> bool:
        """Read a cell as yes or no. Under "open", a switch that is closed says no."""
        word = _word(self.text(role))
        if word in _CLOSED or word in _OPEN or (word == "no" and role == "open" and self.table.has_contact_states):
            return (word in _CLOSED) != (role == "open")
        if word in _YES or word in _NO:
            return word in _YES
        if self.text(role):
            self.refuse(role, "1 or 0")
        return default

    def refuse(self, role: str, wanted: str) -> float:
        found = repr(self.text(role)[:40]) if self.text(role) else "empty"
        self.table.faults.append(f"{self.place}: '{self.table.columns[role].name}' is {found}. Give it {wanted}.")
        return 1.0


def _word(cell: str) -> str:
    return re.sub(r"[.,]0*$|[ _/]|(?<=[a-z])[-.]", "", cell.lower())


def squeeze(name: str) -> str:
    """Normalise a column's name, so that 'R (Ω/km)', 'R in ohms per km' and 'r_ohm_per_km' all give 'rohmkm'."""
    name = re.sub(r"\u03c9|ohms", "ohm", name.lower().replace("%", "percent").replace("\u03bc", "u"))
    return re.sub(r"[\W_]|(?<=[\W_])(?:in(?= )|per(?=[\W_][kmf]))", "", name)


def read_table(cells: RawTable, schema: Schema, most_rows: int) -> Table:
    (header, body), roles = _find_header(cells, schema), schema.roles
    columns = _find_columns(cells.subject, header, roles)
    table = Table(cells.subject, cells.name, cells.delimiter, header, columns)
    width, last_read = len(header.cells), max(column.at for key, column in columns.items() if not roles[key].if_clear)
    for count, row in enumerate(body):
        if count > most_rows + TITLE_ROWS:
            raise InputError(f"{cells.subject} has more than the limit of {most_rows:,} rows. Take one feeder of it.")
        if row.is_comment or row.cells == header.cells or _is_rule(row):
            continue
        if not any(row.cells[1:]) and len(_WORD.findall(row.cells[0])) > 1:  # several words by themselves
            table.footnotes.append(Record(table, row.line, [row.cells[0]] + [""] * (width - 1)))
        elif len(row.cells) <= last_read or any(row.cells[width:]):
            mend = "Fill each column, and put a number with a comma in it between quotes"
            found = f"{len(row.cells)} cells under {width} headings"
            table.faults.append(f"{table.name} line {row.line} has {found}. {mend}.")
        else:
            table.rows.append(Record(table, row.line, row.cells + [""] * (width - len(row.cells))))
    return table


def settle_decimal_marks(tables: Sequence[Table], roles: Sequence[str]) -> None:
    """Set each table's decimal mark from its own numbers, or else from those of the tables saved with it."""

    def numbers(table: Table) -> list[str]:
        return [row.text(role) for role in roles if role in table.columns for row in table.rows]

    for table in tables:
        alike = chain.from_iterable(numbers(other) for other in tables if other.delimiter == table.delimiter)
        mark = find_decimal_mark(numbers(table), table.delimiter) or find_decimal_mark(alike, table.delimiter)
        if mark is None:
            example = next(cell for cell in numbers(table) if "." in cell or "," in cell)
            raise InputError(
                f"{table.subject}: nothing shows whether the mark in '{example}' stands for decimals or thousands. "
                "Save the table without thousands marks, and with one number to four decimal places."
            )
        table.decimal_mark = mark


def _matches(header: Row, role: Role) -> list[tuple[int, str, int]]:
    """List the columns that may have a role, best first, each as the rank of its stem, its unit and its place."""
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


def _find_header(cells: RawTable, schema: Schema) -> tuple[Row, Iterator[Row]]:
    top, (roles, needs) = cells.top, schema
    at = next((at for at, row in enumerate(top) if not schema.missing(row)), None)
    if at is None:
        nearest = min(top, key=lambda row: len(schema.missing(row)), default=None)
        absent = " or ".join(roles[role].example for role in Schema(roles, needs[:1]).missing(nearest or Row(0, [])))
        found = "it is empty" if nearest is None else f"line {nearest.line} has {str(nearest.cells)[:200]}"
        example = ",".join(roles[role].example for role in needs[0])
        raise InputError(f"{cells.subject} has no column like {absent}: {found}. Its header needs at least {example}.")
    header, below = top[at], top[at + 1 :]
    units = {unit for role in roles.values() for unit in role.units}
    if below and {squeeze(cell) for cell in below[0].cells} <= {"", *units} and not _is_rule(below[0]):
        second = below.pop(0).cells + [""] * len(header.cells)
        header = Row(header.line, list(map(_with_unit, header.cells, second)))
    return header, chain(below, cells.rest)


def _with_unit(name: str, unit: str) -> str:
    """Append the unit from a row of units to a column's name, unless the name has it already."""
    repeats = re.search(rf"[\W_]{re.escape(squeeze(unit))}\W*$", name.lower()) or squeeze(name).endswith("percent")
    return name if repeats else f"{name} {unit}".strip()


def _find_columns(subject: str, header: Row, roles: Mapping[str, Role]) -> dict[str, Column]:
    columns, faults = {}, []
    for key, role in roles.items():
        matches = _matches(header, role)
        # Beside p_kw, a column called "load" holds the loads' names.
        matches = [each for each in matches if squeeze(header.cells[each[2]]) != "load"] or matches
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
