"""What else moves a feeder's voltage: PV under passing clouds, and the drift of its other loads."""

import numpy as np

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws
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
    seconds = np.arange(out.shape[1]) * SAMPLE_S
    lag_s = min(clouds.lag_s, seconds[-1])
    times = [-draws.uniform() * (clouds.cover_s[1] + clouds.clear_s[1] + 2 * clouds.ramp_s)]
    levels = [1.0]
    while times[-1] < seconds[-1] + lag_s:
        for span, level in ((clouds.clear_s, 1.0), (clouds.cover_s, 1 - clouds.depth)):
            end = times[-1] + max(draws.uniform(*span), SHORTEST_S)
            times += [end, end + clouds.ramp_s]
            levels += [level, 2 - clouds.depth - level]
    for plant in out:
        plant[:] = np.interp(seconds + draws.uniform(0, lag_s), times, levels)


def drift(settings: Drift, draws: Draws, out: Floats) -> None:
    """Fill `out` with the change of the feeder's loads, as a share of their nominal values."""
    position = draws.uniform() + np.arange(len(out)) * (SAMPLE_S / max(settings.period_s, SHORTEST_S))
    levels = np.maximum(settings.sd * draws.normals(int(position[-1]) + 2), -1.0)
    out[:] = np.interp(position, np.arange(len(levels)), levels)
