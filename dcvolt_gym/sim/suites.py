"""Which tasks make up each suite, and which suites rank: benchmarks/suites.toml, read by name alone."""

import functools
import tomllib
from collections.abc import Iterable
from typing import Any

from dcvolt_gym.support.paths import shipped

FIELD, BATTERY, CHALLENGE, PAPER = "field", "battery", "challenge", "paper"
RECORDED, PUBLISHED_FEEDERS, OTHER = "recorded", "published", "other"
USUAL_ZERO = "droop"


def suites() -> dict[str, list[str]]:
    return {name: suite["tasks"] for name, suite in _definitions().items()}


def default_suites() -> list[str]:
    """Return the suites that `dcvolt bench` plays when none is named, which need no file of the user's."""
    return [name for name, suite in _definitions().items() if suite.get("default")]


def ranked_suites() -> list[str]:
    """Return the suites that have a ranking. The first is the headline."""
    return [name for name, suite in _definitions().items() if suite.get("ranked")]


def zero_of(suite: str) -> str:
    """Return the policy that scores 0 on the suite's tasks."""
    zero: str = _definitions().get(suite, {}).get("zero", USUAL_ZERO)
    return zero


def runs_on(task: str, training_seeds: int) -> int:
    """Return how many times a policy plays `task`: once for each training seed, up to its suite's limit."""
    limit: int = _definitions().get(suite_of(task), {}).get("training_seeds", training_seeds)
    return max(min(training_seeds, limit), 1)


def suite_of(task: str) -> str:
    base, recorded, _ = task.partition("@")
    if recorded:
        return RECORDED if base in suites()[RECORDED] else OTHER
    return next((suite for suite, tasks in suites().items() if suite != RECORDED and task in tasks), OTHER)


def task_order(task: str) -> tuple[int, int, str]:
    """Return a key that sorts tasks as the suites list them."""
    suite = suite_of(task)
    return [*suites(), OTHER].index(suite), 0 if suite in (RECORDED, OTHER) else suites()[suite].index(task), task


def short_name(task: str) -> str:
    return task.replace("-v0", "", 1)


def short_names(tasks: Iterable[str]) -> str:
    return ", ".join(map(short_name, sorted(tasks, key=task_order)))


@functools.cache
def _definitions() -> dict[str, dict[str, Any]]:
    table = tomllib.loads(shipped("benchmarks", "suites.toml").read_text(encoding="utf-8"))
    return {name: suite for name, suite in table.items() if name != "version"}
