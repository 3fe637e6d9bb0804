"""The steps from a file to a trace."""

from dataclasses import dataclass
from pathlib import Path

from dcvolt_gym.loads.analysis import find_cycle_s, idle_samples
from dcvolt_gym.loads.logs import npy, records, vocabulary
from dcvolt_gym.loads.logs.columns import find_roles
from dcvolt_gym.loads.logs.delimited import head_of, read_delimited
from dcvolt_gym.loads.logs.devices import Device, split_devices
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.resample import common_span, resample
from dcvolt_gym.loads.logs.rows import Rows, read_rows
from dcvolt_gym.loads.logs.sheet import Sheet
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support import limits
from dcvolt_gym.support.reading import read_bytes, to_utf8

DMON_PERIOD_S = 1.0
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"SQLite": "a database",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
}


@dataclass(frozen=True)
class Log:
    """A file's devices, and the span that they all cover, on the file's own clock."""

    devices: list[Device]
    first_s: float
    last_s: float
    report: Report

    def to_trace(self, options: LogOptions) -> Trace:
        report, duration_s = self.report, self.last_s - self.first_s
        if options.start_s and options.start_s >= duration_s:
            raise report.error(f"--start is {options.start_s:g} s, but the log lasts {duration_s:.1f} s. Lower it.")
        end = self.last_s if options.end_s is None else min(self.first_s + options.end_s, self.last_s)
        power = resample(self.devices, self.first_s + (options.start_s or 0), end, report)
        if options.trim_idle:
            idle = idle_samples(power)
            report.note(f"Trimmed an idle lead-in of {idle * SAMPLE_S:.1f} s." if idle else "Found no idle lead-in.")
            power = power[idle:]
        if power.min() < 0:
            report.note("Some values are negative, so only the trace's shape has meaning, not its watts.")
        cycle_s = options.cycle_s or find_cycle_s(power)
        return Trace(power, report.path.name, len(self.devices), cycle_s, tuple(report.notes))


def read_log(paths: list[Path], options: LogOptions) -> Log:
    devices, notes = [], list[str]()
    for path in paths:
        report = Report(path, notes)
        rows, period_s = _rows_and_period(options, report)
        devices += split_devices(rows, options.devices, period_s, report)
    return Log(devices, *common_span(devices, report), report)


def _rows_and_period(options: LogOptions, report: Report) -> tuple[Rows, float | None]:
    """The file's text is freed when this returns."""
    sheet = _open(options, report)
    roles = find_roles(sheet.columns, options, report)
    period_s = options.period_s
    if period_s is not None:
        report.note(f"Each device is read every {period_s:g} s, as given.")
    elif not roles.time:
        if not _is_dmon(sheet):
            raise report.error(
                "no column holds the time. Give the seconds between readings with --period, or name the column "
                "with --time-column."
            )
        period_s = DMON_PERIOD_S
        report.warn(f"It has no time column, so the period was taken as dmon's default of {period_s:g} s (--period).")
    return read_rows(sheet, roles, options, report), period_s


def _open(options: LogOptions, report: Report) -> Sheet:
    content = read_bytes(report.path, limits.LOG_BYTES)
    if content.startswith(npy.MAGIC):
        return npy.read_npy(content, report)
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise report.error(f"it is {kind}. Save the log as CSV, plain or gzipped.")
    content = to_utf8(content)
    if not content or content.isspace():
        raise report.error("it is empty. Give a log with at least two power readings.")
    head = head_of(content)
    if records.is_json(head):
        return records.read_json(content, report)
    if records.is_pairs(head):
        return records.read_pairs(content)
    if records.is_listing(head):
        return records.read_listing(content)
    return read_delimited(content, options.decimal_mark, report)


def _is_dmon(sheet: Sheet) -> bool:
    """`nvidia-smi dmon` and `dcgmi dmon`, by their headings."""
    headings = {word for column in sheet.columns for word in vocabulary.words(column.name)[:1]}
    return sheet.delimiter == "\t" and (headings >= {"gpu", "pwr"} or headings >= {"entity", "power"})
