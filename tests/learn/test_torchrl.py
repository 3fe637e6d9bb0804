import numpy as np
import pytest
import torch
from helpers import changed
from torchrl.collectors import Collector
from torchrl.envs import GymEnv, PettingZooWrapper, check_env_specs

import dcvolt_gym
from dcvolt_gym.learn.torchrl_env import TorchRLEnv

FIELD = changed("FieldSite", timing={"duration_s": 5, "unscored_s": 0})
COLLAPSING = changed(
    "AC", inverters={"ratings_mva": None, "step_limit": 0.1}, timing={"duration_s": 12, "unscored_s": 0}
)


def test_torchrls_own_wrappers():
    agents = PettingZooWrapper(
        dcvolt_gym.parallel_env("Overswing", step_info=True), categorical_actions=False, return_state=True
    )
    assert agents.rollout(3)["next", "inverter", "info", "effort"].min() > 0
    assert GymEnv("dcvolt/Overswing-v0").rollout(3)["next", "observation"].shape == (3, 8, 5)


@pytest.mark.parametrize("options", [{}, {"features": True, "reward": "local", "step_info": True}])
def test_torchrls_checks(options):
    check_env_specs(TorchRLEnv(FIELD, 3, **options))


@pytest.mark.parametrize("scenario", [FIELD, COLLAPSING], ids=["new feeders", "uneven ends"])
def test_a_collector_gathers_the_vector_envs_episodes(scenario):
    actions = torch.tensor([-1.0, 0.0, 0.05])[:, None, None].expand(3, 8, 1)
    env = TorchRLEnv(scenario, 3, features=True, reward="local", step_info=True)
    collector = Collector(
        env, lambda tensordict: tensordict.set(env.action_key, actions), frames_per_batch=3 * 26, trust_policy=True
    )
    collector.set_seed(4)
    collector.reset()
    batch = next(iter(collector))

    envs = dcvolt_gym.with_features(
        dcvolt_gym.make_vec(scenario, 3, reward="local", step_info=True, autoreset_mode="Disabled")
    )
    seen = envs.reset(seed=4)[0]
    for step in batch.unbind(1):
        assert np.array_equal(step["agents", "observation"], seen)
        assert np.array_equal(step["state"], envs.unwrapped.state())
        seen, rewards, terminated, truncated, info = envs.step(actions[..., 0].numpy())
        assert np.array_equal(step["next", "agents", "observation"], seen)
        for key, expected in {
            ("agents", "reward"): rewards,
            ("info", "violation"): info["violation"],
            "terminated": terminated,
            "truncated": truncated,
        }.items():
            np.testing.assert_allclose(step["next"][key][..., 0].numpy(), expected, rtol=1e-6)
        if (terminated | truncated).any():
            seen = envs.reset(options={"reset_mask": terminated | truncated})[0]
    assert batch["next", "truncated"].sum() >= 4 and batch["next", "terminated"].any() == (scenario is COLLAPSING)
    assert np.array_equal(env.metrics(finished=True)["cost"], envs.unwrapped.metrics(finished=True)["cost"])


def test_every_agent_gets_the_team_reward():
    env, envs = TorchRLEnv("Overswing", 8), dcvolt_gym.make_vec("Overswing", 8)
    env.set_seed(0), envs.reset(seed=0)
    step = env.rand_step(env.reset())
    team = envs.step(step["agents", "action"][..., 0].numpy())[1]
    np.testing.assert_allclose(step["next", "agents", "reward"][..., 0].numpy(), np.tile(team[:, None], 8), rtol=1e-6)


@pytest.mark.parametrize("task", ["FieldTaps", "FieldFaults", "BatterySite"])
def test_envs_that_a_mask_leaves_out_stand_still(task):
    options = {"features": True, "reward": "local", "step_info": True, "residual": "switching", "duration_s": 60}
    env, whole = (TorchRLEnv(task, 3, **options) for _ in range(2))
    env.set_seed(0), whole.set_seed(0)
    actions = torch.linspace(-0.5, 0.5, 3)[:, None, None].expand(3, env.n_agents, 1)
    expected = whole.rollout(40, lambda td: td.set(env.action_key, actions))["next"]
    now, taken = env.reset(), np.zeros(3, int)
    for chosen in filter(any, np.random.default_rng(0).random((40, 3)) < 0.7):
        after = env.step(now.set(env.action_key, actions).set("_step", torch.tensor(chosen)))["next"]
        for key in (("agents", "observation"), "state", ("agents", "reward"), ("info", "effort")):
            for at in range(3):
                held = torch.zeros(()) if key[-1] in ("reward", "effort") else now[key][at]
                assert (after[key][at] == (expected[key][at, taken[at]] if chosen[at] else held)).all()
        now, taken = after.exclude(("agents", "reward")), taken + chosen


@pytest.mark.parametrize("features", [False, True])
def test_a_rollout_waits_for_all_envs(features):
    env = TorchRLEnv(COLLAPSING, 3, features=features, step_info=True)
    actions = torch.tensor([-1.0, 0.0, 0.05])[:, None, None].expand(3, 8, 1)
    steps = env.rollout(
        99, lambda td: td.set(env.action_key, actions), break_when_all_done=True, break_when_any_done=False
    )
    assert steps.shape == (3, 12) and steps["next", "terminated"][:, -1, 0].tolist() == [True, False, False]
    assert steps["next", "done"][:, -1].all() and env.metrics()["collapsed"].tolist() == [1, 0, 0]
    assert env.rollout(2).shape == (3, 2)
