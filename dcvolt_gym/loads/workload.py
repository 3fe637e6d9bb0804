"""The generator of two-phase training workloads."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dcvolt_gym.loads.profile import Profile
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws, normal_at, normal_from, random_bits, uniform_at
from dcvolt_gym.support.jit import inlined_kernel, kernel

RAMP_PER_EDGE = 1 / 0.8  # an edge's time is measured from 10% to 90%
SHORTEST_PHASE = 0.25  # of its mean duration, however large the jitter
SETTLING_SAMPLES = 100


class Ripple(NamedTuple):
    """Unit-variance noise: `x[t] = lag1 x[t-1] + lag2 x[t-2] + drive e[t]`, plus `white` times fresh noise."""

    lag1: float
    lag2: float
    drive: float
    white: float


def generate(
    profile: Profile,
    draws: Draws,
    out: Floats,
    *,
    cycle_s: float | None = None,
    variety: float = 0.0,
    random_start: bool = False,
) -> None:
    """Fill `out` with a workload, one value every 0.1 s, as a share of the compute-phase power.

    `cycle_s` stretches both phases to that cycle. `variety` scales the compute time, the edges and the ripple, each by
    its own factor between `1 / (1 + variety)` and `1 + variety`. Without `random_start` the job starts communicating.
    """
    compute, edges, ripple = (draws.log_uniform(1 / (1 + variety), 1 + variety) for _ in range(3))
    natural_s = profile.compute_s * compute + profile.communication_s
    per_second = (cycle_s or natural_s) / natural_s / SAMPLE_S
    ramp = edges * RAMP_PER_EDGE / SAMPLE_S
    stall, surge, low = profile.stall, profile.surge, profile.low_ratio
    _draw_phases(
        out,
        draws.key(),
        -draws.uniform() * natural_s * per_second if random_start else 0.0,
        (profile.communication_s * per_second, profile.communication_sd_s * per_second),
        (profile.compute_s * compute * per_second, profile.compute_sd_s * per_second),
        (profile.rise_s * ramp, profile.fall_s * ramp),
        (stall.after_s * compute * per_second, stall.width_s / SAMPLE_S, stall.level) if stall else (0.0, 0.0, 1.0),
        (surge.level - 1, 1 / (surge.duration_s * compute * per_second)) if surge else (0.0, 0.0),
    )
    noise = ripple_with(*profile.ripple_correlation)
    spread = (profile.communication_ripple_sd, profile.ripple_sd * ripple)
    _add_ripple(out, draws.key(), tuple(noise), spread, low)
    for pulses in (profile.spikes, profile.dips):
        if pulses and pulses.per_minute > 0:
            levels = (low + (1 - low) * pulses.level[0], low + (1 - low) * pulses.level[1])
            widths = (pulses.width_s[0] / SAMPLE_S, pulses.width_s[1] / SAMPLE_S)
            _add_pulses(out, draws.key(), 60 / SAMPLE_S / pulses.per_minute, levels, widths, (1 + low) / 2)


@functools.cache
def ripple_with(short: float, long: float) -> Ripple:
    """Design noise whose correlation is `short` at 0.1 s and, as nearly as that allows, `long` at 1 s."""
    if short > 0 and long > short**10:  # a slow wander under white noise
        lag1 = min((long / short) ** (1 / 9), 0.999)
        share = min(short / lag1, 1.0)
        return Ripple(lag1, 0.0, math.sqrt(share * (1 - lag1**2)), math.sqrt(1 - share))
    # A damped oscillation: the most damped one that gets down to `long`.
    lag2s = np.arange(0, -981, -1) / 1000
    earlier, correlation = np.ones_like(lag2s), np.full_like(lag2s, short)
    for _ in range(9):
        earlier, correlation = correlation, short * (1 - lag2s) * correlation + lag2s * earlier
    lag2 = float(lag2s[np.argmax(correlation <= max(long, correlation.min()))])
    return Ripple(short * (1 - lag2), lag2, math.sqrt((1 - lag2**2) * (1 - short**2)), 0.0)


@kernel
def _draw_phases(
    out: Floats,
    key: int,
    time: float,
    communication: tuple[float, float],
    compute: tuple[float, float],
    ramps: tuple[float, float],
    stall: tuple[float, float, float],
    surge: tuple[float, float],
) -> None:
    """Write 0 in communication and 1 in compute, with ramps centred on the edges. Times are in samples."""
    for sample in range(len(out)):
        out[sample] = 0.0
    rise, fall = max(ramps[0], 1e-6), max(ramps[1], 1e-6)
    draw = 0
    while time < len(out):
        up = time + max(communication[0] + communication[1] * normal_at(key, draw), SHORTEST_PHASE * communication[0])
        time = up + max(compute[0] + compute[1] * normal_at(key, draw + 1), SHORTEST_PHASE * compute[0])
        draw += 2
        first = max(math.ceil(up - rise / 2), 0)
        phase = out[first : max(math.ceil(time + fall / 2), first)]
        per_rise, per_fall = 1 / rise, 1 / fall
        for offset in range(len(phase)):
            since = first + offset - up
            top = 1 + surge[0] * max(1 - since * surge[1], 0.0)
            level = min(since * per_rise + 0.5, (time - first - offset) * per_fall + 0.5, top)
            phase[offset] = max(phase[offset], level)
        if stall[1] > 0 and up + stall[0] < time:
            _add_triangle(out, up + stall[0], stall[1], stall[2])


@inlined_kernel
def _add_triangle(out: Floats, centre: float, width: float, level: float) -> None:
    """Add a triangular pulse that reaches `level` at its centre."""
    for sample in range(max(math.ceil(centre - width / 2), 0), min(math.ceil(centre + width / 2), len(out))):
        out[sample] += (level - out[sample]) * (1 - abs(sample - centre) / (width / 2))


@kernel
def _add_ripple(out: Floats, key: int, noise: tuple[float, ...], spread: tuple[float, float], low: float) -> None:
    """Add the ripple, and turn steps into shares of the compute-phase power."""
    lag1, lag2, drive, white = noise
    latest = earlier = 0.0
    for counter in range(-SETTLING_SAMPLES, 0):
        latest, earlier = lag1 * latest + (lag2 * earlier + drive * normal_at(key, counter)), latest
    for sample in range(len(out)):
        bits = random_bits(key, sample)
        latest, earlier = lag1 * latest + (lag2 * earlier + drive * normal_from(bits, 0)), latest
        phase = out[sample]
        level = phase + (spread[0] + phase * (spread[1] - spread[0])) * (latest + white * normal_from(bits, 1))
        out[sample] = max(low + (1 - low) * level, 0.0)


@kernel
def _add_pulses(
    out: Floats, key: int, mean_gap: float, levels: tuple[float, float], widths: tuple[float, float], computing: float
) -> None:
    time, draw = 0.0, 0
    while True:
        time -= mean_gap * math.log(1 - uniform_at(key, draw))
        if time >= len(out):
            return
        if out[int(time)] > computing:
            level = levels[0] + (levels[1] - levels[0]) * uniform_at(key, draw + 1)
            _add_triangle(out, float(int(time)), widths[0] + (widths[1] - widths[0]) * uniform_at(key, draw + 2), level)
        draw += 3
