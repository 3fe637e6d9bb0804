"""The least battery, compensator and floor, pasted into their scenarios as a user would."""

import math
import tomllib

import pytest
from helpers import dcvolt
from study_samples import LOW_RATIO, PHASE_S, TAN, R, X, solve, two_buses, voltage

from dcvolt_gym import load_scenario
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import load_policy
from dcvolt_gym.study import answer, hosting, remedies
from dcvolt_gym.study.controller import Controller
from dcvolt_gym.study.judging import Episodes
from dcvolt_gym.study.load_cases import load_case
from dcvolt_gym.study.provenance import Provenance
from dcvolt_gym.study.search import SearchRange
from dcvolt_gym.study.sizing import as_studied
from dcvolt_gym.study.summary import summary

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")

PEAK_MW, EDGE_MW = 10, 10 * (1 - LOW_RATIO)
ONLY_STEP = '[limits]\nignore = ["flicker", "loading", "extreme"]'
AMOUNTS = {"battery": ("power_share", "energy_s"), "compensator": ("gain",), "floor": ("share",)}


def square_wave(folder, inverters="ratings_mva = 8", more=ONLY_STEP):
    path = two_buses(folder, PEAK_MW, inverters=inverters, more=more)
    path.write_text("band = [0.85, 1.1]\n" + path.read_text())
    return path


def studied(path, episodes=1):
    return hosting.run_study(load_scenario(path), ["none"], episodes=episodes, largest_mw=1)


def entry(study):
    return summary(study, Provenance())["policies"]["none"]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return entry(studied(square_wave(tmp_path_factory.mktemp("square"))))


def test_the_least_floor_leaves_a_step_of_3_percent_and_burns_the_difference(found):
    least_mw, floor = solve(lambda mw: voltage(mw) - voltage(PEAK_MW), 0.03), found["floor"]
    assert least_mw <= floor["mw"] == PEAK_MW * floor["table"]["share"] <= 1.011 * least_mw
    burnt_mw = (floor["mw"] - PEAK_MW * LOW_RATIO) / 2
    assert floor["burnt_mwh_per_day"] == pytest.approx(24 * burnt_mw, rel=1e-3)
    assert floor["burnt_share"] == pytest.approx(burnt_mw / (PEAK_MW - EDGE_MW / 2), rel=1e-3)


def test_the_least_compensator_gives_the_reactive_power_that_the_step_needs(found):
    compensator = found["compensator"]
    swing_mvar = compensator["table"]["gain"] * (R / X + TAN) * EDGE_MW
    needed = solve(lambda mvar: voltage(PEAK_MW - EDGE_MW, -mvar / 2) - voltage(PEAK_MW, mvar / 2), 0.03, 10)
    assert needed <= swing_mvar <= 1.07 * needed
    # A high-pass of a square wave settles at this share of its edges, and has nearly done so in the scored time.
    settled = 1 / (1 + math.exp(-PHASE_S / compensator["table"]["washout_s"]))
    assert 1 <= compensator["mvar"] / (settled * swing_mvar) <= 1.1
    assert (compensator["mva"], compensator["added_mva"], found["compensator_with_rating"]) == (8, 0, None)


def test_the_least_battery_takes_the_rest_of_an_edge_and_is_no_product(found):
    battery, allowed_mw = found["battery"], PEAK_MW - solve(lambda mw: voltage(mw) - voltage(PEAK_MW), 0.03)
    ramp_mw = battery["table"]["ramp_limit"] * PEAK_MW
    # One that charges before a rising edge can take twice its power off that edge.
    assert (EDGE_MW - allowed_mw) / 2 <= battery["mw"] <= EDGE_MW - allowed_mw + ramp_mw
    assert battery["mwh"] == pytest.approx(battery["table"]["energy_s"] * PEAK_MW / 3600)
    assert battery["c_rate"] == battery["mw"] / battery["mwh"] > 10 and not battery["is_product"]
    assert battery["product_mwh"] == battery["mw"] / 10
    # It discharges at about its full power for half of the day, and loses 4% each way.
    assert battery["cycles_per_day"] * battery["mwh"] == pytest.approx(12 * battery["mw"], rel=0.05)
    lost_mwh = battery["cycles_per_day"] * battery["mwh"] * (1 / 0.96 - 0.96)
    assert battery["loss_mwh_per_day"] == pytest.approx(lost_mwh, rel=0.02)


def test_a_compensator_that_lacks_rating_says_what_is_left_and_what_rating_it_takes(tmp_path, monkeypatch):
    monkeypatch.setattr(hosting, "SEARCHES", [remedies.least_compensator])
    found = entry(studied(square_wave(tmp_path, "ratings_mva = 0.2")))
    assert (found["compensator"], found["limits_left"]) == (None, {"compensator": ["step"]})
    needed = solve(lambda mvar: voltage(PEAK_MW - EDGE_MW, -mvar) - voltage(PEAK_MW, mvar), 0.03, 10)
    assert needed <= found["compensator_with_rating"]["ratings_mva"][0] <= 1.04 * needed


def test_a_battery_meets_a_grid_operators_ramp_limit_and_keeps_the_sites_own(tmp_path, monkeypatch):
    monkeypatch.setattr(hosting, "SEARCHES", [remedies.least_battery, remedies.least_floor])
    path = square_wave(tmp_path, more=f"{ONLY_STEP}\nramp_mw = 0.2")
    path.write_text(path.read_text().replace("power_factor", "ramp_limit = 0.008\npower_factor"))
    found = entry(studied(path))
    assert found["battery"]["table"]["ramp_limit"] <= 0.008 and found["battery"]["mw"] >= (EDGE_MW - 0.2) / 2
    assert (found["floor"], found["limits_left"]) == (None, {"floor": ["ramp"]})


def test_each_remedy_as_printed_passes_on_64_fresh_episodes_and_15_percent_less_does_not(tmp_path, monkeypatch):
    searches = [remedies.least_battery, remedies.least_compensator, remedies.least_floor]
    monkeypatch.setattr(hosting, "SEARCHES", searches)
    path, fresh = square_wave(tmp_path), Episodes("test", 7, 64)
    workload = 'profile = "h200"\ncycle_s = 30\nrandom_start = true\n'
    text = path.read_text().replace('trace = { file = "square.csv", cycle_s = 60 }\n', workload)
    path.write_text(text := text.replace(f"peak_mw = {PEAK_MW}", "peak_mw = 14"))

    def broken(lines):
        path.write_text(text.replace(workload, f"{workload}{lines}\n"))
        plant = as_studied(load_scenario(path))
        trial = Trial(load_policy("none"), plant.scenario, *fresh)
        controller = Controller(trial, [load_case(plant, fresh, ())], SearchRange(PEAK_MW), ())
        return controller.judge(controller.plant).exceeded

    rows = answer.remedy_table(studied(path, episodes=32)).rows
    assert [kind for _, kind, _, _ in rows] == list(AMOUNTS)
    for _, kind, _, lines in rows:
        less, table = lines, tomllib.loads(lines)[kind]
        for key in AMOUNTS[kind]:
            less = less.replace(f"{key} = {table[key]}", f"{key} = {0.85 * table[key]}")
        assert (kind, broken(lines), broken(less)) == (kind, [], ["step"])


def test_a_scenarios_devices_grow_with_its_site(tmp_path):
    def size(peak_mw):
        path = square_wave(tmp_path)
        battery = f"ramp_limit = 0.02\nbattery = {{ power_mw = {0.2 * peak_mw}, energy_mwh = {0.02 * peak_mw} }}\n"
        path.write_text(path.read_text().replace(f"peak_mw = {PEAK_MW}\n", f"peak_mw = {peak_mw}\n{battery}"))
        return hosting.run_study(load_scenario(path), ["none"], episodes=1, remedies=False).best.mw

    small, large, bare = size(1), size(8), solve(lambda mw: voltage(LOW_RATIO * mw) - voltage(mw), 0.03)
    assert small == pytest.approx(large, rel=0.011) and small > 1.4 * bare


def test_a_battery_task_is_exported_run_and_studied(tmp_path, monkeypatch):
    task = "BatteryCampus"
    monkeypatch.setattr(hosting, "SEARCHES", [])
    assert dcvolt("feeder", "export", task, "--out", tmp_path).status == 0
    path = tmp_path / "scenario.toml"
    drawn, exported = (dcvolt("run", each, "--policy", "switching", "--json").json for each in (task, path))
    for key in ("cost", "ramp_violation_rms", "battery_cycles", "extra_energy_share"):
        assert exported[key] == pytest.approx(drawn[key], rel=1e-4) and drawn[key] > 0
    shown = dcvolt("run", path, "--policy", "switching").out
    assert "Ramp violation" in shown and f" {exported['battery_cycles']:.1f} " in shown and "Extra energy" in shown

    path.write_text(path.read_text().replace("unscored_s = 300.0", "duration_s = 120"))
    quick = ("--episodes", 1, "--margin", 0, "--max-mw", 2, "-j", 1, "--out", tmp_path / "report", "--json")
    assert dcvolt("study", path, "--policy", "switching", *quick).json["policies"]["switching"]["mw"] > 0
    assert "It has a battery" in (tmp_path / "report/index.html").read_text()
