"""The PettingZoo parallel environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from dcvolt_gym.envs.common import (
    METADATA,
    STEP_FIGURES,
    SimulatorView,
    action_box,
    check_episode,
    check_seed,
    observation_box,
    of_env,
    state_box,
)
from dcvolt_gym.sim.local_reward import LocalReward, wants_local
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError

Infos = dict[str, dict[str, Any]]


class VoltageParallelEnv(SimulatorView, ParallelEnv):  # type: ignore[misc]
    """The PettingZoo form of `VoltageEnv`, with an agent and an action `(1,)` for each row.

    The agents are `inverter_<bus>`, and then `battery_<site>`, with sites counted from 1.

    Infos have the same keys throughout, since some trainers cannot take keys that appear later. So they stay empty
    without `step_info`, and `metrics()` gives the episode's figures.

    Args:
        task, split, step_info, episodes, action_scale, residual, log_reward, variations: As for `VoltageEnv`.
        reward: "team" gives every agent the feeder's reward, and "local" its own share.
        max_cycles: Cut episodes short after so many steps. For longer ones give `duration_s`.
        render_mode: None, "rgb_array", or "human" for a window that follows the episode.

    >>> import dcvolt_gym
    >>> env = dcvolt_gym.parallel_env("Overswing", reward="local")
    >>> env.possible_agents[:2], env.observation_space("inverter_13").shape, env.max_cycles
    (['inverter_13', 'inverter_18'], (5,), 1200)
    """

    metadata = {  # noqa: RUF012 (PettingZoo's interface)
        **METADATA,
        "render_modes": ["rgb_array", "human"],
        "name": "dcvolt",
        "is_parallelizable": True,
    }

    def __init__(
        self,
        task: Task,
        *,
        split: str = "train",
        reward: str = "team",
        step_info: bool = False,
        max_cycles: int | None = None,
        render_mode: str | None = None,
        episodes: int | None = None,
        action_scale: float = 1.0,
        residual: str | None = None,
        log_reward: bool | float = False,
        **variations: Any,
    ) -> None:
        aids: dict[str, Any] = {"action_scale": action_scale, "residual": residual, "log_reward": log_reward}
        self._open(
            task, variations, render_mode, 1, split, time_limit=max_cycles, cycle=episodes, keep_voltages=True, **aids
        )
        plant, self.max_cycles = self._simulator.plant, self.max_episode_steps
        self._step_info, self._steps_left = step_info, 0
        self._window: Any = None
        self._local_reward = LocalReward(self._simulator) if wants_local(reward) else None
        self.possible_agents = plant.agent_names
        self.agents: list[str] = []
        rows = observation_box(plant)
        self.observation_spaces = dict(zip(self.possible_agents, map(spaces.Box, rows.low, rows.high), strict=True))
        self.action_spaces = {agent: action_box(1, self._wiring, plant) for agent in self.possible_agents}
        self.state_space = state_box(plant)
        self._all_false = dict.fromkeys(self.possible_agents, False)

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats32], Infos]:
        """Begin an episode. `seed` and `options` are as for `VoltageEnv.reset`. Returns observations and infos.

        >>> import dcvolt_gym
        >>> observations, infos = dcvolt_gym.parallel_env("Overswing").reset(seed=0, options={"episode": 3})
        >>> observations["inverter_22"].shape, infos["inverter_22"]
        ((5,), {})
        """
        observations = self._simulator.new_observations()
        self._simulator.begin(0, observations, check_seed(seed), check_episode((options or {}).get("episode")))
        self.agents, self._steps_left = list(self.possible_agents), self.max_cycles
        self._watch()
        figures = dict.fromkeys(STEP_FIGURES, 0.0) if self._step_info else {}
        return dict(zip(self.agents, observations[0], strict=True)), {agent: figures.copy() for agent in self.agents}

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[dict[str, Floats32], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Take one number in [-1, 1] for each agent. Returns what `VoltageEnv.step` does, each as a dict by agent.

        With `step_info`, every agent's info holds the whole feeder's `violation` and `effort`.

        >>> import dcvolt_gym
        >>> env = dcvolt_gym.parallel_env("Overswing", max_cycles=1)
        >>> _ = env.reset(seed=0)
        >>> observations, rewards, terminated, truncated, infos = env.step(dict.fromkeys(env.agents, 0.5))
        >>> truncated["inverter_22"], env.agents
        (True, [])
        """
        if not self.agents:
            raise ResetNeeded("No episode is running. Call reset() before step().")
        agents, simulator = self.possible_agents, self._simulator
        observations, team, ended = simulator.apply(self._in_order(actions))
        self._steps_left -= 1
        if self.render_mode:
            self._watch()
        if self._local_reward:
            rewards = dict(zip(agents, self._shaped(self._local_reward(team))[0].tolist(), strict=True))
        else:
            rewards = dict.fromkeys(agents, self._shaped(team).item())
        terminated, truncated = self._all_false.copy(), self._all_false.copy()
        if ended or not self._steps_left:
            (terminated if simulator.collapsed[0] else truncated).update(dict.fromkeys(agents, True))
            self.agents, simulator.over[0] = [], True
            self._finish()
        rows = dict(zip(agents, observations[0], strict=False))
        figures = of_env(simulator.step_figures()) if self._step_info else {}
        return rows, rewards, terminated, truncated, {agent: figures.copy() for agent in agents}

    def state(self) -> Floats32:
        """Return a central critic's state: all agents' rows, then every node's true voltage on their scale."""
        state: Floats32 = self._simulator.state()[0]
        return state

    def metrics(self, *, finished: bool = False) -> dict[str, float]:
        """Return the episode's figures. Under a trainer that resets for you, ask for `finished=True`."""
        return of_env(self._metrics(finished))

    def render(self) -> Any:
        """Return an RGB image. In the "human" mode it goes to the window, and the result is None."""
        frame = self._simulator.frame()
        if self.render_mode != "human":
            return frame
        from dcvolt_gym.envs.window import Window

        self._window = self._window or Window(frame)
        return self._window.show(frame)

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def _watch(self) -> None:
        self._simulator.record()
        if self.render_mode == "human":
            self.render()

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
