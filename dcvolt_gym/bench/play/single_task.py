"""One named policy on one task, for `dcvolt run`."""

import sys
from contextlib import redirect_stdout

import numpy as np

from dcvolt_gym.bench.play.seeding import seeded_globals
from dcvolt_gym.bench.play.trial import failure_reason
from dcvolt_gym.control.lookup import build_policy, trained_runs
from dcvolt_gym.control.rollout import Trajectory, episode_metrics, record
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.errors import InputError


def play_named(
    plant: Plant, name: str, split: str, seed: int, episodes: int, *, keep: bool
) -> tuple[dict[str, float], Trajectory | None]:
    """Mean metrics, over training seeds too where there are several, and with `keep` the first episode."""
    runs, trajectory = [], None
    with redirect_stdout(sys.stderr):  # a policy that prints must not spoil --json
        for run in range(max(len(trained_runs(name)), 1)):
            with seeded_globals(split, seed, run):
                policy = build_policy(name, plant, run)
                try:
                    runs.append(episode_metrics(plant, policy, split, seed, episodes))
                    if keep and run == 0:
                        trajectory = record(plant, policy, split, seed)
                except (Exception, SystemExit) as error:
                    raise InputError(f"{name} cannot play {plant.scenario.name}: {failure_reason(error)}") from error
    return {metric: float(np.mean([each[metric] for each in runs])) for metric in runs[0]}, trajectory
