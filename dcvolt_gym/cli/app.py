"""The list of commands."""

import typer

from dcvolt_gym.cli import bench, feeder, leaderboard, stability, trace, verify, tune

app = typer.Typer(
    help="Voltage control on feeders that serve AI-training data centers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(tune.tune)
app.add_typer(trace.app, name="trace")
app.add_typer(feeder.app, name="feeder")
app.command()(stability.stability)
app.command()(bench.bench)
app.command()(verify.verify)
app.command()(leaderboard.leaderboard)
