"""Finding the size at which each limit is reached, without assuming that a larger site is always worse."""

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


class Reach(NamedTuple):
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
        """False if the range ended first, or the voltage collapsed."""
        return self.failed is not None and self.failed.exceeds(self.limit)


def reach_of(points: Sequence[Point], limit: str, split: str) -> Reach:
    failed = min((point for point in points if point.breaks(limit)), key=_size, default=None)
    below = (point for point in points if point.split == split and (failed is None or point.mw < failed.mw))
    return Reach(limit, max(below, key=_size, default=None), failed)


def binding(points: Sequence[Point], split: str) -> Reach:
    """Of the limit that is broken first. Where two are at one size, the earlier in LIMITS that was truly reached."""
    reaches = [reach_of(points, limit, split) for limit in points[0].allowed]
    return min(reaches, key=lambda reach: (reach.failed_mw, not reach.reached))


def rough_search(play: Play, largest_mw: float, known: Iterable[Point] = ()) -> list[Point]:
    """On validation episodes, for the voltage limit and whichever binds first."""
    points = [*known] if any(point.mw == 0 for point in known) else [*known, play(0.0)]

    def wanted() -> Iterable[float | None]:
        for reach in (reach_of(points, "voltage", "validation"), binding(points, "validation")):
            yield _next_size(points, reach, "validation", largest_mw)

    while size := next(filter(None, wanted()), None):
        points.append(play(size)._replace(mw=size))
    return points


def full_search(play: Play, largest_mw: float, validated: Iterable[Point], also: Iterable[Point] = ()) -> list[Point]:
    """On test episodes, for every limit. What failed on validation episodes stays failed. `also` join in last."""
    points = [*validated, play(0.0)]

    def wanted() -> Iterable[float | None]:
        for limit in points[0].allowed:
            yield _next_size(points, reach_of(points, limit, "test"), "test", largest_mw)
        yield _in_widest_gap(points, binding(points, "test").mw)

    for late in ((), also):  # a known size that passes must not make the search skip those below it
        points += late
        while size := next(filter(None, wanted()), None):
            points.append(play(size)._replace(mw=size))
    return points


def least(passes: Callable[[float], bool], ladder: Sequence[float], tolerance: float) -> float | None:
    """The least amount that passes, to within a share of itself: up the ladder, then by halving. 0 is known to fail."""
    for low, high in pairwise([0.0, *ladder]):
        if passes(high):
            while high - low > tolerance * max(high, ladder[0] / 8):
                middle = float(f"{(low + high) / 2:.3g}")
                low, high = (low, middle) if passes(middle) else (middle, high)
            return high
    return None


def tidy(mw: float) -> float:
    """Sizes are tried as they are printed, to three digits."""
    return float(f"{mw:.3g}")


def _next_size(points: Sequence[Point], reach: Reach, split: str, largest_mw: float) -> float | None:
    """The next rung, then what passed on the other split, then a size between the two that enclose the limit."""
    held, failed = reach.held, reach.failed
    if held is None:
        return None
    tolerance = TOLERANCES[split] if reach.reached else COLLAPSE_TOLERANCE
    if failed and (failed.mw <= (1 + tolerance) * held.mw or failed.mw < SMALLEST_SHARE * largest_mw):
        return None
    rungs = [*(tidy(largest_mw * rung / RUNGS) for rung in range(1, RUNGS)), largest_mw]
    sizes = [size for size in rungs if held.mw < size < reach.failed_mw][:1]
    sizes += sorted((point.mw for point in points if held.mw < point.mw < reach.failed_mw), reverse=True)
    if failed:
        sizes += [tidy(size) for size in (_estimate(reach.limit, held, failed, tolerance), (held.mw + failed.mw) / 2)]
    return next((size for size in sizes if held.mw < size < reach.failed_mw), None)


def _estimate(limit: str, held: Point, failed: Point, tolerance: float) -> float:
    """By a straight line where the figure is smooth, and far enough inside both ends to close the gap from either."""
    if failed.collapsed or not LIMITS[limit].smooth or held.split != failed.split:
        return (held.mw + failed.mw) / 2
    low, high, gap = held.figures[limit], failed.figures[limit], failed.mw - held.mw
    size = held.mw + gap * (held.allowed[limit] - low) / (high - low)
    inset = min(max(0.6 * tolerance * size, gap / 20), gap / 2)
    return min(max(size, held.mw + inset), failed.mw - inset)


def _in_widest_gap(points: Sequence[Point], answer_mw: float) -> float | None:
    sizes = sorted(point.mw for point in points if point.split == "test" and point.mw <= answer_mw)
    low, high = max(pairwise(sizes), key=lambda pair: pair[1] - pair[0], default=(0.0, 0.0))
    return tidy((low + high) / 2) if high - low > WIDEST_GAP * answer_mw else None


def _size(point: Point) -> float:
    return point.mw
