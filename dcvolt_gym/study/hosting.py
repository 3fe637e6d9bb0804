"""A study from end to end: every controller chooses its setting, finds its sizes, and is given remedies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from dcvolt_gym.control.loading.lookup import PRIVILEGED, shipped_name, unmistakable_name
from dcvolt_gym.control.policy import NotApplicable
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import LoadedPolicy, default_policies, load_policy
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.controller import Controller, Sizes
from dcvolt_gym.study.limits import allowed_on
from dcvolt_gym.study.margins import Setting, margins_for
from dcvolt_gym.study.remedies import Battery, Rating, can_add_rating, least_rating, least_storage
from dcvolt_gym.study.search import LimitSize, binding, limit_size
from dcvolt_gym.study.sizing import as_studied, loadability_mw
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.workers import default_jobs, kept_workers, map_unordered

COMPARED = ("none", "volt-var", "droop", "switching", "tuned-droop", "generalist")
EPISODES = 32
STAGES = 3

Job = tuple[Callable[[Controller], Any], Controller]


@dataclass(frozen=True, eq=False)
class Result:
    """What the study found for one controller. A remedy is None where none is needed, or none was enough."""

    name: str
    setting: Setting
    sizes: Sizes
    storage: Battery | None = None
    rating: Rating | None = None
    rating_tried: bool = False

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
    def validation_mw(self) -> float:
        return binding([point for point in self.sizes.points if point.split == "validation"], "validation").mw

    @property
    def passes(self) -> bool:
        """Whether the scenario's own size is within all limits."""
        return not self.sizes.own.point.exceeded


@dataclass(frozen=True, eq=False)
class Study:
    plant: Plant  # as studied
    largest_mw: float
    margins: Sequence[float]
    seed: int
    episodes: int
    results: list[Result]
    policy_notes: list[str]  # on controllers that could not be played, or were not trained for such a feeder

    @cached_property
    def allowed(self) -> dict[str, float]:
        return allowed_on(self.plant)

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
    remedies: bool = True,
) -> Study:
    """Study the scenario under each policy. By default the search ends where the unsupported feeder collapses."""
    workers = workers or Workers()
    if largest_mw is not None and not 0 < largest_mw < math.inf:
        raise InputError(f"--max-mw is {largest_mw:g}. Give the largest size to try, above 0.")
    margins, loaded = margins_for(scenario.band, margins), _load_policies(policies, workers)
    plant = as_studied(scenario)
    largest_mw = largest_mw or loadability_mw(plant)
    Simulator(plant, 1).start_all(seed)  # compiles the step once, and not in every worker
    apart = bool(workers.scheduler) or (workers.jobs or default_jobs()) > 1
    trials = [
        Trial(each, plant.scenario, "test", seed, episodes, replace(workers.limit, may_exit=apart)) for each in loaded
    ]
    controllers = [Controller(trial, largest_mw, margins) for trial in trials]

    with kept_workers() as kept:
        results, skipped = _investigate(controllers, partial(_run_jobs, workers, kept), remedies=remedies)
    untrained = [
        f"This feeder is outside the training of {each.name}, which was trained {why}."
        for each in loaded
        if each.training and each.name not in skipped and (why := each.training.beyond(plant))
    ]
    return Study(plant, largest_mw, margins, seed, episodes, results, [*skipped.values(), *untrained])


def _investigate(
    controllers: list[Controller], do: Callable[[int, Sequence[Job]], list[Any]], *, remedies: bool
) -> tuple[list[Result], dict[str, str]]:
    choices = list(zip(controllers, do(0, [(_choose_setting, each) for each in controllers]), strict=True))
    skipped = {controller.name: choice for controller, choice in choices if isinstance(choice, str)}
    if len(skipped) == len(controllers):
        raise InputError(" ".join(skipped.values()))
    controllers = [replace(each, setting=own[0], validated=own[1]) for each, own in choices if each.name not in skipped]

    sizes = do(1, [(Controller.find_sizes, controller) for controller in controllers])
    results = {each: Result(each.name, each.setting, own) for each, own in zip(controllers, sizes, strict=True)}

    failing = [controller for controller in controllers if remedies and not results[controller].passes]
    jobs: list[Job] = [(least_rating, controller) for controller in failing if can_add_rating(controller)]
    jobs += [(least_storage, controller) for controller in failing]
    for (find, controller), remedy in zip(jobs, do(2, jobs), strict=True):
        found = {"storage": remedy} if find is least_storage else {"rating": remedy, "rating_tried": True}
        results[controller] = replace(results[controller], **found)
    return list(results.values()), skipped


def _load_policies(policies: Sequence[str], workers: Workers) -> list[LoadedPolicy]:
    names = dict.fromkeys(policies) or [name for name in map(unmistakable_name, COMPARED) if name in default_policies()]
    loaded: dict[str, LoadedPolicy] = {}
    for name in names:
        if shipped_name(name) in PRIVILEGED:
            raise InputError(f"{name} knows more than an inverter could, so no plan can rest on it. Leave it out.")
        new = load_policy(name, None, workers.limit)
        if loaded.setdefault(new.name, new).digest != new.digest:
            raise InputError(f"Two different policies are called {new.name}. Rename one's file or folder.")
    return list(loaded.values())


def _run_jobs(workers: Workers, kept: list[Any], stage: int, jobs: Sequence[Job]) -> list[Any]:
    """Run the jobs and return their results in order. The last start first, as the costly ones are listed last."""
    values: dict[int, Any] = {}
    workers.progress(stage, STAGES)
    numbered = list(enumerate(jobs))[::-1]
    done = map_unordered(_run, numbered, jobs=workers.jobs, scheduler=workers.scheduler, kept=kept)
    for (number, _), result in done:
        values[number] = result
        workers.progress(stage * len(jobs) + len(values), STAGES * len(jobs))
    workers.progress(stage + 1, STAGES)
    return [values[number] for number in range(len(jobs))]


def _run(numbered: tuple[int, Job]) -> Any:
    _, (function, controller) = numbered
    return function(controller)


def _choose_setting(controller: Controller) -> Any:
    """Return the controller's setting, or else the reason why it cannot play this scenario."""
    try:
        return controller.choose_setting()
    except NotApplicable as error:
        return str(error)
