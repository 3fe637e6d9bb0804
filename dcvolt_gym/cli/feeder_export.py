"""`dcvolt feeder export`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.output import OverwriteFlag, tell
from dcvolt_gym.cli.task_options import TaskArgument
from dcvolt_gym.support.writing import refuse_to_overwrite, write_atomically


def export(
    task: TaskArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")] = Path("episode"),
    episode: Annotated[int, typer.Option(metavar="N", min=0, help="The episode's number, from 0.")] = 0,
    seed: Annotated[int, typer.Option(metavar="N", min=0)] = 0,
    split: Annotated[str, typer.Option(help="train, validation or test.")] = "test",
    overwrite: OverwriteFlag = False,
) -> None:
    """Write an episode's generated feeder, for MATPOWER or OpenDSS, and a scenario file that plays that episode."""
    from dcvolt_gym.sim.export import SCENARIO_FILE, episode_files
    from dcvolt_gym.sim.tasks import load_scenario

    files = episode_files(load_scenario(task), split, seed, episode)
    for name in files:
        refuse_to_overwrite(out / name, overwrite=overwrite)
    for name, text in files.items():
        write_atomically(out / name, text)
        print(out / name)
    tell(f"Play it with: dcvolt run {shlex.quote(str(out / SCENARIO_FILE))} --episodes 1")
