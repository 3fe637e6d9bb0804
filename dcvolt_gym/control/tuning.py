"""The search behind `tuned-droop`, and the stored settings that it found for the shipped tasks."""

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.droop import Droop
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import without_recordings
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.writing import write_atomically

FORMAT_VERSION = 1
STORED = shipped("baselines", "tuned-droop.json")
QUICK_EPISODES = 8
WIDEST_DEADBAND = 1.6  # half-widths of the band
LEAST_GAIN_SHARE = 1 / 256  # of the stability limit
MOST_GAIN_SHARE = 0.999
REFINEMENTS = 5


class Tuning(NamedTuple):
    """Where every episode has its own feeder, the gain is `gain_share` of that feeder's stability limit."""

    gain: float | None
    deadband: float
    validation_cost: float
    gain_share: float | None = None

    def droop(self) -> Droop:
        return Droop(self.gain, self.deadband, self.gain_share)

    def as_table(self) -> dict[str, float]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def __str__(self) -> str:
        gain = f"{self.gain_share:g} of the stability limit" if self.gain is None else f"{self.gain:g}"
        return f"gain {gain}, deadband {self.deadband:g}"


def search(plant: Plant, episodes: int, grid: tuple[int, int] = (9, 17)) -> Tuning:
    """The best of a grid of gains by deadbands on validation episodes, refined by a pattern search."""

    @functools.cache
    def tried(setting: Tuning) -> Tuning:
        costs = episode_metrics(plant, setting.droop(), "validation", 0, episodes)["cost"]
        return setting._replace(validation_cost=float(costs.mean()))

    def trial(log_share: float, deadband: float) -> Tuning:
        gain = float(f"{min(2**log_share, MOST_GAIN_SHARE) * (1.0 if plant.varied else plant.gain_limit):.4g}")
        deadband = round(max(float(deadband), 0.0), 6)
        return tried(Tuning(None, deadband, 0.0, gain) if plant.varied else Tuning(gain, deadband, 0.0))

    def best_of(points: list[tuple[float, float]]) -> tuple[float, float]:
        return min(points, key=lambda point: trial(*point).validation_cost)

    log_shares, share_step = np.linspace(np.log2(LEAST_GAIN_SHARE), 0, grid[0], retstep=True)
    deadbands, deadband_step = np.linspace(0, WIDEST_DEADBAND * plant.band.half_width, grid[1], retstep=True)
    best = best_of([(share, deadband) for share in log_shares.tolist() for deadband in deadbands.tolist()])
    for level in range(1, REFINEMENTS + 1):
        moves = [(i * share_step / 2**level, j * deadband_step / 2**level) for i in (0, -1, 1) for j in (0, -1, 1)]
        for _ in range(4):
            centre, best = best, best_of([(min(best[0] + i, 0.0), best[1] + j) for i, j in moves])
            if best == centre:
                break
    return trial(*best)


def store(path: Path, name: str, tuning: Tuning, command: str) -> None:
    """Add a task's setting, and the command that found it, to a file like STORED."""
    tasks = _read(path) if path.exists() else {}
    tasks[name] = {**tuning.as_table(), "command": command}
    write_atomically(path, json.dumps({"version": FORMAT_VERSION, "tasks": tasks}, indent=1, sort_keys=True) + "\n")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, limits.SETTINGS_BYTES))
        if content["version"] == FORMAT_VERSION:
            return dict(content["tasks"])
    except (ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{path} is not a file that this release's `dcvolt tune` wrote. Choose another path.")


def tuning_for(plant: Plant) -> Tuning:
    """A shipped task's stored setting, which serves its recorded forms too, or else the result of a quick search."""
    name = plant.scenario.name
    stored = _read(STORED).get(without_recordings(name))
    if stored:
        return Tuning(stored.get("gain"), stored["deadband"], stored["validation_cost"], stored.get("gain_share"))
    found = search(plant, QUICK_EPISODES, grid=(5, 9))
    notify(f"tuned-droop was tuned on {name}'s validation episodes: {found}.")
    return found
