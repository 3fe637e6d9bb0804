"""What the project says about its tasks and agents, held against the published results.

tests/bench/test_verify.py plays a sample of those results again.
"""

import json

import numpy as np
import pytest
from admission import BATTERY_CRITERIA, CRITERIA, admission, battery_admission, blind_over_zero
from helpers import BATTERY_TASKS, CHALLENGE_TASKS, FIELD_TASKS, ROOT, TASKS, changed, dcvolt, shared
from publish import tables, with_table

from dcvolt_gym import load_scenario
from dcvolt_gym.bench.results.files import PUBLISHED
from dcvolt_gym.control.fingerprint import fingerprint
from dcvolt_gym.control.loading.lookup import LEARNED, PRIVILEGED, REFERENCES
from dcvolt_gym.sim.plant import Plant

FINGERPRINTS = json.loads((ROOT / "benchmarks/fingerprints.json").read_text())["tasks"]


def costs(policy, task):
    """(training seeds, episodes)"""
    runs = json.loads((PUBLISHED / f"{policy}.json").read_text())["tasks"][f"{task}-v0"]["outcome"]["runs"]
    return np.array([run["cost"] for run in runs])


@pytest.mark.parametrize("task", TASKS + FIELD_TASKS + BATTERY_TASKS)
def test_no_task_has_changed(task):
    """If this fails, give the changed task a new version, and keep the old one."""
    assert fingerprint(Plant(load_scenario(task))) == FINGERPRINTS[f"{task}-v0"]


@pytest.mark.parametrize(
    "change",
    [{"site": {"low_ratio": 0.4601}}, {"timing": {"unscored_s": 301}}, {"sensors": {"noise_sd": 1e-4}}, {}],
    ids=str,
)
def test_the_fingerprint_sees_a_small_change(change):
    assert (fingerprint(Plant(changed("Overswing", **change))) == FINGERPRINTS["Overswing-v0"]) == (not change)


@pytest.mark.parametrize("task", CHALLENGE_TASKS)
def test_each_challenge_task_is_admitted(task):
    tuned = costs("tuned-droop", task)
    assert tuned.size >= 32 and tuned.mean() >= max(1.5 * costs("bound", task).mean(), 1e-4)
    assert min(costs("droop", task).mean(), costs("none", task).mean()) >= 1.2 * tuned.mean()


def test_of_the_challenge_tasks_only_ac_has_a_zero_that_a_blind_policy_beats():
    """AC was released before that was asked of a task, and docs/tasks.md says so."""
    assert [task for task in CHALLENGE_TASKS if blind_over_zero(f"{task}-v0") < 1] == ["AC"]


@pytest.mark.parametrize("task", FIELD_TASKS + BATTERY_TASKS)
def test_each_field_and_battery_task_is_admitted(task):
    assert costs("tuned-droop", task).size >= 32
    criteria, measure = (CRITERIA, admission) if task in FIELD_TASKS else (BATTERY_CRITERIA, battery_admission)
    figures = zip(criteria, measure(f"{task}-v0"), strict=True)
    missed = [criterion.what for criterion, figure in figures if not criterion.holds(figure)]
    # docs/tasks.md says why FieldTaps misses one.
    assert missed == ["The best blind policy over the zero"] * (task == "FieldTaps")


@pytest.mark.parametrize("policy", [name for name in REFERENCES + PRIVILEGED + LEARNED if name != "bound"])
def test_no_policy_beats_the_bound_on_average(policy):
    played, bound = (json.loads((PUBLISHED / f"{name}.json").read_text())["tasks"] for name in (policy, "bound"))
    assert set(played) == set(bound) >= {f"{task}-v0" for task in FIELD_TASKS}
    for name, task in played.items():
        for run in task["outcome"].get("runs", []):
            assert np.mean(run["cost"]) >= np.mean(bound[name]["outcome"]["runs"][0]["cost"]), name


@pytest.mark.parametrize("policy", [name for name in REFERENCES + PRIVILEGED + LEARNED if name != "bound"])
def test_no_policy_beats_the_bound_on_a_linear_episode(policy):
    played, bound = (json.loads((PUBLISHED / f"{name}.json").read_text())["tasks"] for name in (policy, "bound"))
    linear = [
        name for name, task in played.items() if task["physics"] == "linear" and task["outcome"]["status"] == "ok"
    ]
    assert len(linear) >= 5
    for name in linear:
        for run in played[name]["outcome"]["runs"]:
            assert (np.array(run["cost"]) >= bound[name]["outcome"]["runs"][0]["cost"]).all(), name


def test_the_generalist_meets_its_marks_on_the_field_suite():
    ours, tuned = (np.hstack([costs(policy, task) for task in FIELD_TASKS]) for policy in ("generalist", "tuned-droop"))
    assert ours.mean() <= 0.7 * tuned.mean() and (ours <= tuned + 0.3e-4).mean() >= 0.9


def test_the_learned_agents_meet_their_marks_on_overswing():
    assert costs("bptt", "Overswing").mean() < 0.85 * costs("tuned-droop", "Overswing").mean()
    assert costs("ppo", "Overswing").mean() < 1.05 * costs("tuned-droop", "Overswing").mean()


@pytest.mark.parametrize("rival", ["tuned-droop", "switching"])
def test_bptts_paired_intervals_are_clear_of_zero(rival, tmp_path):
    board = dcvolt("leaderboard", PUBLISHED, "--against", rival, "--out", tmp_path, "--json").json
    entries = {entry["policy"]: entry for entry in board["entries"]}
    assert all(entries["bptt"]["tasks"][f"{task}-v0"]["cost_difference"]["high"] < 0 for task in CHALLENGE_TASKS)
    assert entries["ppo"]["score"]["mean"] > entries["switching"]["score"]["mean"]


def test_bptt_carries_over_to_the_recordings():
    traces = sorted(shared("recordings").glob("*.csv"))
    arguments = ("--policy", "bptt", "--policy", "tuned-droop", "--episodes", 8, "--json")
    results = [[row["cost"] for row in dcvolt("run", "Overswing", "--trace", path, *arguments).json] for path in traces]
    learned, tuned = np.mean(results, axis=0)
    assert learned < tuned


def test_the_manuals_tables_are_up_to_date():
    for path, name, table in tables():
        page = path.read_text(encoding="utf-8")
        assert with_table(page, name, table) == page, f"run benchmarks/publish.py for {path.name}"
