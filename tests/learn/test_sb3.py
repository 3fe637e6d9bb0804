"""What Stable-Baselines3's own tutorials expect, and the way from its models to the leaderboard."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from helpers import changed, dcvolt
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

import dcvolt_gym
from dcvolt_gym import InputError, NotApplicable, from_sb3
from dcvolt_gym.learn.vec_env import make_vec_env

SHORT = changed("Overswing", timing={"duration_s": 12, "unscored_s": 2})


def test_episode_returns_are_logged_as_a_monitor_logs_them():
    ours = make_vec_env("Overswing", 2, reward="local", duration_s=5)
    with pytest.warns(match="already wrapped"):
        theirs = VecMonitor(copy.deepcopy(ours))
    logged = []
    for env in (ours, theirs):
        model = PPO("MlpPolicy", env, n_steps=12, n_epochs=1, seed=0)
        model.set_logger(logger := Logger(None, []))
        logger.dump = lambda step, logger=logger: logged.append(dict(logger.name_to_value))
        model.learn(1)
    assert logged[0]["rollout/ep_rew_mean"] == pytest.approx(logged[1]["rollout/ep_rew_mean"], rel=1e-5)
    assert logged[0]["rollout/ep_len_mean"] == 5


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("task", ["Overswing", "SingleDC"])
def test_the_spaces_are_those_of_the_other_apis(task, features):
    wrap = dcvolt_gym.with_features if features else lambda env: env
    env, agents = wrap(dcvolt_gym.make(task)), wrap(dcvolt_gym.parallel_env(task))
    for options, expected in (
        ({"track": "central", "flatten": False}, env.observation_space),
        ({"track": "central"}, wrappers.FlattenObservation(env).observation_space),
        ({}, agents.observation_space("inverter_22")),
    ):
        ours = make_vec_env(task, 1, features=features, **options)
        saved = pickle.loads(pickle.dumps(ours.observation_space))
        assert type(saved) is spaces.Box and saved == expected and ours.reset()[0] in expected


def test_a_model_loads_onto_the_other_env(tmp_path):
    pair = dcvolt_gym.make(SHORT), make_vec_env(SHORT, 2, track="central", flatten=False)
    for trained_on, loaded_on in (pair, pair[::-1]):
        PPO("MlpPolicy", trained_on, n_steps=16, batch_size=16, n_epochs=1, seed=0).save(tmp_path / "model")
        assert PPO.load(tmp_path / "model", loaded_on).learn(1).num_timesteps >= 16


def test_a_model_with_the_first_releases_bounds_still_loads(tmp_path):
    env = make_vec_env(SHORT, 1)
    env.observation_space = spaces.Box(-20, 20, (5,))
    PPO("MlpPolicy", env, seed=0).save(tmp_path / "model")
    assert PPO.load(tmp_path / "model", make_vec_env(SHORT, 1)).n_envs == 8
    assert make_vec_env(SHORT, 1).observation_space != spaces.Box(-3, 3, (5,))


def test_attributes_belong_to_their_slots():
    env = make_vec_env(SHORT, 3, track="central")
    env.set_attr("label", "all")
    env.set_attr("label", "last", -1)
    assert env.get_attr("label") == ["all", "all", "last"] and env.get_attr("label", [2, 0]) == ["last", "all"]
    env.set_attr("label", "again")
    assert env.get_attr("label") == ["again"] * 3 and not env.has_attr("other")
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'duration'\. Did you mean 'duration_s'"):
        make_vec_env(SHORT, duration=5)


def test_step_info_and_a_chosen_episode_reach_every_slot():
    ours, theirs = make_vec_env(SHORT, 2, step_info=True), dcvolt_gym.make_vec(SHORT, 2, step_info=True)
    ours.seed(3), ours.set_options({"episode": 4})
    assert np.array_equal(ours.reset().ravel(), theirs.reset(seed=3, options={"episode": 4})[0].ravel())
    assert ours.reset_infos == [{"violation": 0.0, "effort": 0.0}] * 16
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 2, 8)).astype(np.float32):
        infos, expected = ours.step(actions.reshape(16, 1))[3], theirs.step(actions)[4]
        for name in ("violation", "effort"):
            assert [info[name] for info in infos] == expected[name].repeat(8).tolist()
    assert "cost" in infos[0]


@pytest.mark.filterwarnings("error")
def test_an_evaluation_episode_for_each_slot_covers_every_feeder():
    env = make_vec_env(SHORT, 5, split="validation")
    returns, _ = evaluate_policy(PPO("MlpPolicy", env, seed=0), env, env.num_envs, return_episode_rewards=True)
    assert np.unique(returns, return_counts=True)[1].tolist() == [8] * 5


def single(wrap):
    return DummyVecEnv([lambda: wrap(dcvolt_gym.make(SHORT))])


TRAINED_ON = {
    "the Gymnasium env": (PPO, lambda: single(lambda env: env)),
    "stacked rows": (PPO, lambda: VecFrameStack(single(dcvolt_gym.with_features), 2)),
    "central features": (SAC, lambda: make_vec_env(SHORT, 1, track="central", features=True)),
    "a central stack": (PPO, lambda: VecFrameStack(make_vec_env(SHORT, 1, track="central"), 3)),
    "recurrent, normalised": (RecurrentPPO, lambda: VecNormalize(make_vec_env(SHORT, 1, features=True), clip_obs=1.5)),
    "a normalised stack": (PPO, lambda: VecNormalize(VecFrameStack(make_vec_env(SHORT, 1), 3))),
    "normalised, then stacked": (PPO, lambda: VecFrameStack(VecNormalize(make_vec_env(SHORT, 1)), 3)),
    "normalised rewards": (PPO, lambda: VecNormalize(make_vec_env(SHORT, 1), norm_obs=False)),
}


@pytest.mark.parametrize("name", TRAINED_ON)
def test_the_policy_acts_as_the_model_does_behind_its_wrappers(name):
    algorithm, env = TRAINED_ON[name][0], TRAINED_ON[name][1]()
    options = {SAC: {"buffer_size": 10, "policy_kwargs": {"net_arch": [8]}}}.get(algorithm, {"n_steps": 64})
    model = algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", env, **options, seed=0)
    for tensor in model.policy.parameters():
        tensor.data += 0.1 * torch.randn_like(tensor)
    env.reset()
    for _ in range(20):
        env.step(np.array([env.action_space.sample() for _ in range(env.num_envs)]))
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    policy, envs = from_sb3(model), dcvolt_gym.make_vec(SHORT, 2)
    assert policy.track == ("local" if env.num_envs == 8 else "central")
    for seed in (1, 2):
        env.seed(seed)
        shown, state, seen = env.reset(), None, envs.reset(seed=seed)[0]
        policy.reset(envs.context)
        for _ in range(10):
            (expected, state), actions = model.predict(shown, state, deterministic=True), policy.act(seen)
            np.testing.assert_allclose(actions[0], expected.ravel(), atol=1e-4)
            shown, seen = env.step(expected)[0], envs.step(actions)[0]
        assert expected.std() > 1e-3


def test_gymnasiums_normaliser_is_copied():
    env = wrappers.NormalizeObservation(dcvolt_gym.make(SHORT))
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(1)
    policy, env.update_running_mean = from_sb3(model, normalize=env), False
    expected = model.predict(env.reset(seed=0)[0], deterministic=True)[0]
    env.obs_rms.mean += 1
    policy.reset(env.unwrapped.context)
    np.testing.assert_allclose(policy.act(env.unwrapped.reset(seed=0)[0][None])[0], expected, atol=1e-6)


def test_a_stored_result_is_not_taken_for_a_model_trained_further(tmp_path):
    model = PPO("MlpPolicy", make_vec_env(SHORT, 1), n_steps=8, n_epochs=1, seed=0)

    def rank():
        return dcvolt_gym.evaluate({"mine": from_sb3(model)}, tasks="Overswing", episodes=1, out=tmp_path)

    assert "mine" in [entry["policy"] for entry in rank()["entries"]]
    model.learn(1)
    with pytest.raises(InputError, match="other source or weights"):
        rank()


def test_what_does_not_fit_is_refused(tmp_path):
    def model(env):
        return PPO("MlpPolicy", env, seed=0)

    central = model(dcvolt_gym.make(SHORT))
    with pytest.raises(NotApplicable, match="8 agents, not 32"):
        from_sb3(central).reset(dcvolt_gym.make("SingleDC").context)
    for arguments, message in (
        ({"model": "model.zip"}, r"PPO\.load"),
        ({"model": central, "features": True}, "Check `features`"),
        ({"model": central, "normalize": "stats.pkl"}, "must be a VecNormalize"),
        ({"model": central, "normalize": VecNormalize(make_vec_env(SHORT, 1))}, "other observations"),
        ({"model": model("CartPole-v1")}, "not rows"),
        ({"model": model(VecFrameStack(make_vec_env(SHORT, 1), 36))}, "Say features="),
    ):
        with pytest.raises(InputError, match=message):
            from_sb3(**arguments)
    central.save(tmp_path / "model.zip")
    outcome = dcvolt("run", "Overswing", "--policy", tmp_path / "model.zip")
    assert outcome.status == 2 and "from_sb3" in outcome.err


def test_each_evaluation_plays_the_same_episodes():
    env = make_vec_env("FieldSite", 2, track="central", split="validation", episodes=5, duration_s=5, log_reward=True)
    model = PPO("MlpPolicy", env, seed=0)
    first, second = (evaluate_policy(model, env, 4, return_episode_rewards=True)[0] for _ in range(2))
    plain, expected = dcvolt_gym.make("FieldSite", split="validation", duration_s=5), np.zeros(4)
    for episode in range(4):
        seen = plain.reset(seed=0, options={"episode": episode})[0]
        for _ in range(5):
            seen, reward, *_ = plain.step(model.predict(seen.ravel(), deterministic=True)[0])
            expected[episode] += reward
    assert first == second == pytest.approx(expected, rel=1e-4)


def test_the_aids_a_step_limit_the_context_and_frames_are_the_vector_envs():
    options = {"max_episode_steps": 3, "render_mode": "rgb_array", "reward": "local", "log_reward": True}
    options |= {"residual": "tuned-droop", "action_scale": 0.5}
    ours = make_vec_env("FieldSite", 2, **options)
    theirs = dcvolt_gym.make_vec("FieldSite", 2, autoreset_mode="SameStep", **options)
    ours.seed(0), ours.reset(), theirs.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (4, 2, 8)), start=1):
        (seen, rewards, dones, infos), expected = ours.step(actions.reshape(16, 1)), theirs.step(actions)
        assert np.array_equal(seen.ravel(), expected[0].ravel()) and rewards == pytest.approx(expected[1].ravel(), 1e-5)
        assert dones.all() == infos[0].get("TimeLimit.truncated", False) == (step == 3)
    assert np.array_equal(VecNormalize(ours).context.ratings, theirs.context.ratings)
    assert np.array_equal(ours.render(), np.vstack(theirs.render()))
    assert not make_vec_env(["FieldSite", "Overswing"], 1).has_attr("context")
