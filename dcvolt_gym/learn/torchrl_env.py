"""The native vector env as a TorchRL env with a batch dimension."""

from __future__ import annotations  # the manual is built with stand-ins for torch's types

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from dcvolt_gym.envs.common import STEP_FIGURES
from dcvolt_gym.envs.vector import VoltageVectorEnv
from dcvolt_gym.envs.wrappers import with_features
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Bools, Floats, Floats32

GROUP = "agents"


class TorchRLEnv(EnvBase):  # type: ignore[misc]
    """A batch of feeders with the keys of TorchRL's multi-agent tutorials.

    Any batteries' rows follow the inverters', in the same group. Envs that a `"_step"` mask leaves out stand still.

    | Key | Shape |
    |---|---|
    | `("agents", "observation")` | `(envs, agents, 5)`, or `(envs, agents, 36)` with `features` |
    | `("agents", "action")`, `("agents", "reward")` | `(envs, agents, 1)` |
    | `"state"` | `(envs, size)`: the vector env's `state()`, for a central critic |
    | `"done"`, `"terminated"`, `"truncated"` | `(envs, 1)` |
    | `("info", "violation")`, `("info", "effort")` | `(envs, 1)`, with `step_info` |

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        num_envs: The batch's size. After `set_seed(s)`, env `i` takes seed `s + i`.
        features: Observe `LocalFeatures` in place of the raw rows. A number is a version, as for `with_features`.
        step_info: Add the step's violation and effort.
        options: `reward`, `split`, `max_episode_steps`, `duration_s`, the aids and the other keywords of `make_vec`.

    >>> from dcvolt_gym.learn.torchrl_env import TorchRLEnv
    >>> env = TorchRLEnv("Overswing", 4, reward="local")
    >>> tuple(env.rollout(10)["next", "agents", "reward"].shape)
    (4, 10, 8, 1)
    """

    def __init__(
        self, task: Task, num_envs: int = 1, *, features: bool | int = False, step_info: bool = False, **options: Any
    ) -> None:
        feeders = VoltageVectorEnv(task, num_envs, autoreset_mode="Disabled", step_info=step_info, **options)
        super().__init__(device="cpu", batch_size=(num_envs,))
        self.feeders = feeders  # for its `context`, `render` and the like
        self._shown = with_features(feeders, features) if features else feeders
        self.single_action_space = self._shown.single_action_space  # which notes the features and aids
        self._seeds: list[int | None] = [None] * num_envs  # for each env's next reset
        self._figures = STEP_FIGURES if step_info else ()

        self.group_map = {GROUP: feeders.agent_names}
        self.n_agents = len(self.group_map[GROUP])
        self._rows = rows = (num_envs, self.n_agents)

        def for_agents(**specs: Any) -> Composite:
            return Composite({GROUP: Composite(specs, shape=rows)}, shape=self.batch_size)

        observed = for_agents(observation=_bounded(self._shown.observation_space))
        observed["state"] = _bounded(feeders.state_space)
        for name in self._figures:
            observed["info", name] = Unbounded((num_envs, 1))
        self.observation_spec = observed
        self.action_spec = for_agents(action=Bounded(-1.0, 1.0, (*rows, 1)))
        self.reward_spec = for_agents(reward=Unbounded((*rows, 1)))
        flags = {name: Categorical(2, (num_envs, 1), dtype=torch.bool) for name in ("done", "terminated", "truncated")}
        self.done_spec = Composite(flags, shape=self.batch_size)

    def metrics(self, *, finished: bool = False) -> dict[str, Floats]:
        """The vector env's `metrics`. A collector resets for you, so ask it for `finished=True`."""
        return self.feeders.metrics(finished=finished)

    def _set_seed(self, seed: int | None) -> None:
        self._seeds = [None if seed is None else seed + env for env in range(len(self._seeds))]

    def _reset(self, tensordict: TensorDictBase | None = None, options: dict[str, Any] | None = None) -> TensorDict:
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        mask = np.ones(len(self._seeds), bool) if chosen is None else chosen.numpy().ravel()
        observations, info = self._shown.reset(seed=self._seeds, options={**(options or {}), "reset_mask": mask})
        self._seeds = [None if used else seed for used, seed in zip(mask, self._seeds, strict=True)]
        return self._output({"observation": observations}, np.zeros_like(mask), np.zeros_like(mask), info)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        actions = tensordict.get((GROUP, "action")).detach().numpy()[..., 0]
        chosen = tensordict.get("_step", None)
        paused = None if chosen is None or chosen.all() else ~chosen.numpy().ravel()
        self.feeders.paused = paused
        try:
            observations, rewards, terminated, truncated, info = self._shown.step(
                actions if paused is None else np.where(paused[:, None], 0.0, actions)
            )
        finally:
            self.feeders.paused = None
        for values in () if paused is None else (rewards, *(info[name] for name in self._figures)):
            values[paused] = 0.0
        shares = np.empty((*self._rows, 1), np.float32)
        shares[..., 0] = rewards.reshape(len(shares), -1)
        return self._output({"observation": observations, "reward": shares}, terminated, truncated, info)

    def _output(
        self, own: dict[str, Floats32], terminated: Bools, truncated: Bools, info: dict[str, Any]
    ) -> TensorDict:
        flags = {"done": terminated | truncated, "terminated": terminated, "truncated": truncated}
        output: dict[Any, Any] = {name: torch.from_numpy(values[:, None]) for name, values in flags.items()}
        output[GROUP] = TensorDict({name: torch.from_numpy(values) for name, values in own.items()}, self._rows)
        output["state"] = torch.from_numpy(self.feeders.state())
        for name in self._figures:
            output["info", name] = torch.from_numpy(info[name][:, None].astype(np.float32))
        return TensorDict(output, self.batch_size, device=self.device)


def _bounded(box: Any) -> Bounded:
    return Bounded(torch.tensor(box.low), torch.tensor(box.high), box.shape)
