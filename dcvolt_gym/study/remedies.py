"""The least of each remedy with which the scenario's own size would pass, as a table for the scenario."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Site
from dcvolt_gym.study import remedy_figures
from dcvolt_gym.study.controller import Controller, episode_sets
from dcvolt_gym.study.search import least, rounded
from dcvolt_gym.study.sizing import changed, site_sizes, size_of

TOLERANCE, ENERGY_TOLERANCE, FLOOR_TOLERANCE = 0.03, 0.05, 0.01
MOST_SPARE = 0.06  # added where episodes differ, for those that were not played; at most twice the tolerance
RAMP_LIMITS = (0.1, 0.05, 0.025, 0.01, 0.004)  # shares of the peak a second
POWER_SHARES = (0.3, 0.6, 1.0, 2.0)
AMPLE_EDGES = 8.0  # times the energy that following a step of the whole peak at the ramp limit takes
GAINS, WASHOUTS_S = (0.5, 0.8, 1.1, 1.4), (60.0, 2.0)
FLOOR_SHARES, FLOOR_DELAYS_S = (0.9,), (30.0, 600.0)  # GPU firmware offers no higher floor
SHORTEST_WINDOW_S, UNKNOWN_CYCLE_WINDOW_S = 100.0, 240.0
# Of gain * window_s, in seconds of peak load. The first holds any steady cycle; the second never fills or empties.
CAPACITY_SHARES = (0.25, 1.0)
ADDED_SHARES = (0.25, 0.75, 2.0)  # of the sites' size, in MVA
KINDS = ("battery", "compensator", "compensator_with_rating", "floor", "storage", "inverters")


class Remedy(NamedTuple):
    """The least of one remedy. With neither a `table` nor ratings, none was enough or it does not apply."""

    kind: str
    table: Mapping[str, Any] | None = None  # its keys at each site; a battery's also holds the site's ramp limit
    figures: Mapping[str, Any] = {}  # sums over the sites
    ratings_mva: Sequence[float] = ()  # of all inverters, if it changes them
    left: Sequence[str] = ()  # the limits that it cannot mend
    untried: str = ""  # why it does not apply

    @property
    def is_found(self) -> bool:
        return bool(self.table or self.ratings_mva)

    @property
    def site_keys(self) -> dict[str, Any]:
        """The keys to set in each of the scenario's `[[sites]]`."""
        table = dict(self.table or {})
        beside = {key: table.pop(key) for key in table.keys() & Site.model_fields.keys()}
        return beside | {self.kind.removesuffix("_with_rating"): table} if table else {}

    def applied(self, plant: Plant) -> Plant:
        """Return the plant with this remedy, in place of any of its kind."""
        sites = tuple(Site.model_validate(dict(site) | self.site_keys) for site in plant.scenario.sites)
        ratings = {"ratings_mva": tuple(self.ratings_mva)} if self.ratings_mva else {}
        return changed(plant, sites=sites, inverters=plant.scenario.inverters.model_copy(update=ratings))


Make = Callable[[float], Remedy]  # a remedy of so much


def least_battery(controller: Controller) -> Iterator[Remedy]:
    """Find a ramp limit with room to spare, then the least power with ample energy, and then the least energy."""
    own = min(site.ramp_limit[0] if site.ramp_limit else math.inf for site in controller.plant.scenario.sites)
    ramps = list(dict.fromkeys(min(ramp, own) for ramp in RAMP_LIMITS))

    def make(ramp: float, power: float, energy_s: float = 0.0) -> Remedy:
        energy_s = energy_s or rounded(AMPLE_EDGES / (2 * ramp))
        return Remedy("battery", {"ramp_limit": ramp, "power_share": power, "energy_s": energy_s})

    for number, ramp in enumerate(ramps):
        if not _passes(controller, make(ramp, POWER_SHARES[-1])):
            continue
        # At the steepest ramp that passes, the ramp itself uses up the limits, and the battery must take whole edges.
        for gentler in reversed(ramps[number : number + 2]):
            if power := _least(controller, partial(make, gentler), POWER_SHARES):
                ladder = [rounded(AMPLE_EDGES / (2 * gentler) * part) for part in (1 / 32, 1 / 8, 1 / 2, 1)]
                energy_s = _least(controller, partial(make, gentler, power), ladder, ENERGY_TOLERANCE) or ladder[-1]
                # The search for the least energy has used up the power's spare.
                power = (
                    _spared(controller, partial(make, gentler, energy_s=energy_s), power, math.inf, TOLERANCE) or power
                )
                found = make(gentler, power, energy_s)
                yield found._replace(figures=remedy_figures.of_battery(controller, found.applied(controller.plant)))
                return
    yield _not_enough(controller, make(ramps[-1], POWER_SHARES[-1]))


def least_compensator(controller: Controller) -> Iterator[Remedy]:
    """Find the least gain within the inverters' ratings. Where none is enough, find the rating that it lacks."""
    plant = controller.plant
    meters = [set(nodes) for nodes, rating in zip(plant.model.meters, plant.ratings, strict=True) if rating]
    if not all(set(nodes) in meters for nodes in plant.site_nodes):
        yield Remedy("compensator", untried="it needs an inverter at each site's bus")
        return

    def make(washout_s: float, gain: float) -> Remedy:
        return Remedy("compensator", {"gain": gain, "washout_s": washout_s})

    def with_rating(added_mva: float, gain: float = 1.0) -> Remedy:
        return make(WASHOUTS_S[0], gain)._replace(
            kind="compensator_with_rating", ratings_mva=_ratings(plant, added_mva)
        )

    def measured(found: Remedy) -> Remedy:
        return found._replace(figures=remedy_figures.of_compensator(controller, found.applied(plant)))

    for washout_s in WASHOUTS_S:
        if gain := _least(controller, partial(make, washout_s), GAINS):
            yield measured(make(washout_s, gain))
            return
    yield _not_enough(controller, make(WASHOUTS_S[0], 1.0))
    if plant.scenario.inverters.ratings_mva and (added := _least(controller, with_rating, _added_mva(plant))):
        yield measured(with_rating(added, _least(controller, partial(with_rating, added), GAINS) or 1.0))


def least_floor(controller: Controller) -> Iterator[Remedy]:
    """Find the lowest floor. Where jobs can stop, it may also have to hold through a longer pause."""

    def make(delay_s: float, share: float) -> Remedy:
        return Remedy("floor", {"share": share, "delay_s": delay_s})

    can_stop = any(site.churn or site.trace for site in controller.plant.scenario.sites)
    for delay_s in FLOOR_DELAYS_S[: 1 + can_stop]:
        if share := _least(controller, partial(make, delay_s), FLOOR_SHARES, FLOOR_TOLERANCE):
            found = make(delay_s, share)
            yield found._replace(figures=remedy_figures.of_floor(controller, found.applied(controller.plant)))
            return
    yield _not_enough(controller, make(FLOOR_DELAYS_S[-1], FLOOR_SHARES[-1]))


def least_storage(controller: Controller) -> Iterator[Remedy]:
    """Find the least share of the swing to take off the feeder, and then the least energy that does so well enough."""
    window_s = _window_s(controller.plant)

    def make(gain: float, capacity_s: float) -> Remedy:
        charges = {"lowest_charge": 0.0, "charge": 0.5, "highest_charge": 1.0}
        return Remedy("storage", {"gain": gain, "window_s": window_s, "capacity_s": capacity_s, **charges})

    for share in CAPACITY_SHARES:
        full_s = share * window_s
        if gain := _least(controller, lambda gain: make(gain, rounded(gain * full_s)), (0.5, 1.0)):  # noqa: B023
            ladder = [rounded(gain * full_s * part) for part in (0.25, 0.5, 1.0)]
            found = make(gain, _least(controller, partial(make, gain), ladder, ENERGY_TOLERANCE) or ladder[-1])
            yield found._replace(figures=remedy_figures.of_storage(controller, found.applied(controller.plant)))
            return
    yield _not_enough(controller, make(1.0, window_s))


def least_rating(controller: Controller) -> Iterator[Remedy]:
    """Find the least rating to add at the sites' inverters."""
    plant = controller.plant

    def make(added_mva: float) -> Remedy:
        return Remedy("inverters", ratings_mva=_ratings(plant, added_mva))

    if controller.name == "none" or plant.scenario.inverters.ratings_mva is None:
        yield Remedy("inverters", untried="they are idle" if controller.name == "none" else "they have no limit")
    elif added := _least(controller, make, _added_mva(plant)):
        yield make(added)._replace(figures=remedy_figures.of_ratings(plant, make(added).applied(plant)))
    else:
        yield _not_enough(controller, make(_added_mva(plant)[-1]))


SEARCHES = (least_floor, least_rating, least_compensator, least_storage, least_battery)  # the quickest first


def _least(controller: Controller, make: Make, ladder: Sequence[float], tolerance: float = TOLERANCE) -> float | None:
    """Find the least amount that passes on the test episodes, and raise it until it passes on twice as many more."""
    amount = least(lambda amount: _passes(controller, make(amount)), ladder, tolerance)
    if amount is None or not _episodes_differ(controller.plant):
        return amount
    further, growth = controller.on(episode_sets(controller.episodes)[1]), 1 + tolerance
    while not _passes(further, make(amount)):
        if amount >= ladder[-1]:
            return None
        amount, growth = min(rounded(amount * growth), ladder[-1]), growth * (1 + tolerance)
    return _spared(controller, make, amount, ladder[-1], tolerance)


def _spared(controller: Controller, make: Make, amount: float, most: float, tolerance: float) -> float | None:
    """Add to an amount for the episodes that were not played, unless that makes it fail on the test episodes."""
    if not _episodes_differ(controller.plant):
        return amount
    more = min(rounded(amount * (1 + min(2 * tolerance, MOST_SPARE))), most)
    return next((each for each in (more, amount) if _passes(controller, make(each))), None)


def _passes(controller: Controller, remedy: Remedy) -> bool:
    return controller.passes(remedy.applied(controller.plant))


def _not_enough(controller: Controller, most: Remedy) -> Remedy:
    """Name the limits that the most of a remedy still breaks, on the test episodes or else the further ones."""
    plant, further = most.applied(controller.plant), controller.on(episode_sets(controller.episodes)[1])
    return Remedy(most.kind, left=controller.judge(plant).exceeded or further.judge(plant).exceeded)


def _episodes_differ(plant: Plant) -> bool:
    scenario = plant.scenario
    drawn = (scenario.drift, scenario.clouds, scenario.inverters.trip, scenario.inverters.start_error_mvar)
    is_played = all(site.trace and not (site.random_start or site.churn) for site in scenario.sites)
    return any(drawn) or not is_played or scenario.sensors != type(scenario.sensors)()


def _added_mva(plant: Plant) -> list[float]:
    return [rounded(share * size_of(plant)) for share in ADDED_SHARES]


def _ratings(plant: Plant, added_mva: float) -> list[float]:
    """Add rating at each site's inverter, in proportion to the site. The others are not the site's to change."""
    shares = np.bincount(nearest_agents(plant), site_sizes(plant), plant.inverters) / size_of(plant)
    return list(np.round(np.add(plant.scenario.inverters.ratings_mva or (), added_mva * shares), 9).tolist())


def _window_s(plant: Plant) -> float:
    """Return a window of whole cycles, over which a workload's mean stands still."""
    cycle_s = plant.cycle_s
    return round(cycle_s * math.ceil(SHORTEST_WINDOW_S / cycle_s), 1) if cycle_s else UNKNOWN_CYCLE_WINDOW_S
