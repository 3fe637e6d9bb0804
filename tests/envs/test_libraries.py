"""What Gymnasium's and PettingZoo's own tutorials expect."""

import copy
from types import SimpleNamespace

import gymnasium
import matplotlib
import numpy as np
import pettingzoo
import pytest
from gymnasium import wrappers
from helpers import changed
from matplotlib import pyplot
from pettingzoo.test import max_cycles_test, render_test
from pettingzoo.utils import parallel_to_aec

import dcvolt_gym
from dcvolt_gym import InputError, Notice
from dcvolt_gym.envs import viewer

pytestmark = pytest.mark.filterwarnings("error")
SHORT = changed("Overswing", timing={"duration_s": 6, "unscored_s": 2})


def steps_until_the_end(env):
    env.reset(seed=0)
    return next(step for step in range(1, 9999) if np.any(env.step(np.zeros(env.action_space.shape))[3]))


@pytest.mark.parametrize(
    ("options", "length"),
    [({}, 1200), ({"duration_s": 1500}, 1500), ({"max_episode_steps": 7}, 7), ({"max_episode_steps": -1}, 1200)],
)
def test_the_spec_tells_the_episodes_length(options, length):
    env = wrappers.TimeAwareObservation(gymnasium.make("dcvolt/Overswing-v0", **options))
    envs = gymnasium.make_vec("dcvolt/Overswing-v0", 2, **options)
    assert env.max_timesteps == envs.spec.max_episode_steps == length
    assert steps_until_the_end(env) == steps_until_the_end(envs) == length


def test_no_wrapper_slows_the_step_and_a_name_has_its_registered_id():
    for env in (dcvolt_gym.make("overswing"), dcvolt_gym.make_vec("Overswing", 2)):
        assert env is env.unwrapped and gymnasium.spec(env.spec.id).kwargs == {"task": "Overswing-v0"}
    assert gymnasium.make(dcvolt_gym.make(SHORT).spec).unwrapped.max_episode_steps == 6


def test_max_cycles():
    def aec(**options):
        return parallel_to_aec(pettingzoo.make("parallel", "dcvolt/Overswing-v0", **options))

    max_cycles_test(SimpleNamespace(env=aec, parallel_env=lambda **options: dcvolt_gym.parallel_env(SHORT, **options)))
    assert dcvolt_gym.parallel_env(SHORT, max_cycles=99).max_cycles == 6
    with pytest.raises(InputError, match="whole number from 1 up, not 0"):
        dcvolt_gym.parallel_env(SHORT, max_cycles=0)


def test_reset_chooses_an_episode():
    env = dcvolt_gym.make("Overswing")
    played = {seed: [env.reset(seed=seed)[0], *(env.reset()[0] for _ in range(3))] for seed in (0, 1, 8)}
    env, envs, agents = (
        dcvolt_gym.make("Overswing"),
        dcvolt_gym.make_vec("Overswing", 2),
        dcvolt_gym.parallel_env("Overswing"),
    )
    env.reset()
    for keywords, expected in (
        ({"options": {"episode": 2}}, played[0][2]),
        ({"seed": 8, "options": {"episode": np.int64(2)}}, played[8][2]),
        ({}, played[8][3]),
        ({"options": {"episode": 0}}, played[8][0]),
    ):
        found = [env.reset(**keywords)[0], envs.reset(**keywords)[0][0], list(agents.reset(**keywords)[0].values())]
        np.testing.assert_equal(found, [expected] * 3)
    np.testing.assert_equal(envs.reset(seed=0, options={"episode": 3})[0], [played[0][3], played[1][3]])
    np.testing.assert_equal(envs.reset(seed=[8, 8], options={"episode": range(1, 3)})[0], played[8][1:3])
    for each in (env, envs, agents):
        for wrong in (-1, 1.5, "2", [1, 2, 3]):
            with pytest.raises(InputError, match="episode"):
                each.reset(options={"episode": wrong})


def test_metrics_outlast_a_reset_and_are_never_zero_for_not_yet():
    env, envs, agents = dcvolt_gym.make(SHORT), dcvolt_gym.make_vec(SHORT, 1), dcvolt_gym.parallel_env(SHORT)

    def step(count):
        for _ in range(count):
            info, _ = env.step(np.ones(8))[4], envs.step(np.ones((1, 8)))
            agents.step(dict.fromkeys(agents.agents, 1))
        return info

    def costs(**options):
        return [np.ravel(each.metrics(**options)["cost"])[0] for each in (env, envs, agents)]

    assert np.isnan(costs()).all()
    env.reset(seed=0), envs.reset(seed=0), agents.reset(seed=0)
    step(2)
    assert np.isnan(list(agents.metrics().values())).all()
    first = step(4)["cost"]
    env.reset(), envs.reset(), agents.reset()
    step(2)
    assert costs() == [first] * 3
    step(1)
    assert costs(finished=True) == [first] * 3 and len({first, 0.0, *costs()}) == 3


def test_clones_differ_unless_they_were_seeded_first():
    env = dcvolt_gym.parallel_env("Overswing")

    def distinct():
        return len({copy.deepcopy(env).reset()[0]["inverter_22"].tobytes() for _ in range(4)})

    assert distinct() == 4
    env.reset(seed=0)
    assert distinct() == 1


def test_the_vector_env_renders_each_env():
    envs = dcvolt_gym.make_vec("FieldSite", 2, render_mode="rgb_array")
    second = dcvolt_gym.make("FieldSite", render_mode="rgb_array")
    envs.reset(seed=0), second.reset(seed=1)
    for _ in range(5):
        envs.step([[0] * 8, [1] * 8]), second.step([1] * 8)
    frames = envs.render()
    assert len(frames) == 2 and np.array_equal(frames[1], second.render()) and not np.array_equal(*frames)


def test_call_get_attr_and_set_attr_are_those_of_gymnasiums_own():
    ours, theirs = (dcvolt_gym.make_vec("FieldSite", 2, vectorization_mode=mode) for mode in (None, "sync"))
    for envs in (ours, theirs):
        envs.reset(seed=0)
        envs.set_attr("label", ["a", "b"])
        envs.set_attr("double", lambda number: 2 * number)
    for name in ("label", "scenario", "observation_space", "action_space", "max_episode_steps", "metrics"):
        np.testing.assert_equal(ours.get_attr(name), theirs.get_attr(name))
    assert ours.call("double", 4) == theirs.call("double", 4) == (8, 8)
    contexts = (
        [vars(each) | {"plan": np.asarray(each.plan)} for each in envs.call("context")] for envs in (ours, theirs)
    )
    np.testing.assert_equal(*contexts)
    np.testing.assert_equal(np.array(ours.call("state")), ours.state())
    with pytest.raises(AttributeError, match="no 'gravity'"):
        ours.get_attr("gravity")
    with pytest.raises(InputError, match="fixed"):
        ours.set_attr("scenario", SHORT)
    with pytest.raises(InputError, match="each of the 2"):
        ours.set_attr("label", [1, 2, 3])


def test_pettingzoos_render_test(monkeypatch):
    matplotlib.use("agg")
    shades = iter(range(256))
    monkeypatch.setattr(viewer, "draw_frame", lambda *_: np.full((20, 40, 3), next(shades), np.uint8))
    with pytest.warns(Notice, match="no screen"):
        render_test(lambda **options: parallel_to_aec(dcvolt_gym.parallel_env(SHORT, **options)))
        env = dcvolt_gym.parallel_env(SHORT, render_mode="human")
        env.reset()
    env.step(dict.fromkeys(env.agents, 0))
    assert pyplot.gcf().images[0].get_array().max() == next(shades) - 1
    env.close()
    assert not pyplot.get_fignums()


def test_features_are_refused_over_changed_observations():
    env, envs = dcvolt_gym.make(SHORT), dcvolt_gym.make_vec(SHORT, 2)
    for changing in (
        wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(env)),
        wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
        wrappers.FlattenObservation(env),
        wrappers.vector.NormalizeObservation(envs),
        dcvolt_gym.with_features(dcvolt_gym.parallel_env(SHORT)),
    ):
        with pytest.raises(InputError, match="Put that wrapper outside"):
            dcvolt_gym.with_features(changing)
    noisy = wrappers.TransformObservation(env, lambda rows: rows + 0.01, env.observation_space)
    assert wrappers.NormalizeObservation(dcvolt_gym.with_features(noisy)).reset()[0].shape == (8, 36)
