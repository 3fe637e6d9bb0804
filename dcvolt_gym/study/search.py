"""Finding the size at which each limit is reached, without assuming that a larger site is always worse."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from dcvolt_gym.study.limits import LIMITS, Point

RUNGS = 10
TOLERANCES = {"validation": 0.04, "test": 0.01}  # of the size
COLLAPSE_TOLERANCE = 0.1  # where it only ends the search for another limit: such episodes are slow to solve
SMALLEST_SHARE = 1e-3
WIDEST_GAP = 0.3  # between the sizes tried below the answer, as a share of it
CAUTION = 0.985  # of a reduced model's size, so that one exact play is mostly enough
CLOSE_ENOUGH = 1.04  # a corrected size within this of a confirmed one is not worth another

# A point is filed under the size that was asked for: one rounded below it would be asked for again without end.
Play = Callable[[float], Point]


class SearchRange(NamedTuple):
    largest_mw: float
    loadability_mw: float = math.inf  # where the feeder collapses with no support
    own_mw: float = math.inf  # the scenario's size
    is_screened: bool = False  # then the limits that do not bind are found less finely

    @property
    def smallest_mw(self) -> float:
        """The size under which a site counts as none. Any one of the three may be absurdly large."""
        return SMALLEST_SHARE * min(self.largest_mw, self.loadability_mw, self.own_mw)

    def rung_above(self, mw: float) -> float:
        """Return the next size to try on the way up: evenly to the loadability, and then by ever larger steps."""
        top = min(self.largest_mw, self.loadability_mw)
        rungs = [*(rounded(top * rung / RUNGS) for rung in range(1, RUNGS)), top]
        return min(next((rung for rung in rungs if rung > mw), rounded(1.5 * mw)), self.largest_mw)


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


def rough_search(
    play: Play,
    sizes: SearchRange,
    known: Iterable[Point] = (),
    split: str = "validation",
    also: Sequence[str] = ("voltage",),
) -> list[Point]:
    """Search only the limit that binds first, and those named in `also`."""
    points = [*known] if any(point.mw == 0 for point in known) else [*known, play(0.0)]

    def wanted() -> Iterable[float | None]:
        for found in (*(limit_size(points, limit, split) for limit in also), binding(points, split)):
            yield _next_size(points, found, split, sizes)

    while size := next(filter(None, wanted()), None):
        points.append(play(size)._replace(mw=size))
    return points


def full_search(play: Play, sizes: SearchRange, known: Iterable[Point], also: Iterable[Point] = ()) -> list[Point]:
    """Search every limit on test episodes. What failed on validation stays failed. The points `also` join last."""
    points = list(known)
    if not any(point.split == "test" for point in points):
        points.append(play(0.0))

    def wanted() -> Iterable[float | None]:
        for limit in points[0].allowed:
            yield _next_size(points, limit_size(points, limit, "test"), "test", sizes)
        yield _in_widest_gap(points, binding(points, "test").mw)

    for late in ((), also):  # a known size that passes must not make the search skip those below it
        points += late
        while size := next(filter(None, wanted()), None):
            points.append(play(size)._replace(mw=size))
    return points


def confirmed_search(screen: Play, exact: Play, sizes: SearchRange, screened: Sequence[Point]) -> list[Point]:
    """Confirm a reduced model's search with as few exact plays as can be. The size that binds is then one of those.

    Each exact play corrects the reduced model's smooth figures, and the search goes on with that.
    """
    points, raw, played = list(screened), list(screened), list[Point]()
    while (first := binding(points, "test")).held:
        failed = [point.mw for point in played if point.exceeded]
        size = rounded(min([first.mw * CAUTION, *(mw * CAUTION ** (2 ** len(failed)) for mw in failed)]))
        size = first.mw if not first.failed and not failed else size * (size > sizes.smallest_mw)
        played.append(latest := exact(size)._replace(mw=size))
        ratios = corrections(latest, screen(size))

        def play(mw: float, ratios: Mapping[str, float] = ratios) -> Point:
            raw.append(screen(mw)._replace(mw=mw))
            return raw[-1].scaled(ratios)

        passed = max((point.mw for point in played if not point.exceeded), default=None)
        # An exact pass overrules what the reduced model said of its size, and an exact failure is never overruled.
        known = [point.scaled(ratios) for point in raw if point.mw != passed or point.split != "test"]
        points = full_search(play, sizes, [*known, *played])
        first = binding(points, "test")
        if passed is not None and (len(played) > 1 or first.mw <= CLOSE_ENOUGH * passed):
            return [point for point in points if not passed < point.mw < first.failed_mw]
    return points


def corrections(exact: Point, screened: Point) -> dict[str, float]:
    """Return the factors that take a reduced model's smooth figures to the exact ones, where the two are near."""
    return {
        limit: exact.figures[limit] / figure
        for limit, figure in screened.figures.items()
        if LIMITS[limit].smooth and 0 < figure / 1.25 < exact.figures[limit] < figure * 1.25
    }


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


def _next_size(points: Sequence[Point], found: LimitSize, split: str, sizes: SearchRange) -> float | None:
    """Pick the next rung, else what passed on the other split, else a size between those that enclose the limit."""
    held, failed = found.held, found.failed
    if held is None:
        return None
    tolerance = TOLERANCES[split] if found.reached else COLLAPSE_TOLERANCE
    if sizes.is_screened and found.failed_mw > binding(points, split).failed_mw:
        tolerance = max(tolerance, CLOSE_ENOUGH - 1)
    if failed and (failed.mw <= (1 + tolerance) * held.mw or failed.mw < sizes.smallest_mw):
        return None
    others = sorted((point.mw for point in points), reverse=True)
    between = (_estimate(found.limit, held, failed, tolerance), (held.mw + failed.mw) / 2) if failed else ()
    wanted = [sizes.rung_above(held.mw), *others, *map(rounded, between)]
    return next((size for size in wanted if held.mw < size < found.failed_mw), None)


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
