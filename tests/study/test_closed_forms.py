import re
import tomllib

import numpy as np
import pytest
from helpers import dcvolt
from network_samples import meshed
from study_samples import LOW_RATIO, PHASE_S, loading, solve, two_buses, voltage

from dcvolt_gym import Scenario, load_scenario
from dcvolt_gym.cli.study import EXAMPLE
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Limits
from dcvolt_gym.study.hosting import run_study

QUICK = ("--episodes", 1, "--jobs", 1, "--json")
AS_IN_0_2 = ("--ignore-limit", "step", "--ignore-limit", "extreme")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_five_limits_on_two_buses(tmp_path):
    """The scenario says linear physics and a planned start, and no support must heed neither."""
    path = two_buses(tmp_path, duration_s=720, more="[limits]\npst = 1")
    found = dcvolt("study", path, "--policy", "none", *QUICK).json["policies"]["none"]

    def change(mw):
        high, low = voltage(LOW_RATIO * mw), voltage(mw)
        return 2 * (high - low) / (high + low)

    # Two changes a minute of 2.564% give a Pst of 1.
    expected = {"voltage": solve(voltage, 0.95), "loading": solve(loading, 1), "flicker": solve(change, 0.02564)}
    expected |= {"extreme": solve(voltage, 0.9), "step": solve(lambda mw: voltage(LOW_RATIO * mw) - voltage(mw), 0.03)}
    assert found["limits_mw"].pop("taps") is found["limits_mw"].pop("ramp") is None
    assert found["limits_mw"] == pytest.approx(expected, rel=0.02)
    assert all(found["limits_mw"][limit] <= expected[limit] for limit in ("voltage", "loading", "extreme", "step"))
    assert (found["mw"], found["limited_by"]) == (min(found["limits_mw"].values()), min(expected, key=expected.get))
    assert (found["limited_at"], found["passes"], found["storage"]) == ("at 2", True, None)


def test_flags_replace_the_scenarios_limits(tmp_path):
    path = two_buses(tmp_path, more='[limits]\nloading = 2\nignore = ["flicker"]')
    result = dcvolt("study", path, "--policy", "none", "--max-loading", 0.5, "--band", 0.9, 1.1, *QUICK).json
    found = result["policies"]["none"]
    assert (found["limited_by"], found["mw"]) == ("loading", pytest.approx(solve(loading, 0.5), rel=0.011))
    assert found["limits_mw"]["voltage"] == pytest.approx(solve(voltage, 0.9), rel=0.011)
    assert found["limits_mw"]["flicker"] is None and result["limits"]["flicker"] is None
    assert found["limited_at"] == "line 1-2"


def test_the_ramp_limit_is_on_the_change_within_its_window(tmp_path):
    """The load rises by half its peak over ten seconds."""
    path = two_buses(
        tmp_path, watts=lambda times: np.interp(times % 60, [0, 20, 30, 50, 60], [500, 500, 1e3, 1e3, 500])
    )
    for window_s, share in ((1, 0.05), (4, 0.2), (20, 0.5)):
        limits = ("--max-ramp", 0.2, "--ramp-window", window_s, "--max-mw", 5)
        found = dcvolt("study", path, "--policy", "none", *limits, *QUICK).json["policies"]["none"]
        assert (found["limited_by"], found["mw"]) == ("ramp", pytest.approx(0.2 / share, rel=0.011))


def test_the_least_storage_and_rating_and_that_they_work_in_a_scenario(tmp_path):
    full = "full.py:Full"
    path = two_buses(tmp_path, peak_mw=9)
    found = dcvolt("study", path, "--policy", full, "--margin", 0, "--ignore-limit", "flicker", *AS_IN_0_2, *QUICK).json
    found = found["policies"][full]
    held = solve(lambda mw: voltage(mw, 1), 0.95)
    assert (found["mw"], found["passes"], found["breaks"]) == (pytest.approx(held, rel=0.011), False, ["voltage"])

    needed = solve(lambda mvar: voltage(9, mvar), 0.95)
    assert needed <= found["inverters"]["mva"] <= 1.05 * needed
    storage = found["storage"]
    assert 9 - held <= storage["mw"] <= 1.06 * (9 - held)
    assert 0.95 <= storage["mwh"] / (storage["mw"] * PHASE_S / 3600) <= 1.15

    def out_of_band(**changes):
        path = two_buses(tmp_path, peak_mw=9, **changes)
        return dcvolt("run", path, "--policy", full, "--physics", "ac", "--json").json["out_of_band_share"]

    table = "[sites.storage]\n" + "".join(f"{key} = {value}\n" for key, value in storage["table"].items())
    rated = f"ratings_mva = {found['inverters']['ratings_mva']}"
    assert out_of_band(more=table) <= 0.01 and out_of_band(inverters=rated) <= 0.01 < out_of_band()


def test_when_even_no_site_passes_and_some_larger_one_would(tmp_path):
    outcome = dcvolt("study", two_buses(tmp_path, source=1.06), "--policy", "none", "--no-exempt", *QUICK)
    found = outcome.json["policies"]["none"]
    assert (found["mw"], found["limited_by"], found["passes_with_no_site"]) == (0, "voltage", False)
    assert found["passes"] and voltage(LOW_RATIO * 5, source=1.06) < 1.05
    assert found["limited_at"] == "high at 2"
    assert "even with no site" in outcome.json["answer"] and "passed although" in outcome.err


def test_when_no_limit_is_reached(tmp_path):
    outcome = dcvolt("study", two_buses(tmp_path, peak_mw=9), "--policy", "none", "--max-mw", 2, *QUICK)
    found = outcome.json["policies"]["none"]
    assert (found["mw"], found["limited_by"], found["unreached"]) == (
        2,
        None,
        ["voltage", "loading", "flicker", "extreme", "step"],
    )
    assert "at least 2.00 MW" in outcome.json["answer"] and "--max-mw" in outcome.err


def test_a_site_that_collapses_the_feeder_is_still_answered(tmp_path):
    path = two_buses(tmp_path, peak_mw=500, rating=100)
    found = dcvolt("study", path, "--policy", "none", "--ignore-limit", "flicker", *QUICK).json["policies"]["none"]
    assert found["mw"] == pytest.approx(solve(voltage, 0.95), rel=0.011) and found["unreached"] == ["loading"]
    assert (found["breaks"], found["figures"]["voltage"], found["storage"]) == (["voltage"], None, None)
    assert found["limits_left"]["storage"] == ["voltage"]
    assert "the voltage collapses" in (tmp_path / "two-study/index.html").read_text()


def test_taps_bind_where_the_simulator_counts_too_many():
    def scenario(mw):
        site = {"bus": 3, "profile": "h200", "cycle_s": 60, "peak_mw": mw}
        return Scenario(
            physics="ac",
            band=(0.9, 1.1),
            feeder=meshed(regulated=True),
            sites=[site],
            inverters={"buses": [3], "start": "zero"},
            timing={"duration_s": 240, "unscored_s": 120},
            limits={"ignore": ["loading", "flicker", "step"], "tap_steps_per_hour": 45},
        )

    (found,) = run_study(scenario(1), ["none"], episodes=1).results
    assert (found.limited_by, found.limited_at.words) == ("taps", "trafo")
    assert 0 < found.mw < found.limit_sizes["voltage"].mw

    def steps(point):
        return episode_metrics(Plant(scenario(point.mw)), NoControl(), point.split, 0, 1)["tap_steps"][0]

    assert steps(found.first.held) <= 1 < steps(found.first.failed) and found.first.failed.mw <= 1.02 * found.mw


def test_the_examples_size_passes_on_fresh_episodes_and_15_percent_more_does_not(tmp_path):
    scenario = load_scenario(EXAMPLE).model_copy(update={"limits": Limits(ignore=["step", "extreme"])})
    (found,) = run_study(scenario, ["volt-var"], episodes=16, margins=[0], remedies=False).results
    text = re.sub(r'"(\w+\.csv)"', rf'"{EXAMPLE.parent.as_posix()}/\1"', EXAMPLE.read_text())
    own = f"peak_mw = {tomllib.loads(text)['sites'][0]['peak_mw']}\n"

    def passes(mw):
        (tmp_path / "sized.toml").write_text(text.replace(own, f"peak_mw = {mw}\n"))
        run = dcvolt("run", "sized.toml", "--policy", "volt-var", "--seed", 5, "--episodes", 32, "--json").json
        return run["out_of_band_share"] <= 0.01 and run["loading_peak"] <= 1 and run["sites"][0]["pst"] <= 0.9

    assert passes(found.mw) and not passes(1.15 * found.mw)
