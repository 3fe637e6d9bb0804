import pickle

import numpy as np
import pytest
from helpers import changed

from dcvolt_gym import load_scenario, make_policy, per_agent
from dcvolt_gym.control import planning
from dcvolt_gym.control.learned.network import Description, Learned
from dcvolt_gym.control.learned.wiring import Residual, Wiring
from dcvolt_gym.control.policy import context_for, running_context
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

# Two feeders leave one transformer. A wind farm lifts the end of one over the band, where there is no inverter.
BUSES = """bus,type,base_kv,p_kw,q_kvar
grid,slack,10,0,0
bar,load,10,0,0
site,load,10,0,0
pv,load,10,0,0
wind,load,10,{},0
"""
LINES = "from,to,r_ohm,x_ohm\ngrid,bar,0,0.6\nbar,site,1,1\nbar,pv,0.1,0.1\npv,wind,2,1\n"
SCENARIO = """version = 1
physics = "{physics}"
band = [0.96, 1.05]
[feeder]
file = "buses.csv"
lines = "lines.csv"
[[sites]]
bus = "site"
profile = "h100"
peak_mw = {peak_mw}
low_ratio = 0.4
random_start = true
[inverters]
buses = ["site", "pv"]
ratings_mva = [2, 1]
start = "zero"
[timing]
duration_s = 400
unscored_s = 200
"""


def two_feeders(folder, wind_kw=2700, peak_mw=3, physics="ac"):
    (folder / "buses.csv").write_text(BUSES.format(-wind_kw))
    (folder / "lines.csv").write_text(LINES)
    (folder / "two.toml").write_text(SCENARIO.format(physics=physics, peak_mw=peak_mw))
    return Plant(load_scenario(folder / "two.toml"))


def rule_alone():
    wiring = Wiring(inputs="features-v3", residual=Residual(gain_share=0.3, deadband=0.05, planned=True))
    silent = {"weight_0": np.zeros((wiring.inputs_per_agent, 1), np.float32), "bias_0": np.zeros(1, np.float32)}
    return Learned(Description(wiring=wiring, layers=1, activation="relu"), silent)


def highest(plant, policy):
    return episode_metrics(plant, policy, "validation", 0, 2)["voltage_highest"].max()


def test_centring_its_own_voltage_worsens_an_unseen_overvoltage_and_the_plan_does_not(tmp_path):
    plant = two_feeders(tmp_path)
    before = highest(plant, make_policy("none"))
    assert before > 1.05
    assert highest(plant, Droop(gain_share=0.1, deadband=0.0)) > before + 0.003
    assert highest(plant, rule_alone()) < 1.05


def test_an_own_band_ends_where_the_unseen_node_reaches_the_edge(tmp_path):
    """The linear model puts the wind farm 2.7 MW x 2 ohms / (10 kV)^2 above the PV plant, whatever the inverters do."""
    (_, _), (_, high) = context_for(two_feeders(tmp_path, physics="linear"), 1).own_bands
    assert high == pytest.approx(1.05 - 0.054, abs=1e-6)


def test_with_nothing_wrong_the_plan_is_no_reactive_power(tmp_path):
    assert not context_for(two_feeders(tmp_path, wind_kw=500, peak_mw=1), 1).planned_q.any()


@pytest.mark.parametrize("task", ["FieldSite", "SingleDC"])
def test_inverters_reach_their_planned_q_from_any_start(task):
    timing = {"duration_s": 70, "unscored_s": 0}
    simulator, path = Simulator(Plant(changed(task, inverters={"start_error_mvar": 0.2}, timing=timing)), 3), []
    play(simulator, rule_alone(), 0, watch=lambda: path.append(simulator.q.copy()))
    planned = running_context(simulator).planned_q
    assert np.abs(path[0] - planned).max() > 0.02
    assert np.abs(np.array(path) - planned).min(axis=0).max() < 1e-6


def test_the_plan_knows_nothing_of_an_episode():
    simulator, plans = Simulator(Plant(load_scenario("Overswing")), 1), []
    for seed in (0, 1):
        planning._PLANS.clear()
        simulator.start_all(seed)
        plans.append(np.asarray(running_context(simulator).plan))
    np.testing.assert_array_equal(*plans)


def test_the_study_runs_only_when_it_is_read_and_each_agent_is_told_its_own():
    simulator, told = Simulator(Plant(load_scenario("BatterySite")), 2), []
    simulator.start_all(0)
    context = running_context(simulator)

    class Listener:
        kinds = ("inverter", "battery")

        def reset(self, context):
            told.append(context)

    per_agent(Listener)().reset(context)
    assert simulator.plant_of(0) not in planning._PLANS
    bands = np.reshape([each.own_bands for each in told], (2, -1, 2))
    np.testing.assert_array_equal(bands[:, :8], context.own_bands)
    assert (bands[:, 8:] == context.band).all() and (bands[:, :8] != context.band).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(context)).planned_q, context.planned_q)


def test_with_too_many_inverters_for_a_plan_they_stay_at_their_start(monkeypatch):
    monkeypatch.setattr(planning, "MOST_INVERTERS", 2)
    simulator, policy = Simulator(Plant(load_scenario("SingleDC")), 1), rule_alone()
    seen = simulator.start_all(0)
    policy.reset(running_context(simulator))
    assert not any(policy.act(0 * seen).any() for _ in range(3))
