"""Each inverter's own share of the reward."""

import numpy as np

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.step.layout import REWARD_SCALE, TAP_EFFORT
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import kernel


def wants_local(reward: str) -> bool:
    if reward not in ("team", "local"):
        raise InputError(f"There is no reward '{reward}'. Choose 'team' or 'local'.")
    return reward == "local"


class LocalReward:
    """Own `dq^2`, every tap step, and each node's `excess^2` weighted by `X_ij^2 / (X_ii X_jj)`.

    The simulator must keep voltages.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, plant = simulator, simulator.plant
        self._weights = np.zeros((simulator.envs if plant.varied else 1, len(plant.skeleton.feeder), plant.agents))
        self._episodes = np.full(simulator.envs, -1)
        if not plant.varied:
            self._weigh(0, plant)

    def __call__(self, team_rewards: Floats) -> Floats:
        """`(envs, agents)` for the step just taken. Every agent bears the whole cost of a collapse."""
        simulator, band = self._simulator, self._simulator.plant.band
        if simulator.plant.varied:
            for env in np.flatnonzero(self._episodes != simulator.episodes_begun).tolist():
                self._weigh(env, simulator.plant_of(env))
            self._episodes = simulator.episodes_begun.copy()
        squares = simulator.dq**2 + TAP_EFFORT**2 * simulator.tap_steps[:, None]
        _add_excess(simulator.voltages, band.centre, band.half_width, self._weights, squares)
        return np.where(simulator.collapsed[:, None], team_rewards[:, None], -REWARD_SCALE * squares)

    def _weigh(self, feeder: int, plant: Plant) -> None:
        model, scored = plant.model, plant.feeder.scored
        own = np.outer(model.x_at_nodes[scored], model.x_self)
        self._weights[feeder] = 0.0
        self._weights[feeder, plant.rows[scored]] = model.slope[scored] ** 2 / np.where(own, own, np.inf)


@kernel
def _add_excess(voltages: Floats, centre: float, half_band: float, weights: Floats, squares: Floats) -> None:
    for env in range(len(voltages)):
        for sample in range(voltages.shape[1]):
            for node in range(voltages.shape[2]):
                excess = abs(voltages[env, sample, node] - centre) - half_band
                if excess > 0:
                    for agent in range(squares.shape[1]):
                        squares[env, agent] += excess * excess * weights[min(env, len(weights) - 1), node, agent]
