import copy

import numpy as np
import pytest
from helpers import changed

from dcvolt_gym.learn.adjoint.sweep import SIGNALS, sweep_back
from dcvolt_gym.learn.model import DifferentiableModel, Step
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

STEPS, NUDGE = 20, 1e-4
TRIP = {"trip": {"buses": [20], "start_s": 5, "duration_s": 5}, "ratings_mva": 0.6}
THREE_PHASE = changed("FieldTaps").family.model_copy(update={"regulators": (0, 0)})
# With the error allowed in a reading's slopes. AC slopes are those of the episode's mean load and starting q.
CASES = {
    "linear": ("Overswing", {}, 1e-4),
    "linear, with a trip and inverters at their ratings": ("Overswing", {"inverters": TRIP}, 1e-4),
    "ac": ("FieldSite", {}, 0.05),
    "three-phase": ("FieldTaps", {"feeder": THREE_PHASE}, 0.05),
    "three-phase, with regulators that stand still": ("FieldTaps", {}, 0.05),
}


def begun(task, changes):
    timing = {"duration_s": 200, "unscored_s": 0}
    simulator = Simulator(Plant(changed(task, timing=timing, **changes)), 2, keep_voltages=True)
    simulator.start_all(0)
    return simulator


@pytest.mark.parametrize("case", CASES)
def test_the_slopes_of_cost_are_the_simulators_finite_differences(case):
    task, changes, tolerance = CASES[case]
    start = begun(task, changes)
    actions = np.random.default_rng(0).uniform(-0.7, 0.1, (STEPS, 2, start.plant.agents))
    actions[:, 1] *= -1

    def costs(actions):
        simulator = copy.deepcopy(start)
        return np.array([simulator.step(each)[1] for each in actions]) / -100

    model = DifferentiableModel(copy.deepcopy(start))
    played = Step._make(map(np.array, zip(*(model.step(each)[1] for each in actions), strict=True)))
    np.testing.assert_allclose(played.cost, costs(actions), rtol=1e-9)
    assert played.by_controls.any() and not played.by_tap_moves.any()
    gradient, feedback = np.zeros(actions.shape, np.float32), np.zeros((*actions.shape, SIGNALS), np.float32)
    settings = (start.plant.scenario.inverters.step_limit, 1.0, 1.0)
    sweep_back(model.slopes, played, np.ones((STEPS, 2)), 0 * played.relay_errors, feedback, *settings, gradient)

    steps, measured = [0, 3, 12], np.zeros(actions.shape)
    for step in steps:
        for agent in range(start.plant.agents):
            nudge = np.zeros(actions.shape)
            nudge[step, :, agent] = NUDGE
            measured[step, :, agent] = (costs(actions + nudge) - costs(actions - nudge)).sum(axis=0) / (2 * NUDGE)
    error = np.linalg.norm(gradient[steps] - measured[steps]) / np.linalg.norm(measured)
    assert error < 3 * tolerance  # the cost arises at the band's edges, farthest from where the slopes were taken


@pytest.mark.parametrize("case", CASES)
def test_the_slopes_of_observations_are_the_simulators_finite_differences(case):
    task, changes, tolerance = CASES[case]
    start = begun(task, changes)
    model, idle = DifferentiableModel(copy.deepcopy(start)), np.zeros((2, start.plant.agents))
    model.step(idle)
    for agent in range(start.plant.agents):
        up, down = copy.deepcopy(start), copy.deepcopy(start)
        nudge = idle + 0.5 * (np.arange(start.plant.agents) == agent)
        seen, moved = up.step(nudge)[0] - down.step(-nudge)[0], (up.q - down.q)[:, agent, None]
        expected = model.slopes.readings[..., agent] * moved
        assert np.linalg.norm(seen[..., 0] - expected) <= tolerance * np.linalg.norm(expected) + 1e-6
        np.testing.assert_allclose(seen[:, agent, 3], model.slopes.per_rating[:, agent] * moved[:, 0], atol=1e-6)


def test_it_follows_an_env_into_its_next_episode():
    simulator = begun("FieldSite", {})
    model, idle = DifferentiableModel(simulator), np.zeros((2, simulator.plant.agents))
    model.step(idle)
    before = model.slopes.readings.copy()
    simulator.start(1, simulator.new_observations())
    fresh = DifferentiableModel(copy.deepcopy(simulator))
    model.step(idle), fresh.step(idle)
    assert np.array_equal(model.slopes.readings, [before[0], fresh.slopes.readings[1]])
    assert not np.allclose(model.slopes.readings[1], before[1])
