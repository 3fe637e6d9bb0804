"""A flickermeter for RMS voltage samples, after the method of IEC 61000-4-15. It claims no compliance with it."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, Lanes, aligned_zeros, entry, put

WINDOW_S = 600.0
LampVolts = Literal[120, 230]


class _Lamp(NamedTuple):
    """How a lamp and the eye weight a fluctuation: k w1 s / (s^2 + 2 l s + w1^2) (1 + s/w2) / (1 + s/w3) (1 + s/w4)."""

    k: float
    l_hz: float
    w1_hz: float
    w2_hz: float
    w3_hz: float
    w4_hz: float
    cutoff_hz: float
    threshold: float  # the change, from peak to peak, of a sine at 8.8 Hz that is just seen


_LAMPS = {
    120: _Lamp(1.6357, 4.167375, 9.077169, 2.939902, 1.394468, 17.31512, 42.0, 0.00321),
    230: _Lamp(1.74802, 4.05981, 9.15494, 2.27979, 1.22535, 21.9, 35.0, 0.0025),
}
_THRESHOLD_HZ = 8.8
_MEAN_S, _HIGH_PASS_HZ, _MEMORY_S = 27.3, 0.05, 0.3
_LOWEST_RATE_HZ = 100
# Pst squared is the weighted sum of the mean levels that the sensation exceeds for these percentages of the time.
_LEVELS = (
    (0.0314, (0.1,)),
    (0.0525, (0.7, 1, 1.5)),
    (0.0657, (2.2, 3, 4)),
    (0.28, (6, 8, 10, 13, 17)),
    (0.08, (30, 50, 80)),
)
_SHARES_BELOW = np.array([1 - percent / 100 for _, percents in _LEVELS for percent in percents])
_WEIGHTS = np.array([weight / len(percents) for weight, percents in _LEVELS for _ in percents])
_VALUES_AT_ONCE = 2**20


def pst(voltage: ArrayLike, period_s: float, lamp: LampVolts = 120) -> Floats:
    """Short-term flicker severity, Pst: 1 is where half of the people under a filament lamp find it irritating.

    Each sample is held for its period, so a ramp is read as a staircase. On 0.1 s samples, rectangular changes read
    within 1%. Ramps of 0.1 to 2 s in cycles of 2 to 100 s read high against 2 ms samples: by 17 to 27% for the 120 V
    lamp, and by 24 to 38% for the 230 V lamp. Fluctuations above 5 Hz, where the eye is keenest, cannot be seen at all.

    A record shorter than 600 s is judged over its own length, as if its fluctuations went on. A longer one gives its
    worst 600 s, among windows that follow one another and a last one that ends with the record. The meter starts
    settled at the first sample.

    Args:
        voltage: RMS voltage in any unit, with time as the last axis.
        period_s: The time between samples, 600 s at most.
        lamp: The lamp's rated voltage: 120 (on 60 Hz) or 230 (on 50 Hz).

    Returns:
        Pst, with the shape of the leading axes. It is NaN for a record with a value that is not positive and finite.

    Example:
        >>> square_wave = 1 + 0.0104 * (np.arange(6000) * 39 // 600 % 2)  # 39 changes of 1.04% in a minute
        >>> round(float(pst(square_wave, 0.1)), 1)
        1.0
    """
    voltage = np.asarray(voltage, dtype=np.float64)
    if lamp not in _LAMPS:
        raise InputError(f"There is no {lamp} V lamp. Choose 120 or 230.")
    if not 1e-5 <= period_s <= WINDOW_S:
        raise InputError(f"The period is {period_s:g} s. Give the seconds between samples, from 1e-5 to {WINDOW_S:g}.")
    if voltage.ndim == 0 or voltage.shape[-1] == 0:
        raise InputError("The voltage has no samples. Give an array whose last axis is time.")
    records = voltage.reshape(-1, voltage.shape[-1])
    holds = math.ceil(round(period_s * _LOWEST_RATE_HZ, 6))
    severity = np.full(len(records), np.nan)
    sound = np.flatnonzero(np.all((records > 0) & np.isfinite(records), axis=1))
    at_once = min(max(_VALUES_AT_ONCE // (holds * min(records.shape[1], round(WINDOW_S / period_s))), 1), LANES)
    for start in range(0, len(sound), at_once):
        rows = sound[start : start + at_once]
        severity[rows] = _worst_window(records[rows], period_s, holds, lamp)
    return severity.reshape(voltage.shape[:-1])


def _worst_window(records: Floats, period_s: float, holds: int, lamp: LampVolts) -> Floats:
    """Return the worst window's Pst. The filters run on between windows, so memory does not grow with the record."""
    sections = np.vstack(_filters(holds / period_s, lamp))
    window, state, worst = round(WINDOW_S / period_s), aligned_zeros(2 * len(sections) + 2), np.zeros(len(records))
    sensation = np.zeros((len(records), 0), np.float32)
    for start in range(0, records.shape[1], window):
        # As changes from the first sample, for which filters at rest are already settled.
        changes = np.ascontiguousarray(records[:, start : start + window] / records[:, :1] - 1)
        latest = np.empty((len(records), changes.shape[1] * holds), np.float32)
        _sense(changes, holds, sections, state, latest)
        sensation = np.hstack([sensation[:, latest.shape[1] :], latest])
        levels = np.sort(sensation)[:, np.rint(_SHARES_BELOW * (sensation.shape[1] - 1)).astype(int)]
        worst = np.maximum(worst, np.sqrt([math.fsum(own) for own in levels * _WEIGHTS]))
    return worst


@kernel
def _sense(changes: Floats, holds: int, sections: Floats, state: Floats, sensation: Floats32) -> None:
    """Run the records through the filters side by side. The last two rows of `state` carry values in and out."""
    last, given, felt = len(sections) - 1, len(state) - 2, len(state) - 1
    for sample in range(changes.shape[1]):
        for lane in range(len(changes)):
            state[given, lane] = changes[lane, sample]
        for at in range(sample * holds, (sample + 1) * holds):
            level = (1.0 + entry(state, given)) / (1.0 + _filtered(entry(state, given), sections, 0, state))
            seen = level * level - 1.0
            for section in range(1, last):
                seen = _filtered(seen, sections, section, state)
            put(state, felt, _filtered(seen * seen + 1e-30, sections, last, state))
            for lane in range(len(changes)):
                sensation[lane, at] = state[felt, lane]


@inlined_kernel
def _filtered(value: Lanes, sections: Floats, section: int, state: Floats) -> Lanes:
    """Step one second-order section. The offset keeps its state out of the subnormal numbers, which are slow."""
    b0, b1, b2, _, a1, a2 = sections[section]
    out = b0 * value + entry(state, 2 * section)
    put(state, 2 * section, b1 * value - a1 * out + entry(state, 2 * section + 1))
    put(state, 2 * section + 1, b2 * value - a2 * out + 1e-100)
    return out


@lru_cache
def _filters(rate_hz: float, volts: LampVolts) -> tuple[Floats, Floats, Floats]:
    """Second-order sections: the running mean, the band-pass with the lamp's weighting, and the eye's memory."""
    lamp = _LAMPS[volts]
    damping, w1, w2, w3, w4 = 2 * np.pi * np.array([lamp.l_hz, lamp.w1_hz, lamp.w2_hz, lamp.w3_hz, lamp.w4_hz])
    zeros, poles = [0, -w2], [*np.roots([1, 2 * damping, w1**2]), -w3, -w4]
    weighting = np.vstack(
        [
            signal.butter(1, _HIGH_PASS_HZ, "highpass", fs=rate_hz, output="sos"),
            signal.butter(6, lamp.cutoff_hz, fs=rate_hz, output="sos"),
            signal.zpk2sos(*signal.bilinear_zpk(zeros, poles, lamp.k * w1 * w3 * w4 / w2, rate_hz)),
        ]
    )
    mean, memory = (
        signal.butter(1, 1 / (2 * np.pi * tau_s), fs=rate_hz, output="sos") for tau_s in (_MEAN_S, _MEMORY_S)
    )
    # The threshold's sine, squared, is a mean and a ripple at twice its frequency. Together they must reach 1.
    amplitude = lamp.threshold * abs(signal.sosfreqz(weighting, [_THRESHOLD_HZ], fs=rate_hz)[1][0])
    ripple = abs(signal.sosfreqz(memory, [2 * _THRESHOLD_HZ], fs=rate_hz)[1][0])
    memory[0, :3] /= amplitude**2 / 2 * (1 + ripple)
    return mean, weighting, memory
