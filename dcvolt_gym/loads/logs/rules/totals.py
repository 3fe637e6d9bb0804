"""Leaves out series that only restate others: statistics, slices of a GPU, and totals beside their parts."""

from collections import defaultdict

import numpy as np

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.readings import Series
from dcvolt_gym.loads.logs.report import Report, listed
from dcvolt_gym.support.arrays import Floats

_TIMES_COMPARED = 500
_MATCH = 0.02  # how near a series must stay to the sum of others to be their total, whatever its name
_NAMED_MATCH = 0.1  # how near the parts must come to what is named as their total, to stand for it


def without_totals(series: list[Series], report: Report) -> list[Series]:
    kept = _without_slices(_without_statistics(series, report))
    # Metrics that the user chose are summed as asked, and those that were found have no parts among them.
    names = [" ".join(label for key, label in each.labels.items() if key != "metric") for each in kept]
    if parts := vocabulary.nested(names):
        report.warn(f"{listed(sorted(parts))} were taken as parts of another device, and not added to it.")
    kept = _without_sums([each for each, name in zip(kept, names, strict=True) if name not in parts], report)
    if left_out := [each.name for each in series if not any(each is other for other in kept)]:
        report.note(f"Left out {listed(left_out)}, so that no load is counted twice.")
    return kept


def _without_statistics(series: list[Series], report: Report) -> list[Series]:
    """Keep the readings themselves if there are any, else their means, else their medians."""
    ranks = [max((vocabulary.statistic_rank(*label) for label in each.labels.items()), default=0) for each in series]
    if min(ranks) == vocabulary.NOT_TYPICAL and len({each.name for each in series}) > 1:
        names = listed([each.name for each in series])
        raise report.error(f"{names} are quantiles, extremes or limits. Log the readings, or their mean or median.")
    return [each for each, rank in zip(series, ranks, strict=True) if rank == min(ranks)]


def _without_slices(series: list[Series]) -> list[Series]:
    """Each MIG slice reports its whole GPU's power. Where only slices are listed, equal readings are one GPU's."""
    slices = [any(map(vocabulary.names_slice, each.labels.values())) for each in series]
    if not all(slices):
        return [each for each, is_slice in zip(series, slices, strict=True) if not is_slice]
    return list({each.value.tobytes(): each for each in series}.values())


def _without_sums(series: list[Series], report: Report) -> list[Series]:
    """Of an inlet, its banks and their outlets keep the outlets; or the inlet, if it feeds more than they show."""
    varying = [key for key in series[0].labels if len({each.labels.get(key) for each in series}) > 1]
    kinds = defaultdict[tuple[bool, str], list[Series]](list)
    for each in series:
        labels = [each.labels.get(key, "") for key in varying]
        kinds[any(map(vocabulary.names_whole, labels)), vocabulary.shape(" ".join(labels))].append(each)
    start, end = max(each.time_s[0] for each in series), min(each.time_s[-1] for each in series)
    if len(kinds) == 1:
        return series
    times = np.linspace(start, end, _TIMES_COMPARED)
    sums = {kind: sum(np.interp(times, each.time_s, each.value) for each in own) for kind, own in kinds.items()}
    for kind in sorted(kinds, key=lambda kind: (not kind[0], len(kinds[kind]))):
        is_named, size = kind[0], len(kinds[kind])
        rest = [other for other in kinds if other != kind]
        choices = [rest, *([other] for other in rest[:20])]
        finer = [parts for parts in choices if parts and (is_named or sum(len(kinds[part]) for part in parts) > size)]
        tolerance = _NAMED_MATCH if is_named else _MATCH
        if any(_match(sums[kind], sum(sums[part] for part in parts), tolerance, is_named) for parts in finer):
            if not is_named:
                names = listed([each.name for each in kinds[kind]])
                report.warn(f"{names} equals the sum of other devices, and was left out as their total.")
            del kinds[kind]
    if not (wholes := [kind for kind in kinds if kind[0]]) or len(wholes) == len(kinds):
        return [each for own in kinds.values() for each in own]
    largest = max(wholes, key=lambda kind: np.mean(sums[kind]))
    parts = [kind for kind in kinds if not kind[0]]
    if np.mean(sums[largest]) < sum(np.mean(sums[part]) for part in parts):
        return [each for part in parts for each in kinds[part]]
    report.warn(f"{listed([each.name for each in kinds[largest]])} is more than the other devices, and stood for them.")
    return kinds[largest]


def _match(whole: Floats | int, parts: Floats | int, tolerance: float, on_average: bool) -> bool:
    error = abs(np.mean(whole - parts)) if on_average else np.quantile(np.abs(whole - parts), 0.75)
    return bool(error <= tolerance * np.mean(np.abs(whole)))
