"""The least of each remedy with which the scenario's own size would pass, as a table for the scenario."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.loads.storage import Storage
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.controller import Controller, episode_sets
from dcvolt_gym.study.meters import HOUR_S
from dcvolt_gym.study.search import least, rounded
from dcvolt_gym.study.sizing import changed, site_sizes, size_of, with_sites
from dcvolt_gym.support.arrays import Floats

TOLERANCE, ENERGY_TOLERANCE = 0.05, 0.1
SPARE = 1.04  # on top of the least that passed, where episodes differ, for those that were not played
SHORTEST_WINDOW_S, UNKNOWN_CYCLE_WINDOW_S = 100.0, 240.0
# Of gain * window_s, in seconds of peak load. The first holds any steady cycle; the second never fills or empties.
CAPACITY_SHARES = (0.25, 1.0)
ADDED_SHARES = (0.25, 0.75, 2.0)  # of the sites' size, in MVA
HIGHEST_C_RATE = 10.0  # about what batteries made for power can keep up

Build = Callable[[float], Plant]  # the plant with so much of a remedy


class Remedy(NamedTuple):
    """Its figures are sums over the sites. With no `table`, none was enough or it does not apply."""

    kind: str
    table: Mapping[str, Any] | None = None  # its keys in the scenario
    figures: Mapping[str, Any] = {}
    left: Sequence[str] = ()  # the limits that it cannot mend
    untried: str = ""  # why it does not apply


def least_storage(controller: Controller) -> Remedy:
    """Find the least share of the swing to take off the feeder, and then the least energy that does so well enough."""
    plant = controller.plant
    window_s = _window_s(plant)

    def build(gain: float, capacity_s: float) -> Plant:
        charges = {"lowest_charge": 0.0, "charge": 0.5, "highest_charge": 1.0}
        table = {"gain": gain, "window_s": window_s, "capacity_s": capacity_s, **charges}
        return with_sites(plant, storage=Storage.model_validate(table))

    for share in CAPACITY_SHARES:
        full_s = share * window_s
        if gain := _least(controller, lambda gain: build(gain, rounded(gain * full_s)), (0.5, 1.0)):  # noqa: B023
            ladder = [rounded(gain * full_s * part) for part in (0.25, 0.5, 1.0)]
            capacity_s = _least(controller, lambda held: build(gain, held), ladder, ENERGY_TOLERANCE)
            return _measured_storage(controller, build(gain, capacity_s or ladder[-1]))
    return Remedy("storage", left=_limits_left(controller, build(1.0, window_s)))


def least_rating(controller: Controller) -> Remedy:
    """Add rating at each site's inverter, in proportion to the site. The others are not the site's to change."""
    plant = controller.plant
    inverters, agents = plant.scenario.inverters, nearest_agents(plant)
    if controller.name == "none" or inverters.ratings_mva is None:
        return Remedy("inverters", untried="they are idle" if controller.name == "none" else "they have no limit")
    before = np.ones(plant.inverters) * inverters.ratings_mva
    shares = np.bincount(agents, site_sizes(plant), plant.inverters) / size_of(plant)

    def ratings(added_mva: float) -> tuple[float, ...]:
        return tuple(np.round(before + added_mva * shares, 9).tolist())

    def build(added_mva: float) -> Plant:
        return changed(plant, inverters=inverters.model_copy(update={"ratings_mva": ratings(added_mva)}))

    ladder = [rounded(share * size_of(plant)) for share in ADDED_SHARES]
    if (added := _least(controller, build, ladder)) is None:
        return Remedy("inverters", left=_limits_left(controller, build(ladder[-1])))
    figures = {"mva": round(float(before[shares > 0].sum()) + added, 9), "added_mva": added}
    return Remedy("inverters", {"ratings_mva": list(ratings(added))}, figures)


REMEDIES = {"storage": least_storage, "inverters": least_rating}


def _least(controller: Controller, build: Build, ladder: Sequence[float], tolerance: float = TOLERANCE) -> float | None:
    """Find the least amount that passes on the test episodes, and raise it until it passes on twice as many more."""
    amount = least(lambda amount: controller.passes(build(amount)), ladder, tolerance)
    if amount is None or not _episodes_differ(controller.plant):
        return amount
    further, growth = controller.on(episode_sets(controller.episodes)[1]), SPARE
    while not further.passes(build(amount)):
        if amount >= ladder[-1]:
            return None
        amount, growth = min(rounded(amount * growth), ladder[-1]), growth * 1.02
    spared = (min(rounded(amount * SPARE), ladder[-1]), amount)
    return next((each for each in spared if controller.passes(build(each))), None)


def _limits_left(controller: Controller, *plants: Plant) -> list[str]:
    """Return the limits that the best of these plants still breaks, on the test episodes or else the further ones."""
    further = controller.on(episode_sets(controller.episodes)[1])
    return min((controller.judge(plant).exceeded or further.judge(plant).exceeded for plant in plants), key=len)


def _episodes_differ(plant: Plant) -> bool:
    scenario = plant.scenario
    drawn = (scenario.drift, scenario.clouds, scenario.inverters.trip, scenario.inverters.start_error_mvar)
    is_played = all(site.trace and not (site.random_start or site.churn) for site in scenario.sites)
    return any(drawn) or not is_played or scenario.sensors != type(scenario.sensors)()


def _window_s(plant: Plant) -> float:
    """Return a window of whole cycles, over which a workload's mean stands still."""
    cycle_s = plant.cycle_s
    return round(cycle_s * math.ceil(SHORTEST_WINDOW_S / cycle_s), 1) if cycle_s else UNKNOWN_CYCLE_WINDOW_S


def _measured_storage(controller: Controller, plant: Plant) -> Remedy:
    """Measure the most power and energy that the storage needs in the scored time of any test episode."""
    trial, storage = controller.trial, plant.scenario.sites[0].storage
    assert storage is not None
    small = changed(controller.cases[0].screen, sites=plant.scenario.sites)
    simulators = [Simulator(with_sites(small, storage=each), 1, trial.split) for each in (None, storage)]
    sites, first = len(plant.scenario.sites), plant.unscored_steps * plant.samples_per_step
    power, peak = np.zeros((2, sites))

    def loads(simulator: Simulator, episode: int) -> Floats:
        simulator.start_all(trial.seed, episode)
        return np.array(simulator.loads[0, :sites] * plant.feeder.base_mva)

    for episode in range(trial.episodes):
        raw, smoothed = (loads(simulator, episode) for simulator in simulators)
        power = np.maximum(power, np.abs(raw - smoothed)[:, first:].max(axis=1))
        peak = np.maximum(peak, raw.max(axis=1))
    figures = _product(float(power.sum()), float(peak.sum()) * storage.capacity_s / HOUR_S)
    return Remedy("storage", storage.model_dump(exclude_unset=True), figures)


def _product(mw: float, mwh: float) -> dict[str, Any]:
    return {"mw": mw, "mwh": mwh, "c_rate": mw / mwh, "is_product": mw / mwh <= HIGHEST_C_RATE}
