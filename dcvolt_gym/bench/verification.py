"""Playing a result again: on its own episodes, and on ones that nobody can have memorised."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from dcvolt_gym.bench.report.intervals import Jackknife
from dcvolt_gym.bench.report.scores import mean_score
from dcvolt_gym.bench.results.compatibility import source_digest
from dcvolt_gym.bench.results.files import Entry
from dcvolt_gym.bench.results.tolerance import differences, largest_gap
from dcvolt_gym.bench.running.runner import Episodes, run_benchmark
from dcvolt_gym.bench.running.selection import BenchTask, named_tasks, suite_tasks
from dcvolt_gym.control.loading.lookup import SHIPPED_MARK
from dcvolt_gym.play.policies import LoadedPolicy, load_policy, load_seeds
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.suites import (
    CHALLENGE,
    PAPER,
    PUBLISHED_FEEDERS,
    RECORDED,
    default_suites,
    ranked_suites,
    short_name,
    suite_of,
    suites,
    zero_of,
)
from dcvolt_gym.support.errors import InputError, notify, suggest
from dcvolt_gym.support.paths import task_names

FALSE_ALARMS = 0.001  # the chance aimed at that --fresh flags an honest policy
LEAST_FRESH_EPISODES = 8
LEAST_DROP = 1.0  # score points


class Check(NamedTuple):
    subject: str  # a task, or "overall"
    verdict: str  # identical, within tolerance, differs, not checked; carries over, does not carry over
    detail: str = ""

    @property
    def is_fault(self) -> bool:
        return self.verdict in ("differs", "does not carry over")


def policy_for(entry: Entry, policies: Sequence[str], limit: TimeLimit) -> LoadedPolicy:
    """Load the policy to verify. Only the user can name code to run; a file can name only a shipped policy."""
    if not policies and not entry.shipped:
        raise InputError(
            f"'{entry.policy}' is not a shipped policy, and verifying it runs its code. "
            "If you trust that code, name it with --policy."
        )
    found = load_seeds(policies or [f"{entry.shipped}{SHIPPED_MARK}"], None, limit)
    if found.digest != source_digest(entry.digest):
        notify(f"The source or weights of {found.name} are not those that the result was made with.")
    return found


def tasks_for(
    entry: Entry,
    names: Sequence[str],
    folder: Path | None,
    logs: Sequence[Path],
    options: Mapping[str, Any],
    feeders: Path | None = None,
) -> tuple[list[BenchTask], list[Check]]:
    """Rebuild the entry's tasks from what is shipped and what the user names, and say why the rest cannot be."""
    if logs and not names:
        raise InputError("--trace drives the tasks named with --task. Add the one that the result was made with.")
    held = {spelling.lower(): name for name in entry.tasks for spelling in (name, short_name(name))}
    given = {
        task.name: task for task in named_tasks([n for n in names if logs or not _is_ours(n, held)], logs, options)
    }
    for name in given.keys() - entry.tasks.keys():
        raise InputError(f"The result has no task {name}. {suggest(name, entry.tasks)}")
    asked = {*given, *(held[name.lower()] for name in names if not logs and _is_ours(name, held))} or set(entry.tasks)

    known = [task for suite in default_suites() for task in suite_tasks(suite)]
    known += named_tasks([name for name in task_names() if name in asked], (), {})
    if any(suite_of(name) == RECORDED for name in asked - given.keys()):
        try:
            known += suite_tasks(RECORDED, folder)
        except InputError:
            if folder:
                raise
    known += suite_tasks(PUBLISHED_FEEDERS, feeders=feeders) if feeders else []
    at_hand = {task.name: task for task in known} | given
    tasks, unchecked = [], []
    for name in filter(asked.__contains__, entry.tasks):
        if name in entry.with_status("pending"):
            unchecked.append(Check(name, "not checked", "the run was interrupted before it"))
        elif name not in at_hand:
            folders = {RECORDED: "--traces DIR", PUBLISHED_FEEDERS: "--feeders DIR"}
            need = folders.get(suite_of(name), entry.tasks[name].arguments)
            unchecked.append(Check(name, "not checked", f"it needs files of yours: pass {need}"))
        else:
            tasks.append(at_hand[name])
    if not tasks:
        raise InputError(f"Nothing can be checked. {unchecked[0].subject}: {unchecked[0].detail}.")
    return tasks, unchecked


def replay(entry: Entry, policy: LoadedPolicy, tasks: Sequence[BenchTask], workers: Workers) -> list[Check]:
    episodes = Episodes(entry.split, entry.seed, entry.episodes)
    [replayed] = run_benchmark([policy], tasks, episodes, workers, recompute_bound=True)
    checks = []
    for task in tasks:
        then, now = entry.tasks[task.name], replayed.tasks[task.name]
        faults = differences(then.outcome, now.outcome)
        if not then.is_same_task(now):
            faults.insert(0, "the task is another version: its fingerprints are not those in the file")
        if [source.sha256 for source in then.recordings] != [source.sha256 for source in now.recordings]:
            faults.insert(0, "its recording has another checksum")
        if faults:
            checks.append(Check(task.name, "differs", "; ".join(faults)))
        elif then.outcome.runs == now.outcome.runs:
            checks.append(Check(task.name, "identical", now.outcome.reason or ""))
        else:
            gap = 100 * largest_gap(then.outcome, now.outcome)
            checks.append(Check(task.name, "within tolerance", f"an episode's cost is up to {gap:.2g}% away"))
    return checks


def check_fresh_episodes(
    entry: Entry, policy: LoadedPolicy, tasks: Sequence[BenchTask], seed: int, workers: Workers
) -> list[Check]:
    """Compare the entry's scores with the policy's on the episodes of another `seed`."""
    if entry.episodes < LEAST_FRESH_EPISODES:
        raise InputError(f"--fresh needs a result with at least {LEAST_FRESH_EPISODES} episodes. Run it with more.")
    if seed == entry.seed:
        raise InputError(f"The result is for seed {seed} itself. Give --seed another, or leave it out.")
    tasks = [task for task in tasks if task.name in entry.with_status("ok")]
    # The paper suite ranks nothing, and its bound is slow.
    tasks = [task for task in tasks if suite_of(task.name) != PAPER] or tasks
    if not tasks:
        raise InputError("--fresh compares scores, and the result has none for these tasks. Choose others.")
    references = [
        load_policy(name) for name in dict.fromkeys([*(zero_of(suite_of(task.name)) for task in tasks), "bound"])
    ]
    episodes = Episodes(entry.split, entry.seed, entry.episodes)
    stored = {each.policy: each for each in run_benchmark(references, tasks, episodes, workers)}
    *drawn, fresh = run_benchmark([*references, policy], tasks, replace(episodes, seed=seed), workers)

    checks, pairs, redrawn = [], {}, {each.policy: each for each in drawn}
    groups = {task.name: [task.name] for task in tasks}
    for suite in ranked_suites():
        if set(suites()[suite]) <= set(groups):
            groups["overall" if suite == CHALLENGE else f"{suite} suite"] = suites()[suite]
    for subject, names in groups.items():
        then, now = mean_score(entry, names, stored), mean_score(fresh, names, redrawn)
        if then and now:
            pairs[subject] = then, now
        elif subject in fresh.with_status("failed", "n/a"):
            checks.append(Check(subject, "does not carry over", f"no result: {fresh.tasks[subject].outcome.reason}"))
        elif subject in fresh.tasks:
            checks.append(Check(subject, "not checked", "it has no score"))
    return checks + [compare_scores(subject, *pair, len(pairs)) for subject, pair in pairs.items()]


def compare_scores(subject: str, then: Jackknife, now: Jackknife, comparisons: int) -> Check:
    """Test whether the score dropped: a one-sided t test, with the sampling error of both sets of episodes."""
    error = np.hypot(then.episode_error, now.episode_error)
    allowed = max(float(stdtrit(then.episodes + now.episodes - 2, 1 - FALSE_ALARMS / comparisons) * error), LEAST_DROP)
    detail = (
        f"score {then.value:.1f} in the file, {now.value:.1f} on fresh episodes; chance allows a drop of {allowed:.1f}"
    )
    return Check(subject, "does not carry over" if then.value - now.value > allowed else "carries over", detail)


def _is_ours(name: str, held: Mapping[str, str]) -> bool:
    """Say whether `name` picks a task of the result, rather than a scenario file to read."""
    return name.lower() in held and not name.lower().endswith(".toml")
