"""Which tasks make up each suite, known by name alone."""

import functools
import tomllib
from typing import Any

from dcvolt_gym.support.paths import shipped

RANKED, PAPER, RECORDED, OTHER = "challenge", "paper", "recorded", "other"
DEFAULT_SUITES = (RANKED, PAPER)


def suites() -> dict[str, list[str]]:
    return {name: suite["tasks"] for name, suite in _definitions().items()}


def runs_on(task: str, training_seeds: int) -> int:
    """How many times a policy plays `task`: once for each training seed, up to its suite's limit."""
    limit: int = _definitions().get(suite_of(task), {}).get("training_seeds", training_seeds)
    return max(min(training_seeds, limit), 1)


def suite_of(task: str) -> str:
    base, recorded, _ = task.partition("@")
    if recorded:
        return RECORDED if base in suites()[RECORDED] else OTHER
    return next((suite for suite in DEFAULT_SUITES if task in suites()[suite]), OTHER)


def task_order(task: str) -> tuple[int, int, str]:
    """A key that sorts tasks as the suites list them."""
    suite = suite_of(task)
    return [*suites(), OTHER].index(suite), suites()[suite].index(task) if suite in DEFAULT_SUITES else 0, task


def short_name(task: str) -> str:
    return task.replace("-v0", "", 1)


@functools.cache
def _definitions() -> dict[str, dict[str, Any]]:
    table = tomllib.loads(shipped("benchmarks", "suites.toml").read_text(encoding="utf-8"))
    return {name: suite for name, suite in table.items() if name != "version"}
