"""A generator profile with the statistics of a recorded job."""

from pathlib import Path

import numpy as np

from dcvolt_gym.loads.analysis import find_phases
from dcvolt_gym.loads.profile import Profile, Pulses, Stall, Surge
from dcvolt_gym.loads.scaling import SIGNED_LOW_RATIO
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support.arrays import Bools, Floats
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.settings import validate

_STALL_LEVEL = 0.6  # in steps; a shallower dip counts as ripple
_PULSE_SDS = 3.7  # ripple alone goes this far about once in eight minutes
_SMALLEST_PULSE = 0.3  # in steps
_FEWEST_PULSES = 4
_SMALLEST_SURGE = 0.03  # in steps
_SURGE_SHARE = 0.04  # of the variance in compute; less counts as ripple
_FEW_CYCLES = 5


def fit_profile(trace: Trace) -> Profile:
    """Fit a profile to a trace's regular cycles, so that an idle start, checkpoints and stalls do not shape it."""
    phases = find_phases(trace.power)
    if phases is None:
        raise InputError(
            f"{trace.name} shows no regular cycle of compute and communication, so no profile fits it. "
            "Record at least three cycles, or cut out a steady part with --start and --end."
        )
    if len(phases.compute_s) < _FEW_CYCLES:
        notify(f"{trace.name} has only {len(phases.compute_s)} regular cycles, so its jitter is poorly known.")
    low, high = phases.levels(trace.power)
    low_ratio = low / high if trace.power.min() >= 0 and low < high else None
    if low_ratio is None:
        notify(f"{trace.name} does not give absolute power, so low_ratio is set to {SIGNED_LOW_RATIO}.")
    steps = (trace.power - low) / (high - low or 1)
    rise_s, fall_s = phases.edges_s(trace.power)
    after_rise, after_fall = (round(edge_s / SAMPLE_S) + 1 for edge_s in (rise_s, fall_s))

    compute = _aligned(phases.segments(steps, compute=True), after_rise, after_fall)
    communication = _aligned(phases.segments(steps, compute=False), after_fall, after_rise)
    stall, stalled = _stall(compute)
    compute[:, stalled] = np.nan
    surge, extra = _surge(compute)
    compute -= extra
    spikes, dips, in_pulse = _pulses(compute)
    compute[in_pulse] = np.nan
    fields = {
        "name": Path(trace.name.removesuffix(".gz")).stem,
        "compute_s": _rounded(phases.compute_s.mean()),
        "compute_sd_s": _rounded(phases.compute_s.std(ddof=1)),
        "communication_s": _rounded(phases.communication_s.mean()),
        "communication_sd_s": _rounded(phases.communication_s.std(ddof=1)),
        "low_ratio": SIGNED_LOW_RATIO if low_ratio is None else min(_rounded(low_ratio), 0.999),
        "rise_s": _rounded(rise_s),
        "fall_s": _rounded(fall_s),
        "ripple_sd": _rounded(_sd(compute)),
        "ripple_correlation": (_correlation(compute, 1), _correlation(compute, 10)),
        "communication_ripple_sd": _rounded(_sd(communication)),
        "spikes": spikes,
        "dips": dips,
        "stall": stall,
        "surge": surge,
    }
    return validate(Profile, fields, f"The profile fitted to {trace.name}")


def _rounded(value: float | np.floating) -> float:
    return round(float(value), 3)


def _aligned(segments: list[Floats], head: int, tail: int) -> Floats:
    """Stack the phases as rows, each from its edge on, with NaN on the ramps and past its end."""
    rows = np.full((len(segments), max(map(len, segments))), np.nan)
    for row, segment in zip(rows, segments, strict=True):
        first, last = min(head, len(segment) // 3), len(segment) - min(tail, len(segment) // 3)
        row[first:last] = segment[first:last]
    return rows


def _sd(rows: Floats) -> float:
    values = rows[~np.isnan(rows)]
    return float(values.std()) if len(values) else 0.0


def _correlation(rows: Floats, lag: int) -> float:
    earlier, later = rows[:, :-lag], rows[:, lag:]
    paired = ~np.isnan(earlier + later)
    if min(_sd(earlier[paired]), _sd(later[paired])) < 1e-9:
        return 0.0
    return _rounded(np.clip(np.corrcoef(earlier[paired], later[paired])[0, 1], -0.999, 0.999))


def _stall(compute: Floats) -> tuple[Stall | None, Bools]:
    """Find a dip that the typical compute phase has, and the moments that it covers."""
    moments = np.arange(compute.shape[1])
    common = ~np.isnan(compute.sum(axis=0))
    typical = np.where(common, np.median(np.nan_to_num(compute), axis=0), 1)
    lowest = int(typical.argmin())
    level = typical[lowest]
    shallow = np.flatnonzero(typical > (1 + level) / 2)
    before, after = shallow[shallow < lowest], shallow[shallow > lowest]
    stands_out = 1 - level > 5 * _sd(compute) / np.sqrt(len(compute))
    if level > _STALL_LEVEL or not (stands_out and common[before].any() and common[after].any()):
        return None, np.zeros(len(moments), np.bool_)
    width = 2 * (after[0] - before[-1] - 1)  # a triangle's base is twice its width at half depth
    stall = Stall(
        after_s=_rounded(lowest * SAMPLE_S), width_s=_rounded(width * SAMPLE_S), level=max(_rounded(level), 0)
    )
    return stall, np.abs(moments - lowest) <= 0.75 * width


def _surge(compute: Floats) -> tuple[Surge | None, Floats]:
    """Find the fading extra power that best explains how compute phases begin, and its value at each moment."""
    moments, counts = np.arange(compute.shape[1]), np.count_nonzero(~np.isnan(compute), axis=0)
    sums = np.nansum(compute, axis=0)
    surge, extra = None, np.zeros(len(moments))
    if len(moments) < 20 or not counts.any():
        return surge, extra
    most_explained = _SURGE_SHARE * counts.sum() * _sd(compute) ** 2
    for duration in np.geomspace(10, len(moments), 40):
        fade = np.maximum(1 - moments / duration, 0)
        centred = fade - np.average(fade, weights=counts)
        spread = counts @ centred**2
        height = sums @ centred / spread if spread > 1e-9 else 0.0
        if _SMALLEST_SURGE < height < 9 and height**2 * spread > most_explained:
            most_explained, extra = height**2 * spread, height * fade
            surge = Surge(level=_rounded(1 + height), duration_s=_rounded(duration * SAMPLE_S))
    return surge, extra


def _pulses(compute: Floats) -> tuple[Pulses | None, Pulses | None, Bools]:
    """Find the spikes and dips that are too far out to be ripple, and the samples in them."""
    known = compute[~np.isnan(compute)]
    in_pulse = np.zeros(compute.shape, np.bool_)
    if not len(known):
        return None, None, in_pulse
    centre = np.median(known)
    robust_sd = 1.4826 * np.median(np.abs(known - centre))
    reach = max(_PULSE_SDS * robust_sd, _SMALLEST_PULSE)
    minutes = len(known) * SAMPLE_S / 60
    found: list[Pulses | None] = []
    for sign in (1, -1):
        excess = np.nan_to_num(sign * (compute - centre))
        beyond = excess > reach
        starts, ends = np.flatnonzero(np.diff(beyond.ravel(), prepend=False, append=False)).reshape(-1, 2).T
        if len(starts) < max(_FEWEST_PULSES, minutes / 4):
            found.append(None)
            continue
        heights = np.maximum.reduceat(excess.ravel(), starts)
        levels = np.quantile(centre + sign * heights, [0.1, 0.9])
        widths_s = np.quantile(2 * (ends - starts) * SAMPLE_S, [0.1, 0.9])
        level = (max(_rounded(levels[0]), 0), max(_rounded(levels[1]), 0))
        width_s = (_rounded(widths_s[0]), _rounded(widths_s[1]))
        found.append(Pulses(per_minute=_rounded(len(starts) / minutes), level=level, width_s=width_s))
        in_pulse |= beyond
    return found[0], found[1], in_pulse
