"""Compensators: a site's inverter answers the high-passed draw with reactive power, in the same sample."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.devices.base import Tile, lane_of
from dcvolt_gym.sim.devices.site_kind import SiteKind
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.step.layout import ACTIVE, ROOM, Q
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.lanes import aligned_zeros, clip, entry, magnitude, put, where_positive

if TYPE_CHECKING:
    from dcvolt_gym.sim.episode import Episode
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.scenario import Site

INVERTER, Q_PER_DRAW, WASHOUT_RATE, MEAN, ADDED, PLANES = range(6)  # planes, each (compensators, lanes)


class Compensators(SiteKind):
    name = "compensator"

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.fast_q = bool(self.sites)

    def serves(self, site: Site) -> bool:
        return site.compensator is not None

    def bank(self, envs: int, first_agent: int, first_sum: int, earlier: Mapping[str, Any]) -> CompensatorBank:
        units = aligned_zeros(tiles_for(envs), PLANES, len(self.sites))
        return CompensatorBank(units, self.site_numbers, earlier["inverter"].units)

    def begin(self, bank: CompensatorBank, env: int, plant: Plant, episode: Episode) -> None:
        units, model = lane_of(bank.units, env), plant.model
        units[:] = 0.0
        for unit, number, site in self.present(plant):
            assert site.compensator is not None
            inverter = [set(nodes) for nodes in model.meters].index(set(plant.site_nodes[number]))
            r_over_x = model.r_self[inverter] / model.x_self[inverter] if model.x_self[inverter] > 0 else 0.0
            q_per_draw = site.compensator.gain * (r_over_x + math.tan(math.acos(site.power_factor)))
            units[:MEAN, unit] = inverter, q_per_draw, -math.expm1(-SAMPLE_S / site.compensator.washout_s)


class CompensatorBank(NamedTuple):
    units: Floats  # (tiles, planes, compensators, lanes)
    sites: Ints
    inverters: Floats  # the inverters' own planes

    def act(self, tile: Tile) -> None:
        pass

    def inject(self, tile: Tile, offset: int) -> None:
        units, inverters = self.units[tile.number], self.inverters[tile.number]
        for unit in range(len(self.sites)):
            draw, before = entry(tile.levels[offset], self.sites[unit]), entry(units[MEAN], unit)
            mean = draw if tile.opening else before
            put(units[ADDED], unit, entry(units[Q_PER_DRAW], unit) * (draw - mean))
            mean = mean + entry(units[WASHOUT_RATE], unit) * (draw - mean)
            put(units[MEAN], unit, where_positive(entry(tile.tally, ACTIVE), mean, before))
        for inverter in range(len(tile.q) if len(self.sites) and not tile.opening else 0):
            q = entry(inverters[Q], inverter)
            for unit in range(len(self.sites)):  # where feeders differ, so does a site's inverter
                is_elsewhere = magnitude(entry(units[INVERTER], unit) - float(inverter))
                q = q + where_positive(is_elsewhere, 0.0, entry(units[ADDED], unit))
            put(tile.q, inverter, clip(q, entry(inverters[ROOM], inverter)))

    def sense(self, tile: Tile, offset: int) -> None:
        pass

    def observe(self, tile: Tile) -> None:
        pass
