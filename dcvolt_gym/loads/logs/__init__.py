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
    """Read a power log, or several on their clocks, sum the devices and resample the sum to 0.1 s.

    Args:
        path: A log in any format of docs/logs.md, or a list of logs that ran together, such as one for each node.
        time_column, power_column, device_column: A name, a number from 1, a list with commas or a pattern with `*`.
        devices: The rows in each poll, where no column names the device.
        unit: Of power (uW, mW, W, kW, MW), or of energy (uJ, mJ, J, kJ, Wh, kWh, MWh), which is differentiated.
        time_unit: Of a time in numbers: ns, us, ms, s, min, h or d.
        decimal_mark: "." or ",".
        period_s: The time between one device's readings, in place of time stamps.
        trim_idle: Drop the idle time before the job starts.
        start_s, end_s: A window, in seconds from the first sample.
        cycle_s: The job's cycle, in place of the estimate.

    Each option overrides a guess, in every file.

    Returns:
        A `Trace` in watts. Its `notes` say what the reader chose.

    Raises:
        InputError: A log cannot be read, or is ambiguous. The message names the option that settles it.

    >>> from pathlib import Path
    >>> rows = [f"{second},{700 if second % 20 < 12 else 300}" for second in range(61)]
    >>> _ = Path("job.csv").write_text("\\n".join(["time_s,power_w", *rows]))
    >>> dcvolt_gym.read_trace("job.csv").duration_s
    60.0
    """
    given = {name: value for name, value in locals().items() if name in LogOptions.model_fields}
    paths = [Path(path)] if isinstance(path, str | PathLike) else [Path(each) for each in path]
    if not paths:
        raise InputError("The list of logs is empty. Give at least one file.")
    options = validate(LogOptions, given, f"The options for {paths[0]}")

    from dcvolt_gym.loads.logs.reader import read_log

    return read_log(paths, options).to_trace(options)
