import numpy as np
import pytest
import torch
from helpers import changed

from dcvolt_gym import InputError
from dcvolt_gym.control.learned.wiring import NetworkIO, Wiring
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.control.rules.droop import VoltVar
from dcvolt_gym.learn.mappo import TwinVecEnv
from dcvolt_gym.learn.recipe import load_recipe, recipe_path
from dcvolt_gym.learn.sb3 import Sb3Trainer
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.paths import shipped

SHORT = {"duration_s": 12, "unscored_s": 0}
FIELD = Plant(changed("FieldSite", timing=SHORT))


@pytest.fixture(scope="module")
def model():
    trainer = Sb3Trainer(
        load_recipe(
            shipped("baselines", "mappo", "recipe.toml"),
            envs=4,
            options={"n_steps": 64, "batch_size": 2048, "n_epochs": 1},
        ),
        [FIELD],
        0,
    )
    trainer.update(1e-3)
    return trainer.model


def test_only_the_critic_sees_the_rest_of_the_feeder(model):
    rows = torch.randn(5, *model.observation_space.shape)
    own, rest = rows.clone(), rows.clone()
    own[:, :36] += 1
    rest[:, 36:] += 1
    usual = model.policy(rows, deterministic=True)
    assert [torch.equal(*pair) for pair in zip(usual, model.policy(rest, True), strict=True)][:2] == [True, False]
    assert not torch.equal(usual[0], model.policy(own, deterministic=True)[0])


def test_what_both_twins_meet_leaves_the_advantages_alone(model):
    buffer, rng = model.rollout_buffer, np.random.default_rng(0)
    buffer.reset()
    buffer.rewards[:] = rng.normal(size=(64, 2, 1, 8)).repeat(2, axis=2).reshape(64, 32)
    buffer.rewards[0, 3] += 1
    buffer.compute_returns_and_advantage(torch.zeros(32), np.zeros(32))
    assert np.argwhere(buffer.advantages).tolist() == [[0, 3], [0, 11]]
    assert buffer.advantages[0, 3] == -buffer.advantages[0, 11] > 0


def test_twins_play_the_same_episodes_even_after_one_collapses():
    unlimited = Plant(changed("AC", inverters={"ratings_mva": None, "step_limit": 1}, timing=SHORT))
    env = TwinVecEnv([unlimited, FIELD], 4, Wiring(), "local")
    env.staggered, actions = True, np.zeros((64, 1))
    env.seed(0), env.reset()
    actions[:8] = -1
    _, _, dones, infos = env.step(actions)
    assert dones[:16].all() and [infos[slot]["TimeLimit.truncated"] for slot in (0, 8)] == [False, True]
    for _ in range(15):
        rows = env.step(0 * actions)[0]
        assert all(np.array_equal(rows[one], rows[other]) for one, other in env.pairs)
        assert len({rows[one].tobytes() for one, _ in env.pairs}) == 4
    np.testing.assert_allclose(rows[0, 5:10], rows[:8, :5].mean(axis=0), atol=1e-6)
    assert (rows[:, 10] <= rows[:, 0] + 1e-6).all() and (rows[:, 0] <= rows[:, 11] + 1e-6).all()
    with pytest.raises(InputError, match="even"):
        load_recipe(recipe_path("mappo"), envs=3)


def test_a_whole_share_of_volt_var_is_volt_var_in_each_new_episode():
    wiring = Wiring(residual={"gain_share": 0, "deadband": 0, "volt_var": 1})
    batch, reference, idle = TaskBatch(FIELD, 3, wiring, "train", keep_voltages=False), VoltVar(), np.zeros((24, 1))
    batch.reset([0, 1, 2])
    for _ in range(2):
        reference.reset(running_context(batch.simulator))
        for _ in range(12):
            actions = batch.interface.decode(batch.observations, idle).clip(-1, 1)
            np.testing.assert_allclose(actions, reference.act(batch.observations), atol=1e-9)
            batch.step(idle)
        assert actions.any() and len(batch.restart_ended()) == 3
    unlimited = TaskBatch(Plant(changed("SingleDC")), 1, wiring, "train", keep_voltages=False)
    interface = NetworkIO(wiring, running_context(unlimited.simulator))
    assert not interface.decode(np.ones((1, 32, 5), np.float32), np.zeros((32, 1))).any()


def test_a_wiring_is_written_as_the_first_release_wrote_it_unless_it_uses_later_keys():
    residual = {"gain_share": 0.5, "deadband": 0.05, "scale": 1.0, "headroom": None}
    then = {"track": "local", "inputs": "raw", "residual": residual}
    now = then | {"frames": 3, "residual": residual | {"volt_var": 0.5}}
    assert Wiring(**then).model_dump() == then and Wiring(**now).model_dump() == now
