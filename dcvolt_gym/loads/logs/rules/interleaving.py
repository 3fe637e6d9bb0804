"""Separates the interleaved rows of GPUs or nodes that write under one label or none."""

from collections import Counter

import numpy as np

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.logs.readings import Readings, Series
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.errors import InputError

_ROWS_SAMPLED = 50_000
_MOST_UNNAMED = 16  # devices or nodes that are looked for with no other sign of their number
_LONGEST_READ_S = 0.09


def split(series: list[Series], readings: Readings, options: LogOptions, report: Report) -> list[Series]:
    """Split series that hold several devices' rows into one for each device, in order of time."""
    keys = {key for each in series for key in each.labels} - {"metric"}
    loggers, timed = _loggers(series[0], readings), readings.time_s is not None
    reversal = next(filter(None, (_time_reversal(each, report) for each in series)), None)
    if reversal and readings.clock == "elapsed":  # each run starts again from 0
        raise _covered_twice(*reversal, report)
    series = [s.take(np.argsort(s.time_s, kind="stable")) if np.any(np.diff(s.time_s) < 0) else s for s in series]
    # Rows under no label, one label or a host's may still be those of several devices.
    unnamed = len(series) <= len(readings.metrics) or all(map(vocabulary.names_host, keys))
    if unnamed and (len(readings.metrics) == 1 or options.devices not in (None, len(readings.metrics))):
        series = [device for each in series for device in _by_place_in_poll(each, options.devices, timed, report)]
    knows_nodes = options.devices or any(vocabulary.names_host(key) or "uuid" in key.lower() for key in keys)
    nodes = _count_nodes(series, loggers, report) if timed and not knows_nodes else 1
    if reversal and nodes == 1 and options.devices in (None, 1):
        raise _covered_twice(*reversal, report)
    most = max(len(each.value) for each in series)
    return [device for each in series for device in _by_node(each, round(nodes * len(each.value) / max(most, 1)))]


def _by_node(series: Series, nodes: int) -> list[Series]:
    """Deal rows out to nodes. Two nodes that change places swap their readings, which leaves the sum as it is."""
    return [series] if nodes < 2 else [series.take(slice(at, None, nodes), node=f"node {at}") for at in range(nodes)]


def _covered_twice(reversal_s: float, line: int, report: Report) -> InputError:
    return report.error(
        f"time goes back by {reversal_s:.4g} s and covers the same span again. If another device starts there, give "
        "--device-column. Otherwise split the file there: give several nodes' parts together, or one run alone.",
        line,
    )


def _time_reversal(series: Series, report: Report) -> tuple[float, int] | None:
    """Find how far time goes back and on which line, if sorting would shuffle two runs of the same span into one."""
    steps = np.diff(series.time_s, prepend=series.time_s[0])
    reversals = np.flatnonzero(steps < 0)
    if not len(reversals):
        return None
    if 5 * len(reversals) < np.count_nonzero(steps > 0):
        order = np.argsort(series.time_s, kind="stable")
        run = np.cumsum(steps < 0)[order]
        copies = (np.diff(series.time_s[order]) == 0) & (np.diff(series.value[order]) == 0)
        crossings = np.count_nonzero((np.diff(run) != 0) & ~copies) - np.count_nonzero(copies)
        if crossings > 4 * len(reversals) + 4:
            return float(-steps.min()), int(series.line[steps.argmin()])
    shuffled = 5 * len(reversals) > len(steps) and bool(np.any(steps > 0))
    report.note("Rows were out of order, and were sorted by time.", warn=shuffled)
    return None


def _loggers(series: Series, readings: Readings) -> int:
    """Count the loggers by their headers, if all were written early on: one that restarts writes another later."""
    first_rows = np.minimum(np.searchsorted(series.line, readings.headers), len(series.line) - 1)
    starts = series.time_s[first_rows] - series.time_s.min()
    early = len(starts) > 1 and starts.max() < 0.25 * np.ptp(series.time_s) and 3 * len(starts) <= len(series.line)
    return len(starts) if early else 1


def _count_nodes(devices: list[Series], loggers: int, report: Report) -> int:
    """`srun` without --label mixes the rows of all nodes. That takes two signs of three: a header for each node,
    a steady beat in every n-th row, and a level of its own in every n-th row."""

    def count_in(series: Series) -> int:
        time_s, watts = series.time_s[:_ROWS_SAMPLED], series.value[:_ROWS_SAMPLED]
        unevenness, change = _spread(time_s, 1), _change(watts, 1)
        uneven = unevenness > 0.1 * np.ptp(time_s) / len(time_s)
        if loggers > 1:
            beat = uneven and _spread(time_s, loggers) < 0.75 * unevenness
            return loggers if beat or _change(watts, loggers) < 0.6 * change else 1
        counts = range(2, min(_MOST_UNNAMED, len(watts) // 10) + 1) if uneven else ()
        steady = (n for n in counts if _spread(time_s, n) < 0.3 * unevenness)
        return next((n for n in steady if _change(watts, n) < 0.6 * change), 1)

    nodes = Counter(map(count_in, devices[:8])).most_common(1)[0][0]
    if nodes > 1:
        _refuse_unnamed_values(devices[0].metric.name, nodes * len(devices), report)
        report.warn(
            f"Its rows were taken as those of several nodes, {nodes} in turn, since nothing names them. "
            f"--devices {len(devices)} reads them as one node's; srun --label would name them."
        )
    elif loggers > 1:
        report.warn(
            f"It starts with {loggers} headers, but was read as one node's log. If it is from several nodes, "
            f"give the number of devices on all of them with --devices, or record it with srun --label."
        )
    return nodes


def _refuse_unnamed_values(name: str, count: int, report: Report) -> None:
    if vocabulary.names_value(name):
        raise report.error(
            f"each poll has {count} values, and nothing says that all are power. "
            f"Keep only the rows of power, or give --devices {count} if they are."
        )


def _spread(time_s: Floats, lag: int) -> float:
    steps = time_s[lag:] - time_s[:-lag]
    return float(np.ptp(np.quantile(steps, [0.05, 0.95]))) if len(steps) else 0.0


def _by_place_in_poll(series: Series, devices: int | None, timed: bool, report: Report) -> list[Series]:
    """Split a series whose polls each list several devices. `devices` overrides their number."""
    name, watts, rows = series.metric.name, series.value[:_ROWS_SAMPLED], len(series.value)
    from_nvidia_smi = "power.draw" in name.lower() or (not name and series.metric.suffix == "W")
    count, pause_s = devices or 1, None
    if timed:
        time_s = series.time_s[:_ROWS_SAMPLED]
        count, pause_s = _find_polls(time_s, devices, np.inf if from_nvidia_smi else _LONGEST_READ_S)
        if devices is None and count > 1:
            _refuse_unnamed_values(name, count, report)
            _refuse_if_one_device_fits(time_s, watts, count, from_nvidia_smi, report)
    if count == 1:
        if devices is None and (lag := _interleaved(watts)):
            sign = f"readings repeat every {lag} rows, as those of {lag} devices would. Give --devices {lag} or 1."
            if from_nvidia_smi:
                raise report.error(f"its {sign}")
            report.warn(f"Its {sign}")
        return [series]
    if 2 * count > rows:
        raise report.error(f"its {rows} rows do not make two polls of {count} devices. Check --devices.")
    report.note(f"No column names the device: each poll is {count} rows, one for each device.")
    if pause_s is not None and not (in_step := _in_whole_polls(series.time_s, count, pause_s)).all():
        lost = series.line[~in_step]
        left_out = f"Left out {counted(len(lost), 'row')} of polls without {count} devices, from line {lost[0]}."
        report.note(left_out, warn=not in_step[: -count + 1].all())  # a log often stops in mid-poll
        series = series.take(in_step)
    return [series.take(slice(place, None, count), place=str(place)) for place in range(count)]


def _bursts(time_s: Floats, pause_s: float) -> tuple[Ints, Ints]:
    """Return where each burst of rows starts, and how many it has."""
    starts = np.flatnonzero(np.diff(time_s, prepend=-np.inf) > pause_s)
    return starts, np.diff(starts, append=len(time_s))


def _find_polls(time_s: Floats, devices: int | None, longest_read_s: float) -> tuple[int, float | None]:
    """Polls show as bursts of one size, with pauses between them that are much longer than the steps within."""
    steps = np.diff(time_s)
    best_share, best = 0.5, (devices or 1, None if devices else 0.0)
    pauses = np.quantile(steps, 1 - 0.5 ** np.arange(1, 13), method="higher") if len(steps) else np.zeros(0)
    for pause_s in np.unique(np.append(pauses / 2, 0)):
        sizes = _bursts(time_s, pause_s)[1]
        size = devices or int(np.bincount(sizes, weights=sizes).argmax())
        if size < 2 or len(sizes) < 2:
            continue
        within, between = steps[steps <= pause_s], steps[steps > pause_s]
        share = size * np.count_nonzero(sizes == size) / len(time_s)
        repeated = np.count_nonzero(sizes == size) >= 2 or not within.any()
        # A device that is logged in spells, or in appended runs, also makes bursts: but few, long and slow ones.
        read_s = np.median(within) if len(within) else np.inf
        brisk = read_s < min(np.median(between) / 3, longest_read_s)
        like_polls = size * read_s < 1 or (len(sizes) >= size and (size <= _MOST_UNNAMED or read_s < _LONGEST_READ_S))
        if brisk and repeated and (like_polls or devices) and share > best_share + (0.2 if 1 < best[0] != size else 0):
            best_share, best = share, (size, float(pause_s))
    return best


def _in_whole_polls(time_s: Floats, count: int, pause_s: float) -> Bools:
    """Count on from each whole poll. A stall may split a poll, but only a lost row breaks the count to the next."""
    starts, sizes = _bursts(time_s, pause_s)
    whole = starts[sizes == count]
    is_anchor = np.zeros(len(time_s) + 1, np.bool_)
    is_anchor[0] = is_anchor[whole] = is_anchor[whole + count] = True
    anchors = np.flatnonzero(is_anchor[:-1])
    lengths = np.diff(anchors, append=len(time_s))
    return np.repeat(lengths % count == 0, lengths)


def _change(watts: Floats, lag: int, quantile: float = 0.75) -> float:
    changes = np.abs(watts[lag:] - watts[:-lag])
    changes = changes[~np.isnan(changes)]
    return float(np.quantile(changes, quantile)) if len(changes) else 0.0


def _refuse_if_one_device_fits(time_s: Floats, watts: Floats, count: int, polled: bool, report: Report) -> None:
    """Rows with the very same stamp may be several devices, or one that is read faster than its clock ticks."""
    steps = np.diff(time_s)
    copies = np.array_equal(watts[1:][steps == 0], watts[:-1][steps == 0])
    coarse = round(float(np.median(steps[steps > 0])), 4) in (1, 60) and np.array_equal(time_s, time_s.round())
    fewer = _interleaved(watts) or count
    if coarse and fewer < count and count % fewer == 0 and _change(watts, fewer) < _change(watts, count):
        raise report.error(
            f"each time stamp has {count} rows, but the readings repeat every {fewer}. "
            f"Give --devices {fewer} or --devices {count}."
        )
    if np.count_nonzero(steps) * count > 1.02 * len(time_s) and not coarse:  # stamps differ within a poll
        return
    if not copies and _change(watts, count) < 0.8 * _change(watts, 1):  # each place in a poll keeps its own level
        return
    if coarse or (copies and not polled):
        raise report.error(
            f"each time stamp has {count} rows, which could be {count} devices or one device read {count} times. "
            f"Give --devices {count} or --devices 1."
        )
    report.warn(f"The {count} rows that share each stamp were summed as {count} devices (--devices).")


def _interleaved(watts: Floats) -> int | None:
    """Find the fewest rows back at which a reading is much more like this one than the row just before is."""
    lags = range(2, min(_MOST_UNNAMED, len(watts) // 3) + 1)
    nearest, usual = _change(watts, 1), _change(watts, 1, 0.5)
    alike = (lag for lag in lags if _change(watts, lag) < 0.3 * nearest)
    # A job's cycle repeats too, but between its edges one reading is like the next.
    return next((lag for lag in alike if _change(watts, lag, 0.5) < 0.5 * usual), None)
