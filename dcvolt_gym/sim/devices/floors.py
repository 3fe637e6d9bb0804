"""Power floors, which burn energy to keep a site's load up. This kind also meters every site's own energy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.devices.base import Tile, lane_of
from dcvolt_gym.sim.devices.site_kind import SiteKind
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.step.layout import ACTIVE
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.lanes import aligned_zeros, entry, larger, put, smaller, where_positive

if TYPE_CHECKING:
    from dcvolt_gym.sim.episode import Episode
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.scenario import Site

# A job has stopped while the load is under this share of the low end of its range, or under this share of its peak.
STOPPED_BELOW_LOW, STOPPED_BELOW_PEAK = 0.75, 0.15
# Planes, each (sites, lanes). The floor is gone END samples after a stop, and falls to that by SLOPE a sample.
PRESENT, LEVEL, STOPPED_BELOW, END, SLOPE, STOPPED_FOR, PLANES = range(7)


class Floors(SiteKind):
    name, sums, metrics = "floor", ("site_energy", "extra_energy"), ("extra_energy_share",)

    def serves(self, site: Site) -> bool:
        return True

    def bank(self, envs: int, first_agent: int, first_sum: int, earlier: Mapping[str, Any]) -> FloorBank:
        return FloorBank(aligned_zeros(tiles_for(envs), PLANES, len(self.sites)), first_sum)

    def begin(self, bank: FloorBank, env: int, plant: Plant, episode: Episode) -> None:
        units = lane_of(bank.units, env)
        units[:] = 0.0
        for unit, number, site in self.present(plant):
            units[PRESENT, unit] = 1.0
            if floor := site.floor:
                (low, peak), ramp = episode.site_ranges[number], max(floor.ramp_s / SAMPLE_S, 1.0)
                stopped_below = max(STOPPED_BELOW_LOW * low, STOPPED_BELOW_PEAK * peak)
                level, end = floor.share * peak, floor.delay_s / SAMPLE_S + ramp
                units[LEVEL:STOPPED_FOR, unit] = level, stopped_below, end, level / ramp

    def figures(self, sums: Mapping[str, Floats], steps: Floats) -> tuple[Floats, ...]:
        return (sums["extra_energy"] / np.where(sums["site_energy"] > 0, sums["site_energy"], np.inf),)


class FloorBank(NamedTuple):
    units: Floats  # (tiles, planes, sites, lanes)
    first_sum: int

    def act(self, tile: Tile) -> None:
        pass

    def inject(self, tile: Tile, offset: int) -> None:
        units, levels, tally, row = self.units[tile.number], tile.levels[offset], tile.tally, self.first_sum
        for site in range(units.shape[1]):
            load, before = entry(levels, site), entry(units[STOPPED_FOR], site)
            stopped_for = where_positive(entry(units[STOPPED_BELOW], site) - load, before + 1.0, 0.0)
            falling = (entry(units[END], site) - stopped_for) * entry(units[SLOPE], site)
            floor = smaller(entry(units[LEVEL], site), falling)
            raised = where_positive(floor, larger(load, floor), load)
            put(levels, site, raised)
            put(units[STOPPED_FOR], site, where_positive(entry(tally, ACTIVE), stopped_for, before))
            put(tally, row, entry(tally, row) + load * entry(units[PRESENT], site))
            put(tally, row + 1, entry(tally, row + 1) + (raised - load))

    def sense(self, tile: Tile, offset: int) -> None:
        pass

    def observe(self, tile: Tile) -> None:
        pass
