"""A user's policy may have a name that a later release ships. It keeps the name, and is never taken for ours."""

import json
import shutil

import pytest
from bench_samples import by_policy
from helpers import ROOT, dcvolt

import dcvolt_gym
from dcvolt_gym.control.loading.lookup import RESERVED, SHIPPED

SHORT = ("--task", "short.toml", "--episodes", 2, "--jobs", 1)
MINE, OURS = ("--policy", "mine.py:Mine", "--name", "mappo"), ("--policy", "mappo")
pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.Notice")


def cost(entry):
    return entry["tasks"]["short.toml"]["cost"]["mean"]


def test_only_the_first_releases_names_are_reserved():
    first = json.loads((ROOT / "tests/release/0.1.0/expected.json").read_text())["stored_results"]["published"]
    assert set(RESERVED) == set(first)


def test_evaluate_takes_every_later_name(desk):
    later = [name for name in SHIPPED if name not in RESERVED]
    board = dcvolt_gym.evaluate(dict.fromkeys(["mine", *later], "mine.py:Mine"), tasks="short.toml", episodes=1)
    rows = by_policy(board)
    assert "mappo" in later and {(cost(rows[name]), rows[name]["shipped"]) for name in later} == {
        (cost(rows["mine"]), False)
    }


@pytest.mark.parametrize("commands", [[MINE + OURS], [MINE, OURS], [OURS, MINE, OURS]], ids=len)
def test_both_share_a_folder_and_a_leaderboard(desk, commands):
    for policies in commands:
        assert dcvolt("bench", *SHORT, *policies).status == 0
    rows = by_policy(dcvolt("leaderboard", "results", "--published", "--json").json)
    mine, ours = rows["mappo"], rows["mappo (shipped)"]
    assert (mine["shipped"], mine["training_seeds"], list(mine["tasks"])) == (False, 0, ["short.toml"])
    assert (ours["shipped"], ours["training_seeds"]) == (True, 3) and ours["rank"] and cost(ours) != cost(mine)
    assert "mappo (shipped)" in (desk / "results/index.html").read_text()
    assert "policy, from: dcvolt bench --policy mine.py:Mine" in (desk / "results/index.html").read_text()

    assert "not a shipped policy" in dcvolt("verify", "results/mappo.json", *SHORT[:2]).err
    assert dcvolt("verify", "results/mappo.json", *SHORT[:2], *MINE[:2], "--jobs", 1).status == 0
    assert dcvolt("verify", "results/mappo+shipped.json", *SHORT[:2], "--jobs", 1).status == 0


def test_a_trained_folder_of_that_name_is_the_users(desk):
    def run(name):
        return dcvolt("run", "short.toml", "--policy", name, "--episodes", 1, "--json")

    shutil.copytree(ROOT / "tests/release/0.1.0/trained", "own")
    own, ours = run("own").json["cost"], run("mappo").json["cost"]
    assert dcvolt("bench", *SHORT, *OURS).status == 0
    shutil.copytree("own", "mappo")
    assert (run("mappo").json["cost"], run("mappo (shipped)").json["cost"]) == (own, ours) and own != ours
    assert "taken to be your folder" in run("mappo").err
    assert dcvolt("verify", "results/mappo.json", *SHORT[:2], "--jobs", 1).status == 0

    rows = by_policy(dcvolt("bench", *SHORT, *OURS, "--policy", "mappo (shipped)", "--json").json)
    assert (rows["mappo"]["training_seeds"], rows["mappo (shipped)"]["training_seeds"]) == (1, 3)
