import copy
import pickle

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import BATTERY_TASKS, FIELD_TASKS, TASKS, changed
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import state_test
from pettingzoo.utils import parallel_to_aec

import dcvolt_gym
from dcvolt_gym import InputError
from dcvolt_gym.sim.plant import Plant

pytestmark = pytest.mark.filterwarnings("error")
IDS = [f"dcvolt/{task}-v0" for task in TASKS + FIELD_TASKS + BATTERY_TASKS]
every_id = pytest.mark.parametrize("env_id", IDS)


def actions_for(env, steps, *leading):
    space = getattr(env, "single_action_space", env.action_space)
    return np.random.default_rng(0).uniform(-1, 1, (steps, *leading, *space.shape)).astype(np.float32)


def test_these_are_all_the_ids():
    assert sorted(name for name in gymnasium.registry if name.startswith("dcvolt/")) == sorted(IDS)
    assert pettingzoo.make("parallel", "dcvolt/AC-v0").possible_agents[0] == "inverter_13"


@every_id
def test_gymnasiums_checks(env_id):
    check_env(gymnasium.make(env_id).unwrapped)


@every_id
def test_pettingzoos_checks(env_id):
    parallel_api_test(dcvolt_gym.parallel_env(env_id), num_cycles=3000 if "AC" in env_id else 50)
    parallel_seed_test(lambda: dcvolt_gym.parallel_env(env_id), num_cycles=20)
    state_test(parallel_to_aec(dcvolt_gym.parallel_env(env_id)), dcvolt_gym.parallel_env(env_id))


@every_id
def test_three_apis_play_the_same_episodes_and_the_return_gives_the_cost(env_id):
    env, agents = gymnasium.make(env_id), dcvolt_gym.parallel_env(env_id)
    batches = [gymnasium.make_vec(env_id, size, autoreset_mode="SameStep") for size in (1, 18)]
    plant = Plant(env.unwrapped.scenario)
    seen, rows = env.reset(seed=20)[0], agents.reset(seed=20)[0]
    batched = [batch.reset(seed=21 - batch.num_envs)[0][-1] for batch in batches]
    scored = 0.0
    for step, action in enumerate(actions_for(env, plant.steps + 30) * 0.3):
        assert all(np.array_equal(seen, other) for other in (*batched, list(rows.values())))
        assert seen in env.observation_space
        seen, reward, terminated, truncated, info = env.step(action)
        rows, rewards, _, truncations, _ = agents.step(dict(zip(agents.agents, action[:, None], strict=True)))
        results = [batch.step(np.tile(action, (batch.num_envs, 1))) for batch in batches]
        batched = [result[0][-1] for result in results]
        assert {reward} == set(rewards.values()) == {result[1][-1] for result in results}
        assert {step + 1 == plant.steps} == {truncated, *truncations.values(), *(result[3][-1] for result in results)}
        scored += reward * (step >= plant.unscored_steps)
        if truncated:
            readings = (plant.steps - plant.unscored_steps) * 10 * len(env._simulator.plant_of(0).feeder.scored)
            assert np.sqrt(-scored / 100 / readings) == pytest.approx(info["cost"], rel=1e-9)
            assert not terminated and agents.agents == [] and agents.metrics() == info
            assert np.array_equal(results[1][4]["final_obs"][-1], seen)
            assert results[1][4]["final_info"]["cost"][-1] == info["cost"]
            seen, rows = env.reset()[0], agents.reset()[0]


@every_id
@pytest.mark.parametrize(
    "make", [gymnasium.make, lambda env_id: gymnasium.make_vec(env_id, 2), dcvolt_gym.parallel_env]
)
def test_a_copy_carries_on_identically(env_id, make):
    def carry_on(env):
        if hasattr(env, "possible_agents"):
            stepped = [env.step(dict.fromkeys(env.agents, 0.3))[:2] for _ in range(5)]
        else:
            stepped = [env.step(np.full(env.action_space.shape, 0.3))[:2] for _ in range(5)]
        return stepped, env.reset()[0]

    env = make(env_id)
    env.reset(seed=np.int64(4))
    carry_on(env)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = carry_on(env)
    for twin in twins:
        np.testing.assert_equal(carry_on(twin), expected)


@pytest.mark.parametrize("features", [False, True])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_env_behaves_as_gymnasiums_own(mode, features):
    # Absorbing collapses env 0 again and again, so that episodes end at different steps.
    scenario = changed(
        "AC", inverters={"ratings_mva": None, "step_limit": 0.05}, timing={"duration_s": 25, "unscored_s": 0}
    )
    wrap = dcvolt_gym.with_features if features else lambda env: env
    ours = wrap(dcvolt_gym.make_vec(scenario, 3, autoreset_mode=mode))
    theirs = SyncVectorEnv([lambda: wrap(dcvolt_gym.make(scenario))] * 3, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] is ours.unwrapped.autoreset_mode is mode
    assert ours.observation_space == theirs.observation_space and ours.action_space == theirs.action_space
    np.testing.assert_equal(ours.reset(seed=3), theirs.reset(seed=3))
    endings = np.zeros(2)
    for step, actions in enumerate(actions_for(ours, 80, 3) * 0.2):
        actions[0] = -1
        result, expected = ours.step(actions), theirs.step(actions)
        for mine, other in zip(result[4].pop("final_obs", []), expected[4].pop("final_obs", []), strict=True):
            np.testing.assert_equal(mine, other)
        np.testing.assert_equal(result, expected)
        endings += result[2].sum(), result[3].sum()
        mask = result[2] | result[3] if mode is AutoresetMode.DISABLED else np.array([False, step == 10, False])
        if mask.any():
            options = {"reset_mask": mask}
            np.testing.assert_equal(ours.reset(options=options), theirs.reset(options=dict(options)))
            assert "reset_mask" in options
    assert endings.min() >= 3


def test_features_are_the_same_through_pettingzoo_and_by_hand():
    env = gymnasium.make("dcvolt/Overswing-v0")
    agents = dcvolt_gym.with_features(dcvolt_gym.parallel_env("Overswing"))
    parallel_api_test(agents, num_cycles=20)
    by_hand = dcvolt_gym.LocalFeatures(env.unwrapped.context)
    seen, rows = env.reset(seed=0)[0], agents.reset(seed=0)[0]
    for action in actions_for(env, 200):
        assert np.array_equal(by_hand(seen[None])[0], list(rows.values()))
        assert rows["inverter_22"] in agents.observation_space("inverter_22")
        seen, rows = env.step(action)[0], agents.step(dict(zip(agents.agents, action, strict=True)))[0]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (np.zeros(7), r"shape \(8,\)"),
        (0.0, "shape"),
        ([0, 0, 0, 0, np.nan, 0, 0, 0], "bus 22 is NaN"),
        ("up", "numbers"),
    ],
)
def test_a_bad_action_leaves_the_episode_as_it_was(action, message):
    env, twin = gymnasium.make("dcvolt/Sensors-v0"), gymnasium.make("dcvolt/Sensors-v0")
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    np.testing.assert_equal(env.step([9, -np.inf, *[0.5] * 6]), twin.step([1, -1, *[0.5] * 6]))


@pytest.mark.parametrize("threads", [1, 2])
def test_nan_in_one_env_leaves_the_whole_batch_as_it_was(threads):
    envs, twins = (dcvolt_gym.make_vec("Overswing", 40, threads=threads) for _ in range(2))
    envs.reset(seed=0), twins.reset(seed=0)
    actions = np.ones((40, 8))
    with pytest.raises(InputError, match="env 39"):
        envs.step(np.where(np.arange(40)[:, None] == 39, np.nan, actions))
    np.testing.assert_equal(envs.step(actions), twins.step(actions))


def test_pettingzoo_names_the_agent_at_fault():
    env = dcvolt_gym.parallel_env("Overswing", reward="local")
    env.reset(seed=0)
    actions = dict.fromkeys(env.agents, 0.0)
    with pytest.raises(InputError, match="inverter_13"):
        env.step(dict.fromkeys(env.agents[1:], 0.0))
    with pytest.raises(InputError, match="inverter_22 must be one number"):
        env.step(actions | {"inverter_22": [1, 2]})
    rewards = env.step(actions | {"inverter_13": np.ones(1)})[1]
    assert rewards["inverter_13"] < rewards["inverter_18"] <= 0


def test_stepping_outside_an_episode_raises():
    scenario = changed("Overswing", timing={"duration_s": 1, "unscored_s": 0})
    cases = [
        (dcvolt_gym.make(scenario), np.zeros(8)),
        (dcvolt_gym.make_vec(scenario, 2, autoreset_mode="Disabled"), np.zeros((2, 8))),
        (agents := dcvolt_gym.parallel_env(scenario), dict.fromkeys(agents.possible_agents, 0)),
    ]
    for env, action in cases:
        with pytest.raises(ResetNeeded):
            env.step(action)
        env.reset(seed=0)
        env.step(action)
        with pytest.raises(ResetNeeded):
            env.step(action)


def test_seeds_splits_and_profiles_change_the_episode():
    def voltages(seed=0, **options):
        env = gymnasium.make("dcvolt/SingleDC-v0", **options)
        env.reset(seed=seed)
        return tuple(env.step(np.zeros(32))[0][20, 0] for _ in range(80))

    plays = [voltages(), voltages(1), voltages(None), voltages(None), voltages(split="test"), voltages(profile="h100")]
    assert len(set(plays)) == len(plays) and voltages() == plays[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"split": "val"}, "validation"), ({"render_mode": "ansi"}, "rgb_array"), ({"profil": "h100"}, "'profile'")],
)
def test_a_wrong_keyword_is_refused(options, message):
    with pytest.raises((InputError, TypeError), match=message):
        dcvolt_gym.parallel_env("SingleDC", **options)


def test_rendering_follows_the_episode():
    env = gymnasium.make("dcvolt/Campus-v0", render_mode="rgb_array")
    envs = gymnasium.make_vec("dcvolt/Campus-v0", 2, render_mode="rgb_array")
    env.reset(seed=0), envs.reset(seed=0)
    first = env.render()
    for _ in range(50):
        env.step(np.ones(8)), envs.step(np.ones((2, 8)))
    frame = env.render()
    assert frame.shape == (480, 960, 3) and frame.dtype == np.uint8
    assert (frame[:, :480] != first[:, :480]).mean() > 0.003 and (frame[:, 480:] != first[:, 480:]).mean() > 0.003
    assert np.array_equal(envs.render()[0], frame)
