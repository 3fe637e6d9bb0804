"""The rows of a log that hold readings, as numbers."""

import re
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.columns import Roles, choose_power, select
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.loads.logs.sheet import LINE, SAMPLE_ROWS, Column, Sheet
from dcvolt_gym.loads.logs.values import Converter
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.table import COMMENT_MARKS, clean, is_missing, parse_number

MOST_DEVICES = 100_000
_UNREADABLE_SHARE = 0.2  # past this, the column is not what it was taken for


@dataclass(frozen=True)
class Rows:
    line: Ints
    time_s: Floats | None
    power: dict[Column, Floats]  # NaN where a reading is missing
    device: Ints | None = None  # indexes `device_names`
    device_names: tuple[str, ...] = ()
    names_hosts: bool = False  # so that each may stand for several devices

    def take(self, rows: Bools | Ints) -> "Rows":
        return replace(
            self,
            line=self.line[rows],
            time_s=None if self.time_s is None else self.time_s[rows],
            power={column: watts[rows] for column, watts in self.power.items()},
            device=None if self.device is None else self.device[rows],
        )


def read_rows(sheet: Sheet, roles: Roles, options: LogOptions, report: Report) -> Rows:
    frame = sheet.load([*roles.columns, *roles.spare_labels, sheet.columns[0]])
    first = frame[sheet.columns[0].key]
    commented = first.str.contains(f"^(?:{'|'.join(COMMENT_MARKS)})") & ~first.str.contains(r"^#[A-Z/0]+[!?]?$")
    if commented.any():
        frame = frame.filter(~commented.fill_null(False))
    if roles.metric or roles.unit:
        frame, roles = _with_named_readings(frame, roles, options, report)
    converter = Converter(sheet, options, report)
    time_s = converter.seconds(roles.time, frame) if roles.time else None
    power, units = {}, set()
    for column in roles.power:
        power[column], unit = converter.watts(column, frame[column.key])
        units.add(unit or "no stated unit, taken as W")
    report.note(f"Power is {listed([column.label for column in roles.power])}, in {' and '.join(sorted(units))}.")
    rows = Rows(frame[LINE].to_numpy().astype(np.int64), time_s, power)
    keep = _rows_of_readings(rows, frame, sheet, roles, report)
    if not keep.all():
        rows, frame = rows.take(keep), frame.filter(keep)
    return _with_devices(rows, frame, roles, report, guessed=options.device_column is None)


def _with_named_readings(
    frame: pl.DataFrame, roles: Roles, options: LogOptions, report: Report
) -> tuple[pl.DataFrame, Roles]:
    """Keep the rows that measure power, and carry a unit in another cell over to the value."""
    value, name = roles.power[0], roles.power[0].name
    if metric := roles.metric:
        readings = frame.filter(pl.col(value.key).str.contains(r"\d")).group_by(metric.key, maintain_order=True)
        samples = readings.agg(pl.col(value.key).head(SAMPLE_ROWS)).drop_nulls().rows()
        metrics = [Column(index, *sample) for index, sample in enumerate(samples) if len(sample[1]) > 1]
        named = [each for each in metrics if vocabulary.names_power(each.name)]
        choice = None if options.power_column == value.name else options.power_column
        if not (named or choice):
            raise report.error(f"no measure of power in '{metric.label}' has two readings. Give a longer log.")
        chosen = select(metrics, choice, "--power-column", report) or choose_power(named, report)
        frame = frame.filter(pl.col(metric.key).is_in([each.name for each in chosen]))
        report.note(f"Kept the rows where '{metric.label}' is {listed([each.name for each in chosen])}.")
        roles = replace(roles, device=[*roles.device, metric] if len(chosen) > 1 else roles.device)
        name = chosen[0].name
    if roles.unit and len(roles.power) == 1:
        unit = pl.col(roles.unit.key)
        with_unit = pl.col(value.key).str.contains(r"\d$") & unit.str.contains(r"(?i)^[a-z]*w(atts?)?$")
        frame = frame.with_columns(pl.when(with_unit).then(pl.col(value.key) + " " + unit).otherwise(value.key))
    sample = [clean(cell) for cell in frame[value.key].drop_nulls().head(SAMPLE_ROWS)]
    return frame, replace(roles, power=[Column(value.index, name, sample), *roles.power[1:]])


def _rows_of_readings(rows: Rows, frame: pl.DataFrame, sheet: Sheet, roles: Roles, report: Report) -> Bools:
    """All but blank rows, repeated headers and stray text. A row with `N/A` stays, since it holds its device's turn."""
    has_power = np.logical_or.reduce([~np.isnan(watts) for watts in rows.power.values()])
    if not has_power.any():
        column = roles.power[0]
        example = f", only cells like '{column.filled[0][:40]}'" if column.filled else ""
        raise report.error(f"'{column.label}' holds no numbers{example}. Mend it, or choose with --power-column.")
    is_row: Bools = has_power.copy()
    for column, watts in rows.power.items():
        blank = np.isnan(watts)
        if not blank.any():
            continue
        cells = frame[column.key].filter(blank).fill_null("")
        texts = {cell: clean(cell) for cell in cells.unique()}
        _refuse_another_header(column, texts, cells, rows.line[blank], sheet, report)
        heading = set(vocabulary.words(column.name))
        damaged = [
            cell
            for cell, text in texts.items()
            if not is_missing(text) and not (heading and set(vocabulary.words(text)) <= heading)
        ]
        _report_unreadable(column, cells, cells.is_in(damaged).to_numpy(), rows.line[blank], len(watts), report)
        absent = cells.is_in([cell for cell, text in texts.items() if text and is_missing(text)]).to_numpy()
        if absent.any():
            report.note(f"'{column.label}' has no value in {counted(int(absent.sum()), 'row')}.")
        is_row[blank] |= absent
    if rows.time_s is None:
        return is_row
    timed: Bools = ~np.isnan(rows.time_s)
    if (has_power & ~timed).any():
        cells = frame[roles.time[-1].key].fill_null("")
        _report_unreadable(roles.time[-1], cells, has_power & ~timed, rows.line, int(has_power.sum()), report)
    return timed


def _refuse_another_header(
    column: Column, texts: dict[str, str], cells: pl.Series, lines: Ints, sheet: Sheet, report: Report
) -> None:
    others = {other.name.lower() for other in sheet.columns} - {column.name.lower(), ""}
    if moved := [cell for cell, text in texts.items() if text.lower() in others]:
        line = lines[cells.is_in(moved).to_numpy()][0]
        raise report.error("a second header puts the columns in another order. Split the file there.", line)


def _report_unreadable(column: Column, cells: pl.Series, bad: Bools, lines: Ints, total: int, report: Report) -> None:
    count = int(bad.sum())
    if count == 0:
        return
    first = int(bad.argmax())
    example = f"'{cells[first][:40]}' in '{column.label}'"
    if count > max(2, _UNREADABLE_SHARE * total) or count == total:
        raise report.error(
            f"cannot read {example}, nor {counted(count - 1, 'other cell')} there. "
            "Mend them, or choose with --time-column, --power-column or --decimal-mark.",
            lines[first],
        )
    report.warn(f"Left out {counted(count, 'unreadable cell')}, the first being {example} on line {lines[first]}.")


def _with_devices(rows: Rows, frame: pl.DataFrame, roles: Roles, report: Report, *, guessed: bool) -> Rows:
    columns = roles.device
    for column in columns:
        if frame[column.key].n_unique() > MOST_DEVICES:
            raise report.error(
                f"'{column.label}' names more than the limit of {MOST_DEVICES:,} devices. "
                "Choose another column with --device-column, or give --devices."
            )
    device, names = _labelled(frame, columns)
    # Stamps that still repeat may belong to hosts under a column name that we do not know.
    if roles.spare_labels and rows.time_s is not None and _repeats(rows.time_s, device) > 0.25:
        for spare in (each for each in roles.spare_labels if frame[each.key].n_unique() <= MOST_DEVICES):
            finer, finer_names = _labelled(frame, [*columns, spare])
            if _repeats(rows.time_s, finer) < 0.01 and len(finer_names) < len(finer) / 2:
                columns, device, names = [*columns, spare], finer, finer_names
                break
    if not columns:
        return rows
    if guessed and rows.time_s is not None and _wanders(rows.time_s, device):
        raise report.error(
            f"{listed([column.label for column in columns])} changes from row to row as a reading would, and names no "
            "devices that are read in turn. Give --devices 1, or name the devices' column with --device-column."
        )
    report.note(f"Devices are told apart by {listed([column.label for column in columns])}.")
    rows = replace(rows, device=device, device_names=tuple(" ".join(filter(None, parts)) for parts in names))
    rows = replace(rows, names_hosts=all(vocabulary.names_host(column.name) for column in columns))
    summaries = [index for index, parts in enumerate(names) if any(map(vocabulary.names_summary, parts))]
    if 0 < len(summaries) < len(names):
        report.note(f"Left out the rows of {listed([rows.device_names[i] for i in summaries])}, which sum up others.")
        rows = rows.take(~np.isin(device, summaries))
    return rows


def _labelled(frame: pl.DataFrame, columns: list[Column]) -> tuple[Ints, list[tuple[str, ...]]]:
    """A number for each row's device, and the labels of each number."""
    device, names = np.zeros(len(frame), np.int64), [tuple[str, ...]()]
    for column in columns:
        cells = frame[column.key].fill_null("")
        spellings = {cell: _label(cell) for cell in cells.unique(maintain_order=True)}
        labels = list(dict.fromkeys(spellings.values()))
        numbers = {label: number for number, label in enumerate(labels)}
        own = cells.replace_strict({cell: numbers[label] for cell, label in spellings.items()}, return_dtype=pl.Int64)
        pairs = pl.Series(device * len(labels) + own.to_numpy())
        seen = pairs.unique().sort().to_numpy()
        device = np.searchsorted(seen, pairs.to_numpy())
        names = [(*names[pair // len(labels)], labels[pair % len(labels)]) for pair in seen]
    return device, names


def _label(cell: str) -> str:
    label = clean(cell).lower().rstrip(".")
    number = parse_number(label) if re.fullmatch(r"\d{1,9}(\.0+)?", label) else None
    return label if number is None else f"{number:.0f}"


def _wanders(time_s: Floats, device: Ints) -> bool:
    """Whether rows come one at a time on a steady clock, under labels that keep no turn."""
    steps, labels = np.diff(time_s[:100_000]), device[:100_000]
    if len(steps) < 20 or labels.min() == labels.max() or not steps.min() > 0:
        return False
    tick = np.median(steps)
    if np.mean(np.abs(steps - tick) < 0.2 * tick) < 0.9:
        return False
    order = np.argsort(labels, kind="stable")
    returns = np.diff(order)[np.diff(labels[order]) == 0]  # rows until the same label comes again
    return bool(np.mean(returns == len(np.unique(labels))) < 0.5) if len(returns) else False


def _repeats(time_s: Floats, device: Ints) -> float:
    """The share of rows that have the device and stamp of another."""
    head = pl.DataFrame({"time": time_s[:100_000], "device": device[:100_000]})
    return 1 - head.n_unique() / len(head)
