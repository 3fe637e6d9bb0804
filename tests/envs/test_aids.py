"""The aids and `episodes`, in each API, against the plain env under a policy that is played by hand."""

import copy

import gymnasium
import numpy as np
import pytest
from helpers import changed

import dcvolt_gym
from dcvolt_gym import InputError, make_policy, with_features
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.plant import Plant

SHORT = {"duration_s": 12}
COLLAPSING = changed(
    "AC", inverters={"ratings_mva": None, "step_limit": 0.1}, timing={"duration_s": 14, "unscored_s": 0}
)


def logarithmic(reward, knee):
    return reward / knee if reward > -knee else -1 - np.log(-reward / knee)


@pytest.mark.parametrize(
    ("task", "rule"),
    [
        ("FieldSite", None),
        ("FieldSite", "tuned-droop"),
        ("FieldSite", "volt-var"),
        ("Overswing", "tuned-droop"),
        ("BatterySite", None),
        ("BatterySite", "droop"),
        ("BatterySite", "switching"),
    ],
)
def test_each_api_adds_the_scaled_action_to_the_rules(task, rule):
    aids = {"action_scale": 0.25, "residual": rule, "log_reward": 1e-4, **SHORT}
    plain, single = dcvolt_gym.make_vec(task, **SHORT), gymnasium.make(f"dcvolt/{task}-v0", **aids)
    vector, agents = dcvolt_gym.make_vec(task, **aids), dcvolt_gym.parallel_env(task, **aids)
    policy, rng, seed = make_policy(rule, task) if rule else None, np.random.default_rng(0), 3
    for _ in range(2):
        seen = plain.reset(seed=seed)[0]
        single.reset(seed=seed), vector.reset(seed=seed), agents.reset(seed=seed)
        policy and policy.reset(plain.context)
        for actions in rng.uniform(-1.5, 1.5, (12, len(plain.agent_names))):
            seen, rewards, *_ = plain.step((policy.act(seen) if policy else 0) + 0.25 * actions.clip(-1, 1)[None])
            named, by_name, *_ = agents.step(dict(zip(agents.agents, actions, strict=True)))
            for rows, reward, *_ in (
                single.step(actions),
                [each[0] for each in vector.step(actions[None])[:2]],
                ([*named.values()], by_name[plain.agent_names[-1]]),
            ):
                np.testing.assert_allclose(rows, seen[0], atol=1e-6)
                assert reward == pytest.approx(logarithmic(rewards[0], 1e-4), rel=1e-5)
        assert single.unwrapped.metrics() == pytest.approx(agents.metrics(), nan_ok=True)
        seed = None


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_rule_with_memory_follows_envs_that_end_apart(mode):
    aids = {"residual": "switching", "action_scale": 3.0}
    ours = dcvolt_gym.make_vec(COLLAPSING, 3, autoreset_mode=mode, **aids)
    theirs = gymnasium.vector.SyncVectorEnv([lambda: dcvolt_gym.make(COLLAPSING, **aids)] * 3, autoreset_mode=mode)
    ours.reset(seed=1), theirs.reset(seed=1)
    actions, collapses = np.tile([[-1.0], [0.0], [0.01]], 8), 0
    for step in range(40):
        ours = copy.deepcopy(ours) if step == 20 else ours
        seen, _, terminated, *_ = ours.step(actions)
        assert np.array_equal(seen, theirs.step(actions)[0])
        collapses += terminated
    assert collapses[0] > 1 and not collapses[1]


def test_a_refused_action_leaves_the_rule_as_it_was():
    env = dcvolt_gym.make("FieldSite", residual="tuned-droop")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="is NaN"):
        env.step(np.full(8, np.nan))
    for _ in range(8):
        assert np.array_equal(env.step(np.zeros(8))[0], twin.step(np.zeros(8))[0])


@pytest.mark.parametrize(("task", "version"), [("FieldSite", 1), ("FieldSite", 2), ("BatterySite", 2)])
def test_as_policy_plays_what_its_env_played(task, version):
    scenario = changed(task, timing={"duration_s": 30, "unscored_s": 0})
    envs = with_features(dcvolt_gym.make_vec(scenario, 2, residual="droop", action_scale=0.2, episodes=2), version)
    weights = np.random.default_rng(0).normal(0, 0.1, len(envs.feature_names))
    seen = envs.reset()[0]
    for _ in range(30):
        seen, *_, info = envs.step(seen @ weights)
    policy = dcvolt_gym.as_policy(lambda rows: rows @ weights, envs)
    assert episode_metrics(Plant(scenario), policy, "train", 0, 2)["cost"] == pytest.approx(info["cost"], rel=1e-5)


def test_the_second_features_extend_the_first_in_every_api():
    first = with_features(dcvolt_gym.make("BatterySite")).reset(seed=2)[0]
    single, agents = (
        with_features(make("BatterySite"), version=2) for make in (dcvolt_gym.make, dcvolt_gym.parallel_env)
    )
    second = single.reset(seed=2)[0]
    assert second in single.observation_space and second.shape == (9, 61) == (9, len(single.feature_names))
    assert np.array_equal(second[:, :36], first) and second[:8, 36:].any() and not second[8, 36:].any()
    assert np.array_equal([*agents.reset(seed=2)[0].values()], second)
    assert np.array_equal(gymnasium.make(single.spec).reset(seed=2)[0], second)


def test_episodes_are_those_that_bench_plays_first():
    first = dcvolt_gym.make_vec("FieldSite", 3, split="validation").reset(seed=[0] * 3, options={"episode": [0, 1, 2]})[
        0
    ]
    options = {"split": "validation", "episodes": 3, "duration_s": 1200}
    env, agents = dcvolt_gym.make("FieldSite", **options), dcvolt_gym.parallel_env("FieldSite", **options)
    assert np.array_equal([env.reset()[0] for _ in range(4)], first[[0, 1, 2, 0]])
    assert np.array_equal([env.reset(seed=7)[0], env.reset()[0], env.reset()[0]], first[[1, 2, 0]])
    assert np.array_equal([[*agents.reset()[0].values()] for _ in range(4)], first[[0, 1, 2, 0]])
    envs = dcvolt_gym.make_vec("FieldSite", 2, max_episode_steps=1, autoreset_mode="SameStep", **options)
    shown = [envs.reset(seed=0)[0], *(envs.step(np.zeros((2, 8)))[0] for _ in range(2))]
    assert np.array_equal(np.concatenate(shown), first[[0, 1, 2, 0, 1, 2]])


def test_metrics_are_at_hand_after_gymnasiums_own_step_limit():
    env, envs = (
        gymnasium.make("dcvolt/Overswing-v0", max_episode_steps=400),
        dcvolt_gym.make_vec("Overswing", max_episode_steps=400),
    )
    env.reset(seed=0), envs.reset(seed=0)
    for _ in range(400):
        truncated, info = env.step(np.zeros(8))[3], envs.step(np.zeros((1, 8)))[4]
    assert truncated and env.unwrapped.metrics()["cost"] == info["cost"][0] > 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"episodes": 0}, "episodes is a whole number from 1"),
        ({"action_scale": 0}, "action_scale is a number above 0"),
        ({"action_scale": "0.2"}, "action_scale is a number"),
        ({"action_scale": np.nan}, "action_scale is a number"),
        ({"log_reward": -1}, "log_reward is a number above 0"),
        ({"residual": "tuned_droop"}, "Did you mean 'tuned-droop'"),
        ({"residual": "generalist"}, "no rule"),
        ({"residual": "volt-var"}, "these inverters have none"),
    ],
)
def test_wrong_aids_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        dcvolt_gym.make("SingleDC", **keywords)


@pytest.mark.parametrize("version", [0, 9, "two"])
def test_an_unknown_version_of_the_features_is_refused(version):
    with pytest.raises(InputError, match="no version"):
        with_features(dcvolt_gym.make("Overswing"), version)


@pytest.mark.parametrize("task", ["FieldSite", "BatterySite"])
def test_a_context_from_before_the_first_reset_is_refused_by_name(task):
    envs = dcvolt_gym.make_vec(task, 2)
    early, seen = envs.context, envs.reset(seed=0)[0]
    for name in ("droop", "switching", "volt-var", "generalist"):
        with pytest.raises(InputError, match=r"before the env's first reset\(\)"):
            make_policy(name).reset(early)
    with pytest.raises(InputError, match=r"first reset\(\)"):
        dcvolt_gym.LocalFeatures(early)(seen)
    with pytest.raises(InputError, match=r"first reset\(\)"):
        envs.step(seen[..., 0] * early.gain_limit)
    make_policy("none").reset(early)
