"""The sum of several devices' readings, on the simulator's clock."""

import numpy as np

from dcvolt_gym.loads.logs.readings import Series
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Floats

_DIGITS = 6  # of a second: what a float keeps of an epoch time
_AVERAGED_BELOW_S = SAMPLE_S / 4
_SHORTEST_GAP_S = 2.0


def common_span(devices: list[Series], report: Report) -> tuple[float, float]:
    """Return the span from when the last device starts until the first stops. Outside it, the sum is unknown."""
    latest, earliest = max(devices, key=lambda d: d.time_s[0]), min(devices, key=lambda d: d.time_s[-1])
    start, end = float(latest.time_s[0]), float(earliest.time_s[-1])
    if latest is not earliest and end <= start:
        raise report.error(
            f"device '{earliest.name}' stops before '{latest.name}' starts, so they cannot be summed. "
            "Choose with --device-column or --power-column, or give --devices 1 if they are one device."
        )
    whole = max(d.time_s[-1] for d in devices) - min(d.time_s[0] for d in devices)
    if whole - (end - start) > max(0.02 * whole, 3 * usual_step(earliest)):
        report.warn(
            f"Only {end - start:.1f} s of {whole:.1f} s have all devices, and were kept: "
            f"'{latest.name}' starts last and '{earliest.name}' stops first."
        )
    return start, end


def resample(devices: list[Series], start: float, end: float, report: Report) -> Floats:
    """Sum the devices' power every 0.1 s. A reading that falls on a sample's time comes through unchanged."""
    if not end - start <= limits.DURATION_S:
        raise report.error(
            f"it spans {(end - start) / 86_400:,.3g} days, past the limit of {limits.DURATION_S // 86_400}. "
            "Check --time-unit and look for a stray stamp, or cut it with --start and --end."
        )
    samples = int((end - start + 10**-_DIGITS) / SAMPLE_S) + 1
    if samples < 2:
        raise report.error(f"it spans less than {SAMPLE_S} s. Give a longer log, or check --time-unit and --period.")
    grid = np.round(np.arange(samples) * SAMPLE_S, _DIGITS)
    series = [(np.round(device.time_s - start, _DIGITS), device.value) for device in devices]
    steps = [usual_step(device) for device in devices]
    report.note(f"{counted(len(devices), 'device')}, read about every {np.median(steps):.3g} s.")
    _report_gaps(series, steps, grid[-1], report)
    if min(steps) < _AVERAGED_BELOW_S:
        report.note(f"Readings were averaged over each {SAMPLE_S} s.")
        return sum((_averaged(grid, *each) for each in series), np.zeros(samples))
    # The sum bends only at the readings, which in a slow log of many devices are far fewer than the samples.
    knots = grid
    if len(devices) > 1 and min(steps) > 2 * SAMPLE_S:
        knots = min(grid, np.unique(np.concatenate([time_s for time_s, _ in series])), key=len)
    total = sum((np.interp(knots, *each) for each in series), np.zeros(len(knots)))
    return total if knots is grid else np.interp(grid, knots, total)


def usual_step(device: Series) -> float:
    return float(np.median(np.diff(device.time_s)))


def _averaged(grid: Floats, time_s: Floats, watts: Floats) -> Floats:
    """Average the readings in each sample, since picking one of many would turn fast ripple into slow."""
    energy = np.concatenate([[0], np.cumsum(np.diff(time_s) * (watts[1:] + watts[:-1]) / 2)])
    edges = np.clip(np.append(grid, grid[-1] + SAMPLE_S) - SAMPLE_S / 2, time_s[0], time_s[-1])
    return np.asarray(np.diff(np.interp(edges, time_s, energy)) / np.diff(edges))


def _report_gaps(series: list[tuple[Floats, Floats]], steps: list[float], duration_s: float, report: Report) -> None:
    found = []
    for (time_s, _), step in zip(series, steps, strict=True):
        at = np.flatnonzero(np.diff(time_s) > max(3 * step, _SHORTEST_GAP_S))
        found.append(np.clip(np.column_stack([time_s[at], time_s[at + 1]]), 0, duration_s))
    gaps = np.concatenate(found)
    gaps = gaps[gaps[:, 1] > gaps[:, 0]]
    if not len(gaps):
        return
    starts, ends = gaps[gaps[:, 0].argsort()].T
    separate = 1 + np.count_nonzero(starts[1:] >= np.maximum.accumulate(ends)[:-1])
    longest = (ends - starts).argmax()
    report.warn(
        f"Bridged {counted(int(separate), 'gap')} in the readings with a straight line; the longest is "
        f"{ends[longest] - starts[longest]:.1f} s, from {starts[longest]:.1f} s. --start and --end can leave it out."
    )
