"""MAPPO in TorchRL, on the native batched env: python examples/torchrl_mappo.py [TASK]

One actor serves all agents, each with its own features. The critic reads the global state. Needs `torchrl`.
"""

import sys

import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.collectors import Collector
from torchrl.modules import MLP, ProbabilisticActor, TanhNormal
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import dcvolt_gym
from dcvolt_gym.learn import export
from dcvolt_gym.learn.torchrl_env import TorchRLEnv


def main(task: str = "FieldSite", envs: int = 64, rollouts: int = 150, episodes: int = 32) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    aids = {"residual": "tuned-droop", "action_scale": 0.3, "log_reward": 0.5}
    env = TorchRLEnv(task, envs, reward="local", features=True, **aids)
    env.set_seed(0)
    reward, value = ("agents", "reward"), ("agents", "state_value")

    network = MLP(len(dcvolt_gym.LocalFeatures.names), 1, num_cells=[48, 48])
    network[-1].weight.data *= 0.01  # begin by doing next to nothing
    network[-1].bias.data *= 0.01
    spread = AddStateIndependentNormalScale(1, init_value=-1.2)
    normal = {"loc": ("agents", "loc"), "scale": ("agents", "scale")}
    module = TensorDictModule(torch.nn.Sequential(network, spread), [("agents", "observation")], [*normal.values()])
    actor = ProbabilisticActor(module, normal, [env.action_key], distribution_class=TanhNormal, return_log_prob=True)
    values = MLP(env.observation_spec["state"].shape[-1], (env.n_agents, 1), num_cells=[128, 128])

    loss = ClipPPOLoss(actor, TensorDictModule(values, ["state"], [value]), entropy_bonus=False)
    ends = {name: ("agents", name) for name in ("done", "terminated")}
    loss.set_keys(reward=reward, action=env.action_key, value=value, **ends)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.97, lmbda=0.9)
    optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

    frames = {"frames_per_batch": 64 * envs, "total_frames": 64 * envs * rollouts}
    for batch in Collector(env, actor, **frames, auto_register_policy_transforms=False):
        after = batch["next"]
        for name, key in ends.items():
            after[key] = after[name].unsqueeze(-1).expand_as(after[reward])
        with torch.no_grad():
            samples = loss.value_estimator(batch).reshape(-1)
        samples["advantage"] = (samples["advantage"] - samples["advantage"].mean()) / samples["advantage"].std()
        for _ in range(2):
            for chosen in torch.randperm(len(samples)).split(512):
                parts = loss(samples[chosen])
                optimizer.zero_grad()
                (parts["loss_objective"] + parts["loss_critic"]).backward()
                optimizer.step()

    mean_action = torch.nn.Sequential(network, torch.nn.Tanh())
    policies = {"my-mappo": export(mean_action, f"runs/my-mappo-{task}", env=env, overwrite=True)}
    for entry in dcvolt_gym.evaluate(policies, tasks=task, split="validation", episodes=episodes)["entries"]:
        (figures,) = entry["tasks"].values()
        print(f"{entry['policy']}: cost {figures['cost']['mean']:.2e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
