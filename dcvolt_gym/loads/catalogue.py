"""The paper's recordings: where they come from, and the part of each that the paper uses."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from dcvolt_gym.loads.logs import LogOptions
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.paths import cache_dir, shipped
from dcvolt_gym.support.settings import Settings, read_toml, validate

_SLACK_S = 1.0  # by which a file may fall short of its window
_MEAN_TOLERANCE = 0.01


class Source(Settings):
    base_url: str
    repository: str
    licence: str
    credit: str


class Recording(Settings):
    source: Source
    file_name: str
    hardware: str
    first_published: str | None = None
    upstream_path: str
    commit: str
    window_s: tuple[float, float] | None = None  # in the file's own time stamps; None for all of it
    duration_s: float | None = None  # where there is no window
    mean_w: float | None = None
    cycle_s: float
    start_at_lowest_within_s: float | None = None
    repeats: int = 1  # times that the paper plays it

    @property
    def origin(self) -> str:
        source = self.source
        earlier = f"; first in {self.first_published}" if self.first_published else ""
        return f"{self.hardware}; {source.credit} in {source.repository} on GitHub ({source.licence}){earlier}"

    def url(self, base_url: str | None = None) -> str:
        base = (base_url or self.source.base_url).rstrip("/")
        return f"{base}/{self.source.repository}/{self.commit}/{self.upstream_path}"


@functools.cache
def recordings() -> dict[str, Recording]:
    path = shipped("traces", "catalogue.toml")
    table = read_toml(path, "catalogue", 1)
    return {
        name: validate(Recording, {"source": table["source"], **facts}, str(path))
        for name, facts in table["recordings"].items()
    }


def recordings_dir() -> Path:
    return cache_dir() / "recordings"


def read_recording(recording: Recording, folder: Path) -> Trace:
    """Read one pass of the paper's window, from the upstream file or from a copy that is already cut."""
    from dcvolt_gym.loads.logs.reader import read_log

    path = folder / recording.file_name
    log = read_log([path], LogOptions(devices=1, time_unit="s"))
    start, end = recording.window_s or (log.first_s, log.last_s)
    if log.first_s > start + _SLACK_S or log.last_s < end - _SLACK_S:
        raise InputError(
            f"{path} covers {log.first_s:g} to {log.last_s:g} s, but the paper uses {start:g} to {end:g} s. "
            "Get it again with 'dcvolt trace fetch'."
        )
    trace = replace(log, first_s=start, last_s=end).to_trace(LogOptions(cycle_s=recording.cycle_s))
    if recording.start_at_lowest_within_s is None:
        return trace
    lowest = trace.power[: round(recording.start_at_lowest_within_s / SAMPLE_S)].argmin()
    return replace(trace, power=np.roll(trace.power, -lowest))


def mismatch(recording: Recording, trace: Trace) -> str | None:
    """Say how `trace` differs from the catalogue's facts, which stand in for checksums that nobody has published."""
    if recording.mean_w and abs(trace.mean_w / recording.mean_w - 1) > _MEAN_TOLERANCE:
        return f"its mean is {trace.mean_w:.0f} W, not {recording.mean_w:.0f} W"
    if recording.duration_s and abs(trace.duration_s - recording.duration_s) > _SLACK_S:
        return f"it lasts {trace.duration_s:.0f} s, not {recording.duration_s:.0f} s"
    return None
