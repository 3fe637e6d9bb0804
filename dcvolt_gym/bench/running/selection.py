"""From the suites, tasks and recordings that a user names to the tasks to play."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.results.files import Outcome, Source, TaskResult, one_line
from dcvolt_gym.bench.running.published import published_scenarios
from dcvolt_gym.control.fingerprint import feeder_fingerprint, fingerprint
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.suites import PUBLISHED_FEEDERS, RECORDED, default_suites, suites, task_order
from dcvolt_gym.sim.tasks import Task, load_scenario, shipped_name
from dcvolt_gym.support.errors import InputError, notify, suggest

OWN_LOG = "a log supplied by the user"
_NOT_LOGS = (".md", ".toml", ".png", ".svg", ".pdf", ".html", ".unfinished")


@dataclass(frozen=True, eq=False)
class BenchTask:
    scenario: Scenario
    arguments: str
    recordings: tuple[Source, ...] = ()

    @property
    def name(self) -> str:
        return one_line(self.scenario.name)

    @cached_property
    def pending(self) -> TaskResult:
        """The task as a result file holds it before it is played."""
        plant = Plant(self.scenario)
        return TaskResult(
            fingerprint=fingerprint(plant),
            feeder_fingerprint=feeder_fingerprint(plant),
            arguments=self.arguments,
            physics=self.scenario.physics,
            site_devices=plant.has_site_devices,
            recordings=list(self.recordings),
            outcome=Outcome(status="pending"),
        )


def select_tasks(
    suite_names: Sequence[str] = (),
    tasks: Sequence[Task] = (),
    folder: Path | None = None,
    logs: Sequence[Path] = (),
    log_options: Mapping[str, Any] | None = None,
    feeders: Path | None = None,
) -> list[BenchTask]:
    """With no suite and no task, select the default suites. A `folder` of recordings or `feeders` adds its suite."""
    if logs and not tasks:
        raise InputError("--trace drives the tasks named with --task. Add one, such as --task Overswing.")
    if log_options and not logs:
        raise InputError("The log options say how to read a --trace. Add one, or leave them out.")
    names = [name.lower() for name in suite_names or (() if tasks else default_suites())] + [RECORDED] * bool(folder)
    names += [PUBLISHED_FEEDERS] * bool(feeders)
    chosen = [task for name in dict.fromkeys(names) for task in suite_tasks(name, folder, feeders)]
    by_name: dict[str, BenchTask] = {}
    for task in chosen + named_tasks(tasks, logs, log_options or {}):
        if (first := by_name.setdefault(task.name, task)) is not task and not first.pending.is_same_task(task.pending):
            raise InputError(f"Two different tasks are named {task.name}. Rename one.")
    return sorted(by_name.values(), key=lambda task: task_order(task.name))


def suite_tasks(suite: str, folder: Path | None = None, feeders: Path | None = None) -> list[BenchTask]:
    if suite not in suites():
        raise InputError(f"There is no suite '{suite}'. {suggest(suite, suites())}")
    if suite == RECORDED:
        return _recorded_tasks(folder)
    if suite == PUBLISHED_FEEDERS:
        return [BenchTask(each, f"--suite {suite}") for each in published_scenarios(suites()[suite], feeders)]
    return [BenchTask(_member(name), f"--suite {suite}") for name in suites()[suite]]


def named_tasks(tasks: Sequence[Task], logs: Sequence[Path], options: Mapping[str, Any]) -> list[BenchTask]:
    from dcvolt_gym.loads.logs import read_trace

    traces, sources = [read_trace(log, **options) for log in logs], tuple(_source(log, OWN_LOG) for log in logs)
    words = [word for log in logs for word in ("--trace", log.name)]
    for key, value in options.items():
        words += ["--" + key.removesuffix("_s").replace("_", "-"), *([] if value is True else [str(value)])]
    named = []
    for task in tasks:
        scenario = _scenario(task)
        arguments = shlex.join(["--task", scenario.name, *words])
        named.append(BenchTask(load_scenario(scenario, trace=traces or None), arguments, sources))
    return named


def stored_task(name: str, stored: TaskResult) -> BenchTask | None:
    """Rebuild a stored result's task, if it is shipped or is a scenario file in this folder, and is still the same."""
    is_file_here = name.endswith(".toml") and Path(name).name == name
    if stored.recordings or not (is_file_here or shipped_name(name.partition(":")[0])):
        return None
    try:
        task = BenchTask(_scenario(name), stored.arguments)
        return task if task.name == name and task.pending.is_same_task(stored) else None
    except InputError:
        return None


def _scenario(task: Task) -> Scenario:
    members = [name for suite in default_suites() for name in suites()[suite]]
    for name in members:
        if isinstance(task, str) and task.lower() in (name.lower(), name.lower().replace("-v0", "")):
            return _member(name)
    scenario = load_scenario(task)
    name = scenario.name
    if scenario is task and name in members and BenchTask(scenario, "").pending != BenchTask(_member(name), "").pending:
        raise InputError(f"This scenario is named {name} but differs from that task. Give it another name.")
    return scenario


def _member(name: str) -> Scenario:
    task, _, profile = name.partition(":")
    return load_scenario(task, profile=profile or None)


def _recorded_tasks(folder: Path | None) -> list[BenchTask]:
    from dcvolt_gym.loads.catalogue import recordings_dir

    mend = "Get the paper's with `dcvolt trace fetch`, or give --traces a folder of power logs."
    folder, tasks = folder or recordings_dir(), []
    if not folder.is_dir():
        raise InputError(f"The recorded suite needs recordings, and {folder} is not a folder. {mend}")
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        try:
            trace, source = _read(path)
            plants = [Plant(load_scenario(name, trace=trace)) for name in suites()[RECORDED]]
        except InputError as error:
            notify(f"Skipped {path.name}: {error}")
        else:
            tasks += [BenchTask(plant.scenario, f"--suite {RECORDED}", (source,)) for plant in plants]
    if not tasks:
        raise InputError(f"{folder} holds no recording that can be read. {mend}")
    return tasks


def _read(path: Path) -> tuple[Trace, Source]:
    from dcvolt_gym.loads.catalogue import mismatch, read_recording, recordings
    from dcvolt_gym.loads.logs import read_trace

    if not path.is_file() or path.suffix.lower() in _NOT_LOGS:
        raise InputError("it is not a power log.")
    for recording in recordings().values():
        if recording.file_name == path.name:
            trace = read_recording(recording, path.parent)
            if not (difference := mismatch(recording, trace)):
                return trace, _source(path, recording.origin)
            notify(f"{path.name} is not the catalogue's recording ({difference}), so it is read as any other log.")
    return read_trace(path), _source(path, OWN_LOG)


def _source(path: Path, origin: str) -> Source:
    with path.open("rb") as file:
        return Source(file=path.name, sha256=hashlib.file_digest(file, "sha256").hexdigest(), origin=origin)
