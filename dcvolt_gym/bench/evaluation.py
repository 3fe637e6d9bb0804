"""The benchmark from end to end, for `dcvolt bench` and for Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.report.leaderboard import check_place, locked_folder, write_leaderboard
from dcvolt_gym.bench.report.standings import Board, standings
from dcvolt_gym.bench.results.merge import with_distinct_names
from dcvolt_gym.bench.results.resume import other_entries
from dcvolt_gym.bench.running.policies import load_policies
from dcvolt_gym.bench.running.runner import Episodes, run_benchmark
from dcvolt_gym.bench.running.selection import BenchTask, select_tasks
from dcvolt_gym.control.fingerprint import warn_if_one_episode
from dcvolt_gym.play.policies import default_policies, warn_if_untrained
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.writing import UNFINISHED_SUFFIX


def evaluate(
    policies: Any = None,
    *,
    suites: str | Sequence[str] = (),
    tasks: Task | Sequence[Task] = (),
    traces: str | Path | None = None,
    feeders: str | Path | None = None,
    episodes: int = 32,
    split: str = "test",
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float = limits.POLICY_CALL_S,
) -> Board:
    """Play policies on the same episodes and rank them, as `dcvolt bench` does.

    Args:
        policies: A name, a class or an instance, a list of them, or `{name: policy}`. In that form a list of policies
            is one entry's training seeds. By default, every shipped policy.
        suites, tasks: What to play. With neither, the default suites.
        traces: A folder of recordings, for the recorded suite.
        feeders: A folder with published feeders' files, for the published suite.
        episodes, split, seed: Which episodes of each task.
        out: A folder for result files and the page. Without it nothing is written.
        overwrite: Play again what `out` holds, and replace it.
        jobs, scheduler: Local processes, or a Dask scheduler's address. With neither the work stays in this process.
        time_limit: Seconds that one call into a policy of your own may take, or 0 for no limit.

    Returns:
        What `dcvolt bench --json` prints.

    >>> board = evaluate("switching", tasks="Overswing", episodes=4)
    >>> costs = {entry["policy"]: entry["tasks"]["Overswing-v0"]["cost"]["mean"] for entry in board["entries"]}
    """
    named: list[tuple[str | None, Any]] = [(None, each) for each in _listed(policies)]
    if isinstance(policies, Mapping):
        if empty := [name for name, seeds in policies.items() if not _listed(seeds)]:
            raise InputError(f"'{empty[0]}' has no policy. Give it one, or a list with one for each training seed.")
        named = [(name, each) for name, seeds in policies.items() for each in _listed(seeds)]
    return benchmark(
        named,
        select_tasks(_listed(suites), _listed(tasks), _path(traces), feeders=_path(feeders)),
        Episodes(split, int(seed), int(episodes)),
        Workers(1 if jobs is None and not scheduler else jobs, scheduler, limit=TimeLimit(time_limit)),
        _path(out),
        overwrite=overwrite,
    )


def benchmark(
    policies: Sequence[tuple[str | None, Any]],
    tasks: Sequence[BenchTask],
    episodes: Episodes,
    workers: Workers,
    out: Path | None,
    *,
    overwrite: bool = False,
    recompute_bound: bool = False,
) -> Board:
    """Play and rank what was asked. The leaderboard in `out` shows the folder's other results too."""
    loaded = load_policies(policies or [(None, name) for name in default_policies()], workers.limit)
    plants = [Plant(task.scenario) for task in tasks]
    for plant in plants:
        warn_if_one_episode(plant)
    warn_if_untrained(loaded, plants)
    if out is None:
        entries = run_benchmark(loaded, tasks, episodes, workers, recompute_bound=recompute_bound)
        return standings(with_distinct_names(entries))
    with locked_folder(out):
        check_place(out, overwrite=overwrite)
        for draft in out.glob(f".*{UNFINISHED_SUFFIX}"):  # what a killed run was writing
            draft.unlink(missing_ok=True)
        entries = run_benchmark(
            loaded, tasks, episodes, workers, out, overwrite=overwrite, recompute_bound=recompute_bound
        )
        shown = with_distinct_names(entries + other_entries(out, entries))
        write_leaderboard(out, standings(shown), shown)
    asked = [each.model_copy(update={"tasks": {t.name: each.tasks[t.name] for t in tasks}}) for each in entries]
    return standings(with_distinct_names(asked))


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _path(value: str | Path | None) -> Path | None:
    return None if value is None else Path(value)
