"""The result file: one policy's figures for every episode. Reading one never imports or runs what it names."""

import hashlib
import json
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dcvolt_gym.control.loading.lookup import RESERVED, SHIPPED, SHIPPED_MARK
from dcvolt_gym.sim.suites import ranked_suites, suite_of, task_order
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.settings import Settings, validate
from dcvolt_gym.support.writing import write_atomically

FORMAT, FORMAT_VERSION = "dcvolt-result", 1
MAIN_METRICS = ("violation_rms", "violation_peak", "effort_rms", "cost")
MOST_EPISODES = 10_000
LONGEST_STEM_BYTES = 200
PUBLISHED = shipped("benchmarks", "results")


def one_line(text: str) -> str:
    """Blank out the control characters that could rewrite a terminal or break a table's row."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


Text = Annotated[str, AfterValidator(one_line)]
Name = Annotated[Text, Field(min_length=1, max_length=500)]
Figure = Annotated[float, Field(ge=0, le=1e30, strict=True)]
Level = Annotated[int, Field(ge=-(2**53), le=2**53)]
Track = Literal["local", "central", "privileged"]


class NotAResult(InputError):
    """The file is JSON of some other kind."""


class Source(Settings):
    """A recording that drives a task."""

    file: Text
    sha256: Text
    origin: Text


class Sketch(Settings):
    """A generated feeder, to be drawn. All but `places` name buses by their index there."""

    about: Text
    places: list[tuple[Level, Level]]  # lines from the substation, and a row
    links: list[tuple[Level, Level]]
    regulators: list[Level] = Field(default_factory=list)  # the buses that they feed
    sites: list[Level]
    inverters: list[Level]

    @model_validator(mode="after")
    def _check(self) -> Self:
        named = [*(bus for link in self.links for bus in link), *self.regulators, *self.sites, *self.inverters]
        if not named or not all(0 <= bus < len(self.places) for bus in named):
            raise ValueError("it names a bus that has no place.")
        return self


class Excerpt(Settings):
    """Part of the first episode at the first site, one value for each control step."""

    bus: Text
    inverter_bus: Text
    start_s: Figure
    step_s: Annotated[Figure, Field(gt=0)]
    load_10kw: list[Level]
    draw_10kw: list[Level] | None = None  # from the grid, where a site's devices make it differ
    lowest: list[Level]  # v - 1, in 1e-4 p.u.
    highest: list[Level]
    dq_percent: list[Level]  # of the step limit
    band: tuple[Figure, Figure] = (0.95, 1.05)
    feeder: Sketch | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < len(self.load_10kw) == len(self.lowest) == len(self.highest) == len(self.dq_percent):
            raise ValueError("its four series must have one length.")
        if self.draw_10kw is not None and len(self.draw_10kw) != len(self.load_10kw):
            raise ValueError("its draw must be as long as its load.")
        return self


class Outcome(Settings):
    """What playing a policy on a task gave."""

    status: Literal["ok", "n/a", "failed", "pending"]
    reason: Text | None = None
    claim: Literal["local", "central"] | None = None
    track: Track | None = None  # None where it was not checked
    runs: list[dict[Text, list[Figure]]] = Field(default_factory=list)  # training seeds, metrics, episodes
    excerpt: Excerpt | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.status == "ok") != bool(self.runs):
            raise ValueError("a task has runs exactly when its status is 'ok'.")
        if missing := [metric for run in self.runs for metric in MAIN_METRICS if metric not in run]:
            raise ValueError(f"a run lacks '{missing[0]}'.")
        return self


class TaskResult(Settings):
    fingerprint: Text
    feeder_fingerprint: Text | None = None  # releases before 0.3 stored none
    arguments: Text  # of `dcvolt bench`, that choose this task
    physics: Literal["linear", "ac"]
    site_devices: bool = False  # whether a site has a ramp limit, a battery, a compensator or a floor
    recordings: list[Source] = Field(default_factory=list)
    outcome: Outcome

    def is_same_task(self, other: Self) -> bool:
        feeders = {self.feeder_fingerprint, other.feeder_fingerprint} - {None}
        return self.fingerprint == other.fingerprint and len(feeders) <= 1


class Entry(Settings):
    policy: Name
    digest: Text  # of its source or weights
    training_seeds: list[Text] = Field(default_factory=list)  # the folders' names
    split: Literal["train", "validation", "test"]
    seed: Annotated[int, Field(ge=0)]
    episodes: Annotated[int, Field(ge=1, le=MOST_EPISODES)]
    command: Text
    packages: dict[Text, Text]
    tasks: Annotated[dict[Name, TaskResult], Field(min_length=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, task in self.tasks.items():
            runs = task.outcome.runs
            if runs and suite_of(name) in ranked_suites() and len(runs) != max(len(self.training_seeds), 1):
                raise ValueError(f"{name} needs one run for each training seed, and has {len(runs)}.")
            if any(len(figures) != self.episodes for run in runs for figures in run.values()):
                raise ValueError(f"{name} needs {self.episodes} figures for each metric, one for each episode.")
        return self

    @property
    def shipped(self) -> str | None:
        """The shipped policy that this is, if any. The name alone may be a user's too, so the command must agree."""
        name = self.policy.partition(SHIPPED_MARK)[0]
        is_ours = self.policy in RESERVED or self.command.startswith(f"dcvolt bench --policy {name} --split ")
        return name if is_ours and name in SHIPPED else None

    @property
    def identity(self) -> tuple[str, str | None]:
        return self.policy, self.shipped

    def with_status(self, *statuses: str) -> list[str]:
        return [name for name, task in self.tasks.items() if task.outcome.status in statuses]


def file_name(policy: str) -> str:
    """Keep a name's letters and digits, in any script. Where those may not tell two names apart, add a hash."""
    policy = unicodedata.normalize("NFC", policy)
    kept = (letter if letter in "._" or unicodedata.category(letter)[0] in "LMN" else " " for letter in policy)
    whole = "-".join("".join(kept).split()).strip("-.")
    stem = whole.encode()[:LONGEST_STEM_BYTES].decode(errors="ignore")
    if not stem or stem != whole or any(not letter.isascii() and letter not in whole for letter in policy):
        stem = f"{stem or 'policy'}-{hashlib.sha256(policy.encode(errors='replace')).hexdigest()[:8]}"
    return f"{stem}.json"


def write_entry(path: Path, entry: Entry) -> None:
    table = {"format": FORMAT, "version": FORMAT_VERSION, **entry.model_dump(exclude_defaults=True)}
    table["tasks"] = {name: table["tasks"][name] for name in sorted(entry.tasks, key=task_order)}
    write_atomically(path, _laid_out(table) + "\n")


def read_entry(path: Path) -> Entry:
    mend = "Copy it again, or write it anew with `dcvolt bench --overwrite`."
    text = read_text(path, limits.RESULT_BYTES)
    try:
        table = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. {mend}") from error
    if not isinstance(table, dict) or table.pop("format", None) != FORMAT:
        raise NotAResult(f"{path} is not a result file. Give one that `dcvolt bench` wrote to its --out folder.")
    version = table.pop("version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: 'version' must be a whole number. {mend}")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is a version {version} result file, newer than this release. Upgrade dcvolt-gym.")
    try:
        return validate(Entry, table, str(path))
    except InputError as error:
        raise InputError("\n".join([*map(one_line, str(error).split("\n")), mend])) from error


def read_entries(paths: Iterable[Path]) -> dict[Path, Entry]:
    """Read the result files among `paths`, and in those that are folders."""
    entries = {}
    for path in paths:
        if not path.is_dir():
            entries[path] = read_entry(path)
            continue
        found = {}
        for file in result_files(path):
            try:
                found[file] = read_entry(file)
            except NotAResult:
                notify(f"Skipped {file}, which is not a result file.")
        if not found:
            raise InputError(f"{path} holds no result files. Write some with: dcvolt bench --out {path}")
        entries |= found
    return entries


def result_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.json") if path.is_file() and not path.name.startswith("."))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is there twice")
        table[key] = value
    return table


def _laid_out(value: Any, indent: str = "") -> str:
    """Write JSON with a line for each key, and each list of numbers on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_laid_out(item, indent) for item in value) + "]"
    return json.dumps(value, separators=(",", ":"), allow_nan=False)
