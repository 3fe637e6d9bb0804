"""Playing entrants on tasks, keeping each finished piece so that a run can be resumed."""

import platform
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

from dcvolt_gym.bench.play.entrants import Entrant
from dcvolt_gym.bench.play.selection import BenchTask
from dcvolt_gym.bench.play.trial import LOST, Trial, run_trial
from dcvolt_gym.bench.results.files import MOST_EPISODES, PUBLISHED, Entry, Outcome, file_name, read_entry, write_entry
from dcvolt_gym.bench.results.resume import MEND, earlier_entry
from dcvolt_gym.bench.suites import task_order
from dcvolt_gym.control.lookup import build_policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.episode import check_split
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.workers import check_choice, map_unordered

PACKAGES = ("dcvolt-gym", "numpy", "scipy", "numba")
_WITH_KERNELS = ("switching", "bound")


@dataclass(frozen=True)
class Episodes:
    """The first `count` episodes of a seed in a split."""

    split: str = "test"
    seed: int = 0
    count: int = 32

    def __post_init__(self) -> None:
        check_split(self.split)
        if self.seed < 0:
            raise InputError(f"--seed is {self.seed}. Give 0 or more.")
        if not 1 <= self.count <= MOST_EPISODES:
            raise InputError(f"--episodes is {self.count}. Give 1 to {MOST_EPISODES}.")


@dataclass(frozen=True)
class Workers:
    """Where trials run, and who hears (done, total)."""

    jobs: int | None = 1
    scheduler: str | None = None
    progress: Callable[[int, int], None] = lambda done, total: None

    def __post_init__(self) -> None:
        check_choice(self.jobs, self.scheduler)

    def play(self, trials: Sequence[Trial]) -> Iterator[tuple[Trial, Outcome]]:
        if not trials:
            return
        if self.jobs != 1 and not self.scheduler:
            _compile_kernels({trial.entrant.name for trial in trials})
        self.progress(0, len(trials))
        outcomes = map_unordered(
            run_trial,
            sorted(trials, key=_expected_work, reverse=True),
            jobs=self.jobs,
            scheduler=self.scheduler,
            if_lost=lambda trial: LOST,
        )
        with closing(outcomes):
            for done, finished in enumerate(outcomes, 1):
                yield finished
                self.progress(done, len(trials))


def run_benchmark(
    entrants: Sequence[Entrant],
    tasks: Sequence[BenchTask],
    episodes: Episodes,
    workers: Workers,
    out: Path | None = None,
    *,
    overwrite: bool = False,
    recompute_bound: bool = False,
) -> list[Entry]:
    """An entry for each entrant. With `out`, an entry's file is replaced whenever one of its tasks is done."""
    entries, stored_bound = {}, {} if recompute_bound else _stored_bound(tasks, episodes)
    reused: dict[Entrant, list[BenchTask]] = {}
    for entrant in entrants:
        anchors = stored_bound if entrant.name == "bound" else {}
        entry = _planned(entrant, tasks, episodes, anchors)
        if out and (earlier := earlier_entry(out, entry, overwrite=overwrite)):
            again = overwrite or (recompute_bound and entrant.name == "bound")
            done = [] if again else earlier.with_status("ok", "n/a")
            reused[entrant] = [task for task in tasks if task.name in done]
            to_do = {name: task for name, task in entry.tasks.items() if name not in done}
            entry = earlier.model_copy(update={"tasks": earlier.tasks | to_do})
        entries[entrant] = entry

    def save(entrant: Entrant) -> None:
        entry = entries[entrant]
        entries[entrant] = entry = entry.model_copy(update={"command": _command(entrant, entry)})
        if out:
            write_entry(out / file_name(entry.policy), entry)

    def trial(entrant: Entrant, task: BenchTask) -> Trial:
        return Trial(entrant, task.scenario, episodes.split, episodes.seed, episodes.count)

    # A digest cannot see the weights or modules that a user's policy loads, so one kept task is played again.
    for entrant, kept in reused.items():
        if kept and not entrant.shipped and not entrant.training_seeds:
            stored = entries[entrant].tasks[kept[0].name].outcome
            if _has_changed(trial(entrant, kept[0]), stored, workers):
                if not entries[entrant].with_status("failed"):
                    raise InputError(f"{out} holds a result of {entrant.name}, which now acts differently. {MEND}")
                entries[entrant], reused[entrant] = _planned(entrant, tasks, episodes, {}), []
    if count := sum(map(len, reused.values())):
        notify(f"Reused {count} of {len(entrants) * len(tasks)} results from {out}. --overwrite plays them again.")

    trials: dict[Trial, BenchTask] = {}
    for entrant in entrants:
        save(entrant)
        pending = entries[entrant].with_status("pending")
        trials |= {trial(entrant, task): task for task in tasks if task.name in pending}
    for finished, outcome in workers.play(list(trials)):
        entry, task = entries[finished.entrant], trials[finished]
        entry.tasks[task.name] = task.result(outcome)
        save(finished.entrant)
    return list(entries.values())


def _planned(entrant: Entrant, tasks: Iterable[BenchTask], episodes: Episodes, known: dict[str, Outcome]) -> Entry:
    return Entry(
        policy=entrant.name,
        digest=entrant.digest,
        training_seeds=list(entrant.training_seeds),
        split=cast(Any, episodes.split),
        seed=episodes.seed,
        episodes=episodes.count,
        command="",
        packages={"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
        tasks={task.name: task.result(known.get(task.name, Outcome(status="pending"))) for task in tasks},
    )


def _stored_bound(tasks: Iterable[BenchTask], episodes: Episodes) -> dict[str, Outcome]:
    """The published bound, wherever it is for these very episodes."""
    path = PUBLISHED / file_name("bound")
    if not path.is_file():
        return {}
    stored, known = read_entry(path), {}
    if (stored.split, stored.seed) == (episodes.split, episodes.seed) and stored.episodes >= episodes.count:
        for task in tasks:
            if task.name in stored.with_status("ok") and stored.tasks[task.name].fingerprint == task.fingerprint:
                outcome = stored.tasks[task.name].outcome
                first = {metric: figures[: episodes.count] for metric, figures in outcome.runs[0].items()}
                known[task.name] = outcome.model_copy(update={"runs": [first]})
    return known


def _has_changed(trial: Trial, stored: Outcome, workers: Workers) -> bool:
    """A policy that never repeats itself has not changed by failing to."""
    [(_, now)] = workers.play([trial])
    if [run["cost"] for run in now.runs] == [run["cost"] for run in stored.runs]:
        return False
    [(_, again)] = workers.play([trial])
    return again == now


def _command(entrant: Entrant, entry: Entry) -> str:
    """What makes this entry, without the options that cannot change it."""
    words = ["dcvolt", "bench", "--policy", entrant.argument]
    words += ["--name", entrant.name] * (entrant.name != entrant.argument)
    words += ["--split", entry.split, "--seed", str(entry.seed), "--episodes", str(entry.episodes)]
    choices = dict.fromkeys(entry.tasks[name].arguments for name in sorted(entry.tasks, key=task_order))
    with_logs = [choice for choice in choices if " --trace " in choice]
    plain = " ".join(choice for choice in choices if choice not in with_logs)
    return " && ".join(f"{shlex.join(words)} {choice}" for choice in [plain, *with_logs] if choice)


def _expected_work(trial: Trial) -> float:
    """Long trials start first, so that no worker is left with one at the end."""
    entrant, scenario = trial.entrant, trial.scenario
    weight = 100 if entrant.name == "bound" else 1 + 5 * len(entrant.training_seeds)
    return weight * scenario.timing.steps * len(scenario.inverter_buses)


def _compile_kernels(policies: set[str]) -> None:
    """Once, into the cache that the workers read. Fingerprints have already compiled the simulator."""
    for name in policies.intersection(_WITH_KERNELS):
        with suppress(InputError):
            plant = Plant(load_scenario("Overswing", duration_s=8))
            episode_metrics(plant, build_policy(name, plant), "validation", 0, 1)
