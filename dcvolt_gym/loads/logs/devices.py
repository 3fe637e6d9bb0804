"""Rows sorted into one series of readings for each device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcvolt_gym.loads.logs.polls import assign_turns
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.loads.logs.rows import Rows
from dcvolt_gym.support.arrays import Floats, Ints

_STRAY_SHARE = 0.01  # of a typical device's readings; fewer come from a damaged label


@dataclass(frozen=True)
class Device:
    name: str
    time_s: Floats  # rising
    watts: Floats


def split_devices(rows: Rows, count: int | None, period_s: float | None, report: Report) -> list[Device]:
    """`count` and `period_s` override what the rows show."""
    devices, repeats = [], 0
    for name, own in _rows_of_each_device(rows, count, report):
        time_s = own.time_s if period_s is None else np.arange(len(own.line), dtype=np.float64) * period_s
        assert time_s is not None
        for column, watts in own.power.items():
            known = ~np.isnan(watts)
            label = f"{name} {column.label}".strip() if len(own.power) > 1 or not name else name
            device = _with_distinct_stamps(Device(label, time_s[known], watts[known]))
            repeats += int(np.count_nonzero(np.diff(time_s[known]) == 0))
            devices.append(device)
    if repeats:
        say = report.warn if repeats > 0.25 * len(rows.line) * len(rows.power) else report.note
        say(f"{counted(repeats, 'reading')} had the stamp of another from the same device, and were not added to it.")
    return _without_strays(devices, report)


def _rows_of_each_device(rows: Rows, count: int | None, report: Report) -> Iterator[tuple[str, Rows]]:
    """In order of time. Rows under no label, one label or a host's may still be those of several devices in turn."""
    may_take_turns = len(rows.device_names) < 2 or rows.names_hosts
    may_take_turns &= len(rows.power) == 1 or count not in (None, len(rows.power))
    for name, own in _rows_by_device(rows):
        if not name and all(np.isnan(watts).all() for watts in own.power.values()):
            continue
        if own.time_s is not None and np.any(np.diff(own.time_s) < 0):
            own = own.take(_order_in_time(own, report))
        for turn, part in _rows_by_device(assign_turns(own, count, report) if may_take_turns else own):
            yield f"{name} {turn}".strip(), part


def _rows_by_device(rows: Rows) -> Iterator[tuple[str, Rows]]:
    if rows.device is None:
        yield "", rows
        return
    # NumPy sorts short integers in linear time.
    order = np.argsort(rows.device.astype(np.min_scalar_type(len(rows.device_names))), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(rows.device))[:-1])
    plain = replace(rows, device=None)
    yield from ((rows.device_names[number], plain.take(group)) for number, group in enumerate(groups) if len(group))


def _order_in_time(rows: Rows, report: Report) -> Ints:
    """Sorting mends rows that are out of order, but would shuffle two runs over the same times into one."""
    assert rows.time_s is not None
    order = np.argsort(rows.time_s, kind="stable")
    steps = np.diff(rows.time_s, prepend=rows.time_s[0])
    setbacks = np.flatnonzero(steps < 0)
    if 5 * len(setbacks) < np.count_nonzero(steps > 0):
        run = np.cumsum(steps < 0)[order]
        watts = next(iter(rows.power.values()))[order]
        copies = (np.diff(rows.time_s[order]) == 0) & (np.diff(watts) == 0)
        crossings = np.count_nonzero((np.diff(run) != 0) & ~copies) - np.count_nonzero(copies)
        if crossings > 4 * len(setbacks) + 4:
            worst = int(steps.argmin())
            raise report.error(
                f"time goes back by {-steps[worst]:.4g} s and covers the same span again. If another device starts "
                "there, give --device-column; if the clock or the log restarted, split the file there.",
                rows.line[worst],
            )
    say = report.warn if 5 * len(setbacks) > len(steps) and np.any(steps > 0) else report.note
    say("Rows were out of order, and were sorted by time.")
    return order


def _with_distinct_stamps(device: Device) -> Device:
    starts = np.flatnonzero(np.diff(device.time_s, prepend=-np.inf))
    if len(starts) == len(device.time_s):
        return device
    sizes = np.diff(starts, append=len(device.time_s))
    stamps, means = device.time_s[starts], np.add.reduceat(device.watts, starts) / sizes
    tick = np.median(np.diff(stamps)) if len(stamps) > 1 else 0
    if np.median(sizes) < 2 or tick not in (1, 60) or np.allclose(np.repeat(means, sizes), device.watts):
        return Device(device.name, stamps, means)
    # The clock is coarser than the readings: they fill each tick evenly.
    place = (np.arange(len(device.time_s)) - np.repeat(starts, sizes)) / np.repeat(sizes, sizes)
    room = np.minimum(np.diff(stamps, append=np.inf), tick)
    return Device(device.name, device.time_s + place * np.repeat(room, sizes), device.watts)


def _without_strays(devices: list[Device], report: Report) -> list[Device]:
    least = max(2, min(_STRAY_SHARE * max((len(device.time_s) for device in devices), default=0), 5))
    kept = [device for device in devices if len(device.time_s) >= least]
    if not kept:
        raise report.error(
            "no device has readings at two different times. Give a longer log, or check --time-column, "
            "--device-column and --period."
        )
    if strays := [device.name for device in devices if len(device.time_s) < least]:
        report.warn(f"Left out {listed(strays)}, with too few readings to count as a device.")
    return kept
