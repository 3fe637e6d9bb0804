"""Whose turn each row is, in a log that lists several devices in every poll without naming them."""

from dataclasses import replace

import numpy as np

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.loads.logs.rows import Rows
from dcvolt_gym.support.arrays import Bools, Floats, Ints

_ROWS_JUDGED = 50_000
_MOST_UNTIMED_DEVICES = 16
_LONGEST_TURN_S = 0.09


def assign_turns(rows: Rows, devices: int | None, report: Report) -> Rows:
    """`rows`, in order of time, with a device for each. `devices` overrides the count."""
    column, watts = next((column, watts[:_ROWS_JUDGED]) for column, watts in rows.power.items())
    from_nvidia_smi = "power.draw" in column.name.lower() or (not column.name and column.suffix == "W")
    count, pause_s = devices or 1, None
    if rows.time_s is not None:
        time_s = rows.time_s[:_ROWS_JUDGED]
        count, pause_s = _find_polls(time_s, devices, np.inf if from_nvidia_smi else _LONGEST_TURN_S)
        if devices is None and count > 1:
            if vocabulary.names_value(column.name):
                raise report.error(
                    f"each poll has {count} values, and nothing says that all are power. "
                    f"Keep only the rows of power, or give --devices {count} if they are."
                )
            _refuse_if_one_device_fits(time_s, watts, count, from_nvidia_smi, report)
    if count == 1:
        if devices is None and (lag := _interleaved(watts)):
            sign = f"readings repeat every {lag} rows, as those of {lag} devices would. Give --devices {lag} or 1."
            if from_nvidia_smi:
                raise report.error(f"its {sign}")
            report.warn(f"Read as one device, but its {sign}")
        return rows
    if 2 * count > len(rows.line):
        raise report.error(f"its {len(rows.line)} rows do not make two polls of {count} devices. Check --devices.")
    report.note(f"No column names the device: each poll is {count} rows, one for each device.")
    turn, in_step = np.arange(len(rows.line)) % count, np.ones(len(rows.line), np.bool_)
    if rows.time_s is not None and pause_s is not None:
        turn, in_step = _turns(rows.time_s, count, pause_s)
    rows = replace(rows, device=turn, device_names=tuple(map(str, range(count))))
    if in_step.all():
        return rows
    lost = rows.line[~in_step]
    say = report.note if in_step[: -count + 1].all() else report.warn  # a log often stops in mid-poll
    say(f"Left out {counted(len(lost), 'row')} of polls without {count} devices, from line {lost[0]}.")
    return rows.take(in_step)


def _bursts(time_s: Floats, pause_s: float) -> tuple[Ints, Ints]:
    """Where each burst of rows starts, and how many it has."""
    starts = np.flatnonzero(np.diff(time_s, prepend=-np.inf) > pause_s)
    return starts, np.diff(starts, append=len(time_s))


def _find_polls(time_s: Floats, devices: int | None, longest_turn_s: float) -> tuple[int, float | None]:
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
        # A single device that is logged in spells also makes bursts, but long and slow ones.
        brisk = len(within) > 0 and np.median(within) < min(np.median(between) / 3, longest_turn_s)
        if brisk and repeated and share > best_share + (0.2 if best[0] > 1 and size != best[0] else 0):
            best_share, best = share, (size, float(pause_s))
    return best


def _turns(time_s: Floats, count: int, pause_s: float) -> tuple[Ints, Bools]:
    """Count on from each whole poll. A stall may split a poll, but only a lost row breaks the count to the next."""
    starts, sizes = _bursts(time_s, pause_s)
    whole = starts[sizes == count]
    is_anchor = np.zeros(len(time_s) + 1, np.bool_)
    is_anchor[0] = is_anchor[whole] = is_anchor[whole + count] = True
    anchors = np.flatnonzero(is_anchor[:-1])
    lengths = np.diff(anchors, append=len(time_s))
    in_step = lengths % count == 0
    return (np.arange(len(time_s)) - np.repeat(anchors, lengths)) % count, np.repeat(in_step, lengths)


def _change(watts: Floats, lag: int) -> float:
    changes = np.abs(watts[lag:] - watts[:-lag])
    changes = changes[~np.isnan(changes)]
    return float(np.quantile(changes, 0.75)) if len(changes) else 0.0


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
    """The fewest rows back at which a reading is much more like this one than the row just before is."""
    lags = range(2, min(_MOST_UNTIMED_DEVICES, len(watts) // 3) + 1)
    nearest = _change(watts, 1)
    return next((lag for lag in lags if _change(watts, lag) < 0.3 * nearest), None)
