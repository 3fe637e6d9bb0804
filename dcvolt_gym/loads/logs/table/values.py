"""Converts whole columns of text to numbers and seconds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from dcvolt_gym.loads.logs import timestamps, vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Clock
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.table.columns import EPOCH_S
from dcvolt_gym.loads.logs.text_table import Column, TextTable
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.table import clean, find_decimal_mark, parse_number, split_quantity

_LARGEST = 1e30  # past this a number is damage, and its square would overflow
_SPREADSHEET_DAYS = (36_000, 75_000)


@dataclass(frozen=True)
class Converter:
    table: TextTable
    options: LogOptions
    report: Report

    def numbers(self, column: Column, cells: pl.Series) -> Floats:
        """Return the readings in the column's usual unit, NaN where a cell holds none."""

        def size(text: str) -> float:
            unit = vocabulary.power_unit(text) or "W"
            return vocabulary.WATTS["MW" if unit == vocabulary.MILLI_OR_MEGA else unit]

        def scale(suffix: str) -> float:
            if suffix in ("", column.suffix):
                return 1.0
            if not vocabulary.is_power_unit(suffix):
                return np.nan
            return 1.0 if self.options.unit else size(suffix) / size(column.suffix or column.name)

        return _numbers(cells, self._decimal_mark(column), column.suffix, scale)

    def seconds(self, columns: list[Column], frame: pl.DataFrame) -> tuple[Floats, Clock]:
        """Return each row's time, NaN where it has none, and the kind of clock."""
        column, cells, sample = columns[-1], frame[columns[-1].key], columns[-1].filled
        label = " and ".join(f"'{each.label}'" for each in columns)
        if len(columns) == 2:
            cells = frame[columns[0].key] + " " + cells
            sample = [f"{date} {time}" for date, time in zip(columns[0].sample, column.sample, strict=True)]
        elif not column.holds_stamps:
            time_s = self._counted_seconds(column, cells)
            return time_s, "universal" if np.any(time_s[:1000] > EPOCH_S[0]) else "elapsed"
        elif 2 * sum(map(timestamps.is_time_of_day, sample)) > len(sample):
            is_span = any("day" in cell for cell in sample)
            self.report.note(f"Time is {label}, a {'span of time' if is_span else 'time of day'}.")
            time_s = timestamps.parse_times_of_day(cells, minutes_first=self._minutes_first(column))
            return time_s, "elapsed" if is_span or np.any(time_s[:1] < 2) else "local"
        self.report.note(f"Time is {label}, a date and time.")
        has_offset = any(map(timestamps.has_offset, sample[:5]))
        return timestamps.parse_dates(cells, sample), "universal" if has_offset else "local"

    def _minutes_first(self, column: Column) -> bool:
        if any(cell.count(":") > 1 or not cell.replace(":", "").isdigit() for cell in column.filled):
            return not column.filled[0].lower().endswith("m")
        if self.options.time_unit not in ("min", "s"):
            raise self.report.error(
                f"'{column.filled[0]}' in '{column.label}' could end in minutes or in seconds. "
                "Give --time-unit min or --time-unit s."
            )
        return self.options.time_unit == "s"

    def _counted_seconds(self, column: Column, cells: pl.Series) -> Floats:
        usual = vocabulary.time_unit(column.suffix)

        def scale(suffix: str) -> float:
            own = vocabulary.time_unit(suffix)
            return vocabulary.SECONDS[own] / vocabulary.SECONDS[usual] if own and usual else np.nan if suffix else 1.0

        counts = _numbers(cells, self._decimal_mark(column), column.suffix, scale)
        known = counts[~np.isnan(counts)][:100_000]
        unit = self.options.time_unit or self._time_unit(column, usual or vocabulary.time_unit(column.name), known)
        self.report.note(f"Time is '{column.label}', in {unit}.")
        return counts * vocabulary.SECONDS[unit]

    def _time_unit(self, column: Column, stated: str | None, counts: Floats) -> str:
        counts = np.unique(counts)
        if len(counts) < 2:
            return stated or "s"
        typical, step = np.median(counts), np.median(np.diff(counts))
        for unit in ("s", "ms", "us", "ns") if stated in (None, "s") else ():
            if EPOCH_S[0] < typical * vocabulary.SECONDS[unit] < EPOCH_S[1]:
                return unit
        if stated:
            return stated
        in_days = _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1] and step < 0.005
        if in_days or step >= 100:
            raise self.report.error(
                f"'{column.label}' has no unit and moves in steps of {step:.3g}, which may be "
                f"{'days' if in_days else 'milliseconds'} or seconds. Give --time-unit."
            )
        if step >= 10 or not column.name:
            self.report.warn(f"'{column.label}' was taken as seconds, in steps of {step:.3g} (--time-unit, --period).")
        return "s"

    @cached_property
    def _mark_of_the_table(self) -> str | None:
        # A spreadsheet may leave stamps as they were and respell the rest, so their marks are no evidence.
        columns = (column for column in self.table.columns if not vocabulary.names_time(column.name))
        return find_decimal_mark({cell for column in columns for cell in column.filled}, self.table.delimiter)

    def _decimal_mark(self, column: Column) -> str:
        marked = [digits for digits, _ in column.quantities if "." in digits or "," in digits]
        mark = self.options.decimal_mark or (find_decimal_mark(marked, ";") if marked else None)
        mark = mark or self._mark_of_the_table
        if mark is None and marked:
            raise self.report.error(
                f"'{marked[0]}' in '{column.label}' could hold a decimal mark or a thousands mark. "
                "Give --decimal-mark . or --decimal-mark ,"
            )
        return mark or "."


def _numbers(cells: pl.Series, mark: str, usual_suffix: str, scale: Callable[[str], float]) -> Floats:
    """Polars reads the cells that are spelt in the usual way; each other spelling is read once, in Python."""
    plain = cells.str.strip_suffix(usual_suffix).str.strip_chars_end() if usual_suffix else cells
    if mark == ",":
        plain = plain.str.replace(".", "_", literal=True).str.replace(",", ".", literal=True)
    numbers = plain.cast(pl.Float64, strict=False) * scale(usual_suffix)
    if numbers.null_count() > cells.null_count():
        odd = cells.filter(numbers.is_null()).drop_nulls().unique()
        read = pl.Series([_odd_number(cell, mark, scale) for cell in odd], dtype=pl.Float64)
        numbers = numbers.fill_null(cells.replace_strict(odd, read, default=None, return_dtype=pl.Float64))
    values = numbers.to_numpy()
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _odd_number(cell: str, mark: str, scale: Callable[[str], float]) -> float | None:
    digits, suffix = split_quantity(clean(cell)) or ("", "")
    number = parse_number(digits, mark)
    return None if number is None else number * scale(suffix)
