"""One site's load for an episode: generated or played, then sized, interrupted and smoothed."""

import functools
import math

import numpy as np

from dcvolt_gym.loads.churn import interrupt, job_slices
from dcvolt_gym.loads.scaling import SIGNED_LOW_RATIO, load_range
from dcvolt_gym.loads.storage import smooth
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.loads.workload import generate
from dcvolt_gym.sim.scenario import Site
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.errors import InputError, notify

FLAT = 1e-3  # a range below this share of the level is no swing
NEARLY_FLAT = 0.05
UNTYPICAL = 0.5  # a job too short to show half of its profile's step is sized by that step
BUSY_SAMPLES = 12_000  # twenty minutes
MOSTLY_IDLE = 1.25  # a log's busiest stretch is this far above the whole's high end
_REVERSED = ", backwards every other time, since a jump from its end to its start would be a false edge."


class SiteLoad:
    def __init__(self, site: Site, drop_per_load: float, base_mva: float) -> None:
        """`drop_per_load` is the fall in the site's own linear voltage per p.u. of its active power."""
        if site.swing and drop_per_load <= 0:
            raise InputError(f"Load at bus {site.bus} does not lower its voltage. Size that site by peak_mw.")
        self._site, self._drop_per_load, self._base_mva = site, drop_per_load, base_mva

    def draw(self, draws: Draws, out: Floats) -> tuple[float, float]:
        """Fill `out` with the load in p.u., and return the range of the job that it starts with."""
        site = self._site
        ranges = [self._draw_job(draws, out[job]) for job in job_slices(site.churn, draws, len(out))]
        if site.churn:
            interrupt(site.churn, draws.fork("churn"), out, *ranges[0])
        if site.storage:
            smooth(site.storage, draws.fork("storage"), out)
        return ranges[0]

    def planned_range(self) -> tuple[float, float]:
        """Return the load's low and high levels as a planner knows them: the middle of what episodes draw."""
        site = self._site
        low, high = _range_of(site.trace) if site.trace is not None else (site.profile[0].low_ratio, 1.0)
        ratio, peak = self._sized(sum(site.swing or site.peak_mw or ()) / 2, low, high)
        return ratio * peak, peak

    def _sized(self, size: float, low: float, high: float) -> tuple[float, float]:
        """Return the low ratio and the peak of a load whose own range is from `low` to `high`."""
        site = self._site
        if site.low_ratio is not None and not _is_flat(low, high):
            ratio = site.low_ratio
        else:
            ratio = low / high if low >= 0 else SIGNED_LOW_RATIO
        return ratio, size / self._drop_per_load / (1 - ratio) if site.swing else size / self._base_mva

    def _draw_job(self, draws: Draws, out: Floats) -> tuple[float, float]:
        site = self._site
        size = draws.uniform(*(site.swing or site.peak_mw or ()))
        low, high = self._generate(draws, out) if site.trace is None else self._play(site.trace, draws, out)
        if site.clip:
            np.clip(out, low, high, out=out)
        ratio, peak = self._sized(size, low, high)
        scale = peak / high if _is_flat(low, high) else peak * (1 - ratio) / (high - low)
        out *= scale
        out += peak - scale * high
        return ratio * peak, peak

    def _generate(self, draws: Draws, out: Floats) -> tuple[float, float]:
        site = self._site
        profile = site.profile[draws.below(len(site.profile))]
        cycle_s = draws.log_uniform(*site.cycle_s) if site.cycle_s else None
        generate(profile, draws, out, cycle_s=cycle_s, variety=site.variety, random_start=site.random_start)
        low, high = load_range(out)
        return (low, high) if high - low > UNTYPICAL * (1 - profile.low_ratio) else (profile.low_ratio, 1.0)

    def _play(self, trace: Trace, draws: Draws, out: Floats) -> tuple[float, float]:
        spare = len(trace.power) - len(out)
        start = draws.below(spare + 1 if spare > 0 else len(trace.power)) if self._site.random_start else 0
        samples, last = np.arange(start, start + len(out)), len(trace.power) - 1
        is_reversed = spare < 0 and _has_false_seam(trace)
        out[:] = trace.power[last - np.abs(samples % (2 * last) - last) if is_reversed else samples % (last + 1)]
        return _range_of(trace)


def check_trace(site: Site, samples: int) -> None:
    """Refuse a site's recording if it cannot be sized, and say how it will be changed."""
    if (trace := site.trace) is None:
        return
    low, high = _range_of(trace)
    if _is_flat(low, high) and (site.swing or low <= 0):
        raise InputError(
            f"{trace.name} is flat (nine tenths of it lie between {low:g} and {high:g}), so it cannot be scaled to "
            "a voltage swing. Use a log of a running job, cut it to the job, or size the site by peak_mw."
        )
    if site.swing and low > 0 and high - low < NEARLY_FLAT * high:
        notify(f"{trace.name} varies by only {1 - low / high:.1%}, which sizing by swing magnifies.")
    if low < 0 and site.low_ratio is None:
        notify(f"{trace.name} goes below zero, so only its shape is used, with low_ratio {SIGNED_LOW_RATIO}.")
    if (low, high) != _whole_range_of(trace):
        notify(
            f"{trace.name} is mostly idle, so the site is sized by its busiest {BUSY_SAMPLES * SAMPLE_S:g} s. "
            "start_s and end_s (--start and --end) cut it to the job."
        )
    episode_s = (samples - 1) * SAMPLE_S
    if not math.isclose(trace.duration_s, episode_s, abs_tol=1.0):
        lengths = f"{trace.name} lasts {trace.duration_s:,.1f} s and the episode {episode_s:,.0f} s"
        if trace.duration_s < episode_s:
            notify(f"{lengths}, so it is repeated" + (_REVERSED if _has_false_seam(trace) else "."))
        elif not site.random_start:
            notify(f"{lengths}, so only its start is played. A longer duration plays more.")


@functools.lru_cache(maxsize=4)
def _whole_range_of(trace: Trace) -> tuple[float, float]:
    return load_range(trace.power)


@functools.lru_cache(maxsize=4)
def _range_of(trace: Trace) -> tuple[float, float]:
    """Return the range that sizes a site. Hours of idling would put the whole log's high end far under the job's."""
    power, whole = trace.power, _whole_range_of(trace)
    if len(power) <= 2 * BUSY_SAMPLES or whole[0] < 0:
        return whole
    starts = [*range(0, len(power) - BUSY_SAMPLES, BUSY_SAMPLES // 2), len(power) - BUSY_SAMPLES]
    busiest = max((load_range(power[start : start + BUSY_SAMPLES]) for start in starts), key=lambda ends: ends[1])
    return busiest if busiest[1] > MOSTLY_IDLE * whole[1] else whole


@functools.lru_cache(maxsize=4)
def _has_false_seam(trace: Trace) -> bool:
    """Say whether going from the log's end to its start is a larger change than any that it makes in a second."""
    power, lags = trace.power, range(1, min(round(1 / SAMPLE_S), len(trace.power) - 1) + 1)
    return all(abs(power[-1] - power[0]) > 1.05 * np.abs(power[lag:] - power[:-lag]).max() for lag in lags)


def _is_flat(low: float, high: float) -> bool:
    return high - low <= FLAT * abs(high)
