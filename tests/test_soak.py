import pytest
from helpers import CHALLENGE_TASKS, FIELD_TASKS, PAPER_TASKS, changed
from soak import soak


@pytest.mark.parametrize("task", PAPER_TASKS + CHALLENGE_TASKS)
def test_a_short_soak(task):
    assert soak(task, 400 if task in PAPER_TASKS else 1300)["episodes"] >= (0 if task in PAPER_TASKS else 64)


@pytest.mark.parametrize("task", FIELD_TASKS)
def test_a_short_soak_on_generated_feeders(task):
    assert soak(changed(task, timing={"duration_s": 200, "unscored_s": 50}), 230)["episodes"] >= 64
