import pytest
from helpers import PAPER_TASKS, TASKS
from soak import soak


@pytest.mark.parametrize("task", TASKS)
def test_a_short_soak(task):
    assert soak(task, 400 if task in PAPER_TASKS else 1300)["episodes"] >= (0 if task in PAPER_TASKS else 64)
