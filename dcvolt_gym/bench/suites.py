"""Which tasks make up each suite, known by name alone."""

import functools
import tomllib

from dcvolt_gym.support.paths import shipped

RANKED, PAPER, RECORDED, OTHER = "challenge", "paper", "recorded", "other"
DEFAULT_SUITES = (RANKED, PAPER)


@functools.cache
def suites() -> dict[str, list[str]]:
    table = tomllib.loads(shipped("benchmarks", "suites.toml").read_text(encoding="utf-8"))
    return {name: suite["tasks"] for name, suite in table.items() if name != "version"}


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
