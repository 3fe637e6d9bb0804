"""Seeded bootstrap means. Element 0 of each result is the plain mean, and the rest are resampled ones.

Every policy and task is resampled with the same episode numbers. That pairs the policies, and keeps the link between
tasks whose episodes of one number share their draws.
"""

import functools
from typing import TypedDict

import numpy as np

from dcvolt_gym.support.arrays import Floats

RESAMPLES = 2000


class Estimate(TypedDict):
    """A value and its 95% interval, which is None for a single episode."""

    mean: float
    low: float | None
    high: float | None


def resampled_means(figures: Floats, *, over_runs: bool = True) -> Floats:
    """From `(training seeds, episodes)`. Both axes are resampled, or with `over_runs` off only the episodes."""
    runs, episodes = figures.shape
    by_run = _weights(episodes, 0) @ figures.T
    means: Floats = (by_run * _weights(runs, 1)).sum(axis=1) if over_runs else by_run.mean(axis=1)
    return means


def scores(cost: Floats, droop: Floats, bound: Floats) -> Floats | None:
    """0 for droop and 100 for the bound. None where droop leaves nothing to gain."""
    gap = droop - bound
    if gap[0] <= 1e-9:
        return None
    return 100 * (droop - cost) / np.where(gap > 1e-9, gap, gap[0])


def estimate(means: Floats, episodes: int) -> Estimate:
    low, high = np.percentile(means[1:], [2.5, 97.5]).tolist()
    if episodes == 1:
        return Estimate(mean=_tidy(means[0]), low=None, high=None)
    return Estimate(mean=_tidy(means[0]), low=_tidy(low), high=_tidy(high))


def _tidy(value: float) -> float:
    return float(f"{value:.6g}") + 0.0


@functools.lru_cache(maxsize=8)
def _weights(count: int, seed: int) -> Floats:
    generator = np.random.RandomState(seed)  # NumPy keeps this generator's stream fixed
    drawn = [np.bincount(generator.randint(count, size=count), minlength=count) for _ in range(RESAMPLES)]
    return np.array([np.ones(count), *drawn]) / count
