"""Local rewards, the global state and each step's figures, on feeders that change at every reset."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import changed

import dcvolt_gym

pytestmark = pytest.mark.filterwarnings("error")
SHORT = {"duration_s": 6, "unscored_s": 0}
COLLAPSING = changed("AC", inverters={"ratings_mva": None, "step_limit": 0.1}, timing=SHORT | {"duration_s": 12})


def random_actions(steps, *shape):
    return np.random.default_rng(0).uniform(-1, 1, (steps, *shape, 8))


@pytest.mark.parametrize("task", ["Overswing", "FieldCampus", "FieldTaps"])
def test_local_rewards_and_states_are_those_of_pettingzoo(task):
    scenario = changed(task, timing=SHORT)
    envs = dcvolt_gym.make_vec(scenario, 2, reward="local")
    singles = [dcvolt_gym.parallel_env(scenario, reward="local") for _ in range(2)]
    envs.reset(seed=5), singles[0].reset(seed=5), singles[1].reset(seed=6)
    for actions in random_actions(16, 2):
        rewards, state = envs.step(actions)[1], envs.unwrapped.state()
        assert rewards.shape == (2, 8) and state in envs.unwrapped.state_space
        for env, single in enumerate(singles):
            if single.agents:
                expected = list(single.step(dict(zip(single.agents, actions[env], strict=True)))[1].values())
                assert len(set(expected)) > 1
            else:
                expected, _ = [0.0] * 8, single.reset()
            assert rewards[env].tolist() == expected and np.array_equal(state[env], single.state())


@pytest.mark.parametrize("task", ["Solar", "FieldFaults", "FieldTaps"])
def test_the_state_can_be_asked_for_at_any_time(task):
    scenario = changed(task, timing=SHORT)
    late, always = (dcvolt_gym.make_vec(scenario, 3, reward=reward) for reward in ("team", "local"))
    late.reset(seed=0), always.reset(seed=0)
    for step, actions in enumerate(random_actions(9, 3)):
        assert np.array_equal(late.step(actions)[0], always.step(actions)[0])
        if step in (2, 5):
            for envs in (late, always):
                envs.reset(options={"reset_mask": np.array([step == 2, step == 5, False])})
        if step >= 5:  # one env is under way, one has just begun and one is over
            np.testing.assert_allclose(late.state(), always.state(), atol=1e-3 if step == 5 else 0)


def test_the_state_holds_each_feeders_own_voltages():
    envs = dcvolt_gym.make_vec("FieldSite", 4)
    observations, _ = envs.reset(seed=0)
    rows, voltages = np.split(envs.state(), [40], axis=1)
    assert np.array_equal(rows, observations.reshape(4, 40)) and len(set((voltages != 0).sum(axis=1))) > 1
    assert (np.abs(observations[..., :1] - voltages[:, None]).min(axis=2) < 1e-6).all()


def test_step_figures_follow_their_definitions():
    env = dcvolt_gym.parallel_env("FieldTaps", step_info=True, duration_s=240)
    simulator, (_, infos) = env._simulator, env.reset(seed=1)
    assert list(infos.values()) == [{"violation": 0.0, "effort": 0.0}] * 8
    taps, violations = 0, []
    for step in range(240):
        q, before = simulator.q.copy(), simulator.taps.copy()
        *_, infos = env.step(dict.fromkeys(env.agents, -0.3 if step < 120 else 0.3))
        moved = np.abs(simulator.taps - before).sum()
        voltages = simulator.voltages[0][:, simulator.plant_of(0).rows[simulator.plant_of(0).feeder.scored]]
        violation = (np.maximum(np.abs(voltages - 1) - 0.05, 0) ** 2).sum()
        expected = {"violation": violation, "effort": ((simulator.q - q) ** 2).sum() + 0.05**2 * moved}
        assert infos[env.possible_agents[3]] == pytest.approx(expected, rel=1e-6, abs=0)
        taps, violations = taps + moved, [*violations, violation]
    assert taps > 0 and min(violations) == 0 < max(violations)


def test_step_info_has_the_same_keys_throughout_and_sums_to_the_metrics():
    env = dcvolt_gym.make(changed("Overswing", timing=SHORT), step_info=True)
    check_env(env.unwrapped, skip_render_check=True)
    infos = [env.reset(seed=0)[1], *(env.step(action)[4] for action in random_actions(6))]
    assert all(list(info) == ["violation", "effort"] for info in infos)
    for name in ("violation", "effort"):
        assert sum(info[name] for info in infos) / (6 * 10 * 32) == pytest.approx(env.metrics()[f"{name}_rms"] ** 2)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_step_info_and_a_time_limit_are_batched_as_gymnasium_does(mode):
    options = {"step_info": True, "max_episode_steps": 9}
    ours = dcvolt_gym.make_vec(COLLAPSING, 3, autoreset_mode=mode, **options)
    theirs = SyncVectorEnv([lambda: dcvolt_gym.make(COLLAPSING, **options)] * 3, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=3), theirs.reset(seed=3))
    endings = np.zeros(2)
    for actions in random_actions(25, 3) * 0.1:
        actions[0] = -1
        result, expected = ours.step(actions), theirs.step(actions)
        for mine, other in zip(result[4].pop("final_obs", []), expected[4].pop("final_obs", []), strict=True):
            np.testing.assert_equal(mine, other)
        np.testing.assert_equal(result, expected)
        endings += result[2].sum(), result[3].sum()
        assert ours.state() in ours.state_space
        if mode is AutoresetMode.DISABLED and (mask := result[2] | result[3]).any():
            np.testing.assert_equal(*(envs.reset(options={"reset_mask": mask}) for envs in (ours, theirs)))
    assert endings.min() >= 2


def fresh_features(scenario, seed, episode, actions):
    """From an env and a history that have never seen another feeder."""
    env = dcvolt_gym.make(scenario)
    seen = [env.reset(seed=seed, options={"episode": episode})[0], *(env.step(action)[0] for action in actions)]
    features = dcvolt_gym.LocalFeatures(env.unwrapped.context)
    return [features(each[None])[0] for each in seen]


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_vector_features_follow_each_new_feeder(mode):
    scenario, action = changed("FieldSite", timing=SHORT), np.full(8, 0.5)
    expected = [[fresh_features(scenario, seed, episode, [action] * 6) for episode in range(5)] for seed in range(2)]
    assert not np.array_equal(expected[0][0][0][:, -3:], expected[0][1][0][:, -3:])
    envs = dcvolt_gym.with_features(dcvolt_gym.make_vec(scenario, 2, autoreset_mode=mode))
    seen, episodes, steps = envs.reset(seed=0)[0], np.zeros(2, int), np.zeros(2, int)

    def begin(mask):
        episodes[mask] += 1
        steps[mask] = 0

    for turn in range(16):
        assert all(np.array_equal(seen[env], expected[env][episodes[env]][steps[env]]) for env in range(2))
        seen, _, _, ended, info = envs.step([action] * 2)
        steps += 1
        begin(steps == 7)
        if mode is AutoresetMode.SAME_STEP:
            for env in np.flatnonzero(ended):
                assert np.array_equal(info["final_obs"][env], expected[env][episodes[env]][6])
            begin(ended)
        mask = np.array([turn == 2, turn == 14]) | (ended & (mode is AutoresetMode.DISABLED))
        if mask.any():
            seen = envs.reset(options={"reset_mask": mask})[0]
            begin(mask)
    assert episodes.min() >= 2


def test_single_and_pettingzoo_features_follow_each_new_feeder():
    env = dcvolt_gym.with_features(gymnasium.make("dcvolt/FieldSite-v0"))
    agents = dcvolt_gym.with_features(dcvolt_gym.parallel_env("FieldSite"))
    for keywords, episode in (({"seed": 4}, 0), ({}, 1), ({"options": {"episode": 9}}, 9)):
        first, second = fresh_features("FieldSite", 4, episode, [np.ones(8)])
        np.testing.assert_equal([env.reset(**keywords)[0], list(agents.reset(**keywords)[0].values())], [first] * 2)
        rows = agents.step(dict.fromkeys(agents.agents, 1))[0]
        np.testing.assert_equal([env.step(np.ones(8))[0], list(rows.values())], [second] * 2)
