"""`dcvolt study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dcvolt_gym.cli.log_options import LogArguments, with_log_options
from dcvolt_gym.cli.option_groups import Option, option_group
from dcvolt_gym.cli.output import JsonFlag, OverwriteFlag, print_json, print_table, progress_bar, tell
from dcvolt_gym.cli.task_options import ProfileOption, TraceOption, read_traces
from dcvolt_gym.cli.work_options import Jobs, Scheduler, TimeLimitOption
from dcvolt_gym.support.limits import POLICY_CALL_S
from dcvolt_gym.support.paths import shipped

EXAMPLE = shipped("benchmarks", "study-example", "example.toml")

# Fields of a scenario's [limits], each of which they replace.
_LIMITS: dict[str, Option] = {
    "out_of_band_share": (float, "--max-out-of-band", "SHARE", "Of the time that some node may be. Default: 0.01."),
    "loading": (float, "--max-loading", "SHARE", "Of a line's or transformer's rating. Default: 1."),
    "pst": (float, "--max-pst", "PST", "Flicker at each site. Default: 0.9."),
    "lamp": (int, "--lamp", "VOLTS", "The flickermeter's lamp: 120 or 230. Default: 120."),
    "tap_steps_per_hour": (float, "--max-taps", "STEPS", "For each regulator in an hour. Default: 4."),
    "extreme": (tuple[float, float], "--extreme", "LOW HIGH", "Voltages that no node may pass. Default: 0.9 1.1."),
    "step": (float, "--max-step", "PU", "The change of a site's voltage within a second. Default: 0.03."),
    "ramp_mw": (float, "--max-ramp", "MW", "The change of the sites' draw within the window. Default: no limit."),
    "ramp_window_s": (float, "--ramp-window", "SECONDS", "Default: 1."),
    "ignore": (list[str], "--ignore-limit", "LIMIT", "Do not judge a limit, other than voltage; repeatable."),
    "exempt": (bool, "--exempt/--no-exempt", None, "Excuse what the feeder breaks with no site. Default: yes."),
    "primary_only": (bool, "--primary-only", None, "Do not judge houses' services."),
}


@with_log_options
@option_group("limits", _LIMITS)
def study(
    scenario: Annotated[
        str | None, typer.Argument(help="A scenario file, or a task with one feeder. Default: a shipped example.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="POLICY",
            help="A name, file.py:Class, module:Class or a folder; repeatable. "
            "Default: none (no support), volt-var, droop, switching, tuned-droop, generalist.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the report. Default: the scenario's name and -study.")
    ] = None,
    trace: TraceOption = None,
    profile: ProfileOption = None,
    band: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="In p.u., in place of the scenario's.")
    ] = None,
    max_mw: Annotated[
        float | None, typer.Option(metavar="MW", help="The largest size to try. Default: where the feeder collapses.")
    ] = None,
    margin: Annotated[
        list[float] | None,
        typer.Option(metavar="PU", help="A margin to offer; repeatable. Default: 0, 0.005, 0.01, 0.015."),
    ] = None,
    load_scale: Annotated[
        list[float] | None,
        typer.Option(metavar="FACTOR", help="On the feeder's own loads; repeatable, and the worst case decides."),
    ] = None,
    episodes: Annotated[
        int, typer.Option(metavar="N", min=1, help="Test episodes for each size. Validation plays half as many.")
    ] = 32,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks other episodes.")] = 0,
    time_limit: TimeLimitOption = POLICY_CALL_S,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
    *,
    limits: dict[str, Any],
    log: LogArguments,
) -> None:
    """Find how large a data center fits on a feeder under each controller, and what stops it. Writes a report."""
    from dcvolt_gym.play.time_limit import TimeLimit
    from dcvolt_gym.play.workers import Workers
    from dcvolt_gym.sim.scenario import Scenario
    from dcvolt_gym.sim.tasks import load_scenario
    from dcvolt_gym.study import answer
    from dcvolt_gym.study.hosting import run_study
    from dcvolt_gym.study.provenance import Provenance, keeping_notices
    from dcvolt_gym.study.report import check_place, write_report
    from dcvolt_gym.study.summary import summary
    from dcvolt_gym.support.settings import validate

    origin = Provenance()
    with keeping_notices(origin.notices):
        traces = origin.files.record(read_traces, trace, log)
        given = origin.files.record(lambda: load_scenario(scenario or EXAMPLE, profile=profile, trace=traces))
        flags = {"band": band or given.band, "limits": dict(given.limits) | limits}
        given = validate(Scenario, dict(given) | flags, "The command line")
        out = out or Path(f"{Path(scenario or EXAMPLE).stem}-study")
        check_place(out, overwrite=overwrite)
        if not scenario:
            tell(f"Studying the shipped example, an invented feeder: {EXAMPLE}")
        with progress_bar("Studying") as progress:
            found = run_study(
                given,
                policy or (),
                Workers(jobs, scheduler, progress, TimeLimit(time_limit, may_exit=True)),
                episodes=episodes,
                seed=seed,
                largest_mw=max_mw,
                margins=margin or (),
                load_scales=load_scale or (),
            )
    report = write_report(out, found, origin)
    if as_json:
        print_json(summary(found, origin) | {"report": str(report)})
    else:
        print(answer.answer(found), answer.verdict(found), "", sep="\n")
        tables = (answer.size_table, answer.own_size_table, answer.remedy_table)
        for table in (*(each(found) for each in tables), answer.exempt_table(found, answer.MOST_EXEMPT_SHOWN)):
            if table.rows:
                print_table(*table)
    for note in answer.notes(found):
        tell(f"Note: {note}")
    tell(f"Wrote {report}")
