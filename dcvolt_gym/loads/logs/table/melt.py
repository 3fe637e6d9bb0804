"""Melts a table of text into the long table, whether it has a column or a row for each metric."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Clock, Labels, Metric, Readings
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.loads.logs.table.columns import find_roles
from dcvolt_gym.loads.logs.table.values import Converter
from dcvolt_gym.loads.logs.text_table import LINE, SAMPLE_ROWS, Column, TextTable
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.table import COMMENT_MARKS, clean, is_missing, parse_number

MOST_DEVICES = 100_000
_UNREADABLE_SHARE = 0.2  # past this, the column is not what it was taken for
_METRIC = "metric"
_UNNAMED = "value"
_NO_CLOCK: Clock = "elapsed"


class LongTable:
    """A log's `metrics`, each with a sample. Only those asked for are parsed, since a log may have hundreds."""

    def __init__(self, table: TextTable, options: LogOptions, report: Report) -> None:
        self._table, self._report, self._converter = table, report, Converter(table, options, report)
        self.roles = find_roles(table.columns, options, report)
        self.metrics = self.roles.values
        self._named_rows: pl.DataFrame | None = None
        if self.roles.metric or self.roles.unit:
            self._name_rows()

    def readings(self, metrics: list[Column]) -> Readings:
        frame = self._load(metrics) if self._named_rows is None else self._named_rows
        if frame.is_empty():
            raise self._report.error("it holds no whole row. Give a log with at least two power readings.")
        if self.roles.metric:
            frame = frame.filter(pl.col(_METRIC).is_in([metric.name for metric in metrics]))
            self._report.note(f"Each row names its metric in {listed([each.label for each in self.roles.metric])}.")
        times, clock = self._converter.seconds(self.roles.time, frame) if self.roles.time else (None, _NO_CLOCK)
        sources, label_sets = self._labelled(frame, [column for column in self.roles.labels if column not in metrics])
        lines = frame[LINE].to_numpy()
        kinds, devices, first_device, pieces = dict[object, tuple[int, Metric]](), list[Labels](), {}, []
        for column, rows, cells in self._cells(frame, metrics):
            # Columns like POWER{gpu="0"} and POWER{gpu="1"} are one metric of two devices.
            name, labels = vocabulary.split_labels(column.name)
            kind = Metric(name, name or (_UNNAMED if labels else column.label), column.suffix)
            number, _ = kinds.setdefault(kind if labels else column, (len(kinds), kind))
            if str(labels) not in first_device:
                first_device[str(labels)] = len(devices)
                devices += [each | labels for each in label_sets]
            value, line = self._converter.numbers(column, cells), lines[rows]
            keep = self._check_cells(column, cells, value, line)
            if times is not None:
                timed = self._check_times(frame, times, rows, value, lines)
                keep = timed & keep if metrics[1:] or self.roles.devices else timed  # an empty cell may be a device's
            device, metric = sources[rows] + first_device[str(labels)], np.broadcast_to(number, len(line))
            piece: list[NDArray[Any]] = [line if times is None else times[rows], device, metric, value, line]
            pieces.append(piece if keep.all() else [each[keep] for each in piece])
        time_s, device, metric, value, line = (
            map(np.concatenate, zip(*pieces, strict=True)) if pieces[1:] else pieces[0]
        )
        if np.isnan(value).all():
            example = f", only cells like '{metrics[0].filled[0][:40]}'" if metrics[0].filled else ""
            mend = "Mend it, or choose with --power-column."
            raise self._report.error(f"'{metrics[0].label}' holds no numbers{example}. {mend}")
        rest = devices, [kind for _, kind in kinds.values()], clock, self._table.headers
        return Readings(None if times is None else time_s, device, metric, value, line, *rest)

    def _cells(self, frame: pl.DataFrame, metrics: list[Column]) -> Iterator[tuple[Column, Ints | slice, pl.Series]]:
        """Yield each metric, its rows in `frame`, and its cells."""
        if not self.roles.metric or len(metrics) == 1:
            yield from ((metric, slice(None), frame[metric.key]) for metric in metrics)
            return
        groups = frame.select(_METRIC, metrics[0].key).with_row_index().partition_by(_METRIC, as_dict=True)
        yield from ((each, groups[each.name,]["index"].to_numpy(), groups[each.name,][each.key]) for each in metrics)

    def _load(self, values: list[Column]) -> pl.DataFrame:
        roles, first = self.roles, self._table.columns[0]
        frame = self._table.load([*roles.time, *values, *roles.labels, *roles.metric, *roles.unit, first])
        cells = frame[first.key]
        commented = cells.str.contains(f"^(?:{'|'.join(COMMENT_MARKS)})") & ~cells.str.contains(r"^#[A-Z/0]+[!?]?$")
        return frame.filter(~commented.fill_null(False)) if commented.any() else frame

    def _name_rows(self) -> None:
        """Where other cells name a value's metric or its unit, set `metrics` to what they name."""
        (column,), frame = self.roles.values, self._load(self.roles.values)
        value = pl.col(column.key)
        for unit in self.roles.unit:
            cells = frame[unit.key].fill_null("")
            stated = cells.unique()
            units = [*filter(vocabulary.is_power_unit, stated)] or [*filter(vocabulary.energy_unit, stated)]
            with_unit = pl.when(value.str.contains(r"\d$") & (cells != "")).then(value + " " + cells).otherwise(value)
            frame = frame.with_columns(with_unit.alias(column.key)).filter(cells.is_in([*units, ""]))
        names = [pl.col(each.key) for each in self.roles.metric] or [pl.lit(column.name)]
        self._named_rows = frame.with_columns(pl.concat_str(names, separator=" ", ignore_nulls=True).alias(_METRIC))
        groups = self._named_rows.filter(value.str.contains(r"\d")).group_by(_METRIC, maintain_order=True)
        samples = groups.agg(value.head(SAMPLE_ROWS)).rows()
        self.metrics = [replace(column, name=name, sample=[*map(clean, cells)]) for name, cells in samples if cells[1:]]
        if not self.metrics:
            raise self._report.error("no metric has readings at two different times. Give a longer log.")

    def _check_cells(self, column: Column, cells: pl.Series, value: Floats, line: Ints) -> Bools:
        """Mark the rows that are readings. `N/A` is one, as it holds its device's place; a repeated header is not."""
        blank: Bools = np.isnan(value)
        if not blank.any() or blank.all():
            return ~blank
        cells, line = cells.filter(blank).fill_null(""), line[blank]
        texts = {cell: clean(cell) for cell in cells.unique()}
        own_name = self._table.columns[column.index].name
        others = {other.name.lower() for other in self._table.columns} - {own_name.lower(), ""}
        if moved := [cell for cell, text in texts.items() if text.lower() in others]:
            first = line[cells.is_in(moved).to_numpy()][0]
            raise self._report.error("a second header puts the columns in another order. Split the file there.", first)
        heading = set(vocabulary.words(own_name))
        missing = [cell for cell, text in texts.items() if is_missing(text)]
        headings = [cell for cell, text in texts.items() if heading and set(vocabulary.words(text)) <= heading]
        self._report_unreadable(column, cells, ~cells.is_in(missing + headings).to_numpy(), line, len(value))
        absent = cells.is_in([cell for cell in missing if texts[cell]]).to_numpy()
        if absent.any():
            self._report.note(f"'{column.label}' has no value in {counted(int(absent.sum()), 'row')}.")
        is_reading = ~blank
        is_reading[blank] = absent
        return is_reading

    def _check_times(self, frame: pl.DataFrame, time_s: Floats, rows: Ints | slice, value: Floats, line: Ints) -> Bools:
        """Mark which of `rows` have a time, and report those whose time cannot be read."""
        timed, known = ~np.isnan(time_s[rows]), ~np.isnan(value)
        if (known & ~timed).any():
            column = self.roles.time[-1]
            cells = frame[column.key].fill_null("").gather(np.arange(len(frame))[rows])
            self._report_unreadable(column, cells, known & ~timed, line[rows], int(known.sum()))
        return timed

    def _report_unreadable(self, column: Column, cells: pl.Series, bad: Bools, line: Ints, total: int) -> None:
        if not (count := int(bad.sum())):
            return
        first = int(bad.argmax())
        example = f"'{cells[first][:40]}' in '{column.label}'"
        if count > max(2, _UNREADABLE_SHARE * total) or count == total:
            raise self._report.error(
                f"cannot read {example}, nor {counted(count - 1, 'other cell')} there. "
                "Mend them, or choose with --time-column, --power-column or --decimal-mark.",
                line[first],
            )
        self._report.warn(
            f"Left out {counted(count, 'unreadable cell')}, the first being {example} on line {line[first]}."
        )

    def _labelled(self, frame: pl.DataFrame, columns: list[Column]) -> tuple[Ints, list[Labels]]:
        """Number each row's set of labels, and return the labels of each number too."""
        device, devices = np.zeros(len(frame), np.int64), [Labels()]
        for column in columns:
            cells = frame[column.key].fill_null("")
            spellings = cells.unique(maintain_order=True)
            own = cells.replace_strict(spellings, pl.int_range(len(spellings), eager=True), return_dtype=pl.Int64)
            pairs = own + pl.Series(device).cast(pl.Int64) * len(spellings)
            seen = pairs.unique().sort().to_numpy()
            if len(seen) <= MOST_DEVICES:
                labels, device = [*map(_label, spellings)], np.searchsorted(seen, pairs.to_numpy())
                devices = [devices[pair // len(labels)] | {column.label: labels[pair % len(labels)]} for pair in seen]
            elif column in self.roles.devices:
                raise self._report.error(
                    f"'{column.label}' names more than the limit of {MOST_DEVICES:,} devices. "
                    "Choose another column with --device-column, or give --devices."
                )
        return device, devices


def _label(cell: str) -> str:
    label = clean(cell).lower().rstrip(".")
    number = parse_number(label) if re.fullmatch(r"\d{1,9}(\.0+)?", label) else None
    return label if number is None else f"{number:.0f}"
