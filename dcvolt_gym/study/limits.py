"""The limits: which apply to a feeder, and what one size that was played shows of each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.meters import regulators_of
from dcvolt_gym.support.arrays import Floats

STANDARD_ERRORS = 2.0  # added to a mean over test episodes, so that a size that passes also passes on others


class Limit(NamedTuple):
    setting: str  # in a scenario's [limits]
    figure: str
    unit: str
    scale: float  # from the figure to that unit
    decimals: int
    smooth: bool  # whether the figure grows about in proportion to the size

    def show(self, figure: float, *, rounded: bool = False) -> str:
        return f"{figure * self.scale:{f'.{self.decimals}f' if rounded else 'g'}}{self.unit}"


LIMITS = {
    "voltage": Limit("out_of_band_share", "Time out of band", "%", 100, 2, smooth=False),
    "loading": Limit("loading", "Highest loading", "%", 100, 0, smooth=True),
    "flicker": Limit("pst", "Pst", "", 1, 2, smooth=True),
    "taps": Limit("tap_steps_per_hour", "Tap steps an hour", "", 1, 1, smooth=False),
    "extreme": Limit("extreme_deviation", "Largest deviation", "%", 100, 1, smooth=True),
    "step": Limit("step", "Largest step", "%", 100, 2, smooth=True),
    "ramp": Limit("ramp_mw", "Largest ramp", " MW", 1, 2, smooth=True),
}


class Place(NamedTuple):
    """Where a limit's figure is worst."""

    words: str
    is_service: bool = False  # a house's node, line or transformer


class Point(NamedTuple):
    """One size, played on the episodes of one split. It has a figure for each limit that applies."""

    mw: float
    split: str
    figures: Mapping[str, float]
    allowed: Mapping[str, float]
    collapsed: bool = False  # in any episode, which breaks every limit
    places: Mapping[str, Place] = {}
    standing_mvar: float = 0.0  # the mean reactive power of all inverters together
    standing_share: float = 0.0  # of the sites' inverters alone, over their rating

    def exceeds(self, limit: str) -> bool:
        return self.figures[limit] > self.allowed[limit] or (self.collapsed and limit == "voltage")

    def breaks(self, limit: str) -> bool:
        return self.collapsed or self.exceeds(limit)

    def scaled(self, factors: Mapping[str, float]) -> "Point":
        return self._replace(figures={limit: own * factors.get(limit, 1.0) for limit, own in self.figures.items()})

    @property
    def exceeded(self) -> list[str]:
        return [limit for limit in self.allowed if self.exceeds(limit)]


def worst_of(points: Sequence[Point]) -> Point:
    """Join the points of one size at several load scales. For each limit the worst decides."""
    worst = {limit: max(points, key=lambda point: point.figures[limit]) for limit in points[0].allowed}
    return max(points, key=lambda point: abs(point.standing_mvar))._replace(
        figures={limit: point.figures[limit] for limit, point in worst.items()},
        places={limit: point.places[limit] for limit, point in worst.items()},
        collapsed=any(point.collapsed for point in points),
    )


def not_applying(plant: Plant) -> dict[str, str]:
    """Return the limits that are not judged on this plant, each with the reason."""
    reasons = {}
    if not plant.feeder.rated:
        reasons["loading"] = "the feeder gives no ratings"
    if not regulators_of(plant):
        reasons["taps"] = "the feeder has no regulator"
    if plant.scenario.limits.ramp_mw is None:
        reasons["ramp"] = "no ramp_mw was given"
    return reasons | dict.fromkeys(plant.scenario.limits.ignore, "it was set aside")


def allowed_on(plant: Plant) -> dict[str, float]:
    settings, absent = plant.scenario.limits, not_applying(plant)
    return {name: getattr(settings, limit.setting) for name, limit in LIMITS.items() if name not in absent}


def rate_of(values: Floats, split: str) -> Floats:
    """Average over the episodes on the first axis. On test episodes, add two standard errors."""
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values)) if split == "test" and len(values) > 1 else 0.0
    return np.asarray(values.mean(axis=0) + STANDARD_ERRORS * error)
