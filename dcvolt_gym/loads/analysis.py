"""The phases of a training job, found in its power trace in time proportional to its length."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support.arrays import Bools, Floats, Ints

_LEVEL_SAMPLES = 200_000  # enough to place a level
_SMOOTHING = (1, 11)  # samples
_SHORTEST_PHASES = (0, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135)  # samples; briefer dips and spikes are ignored
_SHORTEST_TAIL = 50  # samples
_TOLERANCE = 0.2  # how far from the median a cycle may be and still count as regular


@dataclass(frozen=True)
class Phases:
    """Compute phase `i` runs from sample `rises[i]` to `falls[i]`. The last rise only closes the last cycle."""

    rises: Ints
    falls: Ints
    explained: float  # the share of the variance that two levels account for

    @cached_property
    def regular(self) -> Bools:
        """Mark the cycles that last about the usual time, unlike those with a stall or a checkpoint."""
        cycles = np.diff(self.rises)
        return np.asarray(np.abs(cycles / np.median(cycles) - 1) <= _TOLERANCE)

    @property
    def is_cyclic(self) -> bool:
        # A few regular cycles turn up in noise by chance, so they count only where the levels are plain to see.
        count = np.count_nonzero(self.regular)
        enough = (count >= 8 and self.explained >= 0.4) or (count >= 2 and self.explained >= 0.8)
        return bool(enough and self.regular.mean() >= 0.65)

    @property
    def cycle_s(self) -> float:
        return float(np.diff(self.rises)[self.regular].mean() * SAMPLE_S)

    @property
    def compute_s(self) -> Floats:
        return (self.falls - self.rises[:-1])[self.regular] * SAMPLE_S

    @property
    def communication_s(self) -> Floats:
        return (self.rises[1:] - self.falls)[self.regular] * SAMPLE_S

    @property
    def compute_share(self) -> float:
        return float(self.compute_s.mean() / self.cycle_s)

    def reversed(self, samples: int) -> "Phases":
        """Return the phases of the same trace played backwards, less the cycle that no rise would close."""
        return Phases(samples - self.falls[::-1], samples - self.rises[-2:0:-1], self.explained)

    def segments(self, power: Floats, *, compute: bool) -> list[Floats]:
        """Return the samples of one phase in each regular cycle."""
        starts, ends = (self.rises[:-1], self.falls) if compute else (self.falls, self.rises[1:])
        return [power[start:end] for start, end in zip(starts[self.regular], ends[self.regular], strict=True)]

    def levels(self, power: Floats) -> tuple[float, float]:
        """Return the median power in communication and in compute, away from the edges."""
        phases = (self.segments(power, compute=on) for on in (False, True))
        low, high = (np.concatenate([x[len(x) // 5 : len(x) - len(x) // 5] for x in parts]) for parts in phases)
        return float(np.median(low)), float(np.median(high))

    def edges_s(self, power: Floats) -> tuple[float, float]:
        """Measure how long the typical rise and fall take, from 10% to 90% of the step."""
        low, high = self.levels(power)
        reach = int(np.clip(min(self.compute_s.mean(), self.communication_s.mean()) / SAMPLE_S / 2, 1, 300))
        shape = (power - low) / (high - low or 1)
        return _ramp_s(shape, self.rises[:-1][self.regular], reach), _ramp_s(1 - shape, self.falls[self.regular], reach)


class Summary(NamedTuple):
    devices: int
    duration_s: float
    mean_w: float
    min_w: float
    max_w: float
    idle_s: float
    cycle_s: float | None
    compute_share: float | None = None
    rise_s: float | None = None
    fall_s: float | None = None


def summarise(trace: Trace) -> Summary:
    power, phases = trace.power, find_phases(trace.power)
    duration_s, idle_s = round(trace.duration_s, 1), round(idle_samples(power, phases) * SAMPLE_S, 1)
    shape = [round(value, 3) for value in (phases.compute_share, *phases.edges_s(power))] if phases else []
    watts = trace.mean_w, float(power.min()), float(power.max())
    return Summary(trace.devices, duration_s, *watts, idle_s, trace.cycle_s, *shape)


def find_phases(power: Floats) -> Phases | None:
    """Find the split into two phases that is most regular and explains most, or None if none gives a cycle."""
    if len(power) < 8 or np.ptp(power) <= 1e-9 * np.abs(power).max():
        return None
    centred = (power - power.mean()) / np.ptp(power)
    smoothed = [_smoothed(centred, width) for width in _SMOOTHING]
    first = _best_split(centred, [(values, pair) for values in smoothed for pair in _level_pairs(values)])
    if first is None:
        return None
    # The first levels may lean towards idle time, which would put each edge early or late.
    return _best_split(centred, [(values, first.levels(centred)) for values in smoothed]) or first


def idle_tail_samples(power: Floats, phases: Phases | None) -> int:
    """Count the samples at the end that come after the job does; 0 if they are few, or it is still running."""
    tail = idle_samples(power[::-1], phases and phases.reversed(len(power)))
    return tail if tail >= max(_SHORTEST_TAIL, 0.02 * len(power)) else 0


def idle_samples(power: Floats, phases: Phases | None) -> int:
    """Count the samples at the start that come before the job does; 0 if it is already running."""
    if phases is None:
        first, busy = np.median(power[:10]), np.quantile(power, 0.9)
        start = int(np.argmax(power > (first + busy) / 2))
        lowest_later = np.quantile(power[start:], 0.25)
        return start if lowest_later - first > 0.1 * abs(busy) and start < len(power) - 1 else 0
    low, high = phases.levels(power)
    start = int(np.argmax(power > (low + high) / 2))
    too_long = start * SAMPLE_S > 1.5 * phases.communication_s.max()
    too_low = start > 0 and np.median(power[:start]) < low - 0.25 * (high - low)
    return start if too_long or too_low else 0


def _smoothed(values: Floats, width: int) -> Floats:
    return np.convolve(np.pad(values, width // 2, "edge"), np.full(width, 1 / width), "valid") if width > 1 else values


def _best_split(centred: Floats, trials: list[tuple[Floats, tuple[float, float]]]) -> Phases | None:
    sums, squares = (np.concatenate([[0], np.cumsum(values)]) for values in (centred, centred**2))
    best, best_score = None, 0.0
    for values, levels in trials:
        for edges in _debounced(_crossings(values, *levels)):
            phases = Phases(edges[::2], edges[1::2], _explained(edges, sums, squares))
            score = np.diff(phases.rises)[phases.regular].sum() * phases.regular.mean() ** 0.5 * phases.explained
            # Later splits are coarser, so they must do clearly better.
            if phases.is_cyclic and score > 1.003 * best_score:
                best, best_score = phases, score
    return best


def _level_pairs(values: Floats) -> Iterator[tuple[float, float]]:
    """Yield the two main levels, then those within each, since idle time or spikes may make up a main one."""
    if len(values) > _LEVEL_SAMPLES:
        values = values[np.random.default_rng(0).integers(len(values), size=_LEVEL_SAMPLES)]
    ordered = np.sort(values)
    cut = _best_cut(ordered)
    for part in (ordered, ordered[cut:], ordered[:cut]):
        if len(part) > max(4, len(ordered) // 4) and part[-1] > part[0]:
            at = _best_cut(part)
            yield float(np.median(part[:at])), float(np.median(part[at:]))


def _best_cut(ordered: Floats) -> int:
    """Find Otsu's threshold, the cut that leaves the least variance within its two sides."""
    below = np.arange(1, len(ordered))
    excess = np.cumsum(ordered - ordered.mean())[:-1]
    return int(np.argmax(excess**2 / (below * (len(ordered) - below)))) + 1


def _crossings(values: Floats, low: float, high: float) -> Ints:
    """Find alternate rises and falls, from a rise on. An edge must cross the middle third, and is placed halfway."""
    third = (high - low) / 3
    decided = np.flatnonzero((values > high - third) | (values < low + third))
    is_high = values[decided] > low + third
    changes = np.flatnonzero(is_high[1:] != is_high[:-1])
    edges: Ints = (decided[changes] + decided[changes + 1] + 1) // 2
    return edges[1:] if len(is_high) and is_high[0] else edges


def _debounced(edges: Ints) -> Iterator[Ints]:
    """Yield the edges of whole cycles, from a rise to a rise, with ever longer dips and spikes ignored."""
    seen = 0
    for shortest in _SHORTEST_PHASES:
        for first in (1, 0):
            starts = np.arange(first, len(edges) - 1, 2)
            brief = starts[edges[starts + 1] - edges[starts] < shortest]
            edges = np.delete(edges, np.concatenate([brief, brief + 1]))
        if len(edges) < 5:
            return
        if len(edges) != seen:
            seen = len(edges)
            yield edges if len(edges) % 2 else edges[:-1]


def _explained(edges: Ints, sums: Floats, squares: Floats) -> float:
    totals, counts = np.diff(sums[edges]), np.diff(edges)
    mean = totals.sum() / counts.sum()
    variation = squares[edges[-1]] - squares[edges[0]] - counts.sum() * mean**2
    between = sum(counts[at::2].sum() * (totals[at::2].sum() / counts[at::2].sum() - mean) ** 2 for at in (0, 1))
    return float(between / variation) if variation > 0 else 0.0


def _ramp_s(shape: Floats, edges: Ints, reach: int) -> float:
    offsets = np.arange(-reach, reach + 1)
    typical = np.median(shape[np.clip(edges[:2000, None] + offsets, 0, len(shape) - 1)], axis=0)
    start = max(np.flatnonzero(typical[:reach] <= 0.1), default=0)
    climb = np.maximum.accumulate(typical[start:])
    climb = climb[: np.searchsorted(climb, 0.9) + 1]
    first, last = np.interp([0.1, 0.9], climb, np.arange(len(climb)))
    return float((last - first) * SAMPLE_S)
