"""Means, intervals, scores and ranks: a pure function of result files. This is what `--json` prints."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from dcvolt_gym.bench.report.intervals import Estimate, estimate, mean_estimate
from dcvolt_gym.bench.report.scores import cost_difference, mean_score
from dcvolt_gym.bench.results.files import MAIN_METRICS, Entry, Outcome
from dcvolt_gym.sim.suites import CHALLENGE, ranked_suites, short_name, suite_of, suites, task_order, zero_of
from dcvolt_gym.support.errors import InputError, suggest

RANKED_EPISODES = 32
RIVAL = "tuned-droop"
SUITE_METRICS = ("violation_rms", "effort_rms", "cost")
SITE_METRICS = ("ramp_violation_rms", "battery_cycles", "pst")  # shown too, where sites have devices


class TaskFigures(TypedDict):
    status: str
    reason: str | None
    episodes: NotRequired[int]
    runs: NotRequired[int]  # training seeds played
    violation_rms: NotRequired[Estimate]
    violation_peak: NotRequired[Estimate]
    effort_rms: NotRequired[Estimate]
    cost: NotRequired[Estimate]
    score: NotRequired[Estimate]
    cost_difference: NotRequired[Estimate]  # its cost minus the rival's, paired
    unranked_means: NotRequired[dict[str, float]]


class SuiteStanding(TypedDict):
    """An entry's place in one suite, which depends on its results for that suite alone."""

    status: str  # complete, partial or failed
    reason: str | None  # why it has no rank
    track: str | None
    rank: int | None
    track_rank: int | None
    score: Estimate | None
    score_difference: Estimate | None  # its score minus the rival's, paired
    means: dict[str, float] | None  # of each task's mean SUITE_METRICS, and any SITE_METRICS


class Standing(SuiteStanding):
    """The inherited keys are the challenge suite's, except `status`, which covers every task."""

    policy: str
    shipped: bool
    track_claimed: bool
    training_seeds: int
    suites: dict[str, SuiteStanding]
    tasks: dict[str, TaskFigures]


class RankedSuite(TypedDict):
    zero: str
    tasks: list[str]  # those on this board


class Board(TypedDict):
    split: str
    seed: int
    against: str
    suites: dict[str, RankedSuite]  # the headline first
    tasks: dict[str, dict[str, Any]]
    entries: list[Standing]


def standings(entries: Sequence[Entry], against: str = RIVAL) -> Board:
    """Rank entries that share their split, seed and task versions: best first, by the challenge suite if any."""
    by_name = {entry.policy: entry for entry in entries}
    if against not in by_name and against != RIVAL:
        raise InputError(f"--against names '{against}', which has no result here. {suggest(against, by_name)}")
    tasks = {name: task for entry in entries for name, task in entry.tasks.items()}
    facts = {
        name: {
            "suite": suite_of(name),
            "fingerprint": tasks[name].fingerprint,
            "bound_is_estimate": tasks[name].physics == "ac" or tasks[name].site_devices,
            "site_devices": tasks[name].site_devices,
            "recordings": [source.model_dump() for source in tasks[name].recordings],
        }
        for name in sorted(tasks, key=task_order)
    }
    played = {
        suite: RankedSuite(zero=zero_of(suite), tasks=members)
        for suite in ranked_suites()
        if (members := [name for name in suites()[suite] if name in tasks])
    }
    places = {suite: _ranking(by_name, suite, against) for suite in {*played, CHALLENGE}}
    rows = []
    for entry in entries:
        overall = places[CHALLENGE][entry.policy].copy()
        overall["status"] = _status(entry.tasks, entry)
        if not set(suites()[CHALLENGE]) <= set(entry.tasks):  # it sought no rank there, so any fault says more
            overall["reason"] = _why_unfinished(list(entry.tasks), entry) or overall["reason"]
        row = Standing(
            policy=entry.policy,
            shipped=bool(entry.shipped),
            **overall,
            track_claimed=any(task.outcome.claim for task in entry.tasks.values()),
            training_seeds=len(entry.training_seeds),
            suites={suite: places[suite][entry.policy] for suite in played},
            tasks=_task_figures(entry, by_name, against),
        )
        rows.append(row)
    rows, first = best_first(rows, CHALLENGE if CHALLENGE in played else next(iter(played), None)), entries[0]
    return Board(split=first.split, seed=first.seed, against=against, suites=played, tasks=facts, entries=rows)


def best_first(rows: Iterable[Standing], suite: str | None) -> list[Standing]:
    def place(row: Standing) -> tuple[bool, bool, float, str]:
        own = row["suites"][suite] if suite else row
        behind = -own["score"]["mean"] if own["score"] else 1e300
        return row["status"] != "complete" and not own["score"], not own["rank"], behind, row["policy"]

    return sorted(rows, key=place)


def _ranking(entries: Mapping[str, Entry], suite: str, against: str) -> dict[str, SuiteStanding]:
    rows = {name: _suite_standing(entry, suite, entries, against) for name, entry in entries.items()}
    ranked = [(row["score"]["mean"], row) for row in rows.values() if row["score"] and not row["reason"]]
    for score, row in ranked:
        ahead = [other for better, other in ranked if better > score]
        row["rank"], row["track_rank"] = 1 + len(ahead), 1 + sum(other["track"] == row["track"] for other in ahead)
    return rows


def _suite_standing(entry: Entry, suite: str, others: Mapping[str, Entry], against: str) -> SuiteStanding:
    members = suites()[suite]
    held = [name for name in members if name in entry.tasks]
    score, lead = mean_score(entry, members, others), mean_score(entry, members, others, over=against)
    found = {entry.tasks[name].outcome.track for name in held or entry.tasks}
    track = next((track for track in ("privileged", "central", "local") if track in found), None)
    reason = _why_unfinished(held, entry)
    if reason is None:
        if track == "privileged":
            reason = "privileged"
        elif not set(members) <= set(entry.with_status("ok")):
            reason = f"not on every {suite} task"
        elif score is None:
            reason = f"no score without results for {zero_of(suite)} and bound"
        elif score.episodes < RANKED_EPISODES:
            reason = f"fewer than {RANKED_EPISODES} episodes"
    shown = SUITE_METRICS + SITE_METRICS * any(entry.tasks[name].site_devices for name in held)
    return SuiteStanding(
        status=_status(held, entry),
        reason=reason,
        track=track,
        rank=None,
        track_rank=None,
        score=estimate(score) if score else None,
        score_difference=estimate(lead) if score and lead else None,
        means={metric: _mean_over(entry, members, metric) for metric in shown} if score else None,
    )


def _mean_over(entry: Entry, tasks: Sequence[str], metric: str) -> float:
    """Average a metric over tasks, training seeds and episodes. A run leaves out a metric that is 0 throughout."""
    means = [[np.mean(run.get(metric, 0.0)) for run in entry.tasks[name].outcome.runs] for name in tasks]
    return float(f"{np.mean(means):.6g}")


def _task_figures(entry: Entry, others: Mapping[str, Entry], against: str) -> dict[str, TaskFigures]:
    tasks = {}
    for name in sorted(entry.tasks, key=task_order):
        tasks[name] = figures = _figures(entry.tasks[name].outcome)
        if score := mean_score(entry, [name], others):
            figures["score"] = estimate(score)
        if difference := cost_difference(entry, name, others.get(against)):
            figures["cost_difference"] = estimate(difference)
    return tasks


def _figures(outcome: Outcome) -> TaskFigures:
    figures: Any = {"status": outcome.status, "reason": outcome.reason}
    if runs := outcome.runs:
        figures["episodes"] = len(runs[0]["cost"])
        figures["runs"] = len(runs)
        for metric in MAIN_METRICS:
            figures[metric] = mean_estimate(np.array([run[metric] for run in runs]))
        figures["unranked_means"] = {
            metric: float(f"{np.mean([np.mean(run.get(metric, 0.0)) for run in runs]):.3g}")
            for metric in dict.fromkeys(metric for run in runs for metric in run if metric not in MAIN_METRICS)
        }
    complete: TaskFigures = figures
    return complete


def _status(tasks: Iterable[str], entry: Entry) -> str:
    found = {entry.tasks[name].outcome.status for name in tasks}
    return "failed" if "failed" in found else "partial" if "pending" in found else "complete"


def _why_unfinished(tasks: Sequence[str], entry: Entry) -> str | None:
    if failed := sorted(set(entry.with_status("failed")) & set(tasks), key=task_order):
        return f"failed on {short_name(failed[0])}: {entry.tasks[failed[0]].outcome.reason}"
    if pending := set(entry.with_status("pending")) & set(tasks):
        return f"partial: {len(pending)} of its {len(tasks)} tasks are still to be played"
    return None
