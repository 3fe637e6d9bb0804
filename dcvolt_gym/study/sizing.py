"""A scenario with its sites at another size, and the range of sizes that is worth searching."""

from typing import Any

import numpy as np

from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario, Site
from dcvolt_gym.sim.site_load import SiteLoad
from dcvolt_gym.study.search import rounded
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.errors import InputError, notify

SWING_EPISODES = 16
LOADABILITY_TRIALS = 2.0 ** np.arange(-20, 10.1, 1 / 8)  # times the scenario's size


def as_studied(scenario: Scenario) -> Plant:
    """Return the plant to study: on AC physics, with episodes that differ, and with one size in MW for each site."""
    scenario.grid  # noqa: B018 (refuses generated feeders)
    if scenario.episode_key is not None:
        notify(f"{scenario.name} fixes one episode with episode_key. A study leaves that out, and plays many.")
    plant = Plant(scenario.model_copy(update={"physics": "ac", "episode_key": None}))
    at_load_scale(plant, scenario.load_scale)
    sites = [_growing(site, _peak_mw(plant, number)) for number, site in enumerate(scenario.sites)]
    inverters = scenario.inverters.model_copy(update={"buses": scenario.inverter_buses})
    return changed(plant, sites=tuple(sites), inverters=inverters)


def site_sizes(plant: Plant) -> list[float]:
    return [site.peak_mw[1] for site in plant.scenario.sites if site.peak_mw]


def size_of(plant: Plant) -> float:
    """The sum of the sites' `peak_mw`."""
    return float(f"{sum(site_sizes(plant)):.12g}")


def at_size(plant: Plant, mw: float) -> Plant:
    """Resize the sites to `mw` in all, keeping their proportions. The inverters' ratings stay as they are."""
    if not mw:
        return with_sites(plant, peak_mw=(0.0, 0.0), ramp_limit=None, battery=None, compensator=None, floor=None)
    whole = sum(site_sizes(plant))
    sizes = [mw * (own / whole) for own in site_sizes(plant)]
    sites = zip(plant.scenario.sites, sizes, strict=True)
    return changed(plant, sites=tuple(site.model_copy(update={"peak_mw": (own, own)}) for site, own in sites))


def with_sites(plant: Plant, **fields: Any) -> Plant:
    """Return the plant with these fields changed at every site."""
    return changed(plant, sites=tuple(site.model_copy(update=fields) for site in plant.scenario.sites))


def without_support(plant: Plant) -> Plant:
    """Return the plant with inverters that start with no reactive power."""
    idle = plant.scenario.inverters.model_copy(update={"start": "zero", "start_error_mvar": 0.0})
    return changed(plant, inverters=idle)


def at_load_scale(plant: Plant, scale: float) -> Plant:
    """Return the plant with the feeder's own loads times `scale`, in place of the scenario's `load_scale`."""
    if scale != plant.scenario.load_scale:
        plant = Plant(plant.scenario.model_copy(update={"load_scale": scale}))
    if not plant.physics.flow(np.zeros((plant.sources, 1)), np.zeros((plant.inverters, 1))).solved[0]:
        raise InputError(
            f"The feeder of {plant.scenario.name} has no AC solution even with no site"
            f"{f', at a load scale of {scale:g}' * (scale != 1)}. "
            "Check its loads, impedances and units with `dcvolt feeder info`."
        )
    return plant


def changed(plant: Plant, **fields: Any) -> Plant:
    """Change fields that leave the feeder and the places of its devices alone, so that its model is shared."""
    new = Plant(plant.scenario.model_copy(update=fields))
    new.feeder, new.model = plant.feeder, plant.model
    return new


def loadability_mw(plant: Plant) -> float:
    """The largest steady load that the sites could draw with no reactive support: the nose of the PV curve."""
    loads = np.zeros((plant.sources, len(LOADABILITY_TRIALS)))
    loads[: len(plant.scenario.sites)] = np.outer(site_sizes(plant), LOADABILITY_TRIALS) / plant.feeder.base_mva
    solved = plant.physics.flow(loads, np.zeros((plant.inverters, len(LOADABILITY_TRIALS)))).solved
    last = np.logical_and.accumulate(solved).sum() - 1
    return rounded(size_of(plant) * LOADABILITY_TRIALS[max(last, 0)])


def _growing(site: Site, mw: float) -> Site:
    """Return the site with one size, and with its battery given in shares of that, so that it grows with the site."""
    battery = site.battery
    if battery and battery.power_mw:
        shares = tuple(power / mw for power in battery.power_mw)
        battery = battery.model_copy(update={"power_mw": None, "power_share": shares})
    if battery and battery.energy_mwh:
        seconds = tuple(energy * 3600 / mw for energy in battery.energy_mwh)
        battery = battery.model_copy(update={"energy_mwh": None, "energy_s": seconds})
    return site.model_copy(update={"swing": None, "peak_mw": (mw, mw), "battery": battery})


def _peak_mw(plant: Plant, number: int) -> float:
    """Return a site's one size: the high end of its range, or the mean of the sizes that its swing gives."""
    site, base_mva = plant.scenario.sites[number], plant.feeder.base_mva
    low, high = site.swing or site.peak_mw or (0.0, 0.0)
    if site.swing:
        load = SiteLoad(site.model_copy(update={"swing": (high, high)}), plant.drop_per_load(number), base_mva)
        keys = (episode_key("validation", 0, episode) for episode in range(SWING_EPISODES))
        high = rounded(base_mva * float(np.mean([load.draw(Draws(key), np.empty(plant.samples))[1] for key in keys])))
    if site.swing or low != high:
        given = "its swing" if low == (site.swing or (low, high))[1] else "the high end of its range"
        notify(f"The site at bus {site.bus} is studied at {high:g} MW, from {given}.")
    return high
