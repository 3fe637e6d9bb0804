"""Train a policy by the gradient of its cost, and export it: python examples/through_the_model.py

One network serves every inverter, and starts by doing nothing. Needs torch.
"""

import torch
from torch.nn import Linear, ReLU, Sequential, Tanh

import dcvolt_gym
from dcvolt_gym.learn import export
from dcvolt_gym.learn.differentiable_env import DifferentiableEnv

WINDOW = 40  # steps that a gradient flows through


def main(task: str = "FieldSite", envs: int = 64, updates: int = 450, episodes: int = 32) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    env = DifferentiableEnv(task, envs, features=True, action_scale=0.5)
    network = Sequential(Linear(env.reset(seed=0).shape[-1], 48), ReLU(), Linear(48, 48), ReLU(), Linear(48, 1), Tanh())
    for parameter in network[-2].parameters():
        parameter.data *= 0.01
    policies = {"start": export(network, "runs/gradient-start", env=env, overwrite=True)}

    optimizer = torch.optim.Adam(network.parameters(), 3e-3, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.02, updates)
    for _ in range(updates):
        observations, total = env.detach(), 0.0
        for _ in range(WINDOW):
            observations, costs, _ = env.step(network(observations)[..., 0])
            total = total + costs
        # An episode's cost is a root too. Without it, the hardest feeder would decide every update.
        loss = (total / WINDOW + 1e-5).sqrt().mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.01)
        optimizer.step()
        schedule.step()

    policies["trained"] = export(network, "runs/gradient", env=env, overwrite=True)
    for entry in dcvolt_gym.evaluate(policies, tasks=task, split="validation", episodes=episodes)["entries"]:
        (figures,) = entry["tasks"].values()
        print(f"{entry['policy']}: cost {figures['cost']['mean']:.2e}")


if __name__ == "__main__":
    main()
