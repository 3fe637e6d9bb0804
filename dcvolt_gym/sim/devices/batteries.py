"""Batteries, whose agents set the slope of their sites' draw from the grid, and the ramp limits on that draw."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.devices.base import Tile, lane_of
from dcvolt_gym.sim.devices.site_kind import SiteKind
from dcvolt_gym.sim.objective import BATTERY, RAMP
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.site_devices import TYPICAL_EDGE
from dcvolt_gym.sim.step.layout import ACTIVE
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import Lanes, aligned_zeros, clip, entry, larger, magnitude, put, smaller, where_positive

if TYPE_CHECKING:
    from dcvolt_gym.sim.episode import Episode
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.scenario import Site

LOAD, MEAN_LOAD, DRAW, CHARGE, LAST_ACTION = range(5)  # columns of a battery's observation
LOAD_BOUND = 4.0  # of the site's peak
FIRST_CHARGE = 0.5
IDLE = 2.0**100  # an action far outside the space, with which the battery rests and the draw is the load
NAMEPLATE = ("peak", "ramp_limit", "power_share", "energy_s", "efficiency")
KEPT_NAMEPLATES = 8192

# Planes, each (units, lanes). Powers are in p.u., and energies in p.u. times samples. A unit's ratings come first,
# then its state, and then what it gathers during a step.
PER_PEAK, STEEPEST, POWER, CAPACITY, EFFICIENCY, PER_CAPACITY, CYCLES_PER_ENERGY, WIDEST_ACTION = range(8)
DRAWN, STORED, ACTION, LATEST_LOAD, AVERAGE_LOAD, OWN_SQUARES = range(8, 14)
USABLE_POWER, LOWEST_DRAW, HIGHEST_DRAW, LOAD_SUM, POWER_SQUARES, PLANES = range(14, 20)
_RAMP_WEIGHT, _POWER_WEIGHT = RAMP.weight**2, BATTERY.weight**2


class Batteries(SiteKind):
    """Each site with a ramp limit has a unit. One with no battery has no agent and no power, and only meters."""

    name, terms, sums, metrics = "battery", (RAMP, BATTERY), ("cycles", "extra_energy"), ("battery_cycles",)

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.has_agent = np.array([site.battery is not None for site in self.sites.values()], bool)
        self.agent_sites: list[int] = self.site_numbers[self.has_agent].tolist()
        self.buses = tuple(number + 1 if plant.varied else self.sites[number].bus for number in self.agent_sites)
        self._nameplates: dict[int | None, dict[str, Floats]] = {}  # by episode: each reset asks for the whole batch's

    def serves(self, site: Site) -> bool:
        return site.ramp_limit is not None

    @property
    def agent_names(self) -> list[str]:
        return [f"{self.name}_{number + 1}" for number in self.agent_sites]

    def bank(self, envs: int, first_agent: int, first_sum: int, earlier: Mapping[str, Any]) -> BatteryBank:
        agents = np.where(self.has_agent, first_agent + np.cumsum(self.has_agent) - 1, -1)
        return BatteryBank(aligned_zeros(tiles_for(envs), PLANES, len(agents)), self.site_numbers, agents, first_sum)

    def begin(self, bank: BatteryBank, env: int, plant: Plant, episode: Episode) -> None:
        units, ratings = lane_of(bank.units, env), self._ratings(plant, episode)
        units[:], units[EFFICIENCY], units[WIDEST_ACTION] = 0.0, 1.0, 1.0
        for unit, _, _ in self.present(plant):
            peak, ramp_limit, power_share, energy_s, efficiency = ratings[:, unit].tolist()
            capacity = energy_s * peak / SAMPLE_S
            per_capacity = 1 / capacity if capacity else 0.0
            steepest, power = ramp_limit * peak * SAMPLE_S, power_share * peak
            units[:CYCLES_PER_ENERGY, unit] = 1 / peak, steepest, power, capacity, efficiency, per_capacity
        units[CYCLES_PER_ENERGY] = units[PER_CAPACITY] / (2 * max(int(np.count_nonzero(units[CAPACITY])), 1))
        units[STORED] = FIRST_CHARGE * units[CAPACITY]

    def row_bounds(self) -> Floats:
        return np.array([[*[-LOAD_BOUND] * 3, 0.0, -1.0], [*[LOAD_BOUND] * 3, 1.0, 1.0]])

    def nameplate(self, plant: Plant, episode: Episode | None) -> dict[str, Floats]:
        if (key := episode.key if episode else None) not in self._nameplates:
            if len(self._nameplates) >= KEPT_NAMEPLATES:
                self._nameplates.clear()
            self._nameplates[key] = self._nameplate(plant, episode)
        return self._nameplates[key]

    def _nameplate(self, plant: Plant, episode: Episode | None) -> dict[str, Floats]:
        figures = np.full((len(NAMEPLATE) + 1, len(self.sites)), np.nan)
        if episode is not None:
            figures[:-1], figures[-1] = self._ratings(plant, episode), 0.0
            for unit, number, _ in self.present(plant):
                figures[-1, unit] = plant.drop_per_load(number)
        own = dict(zip((*NAMEPLATE, "r_self"), figures[:, self.has_agent], strict=True))
        return own | {"ratings": own["peak"] * own["power_share"], "x_self": np.zeros(len(self.buses))}

    def figures(self, sums: Mapping[str, Floats], steps: Floats) -> tuple[Floats, ...]:
        return (sums["cycles"],)

    def own_squares(self, bank: BatteryBank) -> Floats:
        return bank.units[:, OWN_SQUARES][:, self.has_agent]

    def voltage_shares(self, plant: Plant) -> Floats:
        """Return the shares of an inverter at the site's bus, with the slopes of the site's load for its own."""
        model, scored, shares = plant.model, plant.feeder.scored, 0.0 * super().voltage_shares(plant)
        for agent, number in enumerate(self.agent_sites):
            if number < len(plant.scenario.sites) and plant.drop_per_load(number):
                x_here, x_there = model.x_at_nodes[plant.site_nodes[number]].mean(), model.x_at_nodes[scored]
                reach = model.rise[scored, number] / plant.drop_per_load(number)
                shares[:, agent] = reach**2 * x_here / np.where(x_there, x_there, np.inf)
        return shares

    def lift_slope_limits(self, bank: BatteryBank) -> None:
        """Let the present episodes' actions pass 1, so that a draw can break its ramp limit. Only the bound may."""
        bank.units[:, WIDEST_ACTION] = IDLE

    def _ratings(self, plant: Plant, episode: Episode) -> Floats:
        """Return NAMEPLATE's figures for each unit, as the episode draws them. A site that it lacks has zeros."""
        ratings = np.zeros((len(NAMEPLATE), len(self.sites)))
        for unit, number, site in self.present(plant):
            draws, peak = Draws(episode.key).fork(f"battery {number}"), episode.site_ranges[number, 1]
            ramp_limit, peak_mw = draws.uniform(*site.ramp_limit or ()), peak * plant.feeder.base_mva
            ratings[:, unit] = peak, ramp_limit, 0.0, 0.0, 1.0
            if battery := site.battery:
                power = draws.uniform(*battery.power_share or battery.power_mw or (1.0, 1.0))
                energy = draws.uniform(*battery.energy_s or battery.energy_mwh or battery.energy_edges or ())
                seconds = 3600 / peak_mw if battery.energy_mwh else 1.0
                seconds = TYPICAL_EDGE**2 / (2 * ramp_limit) if battery.energy_edges else seconds
                ratings[2:, unit] = power / peak_mw if battery.power_mw else power, energy * seconds, battery.efficiency
        return ratings


class BatteryBank(NamedTuple):
    units: Floats  # (tiles, planes, units, lanes)
    sites: Ints
    agents: Ints  # each unit's row, or -1
    first_sum: int

    def act(self, tile: Tile) -> None:
        units = self.units[tile.number]
        for unit in range(len(self.sites)):
            put(units[USABLE_POWER], unit, 0.0)
            if self.agents[unit] >= 0 and not tile.opening:
                asked = entry(tile.actions, self.agents[unit])
                is_steered = where_positive(entry(units[POWER], unit), magnitude(asked - IDLE), 0.0)
                action = where_positive(is_steered, clip(asked, entry(units[WIDEST_ACTION], unit)), 0.0)
                _keep(tile, units[ACTION], unit, action)
                put(units[USABLE_POWER], unit, where_positive(is_steered, entry(units[POWER], unit), 0.0))
            put(units[LOWEST_DRAW], unit, entry(units[DRAWN], unit))
            put(units[HIGHEST_DRAW], unit, entry(units[DRAWN], unit))
            put(units[LOAD_SUM], unit, 0.0)
            put(units[POWER_SQUARES], unit, 0.0)

    def inject(self, tile: Tile, offset: int) -> None:
        units, levels, tally, cycles = self.units[tile.number], tile.levels[offset], tile.tally, self.first_sum + 2
        for unit in range(len(self.sites)):
            load, stored = entry(levels, self.sites[unit]), entry(units[STORED], unit)
            target = entry(units[DRAWN], unit) + entry(units[ACTION], unit) * entry(units[STEEPEST], unit)
            limits = entry(units[USABLE_POWER], unit), entry(units[CAPACITY], unit), entry(units[EFFICIENCY], unit)
            draw, left = dispatch(load, target, stored, *limits)
            put(levels, self.sites[unit], draw)
            _keep(tile, units[DRAWN], unit, draw)
            _keep(tile, units[STORED], unit, left)
            _keep(tile, units[LATEST_LOAD], unit, load)
            put(units[LOWEST_DRAW], unit, smaller(draw, entry(units[LOWEST_DRAW], unit)))
            put(units[HIGHEST_DRAW], unit, larger(draw, entry(units[HIGHEST_DRAW], unit)))
            _add(units[LOAD_SUM], unit, load)
            _add(units[POWER_SQUARES], unit, (load - draw) * (load - draw))
            _add(tally, cycles, magnitude(left - stored) * entry(units[CYCLES_PER_ENERGY], unit))
            _add(tally, cycles + 1, larger((draw - load) - (left - stored), 0.0))

    def sense(self, tile: Tile, offset: int) -> None:
        pass

    def observe(self, tile: Tile) -> None:
        units, seen, samples = self.units[tile.number], tile.seen, len(tile.levels)
        for unit in range(len(self.sites)):
            per_peak, agent = entry(units[PER_PEAK], unit), self.agents[unit]
            allowed = entry(units[STEEPEST], unit) * (samples * (1 + 1e-9))  # so that rounding is no violation
            change = entry(units[HIGHEST_DRAW], unit) - entry(units[LOWEST_DRAW], unit)
            excess = where_positive(per_peak, larger(change - allowed, 0.0), 0.0)
            mean_square = entry(units[POWER_SQUARES], unit) / samples
            _add(tile.tally, self.first_sum, excess * excess)
            _add(tile.tally, self.first_sum + 1, mean_square)
            _keep(tile, units[OWN_SQUARES], unit, _RAMP_WEIGHT * excess * excess + _POWER_WEIGHT * mean_square)
            _keep(tile, units[AVERAGE_LOAD], unit, entry(units[LOAD_SUM], unit) / samples)
            if agent >= 0:
                put(seen[LOAD], agent, clip(entry(units[LATEST_LOAD], unit) * per_peak, LOAD_BOUND))
                put(seen[MEAN_LOAD], agent, clip(entry(units[AVERAGE_LOAD], unit) * per_peak, LOAD_BOUND))
                put(seen[DRAW], agent, clip(entry(units[DRAWN], unit) * per_peak, LOAD_BOUND))
                put(seen[CHARGE], agent, smaller(entry(units[STORED], unit) * entry(units[PER_CAPACITY], unit), 1.0))
                put(seen[LAST_ACTION], agent, clip(entry(units[ACTION], unit), 1.0))


@inlined_kernel
def dispatch(
    load: Lanes, target: Lanes, stored: Lanes, power: Lanes, capacity: Lanes, efficiency: Lanes
) -> tuple[Lanes, Lanes]:
    """Return one sample's draw, as near to `target` as the battery allows, and the energy that it has left.

    It never feeds the grid, since it stands between the site's supply and its load.
    """
    most_out = smaller(smaller(power, stored * efficiency), larger(load, 0.0))
    most_in = smaller(power, (capacity - stored) / efficiency)
    draw = larger(smaller(target, load + most_in), load - most_out)
    left = stored + where_positive(draw - load, (draw - load) * efficiency, (draw - load) / efficiency)
    return draw, larger(smaller(left, capacity), 0.0)


@inlined_kernel
def _keep(tile: Tile, plane: Floats, unit: int, value: Lanes) -> None:
    put(plane, unit, where_positive(entry(tile.tally, ACTIVE), value, entry(plane, unit)))


@inlined_kernel
def _add(plane: Floats, row: int, value: Lanes) -> None:
    put(plane, row, entry(plane, row) + value)
