"""Batteries, ramp limits, floors and compensators, against closed forms and a plain model of the same rules."""

import copy
import math

import numpy as np
import pytest
from helpers import changed
from hypothesis import given, settings
from hypothesis import strategies as st

import dcvolt_gym
from dcvolt_gym import InputError, Scenario
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.devices.batteries import IDLE
from dcvolt_gym.sim.local_reward import LocalReward
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.toml_text import toml_text

PEAK, NODES = 0.2, 32  # 2 MW on the base of 10 MVA
TABLES = {"physics": "ac", "inverters": {"buses": [18, 22], "ratings_mva": 3, "start": "zero"}}


def square(low=0.4, phase_s=10, duration_s=40):
    """High in sample 0 and for the first phase."""
    return np.append(1.0, np.where(np.arange(10 * duration_s) // (10 * phase_s) % 2, low, 1.0))


def scenario_of(load, tables=None, **site):
    site = {"bus": 22, "peak_mw": 2, "trace": Trace(np.asarray(load, float), "made"), **site}
    timing = {"duration_s": (len(load) - 1) / 10, "unscored_s": 0}
    return Scenario(sites=[site], timing=timing, **TABLES | (tables or {}))


def played(scenario, actions=0.0):
    """The first site's loads and draws as shares of the peak, the battery's rows, and the simulator."""
    simulator = Simulator(Plant(scenario), 1, keep_voltages=True)
    plant, rows, draws = simulator.plant, [simulator.start_all(0)[0, -1]], []
    for action in np.broadcast_to(actions, plant.steps):
        rows.append(simulator.step([[*[0.0] * plant.inverters, action][: plant.agents]])[0][0, -1])
        draws.append(simulator.step_draws()[0, :, 0])
    return simulator.loads[0, 0, 1:] / PEAK, np.concatenate(draws) / PEAK, np.array(rows, float), simulator


def battery(energy_s=1000, efficiency=1.0, **sizes):
    return {"ramp_limit": 0.05, "battery": {"energy_s": energy_s, "efficiency": efficiency, **sizes}}


def test_the_draw_follows_the_action_whatever_the_load_does():
    actions = np.tile([-1.0, -0.5, 3.0, 0.0], 10)
    load, draw, rows, simulator = played(scenario_of(square(), **battery()), actions)
    assert draw == pytest.approx(1 + np.cumsum(np.minimum(actions, 1).repeat(10)) * 0.05 * 0.1)
    assert (
        pytest.approx(np.array([load[9::10], load.reshape(-1, 10).mean(axis=1), draw[9::10], np.minimum(actions, 1)]))
        == rows[1:, [0, 1, 2, 4]].T
    )
    metrics = simulator.metrics(0)
    assert metrics["ramp_violation_rms"] == 0
    assert metrics["battery_effort_rms"] == pytest.approx(0.05 * PEAK * np.sqrt(np.mean((load - draw) ** 2) / 320))


@pytest.mark.parametrize("efficiency", [1.0, 0.9])
def test_energy_is_conserved(efficiency):
    actions = np.repeat([-1.0, 0.0], [6, 34])  # to a draw of 0.7, between the load's two levels
    load, draw, rows, simulator = played(scenario_of(square(), **battery(20, efficiency)), actions)
    taken, given_out = (0.1 * np.maximum(sign * (draw - load), 0).sum() for sign in (1, -1))
    assert (taken, given_out) == pytest.approx((6.0, 0.3 * 6.1 / 2 + 0.3 * 14))
    stored = 20 * (rows[-1, 3] - 0.5)
    assert stored == pytest.approx(taken * efficiency - given_out / efficiency, abs=1e-5)
    metrics = simulator.metrics(0)
    assert metrics["extra_energy_share"] * 0.1 * load.sum() == pytest.approx(taken - given_out - stored, abs=1e-5)
    assert metrics["battery_cycles"] == pytest.approx((taken * efficiency + given_out / efficiency) / 40)


@pytest.mark.parametrize(("before", "after"), [(1.0, 0.4), (0.4, 1.0)])
def test_a_full_or_empty_battery_hands_the_load_to_the_grid(before, after):
    """Half of 3.6 s holds a gap of 0.6 for 3 s. The grid then takes the whole edge, 0.55 beyond the limit."""
    load, draw, rows, simulator = played(scenario_of(np.repeat([before, after], [106, 95]), **battery(3.6)))
    assert draw[:135] == pytest.approx(before) and draw[135:] == pytest.approx(load[135:])
    assert rows[-1, 3] == (before > after)
    assert simulator.metrics(0)["ramp_violation_rms"] == pytest.approx(0.55 * PEAK / math.sqrt(200 * NODES))


def test_what_a_battery_lacks_in_power_the_grid_supplies_and_the_target_stays_there():
    _, draw, _, _ = played(scenario_of(square(), **battery(power_mw=0.8)))
    assert draw[:100] == pytest.approx(1.0) and draw[100:] == pytest.approx(0.8)


@pytest.mark.parametrize("site", [{"ramp_limit": 0.05}, battery()], ids=["no battery", "idle"])
def test_without_a_working_battery_the_draw_is_the_load_and_each_edge_violates(site):
    load, draw, _, simulator = played(scenario_of(square(), **site), IDLE)
    metrics = simulator.metrics(0)
    assert (draw == load).all() and metrics["battery_cycles"] == 0
    assert metrics["ramp_violation_rms"] == pytest.approx(0.55 * PEAK * math.sqrt(3 / (400 * NODES)))


def test_sizes_in_mw_and_mwh_are_the_same_battery():
    nameplates = []
    for sizes in ({"power_share": 0.5, "energy_s": 3.969}, {"power_mw": 1, "energy_mwh": 2 * 3.969 / 3600}):
        nameplates.append(played(scenario_of(square(), ramp_limit=0.05, battery=sizes))[3])
    nameplates.append(
        played(scenario_of(square(), ramp_limit=0.05, battery={"power_share": 0.5, "energy_edges": 1}))[3]
    )
    for simulator in nameplates:
        found = {name: value.item() for name, value in running_context(simulator).nameplates["battery"].items()}
        expected = {"peak": PEAK, "ramp_limit": 0.05, "power_share": 0.5, "energy_s": 3.969, "efficiency": 0.96}
        assert found == pytest.approx(expected)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False), min_size=8, max_size=8), st.integers(0, 1000))
def test_charge_and_power_keep_their_limits_under_any_actions(moves, seed):
    simulator = Simulator(Plant(dcvolt_gym.load_scenario("BatteryCampus", duration_s=64)), 1)
    charge = simulator.start_all(seed)[0, -2:, 3]
    own = {name: values[0] for name, values in running_context(simulator).nameplates["battery"].items()}
    for move in np.repeat(moves, 8):
        rows = simulator.step([[*[0.0] * 8, move, -move]])[0][0, -2:]
        power = (simulator.step_loads() - simulator.step_draws())[0, :, :2] / own["peak"]
        given_out = 0.1 * np.where(power > 0, power / 0.96, power * 0.96).sum(axis=0)
        assert (np.abs(power) <= own["power_share"] + 1e-12).all() and (simulator.step_draws()[0, :, :2] >= 0).all()
        assert ((rows[:, 3] >= 0) & (rows[:, 3] <= 1)).all()
        assert rows[:, 3] == pytest.approx(charge - given_out / own["energy_s"], abs=1e-6)
        charge = rows[:, 3]


def test_the_floors_burn_on_a_square_wave_is_exact():
    load, draw, _, simulator = played(scenario_of(square(), floor={"share": 0.8, "delay_s": 1, "ramp_s": 1}))
    assert draw == pytest.approx(np.maximum(load, 0.8))
    assert simulator.metrics(0)["extra_energy_share"] == pytest.approx(0.4 / 1.4)


def test_the_floor_holds_after_a_job_stops_and_then_ramps_down():
    load = np.concatenate([square(), np.full(200, 0.05), np.full(10, 0.5)])
    _, draw, _, _ = played(scenario_of(load, floor={"share": 0.8, "delay_s": 5, "ramp_s": 8}))
    stopped_s = np.arange(1, 201) / 10
    assert draw[400:600] == pytest.approx(np.clip(0.8 * (13 - stopped_s) / 8, 0.05, 0.8))
    assert draw[600:] == pytest.approx(0.8)


def test_a_compensator_cancels_an_edge_on_the_linear_model_and_lets_go():
    def site_voltages(tables=None, **site):
        scenario = scenario_of(square(), {"physics": "linear", **(tables or {})}, power_factor=0.95, **site)
        simulator, voltages, q = Simulator(Plant(scenario), 1, keep_voltages=True), [], []
        simulator.start_all(0)
        for _ in range(20):
            simulator.step(np.zeros((1, 2)))
            voltages.append(simulator.voltages[0, :, simulator.plant.site_nodes[0][0]].copy())
            q.append(simulator.step_q()[0])
        return np.concatenate(voltages), np.concatenate(q)

    plain, _ = site_voltages()
    helped, q = site_voltages(compensator={"gain": 1, "washout_s": 2})
    assert helped[100:] == pytest.approx(plain[100] - (plain[100] - plain[99]) * np.exp(-np.arange(100) / 20))
    assert not q[:, 0].any() and q[100, 1] < -0.1
    small = {"inverters": {**TABLES["inverters"], "ratings_mva": [3, 0.5]}}
    assert site_voltages(small, compensator={"gain": 1})[1][100:, 1].min() == -0.05


ALL_DEVICES = {"floor": {"share": 0.5}, "compensator": {}, "ramp_limit": [0.02, 0.06], "battery": {"energy_s": [2, 6]}}


def mixed(task, **tables):
    """Every device at the first site of each two, and at the other only a ramp limit."""
    scenario = changed(task, timing={"duration_s": 30, "unscored_s": 0}, **tables)
    plain = {name: value for name, value in scenario.sites[0] if name not in ("bus", *ALL_DEVICES)}
    sites = [{**plain, **ALL_DEVICES}, {**plain, "ramp_limit": 0.1}]
    return Scenario(**dict(scenario) | {"sites": sites})


@pytest.mark.parametrize("task", ["FieldCampus", "FieldTaps"])
def test_the_physics_gets_the_draws_and_results_do_not_depend_on_the_batch(task):
    plant = Plant(mixed(task))
    alone, batch = Simulator(plant, 1, keep_voltages=True), Simulator(plant, 19, keep_voltages=True)
    assert (alone.start_all(0, 17)[0] == batch.start_all(0)[17]).all()
    assert plant.agent_names[8:] == (["battery_1", "battery_3"] if task == "FieldCampus" else ["battery_1"])
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 19, plant.agents)):
        (ours, reward, _), (theirs, rewards, _) = alone.step(actions[17:18]), batch.step(actions)
        assert (ours[0] == theirs[17]).all() and reward[0] == rewards[17]
    for env in (0, 1, 2, 3):
        own = batch.plant_of(env)
        levels, q = batch.step_draws()[env, -1:, : own.sources].T, batch.step_q()[env, -1:].T
        taps = batch.taps[env, : len(getattr(own.feeder, "regulators", ()))]
        assert batch.voltages[env, -1, own.rows] == pytest.approx(
            own.physics.flow(levels, q, taps).voltages[:, 0], abs=2e-6
        )
        sites = len(own.scenario.sites)
        assert (levels[sites:, 0] == batch.step_loads()[env, -1, sites : own.sources]).all()
    assert (batch.step_q()[:, -1] != batch.q).any(axis=1).all()
    assert alone.metrics(0) == batch.metrics(17)


def test_a_battery_that_a_generated_feeder_lacks_shows_zeros_and_does_nothing():
    simulator = Simulator(Plant(mixed("FieldCampus")), 8)
    simulator.start_all(0)
    lacking = [env for env in range(8) if len(simulator.plant_of(env).scenario.sites) == 2]
    other, actions = copy.deepcopy(simulator), np.zeros((8, 10))
    _, rewards, _ = other.step(actions)
    actions[:, -1] = 1.0
    observations, steered, _ = simulator.step(actions)
    assert 0 < len(lacking) < 8 and not observations[lacking, -1].any()
    assert np.flatnonzero(steered == rewards).tolist() == lacking


def test_a_batterys_local_reward_is_its_own_terms_and_its_share_of_the_voltage():
    _, _, _, simulator = played(scenario_of(square(duration_s=11), {"band": (0.5, 1.5)}, **battery(0.2)))
    terms = simulator.step_terms()
    own = -100 * (terms["ramp"] + terms["battery"])[0]
    assert own < 0 and LocalReward(simulator)(np.zeros(1))[0] == pytest.approx([0, 0, own])
    _, _, _, simulator = played(scenario_of(square(duration_s=2), {"band": (0.99, 1.01)}, **battery()))
    local = LocalReward(simulator)(np.zeros(1))[0]
    assert local[1] < 0 and local[2] == pytest.approx(local[1], rel=0.2)  # the inverter at its bus bears as much


@pytest.mark.parametrize(
    ("site", "words"),
    [
        ({"battery": {"energy_s": 5}}, r"sites\[1\]: A battery steers .* ramp_limit = 0.04"),
        ({"ramp_limit": 0.04, "battery": {"power_mw": 1}}, r"sites\[1\].battery: it has no energy. Give energy_s"),
        ({"ramp_limit": 0.04, "battery": {"energy_s": 0}}, r"sites\[1\].battery.energy_s.* is 0, but it should be"),
        ({"ramp_limit": 0.04, "battery": {"energy_s": 5, "energy_mwh": 1}}, "energy_s and energy_mwh both .* Keep one"),
        ({"ramp_limit": 0.04, "battery": {"energy_s": 5, "power_share": 1, "power_mw": 1}}, "power_share and power_mw"),
        ({"ramp_limit": 0.04, "battery": {"energy_s": 5, "efficiency": 96}}, "efficiency: .* such as 0.96"),
        ({"ramp_limit": 4}, "4% a second is 0.04"),
        ({"bus": 21, "compensator": {}}, r"sites\[1\].compensator .* Add that bus to inverters.buses"),
        ({"floor": {"share": 1.2}}, r"sites\[1\].floor.share: a floor cannot lie above the site's peak"),
        ({"floor": {"shares": 0.5}}, "Did you mean 'share'"),
    ],
)
def test_bad_input_names_the_key_and_the_mend(site, words, tmp_path):
    table = {"version": 1, "sites": [{"bus": 22, "peak_mw": 2, "profile": "h200", **site}], **TABLES}
    (tmp_path / "site.toml").write_text(toml_text(table))
    with pytest.raises(InputError, match=words):
        dcvolt_gym.load_scenario(tmp_path / "site.toml")
