"""Each inverter's own share of the reward."""

import numpy as np

from dcvolt_gym.grid.linear import path_impedance, sensitivity
from dcvolt_gym.sim.layout import BAND, REWARD_SCALE
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError


def wants_local(reward: str) -> bool:
    if reward not in ("team", "local"):
        raise InputError(f"There is no reward '{reward}'. Choose 'team' or 'local'.")
    return reward == "local"


class LocalReward:
    """Own `dq^2`, plus each bus's `excess^2` weighted by `X_ij^2 / (X_ii X_jj)`. The simulator must keep voltages."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        plant, feeder = simulator.plant, simulator.plant.feeder
        shared = sensitivity(feeder, feeder.x, plant.inverter_positions)
        own = np.outer(path_impedance(feeder, feeder.x), plant.x_self)
        self._weights = np.divide(shared**2, own, out=np.zeros_like(own), where=own != 0)

    def __call__(self, team_rewards: Floats) -> Floats:
        """`(envs, agents)` for the step just taken. Every agent bears the whole cost of a collapse."""
        simulator = self._simulator
        excess = np.maximum(np.abs(simulator.voltages - 1) - BAND, 0.0)
        local = -REWARD_SCALE * (np.einsum("esb,esb->eb", excess, excess) @ self._weights + simulator.dq**2)
        return np.where(simulator.collapsed[:, None], team_rewards[:, None], local)
