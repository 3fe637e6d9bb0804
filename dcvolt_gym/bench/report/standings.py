"""Means, intervals, scores and ranks: a pure function of result files. This is what `--json` prints."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from dcvolt_gym.bench.report.intervals import Estimate, estimate, resampled_means, scores
from dcvolt_gym.bench.results.files import MAIN_METRICS, Entry, Outcome
from dcvolt_gym.bench.suites import RANKED, short_name, suite_of, suites, task_order
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError, suggest

RANKED_EPISODES = 32
RIVAL = "tuned-droop"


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


class Standing(TypedDict):
    policy: str
    status: str  # complete, partial or failed
    reason: str | None  # why it has no rank
    track: str | None
    track_claimed: bool
    training_seeds: int
    rank: int | None
    track_rank: int | None
    score: Estimate | None
    score_difference: Estimate | None  # its score minus the rival's, paired
    tasks: dict[str, TaskFigures]


class Board(TypedDict):
    split: str
    seed: int
    against: str
    tasks: dict[str, dict[str, Any]]
    entries: list[Standing]


def standings(entries: Sequence[Entry], against: str = RIVAL) -> Board:
    """`entries` share their split, seed and task versions. They come back best first."""
    by_name = {entry.policy: entry for entry in entries}
    if against not in by_name and against != RIVAL:
        raise InputError(f"--against names '{against}', which has no result here. {suggest(against, by_name)}")
    rows = [_standing(entry, by_name, against) for entry in entries]
    ranked = [(row["score"]["mean"], row) for row in rows if row["score"] and not row["reason"]]
    for score, row in ranked:
        ahead = [other for better, other in ranked if better > score]
        row["rank"], row["track_rank"] = 1 + len(ahead), 1 + sum(other["track"] == row["track"] for other in ahead)
    tasks = {name: task for entry in entries for name, task in entry.tasks.items()}
    facts = {
        name: {
            "suite": suite_of(name),
            "fingerprint": tasks[name].fingerprint,
            "bound_is_estimate": tasks[name].physics == "ac",
            "recordings": [source.model_dump() for source in tasks[name].recordings],
        }
        for name in sorted(tasks, key=task_order)
    }
    first = entries[0]
    return Board(split=first.split, seed=first.seed, against=against, tasks=facts, entries=sorted(rows, key=_place))


def task_scores(entry: Entry, task: str, others: dict[str, Entry], *, over_runs: bool = True) -> Floats | None:
    """Resampled scores, on the episodes that `entry` shares with droop and the bound."""
    costs = _paired_costs(task, [entry, others.get("droop"), others.get("bound")], over_runs=over_runs)
    return scores(*costs) if costs else None


def _standing(entry: Entry, others: dict[str, Entry], against: str) -> Standing:
    rival, tasks = others.get(against), {}
    for name in sorted(entry.tasks, key=task_order):
        tasks[name] = figures = _figures(entry.tasks[name].outcome)
        if (resampled := task_scores(entry, name, others)) is not None:
            figures["score"] = estimate(resampled, figures["episodes"])
        if costs := _paired_costs(name, [entry, rival]):
            figures["cost_difference"] = estimate(costs[0] - costs[1], figures["episodes"])

    status = "failed" if entry.with_status("failed") else "partial" if entry.with_status("pending") else "complete"
    overall, lead = [], []
    anchors = [others.get("droop"), others.get("bound")]
    for name in suites()[RANKED]:
        overall.append(task_scores(entry, name, others))
        if costs := _paired_costs(name, [entry, rival, *anchors]):
            ours, theirs = scores(costs[0], *costs[2:]), scores(costs[1], *costs[2:])
            lead.append(None if ours is None or theirs is None else ours - theirs)
    episodes = min(_shared_episodes(name, [entry, *anchors]) for name in suites()[RANKED])
    score = _overall(overall, episodes) if status == "complete" else None
    outcomes = [task.outcome for task in entry.tasks.values()]
    found = {outcome.track for outcome in outcomes}
    track = next((track for track in ("privileged", "central", "local") if track in found), None)
    return Standing(
        policy=entry.policy,
        status=status,
        reason=_why_unranked(entry, track, score, episodes),
        track=track,
        track_claimed=any(outcome.claim for outcome in outcomes),
        training_seeds=len(entry.training_seeds),
        rank=None,
        track_rank=None,
        score=score,
        score_difference=_overall(lead, episodes) if score else None,
        tasks=tasks,
    )


def _figures(outcome: Outcome) -> TaskFigures:
    figures: Any = {"status": outcome.status, "reason": outcome.reason}
    if runs := outcome.runs:
        figures["episodes"] = episodes = len(runs[0]["cost"])
        figures["runs"] = len(runs)
        for metric in MAIN_METRICS:
            figures[metric] = estimate(resampled_means(np.array([run[metric] for run in runs])), episodes)
        figures["unranked_means"] = {
            metric: float(f"{np.mean([np.mean(run.get(metric, 0.0)) for run in runs]):.3g}")
            for metric in dict.fromkeys(metric for run in runs for metric in run if metric not in MAIN_METRICS)
        }
    complete: TaskFigures = figures
    return complete


def _overall(by_task: Sequence[Floats | None], episodes: int) -> Estimate | None:
    known = [each for each in by_task if each is not None]
    return estimate(np.mean(known, axis=0), episodes) if len(known) == len(suites()[RANKED]) else None


def _costs(task: str, entry: Entry | None) -> Floats:
    runs = entry.tasks[task].outcome.runs if entry and task in entry.tasks else []
    return np.array([run["cost"] for run in runs] or [[]])


def _shared_episodes(task: str, entries: Sequence[Entry | None]) -> int:
    return min(int(_costs(task, entry).shape[1]) for entry in entries)


def _paired_costs(task: str, entries: Sequence[Entry | None], *, over_runs: bool = True) -> list[Floats]:
    """Each entry's resampled mean cost on the episodes that all have. Empty if there are none."""
    count = _shared_episodes(task, entries)
    return [resampled_means(_costs(task, entry)[:, :count], over_runs=over_runs) for entry in entries if count]


def _why_unranked(entry: Entry, track: str | None, score: Estimate | None, episodes: int) -> str | None:
    if failed := sorted(entry.with_status("failed"), key=task_order):
        return f"failed on {short_name(failed[0])}: {entry.tasks[failed[0]].outcome.reason}"
    if pending := entry.with_status("pending"):
        return f"partial: {len(pending)} of its {len(entry.tasks)} tasks are still to be played"
    if track == "privileged":
        return "privileged"
    if not set(suites()[RANKED]) <= set(entry.with_status("ok")):
        return "not on every challenge task"
    if score is None:
        return "no score without results for droop and bound"
    return f"fewer than {RANKED_EPISODES} episodes" if episodes < RANKED_EPISODES else None


def _place(row: Standing) -> tuple[bool, bool, float, str]:
    return row["status"] != "complete", not row["rank"], -row["score"]["mean"] if row["score"] else 1e300, row["policy"]
