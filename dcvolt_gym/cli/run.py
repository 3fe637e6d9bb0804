"""`dcvolt run`."""

from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.log_options import LogArguments, with_log_options
from dcvolt_gym.cli.output import JsonFlag, print_json, print_table, progress_bar, tell
from dcvolt_gym.cli.task_options import ProfileOption, TaskArgument, TraceOption, read_traces
from dcvolt_gym.cli.work_options import TimeLimitOption
from dcvolt_gym.support import limits

COMPARED = ("none", "droop", "switching", "tuned-droop")
QUIET_S = 3.0  # a shorter run shows no progress
# Metric, heading, unit and decimals.
COLUMNS = (
    ("cost", "Cost", 1e-4, 2),
    ("violation_rms", "Violation", 1e-4, 2),
    ("violation_peak", "Peak", 1e-2, 2),
    ("effort_rms", "Effort", 1e-4, 2),
    ("out_of_band_share", "Out of band %", 1e-2, 1),
    ("saturated_share", "Saturated %", 1e-2, 1),
    ("at_rating_share", "At rating %", 1e-2, 1),
)
AC_COLUMNS = (("losses_w", "Losses kW", 1e3, 0), ("collapsed", "Collapsed %", 1e-2, 0))
# Each is shown where some site has one of these keys.
DEVICE_COLUMNS = {
    ("ramp_violation_rms", "Ramp violation", 1e-4, 2): ("ramp_limit",),
    ("battery_cycles", "Battery cycles", 1.0, 1): ("battery",),
    ("extra_energy_share", "Extra energy %", 1e-2, 2): ("battery", "floor"),
}


@with_log_options
def run(
    task: TaskArgument,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="POLICY",
            help=f"A name, file.py:Class, module:Class, a trained folder or a tuned file; repeatable. "
            f"Default: {', '.join(COMPARED)}.",
        ),
    ] = None,
    trace: TraceOption = None,
    profile: ProfileOption = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks other episodes of the split.")] = 0,
    episodes: Annotated[
        int, typer.Option(metavar="N", min=1, max=limits.RUN_EPISODES, help="Figures are means over them.")
    ] = 1,
    split: Annotated[str, typer.Option(metavar="SPLIT", help="train, validation or test.")] = "test",
    physics: Annotated[
        str | None, typer.Option(metavar="PHYSICS", help="linear or ac, in place of the task's.")
    ] = None,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="In place of the task's.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the first episode (.png, .svg, .pdf).")
    ] = None,
    time_limit: TimeLimitOption = limits.POLICY_CALL_S,
    as_json: JsonFlag = False,
    *,
    log: LogArguments,
) -> None:
    """Play policies on one task. With several, --json prints a list."""
    from dcvolt_gym.control.fingerprint import warn_if_one_episode
    from dcvolt_gym.control.rollout import Trajectory
    from dcvolt_gym.play.playing import Trial
    from dcvolt_gym.play.policies import load_policy
    from dcvolt_gym.play.time_limit import TimeLimit
    from dcvolt_gym.sim.episode import check_split
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.tasks import load_scenario
    from dcvolt_gym.study.readings import Readings, grid_table, inverter_table, take_readings
    from dcvolt_gym.study.warnings import run_warnings

    check_split(split)
    traces = read_traces(trace, log)
    plant = Plant(load_scenario(task, profile=profile, trace=traces, physics=physics, duration_s=duration))
    scenario = plant.scenario
    warn_if_one_episode(plant)
    limit, names = TimeLimit(time_limit, may_exit=True), policy or COMPARED
    trials = {name: Trial(load_policy(name, None, limit), scenario, split, seed, episodes, limit) for name in names}
    plays: dict[str, Readings] = {}
    firsts: list[Trajectory] = []
    with progress_bar("Playing", after_s=QUIET_S) as show:
        for name, trial in trials.items():
            plays[name] = take_readings(
                trial,
                plant,
                lambda done, total: show(len(plays) * total + done, len(trials) * total),
                firsts if plot else None,
            )
        show(1, 1)

    title = f"{scenario.name}, {'recorded' if any(site.trace for site in scenario.sites) else 'generated'} load"
    if plot:
        from dcvolt_gym.plots.episode import episode_figure
        from dcvolt_gym.plots.saving import save_figure

        save_figure(episode_figure(title, dict(zip(trials, firsts, strict=True))), plot)
        tell(f"Wrote {plot}")
    for warning in run_warnings(plant, plays, split, seed, episodes):
        tell(f"Note: {warning}")
    if as_json:
        facts = {"task": scenario.name, "split": split, "seed": seed, "episodes": episodes}
        rows = [{**facts, "policy": name, **means} for name, means in plays.items()]
        print_json(rows[0] if len(rows) == 1 else rows)
        return
    columns = COLUMNS + (AC_COLUMNS if scenario.physics == "ac" else ())
    given = {key for site in scenario.sites for key, value in site if value}
    columns += tuple(column for column, keys in DEVICE_COLUMNS.items() if given.intersection(keys))
    print_table(
        f"{title}: mean of {episodes} {split} episode(s). Cost, violation and effort in 1e-4 p.u., peak in 1e-2 p.u.",
        ["Policy", *(heading for _, heading, _, _ in columns)],
        [
            [name, *(f"{means[key] / unit:.{places}f}" for key, _, unit, places in columns)]
            for name, means in plays.items()
        ],
    )
    for table in (grid_table(plant, plays), inverter_table(plant, plays)):
        if table.rows:
            print_table(*table)
