import numpy as np
import pytest
from bench_samples import CHALLENGE, anchors, by_policy, made_up

from dcvolt_gym.bench.report.intervals import estimate, resampled_means
from dcvolt_gym.bench.report.standings import standings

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
    assert board["apart"]["score"] == pytest.approx({"mean": 75, "low": 50, "high": 100})


def test_intervals_cover_the_true_mean_about_95_times_in_100():
    samples = np.random.default_rng(1).normal(5, 1, (400, 1, 32))
    found = [estimate(resampled_means(sample), 32) for sample in samples]
    assert 0.9 < np.mean([each["low"] < 5 < each["high"] for each in found]) < 0.98


@pytest.mark.parametrize(
    ("entry", "status", "reason"),
    [
        (made_up("a", 3 * DIFFICULTY[:31]), "complete", "fewer than 32"),
        (made_up("a", 3 * DIFFICULTY, tasks=CHALLENGE[1:]), "complete", "every challenge task"),
        (made_up("a", 3 * DIFFICULTY, outcomes={"AC-v0": {"status": "n/a"}}), "complete", "every challenge task"),
        (made_up("a", 3 * DIFFICULTY, outcomes={"AC-v0": {"status": "pending"}}), "partial", "1 of its 6"),
        (
            made_up("a", DIFFICULTY, tasks=[*CHALLENGE, "x"], outcomes={"x": {"status": "failed", "reason": "NaN"}}),
            "failed",
            "failed on x: NaN",
        ),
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
