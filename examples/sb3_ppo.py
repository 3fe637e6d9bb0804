"""Train Stable-Baselines3's PPO with one network for all inverters, and rank it: python examples/sb3_ppo.py

Needs the `train` extra.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import dcvolt_gym
from dcvolt_gym.learn.vec_env import make_vec_env


def main(task: str = "Overswing", steps: int = 4_000_000, episodes: int = 32, **variations: float) -> None:
    """`steps` is counted as Stable-Baselines3 counts: one for each inverter of each feeder."""

    def feeders(count: int, split: str) -> VecEnv:
        slots = make_vec_env(task, count, reward="local", features=True, split=split, **variations)
        return VecNormalize(slots, training=split == "train")

    train, validation = feeders(16, "train"), feeders(5, "validation")
    # An episode for each slot. The default of five would be five inverters of one feeder.
    watch = EvalCallback(validation, n_eval_episodes=validation.num_envs, eval_freq=steps // train.num_envs // 2)
    options = {"n_steps": 64, "batch_size": 2048, "n_epochs": 3, "gamma": 0.97, "policy_kwargs": {"log_std_init": -2}}
    model = PPO("MlpPolicy", train, seed=0, **options).learn(steps, callback=watch)

    policies = {"my-ppo": dcvolt_gym.from_sb3(model), "none": "none"}
    board = dcvolt_gym.evaluate(policies, tasks=task, split="validation", episodes=episodes, out="results")
    for entry in board["entries"]:
        (figures,) = entry["tasks"].values()
        print(f"{entry['policy']}: cost {figures['cost']['mean']:.2e}")


if __name__ == "__main__":
    main()
