"""A battery is an agent in every library's form of a task, and every algorithm trains beside one."""

import numpy as np
import pytest
from helpers import BATTERY_TASKS
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from torchrl.envs.utils import check_env_specs

import dcvolt_gym
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn.recipe import Recipe
from dcvolt_gym.learn.torchrl_env import TorchRLEnv
from dcvolt_gym.learn.training import exported, make_trainer
from dcvolt_gym.learn.vec_env import make_vec_env
from dcvolt_gym.sim.plant import Plant

SHORT = {"duration_s": 12}


@pytest.mark.filterwarnings("ignore:Your observation .* has an unconventional shape")
@pytest.mark.parametrize("task", BATTERY_TASKS)
def test_the_libraries_checkers_pass(task):
    check_env(dcvolt_gym.make(task, **SHORT))
    env = TorchRLEnv(task, 2, features=True, step_info=True, reward="local", **SHORT)
    check_env_specs(env)
    assert env.group_map["agents"][8] == "battery_1"


def test_every_form_gives_the_same_features_and_local_rewards_across_resets():
    slots = make_vec_env("BatteryCampus", 1, reward="local", features=True, **SHORT)
    agents = dcvolt_gym.with_features(dcvolt_gym.parallel_env("BatteryCampus", reward="local", **SHORT))
    envs = dcvolt_gym.with_features(
        dcvolt_gym.make_vec("BatteryCampus", reward="local", autoreset_mode="SameStep", **SHORT)
    )
    slots.seed(4)
    rows, named, batch = slots.reset(), agents.reset(seed=4)[0], envs.reset(seed=4)[0]
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 10)).astype(np.float32):
        assert (rows == batch[0]).all() and (rows[-1] == named["battery_2"]).all()
        assert agents.observation_space("battery_2").contains(rows[-1])
        rows, rewards, *_ = slots.step(actions[:, None])
        named, by_name, *_ = agents.step(dict(zip(agents.agents, actions, strict=True)))
        batch, shares, *_ = envs.step(actions[None])
        assert rewards == pytest.approx(shares[0]) and rewards == pytest.approx([*by_name.values()]) and rewards[-1] < 0
        named = named if agents.agents else agents.reset()[0]
    own = dict(zip(dcvolt_gym.LocalFeatures.battery_names, rows[-1], strict=True))
    load, _, draw, charge, _ = envs.unwrapped.state()[0, 45:50]
    assert (own["load_gap"], own["charge"]) == pytest.approx((3 * (load - draw), 4 * charge - 2), abs=1e-5)
    assert (rows[8:, -1] < -1).all() and (rows[:8, -1] >= -1).all()


@pytest.mark.parametrize(("task", "kinds"), [("BatterySite", ("inverter", "battery")), ("FieldSite", ("inverter",))])
def test_a_saved_model_steers_batteries_if_it_was_trained_with_them(task, kinds, tmp_path):
    PPO("MlpPolicy", make_vec_env(task, 1)).save(tmp_path / "model")
    assert dcvolt_gym.from_sb3(PPO.load(tmp_path / "model")).kinds == kinds


@pytest.mark.parametrize(
    ("algorithm", "steers", "track"),
    [
        ("adjoint", "inverters", "local"),
        ("ppo", "inverters", "central"),
        ("ppo", "all", "central"),
        ("mappo", "batteries", "local"),
    ],
)
def test_recipes_train_on_a_task_with_batteries(algorithm, steers, track):
    wiring = {
        "inputs": "features-v1",
        "steers": steers,
        "track": track,
        "residual": {"gain_share": 0.2, "deadband": 0.02},
    }
    options = {"window": 8} if algorithm == "adjoint" else {"n_steps": 8, "batch_size": 8}
    recipe = Recipe(
        algorithm=algorithm,
        tasks=["BatterySite"],
        steps=1,
        envs=2,
        wiring=wiring,
        hidden=[8],
        learning_rate=1e-3,
        options=options,
    )
    plants = [Plant(dcvolt_gym.load_scenario("BatterySite", duration_s=60))]
    trainer = make_trainer(recipe, plants, 0)
    before = exported(trainer, recipe, plants)
    trainer.update(0.01)
    first, second = (
        episode_metrics(plants[0], policy, "train", 0, 2) for policy in (before, exported(trainer, recipe, plants))
    )
    assert first["battery_cycles"].all()
    assert (first["battery_cycles"] == second["battery_cycles"]).all() == (steers == "inverters")
    assert (first["cost"] != second["cost"]).all()
