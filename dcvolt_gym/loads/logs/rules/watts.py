"""Converts readings to watts drawn, and warns of those that make no physical sense."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Metric, Series
from dcvolt_gym.loads.logs.report import Report, counted, listed
from dcvolt_gym.support.arrays import Floats

_MOST_MEGAWATTS = 5000  # no site draws more, and no device fewer milliwatts
_MOST_GPU_WATTS = 10_000
_OUTLIER_RATIO = 50
_VALUES_SAMPLED = 20_000


def in_watts(series: list[Series], options: LogOptions, report: Report) -> list[Series]:
    by_metric = defaultdict[Metric, list[Series]](list)
    for each in series:
        by_metric[each.metric].append(each)
    units = {metric: options.unit or _unit(metric, own, report) for metric, own in by_metric.items()}
    stated = " and ".join(sorted({unit or "no stated unit, taken as W" for unit in units.values()}))
    report.note(f"Power is {listed([metric.label for metric in units])}, in {stated}.")
    converted = []
    for each in series:
        unit = units[each.metric] or "W"
        if unit in vocabulary.JOULES:
            converted.append(_from_energy(each, vocabulary.JOULES[unit], report))
        else:
            _warn_of_odd_readings(each, report)
            converted.append(each if unit == "W" else replace(each, value=each.value * vocabulary.WATTS[unit]))
    return _as_consumption(converted, report)


def _sampled(values: Floats) -> Floats:
    return values[:: len(values) // _VALUES_SAMPLED + 1]


def _unit(metric: Metric, series: list[Series], report: Report) -> str | None:
    """Find a metric's unit, a key of WATTS or JOULES, or return None if nothing states one."""
    if not vocabulary.is_power_unit(metric.suffix):
        if unit := vocabulary.energy_unit(metric.suffix) or vocabulary.energy_unit(metric.name):
            return unit
        if vocabulary.names_energy(metric.name):
            raise report.error(
                f"'{metric.label}' is energy in no clear unit. Give --unit {', '.join(vocabulary.JOULES)}."
            )
    unit = vocabulary.power_unit(metric.suffix) or vocabulary.power_unit(metric.name)
    sizes = np.abs(np.concatenate([_sampled(each.value) for each in series[:64]]))
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    if unit in ("MW", vocabulary.MILLI_OR_MEGA):
        # Letter case alone separates milliwatts from megawatts, and editors change it, so the size has a say.
        if typical >= _MOST_MEGAWATTS:
            report.note(f"'{metric.label}' is too large for megawatts, so it is in milliwatts.")
            return "mW"
        if unit == "MW" or typical < _MOST_MEGAWATTS / 10:
            return "MW"
        raise report.error(f"'{metric.label}' could be in milliwatts or megawatts. Give --unit mW or --unit MW.")
    if unit in (None, "W") and typical > _MOST_GPU_WATTS and not _is_counter(series[0].value, 30):
        likely = "mW" if typical < 1000 * _MOST_GPU_WATTS else "uW"
        if vocabulary.names_one_gpu(metric.name, series[0].labels):
            too_many = f"{typical:,.0f} in '{metric.label}' is too many watts for a GPU. Give --unit {likely} or W."
            if unit is None:
                raise report.error(f"it states no unit, and {too_many}")
            report.warn(too_many)
        elif unit is None:
            report.warn(
                f"'{metric.label}' has no unit and was taken as watts, about {typical:,.0f}. "
                f"If it is one GPU or node, give --unit {likely}; --unit W confirms watts."
            )
    return unit


def _is_counter(values: Floats, least_steps: int = 1) -> bool:
    """Whether the values only rise, but for the few times that they wrap or restart."""
    steps = np.diff(np.abs(values))
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    restarts = np.count_nonzero(steps < -0.5 * np.abs(values[:-1]))
    return bool(rises >= least_steps and falls <= 0.1 * rises and falls - restarts <= 0.01 * rises)


def _from_energy(series: Series, joules: float, report: Report) -> Series:
    """Turn energy into power. The mean power between two readings stands at the middle of their interval."""
    time_s, energy, label = series.time_s, series.value * joules, series.metric.label
    if _is_counter(energy):
        report.warn(f"'{label}' is an energy counter, so power is its rate of change.")
        # A counter that is read more often than it moves would give zeros and spikes.
        moved = np.append(True, np.diff(energy) != 0)
        time_s, used = time_s[moved], np.diff(np.abs(energy[moved]))
        if restarts := np.count_nonzero(used < 0):
            report.warn(f"'{label}' wraps or restarts {counted(int(restarts), 'time')}; those steps were bridged.")
        watts = used / np.diff(time_s)
        middles, watts = ((time_s[1:] + time_s[:-1]) / 2)[used > 0], watts[used > 0]
    elif not np.ptp(energy):
        raise report.error(f"the energy in '{label}' never changes. Give a longer log, or choose with --power-column.")
    else:
        report.warn(f"'{label}' was taken as the energy used since the reading before, since it rises and falls.")
        steps = np.diff(time_s)
        usual = np.median(steps)
        # Across a gap the readings are missing, not longer.
        middles, watts = (time_s[1:] + time_s[:-1]) / 2, energy[1:] / np.where(steps > 1.75 * usual, usual, steps)
    time_s = np.concatenate([series.time_s[:1], middles, series.time_s[-1:]])
    return replace(series, time_s=time_s, value=np.pad(watts, 1, "edge"), line=np.resize(series.line, len(time_s)))


def _warn_of_odd_readings(series: Series, report: Report) -> None:
    if _is_counter(series.value, 30) and np.mean(np.diff(series.value) < 0) < 0.002:
        report.warn(f"'{series.metric.label}' only rises. If it is an energy counter, give its unit, as in --unit kWh.")
    # Sensors report a failed reading as -1, 65535 or the like.
    low, high = np.quantile(_sampled(series.value), [0.05, 0.95], method="nearest")
    least, most = series.value.min(), series.value.max()
    if low > 0 and (least < 0 or most > _OUTLIER_RATIO * high) and not any("far from" in note for note in report.notes):
        odd = least if least < 0 else most
        report.warn(f"'{series.name}' has a reading of {odd:g}, far from its others. It was kept: check the log.")


def _as_consumption(series: list[Series], report: Report) -> list[Series]:
    """Reverse the sign of a meter that counts import as negative. A deviation from a mean has both signs."""
    ranges = [np.quantile(_sampled(each.value), [0.25, 0.98]) for each in series]
    negative = [each.name for each, (low, high) in zip(series, ranges, strict=True) if low < 0 and high <= 0]
    if negative and all(high <= 0 for _, high in ranges):
        report.warn("Its readings are negative, as from a meter that counts consumption so: the sign was reversed.")
        return [replace(each, value=0 - each.value) for each in series]
    if negative:
        report.warn(f"Check the sign of {listed(negative)}: it is negative, and was summed as generation.")
    return series
