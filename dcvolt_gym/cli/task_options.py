"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dcvolt_gym.cli.log_options import LogArguments
from dcvolt_gym.support.errors import InputError

TaskArgument = Annotated[str, typer.Argument(help="A task's name (SingleDC), its id, or a scenario file.")]
ProfileOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Generate the load from h200, h200-b8, a100, l40s, h100 or a profile file."),
]
TraceOption = Annotated[
    list[Path] | None, typer.Option(metavar="FILE", help="A power log to play: one, or one for each site.")
]


def read_traces(paths: list[Path] | None, log: LogArguments) -> list[Any] | None:
    from dcvolt_gym.loads.logs import read_trace

    if log and not paths:
        raise InputError("The options for reading a log need a log. Give it with --trace.")
    return [read_trace(path, **log) for path in paths] if paths else None
