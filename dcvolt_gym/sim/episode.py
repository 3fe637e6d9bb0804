"""Drawing an episode: everything that is random, decided by the split, the seed and the episode's number."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.loads.background import drift, sunshine
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import PLANNED, Scenario, Trip
from dcvolt_gym.sim.setpoint import Planner, flat_start
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.draws import Draws, key_for
from dcvolt_gym.support.errors import InputError, suggest

SPLITS = ("train", "validation", "test")


class Outage(NamedTuple):
    agent: int
    first_step: int
    end_step: int


class Episode(NamedTuple):
    loads: Floats  # (sources, samples)
    q_start: Floats
    outage: Outage | None
    meter_offsets: Floats | None
    meter_delays: Ints | None  # in control steps
    noise_key: int
    key: int
    site_ranges: Floats  # (sites, 2): the low and the high end of each site's load


def check_split(split: str) -> str:
    if split not in SPLITS:
        raise InputError(f"There is no split '{split}'. {suggest(str(split), SPLITS)}")
    return split


def episode_key(split: str, seed: int, number: int) -> int:
    """Return an episode's key. Its two lowest bits are the split, so the splits share no episode."""
    return key_for(f"{seed}/{number}/{split}") & ~3 | SPLITS.index(split)


def key_in(scenario: Scenario, split: str, seed: int, number: int) -> int:
    """Return an episode's key, unless the scenario fixes one for all."""
    return episode_key(split, seed, number) if scenario.episode_key is None else scenario.episode_key


class EpisodeGenerator:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._planner = (plant.planner or Planner(plant)) if plant.scenario.inverters.start in PLANNED else None

    def draw(self, key: int, loads: Floats) -> Episode:
        """Draw the episode with this key. Its load series are written into `loads`."""
        plant, draws = self._plant, Draws(key)
        typical, ranges = self._draw_loads(draws, loads)
        sensors, meters = plant.scenario.sensors, draws.fork("meters")
        offsets = sensors.offset_sd * meters.normals(plant.inverters) if sensors.offset_sd else None
        delays = None
        if sensors.delay_s[1]:
            least, most = (round(seconds / plant.scenario.timing.control_s) for seconds in sensors.delay_s)
            delays = np.array([least + meters.below(most - least + 1) for _ in range(plant.inverters)])
        start = self._draw_start(draws, typical, loads[:, 0])
        return Episode(loads, start, self._draw_outage(draws), offsets, delays, meters.key(), key, ranges)

    def _draw_loads(self, draws: Draws, loads: Floats) -> tuple[Floats, Floats]:
        """Fill `loads`. Returns the middle of each source's range, which a planner knows, and the sites' ranges."""
        plant, scenario = self._plant, self._plant.scenario
        typical, ranges = np.zeros(plant.sources), np.empty((len(scenario.sites), 2))
        for source, site in enumerate(plant.site_loads):
            ranges[source] = low, high = site.draw(draws.fork(f"site {source}"), loads[source])
            floor = scenario.sites[source].floor
            typical[source] = ((max(low, floor.share * high) if floor else low) + high) / 2
        if scenario.solar:
            plants = slice(len(scenario.sites), len(scenario.sites) + len(scenario.solar))
            typical[plants] = [pv.peak_mw / plant.feeder.base_mva for pv in scenario.solar]
            loads[plants] = 1.0
            if scenario.clouds:
                sunshine(scenario.clouds, draws.fork("clouds"), loads[plants])
            loads[plants] *= typical[plants, None]
            typical[plants] *= 1 - (scenario.clouds.depth / 2 if scenario.clouds else 0.0)
        if scenario.drift:
            drift(scenario.drift, draws.fork("drift"), loads[-1])
        return typical, ranges

    def _draw_start(self, draws: Draws, typical: Floats, opening: Floats) -> Floats:
        plant = self._plant
        if self._planner:
            q = self._planner.plan(typical, headroom(plant, typical))
        else:
            q = flat_start(plant, opening) if plant.scenario.inverters.start == "flat" else np.zeros(plant.inverters)
        if error_mvar := plant.scenario.inverters.start_error_mvar:
            q = q + error_mvar / plant.feeder.base_mva * draws.fork("start").normals(plant.inverters)
        room = headroom(plant, opening)
        return np.minimum(np.maximum(q, -room), room)

    def _draw_outage(self, draws: Draws) -> Outage | None:
        plant, trip = self._plant, self._plant.scenario.inverters.trip
        if trip is None:
            return None
        draws = draws.fork("trip")
        candidates = _may_trip(plant, trip)
        agent = candidates[draws.below(len(candidates))]
        first, length = (
            draws.uniform(*span) / plant.scenario.timing.control_s for span in (trip.start_s, trip.duration_s)
        )
        return Outage(agent, round(first), round(first) + max(round(length), 1))


def _may_trip(plant: Plant, trip: Trip) -> list[int]:
    meters = [set(nodes) for nodes in plant.model.meters]
    if trip.buses is not None:
        return [meters.index(set(plant.feeder.nodes_at(bus))) for bus in trip.buses]
    working = np.flatnonzero(plant.ratings).tolist()
    return [agent for agent in working if not any(map(meters[agent].intersection, plant.site_nodes))] or working


def headroom(plant: Plant, loads: Floats) -> Floats:
    """Return the reactive power that each inverter has left beside its PV, for source levels `(..., sources)`."""
    if not plant.scenario.solar:
        return np.broadcast_to(plant.ratings, (*loads.shape[:-1], plant.inverters)) if loads.ndim > 1 else plant.ratings
    active = np.where(plant.solar_source >= 0, loads[..., plant.solar_source], 0.0)
    room: Floats = np.sqrt(np.maximum(plant.ratings**2 - active**2, 0.0))
    return room
