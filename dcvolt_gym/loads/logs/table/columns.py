"""Finds which columns hold the time, the labels, the names of metrics, and values."""

import fnmatch
import re
from dataclasses import dataclass
from itertools import pairwise

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.text_table import Column
from dcvolt_gym.loads.logs.timestamps import is_date, is_time_of_day
from dcvolt_gym.support.errors import suggest

EPOCH_S = (1e9, 4.2e9)  # the years 2001 to 2103


@dataclass(frozen=True)
class Roles:
    time: list[Column]  # none, one, or a date and a time of day
    devices: list[Column]  # given or named as such
    labels: list[Column]  # those, and whatever else may say where a reading comes from
    metric: list[Column]  # they name what each row's one value measures
    unit: list[Column]  # none or one
    values: list[Column]


def find_roles(columns: list[Column], options: LogOptions, report: Report) -> Roles:
    time = select(columns, options.time_column, "--time-column", report)
    devices = select(columns, options.device_column, "--device-column", report)
    if len(time) > 2:
        raise report.error("--time-column takes one column, or a date and a time of day.")
    metric, values = _metric_and_value([column for column in columns if column not in time], options)
    values = values or select(columns, options.power_column, "--power-column", report)
    unit = [column for column in columns if _holds_units(column)][:1]

    def unclaimed() -> list[Column]:
        claimed = {*time, *devices, *values, *metric, *unit}
        return [column for column in columns if column not in claimed]

    if not time and len(columns) > 1:
        time = _time([column for column in unclaimed() if not column.is_label], timed=options.period_s is None)
    labels = devices
    if not devices and options.devices is None:
        devices = _devices(unclaimed())
        labels = devices + [column for column in unclaimed() if _may_label(column)]
    values = values or [column for column in unclaimed() if not column.is_label]
    if unit and not metric:  # a unit's cell belongs to the one value in its row
        numeric = [column for column in values if column.holds_numbers]
        named = [c for c in numeric if vocabulary.names_value(c.name) or vocabulary.names_reading(c.name)] or numeric
        values, unit = (named, unit) if len(named) == 1 else (values, [])
    return Roles(time, devices, labels, metric, unit, values)


def select(columns: list[Column], choice: str | None, option: str, report: Report) -> list[Column]:
    """Return the columns that a user's option names."""
    if choice is None:
        return []
    chosen = _matching(columns, choice)
    for part in () if chosen else choice.split(","):
        if not (found := _matching(columns, part)):
            names = [column.name for column in columns if column.name]
            mend = suggest(part, names) if names else f"Give a number from 1 to {len(columns)}."
            raise report.error(f"{option} is '{part}', but no column has that name. {mend}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _matching(columns: list[Column], choice: str) -> list[Column]:
    choice = choice.strip().lower()
    pattern = choice.replace("[", "[[]")
    for matches in (
        lambda column: column.label.lower() == choice,
        lambda column: re.sub(r"\s*[\[(].*", "", column.name.lower()) == choice != "",
        lambda column: str(column.index + 1) == choice,
        lambda column: fnmatch.fnmatchcase(column.label.lower(), pattern),
    ):
        if found := list(filter(matches, columns)):
            return found
    return []


def _metric_and_value(columns: list[Column], options: LogOptions) -> tuple[list[Column], list[Column]]:
    """Find the columns of a reading's name and of its value, in a table with a row for each reading of anything."""
    numeric = [column for column in columns if not column.is_label and column.holds_numbers]
    if any(vocabulary.names_reading(column.name) for column in numeric):
        return [], []
    plain = [column for column in numeric if not (vocabulary.names_device(column.name) or _may_label(column))]
    plain = [column for column in plain if not _counts_time(column, headed=bool(column.name), timed=True)]
    values = (
        [column for column in columns if vocabulary.names_value(column.name)]
        or [c for c in columns if not c.name and any(vocabulary.is_power_unit(s) for _, s in c.quantities)]
        or (plain if len(plain) == 1 else [])
    )[:1]
    texts = [column for column in columns if values and column not in values and _may_name_metrics(column)]
    headed = [column for column in texts if vocabulary.names_metric(column.name)]

    def is_wanted(column: Column, cell: str) -> bool:
        named = vocabulary.names_reading(cell) and (column in headed or not vocabulary.is_power_unit(cell))
        return named or cell.lower() == (options.power_column or "").lower()

    wanted = {column: {is_wanted(column, cell) for cell in set(column.filled)} for column in texts}
    # The column that sets power apart from other things says it all. "power" alone may need "volts" or "draw".
    metric = [column for column in texts if wanted[column] == {True, False}][:1]
    metric = metric or [column for column in texts if True in wanted[column] or column in headed]
    return (metric, values) if metric else ([], [])


def _may_name_metrics(column: Column) -> bool:
    names_a_place = vocabulary.names_host(column.name) or vocabulary.names_tenant(column.name)
    return column.holds_text and not names_a_place and column.name != "job" and not _holds_units(column)


def _holds_units(column: Column) -> bool:
    cells = set(column.filled) if column.holds_text and not vocabulary.names_metric(column.name) else set()
    is_named = "unit" in column.name.lower()
    if len(cells) > 1 and not is_named and all(len(cell) == 1 for cell in cells) and column.name:  # phases U, V and W
        return False
    return any(vocabulary.is_power_unit(cell) or (is_named and vocabulary.energy_unit(cell)) for cell in cells)


def _time(columns: list[Column], *, timed: bool) -> list[Column]:
    headed = any(column.name for column in columns)
    dates = [column for column in columns if column.filled and is_date(column.filled[0])]
    candidates = [column for column in columns if column.holds_stamps or _counts_time(column, headed, timed)]
    if not candidates:
        return []
    best = max(
        candidates,
        key=lambda column: (
            _moves_one_way(column),
            column.holds_stamps or vocabulary.names_only_time(column.name),
            len(set(column.filled)),
            column.holds_stamps or _is_epoch(column),
        ),
    )
    return [dates[0], best] if dates and is_time_of_day(best.filled[0]) else [best]


def _counts_time(column: Column, headed: bool, timed: bool) -> bool:
    if not column.holds_numbers or is_date(column.filled[0]) or vocabulary.names_reading(column.name):
        return False
    if vocabulary.words(column.name) == ("epoch",):  # of training, unless it is that large
        return _is_epoch(column)
    if vocabulary.names_only_time(column.name):
        return True
    if vocabulary.names_time(column.name):
        return _moves_one_way(column) or _is_epoch(column)
    if headed and vocabulary.time_unit(" ".join(vocabulary.words(column.name)[-1:])):  # like "timestep [s]"
        return len(set(column.filled)) > 2 and column.numbers[:100] == sorted(column.numbers[:100])
    if headed:
        return _is_epoch(column) and _moves_one_way(column) and (column.index == 0 or "time" in column.name.lower())
    rises_first = timed and column.index == 0 and _moves_one_way(column) and not vocabulary.is_power_unit(column.suffix)
    return _is_epoch(column) or rises_first


def _is_epoch(column: Column) -> bool:
    numbers = sorted(column.numbers)
    middle = numbers[len(numbers) // 2] if numbers else 0
    return any(EPOCH_S[0] < middle / 1000**power < EPOCH_S[1] for power in range(4))


def _moves_one_way(column: Column) -> bool:
    values = column.filled if column.holds_stamps else column.numbers
    rises = [later > earlier for earlier, later in pairwise(values) if later != earlier]  # type: ignore[operator]
    return bool(rises) and max(sum(rises), len(rises) - sum(rises)) >= 0.9 * len(rises)


def _devices(columns: list[Column]) -> list[Column]:
    named = [column for column in columns if vocabulary.names_device(column.name) and _may_identify(column)]
    return named or [column for column in columns if _may_label(column) and _alternates(column)][:1]


def _may_identify(column: Column) -> bool:
    """Whether a column may name devices. A count of rows or a measurement may be called 'index' or 'gpu' too."""
    if column.is_label or not column.holds_numbers:
        return bool(column.filled)
    numbers = column.numbers
    counts = len(set(numbers)) > 2 and numbers == sorted(numbers)
    vague = set(vocabulary.words(column.name)) <= {"index", "idx", "id"}
    if vague and counts and len(set(numbers)) > min(16, len(numbers) / 2):
        return False
    return all(number.is_integer() for number in numbers) and not vocabulary.names_reading(column.suffix)


def _may_label(column: Column) -> bool:
    if column.is_label or vocabulary.names_tenant(column.name) or vocabulary.names_statistic(column.name):
        is_measured = vocabulary.names_tenant(column.name) and not all(map(float.is_integer, column.numbers))
        return len(set(column.sample)) > 1 and (column.is_label or not is_measured)
    if column.holds_numbers and not column.name:
        numbers = set(column.numbers)
        return not column.suffix and all(each.is_integer() and 0 <= each < 2 * len(numbers) + 8 for each in numbers)
    return column.holds_text and len(set(column.filled)) > 1


def _alternates(column: Column) -> bool:
    """Whether the same labels come round again and again, as in 0, 1, 2, 0, 1, 2."""
    cells = column.filled
    count = cells.index(cells[0], 1) if cells[0] in cells[1:] else 0
    repeats = sum(a == b for a, b in zip(cells, cells[count:], strict=False))
    return 1 < count == len(set(cells)) and repeats >= 0.9 * (len(cells) - count)
