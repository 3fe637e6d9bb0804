"""Puts each device's readings at rising times, without daylight saving's jumps or repeated stamps."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from dcvolt_gym.loads.logs.readings import Series
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.support.arrays import Floats

DMON_PERIOD_S = 1.0
_HOUR_S, _YEAR_S = 3600, 365 * 86_400
_LATEST_CHANGE_H = 4  # clocks change between midnight and this hour
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_STRAY_SHARE = 0.01  # of a typical device's readings; fewer come from a damaged label


def without_daylight_saving(series: Series, report: Report) -> Series:
    """Undo the jumps of an hour that daylight saving makes in local times, which must be in the file's order."""
    steps = np.diff(series.time_s)
    newest_first = 2 * np.count_nonzero(steps < 0) > np.count_nonzero(steps)
    ordered = series.take(slice(None, None, -1)) if newest_first else series
    if not (rows := _rows_after_a_change(ordered.time_s)):
        return series
    shift_s = np.zeros(len(ordered.time_s))
    for row in rows:
        forward = ordered.time_s[row] > ordered.time_s[row - 1]
        shift_s[row:] += -_HOUR_S if forward else _HOUR_S
        how = f"{'forward' if forward else 'back'} an hour at {(ordered.time_s[row - 1] // _HOUR_S + 1) % 24:02.0f}:00"
        report.warn(f"Undid the clock going {how}, which was taken as daylight saving.")
    return replace(ordered, time_s=ordered.time_s + shift_s, shift_s=float(shift_s[-1]))


def _rows_after_a_change(time_s: Floats) -> list[int]:
    """Find where the clock moves by an hour and one usual step, at a whole hour of a night in spring or autumn."""
    steps = np.diff(time_s)
    leaps = (steps < -_HOUR_S / 4) | (steps >= _HOUR_S)
    usual = steps[~leaps & (steps > 0)] if leaps.any() else steps[:0]
    if not len(usual):
        return []
    longest_step_s, rows = max(2.0, 1.5 * float(np.quantile(usual, 0.99))), []
    for row in np.flatnonzero(leaps) + 1:
        before, after = time_s[row - 1], time_s[row] - np.sign(steps[row - 1]) * _HOUR_S
        hour = after // _HOUR_S
        at_night = before < hour * _HOUR_S and after - before <= longest_step_s and hour % 24 <= _LATEST_CHANGE_H
        is_dated = _YEAR_S < before < 500 * _YEAR_S
        if at_night and (not is_dated or datetime.fromtimestamp(before, UTC).month in _MONTHS_OF_CHANGE):
            rows.append(int(row))
    return rows


def on_one_clock(series: list[Series]) -> list[Series]:
    """A device that starts after the clock changed shows no jump of its own, but needs the same shift."""
    changed = next((each for each in series if each.shift_s), None)
    if changed is None:
        return series

    def overlap_s(each: Series, shift_s: float) -> float:
        start, end = each.time_s[[0, -1]] + shift_s
        return float(min(end, changed.time_s[-1]) - max(start, changed.time_s[0]))

    return [
        replace(each, time_s=each.time_s + changed.shift_s)
        if not each.shift_s and overlap_s(each, changed.shift_s) > overlap_s(each, 0)
        else each
        for each in series
    ]


def at_period(series: list[Series], period_s: float) -> list[Series]:
    return [replace(each, time_s=np.arange(len(each.value), dtype=np.float64) * period_s) for each in series]


def with_distinct_times(series: list[Series], report: Report) -> list[Series]:
    """Drop missing readings, merge repeated stamps, and leave out devices that have hardly any readings."""
    series = [each.take(~np.isnan(each.value)) if np.isnan(each.value).any() else each for each in series]
    if repeats := sum(int(np.count_nonzero(np.diff(each.time_s) == 0)) for each in series):
        many = repeats > 0.25 * sum(len(each.value) for each in series)
        said = f"{counted(repeats, 'reading')} had the stamp of another from the same device, and were not added to it."
        hint = " If they come from several nodes, give the number of rows in each poll with --devices."
        report.note(said + hint * many, warn=many)
        series = list(map(_merged, series))
    least = max(2, min(_STRAY_SHARE * max((len(each.time_s) for each in series), default=0), 5))
    kept = [each for each in series if len(each.time_s) >= least]
    if not kept:
        raise report.error(
            "no device has readings at two different times. Give a longer log, or check --time-column, "
            "--device-column and --period."
        )
    if strays := [each.name for each in series if len(each.time_s) < least]:
        report.warn(f"Left out {listed(strays)}, with too few readings to count as a device.")
    return kept


def _merged(series: Series) -> Series:
    starts = np.flatnonzero(np.diff(series.time_s, prepend=-np.inf))
    if len(starts) == len(series.time_s):
        return series
    sizes = np.diff(starts, append=len(series.time_s))
    stamps, means = series.time_s[starts], np.add.reduceat(series.value, starts) / sizes
    tick = np.median(np.diff(stamps)) if len(stamps) > 1 else 0
    if np.median(sizes) < 2 or tick not in (1, 60) or np.allclose(np.repeat(means, sizes), series.value, rtol=1e-12):
        return replace(series.take(starts), value=means)
    # The clock is coarser than the readings: they fill each tick evenly.
    place = (np.arange(len(series.time_s)) - np.repeat(starts, sizes)) / np.repeat(sizes, sizes)
    room = np.minimum(np.diff(stamps, append=np.inf), tick)
    return replace(series, time_s=series.time_s + place * np.repeat(room, sizes))
