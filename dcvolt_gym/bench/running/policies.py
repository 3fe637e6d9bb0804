"""From the policies that a user names to the entries of a benchmark, each with a result file of its own."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.results.files import file_name, one_line
from dcvolt_gym.control.loading.lookup import SHIPPED
from dcvolt_gym.play.policies import LoadedPolicy, load_seeds, names_shipped
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.limits import LONGEST_NAME

ANCHORS = ("droop", "tuned-droop", "bound")


def load_policies(policies: Sequence[tuple[str | None, Any]], limit: TimeLimit) -> list[LoadedPolicy]:
    """`policies` as (name or None, policy), and the anchors beside them. Those given one name are its seeds."""
    groups: list[tuple[str | None, list[Any]]] = []
    for name, policy in [*((None, anchor) for anchor in ANCHORS), *policies]:
        if names_shipped(policy) and name == policy:
            name = None
        is_listed = any(name == known and _is_same(policy, each) for known, seeds in groups for each in seeds)
        seeds = next((seeds for known, seeds in groups if name is not None and known == name), None)
        if not is_listed:
            seeds.append(policy) if seeds else groups.append((name, [policy]))
    by_file: dict[str, LoadedPolicy] = {}
    for name, seeds in groups:
        new = load_seeds(seeds, name, limit)
        _check_name(new, is_shipped=names_shipped(seeds[0]))
        if (old := by_file.setdefault(file_name(new.name).lower(), new)) is not new:
            raise InputError(
                f"'{old.name}' and '{new.name}' would share one result file. Name each of your policies: "
                "with --name, or in Python by passing {name: policy}."
            )
    return list(by_file.values())


def _is_same(first: Any, second: Any) -> bool:
    if not all(isinstance(each, str | Path) and not names_shipped(each) for each in (first, second)):
        return first is second or (isinstance(first, str) and first == second)
    return Path(first).resolve() == Path(second).resolve()


def _check_name(found: LoadedPolicy, *, is_shipped: bool) -> None:
    if not is_shipped and file_name(found.name).lower() in map(file_name, SHIPPED):
        raise InputError(f"'{found.name}' is the name of a shipped policy. Give yours another, with --name.")
    if not found.name.strip() or len(found.name) > LONGEST_NAME or found.name != one_line(found.name):
        raise InputError(f"{found.name!r} cannot name an entry. Give --name one line of 1 to {LONGEST_NAME} letters.")
