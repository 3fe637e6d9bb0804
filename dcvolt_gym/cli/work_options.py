"""Where work runs, declared once for every command that spreads it."""

from typing import Annotated

import typer

Jobs = Annotated[int | None, typer.Option("--jobs", "-j", metavar="N", help="Local processes. Default: one per core.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of local processes.")
]
TimeLimitOption = Annotated[
    float,
    typer.Option("--time-limit", metavar="SECONDS", help="For any one call into a policy of your own. 0: no limit."),
]
