"""The steps from files to a trace: `formats` opens them, `table` makes one long table, `rules` finds the loads."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.loads.analysis import find_phases, idle_samples, idle_tail_samples
from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.formats import open_table
from dcvolt_gym.loads.logs.formats.parts import Part, split_file
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Clock, Series
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.loads.logs.resample import common_span, resample, usual_step
from dcvolt_gym.loads.logs.rules import find_loads
from dcvolt_gym.loads.logs.rules.clocks import DMON_PERIOD_S, on_one_clock
from dcvolt_gym.loads.logs.table.melt import LongTable
from dcvolt_gym.loads.logs.text_table import TextTable, with_label_columns
from dcvolt_gym.loads.logs.timestamps import STAMP_IN_TEXT
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support.errors import InputError


@dataclass(frozen=True)
class Log:
    """The devices of one or more files, and the span that they all cover, on the files' own clock."""

    devices: list[Series]
    first_s: float
    last_s: float
    report: Report

    def to_trace(self, options: LogOptions) -> Trace:
        report, duration_s, start_s = self.report, self.last_s - self.first_s, options.start_s or 0
        if start_s and start_s >= duration_s:
            raise report.error(f"--start is {start_s:g} s, but the log lasts {duration_s:.1f} s. Lower it.")
        end = self.last_s if options.end_s is None else min(self.first_s + options.end_s, self.last_s)
        power = resample(self.devices, self.first_s + start_s, end, report)
        if options.trim_idle:
            idle = idle_samples(power, find_phases(power))
            report.note(f"Trimmed an idle lead-in of {idle * SAMPLE_S:.1f} s." if idle else "Found no idle lead-in.")
            power, start_s = power[idle:], start_s + idle * SAMPLE_S
        if power.min() < 0:
            report.note("Some values are negative, so only the trace's shape has meaning, not its watts.")
        cycle_s = options.cycle_s
        if cycle_s is None or options.trim_idle:
            phases = find_phases(power)
            cycle_s = cycle_s or (round(phases.cycle_s, 2) if phases else None)
            if tail := idle_tail_samples(power, phases):
                job_end_s = start_s + (len(power) - 1 - tail) * SAMPLE_S
                kept = f"The last {tail * SAMPLE_S:.1f} s are idle, and were kept."
                report.note(f"{kept} --end {job_end_s:.1f} leaves them out.", warn=options.trim_idle)
        period_s = max(map(usual_step, self.devices))
        return Trace(power, report.name, len(self.devices), cycle_s, tuple(report.notes), period_s)


class _Source(NamedTuple):
    name: str
    loads: list[Series]
    clock: Clock


def read_log(paths: list[Path], options: LogOptions) -> Log:
    files = list({path.resolve(): path for path in paths}.values())
    report = Report(files[0], f"and {counted(len(files) - 1, 'other file')}" if files[1:] else "")
    if len(files) < len(paths):
        report.warn("A file that was given twice was counted once.")
    names = [path.name for path in files]
    names = names if len(set(names)) == len(names) else list(map(str, files))
    sources = [
        source._replace(name=f"{name} {source.name}".strip()) if files[1:] else source
        for name, path in zip(names, files, strict=True)
        for source in _read_file(Report(path, notes=report.notes), options)
    ]
    devices = [replace(each, labels={"source": name} | each.labels) for name, loads, _ in sources for each in loads]
    devices = on_one_clock(devices)
    if sources[1:]:
        _check_clocks(sources, devices, report)
    return Log(devices, *common_span(devices, report), report)


def _read_file(report: Report, options: LogOptions) -> list[_Source]:
    """Read each part of a file, and free its text as soon as it is a table."""
    parts, sources, refusals = split_file(report), [], dict[str, InputError]()
    is_workbook = parts[0].is_sheet
    while parts:
        name, optional = parts[0].name, parts[0].optional
        own = report.about(name)
        try:
            sources.append(_Source(name, *find_loads(_table(parts.pop(0), options, own), options, own)))
        except InputError as error:
            if not optional:
                raise
            refusals[name] = error
    if not sources:
        raise list(refusals.values())[-1]
    for name, refusal in refusals.items():
        report.warn(f"Left out {name}: {str(refusal).removeprefix(str(report.about(name))).lstrip(':, ')}")
    return _sheets_of_nodes(sources, report) if is_workbook and sources[1:] else sources


def _sheets_of_nodes(sheets: list[_Source], report: Report) -> list[_Source]:
    """Sheets are summed only if they look like the logs of nodes: dated, and laid out alike."""
    nodes = [sheet for sheet in sheets if not vocabulary.names_whole(sheet.name.removeprefix("sheet "))] or sheets
    layouts = {vocabulary.shape(each.metric.name) for sheet in nodes for each in sheet.loads[:1]}
    if nodes[1:] and (len(layouts) > 1 or any(sheet.clock == "elapsed" for sheet in nodes)):
        raise report.error(
            f"{listed([sheet.name for sheet in nodes])} could be nodes, runs or copies. Hide the sheets that do not "
            "count; to sum several, save each as a file and give them together."
        )
    if len(nodes) < len(sheets):
        report.note("Left out the sheet of totals, so that no load is counted twice.")
    return nodes


def _table(part: Part, options: LogOptions, report: Report) -> LongTable:
    text = with_label_columns(open_table(part.content, options.decimal_mark, report))
    if not any(column.holds_numbers or column.holds_stamps for column in text.columns):
        raise report.error("it holds no readings. Give a log with at least two power readings.")
    table = LongTable(text, options, report)
    if options.period_s is not None:
        report.note(f"Each device is read every {options.period_s:g} s, as given.")
    elif not table.roles.time:
        if mixed := [c.filled[0] for c in text.columns if c.holds_text and re.search(STAMP_IN_TEXT, c.filled[0])]:
            raise report.error(
                f"a column has other text beside its times, as in '{mixed[0][:60]}'. If that names the node, put a "
                "comma after it and give its column a name, or write it as 'node1: '."
            )
        if not _is_dmon(text):
            raise report.error(
                "no column holds the time. Give the seconds between readings with --period, or name the column "
                "with --time-column."
            )
        report.warn(f"It has no times, so the period was taken as dmon's default of {DMON_PERIOD_S:g} s (--period).")
    return table


def _is_dmon(text: TextTable) -> bool:
    """Whether the headings are those of `nvidia-smi dmon` or `dcgmi dmon`."""
    headings = {word for column in text.columns for word in vocabulary.words(column.name)[:1]}
    return text.delimiter == "\t" and (headings >= {"gpu", "pwr"} or "entity" in headings)


def _check_clocks(sources: list[_Source], devices: list[Series], report: Report) -> None:
    names, clocks = listed([source.name for source in sources]), {source.clock for source in sources}
    report.note(f"Summed {names} on their clocks.")
    if clocks == {"elapsed"}:
        report.warn(f"{names} have no dates, and were summed as if started together. Give separate runs one at a time.")
    elif clocks >= {"local", "universal"}:
        report.warn("Some logs give no time zone, and were taken to be in UTC like the others.")
    first, last = max(devices, key=lambda each: each.time_s[0]), min(devices, key=lambda each: each.time_s[-1])
    latest, earliest, start, end = first.labels["source"], last.labels["source"], first.time_s[0], last.time_s[-1]
    if end <= start and latest != earliest:
        raise report.error(
            f"'{earliest}' ends {start - end:,.1f} s before '{latest}' starts, so they cannot be summed. If one "
            "continues the other, join them into one file. If they ran together on clocks that differ, give "
            "--period, which starts them together."
        )
