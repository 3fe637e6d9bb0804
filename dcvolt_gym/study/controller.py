"""One controller on one feeder: its setting, the sizes that it holds, and how it does at the scenario's size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.play.playing import Trial, fresh_player, naming_the_policy
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.limits import Point, allowed_on, figure_of
from dcvolt_gym.study.margins import Setting, WithMargin, choose, settings_for
from dcvolt_gym.study.meters import (
    Extremes,
    ExtremesMeter,
    Flickermeters,
    MeterKind,
    MeterSet,
    Series,
    TapCounters,
    Timeline,
    highest_of,
    lowest_of,
    most_loaded_of,
    regulators_of,
)
from dcvolt_gym.study.search import binding, full_search
from dcvolt_gym.study.sizing import at_size, changed, size_of
from dcvolt_gym.support.arrays import Floats


class Detail(NamedTuple):
    """One size in detail, on the test episodes."""

    point: Point
    extremes: list[Extremes]
    loss_share: float
    series: Series


class Sizes(NamedTuple):
    points: list[Point]  # all that the chosen setting tried, on both splits
    own: Detail  # at the scenario's size
    shown: Detail  # the same, or where that collapses the largest size held
    limited_at: str | None  # where the limit that binds is broken


@dataclass(frozen=True, eq=False)
class Controller:
    """A policy under study. `trial` has the scenario and the test episodes; validation plays half as many."""

    trial: Trial
    largest_mw: float
    margins: Sequence[float]
    setting: Setting = Setting()  # noqa: RUF009 (a tuple)
    validated: Sequence[Point] = ()

    @property
    def name(self) -> str:
        return self.trial.policy.name

    @cached_property
    def plant(self) -> Plant:
        """`none` is no support at all, and so does not hold a planned `q`."""
        plant = Plant(self.trial.scenario)
        idle = plant.scenario.inverters.model_copy(update={"start": "zero", "start_error_mvar": 0.0})
        return changed(plant, inverters=idle) if self.name == "none" else plant

    def choose_setting(self) -> tuple[Setting, list[Point]]:
        def judge(setting: Setting, mw: float) -> Point:
            return replace(self._on_validation(), setting=setting).play(at_size(self.plant, mw), in_full=False)[0]

        return choose(judge, settings_for(self.name, self.plant.band, self.margins), self.largest_mw)

    def find_sizes(self) -> Sizes:
        own = self._detail(self.plant)
        known = [own.point] if own.point.mw <= self.largest_mw else []
        points = full_search(lambda mw: self.judge(at_size(self.plant, mw)), self.largest_mw, self.validated, known)
        first = binding(points, "test")
        shown = self._detail(at_size(self.plant, first.mw)) if own.point.collapsed else own
        return Sizes(points, own, shown, first.failed and self._where_broken(first.limit, first.failed))

    def judge(self, plant: Plant) -> Point:
        return self.play(plant)[0]

    def passes(self, plant: Plant) -> bool:
        return not self.play(plant, in_full=False)[0].exceeded

    def _detail(self, plant: Plant) -> Detail:
        point, metrics, meters = self.play(plant, ExtremesMeter, Timeline)
        return Detail(point, meters.extremes(), float(metrics["loss_share"].mean()), meters.readings[Timeline][0])

    def play(self, plant: Plant, *extra: MeterKind, in_full: bool = True) -> tuple[Point, dict[str, Floats], MeterSet]:
        """Play one size. Unless `in_full`, Pst counts as 0 where voltage or loading has already failed it."""
        trial, allowed = self.trial, allowed_on(plant)

        def point(metrics: dict[str, Floats], **metered: Floats) -> Point:
            values = {"voltage": metrics["out_of_band_share"], "loading": metrics["loading_peak"], **metered}
            figures = {name: figure_of(name, values.get(name, np.zeros(1)), trial.split) for name in allowed}
            return Point(size_of(plant), trial.split, figures, allowed, bool(metrics["collapsed"].any()))

        def has_failed(simulator: Simulator) -> bool:
            return simulator.envs == trial.episodes and bool(point(simulator.metrics()).exceeded)

        flicker = Flickermeters if in_full else partial(Flickermeters, needless=has_failed)
        kinds: dict[str, MeterKind] = {"flicker": flicker, "taps": TapCounters}
        kinds = {limit: kind for limit, kind in kinds.items() if limit in allowed}
        meters = MeterSet([*extra, *kinds.values()])
        with self._policy(plant) as policy:
            metrics = episode_metrics(plant, policy, trial.split, trial.seed, trial.episodes, meters)
        return point(metrics, **{limit: meters.joined(kind) for limit, kind in kinds.items()}), metrics, meters

    def _where_broken(self, limit: str, failed: Point) -> str:
        """Name where a limit is broken, by playing the smallest size that failed again with more meters."""
        if failed.collapsed:
            return "it collapses"
        plant, player = at_size(self.plant, failed.mw), self._on_validation() if failed.split == "validation" else self
        meters = player.play(plant, ExtremesMeter, in_full=limit == "flicker")[2]
        if limit == "loading":
            return str(most_loaded_of(meters.extremes()).element)
        if limit == "flicker":
            return f"at {plant.scenario.sites[meters.joined(Flickermeters).max(axis=0).argmax()].bus}"
        if limit == "taps":
            return regulators_of(plant)[int(meters.joined(TapCounters).mean(axis=0).argmax())]
        lowest, highest = lowest_of(meters.extremes()), highest_of(meters.extremes())
        sides = [f"low at {lowest.node}"] * (lowest.voltage < plant.band.low)
        return ", ".join(sides + [f"high at {highest.node}"] * (highest.voltage > plant.band.high))

    def _on_validation(self) -> "Controller":
        return replace(self, trial=replace(self.trial, split="validation", episodes=-(-self.trial.episodes // 2)))

    @contextmanager
    def _policy(self, plant: Plant) -> Iterator[Policy]:
        if self.setting.gain_share is not None:
            yield self.setting.droop()  # its deadband has the margin in it
            return
        with naming_the_policy(self.trial), fresh_player(self.trial, plant, 0) as player:
            yield WithMargin(player, self.setting.margin) if self.setting.margin else player
