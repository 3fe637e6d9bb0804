"""`dcvolt tune`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.output import JsonFlag, print_json, tell
from dcvolt_gym.cli.task_options import ProfileOption, TaskArgument
from dcvolt_gym.support.errors import InputError


def tune(
    task: TaskArgument,
    policy: Annotated[str, typer.Option(metavar="RULE", help="droop or switching.")] = "droop",
    profile: ProfileOption = None,
    episodes: Annotated[int, typer.Option(metavar="N", min=1, help="Validation episodes to tune on.")] = 32,
    out: Annotated[Path | None, typer.Option(help="A JSON file to add the setting to.")] = None,
    feeders: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Holds the feeder file of a task of the published suite.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find a rule's best gain, deadband and set-points on validation episodes."""
    from dcvolt_gym.bench.running.published import published_scenario
    from dcvolt_gym.control.fingerprint import warn_if_one_episode
    from dcvolt_gym.control.rules.tuning import RULES, held_in, store
    from dcvolt_gym.control.rules.tuning import tune as tune_rule
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.tasks import load_scenario

    if (rule := policy.removeprefix("tuned-")) not in RULES:
        raise InputError(f"--policy is '{policy}', which cannot be tuned. Give {' or '.join(RULES)}.")
    plant = Plant(load_scenario(published_scenario(task, feeders) if feeders else task, profile=profile))
    earlier = held_in(out, rule).get(plant.scenario.name) if out else None
    warn_if_one_episode(plant)
    tell(f"Tuning {rule} on {episodes} validation episodes of {plant.scenario.name}.")
    found = tune_rule(plant, rule, episodes, earlier)
    if out:
        words = ["dcvolt", "tune", task, *["--policy", rule] * (rule != "droop")]
        words += [
            *(["--profile", profile] if profile else []),
            "--episodes",
            str(episodes),
            *["--feeders", "DIR"] * bool(feeders),
        ]
        store(out, rule, plant.scenario.name, found.model_copy(update={"command": shlex.join(words)}))
        tell(f"Wrote {out}. Play it with: --policy {shlex.quote(str(out))}")
    if as_json:
        print_json(found.values() | {"validation_cost": found.validation_cost})
    else:
        limit = "" if plant.varied else f" The stability limit is {plant.gain_limit:.4g}."
        print(f"Best: {found}, which costs {found.validation_cost * 1e4:.3g}e-4 p.u.{limit}")
