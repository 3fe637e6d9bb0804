"""Text tables as people and spreadsheets save them: how cells are separated and how numbers are spelt."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from dcvolt_gym.support.errors import InputError

WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
COMMENT_MARKS = ("#", "//", "```")
LINES_SAMPLED = 400

_DELIMITERS = "\t;|,"  # the comma comes last, since it also marks decimals
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\s,;]*$', re.IGNORECASE)
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00\u200b\ufeff]")
_QUANTITY = re.compile(r"([-+]?(?:\d|[.,]\d)(?:[.,' ]?\d)*[.,]?(?:[eE][-+]?\d+)?) ?((?:[^\W\d]|[%°])\D*)?", re.ASCII)
_SPELLINGS = {
    mark: re.compile(rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_MISSING = {"", "-", "--", "?", "n/a", "#n/a", "na", "nan", "null", "none", "undefined", "not supported", "no reading"}


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(COMMENT_MARKS) and not is_missing(self.cells[0])


def find_delimiter(text: str) -> str:
    """Return the delimiter that a `sep=` line declares, else the one that most lines hold, else WHITESPACE."""
    lines = list(islice(filter(None, map(str.strip, io.StringIO(text))), LINES_SAMPLED))
    if lines and (declared := _DECLARED_DELIMITER.match(lines[0])):
        return declared[1]
    body = "\n".join(line for line in lines if not line.startswith(COMMENT_MARKS))
    lines = re.sub(r'"[^"]*"', "x", body).split("\n")
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) >= len(lines):
            return WHITESPACE if delimiter == "," and _commas_are_in_numbers(lines) else delimiter
    return WHITESPACE


def split_rows(text: str, delimiter: str, subject: str) -> Iterator[Row]:
    """Split text into its non-empty rows of cleaned cells. Titles and comments are kept; a `sep=` line is not."""
    if delimiter == WHITESPACE:
        text = re.sub(r"(?m)^ +| +$", "", re.sub(r"[ \t]+", " ", text))
    # A lone quote in a comment must not swallow the lines below it.
    lines = (line.replace('"', "") if line.startswith(COMMENT_MARKS) else line for line in io.StringIO(text))
    reader = csv.reader((line.replace("\0", "") for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [clean(cell) for cell in raw]
            if any(cells) and not cells[0].lower().startswith("sep="):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{subject}, line {line}: this is not a row of a table. Look for an unclosed quote."
        ) from error


def clean(cell: str) -> str:
    """Strip a cell of padding, colour codes, no-break spaces and full-width letters."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFKC", _COLOUR_CODE.sub("", cell))
        cell = cell.replace("\u2212", "-").replace("\u2019", "'").replace("\u03bc", "u")
    return cell.strip()


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty or says that it has no value, like `N/A`."""
    return cell.strip("[]<> ").lower() in _MISSING


def split_quantity(cell: str) -> tuple[str, str] | None:
    """'1,234.5 kW' as ('1,234.5', 'kW'), or None if the cell is not a number with an optional unit."""
    match = _QUANTITY.fullmatch(cell)
    if match and any(spelling.fullmatch(match[1]) for spelling in _SPELLINGS.values()):
        return match[1], match[2] or ""
    return None


def find_decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """'.' or ',', whichever more of the numbers need; None if it matters and nothing shows it, as in '1,234'."""
    votes, undecided = {".": 0, ",": 0}, set[str]()
    for digits, _ in filter(None, map(split_quantity, cells)):
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(digits)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        else:
            undecided.update(mark for mark in votes if mark in digits)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    # Where decimals take a comma, spreadsheets separate cells with semicolons.
    if delimiter == "," or not undecided or (undecided == {"."} and delimiter != ";"):
        return "."
    return None


def parse_number(cell: str, decimal_mark: str = ".") -> float | None:
    """Read the finite number in a cleaned cell, with or without thousands marks. Anything else gives None."""
    if not (cell.isascii() and _SPELLINGS[decimal_mark].fullmatch(cell)):
        return None
    try:
        number = float(re.sub(r"[' ,]" if decimal_mark == "." else r"[' .]", "", cell).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _commas_are_in_numbers(lines: list[str]) -> bool:
    """True of '0,1  12,5' and of '12,5' under a heading with no comma; false of a bare '0,470'."""
    with_commas = [line for line in lines if "," in line]
    if any(re.search(r"(?<!\d),|,(?!\d)", line) for line in with_commas):
        return False
    words = [word for line in with_commas for word in line.split() if "," in word]
    if not all(split_quantity(word) for word in words):
        return False
    return "," not in lines[0] or len(lines[0].split()) > 1
