"""The published suite: a shipped scenario on each well-known feeder that the user has a copy of."""

import os
import tomllib
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.suites import PUBLISHED_FEEDERS, short_name, suites
from dcvolt_gym.sim.tasks import read_scenario
from dcvolt_gym.support.errors import InputError, notify, suggest
from dcvolt_gym.support.paths import shipped

MOST_FOLDERS = 20_000  # so that a home folder given by mistake does not take all day


class Wanted(NamedTuple):
    files: list[str]  # the names that it goes by
    source: str


def published_scenarios(names: list[str], folder: Path | None) -> list[Scenario]:
    """Load those of `names` whose feeder is somewhere in `folder`. A notice says where to get each of the others."""
    table = tomllib.loads(shipped("benchmarks", "published", "sources.toml").read_text(encoding="utf-8"))
    wanted = {name: Wanted(**table[name]) for name in names}
    if folder is not None and not folder.is_dir():
        raise InputError(f"--feeders is {folder}, which is not a folder. Give the one that holds the feeder files.")
    found = _files_in(folder) if folder else {}
    scenarios, missing = [], []
    for name, (files, source) in wanted.items():
        if path := next((found[file.lower()] for file in files if file.lower() in found), None):
            scenarios.append(read_scenario(shipped("benchmarks", "published", f"{name}.toml"), name, feeder=path))
        else:
            missing.append(f"{short_name(name)} needs {files[0]}: {source}")
    if not scenarios:
        lack = f"{folder} holds none of them" if folder else "give the folder that holds them with --feeders DIR"
        raise InputError("\n  - ".join([f"The published suite's feeders are not shipped, and {lack}.", *missing]))
    for line in missing:
        notify(f"Skipped, since it is not in {folder}. {line}")
    return scenarios


def published_scenario(name: str, folder: Path) -> Scenario:
    known = {short_name(each).lower(): each for each in suites()[PUBLISHED_FEEDERS]}
    if (found := known.get(short_name(name).lower())) is None:
        raise InputError(f"--feeders goes with a task of the published suite. {suggest(name, known.values())}")
    return published_scenarios([found], folder)[0]


def _files_in(folder: Path) -> dict[str, Path]:
    """Index files by name in lower case. Of several with one name, the first by its folder's name counts."""
    found: dict[str, Path] = {}
    for (parent, folders, files), _ in zip(os.walk(folder), range(MOST_FOLDERS), strict=False):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(files):
            found.setdefault(name.lower(), Path(parent, name))
    return found
