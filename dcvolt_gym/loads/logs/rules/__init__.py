"""The one place that decides, for every format, which readings are separate loads and what they are in watts."""

from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Clock, Series
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.rules import clocks, devices, interleaving, metrics, totals, watts
from dcvolt_gym.loads.logs.table.melt import LongTable


def find_loads(table: LongTable, options: LogOptions, report: Report) -> tuple[list[Series], Clock]:
    """Return series in watts, at rising times, that add up to what the log measured, and their kind of clock."""
    readings = table.readings(metrics.choose(table, options, report))
    timed = readings.time_s is not None and options.period_s is None
    series = devices.split(readings, options, report)
    if readings.clock == "local":
        series = [clocks.without_daylight_saving(each, report) for each in series]
    series = interleaving.split(series, readings, options, report)
    if not timed:
        series = clocks.at_period(series, options.period_s or clocks.DMON_PERIOD_S)
    series = clocks.with_distinct_times(series, report)
    series = watts.in_watts(series, options, report)
    return totals.without_totals(series, report), readings.clock if timed else "elapsed"
