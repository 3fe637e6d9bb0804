"""Scores and paired differences, each on the episodes that the policies concerned all have."""

from collections.abc import Mapping, Sequence

import numpy as np

from dcvolt_gym.bench.report.intervals import Jackknife, Sample, jackknife
from dcvolt_gym.bench.results.files import Entry
from dcvolt_gym.sim.suites import suite_of, zero_of
from dcvolt_gym.support.arrays import Floats

LEAST_GAP = 1e-9  # p.u. between a suite's zero and the bound, below which there is nothing to gain and no score


def mean_score(
    entry: Entry, tasks: Sequence[str], others: Mapping[str, Entry], over: str | None = None
) -> Jackknife | None:
    """Average over `tasks` the score, 0 for the suite's zero and 100 for the bound, or its lead `over` another."""
    samples = []
    for task in tasks:
        zero = others.get(zero_of(suite_of(task)))
        costs = _paired_costs(task, [entry, others.get(over) if over else zero, zero, others.get("bound")])
        if not costs or costs[2].figures.mean() - costs[3].figures.mean() <= LEAST_GAP:
            return None
        samples += costs
    usual_gaps = np.array(
        [[zero.figures.mean() - bound.figures.mean()] for zero, bound in zip(samples[2::4], samples[3::4], strict=True)]
    )

    def score(means: Floats) -> Floats:
        cost, base, zero, bound = (means[place::4] for place in range(4))
        scores: Floats = 100 * (base - cost) / np.where(zero - bound > LEAST_GAP, zero - bound, usual_gaps)
        return scores.mean(axis=0)  # type: ignore[no-any-return]

    return jackknife(score, samples)


def cost_difference(entry: Entry, task: str, rival: Entry | None) -> Jackknife | None:
    costs = _paired_costs(task, [entry, rival])
    return jackknife(lambda means: means[0] - means[1], costs) if costs else None


def _paired_costs(task: str, entries: Sequence[Entry | None]) -> list[Sample]:
    """Return each entry's costs on the episodes that all have, or nothing unless all have played the task."""
    played = [entry for entry in entries if entry and task in entry.with_status("ok")]
    if len(played) < len(entries):
        return []
    costs = [np.array([run["cost"] for run in entry.tasks[task].outcome.runs]) for entry in played]
    count = min(figures.shape[1] for figures in costs)
    return [Sample(entry.policy, figures[:, :count]) for entry, figures in zip(played, costs, strict=True)]
