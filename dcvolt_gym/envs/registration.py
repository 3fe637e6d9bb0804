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
    """Make the Gymnasium env of any task, as `gymnasium.make` does for an id.

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        options: `split`, `episodes`, `step_info`, `render_mode`; `profile`, `trace`, `physics`, `duration_s`; the aids
            `action_scale`, `residual` and `log_reward`; and those of `gymnasium.make`, such as `max_episode_steps`.

    Returns:
        A Gymnasium env. `help(env.unwrapped)` describes its observations, actions, reward and keywords.

    >>> import dcvolt_gym
    >>> env = dcvolt_gym.make("Overswing", split="validation", duration_s=2400)
    >>> env.spec.id, env.spec.max_episode_steps
    ('dcvolt/Overswing-v0', 2400)
    """
    return gymnasium.make(_spec_of(task), task=task, **options)


def make_vec(task: Task, num_envs: int = 1, **options: Any) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    """Make the vector env of any task, as `gymnasium.make_vec` does for an id.

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        num_envs: The batch's size.
        options: Those of `make`, and `reward`, `autoreset_mode` and `threads`.

    Returns:
        A native Gymnasium vector env. `help(envs.unwrapped)` describes its keywords.

    >>> import dcvolt_gym
    >>> envs = dcvolt_gym.make_vec("Overswing", 64, autoreset_mode="SameStep")
    >>> envs.reset(seed=0)[0].shape
    (64, 8, 5)
    """
    return gymnasium.make_vec(_spec_of(task), num_envs, task=task, **options)


def parallel_env(task: Task, **options: Any) -> VoltageParallelEnv:
    """Make the PettingZoo env of any task, with an agent for each device.

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        options: Those of `make`, with `max_cycles` for `max_episode_steps`, and `reward`.

    Returns:
        A PettingZoo parallel env. `help(env)` describes its keywords.

    >>> import dcvolt_gym
    >>> env = dcvolt_gym.parallel_env("Overswing", duration_s=60)
    >>> observations, infos = env.reset(seed=0)
    >>> while env.agents:
    ...     observations, *_ = env.step({agent: -0.1 * observations[agent][:1] for agent in env.agents})
    >>> env.metrics()["cost"] > 0
    True
    """
    from dcvolt_gym.envs.parallel import VoltageParallelEnv

    return VoltageParallelEnv(task, **options)


def _spec_of(task: Task) -> EnvSpec:
    from dcvolt_gym.sim.tasks import shipped_name

    name = shipped_name(task) if isinstance(task, str) else None
    return gymnasium.spec(f"dcvolt/{name}") if name else _OWN_SCENARIO
