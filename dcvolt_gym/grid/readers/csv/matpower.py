"""MATPOWER's matrices saved as tables, under its own column names or under none. The format fixes their units."""

from dcvolt_gym.grid.readers.csv.table import squeeze
from dcvolt_gym.support.errors import notify
from dcvolt_gym.support.table import Row, parse_number

_BUS_HEADER = "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin"
_BRANCH_HEADER = "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax"
_BUS_UNITS = {"pd": "MW", "qd": "MVAr", "gs": "MW", "bs": "MVAr"}
_BRANCH_UNITS = dict.fromkeys(("r", "x", "b", "brr", "brx", "brb"), "pu") | {"ratea": "MVA"}
_TELLING_NAMES = (
    ({"busi", "pd", "qd"}, _BUS_UNITS),
    ({"pd", "qd", "gs", "bs"}, _BUS_UNITS),
    ({"fbus", "tbus", "r", "x", "b"}, _BRANCH_UNITS),
    ({"brr", "brx"}, _BRANCH_UNITS),
)


def with_matpower_units(top: list[Row], subject: str) -> list[Row]:
    """If the first rows of a table are those of a MATPOWER matrix, give them a header that names its units."""
    if header := _implied_header(top):
        notify(f"{subject} has no header, and is read as MATPOWER's columns {','.join(header)}.")
        top = [Row(0, header), *top]
    for at, row in enumerate(top):
        names = [name.lstrip("%# ") for name in row.cells]
        words = [squeeze(name[:100]) for name in names]
        for telling, units in _TELLING_NAMES:
            if telling <= set(words) and not _is_followed_by_units(top, at):
                named = [
                    f"{name} ({units[word]})" if word in units else name
                    for name, word in zip(names, words, strict=True)
                ]
                stated = ", ".join(name for name in named if name not in names)
                notify(f"{subject} has MATPOWER's column names, and is read in its units: {stated}.")
                named = named[1:] if row.cells[0] in ("%", "#") else named
                return [*top[:at], Row(row.line, named), *top[at + 1 :]]
    return top


def _is_followed_by_units(top: list[Row], at: int) -> bool:
    below = "".join(cell for row in top[at + 1 : at + 2] for cell in row.cells)
    return any(map(str.isalpha, below)) and not any(map(str.isdigit, below))


def _implied_header(top: list[Row]) -> list[str] | None:
    """Name the columns of bare numbers that have the width, and the types or states, of a bus or branch matrix."""
    width = len(top[0].cells) if top else 0
    numbers = [[parse_number(cell) for cell in row.cells] for row in top]
    if width < 11 or any(len(row) != width or None in row for row in numbers):
        return None
    is_bus = width >= 13 and all(row[1] in (1, 2, 3, 4) and 0.5 < (row[7] or 0) < 1.5 for row in numbers)
    if not is_bus and not all(row[10] in (0, 1) for row in numbers):
        return None
    names = (_BUS_HEADER if is_bus else _BRANCH_HEADER).split()[:width]
    return names + [f"column {number + 1}" for number in range(len(names), width)]
