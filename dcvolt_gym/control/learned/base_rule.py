"""A shipped rule as the base of a residual: stored with the network, and played in envs that restart apart."""

import copy
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from dcvolt_gym.control.all_rows import for_all_rows
from dcvolt_gym.control.policy import Context, Policy, is_early
from dcvolt_gym.control.rules.droop import VoltVar
from dcvolt_gym.control.rules.tuning import RULES, TUNED, TunedSettings, Tuning, shipped_settings, tuning_for
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.settings import Settings

BASES = (*RULES, "volt-var", *TUNED)


class BaseRule(Settings):
    """A tuned rule is kept with its setting, so that it stays the same on any task and in any release."""

    name: Literal["zero", "droop", "switching", "volt-var"]  # with "zero", no device follows a rule
    tuning: Tuning | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tuning and self.name not in RULES:
            raise ValueError(f"{self.name} takes no tuning. Remove it.")
        return self

    def policy(self) -> Policy:
        return for_all_rows(self.tuning.policy(self.name) if self.tuning else RULES.get(self.name, VoltVar)())


def base_rule(name: str, plant: Plant) -> BaseRule:
    """Look up a rule by its name. A tuned one takes this task's setting, with its gain as a share of the limit."""
    if name not in BASES:
        raise InputError(f"residual is {name!r}, which is no rule to add actions to. {suggest(str(name), BASES)}")
    if name not in TUNED:
        return BaseRule.model_validate({"name": name})
    # Shorter episodes or another workload are a way to train for the task, so they keep its setting.
    stored, task = TunedSettings(shipped_settings(TUNED[name])), plant.scenario.name
    values = (stored.get(task) or stored.get(task.partition(":")[0]) or tuning_for(plant, TUNED[name])).values()
    if "gain" in values:
        values["gain_share"] = values.pop("gain") / plant.gain_limit
    return BaseRule.model_validate({"name": TUNED[name], "tuning": values})


class RunningRule:
    """A policy takes its envs to move in step, so each group of envs that does has its own copy of the rule."""

    def __init__(self, rule: BaseRule, context: Context) -> None:
        self._rule, self._context = rule, context
        self._groups: list[tuple[Policy, Any]] = []
        self.paused = np.zeros(context.envs, bool)  # the envs that the next step leaves out
        self.forget(slice(None), context)

    def forget(self, envs: slice | list[int], context: Context | None) -> None:
        self._context = context or self._context
        if self._rule.name == "zero" or is_early(self._context):
            return
        policy, begun = self._rule.policy(), np.zeros_like(self.paused)
        policy.reset(self._context)
        begun[envs] = True
        self._groups = [(each, left) for each, members in self._groups if (left := members & ~begun).any()]
        self._groups.append((policy, begun))

    def act(self, observation: Floats32) -> Floats:
        actions = np.zeros(observation.shape[:2])
        for policy, members in list(self._groups):
            if (paused := members & self.paused).any():
                if (paused == members).all():
                    continue
                self._groups.append((copy.deepcopy(policy), paused))
                members &= ~paused
            np.copyto(actions, policy.act(observation), where=members[:, None])
        return actions
