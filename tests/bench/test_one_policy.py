"""Every figure under a name is that of one version of one policy. Only the public interface is used."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from bench_samples import DROOP, SHORT, by_policy, contents
from helpers import dcvolt

import dcvolt_gym

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")

BENCH = ("bench", "--episodes", 2, "--jobs", 1, "--json")
FIRST, SECOND = ("--task", "short.toml"), ("--task", "tall.toml")
MINE = (*BENCH, "--policy", "mine.py:Mine", "--name", "mine")


@pytest.fixture(autouse=True)
def second_task(desk):
    (desk / "tall.toml").write_text(SHORT.replace("21, 22", "20, 21, 22").replace("[2, 2, 2", "[2, 2, 2, 2"))


def costs(outcome, policy="mine"):
    return {name: task["cost"]["mean"] for name, task in by_policy(outcome.json)[policy]["tasks"].items()}


def true_costs(desk, gain):
    (desk / "plain.py").write_text(DROOP.replace("0.5", str(gain)))
    run = ("--policy", "plain.py:Mine", "--episodes", 2, "--json")
    found = {task: dcvolt("run", task, *run).json["cost"] for task in ("short.toml", "tall.toml")}
    return {task: pytest.approx(cost, rel=1e-4) for task, cost in found.items()}


@pytest.mark.parametrize("uses", ["__import__('model').GAIN", "GAIN", "parts.gain.GAIN"])
def test_two_policies_with_namesake_modules_keep_their_own(desk, uses):
    for folder, gain in (("v1", 0.5), ("v2", 0.1)):
        (desk / folder / "parts").mkdir(parents=True)
        for name in ("model.py", "parts/gain.py"):
            (desk / folder / name).write_text(f"GAIN = {gain}")
        header = "import parts.gain\nfrom model import GAIN\n"
        (desk / folder / "agent.py").write_text(header + DROOP.replace("0.5", uses))
    both = ("--policy", "v1/agent.py:Mine", "--policy", "v2/agent.py:Mine")
    expected = [true_costs(desk, gain)["short.toml"] for gain in (0.5, 0.1)]
    assert [row["cost"] for row in dcvolt("run", "short.toml", *both, "--episodes", 2, "--json").json] == expected
    board = dcvolt(*BENCH, *FIRST, *both)
    assert [costs(board, name)["short.toml"] for name in both[1::2]] == expected
    made = [dcvolt_gym.make_policy(name).act(np.ones((1, 1, 5))).item() for name in both[1::2]]
    assert made == [-0.5, -0.1]


@pytest.mark.parametrize("again", [(*FIRST, "--overwrite"), FIRST, (*FIRST, *SECOND)], ids=["overwrite", "one", "both"])
def test_new_weights_leave_no_old_figure_behind(desk, again):
    """They change only the second task, so playing the first again shows nothing."""
    (desk / "mine.py").write_text(DROOP.replace("0.5", "np.loadtxt('gains.txt')[observation.shape[1] - 5]"))
    (desk / "gains.txt").write_text("0.5 0.5")
    assert dcvolt(*MINE, *FIRST, *SECOND).status == 0
    before = contents(desk / "results")
    (desk / "gains.txt").write_text("0.5 0.1")
    outcome = dcvolt(*MINE, *again)
    if "--overwrite" in again:
        assert costs(dcvolt("leaderboard", "results", "--json"))["tall.toml"] == true_costs(desk, 0.1)["tall.toml"]
    else:
        assert (outcome.status, "differently on tall" in outcome.err, contents(desk / "results")) == (2, True, before)


def test_unseeded_noise_is_never_taken_for_an_unchanged_policy(desk):
    (desk / "mine.py").write_text(DROOP.replace("0.5", "np.random.default_rng().random(observation.shape[:2])"))
    assert dcvolt(*MINE, *FIRST).status == 0
    assert "noise without a seed" in dcvolt(*MINE, *FIRST).err


def test_tasks_add_up_in_one_file_and_one_that_cannot_be_played_again_is_set_aside(desk):
    assert [dcvolt(*MINE, *task).status for task in (FIRST, SECOND)] == [0, 0]
    assert costs(dcvolt("leaderboard", "results", "--json")) == true_costs(desk, 0.5)
    before = (desk / "results/mine.json").read_bytes()
    (desk / "tall.toml").unlink()
    assert "cannot be played again" in dcvolt(*MINE, *FIRST).err
    assert list(costs(dcvolt("leaderboard", "results", "--json"))) == ["short.toml"]
    assert list(contents(desk / "results/earlier").values()) == [before]


def test_two_folders_with_other_weights_are_not_one_entry(desk):
    (desk / "mine.py").write_text(DROOP.replace("0.5", "np.loadtxt('gain.txt')"))
    for out, gain, task in (("a", "0.5", FIRST), ("b", "0.5", SECOND), ("c", "0.1", SECOND)):
        (desk / "gain.txt").write_text(gain)
        assert dcvolt(*MINE, *task, "--out", out).status == 0
    assert [dcvolt("leaderboard", "a", other).status for other in "bc"] == [0, 2]


def saving(desk, monkeypatch, name, text):
    """Save a file as an editor would, once the first result of `mine` is stored."""
    replace = type(desk).replace

    def replace_and_save(draft, target):
        if target.name == "mine.json" and '"ok"' in draft.read_text():
            (desk / name).write_text(text)
        return replace(draft, target)

    monkeypatch.setattr(type(desk), "replace", replace_and_save)


@pytest.mark.parametrize("name", ["mine.py", "gains.py"])
def test_source_saved_during_a_run_does_not_enter_it(desk, monkeypatch, name):
    (desk / "gains.py").write_text("GAIN = 0.5")
    (desk / "mine.py").write_text("from gains import GAIN" + DROOP.replace("0.5", "GAIN"))
    saving(desk, monkeypatch, name, "GAIN = 0.1" + DROOP.replace("0.5", "GAIN"))
    assert costs(dcvolt(*MINE, *FIRST, *SECOND)) == true_costs(desk, 0.5)
    assert costs(dcvolt(*MINE, *FIRST, *SECOND, "--overwrite")) == true_costs(desk, 0.1)


def test_weights_saved_during_a_run_fail_the_entry(desk, monkeypatch):
    (desk / "gain.txt").write_text("0.5")
    (desk / "mine.py").write_text(DROOP.replace("0.5", "np.loadtxt('gain.txt')"))
    saving(desk, monkeypatch, "gain.txt", "0.1")
    assert "gain.txt changed while" in by_policy(dcvolt(*MINE, *FIRST, *SECOND).json)["mine"]["reason"]


def test_a_second_command_is_kept_out_until_the_first_ends_even_by_a_kill(desk):
    (desk / "slow.py").write_text(DROOP.replace("pass", "open('busy', 'w').close(); __import__('time').sleep(100)"))
    command = [sys.executable, "-m", "dcvolt_gym", *map(str, BENCH), *FIRST, "--policy", "slow.py:Mine"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as first:
        try:
            while not (desk / "busy").exists():
                assert first.poll() is None
                time.sleep(0.05)
            assert "Another command is writing to results" in dcvolt(*MINE, *SECOND).err
        finally:
            first.kill()
    assert dcvolt(*MINE, *SECOND).status == 0


HANGS = {
    "sleeping": DROOP.replace("pass", "__import__('time').sleep(100)"),
    "catching": DROOP.replace("pass", "while True:\n            try: 1 / 0\n            except Exception: pass"),
}


@pytest.mark.parametrize("source", HANGS.values(), ids=HANGS)
def test_a_hanging_policy_is_named_and_the_rest_go_on(desk, source):
    (desk / "hang.py").write_text(source)
    board = by_policy(dcvolt(*BENCH, *FIRST, "--policy", "hang.py:Mine", "--time-limit", 0.3).json)
    assert "reset() went over the time limit of 0.3 s" in board["hang.py:Mine"]["reason"]
    assert "(hang.py, line" in board["hang.py:Mine"]["reason"] and board["droop"]["status"] == "complete"
    assert (
        "hang.py:Mine cannot play" in dcvolt("run", "short.toml", "--policy", "hang.py:Mine", "--time-limit", 0.3).err
    )


def test_an_import_that_hangs_is_named(desk):
    (desk / "mine.py").write_text("while True: pass")
    assert "Importing mine.py:Mine went over" in dcvolt(*MINE, *FIRST, "--time-limit", 0.2).err


def test_policies_with_one_name_are_its_training_seeds(desk):
    (desk / "other.py").write_text(DROOP.replace("0.5", "0.1"))
    outcome = dcvolt(*MINE, "--policy", "other.py:Mine", "--name", "mine", *FIRST)
    mean = np.mean([true_costs(desk, gain)["short.toml"].expected for gain in (0.5, 0.1)])
    assert by_policy(outcome.json)["mine"]["training_seeds"] == 2
    assert costs(outcome)["short.toml"] == pytest.approx(mean, rel=1e-4)
    seeds = ["mine.py:Mine", "other.py:Mine"]
    assert dcvolt_gym.evaluate({"mine": seeds}, tasks="short.toml", episodes=2) == outcome.json
    assert (
        dcvolt("verify", "results/mine.json", "--policy", seeds[0], "--policy", seeds[1], *FIRST, "-j", 1).status == 0
    )
    command = json.loads((desk / "results/mine.json").read_text())["command"]
    assert dcvolt(*command.split()[1:], "-j", 1, "--json").json == outcome.json


def test_a_tuned_file_plays_the_tasks_that_it_holds(desk):
    tuned = dcvolt("tune", "short.toml", "--out", "tuned.json", "--json").json
    row = by_policy(dcvolt(*BENCH, *FIRST, *SECOND, "--policy", "tuned.json").json)["tuned.json"]
    assert row["tasks"]["short.toml"]["cost_difference"]["mean"] == 0
    assert "only for short.toml" in row["tasks"]["tall.toml"]["reason"]
    policy = dcvolt_gym.make_policy("tuned.json", "short.toml")
    policy.reset(dcvolt_gym.make("short.toml").unwrapped.context)
    expected = -tuned["gain"] * (0.055 - tuned["deadband"]) / 0.01
    assert policy.act(np.full((1, 5, 5), 1.1)) == pytest.approx(expected, rel=1e-4)
    assert "`dcvolt tune` wrote" in dcvolt("run", "short.toml", "--policy", "results/droop.json").err


def test_names_in_any_script_get_files_of_their_own(desk):
    names = ["策略", "модель", "🙂", "🙃", "长" * 100]
    dcvolt_gym.evaluate(dict.fromkeys(names, "mine.py:Mine"), tasks="short.toml", episodes=1, out="out")
    assert set(names) < set(by_policy(dcvolt("leaderboard", "out", "--json").json))
    (desk / "out/策略.json").rename(desk / "out/policy.json")  # as release 0.1.0 named it
    dcvolt_gym.evaluate({"策略": "mine.py:Mine"}, tasks="short.toml", episodes=1, out="out")
    assert not (desk / "out/策略.json").exists()


def test_it_is_said_when_all_splits_are_one_episode(desk):
    (desk / "job.csv").write_text("t,pwr\n" + "".join(f"{t / 2},{300 + 400 * (t % 40 < 18)}\n" for t in range(300)))
    logged = ("--trace", "job.csv", "--policy", "droop")
    assert "the same episode" in dcvolt("run", "SingleDC", *logged, "--duration", 100).err
    assert "the same episode" not in dcvolt("run", "short.toml", *logged).err
    (desk / "short.toml").write_text(SHORT.replace("true", "false").replace("0.11, ", "0.125, ").replace("0.5", "0"))
    assert "the same episode" in dcvolt(*BENCH, *FIRST, *logged).err
