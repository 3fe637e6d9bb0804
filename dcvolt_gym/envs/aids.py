"""The training aids that every API takes as keywords: an action scale, a residual and a logarithmic reward."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.control.learned.base_rule import BaseRule, base_rule
from dcvolt_gym.control.learned.wiring import FEATURE_SETS, NetworkIO, Residual, Wiring
from dcvolt_gym.control.policy import context_for, running_context
from dcvolt_gym.envs.simulator import EnvSimulator
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import as_actions
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import LARGEST, validate

KNEE = 0.05  # of `log_reward=True`


def aided_wiring(plants: Sequence[Plant], action_scale: float, residual: str | None, **fields: Any) -> Wiring:
    """Return the wiring that an env's keywords ask for. A tuned rule has the first task's setting."""
    if residual is not None or check_positive(action_scale, "action_scale") != 1:
        rule = BaseRule(name="zero") if residual is None else base_rule(residual, plants[0])
        fields["residual"] = Residual(scale=check_positive(action_scale, "action_scale"), rule=rule)
    steers = "all" if any("battery" in plant.agent_kinds for plant in plants) else "inverters"
    return validate(Wiring, {"steers": steers, "rests": False, **fields}, "The env")


def inputs_named(version: Any) -> str:
    """Name the inputs that `features=` or `version=` asks for: False, True or a version's number."""
    name = f"features-v{int(version) if isinstance(version, bool | np.bool_) else version}" if version else "raw"
    if version and name not in FEATURE_SETS:
        known = " or ".join(each.removeprefix("features-v") for each in FEATURE_SETS)
        raise InputError(f"There is no version {version!r} of the features. Choose {known}.")
    return name


def knee_of(log_reward: bool | float) -> float:
    """Return the penalty from which rewards grow logarithmically, or 0 if they are left as they are."""
    return KNEE if log_reward is True else check_positive(log_reward, "log_reward") if log_reward else 0.0


def logarithmic(penalties: Any) -> Any:
    """Return the rewards for penalties that count in full up to 1, and by their logarithm beyond."""
    return -(np.minimum(penalties, 1) + np.log(np.maximum(penalties, 1)))


def check_positive(number: Any, keyword: str) -> float:
    if isinstance(number, bool) or not (isinstance(number, Real) and 1 / LARGEST <= float(number) <= LARGEST):
        raise InputError(f"{keyword} is a number above 0, not {number!r}.")
    return float(number)


class AidedSimulator(EnvSimulator):
    """A simulator whose actions pass through a wiring's residual."""

    def __init__(self, plant: Plant, envs: int, split: str, wiring: Wiring, **options: Any) -> None:
        super().__init__(plant, envs, split, **options)
        self._interface = NetworkIO(wiring, context_for(plant, envs))
        self._begun: list[int] = []  # since the last step

    def start(self, env: int, observations: Floats32, seed: int | None = None, number: int = 0) -> None:
        super().start(env, observations, seed, number)
        self._begun.append(env)

    def apply(self, moves: Floats) -> tuple[Floats32, Floats, int]:
        if np.isnan(moves).any():
            return super().apply(moves)  # which raises, before the rule has taken a step
        if self._begun:
            self._interface.forget(self._begun, running_context(self))
            self._begun = []
        if self._interface.base_rule:
            self._interface.base_rule.paused[:] = self.over
        return super().apply(self._interface.decode(self.observations(), moves))

    def step_alone(self, action: ArrayLike) -> tuple[Floats32, float, int]:
        observations, rewards, ended = self.apply(as_actions(action, self._row_shape)[None])
        return observations[0], rewards.item(), ended
