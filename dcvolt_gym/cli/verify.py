"""`dcvolt verify`."""

import secrets
from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.bench import Feeders, Logs, Traces, playing
from dcvolt_gym.cli.log_options import LogArguments, with_log_options
from dcvolt_gym.cli.output import JsonFlag, print_json
from dcvolt_gym.cli.work_options import Jobs, Scheduler, TimeLimitOption
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError


@with_log_options
def verify(
    result: Annotated[Path, typer.Argument(help="A result file.")],
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="POLICY", help="The policy, unless it is shipped. Repeat for its training seeds."),
    ] = None,
    task: Annotated[
        list[str] | None, typer.Option(metavar="TASK", help="Check only this task, or this scenario file.")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Also compare its scores on new episodes.")] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Of the new episodes. Default: drawn at random.")
    ] = None,
    traces: Traces = None,
    feeders: Feeders = None,
    trace: Logs = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    time_limit: TimeLimitOption = limits.POLICY_CALL_S,
    as_json: JsonFlag = False,
    *,
    log: LogArguments,
) -> None:
    """Play a result again and say what differs. The exit status is 1 if anything does."""
    from dcvolt_gym.bench.results.files import read_entry
    from dcvolt_gym.bench.verification import check_fresh_episodes, policy_for, replay, tasks_for

    if seed is not None and not fresh:
        raise InputError("--seed picks the episodes for --fresh. Add --fresh, or leave it out.")
    if result.is_dir():
        raise InputError(f"{result} is a folder. Give one of its result files, such as {result / 'droop.json'}.")
    entry = read_entry(result)
    seed = secrets.randbits(48) if fresh and seed is None else seed
    with playing(jobs, scheduler, time_limit) as workers:
        found = policy_for(entry, policy or (), workers.limit)
        tasks, unchecked = tasks_for(entry, task or (), traces, trace or (), log, feeders)
        carried = [] if seed is None else check_fresh_episodes(entry, found, tasks, seed, workers)
        replayed = replay(entry, found, tasks, workers) + unchecked
    faults = sum(check.is_fault for check in replayed + carried)
    if as_json:
        lists = {"replay": [each._asdict() for each in replayed], "fresh": [each._asdict() for each in carried]}
        print_json({"policy": entry.policy, "verified": not faults, "fresh_seed": seed, **lists})
    else:
        for title, checks in ((f"{entry.policy}, played again", replayed), (f"With --seed {seed}", carried)):
            if checks:
                print(title, *(": ".join(filter(None, check)) for check in checks), sep="\n  ")
        checked = f"{len(tasks)} of its {len(entry.tasks)} tasks"
        print(f"{result} does NOT hold: see above." if faults else f"{result} holds on {checked}.")
    raise typer.Exit(1 if faults else 0)
