"""Power logs in any common layout, read as a `Trace`. docs/logs.md states the rules."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import validate

__all__ = ["LogOptions", "read_trace"]


def read_trace(
    path: str | Path | Sequence[str | Path],
    *,
    time_column: str | None = None,
    power_column: str | None = None,
    device_column: str | None = None,
    devices: int | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    decimal_mark: str | None = None,
    period_s: float | None = None,
    trim_idle: bool = False,
    start_s: float | None = None,
    end_s: float | None = None,
    cycle_s: float | None = None,
) -> Trace:
    """Read a power log, sum its devices and resample it to 0.1 s. Each option overrides a guess: see `LogOptions`."""
    given = {name: value for name, value in locals().items() if name in LogOptions.model_fields}
    paths = [Path(path)] if isinstance(path, str | PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("The list of logs is empty. Give at least one file.")
    options = validate(LogOptions, given, f"The options for {paths[0]}")

    from dcvolt_gym.loads.logs.reader import read_log

    return read_log(paths, options).to_trace(options)
