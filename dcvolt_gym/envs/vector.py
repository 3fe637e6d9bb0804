"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dcvolt_gym.envs.common import METADATA, SimulatorView, action_box, check_seed, observation_box
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Bools, Floats, Floats32
from dcvolt_gym.support.errors import InputError


class VoltageVectorEnv(SimulatorView, VectorEnv[Floats32, Any, Any]):
    """`num_envs` copies of `VoltageEnv`, stepped in one kernel call. Env `i` is seeded with `seed + i`.

    `threads` above 1 shares the envs among threads, with the same results. `render` shows env 0.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012 (Gymnasium's interface)

    def __init__(
        self,
        task: Task,
        num_envs: int = 1,
        *,
        split: str = "train",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        render_mode: str | None = None,
        **variations: Any,
    ) -> None:
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self._open(task, variations, render_mode, num_envs, split, threads=threads)
        plant, self.num_envs = self._simulator.plant, num_envs
        self.single_observation_space = observation_box(plant, plant.agents)
        self.single_action_space = action_box(plant.agents)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._started = False
        self._waiting: list[int] = []  # envs whose episodes are over

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        seeds, envs = self._seeds(seed), self._masked(options)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        observations = self._simulator.observations()
        for env in envs:
            self._simulator.start(env, observations, seeds[env])
        self._started, self._waiting = True, np.flatnonzero(self._simulator.over).tolist()
        self._record()
        return observations, {}

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        if not self._started:
            raise ResetNeeded("Call reset() before step().")
        if self._waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(f"The episode of env {self._waiting[0]} is over. Reset it with options['reset_mask'].")
        simulator = self._simulator
        observations, rewards, ended = simulator.step(actions)
        self._restart_waiting(observations)
        if not ended:
            return observations, rewards, np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool), {}

        over, terminated = simulator.over.copy(), simulator.collapsed.copy()
        self._waiting = np.flatnonzero(over).tolist()
        info: dict[str, Any] = {}
        for name, values in simulator.metrics().items():
            info[name], info[f"_{name}"] = np.where(over, values, 0.0), over.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for env in self._waiting:
                final[env] = observations[env].copy()
            info = {"final_obs": final, "_final_obs": over.copy(), "final_info": info, "_final_info": over.copy()}
            self._restart_waiting(observations)
        return observations, rewards, terminated, over & ~terminated, info

    def render(self) -> Any:
        return (self._frame(),)

    def _restart_waiting(self, observations: Floats32) -> None:
        for env in self._waiting:
            self._simulator.start(env, observations)
        self._waiting = []
        self._record()

    def _record(self) -> None:
        if self._recorder:
            self._recorder()

    def _seeds(self, seed: Any) -> list[int | None]:
        if np.ndim(seed) == 0:
            first = check_seed(seed)
            return [None if first is None else first + env for env in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"Give one seed, or one for each of the {self.num_envs} envs, not {len(seed)}.")
        return [check_seed(each) for each in seed]

    def _masked(self, options: dict[str, Any] | None) -> list[int]:
        if not options or "reset_mask" not in options:
            return list(range(self.num_envs))
        mask = np.asarray(options["reset_mask"])
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of shape {mask.shape}.")
        if not (self._started or mask.all()):
            raise ResetNeeded("Reset all envs once before resetting some of them.")
        envs: list[int] = np.flatnonzero(mask).tolist()
        return envs


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        choices = ", ".join(repr(known.value) for known in AutoresetMode)
        raise InputError(f"There is no autoreset mode {mode!r}. Choose from {choices}.") from None
