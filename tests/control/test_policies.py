import numpy as np
import pytest
import reference
from helpers import changed
from hypothesis import given, settings
from hypothesis import strategies as st

from dcvolt_gym import InputError, NotApplicable, load_scenario, make_policy, per_agent
from dcvolt_gym.control.loading.lookup import LEARNED, REFERENCES, build_policy
from dcvolt_gym.control.policy import context_for
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

OVERSWING = Plant(load_scenario("Overswing"))


def respond(policy, plant, observations):
    policy.reset(context_for(plant, observations.shape[1]))
    return np.array([policy.act(observation) for observation in observations])


def showing(voltages, q=0.0):
    observations = np.zeros((*np.shape(voltages), 5), np.float32)
    observations[..., :3], observations[..., 3] = (np.asarray(voltages)[..., None] - 1) / 0.05, q
    return observations


def mean_cost(plant, policy, episodes=16):
    return episode_metrics(plant, policy, "validation", 0, episodes)["cost"].mean()


def test_droop_has_a_deadband_and_saturates():
    actions = respond(make_policy("droop"), OVERSWING, showing([[[0.9, 0.97, 0.98, 1, 1.015, 1.03, 1.045, 1.2]]]))
    np.testing.assert_allclose(actions[0, 0], [1, 0.4, 0, 0, 0, -0.4, -1, -1], atol=1e-6)


@pytest.mark.parametrize("cycle_s", [2, 5, 17, 64, 132])
def test_switching_is_algorithm_1(cycle_s):
    plant = Plant(changed("SingleDC", site={"profile": "a100", "cycle_s": cycle_s}, timing={"duration_s": 700}))
    simulator, seen, moves = Simulator(plant, 2), [], []

    def watch():
        seen.append(simulator.observations()[1, :, 0].astype(float) * 0.05 + 1)
        moves.append(simulator.dq[1].copy())

    play(simulator, make_policy("switching"), 0, watch=watch)
    assert np.abs(moves).max() > 0.005
    for agent in (0, 18, 20):
        expected = reference.algorithm_1(np.array(seen)[:-1, agent].tolist(), cycle_s)
        np.testing.assert_allclose(np.array(moves)[1:, agent], expected, atol=1e-12)


@pytest.mark.parametrize("cycle_s", [25, 90, 130])
def test_switching_does_as_well_when_it_must_time_the_cycle(cycle_s):
    told, untold = (
        Plant(changed("Overswing", site={"cycle_s": cycle_s}, timing={"disclose_cycle": disclosed}))
        for disclosed in (True, False)
    )
    assert context_for(untold, 1).cycle_s is None
    policy = make_policy("switching")
    assert mean_cost(told, policy) == pytest.approx(mean_cost(untold, policy), rel=0.1)
    assert np.median(policy._memory["window"][:, 4]) == pytest.approx(cycle_s, rel=0.06)


@pytest.mark.parametrize("task", ["SingleDC", "TwoDC"])
def test_ideal_switching_cancels_the_phases(task):
    plant = Plant(load_scenario(task))
    assert mean_cost(plant, build_policy("ideal-switching", plant), 2) < 0.1 * mean_cost(
        plant, make_policy("switching"), 2
    )
    with pytest.raises(InputError, match="privileged"):
        make_policy("ideal-switching")


def test_volt_var_follows_the_standards_curve_in_five_seconds():
    voltages, policy = [[0.9, 0.92, 0.95, 0.98, 1.02, 1.05, 1.08, 1.1]], make_policy("volt-var")
    plant = Plant(changed("Overswing", inverters={"ratings_mva": 0.5}))
    policy.reset(context_for(plant, 1))
    q = np.full((1, 8), 0.1)
    for _ in range(5):
        q += policy.act(showing(voltages, q)) * 0.01 / 0.05
    np.testing.assert_allclose(q[0] - 0.1, 0.9 * np.array([0.44, 0.44, 0.22, 0, 0, -0.22, -0.44, -0.44]), atol=1e-5)
    with pytest.raises(NotApplicable):
        policy.reset(context_for(Plant(load_scenario("SingleDC")), 1))


def others_matter(name, seed, agent):
    rng = np.random.default_rng(seed)
    levels = rng.uniform(-1.3, 1.3, (2, 12, 2, 8, 5)).repeat(8, axis=1)
    first, second = (levels + rng.normal(0, 0.05, levels.shape)).astype(np.float32)
    second[:, 0, agent] = first[:, 0, agent]
    actions = [respond(make_policy(name, "Overswing"), OVERSWING, seen)[:, 0, agent] for seen in (first, second)]
    return not np.array_equal(*actions)


@pytest.mark.parametrize("name", [name for name in REFERENCES + LEARNED if name != "ppo-central"])
@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), agent=st.integers(0, 7))
def test_a_local_policy_ignores_other_agents_and_envs(name, seed, agent):
    assert not others_matter(name, seed, agent)


def test_the_central_policy_does_not():
    assert others_matter("ppo-central", 0, 4)


def test_a_per_agent_class_is_lifted():
    @per_agent
    class OwnDroop:
        def reset(self, context):
            self.slope = context.droop_gain / context.step_limit
            assert isinstance(context.x_self, float)

        def act(self, row):
            error = 0.05 * float(row[0])
            return -self.slope * np.sign(error) * max(abs(error) - 0.02, 0)

    assert mean_cost(OVERSWING, OwnDroop(), 2) == pytest.approx(mean_cost(OVERSWING, Droop(), 2))
