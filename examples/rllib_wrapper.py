"""The PettingZoo env behind RLlib's wrapper and through its checker: python examples/rllib_wrapper.py

RLlib pins Gymnasium, so give `ray[rllib]` a virtual environment of its own. This does not start Ray. To train, pass
`make_env` to `ray.tune.register_env`, and map every agent to one policy.
"""

from typing import Any

from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

import dcvolt_gym


def make_env(config: dict[str, Any]) -> ParallelPettingZooEnv:
    return ParallelPettingZooEnv(dcvolt_gym.with_features(dcvolt_gym.parallel_env(**config)))


def main(task: str = "FieldSite") -> None:
    env = make_env({"task": task, "reward": "local"})
    check_multiagent_environments(env)
    observations, truncated = env.reset(seed=0)[0], {"__all__": False}
    while not truncated["__all__"]:
        observations, _, _, truncated, _ = env.step({agent: -0.1 * row[:1] for agent, row in observations.items()})
    print(f"cost {env.par_env.metrics()['cost']:.2e}")


if __name__ == "__main__":
    main()
