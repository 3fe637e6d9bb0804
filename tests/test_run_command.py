import gymnasium
import numpy as np
import pytest
from helpers import changed, dcvolt, shared
from matplotlib.image import imread
from study_samples import BASE_MVA, LOW_RATIO, RATING, R, loading, two_buses, voltage

from dcvolt_gym import load_scenario, make_policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import load_policy
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.loading import LoadingMeter
from dcvolt_gym.study.meters import MeterSet, TapCounter, VoltageMeter
from dcvolt_gym.study.readings import take_readings


def test_run_plays_the_episodes_that_a_seeded_env_plays():
    env, policy, costs = gymnasium.make("dcvolt/Overswing-v0", split="test"), make_policy("switching"), []
    for seed in (7, None):
        observation, info = env.reset(seed=seed)
        policy.reset(env.unwrapped.context)
        while not info:
            observation, *_, info = env.step(policy.act(observation[None])[0])
        costs.append(info["cost"])
    result = dcvolt("run", "dcvolt/Overswing-v0", "--policy", "switching", "--seed", 7, "--episodes", 2, "--json").json
    assert result["cost"] == pytest.approx(np.mean(costs)) and costs[0] != costs[1]


def test_an_engineers_figures_on_two_buses(tmp_path):
    path = two_buses(tmp_path, inverters='ratings_mva = 2\nstart = "zero"', duration_s=720)
    command = ("run", path, "--physics", "ac", "--policy", "none", "--policy", f"{tmp_path}/full.py:Full")
    none, full = dcvolt(*command, "--json").json
    high, low = voltage(5 * LOW_RATIO), voltage(5)
    losses = sum(R * (loading(mw) * RATING) ** 2 for mw in (5, 5 * LOW_RATIO)) * BASE_MVA / (5 + 5 * LOW_RATIO)
    figures = {"voltage_lowest": low, "voltage_highest": high, "loading_peak": loading(5), "loss_share": losses}
    assert {key: none[key] for key in figures} == pytest.approx(figures, rel=1e-4)
    assert (none["voltage_lowest_at"], none["loading_peak_at"], none["tap_steps"]) == ("2", "line 1-2", 0)
    pst = pytest.approx(2 * (high - low) / (high + low) / 0.02564, rel=0.02)
    edge = {"step": pytest.approx(high - low, rel=1e-4), "ramp_mw": pytest.approx(5 * (1 - LOW_RATIO))}
    assert none["sites"] == [{"bus": 2, "pst": pst, **edge}]
    assert full["inverters"] == [{"bus": 2, "q_peak_var": pytest.approx(2e6), "rating_va": 2e6}]
    shown = dcvolt(*command)
    assert f"{low:.3f} at 2" in shown.out and "2.00 100%" in shown.out and "Tap steps" not in shown.out
    assert "Step at 2" in shown.out and f" {high - low:.1%} " in shown.out
    assert "full.py:Full the inverters are pinned" in shown.err and "no voltage ever left the band" in shown.err
    assert "none holds" not in shown.err and "no site at all" not in shown.err


def test_the_places_are_those_of_the_published_power_flow():
    """On the 33-bus feeder, bus 18 is lowest with no site, at 0.913, and bus 2 is next to the substation."""
    site = {"swing": None, "peak_mw": 1e-3}
    plant = Plant(changed("SingleDC", physics="ac", site=site, inverters={"start": "zero"}, timing={"duration_s": 60}))
    found = take_readings(Trial(load_policy("none"), plant.scenario, "test", 0, 2), plant)
    assert (found["voltage_lowest_at"], found["voltage_highest_at"], found["loading_peak"]) == ("18", "2", None)
    assert found["voltage_lowest"] == pytest.approx(0.9131, abs=1e-4) and found["inverters"][0]["rating_va"] is None


@pytest.mark.parametrize("task", ["FieldCampus", "FieldTaps"])
def test_meters_agree_with_the_metrics_on_generated_feeders(task):
    plant = Plant(load_scenario(task, duration_s=120))
    voltages, taps, lines = VoltageMeter(plant), TapCounter(), LoadingMeter()
    metrics = episode_metrics(plant, make_policy("droop"), "test", 0, 5, MeterSet([voltages, taps, lines]))
    assert voltages.extremes[0].min() == metrics["voltage_lowest"].min()
    assert voltages.extremes[1].max() == metrics["voltage_highest"].max()
    assert voltages.shares_outside == pytest.approx(metrics["out_of_band_share"])
    assert taps.steps_per_hour.sum(axis=1) == pytest.approx(metrics["tap_steps"] * 3600 / 90)
    assert 0.999 < max(lines.peaks.values()) / metrics["loading_peak"].max() < 1.3
    assert metrics["tap_steps"].any() == (task == "FieldTaps")
    shown = dcvolt("run", task, "--policy", "droop", "--duration", 120, "--episodes", 2).out
    assert "Pst at site 1" in shown and "Most loaded" in shown and ("Tap steps" in shown) == (task == "FieldTaps")


@pytest.mark.parametrize(
    ("task", "note"),
    [
        ("Campus", "would collapse in 1 of 1"),
        ("Solar", "of its load in the lines"),
        ("AC", "out of band with no site at all, and no support: 0.913 p.u. at 18"),
        ("AC", 'For no support, set start = "zero"'),
    ],
)
def test_run_notes_what_an_engineer_should_know(task, note):
    assert note in dcvolt("run", task, "--policy", "none", "--json").err


def test_a_modest_linear_scenario_gets_no_note_about_ac(tmp_path):
    outcome = dcvolt("run", two_buses(tmp_path, peak_mw=9), "--policy", "droop", "--json")
    assert outcome.json["loading_peak"] is None and "AC" not in outcome.err and "ever left" not in outcome.err


def test_run_plays_each_episode_once_for_its_readings_and_its_plot(tmp_path, monkeypatch):
    steps, apply = [], Simulator.apply
    monkeypatch.setattr(Simulator, "apply", lambda self, moves: steps.append(self.envs) or apply(self, moves))
    command = ("--physics", "ac", "--policy", "droop", "--episodes", 3, "--plot", tmp_path / "p.png")
    assert dcvolt("run", two_buses(tmp_path), *command).status == 0 and steps == [3] * 240


def test_run_compares_the_references_and_plots_them(tmp_path):
    outcome = dcvolt("run", "TwoDC", "--plot", tmp_path / "p.png")
    assert all(word in outcome.out for word in ("generated", "none", "droop", "switching", "tuned-droop"))
    assert imread(tmp_path / "p.png").std() > 0.05


@pytest.mark.parametrize("name", ["nvidia_smi_8xh100.csv", "mlperf_gpt3_512xh100.csv", "llama2_64xh100_deviation.csv"])
def test_a_real_log_drives_the_papers_task(name):
    none, droop, *_ = dcvolt("run", "SingleDC", "--trace", shared("logs", name), "--json").json
    assert 0 < droop["violation_rms"] < none["violation_rms"] and none["violation_peak"] <= 0.04 + 1e-9


def test_a_users_policy_may_print_and_its_failure_is_one_message(tmp_path):
    source = "class Mine:\n def reset(self, context): print('hello')\n def act(self, seen): return seen[..., 0] * {}\n"
    (tmp_path / "good.py").write_text(source.format("0"))
    (tmp_path / "bad.py").write_text(source.format("missing"))
    assert dcvolt("run", "Overswing", "--policy", f"{tmp_path}/good.py:Mine", "--json").json["effort_rms"] == 0
    failed = dcvolt("run", "Overswing", "--policy", f"{tmp_path}/bad.py:Mine")
    assert failed.status == 2 and "NameError" in failed.err and "bad.py, line 3" in failed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["SinglDC"], "Did you mean 'SingleDC'"),
        (["SingleDC", "--policy", "drop"], "Did you mean 'droop'"),
        (["SingleDC", "--policy", "mine.py"], "which class"),
        (["SingleDC", "--policy", "volt-var"], "rating"),
        (["SingleDC", "--policy", "ppo-central"], "trained for inverters at"),
        (["SingleDC", "--split", "dev"], "validation"),
        (["SingleDC", "--trace", "gone.csv"], "gone.csv"),
        ([__file__], "A power log goes with --trace"),
        (["SingleDC", "--trim-idle"], "--trace"),
        (["SingleDC", "--physics", "dc"], "'linear' or 'ac'"),
        (["SingleDC", "--duration", "-5"], "greater than 0"),
        (["SingleDC", "--policy", "none", "--plot", "picture"], ".png"),
    ],
)
def test_a_likely_mistake_gets_its_mend(arguments, message):
    outcome = dcvolt("run", *arguments)
    assert outcome.status == 2 and message in outcome.err and not outcome.out
