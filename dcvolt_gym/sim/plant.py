"""What all episodes of a scenario share, as arrays."""

import math
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dcvolt_gym.grid.feeder import Grid
from dcvolt_gym.grid.network.pattern import Pattern
from dcvolt_gym.grid.power_flow import Device
from dcvolt_gym.grid.sensitivities import NetworkSensitivities, Sensitivities, sensitivities_of
from dcvolt_gym.sim.devices import KINDS
from dcvolt_gym.sim.devices.base import DeviceKind
from dcvolt_gym.sim.family import draw_scenario, skeleton_scenario
from dcvolt_gym.sim.objective import TAPS, VOLTAGE, Term
from dcvolt_gym.sim.physics import Physics, physics_of
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.site_load import SiteLoad, check_trace
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.errors import InputError

DEFAULT_GAIN_SHARE = 0.4 / 0.5835  # of the stability limit, as in the paper's tasks


class Plant:
    """A scenario as arrays. Its sources, each with a load series, are the sites, the PV plants and the drift.

    Where the scenario generates its feeders the plant is `varied`: it has only sizes and timing, and `drawn` gives each
    episode's own.
    """

    planner: Any = None  # of the inverters' start, in place of the plant's own: a reduced model has the whole feeder's

    def __init__(self, scenario: Scenario, family: "Plant | None" = None) -> None:
        self.scenario, self.band, self.varied = scenario, scenario.band, scenario.family is not None
        self.family, timing = family, scenario.timing
        self.steps, self.samples_per_step = timing.steps, timing.samples_per_step
        self.samples = self.steps * self.samples_per_step + 1
        self.inverters = len(scenario.inverter_buses)
        devices = self.inverters if self.varied else len(scenario.sites) + len(scenario.solar)
        self.sources = devices + bool(scenario.drift)
        cycles = [site.known_cycle_s or 0.0 for site in scenario.sites]
        self.cycle_s = max(cycles) if all(cycles) else None
        self.unscored_steps = self._unscored_steps()
        for site in scenario.sites if family is None else ():
            check_trace(site, self.samples)

    @cached_property
    def kinds(self) -> tuple[DeviceKind, ...]:
        """The kinds of device that the task has. A drawn plant has its family's."""
        return self.family.kinds if self.family else tuple(kind(self) for kind in KINDS if kind.is_in(self))

    @cached_property
    def agent_rows(self) -> dict[str, slice]:
        """Where each kind's agents are, among the rows of an observation."""
        borders = pairwise(accumulate((len(kind.buses) for kind in self.kinds), initial=0))
        return {kind.name: slice(*pair) for kind, pair in zip(self.kinds, borders, strict=True)}

    @cached_property
    def agents(self) -> int:
        return sum(len(kind.buses) for kind in self.kinds)

    @property
    def agent_names(self) -> list[str]:
        return [name for kind in self.kinds for name in kind.agent_names]

    @property
    def agent_kinds(self) -> tuple[str, ...]:
        return tuple(kind.name for kind in self.kinds for _ in kind.buses)

    @property
    def has_site_devices(self) -> bool:
        return len(self.kinds) > 1

    @cached_property
    def objective(self) -> tuple[Term, ...]:
        return (VOLTAGE, TAPS, *(term for kind in self.kinds for term in kind.terms))

    def drawn(self, key: int) -> "Plant":
        """Return the plant of the episode with this key."""
        return Plant(draw_scenario(self.scenario, key), self) if self.varied else self

    @cached_property
    def skeleton(self) -> "Plant":
        """The plant whose nodes a simulator lays out. Every drawn feeder is a part of it."""
        return Plant(skeleton_scenario(self.scenario), self) if self.varied else self

    @cached_property
    def rows(self) -> Ints:
        """Where this plant's nodes are among the skeleton's."""
        if self.family is None:
            return np.arange(len(self.feeder))
        places = self.family.skeleton._places
        return np.array([places[name] for name in self.feeder.node_names])

    @cached_property
    def feeder(self) -> Grid:
        return self.scenario.grid.on_base(self.scenario.base_mva)

    @cached_property
    def model(self) -> Sensitivities:
        scenario, feeder = self.scenario, self.feeder
        devices = [Device(site.bus, complex(1, math.tan(math.acos(site.power_factor)))) for site in scenario.sites]
        devices += [Device(pv.bus, -1 + 0j) for pv in scenario.solar]
        return sensitivities_of(feeder, scenario.inverter_buses, devices, bool(scenario.drift), self._pattern())

    @cached_property
    def physics(self) -> Physics:
        return physics_of(self.model, self.scenario.physics)

    @cached_property
    def ratings(self) -> Floats:
        return np.ones(self.inverters) * (self.scenario.inverters.ratings_mva or np.inf) / self.feeder.base_mva

    @cached_property
    def site_nodes(self) -> list[list[int]]:
        return [list(self.feeder.nodes_at(site.bus)) for site in self.scenario.sites]

    @cached_property
    def solar_source(self) -> Ints:
        """The source whose active power shares each inverter's rating, or -1."""
        first = len(self.scenario.sites)
        sources = {frozenset(self.feeder.nodes_at(pv.bus)): k for k, pv in enumerate(self.scenario.solar, first)}
        return np.array([sources.get(frozenset(nodes), -1) for nodes in self.model.meters])

    @cached_property
    def site_loads(self) -> list[SiteLoad]:
        sites = enumerate(self.scenario.sites)
        return [SiteLoad(site, self.drop_per_load(k) if site.swing else 0.0, self.feeder.base_mva) for k, site in sites]

    def drop_per_load(self, site: int) -> float:
        """Return the fall in a site's own linear voltage for a p.u. of its load."""
        return float(-self.model.rise[self.site_nodes[site], site].mean())

    @cached_property
    def gain_limit(self) -> float:
        limit = self.model.gain_limit(np.flatnonzero(self.ratings))
        if math.isinf(limit):
            raise InputError(
                f"No reactance lies between {self.scenario.name}'s inverters and the substation. Add some."
            )
        return limit

    @property
    def droop_gain(self) -> float:
        return self.scenario.inverters.droop_gain or DEFAULT_GAIN_SHARE * self.gain_limit

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.feeder.node_names)}

    def _pattern(self) -> Pattern | None:
        if self.family is None or self.family.skeleton is self:
            return None
        model = self.family.skeleton.model
        return model.circuit.pattern if isinstance(model, NetworkSensitivities) else None

    def _unscored_steps(self) -> int:
        timing = self.scenario.timing
        if timing.unscored_cycles is not None and self.cycle_s:
            return min(round(timing.unscored_cycles * self.cycle_s / timing.control_s), self.steps // 2)
        return self.steps // 4 if timing.unscored_s is None else round(timing.unscored_s / timing.control_s)
