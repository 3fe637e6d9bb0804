"""Finds where a table's data begins, and which of the rows above it names the columns."""

import re
from collections import Counter
from typing import NamedTuple

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.timestamps import is_stamp
from dcvolt_gym.support.table import Row, is_missing, split_quantity

_RUN_OF_DATA = 3  # rows; fewer may be export details above the header


class Layout(NamedTuple):
    names: list[str]  # empty where there is no header
    first_line: int
    width: int  # cells in a typical row
    data: list[Row]
    header_line: int | None


def find_layout(rows: list[Row], report: Report, aligned: list[str] | None) -> Layout:
    """Find a table's header and data. `aligned` holds the lines as written, if spaces separate the cells."""
    body = [row for row in rows if not row.is_comment and any(map(is_value, row.cells))]
    if not body:
        raise report.error("it holds no rows of numbers. Give a log with at least two power readings.")
    body = body[len(body) // 4 :]
    width = Counter(len(row.cells) for row in reversed(body)).most_common(1)[0][0]
    valued = [index for index in range(width) if _holds_values([row.cells[index : index + 1] for row in body])]
    is_data = [_is_data(row, valued) for row in rows]
    if not any(is_data):
        raise report.error("it is not a table of readings. Export it as CSV, with a time and a power column.")
    run = next((at for at in range(len(rows)) if is_data[at : at + _RUN_OF_DATA] == [True] * _RUN_OF_DATA), None)
    above = range(is_data.index(True) if run is None else run)
    candidates = {at: _names_in(rows[at], width, aligned) for at in above if not is_data[at]}
    ranks = {at: _rank(names, valued, rows[at]) for at, names in candidates.items()}
    header = max(reversed(ranks), key=ranks.__getitem__, default=None)
    # Decimal commas may cut every number in two. The header then still counts, so that the rows are refused for it.
    named = [] if header is None or not ranks[header][1] else [name for name in candidates[header] if name]
    is_cut = len(named) > 1 and all(map(_is_text, named)) and not has_decimal_points(body)
    if header is None or (2 * ranks[header][0] <= len(valued) and not is_cut):
        unused = [rows[at] for at in candidates if not rows[at].is_comment]
        if scaled := [row for row in unused if set(map(vocabulary.power_unit, row.cells)) - {None, "W"}]:
            report.warn(f"Line {scaled[0].line} names a unit but does not line up with the columns. Check --unit.")
        header, names = -1, []
    else:
        names = _with_units(candidates[header], candidates.get(header + 1, []))
    data = [row for at, row in enumerate(rows) if at > header and is_data[at]]
    first_line = rows[header].line + 1 if header >= 0 else 1
    first_line = max([first_line, *(rows[at].line + 1 for at in candidates if rows[at].line < data[0].line)])
    if header < 0:
        return Layout(_names_among_values(data, width), first_line, width, data, None)
    return Layout(names, first_line, width, data, rows[header].line)


def _names_among_values(data: list[Row], width: int) -> list[str]:
    """SPEC PTDaemon and others write `Time,...,Watts,902.6,Volts,230.0`, and then `Ch1,Watts,...` for each channel."""
    rows = [row.cells for row in data if len(row.cells) == width]
    columns = list(zip(*rows, strict=True))
    usual = [Counter(cells).most_common(1)[0] for cells in columns]
    fixed = [cell if _is_text(cell) and count > 0.8 * len(rows) else "" for cell, count in usual]
    names, channel = [""] * width, ""
    for index, word in enumerate(fixed[:-1]):
        if word and not fixed[index + 1] and any(map(is_value, columns[index + 1])):
            names[index + 1] = f"{channel} {word}".strip()
        elif re.fullmatch(r"(?i)ch(annel)? ?\d+", word):
            channel = word
    return names if sum(map(bool, names)) > 1 and any(map(vocabulary.names_reading, names)) else []


def has_decimal_points(rows: list[Row]) -> bool:
    return any(re.fullmatch(r"-?\d+\.0*[1-9]\d*\D*", cell) for row in rows for cell in row.cells)


def is_value(cell: str) -> bool:
    return split_quantity(cell) is not None or is_stamp(cell)


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def _holds_values(cells: list[list[str]]) -> bool:
    filled = [cell[0] for cell in cells if cell and not is_missing(cell[0])]
    return 2 * sum(map(is_value, filled)) > len(filled)


def _is_data(row: Row, valued: list[int]) -> bool:
    cells = [row.cells[index] for index in valued if index < len(row.cells)]
    text = list(filter(_is_text, cells))
    return not row.is_comment and sum(map(is_value, cells)) > len(text) and not any(map(vocabulary.names_time, text))


def _names_in(row: Row, width: int, aligned: list[str] | None) -> list[str]:
    names = [row.cells[0].lstrip("#/ "), *row.cells[1:]]
    if aligned is None or len(names) == width:
        return names
    # Spaces do not mark an empty cell, so only a header as wide as the rows can be trusted. Its names may hold spaces.
    line = "".join(aligned[row.line - 1 : row.line]).strip("#/ \t")
    names = re.split(r"\s\s+|\t", line) if width > 1 else [line]
    return names if len(names) == width else []


def _rank(names: list[str], valued: list[int], row: Row) -> tuple[int, int, bool]:
    known = [name for name in names if vocabulary.names_time(name) or vocabulary.names_reading(name)]
    known = [name for name in known if (len(name) > 2 and name[0] not in "([") or name.lower() == "t"]  # not units
    named = [names[index] for index in valued if index < len(names) and names[index]]
    if row.is_comment and not known:
        return 0, 0, False
    return len(named) if known else sum(map(_is_text, named)), len(known), not row.is_comment


def _with_units(names: list[str], below: list[str]) -> list[str]:
    """A second header row gives units, or finishes the names."""
    if len(below) != len(names):
        return names
    return [
        f"{name} [{more.strip('[]()')}]"
        if _is_text(more) and more != name and not vocabulary.names_device(name)
        else name
        for name, more in zip(names, below, strict=True)
    ]
