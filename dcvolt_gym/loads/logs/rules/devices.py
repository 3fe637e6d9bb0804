"""Decides which labels tell devices apart, and which only say who used a device or what it was doing."""

from functools import cached_property

import numpy as np

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Readings, Series
from dcvolt_gym.loads.logs.report import Report, listed
from dcvolt_gym.support.arrays import Bools, Ints

_ROWS_SAMPLED = 100_000
_DAMAGED_ROWS = 2  # so few may have any label


def split(readings: Readings, options: LogOptions, report: Report) -> list[Series]:
    """Split the readings by device and metric, in the file's order. With no times, `time_s` is the line."""
    keys = list(dict.fromkeys(key for labels in readings.devices for key in labels))
    identity = keys if options.device_column else _identity(keys, readings, report)
    if identity:
        report.note(f"Devices are told apart by {listed(identity)}.")
    time_s = readings.line.astype(np.float64) if readings.time_s is None else readings.time_s
    group = _numbered(readings, identity, slice(None))
    # NumPy sorts short integers in linear time.
    order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
    series = []
    for rows in filter(len, np.split(order, np.cumsum(np.bincount(group))[:-1])):
        labels, metric = readings.devices[readings.device[rows[0]]], readings.metrics[readings.metric[rows[0]]]
        own = {key: labels.get(key, "") for key in identity}
        if len(identity) < len(keys):
            rows = _without_copies(readings, rows, report)
        own |= {"metric": metric.label} if readings.metrics[1:] else {}
        every = Series(own, metric, time_s, readings.value, readings.line)
        series.append(every if len(rows) == len(group) else every.take(rows))
    return series


def _identity(keys: list[str], readings: Readings, report: Report) -> list[str]:
    """Choose the labels that name a device: hardware's unless the rows speak against them, others if for them."""
    rows = _earliest_rows(readings)
    hardware = [key for key in keys if vocabulary.names_device(key)]
    identity = hardware + [key for key in keys if _holds_statistics(key, readings)]
    for key in hardware:
        others = [other for other in identity if other != key]
        label = _Label(readings, rows, key, others)
        if others and vocabulary.names_reporter(key) and (label.repeats_readings or label.changes_with_time):
            identity = others
        elif label.changes_with_time:
            mend = f"--device-column '{','.join(others)}'" if others else "--devices 1"
            raise report.error(
                f"'{key}' changes from row to row as a reading would, and names no devices that are read in turn. "
                f"Give {mend}; or, if it does name devices, list it in --device-column."
            )
    has_gpu = not all(map(vocabulary.names_host, hardware))
    spare = [key for key in keys if key not in (*hardware, *identity) and not vocabulary.names_run(key)]
    spare = [key for key in spare if not (has_gpu and vocabulary.names_tenant(key))]
    for key in spare * 2:  # one label may alternate only once another is known
        if key in identity:
            continue
        label = _Label(readings, rows, key, identity)
        if label.repeats_readings and (identity or vocabulary.names_tenant(key)):
            continue
        if label.shares_times or (label.alternates and not vocabulary.names_activity(key)):
            identity.append(key)
    return identity


def _holds_statistics(key: str, readings: Readings) -> bool:
    """Whether a label is like quantile="0.5" or stat="max". Each is a series of its own until `totals` picks one."""
    labels = (each.get(key, "") for each in readings.devices)
    return vocabulary.names_statistic(key) and any(x[-1:].isdigit() or vocabulary.statistic_rank("", x) for x in labels)


class _Label:
    """How one label behaves in time, among rows that `others` take for one device."""

    def __init__(self, readings: Readings, rows: Ints, key: str, others: list[str]) -> None:
        device = _numbered(readings, others, rows)
        rows = rows[np.argsort(device, kind="stable")]
        self._finer, self._value = _numbered(readings, [*others, key], rows), readings.value[rows]
        self._same_device: Bools = np.diff(np.sort(device)) == 0
        self._changes: Bools = self._same_device & (np.diff(self._finer) != 0)
        self._steps = None if readings.time_s is None else np.diff(readings.time_s[rows])

    @cached_property
    def _returns(self) -> Ints:
        """Count how many rows later each value comes again."""
        order = np.argsort(self._finer, kind="stable")
        return np.asarray(np.diff(order)[np.diff(self._finer[order]) == 0])

    @cached_property
    def alternates(self) -> bool:
        """Whether each value of the label comes round again after about as many rows."""
        returns = self._returns
        if not self._changes.any() or 2 * len(returns) < len(self._finer):
            return False
        return bool(np.mean(returns == 1) < 0.4 and np.quantile(returns, 0.95) < 2 * returns.mean())

    @cached_property
    def shares_times(self) -> bool:
        """Whether the label tells apart rows that have the same time."""
        if self._steps is None or 2 * len(np.unique(self._finer)) > len(self._finer):
            return False
        ties = self._same_device & (self._steps == 0)
        return bool(ties.sum() > 0.05 * len(ties) and self._changes[ties].mean() > 0.95)

    @cached_property
    def repeats_readings(self) -> bool:
        """Whether the rows that the label tells apart at one time have the very same value."""
        if self._steps is None or not self.shares_times or not np.diff(self._value)[self._same_device].any():
            return False
        return bool(np.mean(np.diff(self._value)[self._changes & (self._steps == 0)] == 0) > 0.95)

    @cached_property
    def changes_with_time(self) -> bool:
        """Whether rows come one at a time on a steady clock, and the label changes among them in no fixed order."""
        if self._steps is None or self._same_device.sum() < 20 or not self._changes.any():
            return False
        devices = len(self._finer) - int(self._same_device.sum())
        if np.sort(np.bincount(self._finer))[:-devices].sum() <= _DAMAGED_ROWS:
            return False
        if self.alternates and 2 * np.bincount(self._returns).max() > len(self._returns):
            return False
        tick, at_changes = np.median(self._steps[self._same_device]), self._steps[self._changes]
        return bool(tick > 0 and np.median(at_changes) > 0.7 * tick and np.quantile(at_changes, 0.1) > 0.4 * tick)


def _earliest_rows(readings: Readings) -> Ints:
    """Return the first rows in order of time, since a file may give one device's readings after another's."""
    rows = np.flatnonzero(~np.isnan(readings.value))
    if readings.time_s is None:
        return rows[:_ROWS_SAMPLED]
    if len(rows) > _ROWS_SAMPLED:
        rows = np.sort(rows[np.argpartition(readings.time_s[rows], _ROWS_SAMPLED)[:_ROWS_SAMPLED]])
    return rows[np.argsort(readings.time_s[rows], kind="stable")]


def _numbered(readings: Readings, keys: list[str], rows: Ints | slice) -> Ints:
    """Number `rows`, alike where the metric and the labels under `keys` are the same."""
    seen = dict[tuple[str, ...], int]()
    numbers = [seen.setdefault(tuple(labels.get(key, "") for key in keys), len(seen)) for labels in readings.devices]
    device: Ints = np.array(numbers)[readings.device[rows]]
    if len(readings.metrics) == 1:
        return device
    pairs = device * len(readings.metrics) + readings.metric[rows]
    return pairs if len(seen) * len(readings.metrics) < 2**20 else np.unique(pairs, return_inverse=True)[1]


def _without_copies(readings: Readings, rows: Ints, report: Report) -> Ints:
    """Drop the copies of a GPU's reading that are written for each MIG slice or pod on it."""
    if not np.diff(readings.device[rows]).any():
        return rows
    time_s = np.zeros(len(rows)) if readings.time_s is None else readings.time_s[rows]
    order = np.argsort(time_s, kind="stable")
    ordered = rows[order]
    same_reading = (np.diff(time_s[order]) == 0) & (np.diff(readings.value[ordered]) == 0)
    copy = same_reading & (np.diff(readings.device[ordered]) != 0)
    if not copy.any():
        return rows
    first, second = (readings.devices[readings.device[ordered[copy.argmax() + step]]] for step in (0, 1))
    differing = [key for key in first if first[key] != second.get(key)]
    sentence = f"A reading that is repeated for each {listed(differing)} was counted once (--device-column)."
    report.note(sentence, warn=not any(map(vocabulary.names_tenant, differing)))
    return np.sort(ordered[np.append(True, ~copy)])
