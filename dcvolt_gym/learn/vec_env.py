"""The batched simulator as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from dcvolt_gym.control.features import BOUND
from dcvolt_gym.control.wiring import Wiring
from dcvolt_gym.envs.common import action_box
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.layout import VOLTAGE_BOUND
from dcvolt_gym.sim.local_reward import LocalReward, wants_local
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import Task, load_scenario
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import validate


def make_vec_env(
    tasks: Task | Sequence[Task],
    envs: int = 16,
    *,
    track: str = "local",
    reward: str = "team",
    features: bool = False,
    split: str = "train",
) -> VecEnv:
    """`envs` feeders for each task. The local track has a slot for each inverter, and the central one for each feeder.

    With `features`, observations are the local history features in place of the raw rows.
    """
    plants = [Plant(load_scenario(task)) for task in ([tasks] if isinstance(tasks, Task) else tasks)]
    wiring = validate(Wiring, {"track": track, "inputs": "features-v1" if features else "raw"}, "make_vec_env")
    return FeederVecEnv(plants, envs, wiring, reward, split)


class FeederVecEnv(VecEnv):
    """Episodes restart in the step that ends them. The last info of each slot holds the episode's metrics."""

    render_mode = None

    def __init__(self, plants: Sequence[Plant], envs: int, wiring: Wiring, reward: str, split: str = "train") -> None:
        local = wants_local(reward)
        if wiring.track == "central" and local:
            raise InputError("A central policy has one reward for each feeder. Use the team reward.")
        if wiring.track == "central" and len({tuple(map(str, plant.scenario.inverter_buses)) for plant in plants}) > 1:
            raise InputError("A central policy needs the same inverter buses in every task. Train on fewer tasks.")
        self._batches = [TaskBatch(plant, envs, wiring, split, keep_voltages=local) for plant in plants]
        self._local_rewards = [LocalReward(batch.simulator) if local else None for batch in self._batches]
        *self._firsts, slots = accumulate((batch.slots for batch in self._batches), initial=0)
        interface, bound = self._batches[0].interface, VOLTAGE_BOUND if wiring.inputs == "raw" else BOUND
        super().__init__(slots, spaces.Box(-bound, bound, (interface.inputs,)), action_box(interface.outputs))
        self.staggered = False  # whether reset spreads the envs over the episode's length

    def reset(self) -> Floats32:
        feeder = 0
        for batch in self._batches:
            # Feeder i takes seed + i, however many slots it has.
            batch.reset(self._seeds[feeder : feeder + batch.simulator.envs])
            feeder += batch.simulator.envs
            if self.staggered:
                batch.stagger()
        self._reset_seeds()
        self._reset_options()
        return self._inputs()

    def step_async(self, actions: Any) -> None:
        self._actions = np.asarray(actions)
        if self._actions.size != self.num_envs * self._batches[0].interface.outputs or np.isnan(self._actions).any():
            raise InputError(f"Actions must be numbers, not NaN: {self.num_envs} rows of {self.action_space.shape}.")

    def step_wait(self) -> VecEnvStepReturn:
        rewards, dones = np.empty(self.num_envs, np.float32), np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for batch, first, local in zip(self._batches, self._firsts, self._local_rewards, strict=True):
            own = slice(first, first + batch.slots)
            team = batch.step(self._actions[own])
            rewards[own] = local(team).ravel() if local else team.repeat(batch.interface.slots_per_env)
            for ending in batch.restart_ended():
                truncated = not ending.metrics["collapsed"]
                for slot, last in enumerate(ending.inputs, first + batch.slots_of(ending.env).start):
                    dones[slot] = True
                    infos[slot] = {**ending.metrics, "terminal_observation": last, "TimeLimit.truncated": truncated}
        return self._inputs(), rewards, dones, infos

    def _inputs(self) -> Floats32:
        return np.concatenate([batch.inputs for batch in self._batches])

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("The slots share one simulator, so they have no methods of their own.")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
