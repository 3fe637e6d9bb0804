"""One controller on one feeder: its setting, the sizes that it holds, and how it does at the scenario's size."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

from dcvolt_gym.control.policy import Policy
from dcvolt_gym.play.playing import Trial, fresh_player, naming_the_policy
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.detail import Detail, detail_of
from dcvolt_gym.study.judging import Broken, Episodes, Judge
from dcvolt_gym.study.limits import Place, Point, worst_of
from dcvolt_gym.study.load_cases import LoadCase, ProgressMeter
from dcvolt_gym.study.margins import NoSupport, Setting, WithMargin, choose, settings_for
from dcvolt_gym.study.meters import Meter, Timeline
from dcvolt_gym.study.search import SearchRange, binding, confirmed_search, corrections, full_search
from dcvolt_gym.study.sizing import at_size, size_of, without_support
from dcvolt_gym.support.progress import Ticker

CLOSE_CALL = 0.05  # so near to the size that is held, the scenario's own is not left to a reduced model


class Sizes(NamedTuple):
    points: list[Point]  # all that the chosen setting tried, on both splits
    own: Detail  # at the scenario's size
    shown: Detail  # the same, or where that collapses the largest size held
    corrections: Mapping[str, float] = {}  # from a reduced model's figures to the exact ones


def episode_sets(test: Episodes) -> tuple[Episodes, Episodes]:
    """Return the episodes that choose a setting, and the further ones that a remedy must pass too."""
    return Episodes("validation", test.seed, -(-test.number // 2)), Episodes("test", test.seed + 1, 2 * test.number)


@dataclass(frozen=True, eq=False)
class Controller:
    """A policy under study. `trial` has the test episodes, and every size is played in each of the `cases`."""

    trial: Trial
    cases: Sequence[LoadCase]
    sizes: SearchRange
    margins: Sequence[float]
    setting: Setting = Setting()  # noqa: RUF009 (a tuple)
    validated: Sequence[Point] = ()
    corrections: Mapping[str, float] = field(default_factory=dict)
    ticker: Ticker = field(default_factory=Ticker)

    @property
    def name(self) -> str:
        return self.trial.policy.name

    @property
    def episodes(self) -> Episodes:
        return Episodes(self.trial.split, self.trial.seed, self.trial.episodes)

    @cached_property
    def plant(self) -> Plant:
        """The plant whose sites and inverters are varied. `none` is no support, and so holds no planned `q`."""
        return without_support(self.cases[0].exact) if self.name == "none" else self.cases[0].exact

    def on(self, episodes: Episodes) -> "Controller":
        trial = replace(self.trial, split=episodes.split, seed=episodes.seed, episodes=episodes.number)
        return replace(self, trial=trial)

    def choose_setting(self) -> tuple[Setting, list[Point]]:
        validation = self.on(episode_sets(self.episodes)[0])

        def judge(setting: Setting, mw: float) -> Point:
            return replace(validation, setting=setting).judge(at_size(self.plant, mw), in_full=False)

        return choose(judge, settings_for(self.name, self.plant.band, self.margins), self.sizes)

    def find_sizes(self) -> Sizes:
        factors: dict[str, float] = {}

        @cache
        def screened(mw: float) -> Point:
            return self.judge(at_size(self.plant, mw))

        def exact(mw: float) -> Point:
            point = self.judge(at_size(self.plant, mw), exact=True)
            factors.update(corrections(point, screened(mw)))
            return point

        own = self._detail(self.plant)
        known = [own.point] if own.point.mw <= self.sizes.largest_mw else []
        points = full_search(screened, self.sizes, self.validated, known)
        if self.sizes.is_screened:
            points = confirmed_search(screened, exact, self.sizes, points)
            if 0 < own.point.mw - (held_mw := binding(points, "test").mw) < CLOSE_CALL * held_mw:
                own = self._detail(self.plant, exact=True)
        shown = self._detail(at_size(self.plant, binding(points, "test").mw)) if own.point.collapsed else own
        return Sizes(points, own, shown, factors)

    def judge(self, plant: Plant, *, in_full: bool = True, exact: bool = False) -> Point:
        """Play the plant's sites and inverters. Unless `in_full`, Pst counts as 0 where another limit is broken."""
        point = self._point(list(self.play(plant, exact=exact)), in_full=in_full)
        return point if exact else point.scaled(self.corrections)

    def passes(self, plant: Plant) -> bool:
        try:
            points = (judge.point(in_full=False) for judge in self.play(plant, until_broken=True))
            return not any(point.scaled(self.corrections).exceeded for point in points)
        except Broken:
            return False

    def play(
        self,
        plant: Plant,
        meter: Callable[[Plant], Meter] | None = None,
        *,
        exact: bool = False,
        until_broken: bool = False,
    ) -> Iterator[Judge]:
        """Yield the judge of each load case, when it has been played, with one more `meter` if that is given."""
        for case in self.cases:
            judge = case.judge(plant, self.episodes, exact=exact)
            what = f"Playing {size_of(plant):g} MW with {self.name}{' on the exact model' * exact}"
            more = [ProgressMeter(self.ticker, what, plant), *([meter(judge.plant)] if meter else [])]
            with self._policy(judge.plant) as policy:
                judge.play(policy, *more, until_broken=until_broken)
            yield judge

    def _point(self, judges: Sequence[Judge], *, in_full: bool = True) -> Point:
        points = [judge.point(in_full=in_full) for judge in judges]
        for case, point in zip(self.cases, points, strict=True) if len(points) > 1 else ():
            scale = f", at a load scale of {case.exact.scenario.load_scale:g}"
            places = {limit: Place(place.words + scale, place.is_service) for limit, place in point.places.items()}
            points[self.cases.index(case)] = point._replace(places=places)
        return worst_of(points)

    def _detail(self, plant: Plant, *, exact: bool = False) -> Detail:
        timelines: list[Timeline] = []

        def timeline(played: Plant) -> Timeline:
            timelines.append(Timeline(played))
            return timelines[-1]

        judges = list(self.play(plant, timeline, exact=exact))
        return detail_of(self._point(judges), self.cases, judges, timelines)

    @contextmanager
    def _policy(self, plant: Plant) -> Iterator[Policy]:
        if self.setting.gain_share is not None:
            yield self.setting.droop()  # its deadband has the margin in it
            return
        if self.name == "none":
            yield NoSupport()
            return
        with naming_the_policy(self.trial), fresh_player(self.trial, plant, 0) as player:
            yield WithMargin(player, self.setting.margin) if self.setting.margin else player
