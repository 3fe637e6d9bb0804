"""The benchmark from end to end, for `dcvolt bench` and for Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.play.entrants import default_policies, line_up
from dcvolt_gym.bench.play.runner import Episodes, Workers, run_benchmark
from dcvolt_gym.bench.play.selection import BenchTask, select_tasks
from dcvolt_gym.bench.report.leaderboard import check_place, write_leaderboard
from dcvolt_gym.bench.report.standings import Board, standings
from dcvolt_gym.bench.results.resume import neighbours
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.writing import UNFINISHED_SUFFIX


def evaluate(
    policies: Any = None,
    *,
    suites: str | Sequence[str] = (),
    tasks: Task | Sequence[Task] = (),
    traces: str | Path | None = None,
    episodes: int = 32,
    split: str = "test",
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Board:
    """Do what `dcvolt bench` does, and return what its `--json` prints. Without `out` nothing is written.

    `policies` is a name, a class or an instance, a list of them, or `{name: policy}`; by default every shipped one.
    The work stays in this process unless `jobs` or `scheduler` is given.
    """
    named = list(policies.items()) if isinstance(policies, Mapping) else [(None, each) for each in _listed(policies)]
    return benchmark(
        named,
        select_tasks(_listed(suites), _listed(tasks), None if traces is None else Path(traces)),
        Episodes(split, int(seed), int(episodes)),
        Workers(1 if jobs is None and not scheduler else jobs, scheduler),
        None if out is None else Path(out),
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
    """The board for what was asked. The leaderboard in `out` shows the folder's other results too."""
    entrants = line_up(policies or [(None, name) for name in default_policies()])
    drafts = list(out.glob(f".*{UNFINISHED_SUFFIX}")) if out else []
    if out:
        check_place(out, overwrite=overwrite)
    entries = run_benchmark(
        entrants, tasks, episodes, workers, out, overwrite=overwrite, recompute_bound=recompute_bound
    )
    if out:
        shown = entries + neighbours(out, entries)
        write_leaderboard(out, standings(shown), shown)
        for draft in drafts:  # what a killed run was writing
            draft.unlink(missing_ok=True)
    return standings([e.model_copy(update={"tasks": {t.name: e.tasks[t.name] for t in tasks}}) for e in entries])


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
