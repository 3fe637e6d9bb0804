"""A study from end to end: every controller chooses its setting, finds its sizes, and is given remedies."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from dcvolt_gym.control.loading.lookup import PRIVILEGED, shipped_name, unmistakable_name
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import LoadedPolicy, default_policies, load_policy
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.controller import Controller, Sizes, episode_sets
from dcvolt_gym.study.exemptions import Exemption
from dcvolt_gym.study.input_warnings import input_warnings
from dcvolt_gym.study.judging import Episodes
from dcvolt_gym.study.limits import Place, allowed_on
from dcvolt_gym.study.load_cases import LoadCase, load_case
from dcvolt_gym.study.margins import Setting, margins_for
from dcvolt_gym.study.remedies import SEARCHES, Remedy
from dcvolt_gym.study.search import LimitSize, SearchRange, binding, limit_size
from dcvolt_gym.study.sizing import as_studied, at_load_scale, size_of
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.progress import Ticker
from dcvolt_gym.support.workers import default_jobs, kept_workers, map_unordered

COMPARED = ("none", "volt-var", "droop", "switching", "tuned-droop", "generalist")
EPISODES = 32
STAGES = 3

Job = tuple[Callable[[Controller], Any], Controller]


class Failure(NamedTuple):
    """What a job returns where its controller cannot play, so that the others' work is not lost."""

    reason: str


@dataclass(frozen=True, eq=False)
class Result:
    """What the study found for one controller. It has no remedies where none is needed."""

    name: str
    setting: Setting
    sizes: Sizes
    remedies: dict[str, Remedy] = field(default_factory=dict)

    @cached_property
    def limit_sizes(self) -> dict[str, LimitSize]:
        return {limit: limit_size(self.sizes.points, limit, "test") for limit in self.sizes.own.point.allowed}

    @cached_property
    def first(self) -> LimitSize:
        return binding(self.sizes.points, "test")

    @property
    def mw(self) -> float:
        return self.first.mw

    @property
    def limited_by(self) -> str | None:
        return self.first.limit if self.first.failed else None

    @property
    def limited_at(self) -> Place | None:
        failed = self.first.failed
        return failed and (Place("it collapses") if failed.collapsed else failed.places[self.first.limit])

    @property
    def validation_mw(self) -> float:
        return binding([point for point in self.sizes.points if point.split == "validation"], "validation").mw

    @property
    def passes(self) -> bool:
        """Whether the scenario's own size is within all limits."""
        return not self.sizes.own.point.exceeded


@dataclass(frozen=True, eq=False)
class Study:
    cases: Sequence[LoadCase]
    largest_mw: float
    margins: Sequence[float]
    seed: int
    episodes: int
    results: list[Result]
    policies: Mapping[str, LoadedPolicy]
    warnings: list[str]  # about the inputs, and controllers that could not play or were not trained for such a feeder

    @property
    def plant(self) -> Plant:
        """The scenario as it was studied, at its first load scale."""
        return self.cases[0].exact

    @cached_property
    def allowed(self) -> dict[str, float]:
        return allowed_on(self.plant)

    @property
    def exemptions(self) -> list[Exemption]:
        return [exemption for case in self.cases for exemption in case.exemptions]

    @property
    def best(self) -> Result:
        """The controller that holds the most. A tie goes to the first, which by default is the simplest."""
        return max(self.results, key=lambda result: result.mw)


def run_study(
    scenario: Scenario,
    policies: Sequence[str] = (),
    workers: Workers | None = None,
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    largest_mw: float | None = None,
    margins: Sequence[float] = (),
    load_scales: Sequence[float] = (),
    remedies: bool = True,
) -> Study:
    """Study the scenario under each policy. By default the search ends where the unsupported feeder collapses."""
    workers = workers or Workers()
    if largest_mw is not None and not 0 < largest_mw < math.inf:
        raise InputError(f"--max-mw is {largest_mw:g}. Give the largest size to try, above 0.")
    if wrong := [scale for scale in load_scales if not 0 <= scale < math.inf]:
        raise InputError(f"--load-scale is {wrong[0]:g}. Give a factor on the feeder's own loads, such as 0.3 or 1.")
    margins, loaded = margins_for(scenario.band, margins), _load(policies, workers)
    plant, test = as_studied(scenario), Episodes("test", seed, episodes)
    plants = [at_load_scale(plant, scale) for scale in dict.fromkeys(load_scales)] or [plant]
    cases = [load_case(each, test, episode_sets(test)) for each in plants]
    loadability_mw = min(case.loadability_mw for case in cases)
    sizes = SearchRange(
        largest_mw or loadability_mw, loadability_mw, size_of(plant), any(case.is_screened for case in cases)
    )
    Simulator(cases[0].screen, 1).start_all(seed)  # compiles the step once, and not in every worker
    is_apart = bool(workers.scheduler) or (workers.jobs or default_jobs()) > 1
    limit = replace(workers.limit, may_exit=True) if is_apart else workers.limit
    controllers = [
        Controller(Trial(each, plant.scenario, *test, limit), cases, sizes, margins) for each in loaded.values()
    ]

    with kept_workers() as kept:
        results, failures = _investigate(controllers, partial(_run_jobs, workers, kept), remedies=remedies)
    untrained = [
        f"This feeder is outside the training of {result.name}, which was trained {why}."
        for result in results
        if (training := loaded[result.name].training) and (why := training.beyond(plant))
    ]
    warnings = [*failures, *untrained, *input_warnings(scenario, plant)]
    return Study(cases, sizes.largest_mw, margins, seed, episodes, results, loaded, warnings)


def _investigate(
    controllers: list[Controller], run: Callable[[int, Sequence[Job]], list[Any]], *, remedies: bool
) -> tuple[list[Result], list[str]]:
    failures, ticker = list[str](), Ticker()

    def done(stage: int, jobs: Sequence[Job]) -> list[tuple[Job, Any]]:
        values = run(stage, jobs)
        failures.extend(value.reason for value in values if isinstance(value, Failure))
        return [(job, value) for job, value in zip(jobs, values, strict=True) if not isinstance(value, Failure)]

    chosen = done(0, [(Controller.choose_setting, each) for each in controllers])
    controllers = [replace(each, setting=setting, validated=points) for (_, each), (setting, points) in chosen]
    sized = done(1, [(Controller.find_sizes, each) for each in controllers])
    controllers = [replace(each, corrections=sizes.corrections) for (_, each), sizes in sized]
    results = {each.name: Result(each.name, each.setting, sizes) for (_, each), sizes in sized}
    if not results:
        raise InputError(" ".join(failures))
    if failing := [each for each in controllers if remedies and not results[each.name].passes]:
        so_far = ", ".join(f"{result.mw:g} MW with {name}" for name, result in results.items())
        ticker(f"The sizes are {so_far}. Seeking remedies for the scenario's own.")
    for (_, each), found in done(2, [(partial(_all_found, search), each) for search in SEARCHES for each in failing]):
        results[each.name].remedies.update({remedy.kind: remedy for remedy in found})
    return list(results.values()), list(dict.fromkeys(failures))


def _all_found(search: Callable[[Controller], Iterator[Remedy]], controller: Controller) -> list[Remedy]:
    return list(search(controller))


def _load(policies: Sequence[str], workers: Workers) -> dict[str, LoadedPolicy]:
    names = dict.fromkeys(policies) or [name for name in map(unmistakable_name, COMPARED) if name in default_policies()]
    loaded: dict[str, LoadedPolicy] = {}
    for name in names:
        if shipped_name(name) in PRIVILEGED:
            raise InputError(f"{name} knows more than an inverter could, so no plan can rest on it. Leave it out.")
        new = load_policy(name, None, workers.limit)
        if loaded.setdefault(new.name, new).digest != new.digest:
            raise InputError(f"Two different policies are called {new.name}. Rename one's file or folder.")
    return loaded


def _run_jobs(workers: Workers, kept: list[Any], stage: int, jobs: Sequence[Job]) -> list[Any]:
    """Run the jobs and return their results in order. The last start first, as the costly ones are listed last."""
    values: dict[int, Any] = {}
    workers.progress(stage, STAGES)
    numbered = list(enumerate(jobs))[::-1]
    done = map_unordered(_run, numbered, jobs=workers.jobs, scheduler=workers.scheduler, kept=kept, if_lost=_lost)
    for (number, _), value in done:
        values[number] = value
        workers.progress(stage * len(jobs) + len(values), STAGES * len(jobs))
    workers.progress(stage + 1, STAGES)
    return [values[number] for number in range(len(jobs))]


def _run(numbered: tuple[int, Job]) -> Any:
    _, (function, controller) = numbered
    try:
        return function(controller)
    except InputError as error:
        return Failure(str(error))


def _lost(numbered: tuple[int, Job]) -> Failure:
    return Failure(
        f"The process that played {numbered[1][1].name} died each time: a crash in compiled code, too little memory, "
        "or a hang past the time limit."
    )
