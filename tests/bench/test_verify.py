import json
import random

import pytest
from bench_samples import CHALLENGE, DROOP, needs_published
from helpers import dcvolt
from manual import blocks, follow

from dcvolt_gym.bench.results.files import MAIN_METRICS, PUBLISHED, read_entries, read_entry, result_files
from dcvolt_gym.bench.running.selection import select_tasks

SHORT = ("--task", "short.toml", "--jobs", "1")
# It knows each test episode by its first readings, and replays the best actions for it.
MEMORISER = """
import numpy as np
from dcvolt_gym import load_scenario
from dcvolt_gym.control.bound.plan import plan
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

plant = Plant(load_scenario("short.toml"))
simulator = Simulator(plant, 16, "test")
seen = simulator.start_all(0)
known = {rows.tobytes(): plan(plant, simulator.episode(env))[0] / 0.01 for env, rows in enumerate(seen)}

class Mine:
    track = "central"

    def reset(self, context):
        self.time = -1

    def act(self, observation):
        self.time += 1
        if self.time == 0:
            self.plans = [known.get(rows.tobytes()) for rows in observation]
        plain = -2 * (observation[..., 0] - observation[..., 0].clip(-0.4, 0.4))
        return [row if moves is None else moves[self.time] for row, moves in zip(plain, self.plans)]
"""


def edit_outcome(path, change):
    table = json.loads(path.read_text())
    change(table["tasks"]["short.toml"]["outcome"])
    path.with_name("edited.json").write_text(json.dumps(table))
    return dcvolt("verify", path.with_name("edited.json"), *SHORT)


def scaled(factor):
    return lambda outcome: outcome["runs"][0].update(
        {metric: [factor * figure for figure in outcome["runs"][0][metric]] for metric in MAIN_METRICS}
    )


def test_verify_says_what_differs(desk):
    dcvolt("bench", *SHORT, "--policy", "droop", "--episodes", "8")
    for change, status, words in [
        (scaled(1), 0, "identical"),
        (scaled(1.0001), 0, "within tolerance"),
        (scaled(0.98), 1, "mean cost is"),
        (lambda outcome: [figures.reverse() for figures in outcome["runs"][0].values()], 1, "of 8 episodes"),
        (
            lambda outcome: outcome["runs"][0]["cost"].insert(0, outcome["runs"][0]["cost"].pop(0) * 0.99),
            1,
            "episode 0",
        ),
        (lambda outcome: outcome.update(track="central"), 1, "track is central"),
    ]:
        outcome = edit_outcome(desk / "results/droop.json", change)
        assert (outcome.status, words in outcome.out) == (status, True), outcome


def test_a_users_policy_runs_only_when_they_name_it(desk):
    (desk / "mine.py").write_text(DROOP + "open('ran', 'w').close()")
    dcvolt("bench", *SHORT, "--policy", "mine.py:Mine", "--episodes", "2")
    (desk / "ran").unlink()
    verify = ("verify", "results/mine.py-Mine.json", *SHORT)
    status, _, err = dcvolt(*verify)
    assert (status, "--policy" in err, dcvolt("leaderboard", "results").status) == (2, True, 0)
    assert not (desk / "ran").exists()
    assert dcvolt(*verify, "--policy", "mine.py:Mine", "--json").json["verified"]


def test_fresh_episodes_catch_a_memoriser_and_pass_an_honest_policy(desk):
    (desk / "mine.py").write_text(MEMORISER)
    dcvolt("bench", *SHORT, "--policy", "mine.py:Mine", "--policy", "switching", "--episodes", "16")
    verify = ("verify", "results/mine.py-Mine.json", "--policy", "mine.py:Mine", *SHORT, "--json")
    assert dcvolt(*verify).json["verified"]
    status, out, _ = dcvolt(*verify, "--fresh")
    assert (status, json.loads(out)["fresh"][0]["verdict"]) == (1, "does not carry over")
    honest = dcvolt("verify", "results/switching.json", *SHORT, "--fresh", "--seed", "1", "--json").json
    assert honest["fresh"][0]["verdict"] == "carries over"


@needs_published
def test_published_results_are_whole_and_for_todays_tasks():
    fingerprints = {task.name: task.pending.fingerprint for task in select_tasks()}
    for path, entry in read_entries([PUBLISHED]).items():
        assert not entry.with_status("pending", "failed"), path
        assert all(fingerprints.get(name, t.fingerprint) == t.fingerprint for name, t in entry.tasks.items()), path


@pytest.mark.parametrize(
    "path", result_files(PUBLISHED) or [pytest.param(None, marks=needs_published)], ids=lambda path: path and path.stem
)
def test_a_sample_of_each_published_result_verifies(path):
    entry = read_entry(path)
    if not entry.shipped:
        pytest.skip("a submitted policy is run only by someone who has read its code")
    tasks = [name for name in entry.with_status("ok") if name in CHALLENGE]
    task = "Overswing-v0" if entry.policy == "bound" else random.Random(entry.policy).choice(tasks)
    report = dcvolt("verify", path, "--task", task, "--jobs", "1")
    assert report.status == 0, report.out + report.err


@needs_published
def test_the_policy_page_takes_a_short_policy_to_the_leaderboard(desk):
    assert len(blocks("docs/policies.md")[0].text.splitlines()) <= 15
    bench, verify, leaderboard, python = follow("docs/policies.md", desk, {"dcvolt bench": ["--jobs", "1"]})
    assert "results/index.html" in bench
    assert "Overswing-v0: identical" in verify
    assert "Nudge" in python
    challenge = leaderboard.partition("on the challenge suite")[2]
    [row] = [line.split() for line in challenge.splitlines() if " centre " in line]
    assert (row[0].isdigit(), row[2]) == (True, "local")
    assert '"centre"' in (desk / "leaderboard/index.html").read_text()
