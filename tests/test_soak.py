import pytest
from helpers import BATTERY_TASKS, CHALLENGE_TASKS, FIELD_TASKS, PAPER_TASKS, changed
from soak import soak

from dcvolt_gym import load_scenario


@pytest.mark.parametrize("task", PAPER_TASKS + CHALLENGE_TASKS)
def test_a_short_soak(task):
    short = load_scenario(task, duration_s=350) if task in PAPER_TASKS else task
    assert soak(short, 400 if task in PAPER_TASKS else 1300)["episodes"] >= 64


@pytest.mark.parametrize("task", FIELD_TASKS + BATTERY_TASKS)
def test_a_short_soak_on_generated_feeders(task):
    assert soak(changed(task, timing={"duration_s": 200, "unscored_s": 50}), 230)["episodes"] >= 64
