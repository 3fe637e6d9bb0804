"""Judging episodes against the limits, place by place, so that what a feeder already breaks can be exempt.

Each limit has its places: the two sides of each node for `voltage` and `extreme`, the rated elements for `loading`, the
regulators for `taps`, and the sites for the rest. A node's figure is its distance from the middle of the range.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rollout import episode_metrics, nearest_agents
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.limits import Place, Point, allowed_on, rate_of
from dcvolt_gym.study.loading import LoadingMeter
from dcvolt_gym.study.meters import (
    InverterMeter,
    Meter,
    MeterSet,
    SiteMeter,
    Stretch,
    TapCounter,
    VoltageMeter,
    regulators_of,
)
from dcvolt_gym.study.sizing import size_of
from dcvolt_gym.support.arrays import Bools, Floats

EXEMPTIBLE = ("voltage", "loading", "taps", "extreme")
SIDES = ("low", "high")
SIGNS = np.array([[-1.0], [1.0]])

Allowances = Mapping[str, Floats]  # what each place of a limit may reach; inf where it is not judged


class Episodes(NamedTuple):
    split: str
    seed: int
    number: int


class Broken(BaseException):
    """Ends a play whose verdict is already known. It is no `Exception`, so that no policy is blamed for it."""


class Judge(Meter):
    """Plays one plant with meters on it, and gives its figures."""

    def __init__(self, plant: Plant, allowances: Allowances, episodes: Episodes) -> None:
        self.plant, self.allowances, self.episodes, self.allowed = plant, allowances, episodes, allowed_on(plant)
        self.voltages = VoltageMeter(plant, middle_of(plant, "voltage") + SIGNS * allowances["voltage"].reshape(2, -1))
        self.sites, self.taps, self.inverters = SiteMeter(), TapCounter(), InverterMeter()
        self.loading = LoadingMeter(allowances.get("loading"))

    def play(self, policy: Policy, *more: Meter, until_broken: bool = False) -> None:
        """With `until_broken`, `Broken` is raised as soon as it is plain that some limit is."""
        meters = [self.voltages, self.sites, self.taps, self.inverters, *more]
        meters += [self.loading] * ("loading" in self.allowed) + [self] * until_broken
        self.metrics = episode_metrics(self.plant, policy, *self.episodes, MeterSet(meters))

    def record(self, stretch: Stretch) -> None:
        if "loading" in self.allowed and not stretch.first:  # too slow for every stretch, and most overloads show here
            self.loading.catch_up()
            if (self.peaks("loading") > self.allowances["loading"]).any():
                raise Broken
        if (
            self.voltages.shares_outside.sum() / self.episodes.number > self.allowed["voltage"]
            or ("extreme" in self.allowed and (self.peaks("extreme") > self.allowances["extreme"]).any())
            or ("step" in self.allowed and self.sites.latest_step(stretch) > self.allowed["step"])
        ):
            raise Broken

    def peaks(self, limit: str) -> Floats:
        """Return the limit's figure at each of its places. Only taps are a rate; the rest are the worst episode's."""
        plant = self.plant
        if limit in ("voltage", "extreme"):
            return np.ravel(SIGNS * (self.voltages.extremes - middle_of(plant, limit)))
        if limit == "loading":
            return np.array([self.loading.peaks.get(name, 0.0) for name in plant.feeder.rated.values()])
        if limit == "taps":
            return rate_of(self.taps.steps_per_hour, self.episodes.split)
        if limit == "ramp":
            values = self.sites.ramp_mw(plant.scenario.limits.ramp_window_s, together=True)
        else:
            values = self.sites.pst(plant) if limit == "flicker" else self.sites.step()
        return np.asarray(np.nan_to_num(values).max(axis=0))

    def figure(self, limit: str) -> tuple[float, Place]:
        """Return the worst figure and its place. An exempt place counts only where it is past its own allowance."""
        peaks, usual = self.peaks(limit), usual_allowance(self.plant, limit)
        allowance = self.allowances.get(limit, usual)
        counted = np.where((allowance <= usual) | (peaks > allowance), peaks, -np.inf)
        if limit != "voltage":
            return max(float(counted.max()), 0.0), place_of(self.plant, limit, int(counted.argmax()))
        excess = (peaks - allowance).reshape(2, -1)
        worst = [side * excess.shape[1] + int(own.argmax()) for side, own in enumerate(excess) if own.max() > 0]
        places = [place_of(self.plant, limit, at) for at in worst]
        share = min(float(rate_of(self.voltages.shares_outside, self.episodes.split)), 1.0)
        return share, Place(", ".join(place.words for place in places), any(place.is_service for place in places))

    def point(self, *, in_full: bool = True) -> Point:
        """Unless `in_full`, Pst counts as 0 where another limit is broken, which spares the flickermeters."""
        plant, allowed = self.plant, self.allowed
        found = {limit: self.figure(limit) for limit in allowed if limit != "flicker"}
        if "flicker" in allowed:
            is_needed = in_full or all(figure <= allowed[limit] for limit, (figure, _) in found.items())
            found["flicker"] = self.figure("flicker") if is_needed else (0.0, Place(""))
        q, own = self.inverters.means.mean(axis=0), sorted(set(nearest_agents(plant)))
        return Point(
            size_of(plant),
            self.episodes.split,
            {limit: found[limit][0] for limit in allowed},
            allowed,
            bool(self.metrics["collapsed"].any()),
            {limit: found[limit][1] for limit in allowed},
            float(q.sum() * plant.feeder.base_mva),
            float(q[own].sum() / (plant.ratings[own].sum() or np.inf)),
        )


def middle_of(plant: Plant, limit: str) -> float:
    return plant.band.centre if limit == "voltage" else sum(plant.scenario.limits.extreme) / 2


def usual_allowance(plant: Plant, limit: str) -> float:
    return plant.band.half_width if limit == "voltage" else allowed_on(plant)[limit]


def usual_allowances(plant: Plant) -> dict[str, Floats]:
    """Return the allowances with nothing exempt."""
    primary_only = plant.scenario.limits.primary_only
    return {
        limit: np.where(services_of(plant, limit) & primary_only, np.inf, usual_allowance(plant, limit))
        for limit in EXEMPTIBLE
        if limit in allowed_on(plant)
    }


def services_of(plant: Plant, limit: str) -> Bools:
    """Mark the limit's places that belong to a house's service."""
    feeder = plant.feeder
    if limit == "taps":
        return np.zeros(len(regulators_of(plant)), bool)
    if not isinstance(feeder, Network) or not feeder.service_buses:
        return np.zeros(len(feeder.rated) if limit == "loading" else 2 * len(feeder), bool)
    if limit != "loading":
        return np.array([node.bus in feeder.service_buses for node in feeder.nodes] * 2)
    junctions = {node.junction for node in feeder.nodes if node.bus in feeder.service_buses}
    return np.array([not junctions.isdisjoint(feeder.elements[at].junctions) for at in feeder.rated])


def names_of(plant: Plant, limit: str) -> list[Any]:
    """Name the limit's places."""
    if limit in ("voltage", "extreme"):
        return [f"{side} at {name}" for side in SIDES for name in plant.feeder.node_names]
    if limit in ("loading", "taps"):
        return regulators_of(plant) if limit == "taps" else list(plant.feeder.rated.values())
    buses = [str(site.bus) for site in plant.scenario.sites]
    return [f"at {' and '.join(dict.fromkeys(buses))}"] if limit == "ramp" else [f"at {bus}" for bus in buses]


def place_of(plant: Plant, limit: str, at: int) -> Place:
    return Place(names_of(plant, limit)[at], limit in EXEMPTIBLE and bool(services_of(plant, limit)[at]))
