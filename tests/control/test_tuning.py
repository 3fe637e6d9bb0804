import json

import numpy as np
import pytest
from helpers import ROOT, dcvolt

from dcvolt_gym import load_scenario, make_policy
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop, NoControl
from dcvolt_gym.control.rules.search import Range, search, validation_costs
from dcvolt_gym.control.rules.shifted import Shifted
from dcvolt_gym.control.rules.switching import Switching
from dcvolt_gym.control.rules.tuning import RULES, TunedSettings, build_rule, shipped_settings, tuning_for
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import suites

SHORT = 'version = 1\n[[sites]]\nbus = 22\nprofile = "h100"\nswing = 0.1\n[timing]\nduration_s = 100\n'


def mean_cost(plant, policy, episodes):
    return episode_metrics(plant, policy, "validation", 0, episodes)["cost"].mean()


def test_a_shift_of_q_parks_each_inverter_by_its_rating():
    plant = Plant(load_scenario("Overswing", duration_s=100))
    simulator = Simulator(plant, 2, "validation")
    simulator.start_all(0)
    start = simulator.q.copy()
    play(simulator, Shifted(NoControl(), q_shift=-0.3), 0)
    assert simulator.q == pytest.approx(np.maximum(start - 0.3 * plant.ratings, -plant.ratings))


def test_a_shift_of_the_voltage_is_where_a_droop_settles():
    plant = Plant(load_scenario("SingleDC", duration_s=200))
    means = []
    for shift in (0.0, 0.01):
        simulator, seen = Simulator(plant, 1, "validation"), []
        policy = Shifted(Droop(deadband=0.0), shift)
        play(simulator, policy, 0, watch=lambda: seen.append(simulator.latest_voltages[0, 17]))  # noqa: B023
        means.append(np.mean(seen[100:]))
    assert means[1] - means[0] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("rule", RULES)
def test_settings_side_by_side_cost_what_each_costs_alone(rule):
    plant = Plant(load_scenario("FieldSite", duration_s=100))
    settings = [
        {"gain_share": 0.2, "deadband": 0.01, "shift": 0.004, "q_shift": 0.2},
        {"gain_share": 0.7, "deadband": 0.03, "shift": 0.0, "q_shift": 0.0},
    ]
    together = validation_costs(plant, lambda **values: build_rule(rule, **values), settings, range(3))
    assert together == pytest.approx([mean_cost(plant, build_rule(rule, **each), 3) for each in settings], rel=1e-9)
    assert together[0] != pytest.approx(together[1], rel=0.01)


def test_the_search_does_as_well_as_a_fine_grid():
    plant = Plant(load_scenario("Overswing", duration_s=150))
    grid = [
        {"gain": gain, "deadband": band} for gain in np.geomspace(0.1, 2.3, 12) for band in np.linspace(0, 0.08, 41)
    ]
    found, cost = search(plant, Droop, {"gain": Range(0.1, 2.3, log=True), "deadband": Range(0, 0.08)}, 2)
    assert cost == pytest.approx(mean_cost(plant, Droop(**found), 2))
    assert cost <= 1.01 * validation_costs(plant, Droop, grid, range(2)).min()


@pytest.mark.parametrize("rule", RULES)
def test_every_shipped_task_has_a_setting(rule):
    tasks = {task for suite in suites().values() for task in suite}
    assert TunedSettings(shipped_settings(rule)).tasks.keys() >= tasks


@pytest.mark.parametrize(("rule", "task"), [("droop", "Overswing"), ("droop", "Solar"), ("switching", "Overswing")])
def test_the_stored_tuning_is_true_and_no_neighbour_beats_it(rule, task):
    plant = Plant(load_scenario(task))
    stored = tuning_for(plant, rule)
    episodes, values = int(stored.command.split()[-1]), stored.values()
    assert mean_cost(plant, make_policy(f"tuned-{rule}", task), episodes) == pytest.approx(stored.validation_cost)
    for name, step in (("gain", -0.3 * stored.gain), ("deadband", 0.003), ("deadband", -0.003), ("shift", 0.003)):
        other = build_rule(rule, **values | {name: values[name] + step})
        assert mean_cost(plant, other, episodes) > 0.99 * stored.validation_cost, name


@pytest.mark.parametrize(("rule", "untuned"), [("droop", Droop), ("switching", Switching)])
def test_tune_beats_the_papers_setting_and_stores_one_that_plays(tmp_path, rule, untuned):
    path, out = tmp_path / "short.toml", tmp_path / "t.json"
    path.write_text(SHORT)
    found = dcvolt("tune", path, "--policy", rule, "--episodes", 2, "--out", out, "--json").json
    plant = Plant(load_scenario(path))
    assert found["validation_cost"] < 0.5 * mean_cost(plant, untuned(), 2)
    assert mean_cost(plant, make_policy(out, path), 2) == pytest.approx(found["validation_cost"])
    assert json.loads(out.read_text())["tasks"]["short.toml"]["command"].startswith("dcvolt tune")


def test_tune_leaves_alone_a_file_of_another_kind(tmp_path):
    path, out = tmp_path / "short.toml", tmp_path / "t.json"
    path.write_text(SHORT)
    out.write_bytes(stored := (ROOT / "tests/release/0.1.0/tuned.json").read_bytes())
    assert "not a file that" in dcvolt("tune", path, "--out", path).err
    assert "holds settings of droop" in dcvolt("tune", path, "--policy", "switching", "--out", out).err
    assert "Give droop or switching" in dcvolt("tune", path, "--policy", "volt-var").err
    assert (path.read_text(), out.read_bytes()) == (SHORT, stored)
