"""`dcvolt init`."""

from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.output import OverwriteFlag
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.writing import refuse_to_overwrite, write_atomically


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml"),
    overwrite: OverwriteFlag = False,
) -> None:
    """Write a commented scenario file to start from."""
    refuse_to_overwrite(path, overwrite=overwrite)
    write_atomically(path, shipped("benchmarks", "scenario-template.toml").read_bytes())
    print(f"Wrote {path}. Edit it, then compare controllers with: dcvolt run {path}")
