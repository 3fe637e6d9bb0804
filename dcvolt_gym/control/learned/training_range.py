"""What a trained policy was trained for."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.control.learned import wide_features
from dcvolt_gym.control.learned.network import RECORD, battery_folder
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support import limits
from dcvolt_gym.support.reading import read_text

MOST_INVERTERS = 32
GENERAL_INPUTS = ("features-v2", "features-v3")


class TrainingRange(NamedTuple):
    tasks: tuple[str, ...]
    is_general: bool  # it has the generalist's features and training, so it covers any feeder within their ranges

    def beyond(self, plant: Plant) -> str | None:
        """If the plant is outside this range, say how, in words that follow "was trained"."""
        if not self.is_general:
            is_known = _feeder_name(plant.scenario.name) in map(_feeder_name, self.tasks)
            return None if is_known else "on " + ", ".join(task.replace("-v0", "") for task in self.tasks)
        half_band, sample = plant.band.half_width, plant.drawn(0)
        reach = 2 * plant.scenario.inverters.step_limit / sample.gain_limit / half_band
        checks = (
            (plant.inverters, (1, MOST_INVERTERS), "with {:g} to {:g} inverters"),
            (plant.scenario.timing.control_s, wide_features.PERIODS_S, "with control periods of {:g} to {:g} s"),
            (half_band, wide_features.HALF_BANDS, "on bands with a half-width of {:g} to {:g} p.u."),
            (reach, wide_features.JOINT_REACHES, "with step limits that move the voltage by {:g} to {:g} half-bands"),
        )
        return next((words.format(*span) for value, span, words in checks if not span[0] <= value <= span[1]), None)


def training_range_of(run: Path) -> TrainingRange | None:
    """Read the range from the records of a run and of its batteries. Weights that come with no record have none."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        paths = [run / RECORD, *battery_folder(run).glob(RECORD)]
        records = [json.loads(read_text(path, limits.SETTINGS_BYTES)) for path in paths]
        is_general = records[0]["recipe"]["wiring"]["inputs"] in GENERAL_INPUTS and "validated_on" in records[0]
        return TrainingRange(tuple(str(task) for record in records for task in record["tasks"]), is_general)
    return None


def _feeder_name(task: str) -> str:
    """Another workload, length or physics leaves the feeder and its inverters as they were."""
    return re.split("[:@]", task)[0]
