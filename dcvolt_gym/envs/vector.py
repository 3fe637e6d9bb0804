"""The native Gymnasium vector environment."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dcvolt_gym.control.policy import context_for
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
from dcvolt_gym.support.arrays import Bools, Floats, Floats32
from dcvolt_gym.support.errors import InputError


class VoltageVectorEnv(SimulatorView, VectorEnv[Floats32, Any, Any]):
    """A batch of `num_envs` copies of `VoltageEnv`, stepped in one kernel call. Any batteries' rows come last.

    Args:
        task, split, render_mode, step_info, variations: As for `VoltageEnv`.
        episodes, action_scale, residual, log_reward: Likewise. The envs take the `episodes` in turn.
        num_envs: The batch's size.
        reward: "team" gives rewards `(envs,)`, and "local" each agent's own share, `(envs, agents)`.
        autoreset_mode: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: Cut episodes short, as Gymnasium's `TimeLimit` does. For longer ones give `duration_s`.
        threads: Share the envs among threads, with the same results.

    >>> import gymnasium, dcvolt_gym
    >>> envs = gymnasium.make_vec("dcvolt/Overswing-v0", num_envs=4, reward="local")
    >>> observations, _ = envs.reset(seed=0)
    >>> rewards = envs.step(envs.action_space.sample())[1]
    >>> observations.shape, rewards.shape, envs.unwrapped.state().shape
    ((4, 8, 5), (4, 8), (4, 73))
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012 (Gymnasium's interface)

    def __init__(
        self,
        task: Task,
        num_envs: int = 1,
        *,
        split: str = "train",
        reward: str = "team",
        step_info: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int = 1,
        render_mode: str | None = None,
        episodes: int | None = None,
        action_scale: float = 1.0,
        residual: str | None = None,
        log_reward: bool | float = False,
        **variations: Any,
    ) -> None:
        self.autoreset_mode, local = _autoreset_mode(autoreset_mode), wants_local(reward)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        aids: dict[str, Any] = {"action_scale": action_scale, "residual": residual, "log_reward": log_reward}
        options: dict[str, Any] = {"time_limit": max_episode_steps, "cycle": episodes, "keep_voltages": local}
        self._open(task, variations, render_mode, num_envs, split, threads=threads, **options, **aids)
        plant, self.num_envs = self._simulator.plant, num_envs
        self.single_observation_space = observation_box(plant)
        self.single_action_space = action_box(plant.agents, self._wiring, plant)
        self.single_state_space = state_box(plant)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._local_reward = LocalReward(self._simulator) if local else None
        self._step_info, self._started = step_info, False
        self._waiting: list[int] = []  # envs whose episodes are over
        self._attributes: dict[str, list[Any]] = {}
        self.paused: Bools | None = None  # the envs that steps leave out, which only TorchRL's adapter sets

    @property
    def state_space(self) -> Any:
        """The space of `state()`."""
        return batch_space(self.single_state_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Begin episodes.

        Args:
            seed: Env `i` takes `seed + i`. Or give one for each env. Without one, each begins its next episode.
            options: "episode" is as for `VoltageEnv.reset`: one number, or one for each env. "reset_mask" holds a
                boolean for each env, and the others carry on.

        Returns:
            The observations `(envs, agents, 5)`, and `info`.

        These are the first three episodes that `dcvolt bench` plays:

        >>> import dcvolt_gym
        >>> envs = dcvolt_gym.make_vec("Overswing", 3, split="test")
        >>> envs.reset(seed=[0, 0, 0], options={"episode": [0, 1, 2]})[0].shape
        (3, 8, 5)
        """
        seeds, mask = self._each(seed, check_seed, "seed", apart=1), self._mask(options)
        episodes = self._each((options or {}).get("episode"), check_episode, "episode")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        observations = self._simulator.observations()
        for env in np.flatnonzero(mask).tolist():
            self._simulator.begin(env, observations, seeds[env], episodes[env])
        self._started, self._waiting = True, np.flatnonzero(self._simulator.over).tolist()
        self._simulator.record()
        return observations, _masked(dict.fromkeys(STEP_FIGURES, 0.0), mask) if self._step_info else {}

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        """Step every env.

        Args:
            actions: `(envs, agents)`, clipped to [-1, 1].

        Returns:
            What `VoltageEnv.step` does, with a first axis for the envs. As in all of Gymnasium's vector envs,
            `info["_cost"]` says which envs have an entry in `info["cost"]`.

        >>> import dcvolt_gym
        >>> envs = dcvolt_gym.make_vec("Overswing", 2, duration_s=1)
        >>> _ = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
        >>> truncated.tolist(), info["cost"].shape
        ([True, True], (2,))
        """
        if not self._started:
            raise ResetNeeded("Call reset() before step().")
        if self._waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            for env in self._waiting:
                if self.paused is None or not self.paused[env]:
                    raise ResetNeeded(f"The episode of env {env} is over. Reset it with options['reset_mask'].")
        simulator = self._simulator
        observations, team, ended = simulator.step(actions) if self.paused is None else self._step_some(actions)
        rewards = team
        if self._local_reward:
            rewards = self._local_reward(team)
            rewards[self._waiting] = 0.0
        rewards = self._shaped(rewards)
        self._restart_waiting(observations)
        if self.max_episode_steps < simulator.plant.steps or self.paused is not None:
            ended = simulator.cut_short()
        figures = simulator.step_figures() if self._step_info else None
        info = _masked(figures, np.ones(self.num_envs, bool)) if figures else {}
        if not ended:
            return observations, rewards, np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool), info

        over, terminated = simulator.over.copy(), simulator.collapsed.copy()
        self._waiting = np.flatnonzero(over).tolist()
        self._finish()
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for env in self._waiting:
                final[env] = observations[env].copy()
            for name in figures or ():
                info[name][over] = 0.0
            last = _masked(figures or self._finished, over)
            info |= {"final_obs": final, "_final_obs": over.copy(), "final_info": last, "_final_info": over.copy()}
            self._restart_waiting(observations)
        return observations, rewards, terminated, over & ~terminated, info or _masked(self._finished, over)

    def state(self) -> Floats32:
        """Return a central critic's state: for each env all agents' rows, then every node's voltage on their scale.

        Where each episode has its own feeder, there is a place for each node of the largest, and those it lacks are 0.
        """
        return self._simulator.state()

    def metrics(self, *, finished: bool = False) -> dict[str, Floats]:
        """Return what `VoltageEnv.metrics` gives, with an entry for each env in each figure."""
        return self._metrics(finished)

    def render(self) -> Any:
        """Return a frame for each env."""
        return tuple(map(self._simulator.frame, range(self.num_envs)))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return each env's attribute `name`, or that method's result, as Gymnasium's `SyncVectorEnv` does.

        >>> import dcvolt_gym
        >>> dcvolt_gym.make_vec("Overswing", 2).call("max_episode_steps")
        (1200, 1200)
        """
        readers = self._readers()
        if name not in self._attributes and name not in readers:
            known = ", ".join([*readers, *self._attributes])
            raise AttributeError(
                f"The envs share one simulator, and have no '{name}' of their own. They have: {known}."
            )
        found = self._attributes.get(name) or map(readers[name], range(self.num_envs))
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return each env's attribute `name`."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give the envs an attribute of your own: one value for all, or a list or tuple with one for each."""
        if name in self._readers():
            raise InputError(f"The envs' {name} is fixed when they are made. Make new ones.")
        values = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"Give one value, or one for each of the {self.num_envs} envs, not {len(values)}.")
        self._attributes[name] = values

    def _readers(self) -> dict[str, Callable[[int], Any]]:
        shared = ("scenario", "spec", "metadata", "render_mode", "max_episode_steps")
        sources = {name: name for name in shared}
        sources |= {f"{kind}_space": f"single_{kind}_space" for kind in ("observation", "action", "state")}
        return {
            **{name: partial(lambda source, env: getattr(self, source), source) for name, source in sources.items()},
            "context": self._context_of,
            "render": lambda env: partial(self._simulator.frame, env),
            "state": lambda env: self.state()[env],
            "metrics": lambda env: lambda **options: of_env(self.metrics(**options), env),
        }

    def _step_some(self, actions: ArrayLike) -> tuple[Floats32, Floats, int]:
        """The simulator leaves envs that are over as they are, so the paused ones pass for that."""
        simulator, paused = self._simulator, self.paused
        were_over, simulator.over[paused] = simulator.over[paused], True
        try:
            stepped = simulator.step(actions)
        finally:
            simulator.over[paused] = were_over
        self._waiting = []  # they go on waiting, and are listed again after the step
        return stepped

    def _context_of(self, env: int) -> Any:
        return context_for(self._simulator.plant_of(env), 1, self._simulator.episodes[env])

    def _restart_waiting(self, observations: Floats32) -> None:
        for env in self._waiting:
            self._simulator.start(env, observations)
        self._waiting = []
        self._simulator.record()

    def _each(self, given: Any, check: Callable[[Any], int | None], what: str, apart: int = 0) -> list[int | None]:
        if np.ndim(given) == 0:
            first = check(given)
            return [None if first is None else first + apart * env for env in range(self.num_envs)]
        if len(given) != self.num_envs:
            raise InputError(f"Give one {what}, or one for each of the {self.num_envs} envs, not {len(given)}.")
        return [check(each) for each in given]

    def _mask(self, options: dict[str, Any] | None) -> Bools:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of shape {mask.shape}.")
        if not (self._started or mask.all()):
            raise ResetNeeded("Reset all envs once before resetting some of them.")
        return mask


def _masked(figures: Mapping[str, Floats | float], mask: Bools) -> dict[str, Any]:
    """Batch an info as Gymnasium does: `_name` says which envs have an entry in `name`."""
    info: dict[str, Any] = {}
    for name, values in figures.items():
        info[name], info[f"_{name}"] = np.where(mask, values, 0.0), mask.copy()
    return info


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        choices = ", ".join(repr(known.value) for known in AutoresetMode)
        raise InputError(f"There is no autoreset mode {mode!r}. Choose from {choices}.") from None
