"""Arguments that several commands take."""

from typing import Annotated

import typer

TaskArgument = Annotated[str, typer.Argument(help="A task's name (SingleDC), its id, or a scenario file.")]
ProfileOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Generate the load from h200, h200-b8, a100, l40s, h100 or a profile file."),
]
