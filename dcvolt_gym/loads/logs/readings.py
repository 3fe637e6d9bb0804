"""The one long table that every format becomes, and one device's part of it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from dcvolt_gym.support.arrays import Bools, Floats, Ints

Labels = dict[str, str]  # like {"host": "n1", "gpu": "0", "pod": "job-7"}
Clock = Literal["universal", "local", "elapsed"]  # with a zone or since 1970; a wall clock; from any start


class Metric(NamedTuple):
    name: str  # empty where the log has no header
    label: str  # its name, or "column 3"
    suffix: str  # the unit that its cells carry


@dataclass(frozen=True)
class Readings:
    """A row for each reading: its time, device, metric and value."""

    time_s: Floats | None  # None in a log with no times
    device: Ints  # indexes `devices`
    metric: Ints  # indexes `metrics`
    value: Floats  # in the file's own unit; NaN where a reading is missing
    line: Ints
    devices: list[Labels]  # all that the file says of a row's source, which need not be a load of its own
    metrics: list[Metric]
    clock: Clock
    headers: tuple[int, ...]  # the lines that hold the table's header


@dataclass(frozen=True)
class Series:
    """The readings of one metric from one device."""

    labels: Labels
    metric: Metric
    time_s: Floats
    value: Floats
    line: Ints
    shift_s: float = 0.0  # added to its last times, to undo daylight saving

    @property
    def name(self) -> str:
        return " ".join(filter(None, self.labels.values())) or self.metric.label

    def take(self, rows: Bools | Ints | slice, **labels: str) -> "Series":
        return replace(
            self, labels=self.labels | labels, time_s=self.time_s[rows], value=self.value[rows], line=self.line[rows]
        )
