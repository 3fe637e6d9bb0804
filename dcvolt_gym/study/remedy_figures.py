"""What a remedy takes, in a planner's units. Each figure is for all sites together."""

from typing import Any

import numpy as np

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.controller import Controller
from dcvolt_gym.study.judging import Judge
from dcvolt_gym.study.meters import HOUR_S, scored_s
from dcvolt_gym.study.sizing import changed, size_of, with_sites
from dcvolt_gym.support.arrays import Floats

HIGHEST_C_RATE = 10.0  # about what batteries made for power can keep up
DAY_H = 24.0

Figures = dict[str, Any]


def of_battery(controller: Controller, plant: Plant) -> Figures:
    """Give the battery's ratings, and its mean cycles and losses, and the energy of a real one that passes too."""
    battery, size_mw = plant.scenario.sites[0].battery, size_of(plant)
    assert battery and battery.power_share and battery.energy_s
    judge = next(controller.play(plant))
    extra, load_mw = _extra_energy(judge)
    if any(site.floor for site in plant.scenario.sites):
        extra -= _extra_energy(next(controller.play(with_sites(plant, battery=None))))[0]
    figures = _product(battery.power_share[0] * size_mw, battery.energy_s[0] * size_mw / HOUR_S)
    real = battery.model_copy(update={"energy_s": (battery.power_share[0] * HOUR_S / HIGHEST_C_RATE,) * 2})
    has_stand_in = not figures["is_product"] and controller.passes(with_sites(plant, battery=real))
    return figures | {
        "product_mwh": figures["mw"] / HIGHEST_C_RATE if has_stand_in else None,
        "cycles_per_day": float(judge.metrics["battery_cycles"].mean()) * DAY_H * HOUR_S / scored_s(plant),
        "loss_share": extra,
        "loss_mwh_per_day": extra * load_mw * DAY_H,
    }


def of_compensator(controller: Controller, plant: Plant) -> Figures:
    """Give the most reactive power that the compensators add to their inverters' own, and those inverters' ratings."""
    own = sorted(set(nearest_agents(plant)))
    most = max(judge.inverters.added_peaks[:, own].max(axis=0).sum() for judge in controller.play(plant))
    return {"mvar": float(most) * plant.feeder.base_mva} | of_ratings(controller.plant, plant)


def of_floor(controller: Controller, plant: Plant) -> Figures:
    """Give the floor's level, and the mean energy that it burns in the test episodes."""
    floor = plant.scenario.sites[0].floor
    assert floor is not None
    burnt, load_mw = _extra_energy(next(controller.play(with_sites(plant, battery=None))))
    return {"mw": floor.share * size_of(plant), "burnt_share": burnt, "burnt_mwh_per_day": burnt * load_mw * DAY_H}


def of_storage(controller: Controller, plant: Plant) -> Figures:
    """Give the most power and energy that the storage needs in the scored time of any test episode."""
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
    return _product(float(power.sum()), float(peak.sum()) * storage.capacity_s / HOUR_S)


def of_ratings(before: Plant, plant: Plant) -> Figures:
    """Give the rating of the sites' inverters and how much of it is new, or None where they have no limit."""
    own = sorted(set(nearest_agents(before)))
    old, new = (float(each.ratings[own].sum()) * plant.feeder.base_mva for each in (before, plant))
    return {"mva": round(new, 9), "added_mva": round(new - old, 9)} if new < np.inf else {"mva": None, "added_mva": 0.0}


def _extra_energy(judge: Judge) -> tuple[float, float]:
    """Return the share of the load's energy that the sites' devices lose or burn, and the mean load in MW."""
    shares = judge.metrics["extra_energy_share"]
    loads_mw = judge.sites.mean_mw() / (1 + shares)
    return float(np.average(shares, weights=loads_mw)), float(loads_mw.mean())


def _product(mw: float, mwh: float) -> Figures:
    return {"mw": mw, "mwh": mwh, "c_rate": mw / mwh, "is_product": mw / mwh <= HIGHEST_C_RATE}
