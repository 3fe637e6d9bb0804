"""`dcvolt tune`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.output import JsonFlag, print_json, tell
from dcvolt_gym.cli.task_options import ProfileOption, TaskArgument


def tune(
    task: TaskArgument,
    profile: ProfileOption = None,
    episodes: Annotated[int, typer.Option(metavar="N", min=1, help="Validation episodes for each trial.")] = 32,
    out: Annotated[Path | None, typer.Option(help="A JSON file to add the setting to.")] = None,
    feeders: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Holds the feeder file of a task of the published suite.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find droop's best gain and deadband on validation episodes."""
    from dcvolt_gym.bench.running.published import published_scenario
    from dcvolt_gym.control.fingerprint import warn_if_one_episode
    from dcvolt_gym.control.rules.tuning import TunedSettings, search, store
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.tasks import load_scenario

    plant = Plant(load_scenario(published_scenario(task, feeders) if feeders else task, profile=profile))
    if out and out.exists():
        TunedSettings(out)  # refused before the search, if it is another kind of file
    warn_if_one_episode(plant)
    tell(f"Trying about 250 settings on {episodes} episodes of {plant.scenario.name} each.")
    found = search(plant, episodes)
    if out:
        words = ["dcvolt", "tune", task, *(["--profile", profile] if profile else []), "--episodes", str(episodes)]
        words += ["--feeders", "DIR"] if feeders else []
        store(out, plant.scenario.name, found, shlex.join(words))
        tell(f"Wrote {out}. Play it with: --policy {shlex.quote(str(out))}")
    if as_json:
        print_json(found.as_table())
    else:
        limit = "" if plant.varied else f" The stability limit is {plant.gain_limit:.4g}."
        print(f"Best: {found} p.u., which costs {found.validation_cost * 1e4:.3g}e-4 p.u.{limit}")
