"""Bringing result files together, and refusing those that cannot be compared."""

import re
from collections.abc import Mapping
from pathlib import Path

from dcvolt_gym.bench.results.files import Entry, TaskResult
from dcvolt_gym.control.lookup import PRIVILEGED, REFERENCES
from dcvolt_gym.support.errors import InputError


def merge(files: Mapping[Path, Entry]) -> list[Entry]:
    """One entry for each policy. Of a task that several of its files hold, the first with the most episodes counts."""
    _check_comparable(files)
    merged: dict[str, tuple[Path, Entry]] = {}
    for path, entry in files.items():
        first_path, first = merged.setdefault(entry.policy, (path, entry))
        if first.digest != entry.digest and not _agree(first, entry):
            raise InputError(
                f"{first_path} and {path} hold different policies named '{entry.policy}'. "
                "Leave one out, or run one again with --name."
            )
        better = {name: task for name, task in entry.tasks.items() if _worth(task) > _worth(first.tasks.get(name))}
        merged[entry.policy] = first_path, first.model_copy(update={"tasks": first.tasks | better})
    return [entry for _, entry in merged.values()]


def _check_comparable(files: Mapping[Path, Entry]) -> None:
    first_path, first = next(iter(files.items()))
    versions: dict[str, tuple[Path, str, str]] = {}
    for path, entry in files.items():
        if (entry.split, entry.seed) != (first.split, first.seed):
            raise InputError(
                f"{path} is for seed {entry.seed} of the {entry.split} split, and {first_path} for seed {first.seed} "
                f"of {first.split}. One leaderboard holds one set of episodes: leave one out, or run it again."
            )
        for name, task in entry.tasks.items():
            other_path, *other = versions.setdefault(re.sub(r"-v\d+\b", "", name), (path, name, task.fingerprint))
            if other != [name, task.fingerprint]:
                raise InputError(
                    f"{path} has {name} ({task.fingerprint}), and {other_path} another version of that task, "
                    f"{other[0]} ({other[1]}). Run both with one release and the same scenario and logs."
                )


def _agree(first: Entry, second: Entry) -> bool:
    """A change of source that left every shared figure as it was, such as a new comment, makes no new policy."""
    shared = set(first.with_status("ok")) & set(second.with_status("ok"))
    runs = [(first.tasks[name].outcome.runs, second.tasks[name].outcome.runs) for name in shared]
    return (bool(runs) or first.policy in REFERENCES + PRIVILEGED) and all(
        len(ours) == len(theirs) and abs(cost - other) <= 1e-3 * cost
        for ours, theirs in runs
        for cost, other in zip(ours[0]["cost"], theirs[0]["cost"], strict=False)
    )


def _worth(task: TaskResult | None) -> tuple[int, int]:
    if task is None:
        return -1, 0
    outcome = task.outcome
    return ("pending", "n/a", "ok", "failed").index(outcome.status), sum(len(run["cost"]) for run in outcome.runs)
