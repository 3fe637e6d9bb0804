"""The folder that a training run writes: checkpoint, learning curve, record and policy."""

import csv
import io
import itertools
import json
import platform
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcvolt_gym.control.learned.network import DESCRIPTION, RECORD, WEIGHTS, Learned
from dcvolt_gym.plots.saving import save_figure
from dcvolt_gym.support import limits
from dcvolt_gym.support.array_files import read_arrays, write_arrays
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.writing import UNFINISHED_SUFFIX, write_atomically

FORMAT_VERSION = 1
SET_ASIDE = "earlier"
CHECKPOINT, RECIPE, CURVE, PICTURE = "checkpoint.npz", "recipe.toml", "curve.csv", "curve.png"
PACKAGES = ("dcvolt-gym", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib")


@dataclass
class Progress:
    identity: dict[str, Any]  # recipe, seed and task fingerprints: what must match for a run to be resumed
    # A row for each validation: steps, CPU seconds, mean cost over tuned-droop's, and each task's cost.
    curve: list[list[float]] = field(default_factory=list)

    @property
    def best(self) -> list[float]:
        """The first row is chosen only if it is a trained policy that the run started from."""
        rows = self.curve if "started_from" in self.identity else self.curve[1:]
        return min(rows or self.curve, key=lambda row: row[2])

    @property
    def reference(self) -> str:
        """Validation costs are divided by those of this policy."""
        return "the starting policy" if "started_from" in self.identity else "tuned-droop"

    @property
    def ratio_name(self) -> str:
        return "cost_over_start" if "started_from" in self.identity else "cost_over_tuned_droop"


def differences(found: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """The parts of `identity` in which a stored run differs."""
    return [key for key in identity if found.get(key) != identity[key]]


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def draft(self) -> "RunFolder":
        """A run that is to replace this one is trained in this folder."""
        return RunFolder(self.path.with_name(f".{self.path.name}.new"))

    def identity(self) -> dict[str, Any]:
        """Read the recipe, seed and tasks of the run here, finished or not. With no readable run it is empty."""
        with suppress(ValueError, LookupError, TypeError):
            if (self.path / DESCRIPTION).exists():
                return dict(json.loads(read_text(self.path / RECORD, limits.SETTINGS_BYTES)))
            return dict(json.loads(read_arrays(self.path / CHECKPOINT)["progress"].tobytes())["identity"])
        return {}

    def holds_a_run(self) -> bool:
        return any((self.path / name).exists() for name in (DESCRIPTION, WEIGHTS, CHECKPOINT))

    def take_from(self, draft: "RunFolder") -> None:
        """Put a finished draft in this run's place. Files that training did not write stay."""
        old = self.path.with_name(f".{self.path.name}.old")
        if self.path.exists():
            shutil.rmtree(old, ignore_errors=True)
            self.path.rename(old)
        draft.path.rename(self.path)
        for path in list(old.glob("*")):
            if path.name not in (DESCRIPTION, RECORD, CHECKPOINT, WEIGHTS, RECIPE, CURVE, PICTURE):
                path.rename(self.path / path.name)
        shutil.rmtree(old, ignore_errors=True)

    def set_aside(self) -> Path:
        """Move the run to where it no longer counts as a seed of its agent."""
        places = (self.path.parent / SET_ASIDE / str(number) / self.path.name for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        place.parent.mkdir(parents=True, exist_ok=True)
        return self.path.rename(place)

    def steps_done(self) -> int:
        try:
            return int((self.path / CURVE).read_text("utf-8").splitlines()[-1].split(",")[0])
        except (OSError, ValueError, IndexError):
            return 0

    def is_finished(self, identity: dict[str, Any]) -> bool:
        if not (self.path / DESCRIPTION).exists():
            return False
        self._require_same(self.identity(), identity)
        return True

    def load_checkpoint(self, identity: dict[str, Any]) -> tuple[Progress, dict[str, Any]]:
        for draft in self.path.glob(f".*{UNFINISHED_SUFFIX}"):
            draft.unlink(missing_ok=True)
        if not (self.path / CHECKPOINT).exists():
            return Progress(identity), {}
        arrays = read_arrays(self.path / CHECKPOINT)
        try:
            saved = json.loads(arrays.pop("progress").tobytes())
            progress = (
                Progress(saved["identity"], saved["curve"]) if saved["version"] == FORMAT_VERSION else Progress({})
            )
        except (ValueError, LookupError, TypeError):
            progress = Progress({})
        self._require_same(progress.identity, identity)
        return progress, arrays

    def save_checkpoint(self, progress: Progress, arrays: dict[str, Any]) -> None:
        text = json.dumps({"version": FORMAT_VERSION, **asdict(progress)}).encode()
        write_arrays(self.path / CHECKPOINT, {**arrays, "progress": np.frombuffer(text, np.uint8)})
        table = io.StringIO()
        tasks = progress.identity.get("validated_on", progress.identity["tasks"])
        header = ["steps", "cpu_s", progress.ratio_name, *(f"cost {task}" for task in tasks)]
        csv.writer(table, lineterminator="\n").writerows([header, *progress.curve])
        write_atomically(self.path / CURVE, table.getvalue())

    def finish(self, progress: Progress, policy: Learned, recipe_text: str, command: str) -> None:
        record = {
            "version": FORMAT_VERSION,
            "command": command,
            **progress.identity,
            "steps": progress.curve[-1][0],
            "cpu_s": progress.curve[-1][1],
            "chosen_at_steps": progress.best[0],
            f"validation_{progress.ratio_name}": progress.best[2],
            "versions": {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
        }
        write_atomically(self.path / RECIPE, recipe_text)
        write_atomically(self.path / RECORD, json.dumps(record, indent=2) + "\n")
        save_figure(_curve_figure(progress), self.path / PICTURE)
        policy.save(self.path)
        (self.path / CHECKPOINT).unlink()

    def _require_same(self, found: dict[str, Any], identity: dict[str, Any]) -> None:
        if differing := differences(found, identity):
            raise InputError(
                f"{self.path} holds a run that differs in {' and '.join(differing)}. "
                "Choose another --out, or pass --overwrite to replace it."
            )


def _curve_figure(progress: Progress) -> Figure:
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.add_subplot()
    steps, _, ratios = np.array(progress.curve).T[:3]
    axes.plot(steps / 1e6, ratios, marker=".", label="policy")
    axes.plot(progress.best[0] / 1e6, progress.best[2], "o", fillstyle="none", markersize=10, label="chosen")
    axes.axhline(1, color="0.3", linestyle="--", linewidth=0.8, label=progress.reference)
    axes.set(xlabel="Control steps (millions)", ylabel=f"Validation cost / {progress.reference}'s")
    axes.legend()
    return figure
