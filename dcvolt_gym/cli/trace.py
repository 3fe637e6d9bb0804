"""`dcvolt trace`: look at a power log, fit a profile to it, or download the paper's recordings."""

import re
import warnings
from pathlib import Path
from typing import Annotated

import typer

from dcvolt_gym.cli.log_options import LogArguments, with_log_options
from dcvolt_gym.cli.output import JsonFlag, OverwriteFlag, print_json, tell
from dcvolt_gym.support.errors import InputError, Notice, suggest
from dcvolt_gym.support.writing import refuse_to_overwrite, write_atomically

app = typer.Typer(help="Read, draw and fit power logs, and fetch the paper's recordings.", no_args_is_help=True)

LogFiles = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="A power log. Several are summed on their clocks.")
]


@app.command()
@with_log_options
def info(files: LogFiles, as_json: JsonFlag = False, *, log: LogArguments) -> None:
    """Say how a log was read, and what its power and cycle are."""
    from dcvolt_gym.loads.analysis import summarise
    from dcvolt_gym.loads.logs import read_trace

    with warnings.catch_warnings():
        if not as_json:  # they are among the notes below
            warnings.simplefilter("ignore", Notice)
        trace = read_trace(files, **log)
    facts = summarise(trace)
    if as_json:
        print_json({**facts._asdict(), "notes": trace.notes})
        return
    print(trace.name)
    print(f"  Devices   {facts.devices}")
    print(f"  Duration  {facts.duration_s:,.1f} s")
    print(f"  Power     mean {facts.mean_w:,.7g} W, from {facts.min_w:,.7g} to {facts.max_w:,.7g}")
    print(f"  Cycle     {f'{facts.cycle_s:.1f} s' if facts.cycle_s else 'none found'}")
    if facts.compute_share is not None:
        print(f"  Phases    {facts.compute_share:.0%} compute; rise {facts.rise_s:.1f} s, fall {facts.fall_s:.1f} s")
    if facts.idle_s:
        print(f"  Idle      the first {facts.idle_s:,.1f} s; --trim-idle drops them")
    print("How it was read", *(f"  {note}" for note in trace.notes), sep="\n")


@app.command()
@with_log_options
def plot(
    files: LogFiles,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="A .png, .svg or .pdf. Default: NAME.png.")] = None,
    *,
    log: LogArguments,
) -> None:
    """Draw a log, with a close view of a few cycles."""
    from dcvolt_gym.loads.logs import read_trace
    from dcvolt_gym.plots.saving import save_figure
    from dcvolt_gym.plots.trace import plot_trace

    figure = plot_trace(read_trace(files, **log))
    out = out or Path(re.sub(r"\.(gz|bz2|xz)$", "", files[0].name)).with_suffix(".png")
    save_figure(figure, out)
    tell(f"Wrote {out}")


@app.command()
@with_log_options
def fit(
    files: LogFiles,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The profile to write. Default: print it.")] = None,
    overwrite: OverwriteFlag = False,
    *,
    log: LogArguments,
) -> None:
    """Turn a log into a profile, from which endless workloads like it are generated."""
    from dcvolt_gym.loads.fit import fit_profile
    from dcvolt_gym.loads.logs import read_trace
    from dcvolt_gym.loads.profile import profile_to_toml

    if out:
        refuse_to_overwrite(out, overwrite=overwrite)
    text = profile_to_toml(fit_profile(read_trace(files, **log)))
    if out:
        write_atomically(out, text)
        tell(f"Wrote {out}. Try it with: dcvolt run SingleDC --policy droop --profile {out}")
    else:
        print(text, end="")


@app.command()
def fetch(
    names: Annotated[list[str] | None, typer.Argument(help="Which recordings. Default: all.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The folder. Default: the cache.")] = None,
    base_url: Annotated[str | None, typer.Option(help="A mirror, in place of the catalogue's address.")] = None,
    overwrite: OverwriteFlag = False,
) -> None:
    """Download the paper's recordings, and check them against the catalogue."""
    from dcvolt_gym.loads.catalogue import recordings, recordings_dir
    from dcvolt_gym.loads.fetch import fetch_recording, find_fault

    catalogue, folder = recordings(), out or recordings_dir()
    for name in names or ():
        if name.lower() not in catalogue:
            raise InputError(f"there is no recording '{name}'. {suggest(name, catalogue)}")
    for name in names or catalogue:
        recording = catalogue[name.lower()]
        path = folder / recording.file_name
        if overwrite or find_fault(recording, folder):
            refuse_to_overwrite(path, overwrite=overwrite or out is None)
            fetch_recording(recording, folder, base_url)
        print(f"{name}: {path} ({recording.origin})")
