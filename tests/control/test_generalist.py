import json

import numpy as np
import pytest
from helpers import changed, dcvolt

from dcvolt_gym import make_policy
from dcvolt_gym.control.loading.lookup import trained_runs
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn.recipe import load_recipe, recipe_path
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario

STEADY = {"profile": (), "cycle_s": None, "trace": Trace(np.ones(6001), "steady"), "swing": None, "peak_mw": 1.0}


@pytest.mark.parametrize("run", trained_runs("generalist"), ids=lambda run: run.name)
@pytest.mark.parametrize("task", ["Overswing", "SingleDC"])
def test_it_rests_when_there_is_nothing_to_do(task, run):
    scenario = changed(task, site=STEADY, inverters={"start_error_mvar": 0}, timing={"duration_s": 600})
    metrics = episode_metrics(Plant(scenario), make_policy(run), "validation", 0, 1)
    assert 0.96 < metrics["voltage_lowest"] <= metrics["voltage_highest"] < 1.04
    assert metrics["effort_rms"] < 0.05e-4


def test_it_trained_only_on_generated_feeders_and_workloads():
    path = recipe_path("generalist")
    scenarios = [load_scenario(path.parent / t if t.endswith(".toml") else t) for t in load_recipe(path).tasks]
    assert all(each.family and all(site.trace is None for site in each.sites) for each in scenarios)
    for run in trained_runs("generalist"):
        assert list(json.loads((run / "run.json").read_text())["tasks"]) == [each.name for each in scenarios]
    counts = [count for each in scenarios for count in each.family.inverters]
    assert (min(counts), max(counts)) == (1, 32)


@pytest.mark.parametrize(
    ("task", "policy", "said"),
    [
        ("FieldSite", "bptt", "Outside its training on FieldSite: bptt, trained on Overswing, Campus"),
        ("Overswing", "bptt", None),
        ("BatterySite", "mappo", None),
        ("SingleDC", "generalist", None),
        ("slow.toml", "generalist", "trained with control periods of 0.5 to 2 s"),
    ],
)
@pytest.mark.parametrize("command", ["run", "bench"])
def test_playing_outside_the_training_is_said(command, task, policy, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = '[[sites]]\nbus = 22\nprofile = "h100"\nswing = 0.05\nrandom_start = true\n'
    (tmp_path / "slow.toml").write_text(f"version = 1\n{site}[timing]\ncontrol_s = 10\nduration_s = 100\n")
    done = dcvolt(command, *["--task"] * (command == "bench"), task, "--policy", policy, "--episodes", 1)
    assert done.status == 0, done.err
    told = " ".join(done.err.split())
    assert said in told if said else "Outside its training" not in told
