"""Chooses which of a log's metrics is the power."""

import statistics
from collections import defaultdict
from collections.abc import Callable

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.report import Report, listed
from dcvolt_gym.loads.logs.table.columns import select
from dcvolt_gym.loads.logs.table.melt import LongTable
from dcvolt_gym.loads.logs.text_table import Column

Family = list[Column]  # like metrics of different devices, as gpu0_w and gpu1_w are


def choose(table: LongTable, options: LogOptions, report: Report) -> list[Column]:
    """Pick the power: the user's choice, else what is named as power, else as energy, else all that it can be."""
    metrics, roles = table.metrics, table.roles
    if not metrics:
        raise report.error("no column is left for the power. Add one, or name it with --power-column.")
    if options.power_column and not roles.metric:
        return metrics
    if options.power_column and not roles.values[0].answers_to(options.power_column):
        return select(metrics, options.power_column, "--power-column", report)
    numeric = [metric for metric in metrics if metric.holds_numbers]
    # Prometheus keeps the running sum of a summary's readings beside their count.
    sums = {metric.name.replace("_count", "_sum") for metric in numeric if "_count" in metric.name}
    numeric = [metric for metric in numeric if metric.name not in sums]
    quantiles = vocabulary.quantiles([metric.name for metric in numeric])
    possible = [metric for metric in numeric if not metric.suffix or vocabulary.is_power_unit(metric.suffix)]
    possible = [metric for metric in possible if not vocabulary.rules_out_power(f"{metric.name} {metric.suffix}")]
    possible = [metric for metric in possible if quantiles.get(metric.name, 50) == 50]
    energy = [m for m in numeric if vocabulary.names_energy(m.name) or vocabulary.energy_unit(m.suffix)]
    if not any(metric.name for metric in metrics):
        return _unnamed(possible or energy, report)
    named = [metric for metric in possible if vocabulary.names_power(metric.name) or metric.suffix]
    by_row = any(len(set(c.filled)) > 1 and not vocabulary.names_host(c.name) for c in roles.devices)
    if by_row and not roles.metric:
        # A total on each device's row would be counted once for each.
        named = [metric for metric in named if not vocabulary.names_total(metric.name)] or named
    # Reading a column of power that holds no numbers says more than guessing at another.
    unread = [metric for metric in metrics if vocabulary.names_power(metric.name) and not metric.holds_numbers]
    if candidates := named or energy or unread:
        chosen = _one_family(_without_parts(_active(candidates, report), report), report)
        kinds = {vocabulary.family(metric.name) for metric in chosen}
        # A column that is empty in the sample may fill later.
        chosen += [m for m in unread if not m.filled and m not in chosen and vocabulary.family(m.name) in kinds]
    else:
        chosen = _guess(possible, metrics, report)
    # After "A" and "B", "C" is not Celsius.
    names = [metric.name for metric in chosen]
    return chosen + [m for m in numeric if m not in chosen and vocabulary.is_next_letter(m.name, names)]


def _active(candidates: list[Column], report: Report) -> list[Column]:
    """Leave out apparent and reactive power, unless there is nothing else. What is stated in watts is active."""
    others = vocabulary.not_active([m.name for m in candidates if not (m.suffix or vocabulary.power_unit(m.name))])
    active = [metric for metric in candidates if metric.name not in others]
    if others:
        taken = "left out" if active else "used for want of watts"
        report.note(f"{listed(sorted(others))} may be apparent or reactive power: {taken}.", warn=not active)
    return active or candidates


def _without_parts(candidates: list[Column], report: Report) -> list[Column]:
    if parts := vocabulary.nested([metric.name for metric in candidates]):
        report.warn(f"Left out {listed(sorted(parts))}, as parts of another measure (--power-column).")
    return [metric for metric in candidates if metric.name not in parts]


def _one_family(candidates: list[Column], report: Report) -> Family:
    """Pick, among measures of power, those that add up to the whole without counting a device twice."""
    by_name = defaultdict[tuple[str, ...], Family](list)
    for metric in candidates:
        by_name[_kind(metric)].append(metric)
    families = list(by_name.values())
    if len(runs := sorted({vocabulary.split_run(metric.name)[0] for metric in candidates})) > 1:
        report.warn(f"The runs {listed(runs)} were summed. To take one, give --power-column a pattern with *.")
    totals = [family for family in families if len(family) == 1 and vocabulary.names_total(family[0].name)]
    parts = [family for family in families if family[1:] and any(_adds_up(family, total[0]) for total in totals)]

    def words(family: Family) -> set[str]:
        return set(_kind(family[0]))

    preferences: list[Callable[[Family], object]] = [
        lambda family: family in parts,
        lambda family: family in totals,
        lambda family: not words(family) & vocabulary.BESIDE_THE_GPU,
        lambda family: words(family) & vocabulary.BOARD,
        lambda family: not any(words(other) < words(family) for other in families),  # the plainest name
        lambda family: words(family) & {"gpu", "gpus"},
        lambda family: words(family) & vocabulary.INSTANT,
        lambda family: not vocabulary.quantiles([family[0].name]) and "median" not in words(family),
        lambda family: not words(family) & vocabulary.MEAN,
        lambda family: any(len(set(metric.filled)) > 1 for metric in family),  # a limit stands still
    ]
    for preferred in preferences:
        families = list(filter(preferred, families)) or families
    if len(families) > 1:
        raise report.error(
            f"{listed([metric.label for metric in candidates])} could each be the power. Choose with --power-column; "
            "several, given with commas or as a pattern with *, are summed."
        )
    if others := [metric.label for metric in candidates if metric not in families[0]]:
        sentence = f"Other measures of power were left out: {listed(others)}. --power-column chooses among them."
        report.note(sentence, warn=families[0] not in parts)
    return families[0]


def _kind(metric: Column) -> tuple[str, ...]:
    """Where only a unit says that they are power, as in "alpha [W]" and "beta [W]", names are those of devices."""
    says_more = vocabulary.names_reading(metric.name.split("[")[0]) or vocabulary.names_total(metric.name)
    kind = vocabulary.family(metric.name) if says_more else ("",)
    if vocabulary.CPU_DOMAINS.intersection(kind):
        return ("package", *(word for word in kind if word not in (*vocabulary.CPU_DOMAINS, "cpu")))
    return kind


def _adds_up(parts: Family, total: Column) -> bool:
    whole, *pieces = (statistics.fmean(metric.numbers or [0]) for metric in (total, *parts))
    return abs(sum(pieces) - whole) <= 0.01 * abs(whole)


def _guess(possible: list[Column], metrics: list[Column], report: Report) -> list[Column]:
    possible = [metric for metric in possible if metric.name and not vocabulary.names_time(metric.name)]
    guess = [metric for metric in possible if vocabulary.may_name_power(metric.name)] or possible
    if len({vocabulary.family(metric.name) for metric in guess}) != 1:
        names = listed([metric.label for metric in metrics])
        raise report.error(
            f"none of {names} holds numbers named as power or energy. Choose with --power-column; several are summed."
        )
    if sum(metric.holds_numbers for metric in metrics) > 1 or not vocabulary.may_name_power(guess[0].name):
        report.warn(f"Nothing is named as power, so {listed([m.label for m in guess])} stood for it (--power-column).")
    return guess


def _unnamed(columns: list[Column], report: Report) -> list[Column]:
    """Pick the power with no header: numbers marked as watts, else those with decimals; of those, ones that vary."""
    for keep in (
        lambda column: column.suffix,
        lambda column: any(not digits.isdigit() for digits, _ in column.quantities),
        lambda column: len(set(column.filled)) > 1,
    ):
        kept = list(filter(keep, columns)) or columns
        if 1 == len(kept) < len(columns) and not kept[0].suffix:
            report.warn(f"It has no header, so '{kept[0].label}' was taken as the power (--power-column).")
        columns = kept
    if len(columns) != 1:
        starts = ", ".join(f"column {column.index + 1} starts at {column.filled[0]}" for column in columns[:6])
        raise report.error(
            f"it has no header, and no one column stands out as the power{starts and f' ({starts})'}. Give its number "
            "with --power-column. Give several, with commas, only if each is the power of another device."
        )
    return columns
