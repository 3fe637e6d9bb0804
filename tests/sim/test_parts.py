"""A new device kind and a new cost term reach the physics, the reward, the info and the metrics by being listed."""

import numpy as np
import pytest
from extra_parts import HEATER_PU, Heaters, Sag
from helpers import changed

import dcvolt_gym
from dcvolt_gym.control.bound.plan import Bound
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.devices import KINDS
from dcvolt_gym.sim.plant import Plant

STEPS, SAMPLES, NODES = 6, 10, 32


@pytest.fixture
def scenario():
    KINDS.extend([Heaters, Sag])
    yield changed("Overswing", timing={"duration_s": STEPS, "unscored_s": 0})
    del KINDS[-2:]


def test_a_new_kind_and_a_new_term(scenario):
    envs = dcvolt_gym.make_vec(scenario, 2, reward="local", step_info=True, autoreset_mode="Disabled")
    assert envs.reset(seed=0)[0].shape == (2, 9, 5) and envs.context.kinds == ("inverter",) * 8 + ("heater",)
    assert dcvolt_gym.parallel_env(scenario).possible_agents[-1] == "heater_1"
    simulator, model, actions = envs._simulator, Plant(scenario).model, np.zeros((2, 9))
    actions[:, -1] = 0.5, -3.0
    power, sags = HEATER_PU * np.array([0.5, -1.0]), []
    for _ in range(STEPS):
        observations, local, _, _, info = envs.step(actions)
        levels = simulator.step_loads() + power[:, None, None]
        voltages = model.nominal + levels @ model.rise.T + (simulator.q @ model.slope.T)[:, None]
        sags.append(((2 * (voltages[:, :, 5] - 1)) ** 2).sum(axis=1))
        excess = (np.maximum(np.abs(voltages[:, :, 1:] - 1) - 0.05, 0) ** 2).sum(axis=(1, 2))
        assert simulator.voltages == pytest.approx(voltages) and observations[:, -1, 0] == pytest.approx(power)
        assert info["violation"] == pytest.approx(excess + sags[-1])
        assert info["effort"] == pytest.approx((0.5 * power) ** 2)
        assert local[:, -1] == pytest.approx(-100 * (info["violation"] + info["effort"]))
        assert (local[:, 0] > local[:, -1]).all() and (local[:, 0] <= -100 * sags[-1] * (1 - 1e-9)).all()
    metrics, readings = envs.metrics(), STEPS * SAMPLES * NODES
    assert metrics["sag_violation_rms"] == pytest.approx(np.sqrt(np.sum(sags, axis=0) / readings))
    assert metrics["heat_effort_rms"] == pytest.approx(0.5 * np.abs(power) * np.sqrt(STEPS / readings))


def test_the_return_is_the_cost_with_them_too(scenario):
    env = dcvolt_gym.make(scenario)
    env.reset(seed=0)
    steps = [env.step(np.full(9, 0.7)) for _ in range(STEPS)]
    assert sum(step[1] for step in steps) == pytest.approx(-100 * steps[-1][4]["cost"] ** 2 * STEPS * SAMPLES * NODES)


def test_the_bound_does_not_claim_an_objective_that_it_cannot_plan_for(scenario):
    with pytest.raises(dcvolt_gym.NotApplicable, match="term 'heat'"):
        episode_metrics(Plant(scenario), Bound(), "test", 0, 1)
