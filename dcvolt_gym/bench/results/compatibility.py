"""The one place that decides whether two results belong together: in a file, in a folder, or on a leaderboard.

A `..._conflict` is None, or words that follow "a result".
"""

import re

import numpy as np

from dcvolt_gym.bench.results.files import Entry, Outcome
from dcvolt_gym.bench.results.tolerance import FLOOR, figure_differences

SAME_COST = 1e-3  # as a share of each episode's


def episodes_conflict(first: Entry, second: Entry, *, same_count: bool) -> str | None:
    """Say how the two differ, if they were played on other episodes or on other versions of a task."""
    for setting in ("split", "seed", *["episodes"] * same_count):
        if getattr(first, setting) != getattr(second, setting):
            return f"for --{setting} {getattr(first, setting)}, not {getattr(second, setting)}"
    ours = {_unversioned(name): name for name in first.tasks}
    for name, task in second.tasks.items():
        if (own := ours.get(_unversioned(name))) and not (own == name and task.is_same_task(first.tasks[own])):
            return f"for another version of {name}"
    return None


def source_conflict(stored: Entry, planned: Entry) -> str | None:
    """Say how a stored result is plainly another policy's, if it is. A shipped policy is itself in every release."""
    if stored.policy != planned.policy:
        return f"of '{stored.policy}'"
    same = (source_digest(stored.digest), stored.training_seeds) == (planned.digest, planned.training_seeds)
    return None if same or planned.shipped else f"of {planned.policy} with other source or weights"


def is_proven(stored: Entry, planned: Entry, *, is_code: bool) -> bool:
    """Say whether stored figures can be kept unplayed. Those of a user's code, which may depend on anything, cannot."""
    return not is_code and (stored.digest, stored.packages) == (planned.digest, planned.packages)


def is_one_policy(first: Entry, second: Entry) -> bool:
    """Say whether two files under one name may make one entry."""
    shared = set(first.with_status("ok")) & set(second.with_status("ok"))
    pairs = [(first.tasks[name].outcome, second.tasks[name].outcome) for name in shared]
    if first.shipped:
        return first.digest == second.digest or not any(figure_differences(*pair) for pair in pairs)
    if first.digest == second.digest:
        # A policy's noise may depend on the size of its batch, so only equal counts can be compared.
        return first.episodes != second.episodes or not any(figure_differences(*pair) for pair in pairs)
    # An edit that left every shared figure as it was, such as a new comment, makes no new policy.
    return bool(pairs) and all(same_figures(*pair) for pair in pairs)


def same_figures(first: Outcome, second: Outcome) -> bool:
    """Say whether two outcomes have the same costs on the episodes that both have."""
    if (first.status, len(first.runs)) != (second.status, len(second.runs)):
        return False
    runs = zip(first.runs, second.runs, strict=True)
    costs = np.array([pair for ours, theirs in runs for pair in zip(ours["cost"], theirs["cost"], strict=False)])
    return not len(costs) or bool(np.allclose(costs[:, 0], costs[:, 1], SAME_COST, SAME_COST * FLOOR))


def source_digest(digest: str) -> str:
    """Leave out what follows a plus in a result's digest, which is of the files that the policy was seen to load."""
    return digest.partition("+")[0]


def _unversioned(task: str) -> str:
    return re.sub(r"^(\w+)-v\d+(?![\w.])", r"\1", task)
