"""From the policies that a user names to the entries of a benchmark, each with a result file of its own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.results.files import file_name, one_line
from dcvolt_gym.control.loading.lookup import RESERVED, SHIPPED_MARK, shipped_name
from dcvolt_gym.play.policies import LoadedPolicy, load_seeds
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.limits import LONGEST_NAME

ALWAYS_PLAYED = ("droop", "tuned-droop", "bound")  # scores need them


def load_policies(policies: Sequence[tuple[str | None, Any]], limit: TimeLimit) -> list[LoadedPolicy]:
    """Load each (name or None, policy), and ALWAYS_PLAYED. Policies that share a name are its training seeds."""
    groups: list[tuple[str | None, list[Any]]] = []
    for name, policy in [*((None, name) for name in ALWAYS_PLAYED), *policies]:
        if (ours := shipped_name(policy)) and name in (None, policy):
            name, policy = None, ours + SHIPPED_MARK
        is_listed = any(name == known and _is_same(policy, each) for known, seeds in groups for each in seeds)
        seeds = next((seeds for known, seeds in groups if name is not None and known == name), None)
        if not is_listed:
            seeds.append(policy) if seeds else groups.append((name, [policy]))
    by_file: dict[tuple[str, bool], LoadedPolicy] = {}
    for name, seeds in groups:
        new = load_seeds(seeds, name, limit)
        _check_name(new)
        if (old := by_file.setdefault((file_name(new.name).lower(), new.shipped), new)) is not new:
            raise InputError(
                f"'{old.name}' and '{new.name}' would share one result file. Name each of your policies: "
                "with --name, or in Python by passing {name: policy}."
            )
    return list(by_file.values())


def _is_same(first: Any, second: Any) -> bool:
    if not all(isinstance(each, str | Path) and not shipped_name(each) for each in (first, second)):
        return first is second or (isinstance(first, str) and first == second)
    return Path(first).resolve() == Path(second).resolve()


def _check_name(found: LoadedPolicy) -> None:
    if not found.shipped and file_name(found.name).lower() in map(file_name, RESERVED):
        raise InputError(f"'{found.name}' is the name of a shipped policy. Give yours another, with --name.")
    if not found.name.strip() or len(found.name) > LONGEST_NAME or found.name != one_line(found.name):
        raise InputError(f"{found.name!r} cannot name an entry. Give --name one line of 1 to {LONGEST_NAME} letters.")
