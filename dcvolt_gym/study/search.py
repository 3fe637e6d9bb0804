"""Result the size at which each limit is reached, without assuming that a larger site is always worse."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from dcvolt_gym.study.limits import LIMITS, Point

RUNGS = 10  # evenly up to the largest size searched
TOLERANCES = {"validation": 0.04, "test": 0.01}  # of the size
COLLAPSE_TOLERANCE = 0.1  # where it only ends the search for another limit: such episodes are slow to solve
SMALLEST_SHARE = 1e-4  # of the largest size: anything less counts as no site
WIDEST_GAP = 0.3  # between the sizes tried below the answer, as a share of it

# A point is filed under the size that was asked for: one rounded below it would be asked for again without end.
Play = Callable[[float], Point]


class LimitSize(NamedTuple):
    """How far one limit lets the sites grow."""

    limit: str
    held: Point | None  # the largest size below which all that was tried passes; None if even no site does
    failed: Point | None  # the smallest that does not pass, on either split

    @property
    def mw(self) -> float:
        return self.held.mw if self.held else 0.0

    @property
    def failed_mw(self) -> float:
        return self.failed.mw if self.failed else math.inf

    @property
    def reached(self) -> bool:
        """Whether the limit itself was reached, before the range ended or the voltage collapsed."""
        return self.failed is not None and self.failed.exceeds(self.limit)


def limit_size(points: Sequence[Point], limit: str, split: str) -> LimitSize:
    failed = min((point for point in points if point.breaks(limit)), key=_size, default=None)
    below = (point for point in points if point.split == split and (failed is None or point.mw < failed.mw))
    return LimitSize(limit, max(below, key=_size, default=None), failed)


def binding(points: Sequence[Point], split: str) -> LimitSize:
    """Return the limit that is broken first. A tie goes to the earliest in LIMITS that was truly reached."""
    limit_sizes = [limit_size(points, limit, split) for limit in points[0].allowed]
    return min(limit_sizes, key=lambda found: (found.failed_mw, not found.reached))


def rough_search(play: Play, largest_mw: float, known: Iterable[Point] = ()) -> list[Point]:
    """Search on validation episodes, for the voltage limit and whichever binds first."""
    points = [*known] if any(point.mw == 0 for point in known) else [*known, play(0.0)]

    def wanted() -> Iterable[float | None]:
        for found in (limit_size(points, "voltage", "validation"), binding(points, "validation")):
            yield _next_size(points, found, "validation", largest_mw)

    while size := next(filter(None, wanted()), None):
        points.append(play(size)._replace(mw=size))
    return points


def full_search(play: Play, largest_mw: float, validated: Iterable[Point], also: Iterable[Point] = ()) -> list[Point]:
    """Search every limit on test episodes. What failed on validation stays failed. The points `also` join last."""
    points = [*validated, play(0.0)]

    def wanted() -> Iterable[float | None]:
        for limit in points[0].allowed:
            yield _next_size(points, limit_size(points, limit, "test"), "test", largest_mw)
        yield _in_widest_gap(points, binding(points, "test").mw)

    for late in ((), also):  # a known size that passes must not make the search skip those below it
        points += late
        while size := next(filter(None, wanted()), None):
            points.append(play(size)._replace(mw=size))
    return points


def least(passes: Callable[[float], bool], ladder: Sequence[float], tolerance: float) -> float | None:
    """Find the least amount that passes, to a share of itself: up the ladder, then by halving. 0 must fail."""
    for low, high in pairwise([0.0, *ladder]):
        if passes(high):
            while high - low > tolerance * max(high, ladder[0] / 8):
                middle = float(f"{(low + high) / 2:.3g}")
                low, high = (low, middle) if passes(middle) else (middle, high)
            return high
    return None


def rounded(mw: float) -> float:
    """Round to three digits, so that a size is tried as it is printed."""
    return float(f"{mw:.3g}")


def _next_size(points: Sequence[Point], found: LimitSize, split: str, largest_mw: float) -> float | None:
    """Pick the next rung, else what passed on the other split, else a size between those that enclose the limit."""
    held, failed = found.held, found.failed
    if held is None:
        return None
    tolerance = TOLERANCES[split] if found.reached else COLLAPSE_TOLERANCE
    if failed and (failed.mw <= (1 + tolerance) * held.mw or failed.mw < SMALLEST_SHARE * largest_mw):
        return None
    rungs = [*(rounded(largest_mw * rung / RUNGS) for rung in range(1, RUNGS)), largest_mw]
    sizes = [size for size in rungs if held.mw < size < found.failed_mw][:1]
    sizes += sorted((point.mw for point in points if held.mw < point.mw < found.failed_mw), reverse=True)
    if failed:
        sizes += map(rounded, (_estimate(found.limit, held, failed, tolerance), (held.mw + failed.mw) / 2))
    return next((size for size in sizes if held.mw < size < found.failed_mw), None)


def _estimate(limit: str, held: Point, failed: Point, tolerance: float) -> float:
    """Interpolate the limit's size where its figure is smooth, far enough inside both ends to close the gap."""
    if failed.collapsed or not LIMITS[limit].smooth or held.split != failed.split:
        return (held.mw + failed.mw) / 2
    low, high, gap = held.figures[limit], failed.figures[limit], failed.mw - held.mw
    size = held.mw + gap * (held.allowed[limit] - low) / (high - low)
    inset = min(max(0.6 * tolerance * size, gap / 20), gap / 2)
    return min(max(size, held.mw + inset), failed.mw - inset)


def _in_widest_gap(points: Sequence[Point], answer_mw: float) -> float | None:
    sizes = sorted(point.mw for point in points if point.split == "test" and point.mw <= answer_mw)
    low, high = max(pairwise(sizes), key=lambda pair: pair[1] - pair[0], default=(0.0, 0.0))
    return rounded((low + high) / 2) if high - low > WIDEST_GAP * answer_mw else None


def _size(point: Point) -> float:
    return point.mw
