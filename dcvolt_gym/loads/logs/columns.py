"""Which columns hold the time, the power and the device."""

import fnmatch
import re
import statistics
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.report import Report, listed
from dcvolt_gym.loads.logs.sheet import Column
from dcvolt_gym.loads.logs.stamps import is_date, is_time_of_day
from dcvolt_gym.support.errors import suggest
from dcvolt_gym.support.table import parse_number

EPOCH_S = (1e9, 4.2e9)  # the years 2001 to 2103


@dataclass(frozen=True)
class Roles:
    time: list[Column]  # none, one, or a date and a time of day
    power: list[Column]
    device: list[Column]
    metric: Column | None  # says what each row's value measures
    unit: Column | None
    spare_labels: list[Column]  # may tell devices apart where `device` does not

    @property
    def columns(self) -> list[Column]:
        return [*self.time, *self.power, *self.device, *filter(None, (self.metric, self.unit))]


def find_roles(columns: list[Column], options: LogOptions, report: Report) -> Roles:
    time = select(columns, options.time_column, "--time-column", report)
    device = select(columns, options.device_column, "--device-column", report)
    metric, value = _metric_and_value([column for column in columns if column not in time], options)
    power = [value] if value else select(columns, options.power_column, "--power-column", report)
    if len(time) > 2:
        raise report.error("--time-column takes one column, or a date and a time of day.")

    unit = next(filter(_holds_units, columns), None)

    def unclaimed() -> list[Column]:
        claimed = {*time, *device, *power, metric, unit}
        return [column for column in columns if column not in claimed]

    time = time or _time(unclaimed(), alone=len(columns) == 1, timed=options.period_s is None)
    if not device and options.devices is None:
        device = _devices(unclaimed())
    power = power or _power(unclaimed(), report, by_row=any(len(set(column.filled)) > 1 for column in device))
    guessing = options.device_column is None and options.devices is None
    spare = [column for column in unclaimed() if guessing and _may_label(column)]
    return Roles(time, power, device, metric, unit, spare)


def select(columns: list[Column], choice: str | None, option: str, report: Report) -> list[Column]:
    """The columns that a user's option names."""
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


def choose_power(candidates: list[Column], report: Report) -> list[Column]:
    """Among things that measure power, those that add up to the whole without counting a device twice."""
    families = defaultdict[tuple[str, ...], list[Column]](list)
    for column in candidates:
        named = vocabulary.names_power(column.name.split("[")[0]) or vocabulary.names_total(column.name)
        families[vocabulary.family(column.name) if named or "[" in column.name else ("",)].append(column)
    groups = list(families.values())
    if len(runs := sorted({vocabulary.split_run(column.name)[0] for column in candidates})) > 1:
        report.warn(f"The runs {listed(runs)} were summed. To take one, give --power-column a pattern with *.")
    if len(groups) == 1:
        return groups[0]
    totals = [group for group in groups if len(group) == 1 and vocabulary.names_total(group[0].name)]
    parts = [group for group in groups if len(group) > 1 and any(_adds_up(group, total[0]) for total in totals)]
    gpus = [group for key, group in families.items() if "gpu" in key]
    plainest = [
        group for key, group in families.items() if all(set(key) < set(other) for other in families if other != key)
    ]
    instant = [group for group in groups if vocabulary.names_instant(group[0].name)]
    unaveraged = [group for group in groups if not {"avg", "average", "mean"} & set(vocabulary.words(group[0].name))]
    for preferred in (parts, totals, plainest, gpus, instant, unaveraged):
        if len(preferred) == 1:
            others = [column.label for column in candidates if column not in preferred[0]]
            say = report.note if preferred is parts else report.warn
            say(f"Other measures of power were left out: {listed(others)}. --power-column chooses among them.")
            return preferred[0]
    raise report.error(
        f"{listed([column.label for column in candidates])} could each be the power. Choose with --power-column; "
        "several, given with commas or as a pattern with *, are summed."
    )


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


def _numbers(column: Column) -> list[float]:
    """The sample, near enough for comparing columns."""
    numbers = (parse_number(digits) or parse_number(digits, ",") for digits, _ in column.quantities)
    return [number or 0.0 for number in numbers]


def _adds_up(parts: list[Column], total: Column) -> bool:
    whole, *pieces = (statistics.fmean(_numbers(column) or [0]) for column in (total, *parts))
    return abs(sum(pieces) - whole) <= 0.01 * abs(whole)


def _metric_and_value(columns: list[Column], options: LogOptions) -> tuple[Column | None, Column | None]:
    """In a table with a row for each reading of anything, the columns with the reading's name and its value."""
    if any(vocabulary.names_power(column.name) and column.holds_numbers for column in columns):
        return None, None
    values = [column for column in columns if vocabulary.names_value(column.name)] or [
        column
        for column in columns
        if not column.name and any(vocabulary.is_power_unit(s) for _, s in column.quantities)
    ]

    def is_wanted(cell: str) -> bool:
        named = vocabulary.names_power(cell) and not vocabulary.is_power_unit(cell)
        return named or cell.lower() == (options.power_column or "").lower()

    for column in columns if values else ():
        if column is not values[0] and column.holds_text and any(map(is_wanted, set(column.filled))):
            return column, values[0]
    return None, None


def _holds_units(column: Column) -> bool:
    return column.holds_text and any(map(vocabulary.is_power_unit, set(column.filled)))


def _time(columns: list[Column], *, alone: bool, timed: bool) -> list[Column]:
    if alone:
        return []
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
    if not column.holds_numbers or is_date(column.filled[0]) or vocabulary.names_power(column.name):
        return False
    if vocabulary.words(column.name) == ["epoch"]:  # of training, unless it is that large
        return _is_epoch(column)
    if vocabulary.names_only_time(column.name):
        return True
    if vocabulary.names_time(column.name):
        return _moves_one_way(column) or _is_epoch(column)
    if headed:
        return _is_epoch(column) and _moves_one_way(column) and column.index == 0
    rises_first = timed and column.index == 0 and _moves_one_way(column) and not vocabulary.is_power_unit(column.suffix)
    return _is_epoch(column) or rises_first


def _is_epoch(column: Column) -> bool:
    numbers = sorted(_numbers(column))
    return bool(numbers) and any(
        EPOCH_S[0] < numbers[len(numbers) // 2] / 1000**power < EPOCH_S[1] for power in range(4)
    )


def _moves_one_way(column: Column) -> bool:
    values = column.filled if column.holds_stamps else _numbers(column)
    rises = [later > earlier for earlier, later in pairwise(values) if later != earlier]  # type: ignore[operator]
    return bool(rises) and max(sum(rises), len(rises) - sum(rises)) >= 0.9 * len(rises)


def _devices(columns: list[Column]) -> list[Column]:
    named = [column for column in columns if vocabulary.names_device(column.name) and _may_identify(column)]
    return named or [column for column in columns if _may_label(column) and _takes_turns(column)][:1]


def _may_identify(column: Column) -> bool:
    """Not a count of rows or polls, and not a measurement, either of which may be called 'index' or 'gpu'."""
    if not column.holds_numbers:
        return bool(column.filled)
    numbers = _numbers(column)
    counts = len(set(numbers)) > 2 and numbers == sorted(numbers)
    vague = set(vocabulary.words(column.name)) <= {"index", "idx", "id"}
    if vague and counts and len(set(numbers)) > min(16, len(numbers) / 2):
        return False
    return all(number.is_integer() for number in numbers) and not vocabulary.is_power_unit(column.suffix)


def _may_label(column: Column) -> bool:
    if column.holds_numbers and not column.name:
        numbers = set(_numbers(column))
        return not column.suffix and all(
            number.is_integer() and 0 <= number < 2 * len(numbers) + 8 for number in numbers
        )
    return column.holds_text and len(set(column.filled)) > 1


def _takes_turns(column: Column) -> bool:
    """Whether the same labels come round again and again, as in 0, 1, 2, 0, 1, 2."""
    cells = column.filled
    count = cells.index(cells[0], 1) if cells[0] in cells[1:] else 0
    return (
        count > 1
        and len(set(cells)) == count
        and sum(a == b for a, b in zip(cells, cells[count:], strict=False)) >= 0.9 * (len(cells) - count)
    )


def _power(columns: list[Column], report: Report, *, by_row: bool) -> list[Column]:
    numeric = [column for column in columns if column.holds_numbers]
    possible = [
        column
        for column in numeric
        if not vocabulary.rules_out_power(column.name)
        and (not column.suffix or vocabulary.is_power_unit(column.suffix))
    ]
    if not any(column.name for column in columns):
        return _unnamed_power(possible, report)
    named = [column for column in possible if vocabulary.names_power(column.name) or column.suffix]
    if by_row:  # a total on each device's row would be counted once for each
        named = [column for column in named if not vocabulary.names_total(column.name)] or named
    if named:
        chosen = choose_power(named, report)
        kinds = {vocabulary.family(column.name) for column in chosen}
        # A column that is empty in the sample may fill later.
        return chosen + [
            c for c in columns if not c.filled and vocabulary.names_power(c.name) and vocabulary.family(c.name) in kinds
        ]
    # Reading a column of power that holds no numbers says more than guessing at another.
    if unread := [column for column in columns if vocabulary.names_power(column.name) and not column.holds_numbers]:
        return choose_power(unread, report)
    possible = [column for column in possible if column.name and not vocabulary.names_time(column.name)]
    guess = [column for column in possible if vocabulary.may_name_power(column.name)] or possible
    if len({vocabulary.family(column.name) for column in guess}) != 1:
        names = listed([column.label for column in columns])
        raise report.error(
            f"none of {names} holds numbers named as power. Choose with --power-column; several are summed."
        )
    if len(numeric) > 1 or not vocabulary.may_name_power(guess[0].name):
        report.warn(
            f"No column is named as power, so {listed([c.label for c in guess])} stood for it (--power-column)."
        )
    return guess


def _unnamed_power(columns: list[Column], report: Report) -> list[Column]:
    """With no header: the numbers marked as watts, else those with decimals; of those, the ones that vary."""
    for keep in (
        lambda column: column.suffix,
        lambda column: any(not digits.isdigit() for digits, _ in column.quantities),
        lambda column: len(set(column.filled)) > 1,
    ):
        kept = list(filter(keep, columns)) or columns
        if 1 == len(kept) < len(columns) and not kept[0].suffix:
            report.warn(
                f"It has no header, so {listed([c.label for c in kept])} was taken as the power (--power-column)."
            )
        columns = kept
    if len(columns) != 1:
        numbers = ",".join(str(column.index + 1) for column in columns[:8]) or "2"
        raise report.error(
            "it has no header, and no one column stands out as the power. Give its number with --power-column; "
            f"several, as in '--power-column {numbers}', are summed."
        )
    return columns
