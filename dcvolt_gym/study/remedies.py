"""The least storage, or inverter rating, with which the scenario's own size would pass."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.loads.storage import Storage
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.controller import Controller
from dcvolt_gym.study.meters import HOUR_S
from dcvolt_gym.study.search import least, rounded
from dcvolt_gym.study.sizing import changed, site_sizes, size_of
from dcvolt_gym.support.arrays import Floats

TOLERANCE, ENERGY_TOLERANCE = 0.05, 0.1
SHORTEST_WINDOW_S, UNKNOWN_CYCLE_WINDOW_S = 100.0, 240.0
# Of gain * window_s, in seconds of peak load. The first holds any steady cycle; the second never fills or empties.
CAPACITY_SHARES = (0.25, 1.0)
ADDED_SHARES = (0.25, 0.75, 2.0)  # of the sites' size, in MVA


class Battery(NamedTuple):
    """Storage that passes, summed over the sites. `storage` is each site's setting."""

    mw: float
    mwh: float  # usable
    storage: Storage

    @property
    def table(self) -> dict[str, float]:
        """The keys of `[sites.storage]` that give it."""
        return self.storage.model_dump(exclude_unset=True)


class Rating(NamedTuple):
    """A rating that passes, summed over the inverters at the sites."""

    mva: float
    added_mva: float
    ratings_mva: tuple[float, ...]  # of every inverter


def least_storage(controller: Controller) -> Battery | None:
    """Find the least share of the swing to take off the feeder, and then the least energy that does so well enough."""
    plant = controller.plant
    window_s = _window_s(plant)

    def storage(gain: float, capacity_s: float) -> Storage:
        charges = {"lowest_charge": 0.0, "charge": 0.5, "highest_charge": 1.0}
        return Storage.model_validate({"gain": gain, "window_s": window_s, "capacity_s": capacity_s, **charges})

    def passes(gain: float, capacity_s: float) -> bool:
        return controller.passes(_with_storage(plant, storage(gain, capacity_s)))

    for share in CAPACITY_SHARES:
        full_s = share * window_s
        if gain := least(lambda gain: passes(gain, rounded(gain * full_s)), (0.5, 1.0), TOLERANCE):  # noqa: B023
            ladder = [rounded(gain * full_s * part) for part in (0.25, 0.5, 1.0)]
            capacity_s = least(partial(passes, gain), ladder, ENERGY_TOLERANCE)
            return _battery(controller, storage(gain, capacity_s or ladder[-1]))
    return None


def can_add_rating(controller: Controller) -> bool:
    return controller.name != "none" and controller.plant.scenario.inverters.ratings_mva is not None


def least_rating(controller: Controller) -> Rating | None:
    """Rating is added at each site's inverter, in proportion to the site. The others are not the site's to change."""
    plant = controller.plant
    inverters, agents = plant.scenario.inverters, nearest_agents(plant)
    before = np.ones(plant.inverters) * (inverters.ratings_mva or np.inf)
    shares = np.bincount(agents, site_sizes(plant), plant.inverters) / size_of(plant)

    def ratings(added_mva: float) -> tuple[float, ...]:
        return tuple(np.round(before + added_mva * shares, 9).tolist())

    def passes(added_mva: float) -> bool:
        larger = inverters.model_copy(update={"ratings_mva": ratings(added_mva)})
        return controller.passes(changed(plant, inverters=larger))

    added = least(passes, [rounded(share * size_of(plant)) for share in ADDED_SHARES], TOLERANCE)
    return None if added is None else Rating(round(float(before[shares > 0].sum()) + added, 9), added, ratings(added))


def _window_s(plant: Plant) -> float:
    """Return a window of whole cycles, over which a workload's mean stands still."""
    cycle_s = plant.cycle_s
    return round(cycle_s * math.ceil(SHORTEST_WINDOW_S / cycle_s), 1) if cycle_s else UNKNOWN_CYCLE_WINDOW_S


def _with_storage(plant: Plant, storage: Storage | None) -> Plant:
    return changed(plant, sites=tuple(site.model_copy(update={"storage": storage}) for site in plant.scenario.sites))


def _battery(controller: Controller, storage: Storage) -> Battery:
    """Measure the most power and energy that the storage needs in the scored time of any test episode."""
    plant, trial = controller.plant, controller.trial
    simulators = [Simulator(_with_storage(plant, each), 1, trial.split) for each in (None, storage)]
    sites, first = len(plant.scenario.sites), plant.unscored_steps * plant.samples_per_step
    power, peak = np.zeros((2, sites))

    def loads(simulator: Simulator, episode: int) -> Floats:
        simulator.start_all(trial.seed, episode)
        return np.array(simulator.loads[0, :sites] * plant.feeder.base_mva)

    for episode in range(trial.episodes):
        raw, smoothed = (loads(simulator, episode) for simulator in simulators)
        power = np.maximum(power, np.abs(raw - smoothed)[:, first:].max(axis=1))
        peak = np.maximum(peak, raw.max(axis=1))
    return Battery(float(power.sum()), float(peak.sum()) * storage.capacity_s / HOUR_S, storage)
