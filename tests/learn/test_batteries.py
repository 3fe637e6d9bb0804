"""A battery is an agent in every library's form of a task, and every algorithm trains beside one."""

import shutil

import numpy as np
import pytest
import torch
from helpers import BATTERY_TASKS, ROOT
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from torchrl.envs.utils import check_env_specs

import dcvolt_gym
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn.adjoint.batteries import BatteryWindow, Options
from dcvolt_gym.learn.recipe import Recipe
from dcvolt_gym.learn.torchrl_env import TorchRLEnv
from dcvolt_gym.learn.training import exported, make_trainer
from dcvolt_gym.learn.vec_env import make_vec_env
from dcvolt_gym.play.policies import load_policy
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
        ("adjoint", "batteries", "local"),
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


def test_the_batterys_gradient_is_the_slope_of_the_simulators_cost():
    plant, steps = Plant(dcvolt_gym.load_scenario("BatterySite", duration_s=60, profile="h100")), 40
    wiring = Wiring(steers="batteries", inputs="features-v1", residual={"gain_share": 0, "deadband": 0})
    # With so high a floor every episode has the same weight, its inverse.
    options = Options(window=steps, discount=1, nudge=1e-5, cost_floor=1e3)

    def play(bias):
        window, network, costs = BatteryWindow(plant, 12, wiring, options, 0), torch.nn.Linear(36, 1), []
        unclipped = []
        network.weight.data[:], network.bias.data[:] = 0, bias
        network.weight.data[0, [7, 11]] = torch.tensor([0.02, -0.02])
        simulator, step = window.batch.simulator, window.batch.step
        battery = next(kind for kind in plant.kinds if kind.name == "battery")
        peaks = running_context(simulator).nameplates["battery"]["peak"][:, 0]

        def metered(outputs):
            step(outputs)
            costs.append(battery.own_squares(simulator.banks["battery"])[0, 0, :12] / peaks**2)
            unclipped.append(np.abs(window.batch.observations[:, -1, -1]) < 1)

        window.batch.step = metered
        gradient = window.play(network)[1][..., 0] * 1e3
        # At a clipped action the trainer adds a pull back into range, which the true slope lacks.
        return (gradient * unclipped).sum(axis=0), np.sum(costs, axis=0)

    slopes = (play(0.0501)[1] - play(0.0499)[1]) / 2e-4
    assert play(0.05)[0] == pytest.approx(slopes, rel=0.02)


def test_a_seed_plays_with_the_battery_network_beside_it(tmp_path):
    shutil.copytree(ROOT / "baselines/generalist/seed0", tmp_path / "seed0")
    plant = Plant(dcvolt_gym.load_scenario("BatterySite", duration_s=200))

    def played():
        ramp = episode_metrics(plant, dcvolt_gym.make_policy(tmp_path), "validation", 0, 8)["ramp_violation_rms"]
        return ramp, load_policy(tmp_path).digest

    alone, first_digest = played()
    assert (
        alone == episode_metrics(plant, dcvolt_gym.make_policy("switching"), "validation", 0, 8)["ramp_violation_rms"]
    ).all()
    shutil.copytree(ROOT / "baselines/generalist/battery/seed0", tmp_path / "battery/seed0")
    steered, digest = played()
    assert steered.mean() < alone.mean() and digest != first_digest
