"""What else moves a feeder's voltage: PV under passing clouds, and the drift of its other loads."""

import numpy as np

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.jit import kernel
from dcvolt_gym.support.settings import NonNegative, PositiveSpan, Settings, Share

SHORTEST_S = 1.0


class Clouds(Settings):
    depth: Share = 0.7  # of the clear-sky output that a cloud takes
    ramp_s: NonNegative = 10.0
    cover_s: PositiveSpan = (30.0, 90.0)
    clear_s: PositiveSpan = (30.0, 150.0)
    lag_s: NonNegative = 20.0  # each plant meets the same clouds, up to this much earlier than the others


class Drift(Settings):
    """All of the feeder's own loads rise and fall together, in straight lines between random levels."""

    sd: Share = 0.1  # of the nominal load
    period_s: NonNegative = 120.0  # between levels


def sunshine(clouds: Clouds, draws: Draws, out: Floats) -> None:
    """Fill `out`, `(plants, samples)`, with each plant's share of its clear-sky output."""
    duration_s = (out.shape[1] - 1) * SAMPLE_S
    lag_s = min(clouds.lag_s, duration_s)
    times = [-draws.uniform() * (clouds.cover_s[1] + clouds.clear_s[1] + 2 * clouds.ramp_s)]
    levels = [1.0]
    while times[-1] < duration_s + lag_s:
        for span, level in ((clouds.clear_s, 1.0), (clouds.cover_s, 1 - clouds.depth)):
            end = times[-1] + max(draws.uniform(*span), SHORTEST_S)
            times += [end, end + clouds.ramp_s]
            levels += [level, 2 - clouds.depth - level]
    corners = np.array([times, levels])
    for plant in out:
        _interpolate(corners, draws.uniform(0, lag_s), SAMPLE_S, plant)


def drift(settings: Drift, draws: Draws, out: Floats) -> None:
    """Fill `out` with the change of the feeder's loads, as a share of their nominal values."""
    start, pace = draws.uniform(), SAMPLE_S / max(settings.period_s, SHORTEST_S)
    levels = np.maximum(settings.sd * draws.normals(int(start + (len(out) - 1) * pace) + 2), -1.0)
    _interpolate(np.array([np.arange(len(levels)), levels]), start, pace, out)


@kernel
def _interpolate(corners: Floats, start: float, pace: float, out: Floats) -> None:
    """Compute `numpy.interp(start + pace * samples, *corners)` to the last bit, without a search per sample."""
    times, levels, first = corners[0], corners[1], 0
    for corner in range(len(times) - 1):
        time, level, until = times[corner], levels[corner], times[corner + 1]
        end = min(max(int((until - start) / pace) - 1, first), len(out))
        while end < len(out) and end * pace + start < until:
            end += 1
        slope, line = (levels[corner + 1] - level) / (until - time), out[first:end]
        for offset in range(len(line)):
            line[offset] = slope * ((first + offset) * pace + start - time) + level
        first = end
    for sample in range(first, len(out)):
        out[sample] = levels[-1]
