"""Playing policies on tasks, keeping each finished piece so that a run can be resumed."""

import platform
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

from dcvolt_gym.bench.results.compatibility import is_proven, same_figures
from dcvolt_gym.bench.results.files import MOST_EPISODES, PUBLISHED, Entry, Outcome, file_name, read_entry, write_entry
from dcvolt_gym.bench.results.resume import MEND, earlier_entry, entry_path, set_aside
from dcvolt_gym.bench.running.pool import play_trials
from dcvolt_gym.bench.running.selection import BenchTask, stored_task
from dcvolt_gym.control.loading.lookup import SHIPPED
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import LoadedPolicy
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.episode import check_split
from dcvolt_gym.sim.suites import short_names, task_order
from dcvolt_gym.support.errors import InputError, notify

PACKAGES = ("dcvolt-gym", "numpy", "scipy", "numba")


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


@dataclass(eq=False)
class _Work:
    """A policy's entry as it grows."""

    policy: LoadedPolicy
    entry: Entry
    tasks: dict[str, BenchTask]  # those that can be played
    path: Path | None = None
    unproven: Entry | None = None  # what its file holds, where that may be another version's
    lost: list[str] = field(default_factory=list)  # finished tasks of `unproven` that cannot be played again

    def trial(self, task: str) -> Trial:
        return Trial(self.policy, self.tasks[task].scenario, self.entry.split, self.entry.seed, self.entry.episodes)

    def note(self, task: str, outcome: Outcome) -> None:
        self.entry.tasks[task] = self.tasks[task].pending.model_copy(update={"outcome": outcome})

    def save(self) -> None:
        digest = "+".join(filter(None, [self.policy.digest, self.policy.loaded.digest()]))
        self.entry = self.entry.model_copy(update={"command": _command(self.policy, self.entry), "digest": digest})
        if self.path:
            write_entry(self.path, self.entry)


def run_benchmark(
    policies: Sequence[LoadedPolicy],
    tasks: Sequence[BenchTask],
    episodes: Episodes,
    workers: Workers,
    out: Path | None = None,
    *,
    overwrite: bool = False,
    recompute_bound: bool = False,
) -> list[Entry]:
    """Make an entry for each policy. In `out`, which the caller has locked, its file is replaced after each task."""
    asked = {task.name: task for task in tasks}
    works = [_Work(policy, _planned(policy, tasks, episodes), dict(asked)) for policy in policies]
    if out:
        reused = 0
        for work in works:
            work.path = entry_path(out, work.entry, [each.entry for each in works])
        for work in works:  # only now, since choosing one path may move another's file
            again = overwrite or (recompute_bound and work.policy.name == "bound")
            reused += _resume(work, overwrite=overwrite, again=again)
        if not overwrite:
            _refuse_changed_code(works, workers)
        if reused:
            notify(f"Reused {reused} of {len(works) * len(tasks)} results from {out}. --overwrite plays them again.")

    for work in works:
        if work.path and work.lost:
            set_aside(work.path, work.policy.name, work.lost)
        if work.policy.name == "bound" and not recompute_bound:
            _use_published_bound(work)
        # A file that is there stays as it is until there is something to put in its place.
        if not (work.path and work.path.exists() and _to_play(work)):
            work.save()
    trials = {work.trial(task): (work, task) for work in works for task in _to_play(work)}
    for trial, outcome in play_trials(workers, list(trials)):
        work, task = trials[trial]
        work.note(task, outcome)
        work.save()
    return [work.entry for work in works]


def _to_play(work: _Work) -> list[str]:
    return [task for task in work.entry.with_status("pending") if task in work.tasks]


def _resume(work: _Work, *, overwrite: bool, again: bool) -> int:
    """Carry on from the policy's file. Return how many of the tasks asked for are reused as they are."""
    asked, earlier = set(work.tasks), earlier_entry(work.path, work.entry, overwrite=overwrite) if work.path else None
    if earlier is None:
        return 0
    finished = earlier.with_status("ok", "n/a")
    if is_proven(earlier, work.entry, is_code=work.policy.is_code):
        kept = {
            name: task for name, task in earlier.tasks.items() if name not in asked or (name in finished and not again)
        }
        work.entry.tasks.update(kept)
        return len(asked & kept.keys())
    work.unproven = earlier
    for name in (name for name in earlier.tasks if name not in asked):
        if name not in finished:
            work.entry.tasks[name] = earlier.tasks[name]
        elif task := stored_task(name, earlier.tasks[name]):
            work.tasks[name] = task
            work.entry.tasks[name] = task.pending
        else:
            work.lost.append(name)
    if others := work.tasks.keys() - asked:
        notify(f"{work.policy.name} plays {short_names(others)} again too, since its file holds figures for them.")
    return 0


def _refuse_changed_code(works: Iterable[_Work], workers: Workers) -> None:
    """Play again every stored task of users' code, before any file is touched."""
    stored = {work: work.unproven for work in works if work.unproven and work.policy.is_code}
    trials = {
        work.trial(task): (work, task)
        for work, earlier in stored.items()
        for task in earlier.with_status("ok", "n/a")
        if task in work.tasks
    }
    for trial, outcome in play_trials(workers, list(trials)):
        work, task = trials[trial]
        work.note(task, outcome)
        if not same_figures(stored[work].tasks[task].outcome, outcome) and not stored[work].with_status("failed"):
            cause = outcome.reason or "a file that it loads has changed, or it draws noise without a seed"
            raise InputError(
                f"{work.path} holds a result of {work.policy.name}, which now acts differently on "
                f"{short_names([task])} ({cause.rstrip('.')}). {MEND}"
            )


def _planned(policy: LoadedPolicy, tasks: Iterable[BenchTask], episodes: Episodes) -> Entry:
    entry = Entry(
        policy=policy.name,
        digest=policy.digest,
        training_seeds=list(policy.training_seeds),
        split=cast(Any, episodes.split),
        seed=episodes.seed,
        episodes=episodes.count,
        command="",
        packages={"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
        tasks={task.name: task.pending for task in tasks},
    )
    return entry.model_copy(update={"command": _command(policy, entry)})


def _use_published_bound(work: _Work) -> None:
    """Take the bound's figures from the published results, wherever they are for these very episodes."""
    path, entry = PUBLISHED / file_name("bound"), work.entry
    if not path.is_file() or not _to_play(work):
        return
    stored = read_entry(path)
    if (stored.split, stored.seed) == (entry.split, entry.seed) and stored.episodes >= entry.episodes:
        for name in _to_play(work):
            if name in stored.with_status("ok") and stored.tasks[name].is_same_task(entry.tasks[name]):
                outcome = stored.tasks[name].outcome
                first = {metric: figures[: entry.episodes] for metric, figures in outcome.runs[0].items()}
                work.note(name, outcome.model_copy(update={"runs": [first]}))


def _command(policy: LoadedPolicy, entry: Entry) -> str:
    """Write the command that makes this entry, without the options that cannot change it."""
    words = ["dcvolt", "bench"]
    is_named = not policy.shipped and (policy.arguments != (policy.name,) or policy.name in SHIPPED)
    for argument in policy.arguments:
        words += ["--policy", argument, *["--name", policy.name] * is_named]
    words += ["--split", entry.split, "--seed", str(entry.seed), "--episodes", str(entry.episodes)]
    choices = dict.fromkeys(entry.tasks[name].arguments for name in sorted(entry.tasks, key=task_order))
    with_logs = [choice for choice in choices if " --trace " in choice]
    plain = " ".join(choice for choice in choices if choice not in with_logs)
    return " && ".join(f"{shlex.join(words)} {choice}" for choice in [plain, *with_logs] if choice)
