"""Finding and reading the files that a script names, within one allowance for all of them."""

import os
from pathlib import Path, PureWindowsPath

from dcvolt_gym.grid.readers.opendss.syntax import shown
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes, to_utf8

_LONGEST_PATH = 4096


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
        """Find the file that Windows would open: in any letter case, with either slash, and perhaps without `.dss`."""
        tails = [written]
        if len(written) < _LONGEST_PATH and (windows := PureWindowsPath(written)).anchor:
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
        return to_utf8(self.content(path)).decode(errors="replace")

    def content(self, path: Path) -> bytes:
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
    path = folder
    for part in Path(written).parts:
        try:
            entries = [path / part] if (path / part).exists() else path.iterdir()
            alike = sorted(each for each in entries if each == path / part or each.name.lower() == part.lower())
        except (OSError, ValueError):
            return None
        if len(alike) > 1:
            raise InputError(f"{shown(written)} could be {alike[0]} or {alike[1]}. Write it in the right letter case.")
        if not alike:
            return None
        path = alike[0]
    return path
