"""Letting a policy that knows only inverters play a task with batteries, which then follow a rule."""

from typing import Any

import numpy as np

from dcvolt_gym.control.policy import Context, Policy, Privileged, refuse_early
from dcvolt_gym.control.rules.battery import ChargeRule
from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.support.arrays import Floats32

ALL_KINDS = ("inverter", "battery")


def steers_batteries(policy: Any) -> bool:
    """Say whether a policy declares `kinds = ("inverter", "battery")`."""
    kinds = getattr(policy, "kinds", ())
    return isinstance(kinds, tuple | list | set | frozenset) and all(kind in kinds for kind in ALL_KINDS)


def for_all_rows(policy: Policy) -> Policy:
    """Return a policy that acts for every agent: this one, or this one beside a rule for the batteries."""
    if steers_batteries(policy):
        return policy
    return (_PrivilegedWithRule if isinstance(policy, Privileged) else WithBatteryRule)(policy)


class WithBatteryRule:
    """A policy that gets the inverters' rows and context alone, and a rule that gets the batteries'.

    A shipped policy names its rule with a method `battery_rule`. Any other gets the switching rule.
    """

    kinds = ALL_KINDS

    def __init__(self, policy: Any) -> None:
        self.policy, self._inverters = policy, 0
        self._rule: Policy | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "policy" or name.startswith("__"):  # a copy has no attributes at first
            raise AttributeError(name)
        return getattr(self.policy, name)

    def reset(self, context: Context) -> None:
        if not isinstance(self.policy, NoControl):
            refuse_early(context)
        self._rule, self._inverters = None, context.kinds.count("inverter")
        if "battery" in context.kinds:
            self._rule = getattr(self.policy, "battery_rule", ChargeRule)()
            self._rule.reset(context.only("battery"))
            context = context.only("inverter")
        self.policy.reset(context)

    def act(self, observation: Floats32) -> Any:
        if self._rule is None:
            return self.policy.act(observation)
        own, others = observation[:, : self._inverters].copy(), observation[:, self._inverters :]
        return np.hstack([as_actions(self.policy.act(own), own.shape[:2]), self._rule.act(others)])


class _PrivilegedWithRule(WithBatteryRule):
    def foresee(self, simulator: Simulator) -> None:
        self.policy.foresee(simulator)
