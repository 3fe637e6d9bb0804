"""The batched simulator as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from dcvolt_gym.control.learned.features import BOUND
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.control.policy import Context, running_context
from dcvolt_gym.envs.aids import aided_wiring, inputs_named, knee_of, logarithmic
from dcvolt_gym.envs.common import (
    METADATA,
    STEP_FIGURES,
    action_box,
    check_episode,
    check_render_mode,
    observation_box,
    of_env,
    varied_plant,
)
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.local_reward import LocalReward, wants_local
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step.layout import VOLTAGE_BOUND
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError


def make_vec_env(
    tasks: Task | Sequence[Task],
    envs: int = 16,
    *,
    track: str = "local",
    reward: str = "team",
    features: bool | int = False,
    split: str = "train",
    flatten: bool = True,
    step_info: bool = False,
    steers: str = "all",
    max_episode_steps: int | None = None,
    render_mode: str | None = None,
    episodes: int | None = None,
    action_scale: float = 1.0,
    residual: str | None = None,
    log_reward: bool | float = False,
    **variations: Any,
) -> VecEnv:
    """Make the batched simulator a Stable-Baselines3 `VecEnv`, which counts each of its slots as an env.

    Args:
        tasks: A task's name or id, a scenario file or a `Scenario`, or a list of them.
        envs: The feeders for each task. After `seed(s)`, feeder `i` takes seed `s + i`.
        track: "local" has a slot for each agent, so that all share one network, with the PettingZoo env's spaces.
            A feeder's batteries follow its inverters. "central" has a slot for each feeder.
        reward: "team", or on the local track "local" for each agent's own share.
        features: Observe `LocalFeatures` in place of the raw rows. A number is a version, as for `with_features`.
        split: "train", "validation" or "test".
        flatten: False keeps a central observation's shape `(agents, columns)`, as the Gymnasium env has it.
        step_info: Put the step's `violation` and `effort` into every info.
        steers: "batteries" leaves only those as agents. The inverters then follow `residual`, or rest.
        max_episode_steps: Cut episodes short. For longer ones give `duration_s`.
        render_mode: None, or "rgb_array" for a frame of each feeder.
        episodes: Cycle through the split's first so many episodes of each task. Each `reset` begins the cycle anew.
        action_scale, residual, log_reward: The aids of `dcvolt_gym.make`. A tuned rule has the first task's setting.
        variations: `profile`, `trace`, `physics` or `duration_s`, in place of each task's.

    Returns:
        A `VecEnv`. A slot's last info holds its feeder's metrics, and the `episode` entry of a `Monitor`, whose
        return is that of the plain reward. With one task, its `context` is that of the episodes now running.

    >>> from dcvolt_gym.learn.vec_env import make_vec_env
    >>> env = make_vec_env("Overswing", envs=2, reward="local", duration_s=600)
    >>> env.num_envs, env.reset().shape
    (16, (16, 5))
    """
    plants = [varied_plant(task, variations, make_vec_env) for task in ([tasks] if isinstance(tasks, Task) else tasks)]
    if not plants:
        raise InputError("make_vec_env needs a task. Name at least one.")
    if steers not in ("all", "batteries"):
        raise InputError(f"steers is 'all' or 'batteries', not {steers!r}.")
    fields = {"track": track, "inputs": inputs_named(features)} | ({} if steers == "all" else {"steers": steers})
    wiring = aided_wiring(plants, action_scale, residual, **fields)
    options: dict[str, Any] = {
        "flatten": flatten,
        "step_info": step_info,
        "log_reward": log_reward,
        "render_mode": render_mode,
    }
    return FeederVecEnv(plants, envs, wiring, reward, split, cycle=episodes, time_limit=max_episode_steps, **options)


class _RawBox(spaces.Box):
    """Models from release 0.1 hold the voltages' bound in every column, and load only onto a space equal to theirs."""

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) or spaces.Box(-VOLTAGE_BOUND, VOLTAGE_BOUND, self.shape).__eq__(other)

    def __reduce__(self) -> Any:
        return spaces.Box, (self.low, self.high), vars(self)


def _slot_box(plants: Sequence[Plant], wiring: Wiring, flatten: bool) -> spaces.Box:
    rows = len(plants[0].agent_kinds[wiring.rows_of(plants[0].agent_kinds)]) if wiring.track == "central" else 1
    shape = (rows * wiring.inputs_per_agent,) if flatten or wiring.track == "local" else (rows, wiring.inputs_per_agent)
    if wiring.inputs != "raw":
        return spaces.Box(-BOUND, BOUND, shape)
    high = np.resize(np.max([observation_box(plant).high[0] for plant in plants], axis=0), shape)
    return _RawBox(-high, high)


class FeederVecEnv(VecEnv):
    """Episodes restart in the step that ends them. The last info of each slot holds the episode's metrics."""

    batch_class = TaskBatch

    def __init__(
        self,
        plants: Sequence[Plant],
        envs: int,
        wiring: Wiring,
        reward: str,
        split: str = "train",
        *,
        flatten: bool = True,
        step_info: bool = False,
        log_reward: bool | float = False,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        local, self._knee = wants_local(reward), knee_of(log_reward)
        self.render_mode = check_render_mode(render_mode, METADATA["render_modes"])
        options |= {"keep_voltages": local, "renders": bool(render_mode)}
        if wiring.track == "central" and local:
            raise InputError("A central policy has one reward for each feeder. Use the team reward.")
        if wiring.track == "central" and len({tuple(map(str, plant.agent_names)) for plant in plants}) > 1:
            raise InputError("A central policy needs the same inverter buses in every task. Train on fewer tasks.")
        self._batches = [self.batch_class(plant, envs, wiring, split, **options) for plant in plants]
        self._local_rewards = [LocalReward(batch.simulator) if local else None for batch in self._batches]
        *self._firsts, slots = accumulate((batch.slots for batch in self._batches), initial=0)
        self._attributes: dict[str, dict[int, Any]] = {}  # that some slots have of their own
        space = _slot_box(plants, wiring, flatten)
        super().__init__(slots, space, action_box(self._batches[0].interface.outputs, wiring, plants[0]))
        self.metadata = dict(METADATA)
        self._slot_shape, self._step_info, self._made_at = (*space.shape[:-1], -1), step_info, time.time()
        self._returns, self._lengths = np.zeros(slots), np.zeros(slots, np.int64)
        self.staggered = False  # whether reset spreads the envs over the episode's length

    @property
    def context(self) -> Context:
        """What to pass to a policy's `reset`, after the env's. Its envs are the feeders."""
        if len(self._batches) > 1:
            raise AttributeError("Each task has a context of its own. Make an env for the one that you need.")
        return running_context(self._batches[0].simulator)

    def reset(self) -> Floats32:
        feeder = 0
        for batch, first in zip(self._batches, self._firsts, strict=True):
            # Feeder i takes seed + i, however many slots it has, and the options of its first slot.
            options = self._options[first : first + batch.slots : batch.interface.slots_per_env]
            episodes = [check_episode(each.get("episode")) for each in options]
            batch.simulator.rewind()
            batch.reset(self._seeds[feeder : feeder + batch.simulator.envs], episodes)
            feeder += batch.simulator.envs
            if self.staggered:
                batch.stagger()
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0.0, 0
        self.reset_infos = [dict.fromkeys(STEP_FIGURES if self._step_info else (), 0.0) for _ in range(self.num_envs)]
        return self._inputs()

    def step_async(self, actions: Any) -> None:
        self._actions = np.asarray(actions)
        if self._actions.size != self.num_envs * self._batches[0].interface.outputs or np.isnan(self._actions).any():
            raise InputError(f"Actions must be numbers, not NaN: {self.num_envs} rows of {self.action_space.shape}.")

    def step_wait(self) -> VecEnvStepReturn:
        rewards, dones = np.empty(self.num_envs, np.float32), np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        self._lengths += 1
        for batch, first, local in zip(self._batches, self._firsts, self._local_rewards, strict=True):
            own, per_env = slice(first, first + batch.slots), batch.interface.slots_per_env
            team = batch.step(self._actions[own])
            rewards[own] = local(team)[:, batch.interface.rows].ravel() if local else team.repeat(per_env)
            self._returns[own] += rewards[own]
            if self._step_info:
                figures = batch.simulator.step_figures()
                infos[own] = [of_env(figures, slot // per_env) for slot in range(batch.slots)]
            for ending in batch.restart_ended():
                for slot, last in enumerate(ending.inputs, first + batch.slots_of(ending.env).start):
                    dones[slot] = True
                    infos[slot] |= self._end(slot, last, ending.metrics)
        return self._inputs(), logarithmic(rewards / -self._knee) if self._knee else rewards, dones, infos

    def _end(self, slot: int, last: Floats32, metrics: dict[str, float]) -> dict[str, Any]:
        episode = {"r": self._returns[slot].item(), "l": self._lengths[slot].item(), "t": time.time() - self._made_at}
        self._returns[slot], self._lengths[slot] = 0.0, 0
        return metrics | {
            "episode": episode,
            "terminal_observation": last.reshape(self._slot_shape),
            "TimeLimit.truncated": not metrics["collapsed"],
        }

    def _inputs(self) -> Floats32:
        return np.concatenate([batch.inputs for batch in self._batches]).reshape(self.num_envs, *self._slot_shape)

    def get_images(self) -> list[Any]:
        """Return a frame for each feeder, however many slots it has."""
        return [batch.simulator.frame(env) for batch in self._batches for env in range(batch.simulator.envs)]

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        own = self._attributes.get(attr_name, {})
        return [own[slot] if slot in own else getattr(self, attr_name) for slot in self._slots(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is None:
            self._attributes.pop(attr_name, None)
            setattr(self, attr_name, value)
        else:
            self._attributes.setdefault(attr_name, {}).update(dict.fromkeys(self._slots(indices), value))

    def _slots(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("The slots share one simulator, so they have no methods of their own.")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """This env does a `Monitor`'s work, so it answers that it has one."""
        return [wrapper_class is Monitor for _ in self._slots(indices)]
