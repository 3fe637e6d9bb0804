"""The log reader's options, declared once for every command that reads a log."""

from typing import Any

from dcvolt_gym.cli.option_groups import Option, option_group

LogArguments = dict[str, Any]  # keywords of `read_trace`, and fields of `LogOptions`

_OPTIONS: dict[str, Option] = {
    "time_column": (str, "--time-column", "COLUMN", "The log's time column, by name or by number from 1."),
    "power_column": (str, "--power-column", "COLUMN", "Its power column. Several (a,b or gpu*) are summed."),
    "device_column": (str, "--device-column", "COLUMN", "The column that names each row's device, or several."),
    "devices": (int, "--devices", "N", "Rows in each poll, where no column names the device."),
    "unit": (str, "--unit", "UNIT", "Of power: uW, mW, W, kW, MW. Of energy: uJ, mJ, J, kJ, Wh, kWh, MWh."),
    "time_unit": (str, "--time-unit", "UNIT", "The unit of a time in numbers: ns, us, ms, s, min, h or d."),
    "decimal_mark": (str, "--decimal-mark", "MARK", "A point or a comma."),
    "period_s": (float, "--period", "SECONDS", "The time between one device's readings, in place of time stamps."),
    "trim_idle": (bool, "--trim-idle", None, "Drop the idle time before the job starts."),
    "start_s": (float, "--start", "SECONDS", "Use the log from this long after its first sample."),
    "end_s": (float, "--end", "SECONDS", "Use the log until this long after its first sample."),
    "cycle_s": (float, "--cycle", "SECONDS", "The job's cycle, in place of the estimate."),
}

with_log_options = option_group("log", _OPTIONS)
