"""`tuned-droop` and `tuned-switching`: what is tuned, and the files that keep each task's setting."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, cast
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field, model_validator

from dcvolt_gym.control.policy import NotApplicable, Policy
from dcvolt_gym.control.rules.battery import SWITCHING, ChargeRule, ChargeSettings
from dcvolt_gym.control.rules.droop import PAPER_DEADBAND, Droop
from dcvolt_gym.control.rules.search import TIE, Range, search, validation_costs
from dcvolt_gym.control.rules.shifted import Shifted
from dcvolt_gym.control.rules.switching import Switching
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import without_recordings
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.settings import NonNegative, Settings, validate
from dcvolt_gym.support.writing import write_atomically

FORMAT_VERSION = 1
RULES: dict[str, Callable[..., Policy]] = {"droop": Droop, "switching": Switching}
TUNED = {f"tuned-{rule}": rule for rule in RULES}
QUICK_EPISODES = 8
GAIN_SHARES = (1 / 256, 0.999)  # of the stability limit
WIDEST_DEADBAND, LARGEST_SHIFT = 1.6, 0.8  # half-widths of the band
LARGEST_Q_SHIFT = 0.8  # of the rating
BATTERY_RANGES = {
    "lead": Range(0.0, 1.5),
    "gap_gain": Range(0.05, 1.0, log=True),
    "charge_gain": Range(1.0, 12.0, log=True),
    "braking": Range(0.0, 1.5),
    "level": Range(0.35, 0.7),
    "tilt": Range(0.5, 1.8),
    "memory_s": Range(30.0, 600.0, log=True),
}

_quick_tunings: WeakKeyDictionary[Plant, dict[str, "Tuning"]] = WeakKeyDictionary()


class Tuning(Settings):
    """One task's setting. Where every episode has its own feeder, the gain is `gain_share` of its stability limit."""

    gain: NonNegative | None = None
    gain_share: NonNegative | None = None
    deadband: NonNegative
    shift: float = Field(0.0, ge=-1, le=1)
    q_shift: float = Field(0.0, ge=-2, le=2)
    battery: dict[str, NonNegative] | None = None  # the switching rule's, where they are not its defaults
    validation_cost: NonNegative = 0.0
    command: str = ""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.gain is None) == (self.gain_share is None):
            raise ValueError("give either gain or gain_share.")
        if (battery := self.battery or {}).keys() - BATTERY_RANGES.keys() or battery.get("memory_s") == 0:
            raise ValueError(f"battery takes {', '.join(BATTERY_RANGES)}, and memory_s must be above 0.")
        return self

    def values(self) -> dict[str, Any]:
        return self.model_dump(exclude={"validation_cost", "command"}, exclude_none=True)

    def policy(self, rule: str) -> Policy:
        return build_rule(rule, **self.values())

    def __str__(self) -> str:
        gain = f"{self.gain_share:g} of the stability limit" if self.gain is None else f"{self.gain:g}"
        shifts = f"shift {self.shift:+g} p.u. and {self.q_shift:+.0%} of the ratings"
        battery = ", ".join(f"{name} {value:g}" for name, value in (self.battery or {}).items())
        return f"gain {gain}, deadband {self.deadband:g} p.u., {shifts}" + (battery and f"; batteries: {battery}")


def build_rule(
    rule: str, shift: Any = 0.0, q_shift: Any = 0.0, battery: Mapping[str, Any] | None = None, **settings: Any
) -> Policy:
    """Make a rule with these settings, each a number or an array `(envs, 1)`. Batteries follow the switching rule."""
    policy: Any = RULES[rule](**settings)
    policy = Shifted(policy, shift, q_shift) if np.any(shift) or np.any(q_shift) else policy
    policy.battery_rule = partial(ChargeRule, ChargeSettings(**battery or {}))
    return cast(Policy, policy)


def tune(plant: Plant, rule: str, episodes: int, earlier: Tuning | None = None) -> Tuning:
    """Search a rule's settings. The untuned rule, no control and `earlier` are kept unless they are beaten.

    The inverters are tuned beside the batteries' default rule, and then that rule beside them.
    """
    half_band, sample = plant.band.half_width, plant.drawn(0)
    gain, limit = ("gain_share", 1.0) if plant.varied else ("gain", plant.gain_limit)
    ranges = {
        gain: Range(GAIN_SHARES[0] * limit, GAIN_SHARES[1] * limit, log=True),
        "deadband": Range(0.0, WIDEST_DEADBAND * half_band),
        "shift": Range(-LARGEST_SHIFT * half_band, LARGEST_SHIFT * half_band),
    }
    if np.isfinite(sample.ratings).any():
        ranges["q_shift"] = Range(-LARGEST_Q_SHIFT, LARGEST_Q_SHIFT)
    untuned = {gain: sample.droop_gain / sample.gain_limit * limit, "deadband": PAPER_DEADBAND}
    known = [untuned, {gain: 0.0}, *([earlier.values()] if earlier and gain in earlier.values() else [])]
    rivals = [{name: each.get(name, 0.0) for name in ranges} for each in known]
    build = partial(build_rule, rule)
    found, cost = search(plant, build, ranges, episodes, rivals)
    if found.get("q_shift"):  # reactive power that gains nothing only adds losses
        [plain_cost] = validation_costs(plant, build, [found | {"q_shift": 0.0}], range(episodes)).tolist()
        found, cost = (found | {"q_shift": 0.0}, plain_cost) if plain_cost <= (1 + TIE) * cost else (found, cost)
    table: dict[str, Any] = {"shift": 0.0, "q_shift": 0.0} | found
    if "battery" in plant.agent_kinds:
        rivals = [
            SWITCHING._asdict() | own for own in ({}, *([earlier.battery] if earlier and earlier.battery else []))
        ]
        table["battery"], cost = search(
            plant, lambda **battery: build(**found, battery=battery), BATTERY_RANGES, episodes, rivals
        )
    return Tuning.model_validate(table | {"validation_cost": cost})


class _File(Settings):
    version: int
    policy: Literal["droop", "switching"] = "droop"
    tasks: dict[str, Tuning]


class TunedSettings:
    """A file that `dcvolt tune --out` wrote, as it was when it was read."""

    def __init__(self, path: Path) -> None:
        self.name, self.text = path.name, read_text(path, limits.SETTINGS_BYTES)
        try:
            table = json.loads(self.text)
        except (ValueError, RecursionError):
            table = None
        keys = table.keys() - {"policy"} if isinstance(table, dict) else None
        if keys != {"version", "tasks"} or table["version"] != FORMAT_VERSION:
            raise InputError(f"{path} is not a file that this release's `dcvolt tune` wrote. Choose another path.")
        content = validate(_File, table, str(path))
        self.rule, self.tasks = content.policy, content.tasks

    def get(self, task: str) -> Tuning | None:
        """Return a task's setting, which serves its recorded forms too."""
        return self.tasks.get(task) or self.tasks.get(without_recordings(task))

    def policy_for(self, plant: Plant) -> Policy:
        if tuning := self.get(plant.scenario.name):
            return tuning.policy(self.rule)
        held = ", ".join(self.tasks) or "no task"
        raise NotApplicable(f"{self.name} has settings only for {held}. Add this task with `dcvolt tune --out`.")


def held_in(path: Path, rule: str) -> dict[str, Tuning]:
    """Return the settings in a file that is to take one of `rule`. A file of any other kind is refused."""
    if not path.exists():
        return {}
    if (stored := TunedSettings(path)).rule != rule:
        raise InputError(f"{path} holds settings of {stored.rule}, not of {rule}. Choose another --out.")
    return stored.tasks


def store(path: Path, rule: str, task: str, tuning: Tuning) -> None:
    """Add a task's setting to a file."""
    tasks = {name: each.model_dump(exclude_unset=True) for name, each in (held_in(path, rule) | {task: tuning}).items()}
    table = {"version": FORMAT_VERSION, "policy": rule, "tasks": tasks}
    write_atomically(path, json.dumps(table, indent=1, sort_keys=True) + "\n")


def shipped_settings(rule: str) -> Path:
    return shipped("baselines", f"tuned-{rule}.json")


def tuning_for(plant: Plant, rule: str = "droop") -> Tuning:
    """Return a shipped task's stored setting, or else the result of a quick search."""
    name, quick = plant.scenario.name, _quick_tunings.setdefault(plant, {})
    if stored := TunedSettings(shipped_settings(rule)).get(name):
        return stored
    if rule not in quick:
        quick[rule] = tune(plant, rule, QUICK_EPISODES)
        notify(f"tuned-{rule} was tuned on {name}'s validation episodes: {quick[rule]}.")
    return quick[rule]
