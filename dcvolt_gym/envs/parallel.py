"""The PettingZoo parallel environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from dcvolt_gym.envs.common import METADATA, SimulatorView, action_box, check_seed, observation_box
from dcvolt_gym.sim.layout import VOLTAGE_BOUND
from dcvolt_gym.sim.local_reward import LocalReward, wants_local
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError

Infos = dict[str, dict[str, Any]]


class VoltageParallelEnv(SimulatorView, ParallelEnv):  # type: ignore[misc]
    """`VoltageEnv` with an agent `inverter_<bus>` for each row. An agent's action has shape `(1,)`.

    Each agent gets the team reward, or with `reward="local"` its own share. Infos stay empty, since some trainers
    cannot take keys that appear later: `metrics()` gives the episode's figures.
    """

    metadata = {**METADATA, "name": "dcvolt", "is_parallelizable": True}  # noqa: RUF012 (PettingZoo's interface)

    def __init__(
        self,
        task: Task,
        *,
        split: str = "train",
        reward: str = "team",
        render_mode: str | None = None,
        **variations: Any,
    ) -> None:
        self._open(task, variations, render_mode, 1, split, keep_voltages=True)
        plant = self._simulator.plant
        self._local_reward = LocalReward(self._simulator) if wants_local(reward) else None
        self.possible_agents = [f"inverter_{bus}" for bus in plant.scenario.inverter_buses]
        self.agents: list[str] = []
        self.observation_spaces: dict[str, spaces.Box] = {
            agent: observation_box(plant) for agent in self.possible_agents
        }
        self.action_spaces = {agent: action_box(1) for agent in self.possible_agents}
        rows = observation_box(plant, plant.agents).high.ravel()
        high = np.concatenate([rows, np.full(len(plant.skeleton.feeder), VOLTAGE_BOUND, np.float32)])
        self.state_space = spaces.Box(-high, high, dtype=np.float32)
        self._all_false = dict.fromkeys(self.possible_agents, False)

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats32], Infos]:
        observations = self._simulator.new_observations()
        self._simulator.start(0, observations, check_seed(seed))
        self.agents = list(self.possible_agents)
        if self._recorder:
            self._recorder()
        return dict(zip(self.agents, observations[0], strict=True)), {agent: {} for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Floats32], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise ResetNeeded("No episode is running. Call reset() before step().")
        agents = self.possible_agents
        observations, team, ended = self._simulator.apply(self._in_order(actions))
        if self._recorder:
            self._recorder()
        if self._local_reward:
            rewards = dict(zip(agents, self._local_reward(team)[0].tolist(), strict=True))
        else:
            rewards = dict.fromkeys(agents, team.item())
        terminated, truncated = self._all_false.copy(), self._all_false.copy()
        if ended:
            (terminated if self._simulator.collapsed[0] else truncated).update(dict.fromkeys(agents, True))
            self.agents = []
        rows = dict(zip(agents, observations[0], strict=False))
        return rows, rewards, terminated, truncated, {agent: {} for agent in agents}

    def state(self) -> Floats32:
        """For a central critic: all agents' rows, then every node's true voltage on their scale, in file order."""
        simulator = self._simulator
        simulator.episode(0)
        band = simulator.plant.band
        voltages = (
            simulator.voltages[0, -1, simulator.plant.skeleton.feeder.file_order] - band.centre
        ) / band.half_width
        parts = [simulator.observations().ravel(), np.clip(voltages, -VOLTAGE_BOUND, VOLTAGE_BOUND)]
        return np.concatenate(parts, dtype=np.float32)

    def metrics(self) -> dict[str, float]:
        """The episode's figures over its scored time so far."""
        return self._first_metrics()

    def render(self) -> Any:
        return self._frame()

    def _in_order(self, actions: Mapping[str, ArrayLike]) -> Floats:
        agents = self.possible_agents
        try:
            if len(actions) == len(agents):
                return np.array([actions[agent] for agent in agents], np.float64).reshape(1, len(agents))
        except (KeyError, IndexError, TypeError, ValueError):
            pass  # the slow path names the fault
        if not isinstance(actions, Mapping):
            raise InputError(f"Actions must be a dict with a number for each agent, not {type(actions).__name__}.")
        if odd := sorted(map(str, set(agents) ^ set(actions))):
            raise InputError(f"Give one action for each agent and no others. Missing or unknown: {', '.join(odd)}.")
        return np.array([[_one_number(agent, actions[agent]) for agent in agents]])


def _one_number(agent: str, action: ArrayLike) -> float:
    try:
        return float(np.asarray(action, np.float64).item())
    except (TypeError, ValueError):
        raise InputError(f"The action of {agent} must be one number, of shape (1,), not {action!r}.") from None
