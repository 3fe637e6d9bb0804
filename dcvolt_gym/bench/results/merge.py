"""Bringing result files together, and refusing those that cannot be compared."""

from collections.abc import Mapping
from itertools import combinations
from pathlib import Path

from dcvolt_gym.bench.results.compatibility import episodes_conflict, is_one_policy
from dcvolt_gym.bench.results.files import Entry, TaskResult
from dcvolt_gym.support.errors import InputError


def merge(files: Mapping[Path, Entry]) -> list[Entry]:
    """One entry for each policy. Of a task that several of its files hold, the first with the most episodes counts."""
    for (first_path, first), (path, entry) in combinations(files.items(), 2):
        if conflict := episodes_conflict(entry, first, same_count=False):
            raise InputError(
                f"Beside {first_path}, {path} is a result {conflict}. A leaderboard holds one set of episodes: "
                "leave one out, or run it again with the other's options, scenario and logs."
            )
        if first.policy == entry.policy and not is_one_policy(first, entry):
            raise InputError(
                f"{first_path} and {path} hold different policies named '{entry.policy}'. "
                "Leave one out, or run one again with --name."
            )
    merged: dict[str, Entry] = {}
    for entry in files.values():
        first = merged.setdefault(entry.policy, entry)
        better = {name: task for name, task in entry.tasks.items() if _worth(task) > _worth(first.tasks.get(name))}
        merged[entry.policy] = first.model_copy(update={"tasks": first.tasks | better})
    return list(merged.values())


def _worth(task: TaskResult | None) -> tuple[int, int]:
    if task is None:
        return -1, 0
    outcome = task.outcome
    return ("pending", "n/a", "ok", "failed").index(outcome.status), sum(len(run["cost"]) for run in outcome.runs)
