"""What interrupts a training job: a new job, a checkpoint, a crash."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.settings import PositiveSpan, Settings, Share

Count = Annotated[int, Field(ge=0, le=10_000)]
RAMP_SAMPLES = 8  # into and out of a pause
SHORTEST_JOB_SAMPLES = 100


class Churn(Settings):
    """Counts are per episode."""

    job_changes: Count = 0  # each draws a new workload and size
    checkpoints: Count = 0  # pauses at the low end of the load's range
    checkpoint_s: PositiveSpan = (10.0, 30.0)
    crashes: Count = 0  # drops to idle, and a restart
    crash_s: PositiveSpan = (20.0, 60.0)
    idle_ratio: Share = 0.3  # idle power over the high end of the load's range


def job_slices(churn: Churn | None, draws: Draws, samples: int) -> list[slice]:
    """Divide an episode evenly among its jobs, with each change moved by up to a quarter of a share."""
    jobs = max(min(churn.job_changes + 1, samples // SHORTEST_JOB_SAMPLES), 1) if churn else 1
    changes = [round((job + draws.uniform(-0.25, 0.25)) * samples / jobs) for job in range(1, jobs)]
    return [slice(*ends) for ends in pairwise([0, *changes, samples])]


def interrupt(churn: Churn, draws: Draws, load: Floats, low: float, high: float) -> None:
    """Write checkpoints and crashes into `load`, whose range is `low` to `high`."""
    idle = min(churn.idle_ratio * high, low)
    for count, span, level in ((churn.checkpoints, churn.checkpoint_s, low), (churn.crashes, churn.crash_s, idle)):
        for index in range(count):
            start = int((index + draws.uniform()) * len(load) / count)
            length = round(draws.uniform(*span) / SAMPLE_S)
            pause = load[start : start + length]
            offsets = np.arange(len(pause))
            pause += np.minimum(np.minimum(offsets + 1, length - offsets) / RAMP_SAMPLES, 1.0) * (level - pause)
