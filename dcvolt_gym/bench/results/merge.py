"""Bringing result files together, and refusing those that cannot be compared."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path

from dcvolt_gym.bench.results.compatibility import episodes_conflict, is_one_policy
from dcvolt_gym.bench.results.files import Entry, TaskResult
from dcvolt_gym.control.loading.lookup import SHIPPED_MARK
from dcvolt_gym.support.errors import InputError, notify


def merge(files: Mapping[Path, Entry]) -> list[Entry]:
    """Make one entry of each policy's files. Of a task that several hold, the first with the most episodes counts."""
    outdated: dict[Path, set[str]] = {path: set() for path in files}
    for (first_path, first), (path, entry) in combinations(files.items(), 2):
        if conflict := episodes_conflict(entry, first, same_count=False):
            raise InputError(
                f"Beside {first_path}, {path} is a result {conflict}. A leaderboard holds one set of episodes: "
                "leave one out, or run it again with the other's options, scenario and logs."
            )
        if first.identity != entry.identity or is_one_policy(first, entry):
            continue
        if not entry.shipped or _release(first) == _release(entry):
            raise InputError(
                f"{first_path} and {path} hold different policies named '{entry.policy}'. "
                "Leave one out, or run one again with --name."
            )
        older, newer = sorted((first_path, path), key=lambda each: _release(files[each]))
        outdated[older] |= set(files[newer].with_status("ok"))
        notify(f"{older} holds an earlier release's {entry.policy}. It counts only on tasks that {newer} lacks.")
    merged: dict[tuple[str, str | None], Entry] = {}
    for path, entry in files.items():
        tasks = {name: task for name, task in entry.tasks.items() if name not in outdated[path]}
        first = merged.setdefault(entry.identity, entry.model_copy(update={"tasks": tasks}))
        better = {name: task for name, task in tasks.items() if _worth(task) > _worth(first.tasks.get(name))}
        merged[entry.identity] = first.model_copy(update={"tasks": first.tasks | better})
    return with_distinct_names(list(merged.values()))


def with_distinct_names(entries: Sequence[Entry]) -> list[Entry]:
    """Mark the name of each shipped policy that stands beside a user's of that name. The user's stays as it is."""
    taken, named = {entry.policy for entry in entries if not entry.shipped}, []
    for entry in entries:
        name = entry.policy
        while entry.shipped and name in taken:
            name += SHIPPED_MARK
        named.append(entry.model_copy(update={"policy": name}))
    return named


def _release(entry: Entry) -> list[int]:
    return [int(number) for number in re.findall(r"\d{1,9}", entry.packages.get("dcvolt-gym", ""))[:3]]


def _worth(task: TaskResult | None) -> tuple[int, int]:
    status, runs = (task.outcome.status, task.outcome.runs) if task else ("absent", [])
    return ("absent", "pending", "n/a", "ok", "failed").index(status), sum(len(run["cost"]) for run in runs)
