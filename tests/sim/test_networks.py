import re

import numpy as np
import pytest
from helpers import changed
from network_samples import meshed, newton, unbalanced

from dcvolt_gym import Scenario
from dcvolt_gym.control.bound.plan import Bound
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop, NoControl
from dcvolt_gym.grid.network.model import GROUND, Load
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

SHORT = {"duration_s": 30, "unscored_s": 10}
# 40 s low, and then high.
STEP = Trace(np.repeat([1.0, 10.0], [401, 600]), "step")


def on_phases(**changes):
    site = {"bus": "end", "profile": "h100", "peak_mw": 2, "power_factor": 0.95, "random_start": True}
    inverters = {"buses": ["end", "mid.2", "lat"], "ratings_mva": [2, 0.5, 0.3]}
    table = {"physics": "ac", "feeder": unbalanced(), "sites": [site], "inverters": inverters, "timing": SHORT}
    return Scenario(**table | {"drift": {}} | changes)


def tapped(**relay):
    return Scenario(
        physics="ac",
        feeder=meshed(),
        sites=[{"bus": 3, "trace": STEP, "peak_mw": 4, "power_factor": 0.8}],
        inverters={"buses": [3], "ratings_mva": 0.2, "start": "zero"},
        regulators=[{"transformer": "trafo", "bus": 3, "band": 0.01, "delay_s": 12, "tap_delay_s": 3} | relay],
        timing={"duration_s": 100, "unscored_s": 0},
    )


def started(scenario, envs=1, **options):
    simulator = Simulator(Plant(scenario), envs, keep_voltages=True, **options)
    return simulator, simulator.start_all(0)


def test_three_phase_voltages_readings_and_metrics_match_a_newton_solver():
    simulator, _ = started(on_phases(band=[0.99, 1.01], timing={"duration_s": 3, "unscored_s": 0}))
    voltages, losses = [], []
    for step in range(3):
        seen, _, _ = simulator.step([[-1, 0.5, -0.2]])
        for site, drift in simulator.loads[0, :, 10 * step + 1 : 10 * step + 11].T:
            whole, one, lateral = -1j * simulator.q[0]
            extra = [Load(at, GROUND, (site * (1 + 1j * np.tan(np.arccos(0.95))) + whole) / 3) for at in (6, 7, 8)]
            found = newton(unbalanced(), [*extra, Load(4, GROUND, one), Load(9, GROUND, lateral)], drift=drift)
            voltages.append(found[0])
            losses.append(found[1])
        own = np.array(voltages[-10:])
        np.testing.assert_allclose(simulator.voltages[0], own, atol=1e-6)
        expected = [[own[-1, at].mean(), own[:, at].min(), own[:, at].max()] for at in ([6, 7, 8], [4], [9])]
        np.testing.assert_allclose(1 + 0.01 * seen[0, :, :3], expected, atol=1e-6)
    excess, metrics = np.maximum(np.abs(np.array(voltages)[:, 3:] - 1) - 0.01, 0), simulator.metrics()
    assert excess.any() and metrics["violation_rms"] == pytest.approx(np.sqrt((excess**2).mean()), rel=1e-4)
    assert metrics["losses_w"] == pytest.approx(np.mean(losses) * 1e7, rel=1e-4)


def test_one_env_sixteen_and_threads_give_the_same_digits():
    results = []
    for envs, threads in ((1, 1), (3, 1), (21, 1), (21, 2)):
        simulator, _ = started(tapped(), envs, threads=threads)
        steps = [simulator.step(np.full((envs, 1), 0.1))[:2] for _ in range(70)]
        results.append(np.array([[*seen[0, 0], rewards[0]] for seen, rewards in steps]))
    assert simulator.metrics()["tap_steps"][0] > 0 and all(np.array_equal(results[0], each) for each in results)


def test_the_linear_model_of_a_network_touches_the_ac_one_at_nominal_load():
    errors = []
    for peak_mw in (0.02, 0.2):
        site = {"bus": "end", "profile": "h100", "peak_mw": peak_mw}
        small = {"sites": [site], "inverters": {"buses": ["end"], "start": "zero"}, "drift": None}
        pair = [started(on_phases(physics=physics, **small))[0] for physics in ("linear", "ac")]
        for simulator in pair:
            simulator.step([[-peak_mw]])
        errors.append(np.abs(pair[0].voltages - pair[1].voltages).max())
    assert errors[0] < 1e-6 and errors[1] < 1e-4 and errors[1] > 10 * errors[0]


def test_a_relay_waits_its_delay_then_taps_until_it_is_in_band_and_each_step_is_effort():
    simulator, _ = started(tapped())
    assert abs(simulator.voltages[0, 0, 3] - 1) <= 0.005
    taps, rewards = [simulator.taps[0, 0]], []
    for _ in range(100):
        rewards.append(simulator.step([[0]])[1][0])
        taps.append(simulator.taps[0, 0])
    moves = np.flatnonzero(np.diff(taps)) + 1  # seconds
    assert len(moves) > 3 and moves.tolist() == list(range(41 + 12, moves[-1] + 1, 3))
    assert abs(simulator.voltages[0, -1, 3] - 1) <= 0.005
    site = [Load(3, GROUND, 0.4 + 0.3j)]
    voltages, _, _ = newton(simulator.plant.feeder, site, taps[-1:])
    np.testing.assert_allclose(simulator.voltages[0, -1], voltages, atol=1e-6)
    metrics = simulator.metrics()
    assert metrics["tap_steps"] == len(moves) == taps[-1] - taps[0]
    assert metrics["effort_rms"] == pytest.approx(np.sqrt(len(moves) * 0.05**2 / (1000 * 5)))
    assert metrics["cost"] == pytest.approx(np.sqrt(-sum(rewards) / 100 / (1000 * 5)))
    largest = max(newton(simulator.plant.feeder, site, [tap])[2].max() for tap in set(taps))
    assert metrics["loading_peak"] == pytest.approx(largest, rel=1e-5)


def test_taps_stop_at_their_end():
    simulator, _ = started(tapped(taps=[-2, 2]))
    play(simulator, NoControl(), 0)
    assert simulator.taps[0, 0] == 2 and simulator.voltages[0, -1, 3] < 0.99


def test_the_bound_holds_the_best_fixed_tap():
    plant = Plant(tapped().model_copy(update={"band": type(tapped().band)(0.98, 1.02)}))
    best = Simulator(plant, 1)
    play(best, Bound(), 0)
    assert best.metrics()["tap_steps"] == 0
    for shift in (-2, 2):
        held = tapped(taps=[int(best.taps[0, 0]) + shift - (shift < 0), int(best.taps[0, 0]) + shift + (shift > 0)])
        other = episode_metrics(Plant(held.model_copy(update={"band": plant.band})), Bound(), "train", 0, 1)
        assert 0 < best.metrics()["cost"] < other["cost"]


def test_a_collapse_ends_one_env_of_a_network():
    scenario = on_phases(inverters={"buses": ["end"], "step_limit": 0.05})
    (batch, _), (alone, _) = started(scenario, 5), started(scenario)
    while not batch.over.all():
        seen, _, _ = batch.step([[0], [-1], [0], [0], [0]])
        assert np.array_equal(seen[0], alone.step([[0]])[0][0]) and np.isfinite(seen).all()
    assert batch.collapsed.tolist() == [False, True, False, False, False]
    assert batch.metrics()["violation_peak"][1] == pytest.approx(0.95)


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_a_flat_start_centres_every_inverters_reading(physics):
    _, seen = started(on_phases(physics=physics, band=[0.97, 1.05], inverters={"start": "flat"}))
    np.testing.assert_allclose(seen[0, :, 0], 0, atol=1e-4)


def test_a_zero_start_gives_no_support():
    simulator, _ = started(changed("AC", inverters={"start": "zero", "start_error_mvar": 0}, site={"peak_mw": 2}))
    assert not simulator.q.any() and simulator.voltages[0, 0].min() < 0.9131


def test_load_scale_scales_the_feeders_own_loads():
    simulator, _ = started(on_phases(load_scale=0.5, drift=None, inverters={"buses": ["end"], "start": "zero"}))
    site = simulator.loads[0, 0, 0] * (1 + 1j * np.tan(np.arccos(0.95))) / 3
    expected = newton(unbalanced(), [Load(at, GROUND, site) for at in (6, 7, 8)], drift=-0.5)[0]
    np.testing.assert_allclose(simulator.voltages[0, 0], expected, atol=1e-6)


def test_moving_the_band_with_the_source_changes_no_cost():
    """On the linear model only differences from the band's centre matter."""
    feeder = {"file": "case33bw", "slack_voltage": 1.02}
    moved = Scenario(**dict(changed("Campus", timing=SHORT)) | {"feeder": feeder, "band": [0.97, 1.07]})
    for policy in (Droop, Bound):
        costs = [
            episode_metrics(Plant(each), policy(), "train", 0, 2)["cost"]
            for each in (changed("Campus", timing=SHORT), moved)
        ]
        assert costs[0].any() and costs[1] == pytest.approx(costs[0], rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tapped(transformer="trafa"), "Did you mean 'trafo'"),
        (lambda: tapped(transformer=[2, 3]), "no transformer is (2, 3)"),
        (lambda: tapped(band=0.005), "Make band wider"),
        (lambda: changed("AC", regulators=[{"transformer": [1, 2]}]), "has no transformer"),
        (lambda: changed("AC", band=[95, 105]), "such as [0.95, 1.05]"),
        (lambda: on_phases(inverters={"buses": [83.2]}), 'in quotes: "83.2"'),
        (lambda: on_phases(inverters={"buses": ["end", "END"]}), "listed 2 times"),
    ],
)
def test_faults_name_their_mend(make, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        make()
