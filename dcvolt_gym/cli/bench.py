"""`dcvolt bench`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcvolt_gym.cli.leaderboard import TablesFlag, print_board
from dcvolt_gym.cli.log_options import LogArguments, with_log_options
from dcvolt_gym.cli.output import JsonFlag, OverwriteFlag, print_json, print_wrapped, progress_bar, tell
from dcvolt_gym.cli.work_options import Jobs, Scheduler, TimeLimitOption
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError

if TYPE_CHECKING:
    from dcvolt_gym.play.workers import Workers

Traces = Annotated[
    Path | None, typer.Option("--traces", metavar="DIR", help="Recordings for the recorded suite. Default: the cache.")
]
Feeders = Annotated[
    Path | None, typer.Option("--feeders", metavar="DIR", help="Holds the feeder files of the published suite.")
]
Logs = Annotated[
    list[Path] | None, typer.Option("--trace", metavar="FILE", help="A power log that drives each --task; one a site.")
]


@with_log_options
def bench(
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="POLICY",
            help="A shipped name, file.py:Class, module:Class, a trained folder or a tuned file. Default: all shipped.",
        ),
    ] = None,
    name: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name for each policy of your own, in order. Policies with one name are its training seeds.",
        ),
    ] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SUITE", help="field, battery, challenge, paper, recorded or published. Default: the first four."
        ),
    ] = None,
    task: Annotated[
        list[str] | None, typer.Option(metavar="TASK", help="A task or a scenario file, in place of the suites.")
    ] = None,
    traces: Traces = None,
    feeders: Feeders = None,
    trace: Logs = None,
    episodes: Annotated[int, typer.Option(metavar="N", help="For each task. A rank needs 32.")] = 32,
    split: Annotated[str, typer.Option(metavar="SPLIT", help="train, validation or test.")] = "test",
    seed: Annotated[int, typer.Option(metavar="N", help="Picks other episodes of the split.")] = 0,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="For results and page.")] = Path("results"),
    overwrite: OverwriteFlag = False,
    recompute_bound: Annotated[
        bool, typer.Option("--recompute-bound", help="Solve for the bound, even where it is stored.")
    ] = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    time_limit: TimeLimitOption = limits.POLICY_CALL_S,
    tables: TablesFlag = False,
    as_json: JsonFlag = False,
    *,
    log: LogArguments,
) -> None:
    """Play policies on the same episodes, and rank them. An interrupted run resumes."""
    from dcvolt_gym.bench.evaluation import benchmark
    from dcvolt_gym.bench.report.leaderboard import PAGE
    from dcvolt_gym.bench.running.runner import Episodes
    from dcvolt_gym.bench.running.selection import select_tasks

    policies, chosen = _with_names(policy or [], name or []), Episodes(split, seed, episodes)
    tasks = select_tasks(suite or (), task or (), traces, trace or (), log, feeders)
    with playing(jobs, scheduler, time_limit) as workers:
        board = benchmark(policies, tasks, chosen, workers, out, overwrite=overwrite, recompute_bound=recompute_bound)
    if as_json:
        print_json(board)
    else:
        print_board(board, tables=tables)
    (tell if as_json else print_wrapped)(f"The page is {out / PAGE}, beside the result files.")


@contextmanager
def playing(jobs: int | None, scheduler: str | None, time_limit: float) -> Iterator["Workers"]:
    """Workers that show a progress bar once work starts."""
    from dcvolt_gym.play.time_limit import TimeLimit
    from dcvolt_gym.play.workers import Workers

    with progress_bar("Playing") as show:
        yield Workers(jobs, scheduler, show, TimeLimit(time_limit, may_exit=True))


def _with_names(policies: list[str], names: list[str]) -> list[tuple[str | None, str]]:
    from dcvolt_gym.control.loading.lookup import shipped_name

    own = [policy for policy in policies if not shipped_name(policy)]
    if names and len(names) != len(own):
        raise InputError(f"There are {len(names)} of --name for {len(own)} of your own policies. Give one for each.")
    remaining = iter(names)
    return [(next(remaining, None) if policy in own else None, policy) for policy in policies]
