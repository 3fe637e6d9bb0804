"""Each agent's own share of the reward."""

import numpy as np

from dcvolt_gym.sim.devices.base import by_env
from dcvolt_gym.sim.objective import REWARD_SCALE, VOLTAGE
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import kernel


def wants_local(reward: str) -> bool:
    if reward not in ("team", "local"):
        raise InputError(f"There is no reward '{reward}'. Choose 'team' or 'local'.")
    return reward == "local"


class LocalReward:
    """An agent bears its own part of its kind's terms, a share of each node's excess, and all of any other term.

    The simulator must keep voltages.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, plant = simulator, simulator.plant
        self._weights = np.zeros((simulator.envs if plant.varied else 1, len(plant.skeleton.feeder), plant.agents))
        self._episodes = np.full(simulator.envs, -1)
        if not plant.varied:
            self._weigh(0, plant)

    def __call__(self, team_rewards: Floats) -> Floats:
        """Return `(envs, agents)` for the step just taken. Every agent bears the whole cost of a collapse."""
        simulator, band = self._simulator, self._simulator.plant.band
        if simulator.plant.varied:
            for env in np.flatnonzero(self._episodes != simulator.episodes_begun).tolist():
                self._weigh(env, simulator.plant_of(env))
            self._episodes = simulator.episodes_begun.copy()
        shared, squares = simulator.step_terms(), np.zeros((simulator.envs, simulator.plant.agents))
        del shared[VOLTAGE.name]
        for kind in simulator.plant.kinds:
            if (own := kind.own_squares(simulator.banks[kind.name])) is not None:
                squares[:, simulator.plant.agent_rows[kind.name]] = by_env(own, simulator.envs)
                for term in kind.terms:
                    del shared[term.name]
        squares += np.add.reduce([*shared.values()])[:, None]
        _add_excess(simulator.voltages, band.centre, band.half_width, self._weights, squares)
        return np.where(simulator.collapsed[:, None], team_rewards[:, None], -REWARD_SCALE * squares)

    def _weigh(self, feeder: int, plant: Plant) -> None:
        shares = np.hstack([kind.voltage_shares(plant) for kind in self._simulator.plant.kinds])
        self._weights[feeder] = 0.0
        self._weights[feeder, plant.rows[plant.feeder.scored]] = VOLTAGE.weight**2 * shares


@kernel
def _add_excess(voltages: Floats, centre: float, half_band: float, weights: Floats, squares: Floats) -> None:
    for env in range(len(voltages)):
        for sample in range(voltages.shape[1]):
            for node in range(voltages.shape[2]):
                excess = abs(voltages[env, sample, node] - centre) - half_band
                if excess > 0:
                    for agent in range(squares.shape[1]):
                        squares[env, agent] += excess * excess * weights[min(env, len(weights) - 1), node, agent]
