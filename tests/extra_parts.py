"""A device kind and a cost term that the package does not have, written as docs/architecture.md says."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.sim.devices.base import DeviceKind, lane_of
from dcvolt_gym.sim.objective import Term
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.step.layout import ACTIVE
from dcvolt_gym.support.lanes import aligned_zeros, clip, entry, put, where_positive

HEATER_PU = 0.1


class Heaters(DeviceKind):
    """A load beside the first site. Its agent switches it, and sees its power."""

    name, terms, buses = "heater", (Term("heat", "effort", 0.5),), (1,)

    @classmethod
    def is_in(cls, plant):
        return True

    def bank(self, envs, first_agent, first_sum, earlier):
        return HeaterBank(aligned_zeros(tiles_for(envs), 1), first_agent, first_sum)

    def begin(self, bank, env, plant, episode):
        lane_of(bank.power, env)[:] = 0.0

    def own_squares(self, bank):
        return (0.5 * bank.power) ** 2


class HeaterBank(NamedTuple):
    power: np.ndarray
    agent: int
    row: int

    def act(self, tile):
        power = self.power[tile.number]
        if not tile.opening:
            chosen = HEATER_PU * clip(entry(tile.actions, self.agent), 1.0)
            put(power, 0, where_positive(entry(tile.tally, ACTIVE), chosen, entry(power, 0)))

    def inject(self, tile, offset):
        put(tile.levels[offset], 0, entry(tile.levels[offset], 0) + entry(self.power[tile.number], 0))

    def sense(self, tile, offset):
        pass

    def observe(self, tile):
        power = entry(self.power[tile.number], 0)
        put(tile.seen[0], self.agent, power)
        put(tile.tally, self.row, power * power)


class Sag(DeviceKind):
    """A cost term alone: how far node 5 is from 1 p.u., in every sample."""

    name, terms = "sag", (Term("sag", "violation", 2.0),)

    @classmethod
    def is_in(cls, plant):
        return True

    def bank(self, envs, first_agent, first_sum, earlier):
        return SagMeter(first_sum)

    def begin(self, bank, env, plant, episode):
        pass


class SagMeter(NamedTuple):
    row: int

    def act(self, tile):
        pass

    def inject(self, tile, offset):
        pass

    def sense(self, tile, offset):
        error = entry(tile.voltages, 5) - 1.0
        put(tile.tally, self.row, entry(tile.tally, self.row) + error * error)

    def observe(self, tile):
        pass
