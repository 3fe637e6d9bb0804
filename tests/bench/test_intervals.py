"""How often the intervals hold the true value, in seeded simulations. `-s` prints the shares."""

import numpy as np
import pytest
from bench_samples import CHALLENGE

from dcvolt_gym.bench.report.intervals import Sample, estimate, jackknife, mean_estimate
from dcvolt_gym.bench.results.files import PUBLISHED, read_entry

TRIALS = 600
LEAST_COVERAGE = 0.92


@pytest.fixture(scope="module")
def published():
    """Costs as (policies, tasks, episodes). Draws from these episodes have our skew, and a known mean."""
    names = ("droop", "bound", "tuned-droop", "none", "switching", "volt-var", "bptt", "ppo")
    entries = [read_entry(PUBLISHED / f"{name}.json") for name in names]
    return np.array([[entry.tasks[task].outcome.runs[0]["cost"] for task in CHALLENGE] for entry in entries])


def holds(interval, truth):
    return interval["low"] <= truth <= interval["high"]


def score(means):
    cost, droop, bound = np.split(means, 3)
    return (100 * (droop - cost) / (droop - bound)).mean(axis=0)


def difference(means):
    return means[0] - means[1]


@pytest.mark.parametrize("episodes", [4, 8, 32])
@pytest.mark.parametrize("seed_sd", [0, 0.3])
def test_coverage_on_the_published_costs(published, episodes, seed_sd):
    """With `seed_sd`, each agent has three seeds, which differ by more than 32 episodes' mean does."""
    rng, hits = np.random.default_rng(0), []

    def seeds(costs):
        factors = rng.lognormal(-(seed_sd**2) / 2, seed_sd, (3 if seed_sd else 1, 1))
        return [factors * each for each in costs]

    for _ in range(TRIALS):
        policy, task = rng.integers(3, len(published)), rng.integers(len(CHALLENGE))
        drawn, true = published[..., rng.integers(32, size=episodes)], published.mean(axis=2)
        ours, theirs = seeds(drawn[policy]), seeds(drawn[2])
        anchors = [Sample("anchor", each[None]) for each in (*drawn[0], *drawn[1])]
        overall = [Sample("ours", each) for each in ours] + anchors
        hits.append(
            [
                holds(mean_estimate(ours[task]), true[policy, task]),
                holds(
                    estimate(jackknife(difference, [overall[task], Sample("theirs", theirs[task])])),
                    true[policy, task] - true[2, task],
                ),
                holds(estimate(jackknife(score, overall[task::6])), score(true[[policy, 0, 1], task])),
                holds(estimate(jackknife(score, overall)), score(true[[policy, 0, 1]].ravel())),
            ]
        )
    coverage = np.mean(hits, axis=0)
    print("cost, difference, task's score, suite's score:", episodes, seed_sd, coverage.round(3))
    assert coverage.min() >= LEAST_COVERAGE


@pytest.mark.parametrize("episodes", [4, 8, 32])
def test_coverage_on_costs_with_a_longer_tail_than_ours(episodes):
    sd = 0.75  # a skewness of 3.3, where the published costs' is at most 1.7
    samples = np.random.default_rng(0).lognormal(-(sd**2) / 2, sd, (2000, 1, episodes))
    coverage = np.mean([holds(mean_estimate(sample), 1) for sample in samples])
    print("lognormal:", episodes, coverage)
    assert LEAST_COVERAGE <= coverage < 0.99


def test_without_skew_it_is_students_interval():
    found = mean_estimate(np.array([[10.0, 11, 12, 13]]))
    half = 5.3919 * np.std([10, 11, 12, 13], ddof=1) / 2  # t with 3 degrees of freedom, 0.625% in each tail
    assert found == pytest.approx({"mean": 11.5, "low": 11.5 - half, "high": 11.5 + half}, rel=1e-4)
