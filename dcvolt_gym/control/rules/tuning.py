"""The search behind `tuned-droop`, and the stored settings that it found for the shipped tasks."""

import functools
import json
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from dcvolt_gym.control.policy import NotApplicable
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import without_recordings
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.progress import Ticker
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.settings import NonNegative, Settings, validate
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

    ticker = Ticker()

    @functools.cache
    def tried(setting: Tuning) -> Tuning:
        ticker(
            f"Tuning droop: setting {tried.cache_info().currsize + 1} of about {grid[0] * grid[1] + 16 * REFINEMENTS}"
        )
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


class _Setting(Settings):
    gain: NonNegative | None = None
    gain_share: NonNegative | None = None
    deadband: NonNegative
    validation_cost: NonNegative = 0.0
    command: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.gain is None) == (self.gain_share is None):
            raise ValueError("give either gain or gain_share.")
        return self


class _File(Settings):
    version: int
    tasks: dict[str, _Setting]


class TunedSettings:
    """A file that `dcvolt tune --out` wrote, as it was when it was read."""

    def __init__(self, path: Path) -> None:
        self.name, self.text = path.name, read_text(path, limits.SETTINGS_BYTES)
        try:
            table = json.loads(self.text)
        except (ValueError, RecursionError):
            table = None
        if not isinstance(table, dict) or table.keys() != {"version", "tasks"} or table["version"] != FORMAT_VERSION:
            raise InputError(f"{path} is not a file that this release's `dcvolt tune` wrote. Choose another path.")
        self.tasks = validate(_File, table, str(path)).tasks

    def get(self, task: str) -> Tuning | None:
        """A task's setting serves its recorded forms too."""
        found = self.tasks.get(task) or self.tasks.get(without_recordings(task))
        return Tuning(found.gain, found.deadband, found.validation_cost, found.gain_share) if found else None

    def policy_for(self, plant: Plant) -> Droop:
        if tuning := self.get(plant.scenario.name):
            return tuning.droop()
        held = ", ".join(self.tasks) or "no task"
        raise NotApplicable(f"{self.name} has settings only for {held}. Add this task with `dcvolt tune --out`.")


def store(path: Path, name: str, tuning: Tuning, command: str) -> None:
    """Add a task's setting, and the command that found it, to a file like STORED."""
    held = TunedSettings(path).tasks if path.exists() else {}
    tasks = {task: setting.model_dump(exclude_none=True) for task, setting in held.items()}
    tasks[name] = {**tuning.as_table(), "command": command}
    write_atomically(path, json.dumps({"version": FORMAT_VERSION, "tasks": tasks}, indent=1, sort_keys=True) + "\n")


def tuning_for(plant: Plant) -> Tuning:
    """A shipped task's stored setting, which serves its recorded forms too, or else the result of a quick search."""
    name = plant.scenario.name
    if stored := TunedSettings(STORED).get(name):
        return stored
    found = search(plant, QUICK_EPISODES, grid=(5, 9))
    notify(f"tuned-droop was tuned on {name}'s validation episodes: {found}.")
    return found
