"""Putting the numbers of a data file in place of its name, so that OpenDSS opens no file itself."""

import re
from pathlib import Path

import numpy as np

from dcvolt_gym.grid.readers.opendss.files import Files
from dcvolt_gym.grid.readers.opendss.syntax import Value, named, shown, values_of
from dcvolt_gym.grid.readers.opendss.vocabulary import DATA_FILE_PROPERTIES
from dcvolt_gym.support.errors import InputError

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_ZERO = re.compile(r"\s*[-+]?[0.]+(?:[eE][-+]?\d+)?\s*")
_NAMES_A_FILE = re.compile(r"\s*+(?:sng|dbl)?file\s*+=", re.IGNORECASE)


def with_data(target: str, value: Value, folder: Path, files: Files, with_hours: set[str]) -> list[Value]:
    """Replace a property of `target` that names a data file by that file's numbers. Others stay as they are.

    `with_hours` holds the load shapes that have no fixed interval so far, and is kept up to date here.
    """
    if value.name in ("interval", "sinterval", "minterval", "hour", "like") and target.startswith("loadshape."):
        has_hours = value.name == "hour" or (value.name != "like" and _ZERO.fullmatch(value.text))
        (with_hours.add if has_hours else with_hours.discard)(target)
    if _NAMES_A_FILE.match(value.text):
        value = _array(value.name, _named_numbers(value.text, folder, files))
    if value.name == "points":
        return _curve(value.text.replace(",", " ").replace("|", " ").split())
    if value.name not in DATA_FILE_PROPERTIES:
        return [value]
    if target.startswith("xycurve."):
        return _curve(_numbers(value, slice(2), folder, files))
    first = int(target in with_hours)  # each hour then comes before its powers
    if value.name in _BINARY:
        return [_array("mult", _numbers(value, slice(None), folder, files)[first :: first + 1])]
    names = ("mult", "qmult") if value.name == "pqcsvfile" else ("mult",)
    return [_array(name, _numbers(value, slice(at, at + 1), folder, files)) for at, name in enumerate(names, first)]


def _array(name: str, numbers: list[str]) -> Value:
    return Value(name, " ".join(numbers), "[")


def _curve(points: list[str]) -> list[Value]:
    """Give an XYcurve's points as two arrays, since dss-python 0.15.7 crashes on `Points`."""
    return [_array("xarray", points[::2]), _array("yarray", points[1::2])]


def _named_numbers(text: str, folder: Path, files: Files) -> list[str]:
    """Read the numbers of an array that is written like `(file=a.csv col=2 header=yes)`."""
    source, *rest = values_of(text.strip())
    layout = {each.name: each for each in named(rest, ("column", "header"), "setting of a file")}
    column = layout["column"].text if "column" in layout else "1"
    if not re.fullmatch("[1-9][0-9]{0,5}", column):
        raise InputError(f"{shown(column)} is no column. Count them from 1.")
    header = "header" in layout and layout["header"].is_yes
    return _numbers(source, slice(int(column) - 1, int(column)), folder, files, header=header)


def _numbers(source: Value, columns: slice, folder: Path, files: Files, *, header: bool = False) -> list[str]:
    """Read some columns of a text file, row by row, or all of a binary one."""
    path = files.find(folder, source.text)
    if kind := _BINARY.get(source.name.lower()):
        content = files.content(path)
        return list(map(repr, np.frombuffer(content, kind, len(content) // np.dtype(kind).itemsize).tolist()))
    numbers = []
    for number, line in enumerate(files.text(path).split("\n")[header:], start=1 + header):
        if line.strip(" \t,"):
            cells = re.split(r"\s*,\s*|\s+", line.strip())[columns]
            try:
                numbers += [repr(float(re.sub(r'^"(.*)"$', r"\1", cell))) for cell in cells or [""]]
            except ValueError:
                raise InputError(f"line {number} of {path} lacks a number. Mend that line.") from None
    if not numbers:
        raise InputError(f"{path} holds no numbers. Copy or export it again.")
    return numbers
