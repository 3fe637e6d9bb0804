import gymnasium
import numpy as np
import pytest
import torch
from helpers import changed
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack

import dcvolt_gym
from dcvolt_gym import InputError
from dcvolt_gym.control.learned.wiring import NetworkIO, Wiring
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.learn.recurrent import WholeSequencePolicy
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.learn.vec_env import FeederVecEnv, make_vec_env
from dcvolt_gym.sim.plant import Plant

SHORT = changed("Overswing", timing={"duration_s": 12, "unscored_s": 2})
FIELD = changed("FieldSite", timing={"duration_s": 12, "unscored_s": 2})


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("track", ["local", "central"])
@pytest.mark.parametrize("scenario", [SHORT, FIELD], ids=["one feeder", "new feeders"])
def test_the_vec_env_plays_the_gymnasium_episodes(scenario, track, features):
    ours = make_vec_env(scenario, 3, track=track, features=features)
    theirs = dcvolt_gym.make_vec(scenario, 3, autoreset_mode="SameStep")
    theirs = dcvolt_gym.with_features(theirs) if features else theirs
    per_env = 8 if track == "local" else 1
    ours.seed(11)
    assert np.array_equal(ours.reset().ravel(), theirs.reset(seed=11)[0].ravel()) and ours.num_envs == 3 * per_env
    earlier = None
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (30, 3, 8)).astype(np.float32), start=1):
        seen, rewards, dones, infos = ours.step(actions.reshape(ours.num_envs, -1))
        expected, team, _, _, info = theirs.step(actions)
        assert np.array_equal(seen.ravel(), expected.ravel()) and seen[0] in ours.observation_space
        np.testing.assert_allclose(rewards, team.repeat(per_env), rtol=1e-6)
        assert rewards is not earlier and dones.tolist() == [step % 12 == 0] * ours.num_envs
        earlier = rewards
        if dones[0]:
            last = np.array([each["terminal_observation"] for each in infos])
            assert np.array_equal(last.ravel(), np.stack(info["final_obs"]).ravel())
            assert infos[-1]["TimeLimit.truncated"] and infos[-1]["cost"] == info["final_info"]["cost"][-1]
    assert not np.array_equal(ours.reset().ravel(), theirs.reset(seed=11)[0].ravel())  # the seed is used once


def test_a_task_batch_fits_its_droop_and_inputs_to_each_new_feeder():
    wiring = Wiring(inputs="features-v1", frames=2, residual={"gain_share": 0.5, "deadband": 0.01, "headroom": 1e4})
    batch = TaskBatch(Plant(FIELD), 3, wiring, "train", keep_voltages=False)
    outputs, limits = np.full((24, 1), 0.3, np.float32), set()

    def check(env):
        context = running_context(batch.simulator)
        fresh, own = NetworkIO(wiring, context), batch.slots_of(env)
        assert np.array_equal(batch.inputs[own], fresh.encode(batch.observations)[own])
        assert np.array_equal(*(each.decode(batch.observations, outputs) for each in (batch.interface, fresh)))
        limits.add(context.gain_limit[env, 0])

    batch.reset([0, 1, 2])
    check(0)
    batch.stagger()
    check(2)
    for _ in range(12):
        batch.step(outputs)
        for ending in batch.restart_ended():
            check(ending.env)
    batch.reset([None] * 3)
    check(1)
    assert len(limits) == 6


def test_frames_are_stacked_as_stable_baselines3_stacks_them():
    ours = FeederVecEnv([Plant(SHORT)], 2, Wiring(frames=4), "team")
    theirs = VecFrameStack(make_vec_env(SHORT, 2), 4)
    ours.seed(0), theirs.seed(0)
    assert np.array_equal(ours.reset(), theirs.reset()) and ours.observation_space.shape == (20,)
    for actions in np.random.default_rng(0).uniform(-1, 1, (16, 16, 1)):
        assert np.array_equal(ours.step(actions)[0], theirs.step(actions)[0])


def test_a_collapse_is_no_truncation():
    env = make_vec_env(changed("AC", inverters={"ratings_mva": None, "step_limit": 1}), 1, reward="local")
    env.reset()
    _, rewards, dones, infos = env.step(-np.ones((8, 1)))
    assert dones.all() and not infos[0]["TimeLimit.truncated"] and (rewards < -1e6).all()


def test_a_central_vec_env_needs_one_set_of_inverters():
    assert make_vec_env(["Overswing", "SingleDC"], 2).num_envs == 80
    with pytest.raises(InputError, match="same inverter buses"):
        make_vec_env(["Overswing", "SingleDC"], track="central")


def test_plain_ppo_takes_the_gymnasium_env():
    model = PPO("MlpPolicy", gymnasium.make("dcvolt/Overswing-v0"), n_steps=64, n_epochs=1, seed=0)
    before = model.policy.action_net.weight.detach().clone()
    assert not torch.equal(model.learn(64).policy.action_net.weight, before)


@pytest.mark.parametrize("start", [0, 2])
def test_the_quick_lstm_pass_equals_sb3_contribs(start):
    starts = torch.zeros(3, 6)
    starts[1, start] = 1
    arguments = torch.randn(18, 5), (torch.randn(1, 3, 4), torch.randn(1, 3, 4)), starts.ravel(), torch.nn.LSTM(5, 4)
    ours, theirs = (kind._process_sequence(*arguments) for kind in (WholeSequencePolicy, RecurrentActorCriticPolicy))
    torch.testing.assert_close(ours, theirs)
