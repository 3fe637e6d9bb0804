"""The ids, and making environments from any task. Classes are named by string, so that importing stays cheap."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import gymnasium
import pettingzoo
from gymnasium.envs.registration import EnvSpec

from dcvolt_gym.support.paths import task_names

if TYPE_CHECKING:
    from dcvolt_gym.envs.parallel import VoltageParallelEnv
    from dcvolt_gym.sim.tasks import Task

# The environment enforces call order and checks its input itself, faster than the wrappers would.
_SPEC: dict[str, Any] = {
    "entry_point": "dcvolt_gym.envs.single:VoltageEnv",
    "vector_entry_point": "dcvolt_gym.envs.vector:VoltageVectorEnv",
    "order_enforce": False,
    "disable_env_checker": True,
}
_OWN_SCENARIO = EnvSpec("dcvolt/Scenario", **_SPEC)


def register() -> None:
    for name in task_names():
        gymnasium.register(f"dcvolt/{name}", kwargs={"task": name}, **_SPEC)
        if hasattr(pettingzoo, "register"):  # older releases have no registry
            entry_point = "dcvolt_gym.envs.parallel:VoltageParallelEnv"
            pettingzoo.register("parallel", f"dcvolt/{name}", entry_point, kwargs={"task": name})


def make(task: Task, **options: Any) -> gymnasium.Env[Any, Any]:
    """`gymnasium.make` for a task's name, its id, a scenario file or a `Scenario`."""
    return gymnasium.make(_OWN_SCENARIO, task=task, **options)


def make_vec(task: Task, num_envs: int = 1, **options: Any) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    """`gymnasium.make_vec` for a task's name, its id, a scenario file or a `Scenario`."""
    return gymnasium.make_vec(_OWN_SCENARIO, num_envs, task=task, **options)


def parallel_env(task: Task, **options: Any) -> VoltageParallelEnv:
    """The PettingZoo form of a task's name, its id, a scenario file or a `Scenario`."""
    from dcvolt_gym.envs.parallel import VoltageParallelEnv

    return VoltageParallelEnv(task, **options)
