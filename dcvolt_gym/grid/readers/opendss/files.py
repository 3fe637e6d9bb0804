"""Finding and reading the files that a script names, within one allowance for all of them."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from dcvolt_gym.grid.readers.opendss.syntax import Value, named, shown, values_of
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes, to_utf8

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_NAMES_A_FILE = re.compile(r"\s*+(?:sng|dbl)?file\s*+=", re.IGNORECASE)


class Files:
    def __init__(self) -> None:
        self.moved: list[str] = []  # paths of another machine that were found here
        self._opened = 0
        self._bytes = 0

    @property
    def exhausted(self) -> bool:
        return self._bytes > limits.FEEDER_BYTES or self._opened > limits.SCRIPT_FILES

    def count(self, size: int) -> None:
        self._bytes += size
        if self._bytes > limits.FEEDER_BYTES:
            limit = f"{limits.FEEDER_BYTES / 2**20:,.0f} MiB"
            raise InputError(f"the script and its files pass the limit of {limit}. Take one feeder of it.")

    def find(self, folder: Path, written: str) -> Path:
        """The file that Windows would open: in any letter case, with either slash, and perhaps without `.dss`."""
        tails = [written]
        if (windows := PureWindowsPath(written)).anchor:
            tails += ["/".join(windows.parts[start:]) for start in range(1, len(windows.parts))]
        for tail in tails:
            for candidate in (tail, f"{tail}.dss"):
                # A pipe or a device is no file, and reading it might never end.
                if (path := locate(folder, candidate)) and os.path.isfile(path):  # noqa: PTH113 (never raises)
                    if tail != written:
                        self.moved.append(f"{path} for {written}")
                    return path
        raise InputError(f"there is no file {written[:200]!r} in {folder}. Copy the feeder's whole folder.")

    def text(self, path: Path) -> str:
        return to_utf8(self._content(path)).decode(errors="replace")

    def inlined(self, folder: Path, value: Value) -> Value:
        """An array such as `(file=a.csv col=2 header=yes)` as its numbers. Any other value stays as it is."""
        if not _NAMES_A_FILE.match(value.text):
            return value
        source, *rest = values_of(value.text.strip())
        layout = {each.name: each for each in named(rest, ("column", "header"), "setting of a file")}
        column = layout["column"].text if "column" in layout else "1"
        if not re.fullmatch("[1-9][0-9]{0,5}", column):
            raise InputError(f"{shown(column)} is no column. Count them from 1.")
        header = "header" in layout and layout["header"].is_yes
        return self.array(value.name, folder, source, slice(int(column) - 1, int(column)), header=header)

    def array(self, name: str, folder: Path, source: Value, columns: slice, *, header: bool = False) -> Value:
        """Some columns of a text file, row by row, or all the numbers of a binary one."""
        path = self.find(folder, source.text)
        if kind := _BINARY.get(source.name.lower()):
            content = self._content(path)
            numbers = np.frombuffer(content, kind, len(content) // np.dtype(kind).itemsize).tolist()
        else:
            numbers = []
            for number, line in list(enumerate(self.text(path).split("\n"), start=1))[header:]:
                if line.strip():
                    cells = re.split(r"\s*,\s*|\s+", line.strip())[columns]
                    try:
                        numbers += [float(cell.strip('"')) for cell in cells or [""]]
                    except ValueError:
                        raise InputError(f"line {number} of {path} lacks a number. Mend that line.") from None
        return Value(name, " ".join(map(repr, numbers)), "[")

    def _content(self, path: Path) -> bytes:
        self._opened += 1
        if self._opened > limits.SCRIPT_FILES:
            raise InputError(f"the script opens more than the limit of {limits.SCRIPT_FILES:,} files. Join some.")
        content = read_bytes(path, limits.FEEDER_BYTES)
        self.count(len(content))
        return content


def locate(folder: Path, written: str) -> Path | None:
    written = written.strip().replace("\\", "/")
    if written.startswith("//"):  # a network share
        return None
    parts = Path(written).parts
    path = folder
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
                continue
            alike = sorted(each for each in path.iterdir() if each.name.lower() == part.lower())
            if not alike:
                return None
            if len(alike) > 1:
                break
            path = alike[0]
        else:
            return path
    except (OSError, ValueError):
        return None
    raise InputError(f"{shown(written)} could be {alike[0]} or {alike[1]}. Write it in the right letter case.")
