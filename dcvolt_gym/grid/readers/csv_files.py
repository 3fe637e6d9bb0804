"""Finding the bus table and the line table of one feeder among files."""

import re
from pathlib import Path

from dcvolt_gym.support.errors import InputError, notify

_BUS_WORD = re.compile(r"bus(?:s?es)?|nodes?")
_LINE_WORD = re.compile(r"lines?|branch(?:es)?|edges?")
_TABLE_NAME = re.compile(r"(.*)\.(?:csv|tsv|txt)(?:\.gz)?")


def find_bus_table(folder: Path) -> Path:
    found = [path for path, stem in _tables_in(folder).items() if _BUS_WORD.search(stem)]
    if len(found) != 1:
        raise InputError(f"{folder} holds {len(found)} tables named like buses.csv. Give the bus table's own path.")
    return found[0]


def find_line_table(buses: Path) -> Path:
    """The table beside `buses` whose name differs only in that word, as feeder_lines.csv from feeder_buses.csv."""
    stem = buses.name.lower().removesuffix(".gz").rsplit(".", 1)[0]
    surroundings = _around(_BUS_WORD, stem)
    found = [path for path, other in _tables_in(buses.parent).items() if surroundings & _around(_LINE_WORD, other)]
    if len(found) != 1:
        raise InputError(
            f"{buses} is no MATPOWER case or pandapower JSON, so it is taken as a bus table, "
            "and needs a line table. Name that with lines (--lines)."
        )
    notify(f"{buses}: its lines are read from {found[0].name}.")
    return found[0]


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
