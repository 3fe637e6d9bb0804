import numpy as np
import pytest
from bench_samples import CHALLENGE, anchors, by_policy, made_up

from dcvolt_gym.bench.report.standings import standings
from dcvolt_gym.sim import suites

DIFFICULTY = np.random.default_rng(0).uniform(0.5, 1.5, 32)


def board_with(*entries):
    return by_policy(standings([*anchors(DIFFICULTY), *entries]))


def test_scores_run_from_droop_to_the_bound_and_rank_within_tracks():
    board = board_with(made_up("a", 4 * DIFFICULTY), made_up("b", 3 * DIFFICULTY, track="central"))
    assert [(name, round(row["score"]["mean"], 3), row["rank"], row["track_rank"]) for name, row in board.items()] == [
        ("b", 87.5, 1, 1),
        ("a", 75, 2, 1),
        ("tuned-droop", 50, 3, 2),
        ("droop", 0, 4, 3),
        ("bound", 100, None, None),
    ]


def test_a_difference_is_paired_so_a_small_steady_gain_is_clear():
    board = board_with(made_up("a", 6 * DIFFICULTY - 0.05))
    ours, theirs = (board[name]["tasks"]["AC-v0"] for name in ("a", "tuned-droop"))
    assert ours["cost"]["high"] > theirs["cost"]["mean"] > ours["cost"]["mean"]
    assert ours["cost_difference"] == pytest.approx(dict.fromkeys(("mean", "low", "high"), -0.05e-4))
    assert board["a"]["score_difference"]["low"] > 0


def test_training_seeds_widen_the_interval():
    board = board_with(
        made_up("alike", np.outer([4, 4, 4], DIFFICULTY)), made_up("apart", np.outer([2, 4, 6], DIFFICULTY))
    )
    assert board["alike"]["score"] == pytest.approx({"mean": 75, "low": 75, "high": 75})
    half = 4.8487 * 25 / 3**0.5  # the seeds score 100, 75 and 50, and t(0.98) with 2 degrees of freedom is 4.8487
    assert board["apart"]["score"] == pytest.approx({"mean": 75, "low": 75 - half, "high": 75 + half}, rel=1e-4)


def test_the_order_of_an_agents_seeds_does_not_matter_to_a_difference():
    def difference(order):
        entries = [made_up("a", np.outer(order, DIFFICULTY)), made_up("b", np.outer([3, 4, 5], DIFFICULTY))]
        return by_policy(standings([*anchors(DIFFICULTY), *entries], "b"))["a"]["score_difference"]

    assert difference([2, 3, 4]) == difference([4, 3, 2]) and difference([2, 3, 4])["low"] < 0


def test_too_few_episodes_give_no_interval():
    cost = board_with(made_up("a", DIFFICULTY[:3]))["a"]["tasks"]["AC-v0"]["cost"]
    assert (cost["low"], cost["high"]) == (None, None)


@pytest.mark.parametrize("status", ["failed", "pending", "n/a"])
def test_a_rank_depends_on_its_own_suite_alone(status):
    outcomes = {"SingleDC-v0": {"status": status, "reason": "8 inputs, not 32"}}
    row = board_with(made_up("a", 4 * DIFFICULTY, tasks=[*CHALLENGE, "SingleDC-v0"], outcomes=outcomes))["a"]
    assert (row["rank"], row["score"]["mean"], row["reason"]) == (1, 75, None)
    assert (row["suites"]["challenge"]["rank"], row["suites"]["challenge"]["score"]) == (1, row["score"])


def test_another_ranked_suite_has_its_own_zero_and_ranks(monkeypatch):
    second = {"ranked": True, "zero": "tuned-droop", "tasks": ["x"]}
    monkeypatch.setitem(suites._definitions(), "second", second)
    costs = {"droop": 10, "tuned-droop": 6, "bound": 2, "a": 4}
    tracks = {"bound": "privileged"}
    entries = [
        made_up(name, cost * DIFFICULTY, tasks=["x"], track=tracks.get(name, "local")) for name, cost in costs.items()
    ]
    rows = by_policy(standings(entries))
    places = {
        name: (row["suites"]["second"]["score"]["mean"], row["suites"]["second"]["rank"]) for name, row in rows.items()
    }
    assert places == {"a": (50, 1), "tuned-droop": (0, 2), "droop": (-100, 3), "bound": (100, None)}
    assert (rows["a"]["score"], rows["a"]["rank"]) == (None, None)


@pytest.mark.parametrize(
    ("entry", "status", "reason"),
    [
        (made_up("a", 3 * DIFFICULTY[:31]), "complete", "fewer than 32"),
        (made_up("a", 3 * DIFFICULTY, tasks=CHALLENGE[1:]), "complete", "every challenge task"),
        (made_up("a", 3 * DIFFICULTY, outcomes={"AC-v0": {"status": "n/a"}}), "complete", "every challenge task"),
        (made_up("a", 3 * DIFFICULTY, outcomes={"AC-v0": {"status": "pending"}}), "partial", "1 of its 6"),
        (made_up("a", DIFFICULTY, outcomes={"AC-v0": {"status": "failed", "reason": "NaN"}}), "failed", "on AC: NaN"),
    ],
)
def test_what_gets_no_rank(entry, status, reason):
    board = board_with(entry)
    assert (board["a"]["rank"], board["a"]["status"], board["tuned-droop"]["rank"]) == (None, status, 1)
    assert reason in board["a"]["reason"]


def test_a_short_entry_is_scored_on_the_episodes_that_it_played():
    assert board_with(made_up("a", 4 * DIFFICULTY[:3]))["a"]["score"]["mean"] == pytest.approx(75)


def test_a_task_that_droop_already_solves_has_no_score():
    board = by_policy(standings([made_up("droop", np.zeros(32)), made_up("bound", np.zeros(32))]))
    assert board["droop"]["score"] is None
    assert "score" not in board["droop"]["tasks"]["AC-v0"]
