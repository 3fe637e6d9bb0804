"""Train Stable-Baselines3's PPO, export it and rank it: python examples/sb3_ppo.py [TASK [SEED]]

TASK is FieldSite by default, where one network serves every inverter. On BatterySite it steers the batteries. Needs the
`train` extra.
"""

import sys
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import dcvolt_gym
from dcvolt_gym.learn import export
from dcvolt_gym.learn.vec_env import make_vec_env

AIDS = {"features": True, "residual": "tuned-droop", "action_scale": 0.3, "log_reward": True, "reward": "local"}
# Most of a battery task's cost is the batteries', and they need their whole range of actions.
FOR_BATTERIES = {"steers": "batteries", "action_scale": 1.0}


def train(task: str, seed: int, steps: int, **changes: Any) -> PPO:
    """`steps` is counted as Stable-Baselines3 counts: one for each agent of each feeder."""
    aids = AIDS | (FOR_BATTERIES if task.startswith("Battery") else {}) | changes

    def feeders(count: int, split: str, episodes: int | None = None) -> VecEnv:
        slots = make_vec_env(task, count, split=split, episodes=episodes, **aids)
        return VecNormalize(slots, training=split == "train", gamma=0.97)

    torch.set_num_threads(1)  # a network this small gains nothing from more
    env, validation = feeders(64, "train"), feeders(16, "validation", episodes=16)
    # An episode for each slot. The default of five would be five inverters of one feeder.
    watch = EvalCallback(validation, n_eval_episodes=validation.num_envs, eval_freq=steps // env.num_envs // 2)
    network = {"activation_fn": torch.nn.ReLU, "log_std_init": -1.0}
    options = {"n_steps": 64, "batch_size": 4096, "n_epochs": 2, "gamma": 0.97, "gae_lambda": 0.9}
    # Feeder i takes seed + i, so runs need seeds that lie far apart.
    model = PPO("MlpPolicy", env, lambda left: 1e-3 * left, policy_kwargs=network, seed=1000 * seed, **options)
    return model.learn(steps, callback=watch)


def main(task: str = "FieldSite", seed: int = 0, steps: int = 1_500_000, episodes: int = 32, **changes: Any) -> None:
    folder = export(train(task, seed, steps, **changes), f"runs/my-ppo-{task}/seed{seed}")
    board = dcvolt_gym.evaluate({"my-ppo": folder}, tasks=task, split="validation", episodes=episodes)
    for entry in board["entries"]:
        (figures,) = entry["tasks"].values()
        print(f"{entry['policy']}: cost {figures['cost']['mean']:.2e}")


if __name__ == "__main__":
    main(*sys.argv[1:2], *map(int, sys.argv[2:]))
