"""The list of commands."""

import typer

from dcvolt_gym.cli import feeder, trace

app = typer.Typer(
    help="Voltage control on feeders that serve AI-training data centers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(trace.app, name="trace")
app.add_typer(feeder.app, name="feeder")
