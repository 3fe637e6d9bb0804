import hashlib
import json
import random
import shutil

import numpy as np
import pytest
from bench_samples import CHALLENGE, DROOP, SHORT, by_policy, contents
from helpers import ROOT, dcvolt
from study_samples import two_buses

import dcvolt_gym
from dcvolt_gym.bench.results.files import read_entry
from dcvolt_gym.bench.running import runner
from dcvolt_gym.bench.running.selection import select_tasks
from dcvolt_gym.control.fingerprint import feeder_fingerprint, fingerprint
from dcvolt_gym.control.learned.network import Description, Learned
from dcvolt_gym.control.rollout import episode_metrics, record
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.suites import runs_on

pytestmark = pytest.mark.filterwarnings("ignore:tuned-droop was tuned")

BENCH = ("bench", "--task", "short.toml", "--episodes", "3", "--jobs", "1")
MINE = (*BENCH, "--policy", "mine.py:Mine")
FAULTY = """
import sys
import numpy as np
from dcvolt_gym import NotApplicable
print("imported")

class Base:
    def reset(self, context): pass
class Raises(Base):
    def act(self, observation): raise RuntimeError(f"no file beside {__file__}")
class Exits(Base):
    def act(self, observation): sys.exit(3)
class Nan(Base):
    def act(self, observation): return observation[..., 0] * np.nan
class Shape(Base):
    def act(self, observation): return observation
class Unmade(Raises):
    def __init__(self, weights): pass
class Elsewhere(Raises):
    def reset(self, context): raise NotApplicable("needs 8 inverters")
class Vandal(Base):
    def act(self, observation):
        print("acting")
        actions = -0.5 * observation[..., 0]
        observation[:] = np.nan
        return actions
"""


def cost(entry, task="short.toml"):
    return entry["tasks"][task]["cost"]["mean"]


def write_log(path, period_s):
    path.write_text("t,pwr\n" + "".join(f"{t / 2},{300 + 400 * (t / 2 % period_s < 9)}\n" for t in range(300)))


def test_the_default_suites():
    names = [task.name for task in select_tasks()]
    assert all(name.startswith("Field") for name in names[:4]) and names[6:12] == CHALLENGE
    assert names[4:6] == ["BatterySite-v0", "BatteryCampus-v0"]
    profiles = [task.scenario.sites[0].profile[0].name for task in select_tasks(["paper"])]
    assert [runs_on(name, 3) for name in (*names, "mine.toml")] == [3] * 12 + [1] * 6 + [3]
    assert (len(names), profiles[:4]) == (18, ["h200", "a100", "l40s", "h100"])


def test_a_result_holds_what_the_simulator_gives(desk):
    board = dcvolt_gym.evaluate("droop", tasks="short.toml", episodes=34, seed=5, out="out")
    plant, entry = Plant(dcvolt_gym.load_scenario("short.toml")), read_entry(desk / "out/droop.json")
    outcome, expected = entry.tasks["short.toml"].outcome, episode_metrics(plant, Droop(), "test", 5, 34)
    assert outcome.runs[0]["cost"] == pytest.approx(expected["cost"], rel=1e-5)
    assert cost(by_policy(board)["droop"]) == pytest.approx(expected["cost"].mean(), rel=1e-5)
    voltage = record(plant, Droop(), "test", 5).voltage[201:, 0].reshape(40, 10)
    assert 1 + np.array(outcome.excerpt.lowest) / 1e4 == pytest.approx(voltage.min(axis=1), abs=1e-4)

    assert dcvolt(*entry.command.split()[1:], "--jobs", "1", "--out", "again").status == 0
    assert contents(desk / "again") == contents(desk / "out")


def test_python_takes_classes_and_instances_and_writes_nothing(desk):
    before, state = contents(desk), random.getstate()
    policies = {"class": Droop, "instance": Droop(deadband=0.04), "path": f"{desk}/mine.py:Mine"}
    board = by_policy(dcvolt_gym.evaluate(policies, tasks="short.toml", episodes=3))
    assert set(board) == {*policies, "droop", "tuned-droop", "bound"}
    assert cost(board["class"]) == cost(board["droop"]) != cost(board["instance"])
    assert (contents(desk), random.getstate()) == (before, state)


def test_each_training_seed_of_a_folder_is_played(desk):
    def train(seed, gain):
        weights = {"weight_0": np.float32([[-gain], [0], [0], [0], [0]]), "bias_0": np.float32([0])}
        Learned(Description(wiring={}, layers=1, activation="tanh"), weights).save(desk / f"ppo/seed{seed}")

    train(0, 0.5)
    train(1, 0.1)
    board = by_policy(dcvolt(*MINE, "--policy", "./ppo", "--json").json)
    assert (board["trained/ppo"]["training_seeds"], board["trained/ppo"]["track"]) == (2, "local")
    first, second = read_entry(desk / "results/trained-ppo.json").tasks["short.toml"].outcome.runs
    assert np.mean(first["cost"]) == pytest.approx(cost(board["mine.py:Mine"]), rel=1e-4) != np.mean(second["cost"])
    train(1, 0.2)
    assert "other source or weights" in dcvolt(*BENCH, "--policy", "./ppo").err


def test_a_faulty_policy_fails_alone(desk):
    (desk / "bad.py").write_text(FAULTY)
    reasons = {
        "Raises": "beside bad.py (bad.py, line 10)",
        "Exits": "SystemExit",
        "Nan": "NaN",
        "Shape": "shape (3, 5)",
    }
    reasons["Unmade"] = "no arguments"
    policies = [word for name in (*reasons, "Elsewhere", "Vandal") for word in ("--policy", f"{desk}/bad.py:{name}")]
    board = by_policy(dcvolt(*MINE, *policies, "--json").json)
    for name, reason in reasons.items():
        assert (board[f"bad.py:{name}"]["status"], board[f"bad.py:{name}"]["rank"]) == ("failed", None)
        assert reason in board[f"bad.py:{name}"]["reason"]
    assert board["bad.py:Elsewhere"]["tasks"]["short.toml"] == {"status": "n/a", "reason": "needs 8 inverters"}
    assert board["bad.py:Vandal"]["tasks"] == board["mine.py:Mine"]["tasks"]
    assert not any(str(desk).encode() in content for content in contents(desk / "results").values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "drop"], "Did you mean 'droop'"),
        (["--policy", "gone.py:A"], "no file gone.py"),
        (["--policy", "quits.py:A"], "sys.exit"),
        (["--policy", "pathlib:Path"], "is no policy"),
        (["--policy", "mine.py:Mine", "--name", "Bound"], "shipped policy"),
        (["--policy", "droop", "--name", "a"], "one for each"),
        (["--suite", "papers"], "Did you mean 'paper'"),
        (["--episodes", "0"], "--episodes is 0"),
        (["--split", "tests"], "Did you mean 'test'"),
        (["--unit", "W"], "--trace"),
        (["--traces", "nowhere"], "trace fetch"),
        (["--jobs", "0"], "--jobs is 0"),
        (["--scheduler", "tcp://127.0.0.1:1"], "Leave one out"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(desk, arguments, message):
    (desk / "quits.py").write_text("raise SystemExit")
    status, _, err = dcvolt(*BENCH, *arguments)
    assert (status, message in err, (desk / "results").exists()) == (2, True, False), err


def test_results_are_reused_and_never_silently_replaced(desk):
    first, written = dcvolt(*MINE), contents(desk / "results")
    again = dcvolt(*MINE)
    assert (again.out, "Reused 3 of 4" in again.err, "results/index.html" in again.out) == (first.out, True, True)

    def refused(*arguments):
        status, _, err = dcvolt(*MINE, *arguments)
        assert (status, "--overwrite" in err, contents(desk / "results")) == (2, True, written)
        return err

    assert "--seed 0, not 1" in refused("--seed", "1")
    (desk / "mine.py").write_text(DROOP.replace("0.5", "0.4"))
    assert "other source" in refused()
    (desk / "short.toml").write_text(SHORT.replace("0.125", "0.13"))
    assert "another version of short.toml" in refused()
    assert dcvolt(*MINE, "--overwrite").out not in ("", first.out)


def test_a_mended_policy_runs_again_and_new_weights_are_noticed(desk):
    (desk / "mine.py").write_text(DROOP.replace("0.5", "np.loadtxt('gain.txt')"))
    assert "failed on short.toml" in dcvolt(*MINE).out
    (desk / "gain.txt").write_text("0.5")
    assert by_policy(dcvolt(*MINE, "--json").json)["mine.py:Mine"]["status"] == "complete"
    (desk / "gain.txt").write_text("0.4")
    status, _, err = dcvolt(*MINE)
    assert (status, "now acts differently" in err) == (2, True)


def test_the_stored_bound_is_used_only_for_its_own_episodes(desk, monkeypatch):
    def bound(out, *arguments):
        board = dcvolt(*BENCH, "--policy", "bound", "--out", out, "--json", *arguments).json
        return cost(by_policy(board)["bound"])

    solved, path = bound("stored"), desk / "stored/bound.json"
    table = json.loads(path.read_text())
    table["tasks"]["short.toml"]["outcome"]["runs"][0]["cost"] = [1.0, 2.0, 3.0]
    path.write_text(json.dumps(table))
    monkeypatch.setattr(runner, "PUBLISHED", path.parent)
    assert (bound("a", "--episodes", "2"), bound("b", "--recompute-bound")) == (1.5, solved)
    assert bound("c", "--seed", "1") < 0.01
    (desk / "short.toml").write_text(SHORT.replace("0.125", "0.13"))
    assert bound("d") < 0.01


def test_the_recorded_suite_names_its_files_and_what_it_skipped(desk):
    (desk / "logs").mkdir()
    write_log(desk / "logs/job.csv", 20)
    (desk / "logs/notes.txt").write_text("nothing here")
    outcome = dcvolt("bench", "--suite", "recorded", "--traces", "logs", "--policy", "none", *BENCH[3:], "--json")
    [(name, facts)] = outcome.json["tasks"].items()
    assert (name, facts["suite"], "Skipped notes.txt" in outcome.err) == ("Overswing-v0@job.csv", "recorded", True)
    assert facts["recordings"][0]["sha256"] == hashlib.sha256((desk / "logs/job.csv").read_bytes()).hexdigest()

    verify = ("verify", "results/none.json", "--traces", "logs", "--jobs", "1")
    assert dcvolt(*verify).status == 0
    write_log(desk / "logs/job.csv", 21)
    status, out, _ = dcvolt(*verify)
    assert (status, "another checksum" in out) == (1, True)


def test_a_log_drives_a_task_with_its_options(desk):
    write_log(desk / "job.csv", 20)
    driven = ("--task", "short.toml", "--trace", "job.csv", "--start", "5.0")
    assert list(dcvolt("bench", *driven, *BENCH[3:], "--policy", "none", "--json").json["tasks"]) == [
        "short.toml@job.csv"
    ]
    assert read_entry(desk / "results/none.json").command.endswith(" ".join(driven))
    statuses = [dcvolt("verify", "results/none.json", "-j", "1", *words).status for words in (driven, driven[:4], ())]
    assert statuses == [0, 1, 2]


def test_a_fingerprint_follows_behaviour_and_not_names(desk):
    def of(text, name="a.toml"):
        (desk / name).write_text(text)
        return fingerprint(Plant(dcvolt_gym.load_scenario(name)))

    assert of(SHORT) == of(SHORT + "# a comment", "b.toml")
    variants = [
        SHORT,
        SHORT.replace("0.125", "0.1251"),
        SHORT.replace("unscored_s = 20", "unscored_s = 21"),
        SHORT.replace("[timing]", "droop_gain = 0.3\n[timing]"),
        SHORT + "[sensors]\nnoise_sd = 0.0001",
        SHORT.replace("[10, 20]", "15"),
        SHORT.replace("[10, 20]", "15") + "disclose_cycle = true",
    ]
    assert len({of(text) for text in variants}) == len(variants)


def test_a_changed_rating_makes_another_version_of_a_task_and_an_old_result_still_counts(desk):
    def bench(rating):
        path = two_buses(desk, rating=rating, duration_s=125)
        path.write_text('physics = "ac"\n' + path.read_text())
        return dcvolt("bench", "--task", "two.toml", "--policy", "none", "--episodes", 1, "--jobs", 1, "--json")

    def loading(done):
        return by_policy(done.json)["none"]["tasks"]["two.toml"]["unranked_means"]["loading_peak"]

    first = loading(bench(1.2))
    assert "another version of two.toml" in bench(0.6).err
    assert "another version" in dcvolt("verify", "results/none.json", "--task", "two.toml", "--jobs", 1).out
    for path in (desk / "results").glob("*.json"):  # as release 0.1 wrote it
        stored = json.loads(path.read_text())
        del stored["tasks"]["two.toml"]["feeder_fingerprint"]
        path.write_text(json.dumps(stored | {"packages": {"dcvolt-gym": "0.1.0"}}))
    assert loading(bench(0.6)) == pytest.approx(2 * first, rel=0.01)


def test_the_feeders_fingerprint_sees_the_ratings_of_networks_and_families(desk):
    def of(task):
        plant = Plant(dcvolt_gym.load_scenario(task))
        return fingerprint(plant), feeder_fingerprint(plant)

    shutil.copytree(ROOT / "tests/release/0.2.0", desk, dirs_exist_ok=True)
    before = of("network.toml"), of("family.toml")
    for name, old, new in (
        ("feeder.dss", "normamps=200", "normamps=210"),
        (
            "family.toml",
            "[[sites]]",
            "lateral_conductors = [[0.19, 0.39, 5], [0.37, 0.43, 3], [0.7, 0.46, 2]]\n[[sites]]",
        ),
    ):
        (desk / name).write_text((desk / name).read_text().replace(old, new))
    for then, now in zip(before, (of("network.toml"), of("family.toml")), strict=True):
        assert then[0] == now[0] and then[1] != now[1]
