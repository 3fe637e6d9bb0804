"""The list of commands."""

from importlib.metadata import version
from typing import Annotated

import typer

from dcvolt_gym.cli import (
    bench,
    feeder,
    feeder_export,
    init,
    leaderboard,
    reproduce,
    run,
    stability,
    study,
    trace,
    train,
    tune,
    verify,
)

app = typer.Typer(
    help="Voltage control on feeders that serve AI-training data centers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dcvolt-gym {version('dcvolt-gym')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the release and exit.")
    ] = False,
) -> None:
    pass


for command in (
    run.run,
    study.study,
    bench.bench,
    leaderboard.leaderboard,
    verify.verify,
    reproduce.reproduce,
    train.train,
    tune.tune,
    stability.stability,
    init.init,
):
    app.command()(command)
app.add_typer(trace.app, name="trace")
feeder.app.command()(feeder_export.export)
app.add_typer(feeder.app, name="feeder")
