"""Inputs on which a study could give a wrong size, or a right one that misleads."""

import datetime
import hashlib
import html
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from helpers import dcvolt, shared
from study_samples import loading, solve, square, two_buses, voltage, write_log

from dcvolt_gym import Scenario, load_scenario
from dcvolt_gym.grid.flicker import pst
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.charts import profile_figure
from dcvolt_gym.study.hosting import run_study

QUICK = ("--episodes", 1, "--margin", 0, "--jobs", 1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def studied(path, policy="none"):
    return run_study(load_scenario(path), [policy], episodes=1, margins=[0], remedies=False)


def figures(path):
    return studied(path).best.sizes.own.point.figures


def test_flicker_counts_wherever_in_the_scored_time_it_is(tmp_path):
    def burst(start_s):
        return lambda times: np.where((start_s <= times) & (times < start_s + 280) & (times // 2 % 2 == 0), 500, 1000)

    early, late = (figures(two_buses(tmp_path, duration_s=1200, watts=burst(at)))["flicker"] for at in (310, 900))
    assert early == pytest.approx(late, rel=0.01)
    assert early == pytest.approx(pst([voltage(w / 200) for w in burst(9)(np.arange(6000) / 10)], 0.1), rel=0.01)


def test_a_pulse_between_control_steps_loads_the_line(tmp_path):
    path = two_buses(tmp_path, peak_mw=8, watts=lambda times: np.where(abs(times % 20 - 0.4) < 0.25, 2000, 1000))
    (found,) = studied(path).results
    assert found.sizes.own.point.figures["loading"] == pytest.approx(loading(16), rel=1e-4)
    assert found.limit_sizes["loading"].mw == pytest.approx(solve(loading, 1) / 2, rel=0.011)
    run = dcvolt("run", path, "--physics", "ac", "--policy", "volt-var", "--json").json
    assert run["loading_highest"] > 1.9 * run["loading_peak"]


def test_one_surge_breaks_the_extreme_limit(tmp_path):
    path = two_buses(tmp_path, duration_s=1200, watts=lambda times: np.where(abs(times - 700) < 2.5, 4000, 1000))
    point = studied(path).best.sizes.own.point
    assert "extreme" in point.exceeded and "voltage" not in point.exceeded
    assert point.figures["extreme"] == pytest.approx(1 - voltage(20), rel=1e-4)


def test_a_surge_before_the_scored_time_is_named(tmp_path):
    path = two_buses(tmp_path, watts=lambda times: np.where(abs(times - 60) < 2.5, 4000, 1000))
    assert any("Only 120 to 240 s of square.csv are judged" in warning for warning in studied(path).warnings)


@pytest.mark.parametrize("peak_mw", [2, 1e5])
def test_an_absurd_range_finds_the_same_size(tmp_path, peak_mw):
    scenario = load_scenario(two_buses(tmp_path, peak_mw=peak_mw, more='[limits]\nignore = ["flicker"]'))
    study = run_study(scenario, ["none"], episodes=1, largest_mw=1e5, remedies=False)
    assert study.best.mw == pytest.approx(solve(voltage, 0.95), rel=0.011)


def test_a_policy_that_fails_costs_only_its_own_row(tmp_path):
    source = "class Bad:\n def reset(self, c): pass\n def act(self, seen): return seen[..., 0] * float('nan')\n"
    (tmp_path / "bad.py").write_text(source)
    result = dcvolt("study", two_buses(tmp_path), "--policy", "bad.py:Bad", "--policy", "none", *QUICK, "--json").json
    assert list(result["policies"]) == ["none"]
    assert any("bad.py:Bad cannot play" in note and "NaN" in note for note in result["notes"])


def test_a_policy_that_swallows_the_interrupt_is_ended_with_one_job(tmp_path):
    loop = "  while True:\n   try: time.sleep(60)\n   except BaseException: pass\n"
    (tmp_path / "deaf.py").write_text(f"import time\nclass Deaf:\n def reset(self, c):\n{loop} act = reset\n")
    program = (
        "from dcvolt_gym.play import time_limit; time_limit.GRACE_S = 0.2; from dcvolt_gym.cli import main; main()"
    )
    command = ("study", two_buses(tmp_path), "--policy", "deaf.py:Deaf", "--time-limit", 0.5, *QUICK)
    ended = subprocess.run(
        [sys.executable, "-c", program, *map(str, command)], capture_output=True, timeout=200, check=False
    )
    assert ended.returncode == 2 and b"cannot be interrupted" in ended.stderr


def test_a_log_too_coarse_to_show_edges_is_named(tmp_path):
    path = two_buses(tmp_path)
    assert not any("cannot show" in warning for warning in studied(path).warnings)
    write_log(tmp_path, times := np.arange(0, 241, 10), square(times))
    assert any("only every 10 s, so it cannot show" in warning for warning in studied(path).warnings)


@pytest.mark.parametrize("job_s", [0, 14_000])
def test_a_job_among_hours_of_idling_sizes_the_site(tmp_path, job_s):
    path, times = two_buses(tmp_path, duration_s=600), np.arange(0, 30_000, 2)
    write_log(tmp_path, times, np.where((job_s <= times) & (times < job_s + 600), square(times), 125))
    path.write_text(path.read_text().replace("duration_s = 600", "duration_s = 15000"))
    with pytest.warns(match="mostly idle"):
        simulator = Simulator(Plant(load_scenario(path, physics="ac")), 1)
    simulator.start_all(0)
    assert 10 * simulator.loads[0, 0].max() == pytest.approx(5) and 10 * simulator.loads[0, 0].min() < 1


def test_a_repeated_log_gets_no_edge_at_its_seam(tmp_path):
    path = two_buses(tmp_path, duration_s=720)
    write_log(tmp_path, times := np.arange(601) / 10, 500 + 500 * times / 60)
    with pytest.warns(match="backwards every other time"):
        found = figures(path)
    assert found["flicker"] < 0.05 and found["step"] < 1e-3


def test_a_repeated_log_with_edges_of_its_own_plays_forwards(tmp_path):
    path = two_buses(tmp_path)
    write_log(tmp_path, times := np.arange(450) / 10, square(times))
    with pytest.warns(match="so it is repeated.$"):
        simulator = Simulator(Plant(load_scenario(path, physics="ac")), 1)
    simulator.start_all(0)
    np.testing.assert_array_equal(simulator.loads[0, 0, :450], simulator.loads[0, 0, 450:900])


def test_the_report_and_the_json_carry_every_notice_and_their_origin(tmp_path):
    path, times = two_buses(tmp_path), np.delete(np.arange(2401) / 10, slice(1400, 1500))
    write_log(tmp_path, times, square(times))
    outcome = dcvolt("study", "two.toml", "--policy", "none", *QUICK, "--json")
    page, result = html.unescape((tmp_path / "two-study/index.html").read_text()), outcome.json
    told = [line.removeprefix("Note: ") for line in outcome.err.splitlines() if line.startswith("Note: ")]
    assert sorted(told) == sorted(result["notes"]) and all(note in page for note in told)
    assert all(any(words in note for note in told) for words in ("Bridged 1 gap", "infinitely stiff"))
    for name in (path.name, "two.m", "square.csv"):
        assert result["inputs"][name] == hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
        assert result["inputs"][name] in page
    assert "dcvolt study two.toml --policy none --episodes 1" in page and version("dcvolt-gym") in page
    today = datetime.datetime.now().astimezone()
    assert any(f"{day:%Y-%m-%d}" in page for day in (today, today - datetime.timedelta(minutes=5)))


def test_a_source_with_an_impedance_is_not_called_stiff(tmp_path):
    path = two_buses(tmp_path)
    stiff = studied(path).best.mw
    path.write_text(path.read_text().replace('"two.m"', '{ file = "two.m", short_circuit_mva = 100 }'))
    study = studied(path)
    assert study.best.mw < 0.8 * stiff and not any("stiff" in warning for warning in study.warnings)


def test_an_inverter_that_is_parked_at_its_rating_is_named(tmp_path):
    path = two_buses(tmp_path, more='[limits]\nignore = ["flicker", "step"]')
    result = dcvolt("study", path, "--policy", "volt-var", "--policy", "none", *QUICK, "--json").json
    found = result["policies"]
    assert [found[name]["standing_mvar"] for name in found] == pytest.approx([1, 0], abs=0.01)
    assert found["volt-var"]["mw"] == pytest.approx(solve(lambda mw: voltage(mw, 1), 0.95), rel=0.011)
    assert any("standing at 100% of their rating" in note for note in result["notes"])


def test_the_voltage_along_ieee_13_is_drawn():
    pytest.importorskip("dss")
    site = {"bus": "671", "profile": "h200", "peak_mw": 0.2}
    feeder, timing = shared("feeders", "ieee", "13Bus", "IEEE13Nodeckt.dss"), {"duration_s": 20}
    scenario = Scenario(feeder=feeder, sites=[site], inverters={"buses": ["671"]}, timing=timing)
    study = run_study(scenario, ["none"], episodes=1, largest_mw=0.2, remedies=False)
    (axes,) = profile_figure(study.plant, study.best.sizes.own, (0.9, 1.1)).axes
    for lines in axes.collections:
        drawn = np.array([segment for segment in lines.get_segments() if len(segment) == 2])
        assert len(drawn) == 15 and drawn[..., 0].max() < axes.get_xlim()[1] < 10
        assert 0.9 < drawn[..., 1].min() < drawn[..., 1].max() < 1.1
