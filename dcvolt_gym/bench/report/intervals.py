"""95% intervals for a function of mean figures, from the jackknife and Student's t. docs/leaderboard.md has the method.

Episode k is left out of every policy and task at once. That pairs the policies, and keeps the link between tasks
whose episodes of one number share their draws. A training seed is left out of its own policy alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import stdtrit

from dcvolt_gym.support.arrays import Floats

LEAST_EPISODES = 4
TAIL = 0.025
# A few episodes of a skewed cost often hold none from its long tail, and then look steadier than they are. So with n
# episodes each side is allowed only n / (n + this) of TAIL.
SMALL_SAMPLE = 12
SEED_TAIL = 0.02

Statistic = Callable[[Floats], Floats]  # from means as (samples, cases) to a value for each case


class Estimate(TypedDict):
    """A value and its 95% interval, which is None where there are too few episodes."""

    mean: float
    low: float | None
    high: float | None


class Sample(NamedTuple):
    policy: str
    figures: Floats  # (training seeds, episodes)


class Jackknife(NamedTuple):
    value: float
    episodes: int
    by_episode: Floats  # the value without each episode
    by_seed: list[Floats]  # for each policy with several training seeds, the value without each

    @property
    def episode_error(self) -> float:
        return _standard_error(self.by_episode)


def jackknife(statistic: Statistic, samples: Sequence[Sample]) -> Jackknife:
    counts = [sample.figures.shape[1] for sample in samples]
    means = np.array([[sample.figures.mean()] for sample in samples])
    by_episode = statistic(np.array([_without_each(each.figures.mean(axis=0), max(counts)) for each in samples]))
    by_seed = []
    for policy in dict.fromkeys(sample.policy for sample in samples if len(sample.figures) > 1):
        seeds = max(len(sample.figures) for sample in samples if sample.policy == policy)
        rows = [each.figures.mean(axis=1) if each.policy == policy else means[at] for at, each in enumerate(samples)]
        by_seed.append(statistic(np.array([_without_each(row, seeds) for row in rows])))
    return Jackknife(float(statistic(means)[0]), min(counts), by_episode, by_seed)


def estimate(found: Jackknife, *, positive: bool = False) -> Estimate:
    """Give a figure its 95% interval. `positive` is for one that cannot be below zero, such as a cost."""
    value, count = found.value, found.episodes
    if count < LEAST_EPISODES:
        return Estimate(mean=_tidy(value), low=None, high=None)
    t = float(stdtrit(count - 1, 1 - TAIL * count / (count + SMALL_SAMPLE)))
    # Johnson's correction for skew, used only to widen. Leaving out a high episode gives a low value, hence the sign.
    lean = -_skewness(found.by_episode) * (2 * t**2 + 1) / (6 * count**0.5)
    seeds = [stdtrit(len(values) - 1, 1 - SEED_TAIL) * _standard_error(values) for values in found.by_seed]
    below, above = (float(np.linalg.norm([(t + max(side, 0)) * found.episode_error, *seeds])) for side in (-lean, lean))
    low = max(value - below, 0.0) if positive else value - below
    return Estimate(mean=_tidy(value), low=_tidy(low), high=_tidy(value + above))


def mean_estimate(figures: Floats) -> Estimate:
    """Estimate the mean of a metric's `(training seeds, episodes)`, with its interval."""
    return estimate(jackknife(lambda means: means[0], [Sample("", figures)]), positive=True)


def _without_each(values: Floats, count: int) -> Floats:
    """Return the mean without value k, for each k up to `count`."""
    means = np.full(count, values.mean())
    if len(values) > 1:
        means[: len(values)] = (values.sum() - values) / (len(values) - 1)
    return means


def _standard_error(values: Floats) -> float:
    return float(values.std() * (len(values) - 1) ** 0.5)


def _skewness(values: Floats) -> float:
    """Return the skewness, or 0 where the values differ only by rounding."""
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread > 1e-12 * np.abs(values).max() else 0.0


def _tidy(value: float) -> float:
    return float(f"{float(f'{value:.12g}'):.6g}") + 0.0  # the first rounding makes a tie fall alike on any machine
