from dataclasses import replace

import numpy as np
import pytest
from feeder_samples import CASE, write
from helpers import dcvolt

from dcvolt_gym.control import stability
from dcvolt_gym.control.stability import analyse, step_disturbance
from dcvolt_gym.grid.radial.case33bw import case33bw
from dcvolt_gym.grid.sensitivities import sensitivities_of
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator

FEEDER = case33bw()
SOME = np.array([FEEDER.position(bus) for bus in (13, 18, 22, 25, 33)])
MODEL = sensitivities_of(FEEDER, SOME + 1)
X = MODEL.reactance
GAINS = np.array([0.9, 0.6, 2.0, 3.0, 1.2])
A = np.eye(len(SOME)) - X * GAINS
DISTURBANCE = np.array([0.002, 0.001, 0.01, 0.0, 0.003])


def dead_zone(error, deadband):
    return error - np.clip(error, -deadband, deadband)


def test_the_papers_set_up():
    facts = dcvolt("stability", "--json").json
    assert (facts["gains"], facts["condition_met"], facts["small_gain_met"]) == ([0.4] * 32, True, False)
    assert facts["gain_limit"] == pytest.approx(0.5835, abs=5e-5)
    assert facts["disturbance"][facts["buses"].index(22)] == pytest.approx(0.09)
    assert np.all(np.array(facts["series_bound"]) < np.array(facts["theorem_bound"]) / 9)
    assert "not met, 13.8 against 0.00067" in dcvolt("stability").out


@pytest.mark.parametrize("share", [0.99, 1.01])
@pytest.mark.parametrize("shape", [np.ones(5), GAINS])
def test_the_condition_tells_decay_from_growth(shape, share):
    gains = share * shape * 2 / np.linalg.eigvals(X * shape).real.max()
    found, step = analyse(MODEL, gains), np.eye(5) - X * gains
    assert found.condition_met == (share < 1) == (np.abs(np.linalg.matrix_power(step, 2000)).max() < 1e-6)
    assert found.condition_met == (np.linalg.eigvalsh(2 * np.linalg.inv(X) - np.diag(gains))[0] > 0)
    assert found.rate == pytest.approx(np.abs(np.linalg.eigvals(step)).max())


def test_the_envelope_is_the_papers_and_holds_every_power():
    contraction, vectors = analyse(MODEL, GAINS).contraction, np.linalg.eig(A)[1]
    assert contraction.envelope == pytest.approx(np.abs(vectors) @ np.abs(np.linalg.inv(vectors)))
    for k in range(200):
        assert np.all(np.abs(np.linalg.matrix_power(A, k)) <= contraction.envelope * contraction.rate**k * (1 + 1e-9))


@pytest.mark.parametrize("bus", range(5))
def test_the_worst_disturbance_meets_the_series_bound(bus):
    contraction, error = analyse(MODEL, GAINS).contraction, np.zeros(5)
    for steps_left in reversed(range(500)):
        error = A @ error + DISTURBANCE * np.sign(np.linalg.matrix_power(A, steps_left)[bus])
    assert error[bus] == pytest.approx(contraction.series_bound(DISTURBANCE)[bus], rel=1e-5)
    assert np.all(np.abs(error) <= contraction.series_bound(DISTURBANCE) * (1 + 1e-12))


def test_a_series_that_is_cut_short_is_still_a_bound(monkeypatch):
    whole = analyse(MODEL, GAINS / 20).contraction
    monkeypatch.setattr(stability, "SERIES_TERMS", 50)
    cut = analyse(MODEL, GAINS / 20).contraction
    assert whole.series_excess < stability.SERIES_TOLERANCE < cut.series_excess
    assert np.all(whole.series <= cut.series * (1 + 1e-9))
    assert cut.series.sum(axis=1).max() * (1 - cut.series_excess) <= whole.series.sum(axis=1).max()


@pytest.mark.parametrize("deadband", [0.0, 0.02])
def test_the_bounds_hold_for_the_recursion(deadband):
    contraction, rng = analyse(MODEL, GAINS).contraction, np.random.default_rng(0)
    errors, worst = np.zeros((100, 5)), np.zeros(5)
    for _ in range(1000):
        errors += DISTURBANCE * rng.choice([-1, 1], errors.shape) - dead_zone(errors, deadband) * GAINS @ X
        worst = np.maximum(worst, np.abs(errors).max(axis=0))
    series = contraction.series_bound(DISTURBANCE, deadband)
    assert np.all((series / 20 < worst) & (worst <= series))
    assert np.all(series <= contraction.theorem_bound(DISTURBANCE, deadband))


@pytest.mark.parametrize("deadband", [0.0, 0.02])
def test_the_bounds_hold_in_the_simulator(deadband):
    site = {"bus": 22, "profile": "h200", "swing": 0.09, "clip": True, "power_factor": 0.95}
    inverters = {"buses": [13, 18, 22, 25, 33], "step_limit": 10}  # too wide to saturate
    plant = Plant(Scenario.model_validate({"sites": [site], "inverters": inverters, "timing": {"duration_s": 900}}))
    simulator, errors = Simulator(plant, 1, keep_voltages=True), []
    simulator.start_all(seed=0)
    for _ in range(plant.steps):
        errors.append(simulator.voltages[0, -1, SOME] - 1)
        simulator.step([-GAINS * dead_zone(errors[-1], deadband) / 10])
    errors, disturbance = np.array(errors), step_disturbance(plant)
    felt = np.diff(errors, axis=0) + dead_zone(errors[:-1], deadband) * GAINS @ X
    assert np.all(np.abs(felt) <= disturbance + 1e-12)
    assert np.all(np.abs(felt).max(axis=0) > disturbance / 3)
    bound = analyse(plant.model, GAINS).contraction.series_bound(disturbance, deadband)
    assert np.all(np.abs(errors[300:]) <= bound)


@pytest.mark.parametrize("inverters", [1, 2, 5])
def test_no_gain_meets_the_small_gain_condition(inverters):
    for gains in np.random.default_rng(inverters).uniform(0.01, 1, (10, inverters)):
        contraction = analyse(sensitivities_of(FEEDER, SOME[:inverters] + 1), gains).contraction
        assert contraction.small_gain >= contraction.margin * (1 - 1e-12)
        assert not contraction.small_gain_met


def test_inverters_with_no_reactance_between_them_are_outside_the_theory():
    feeder = replace(FEEDER, x=np.where(np.arange(33) == 5, 0, FEEDER.x))
    found = analyse(sensitivities_of(feeder, [5, 6, 21]), 0.4)
    assert (found.below_limit, found.condition_met, found.contraction) == (True, False, None)


def test_past_the_dense_limit_only_the_gain_is_judged(monkeypatch):
    monkeypatch.setattr(stability, "MOST_INVERTERS", 31)
    facts = dcvolt("stability", "--gain", 0.59, "--json").json
    assert (facts["condition_met"], facts["contraction_rate"], facts["series_bound"]) == (False, None, None)
    assert "at most 31 inverters" in dcvolt("stability").out


def test_the_command_takes_a_feeder_a_task_and_a_gain_for_each_inverter(tmp_path):
    facts = dcvolt("stability", write(tmp_path / "small.m", CASE), "--gain", "1,2,3", "--json").json
    assert (facts["buses"], facts["gains"]) == ([2, 7, 4], [1, 2, 3])
    assert facts["disturbance"] == pytest.approx(0.09 * np.array([0.01, 0.01, 0.11]) / 0.11)
    assert len(dcvolt("stability", "AC", "--json").json["series_bound"]) == 8
    assert "Lower the gain" in dcvolt("stability", "--gain", 0.6).out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--gain", "0.1,0.2"], "2 gains were given for 32 inverters"),
        (["--gain", "-1"], "a gain is -1"),
        (["--gain", "high"], "--gain"),
        (["--deadband", "nan"], "--deadband"),
        (["--slack-bus", "2"], "--slack-bus goes with a feeder file"),
        (["SinglDC"], "Did you mean 'SingleDC'"),
    ],
)
def test_bad_arguments_get_one_message(arguments, cause):
    outcome = dcvolt("stability", *arguments)
    assert outcome.status == 2
    assert cause in outcome.err
