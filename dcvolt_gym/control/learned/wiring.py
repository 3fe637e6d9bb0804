"""What lies between a network and the environment: its inputs, and how its outputs become actions."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from dcvolt_gym.control.learned.base_rule import BaseRule, RunningRule
from dcvolt_gym.control.learned.features import LocalFeatures
from dcvolt_gym.control.learned.plan_features import PlanFeatures
from dcvolt_gym.control.learned.wide_features import WideFeatures
from dcvolt_gym.control.policy import Context, NotApplicable, band_of
from dcvolt_gym.control.rules.battery import ChargeRule
from dcvolt_gym.control.rules.droop import VoltVar, deviation, droop_action
from dcvolt_gym.control.rules.planned import Approach
from dcvolt_gym.sim.band import DEFAULT_BAND
from dcvolt_gym.sim.step.layout import FEATURES, OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.settings import NonNegative, Positive, Settings, Share

MOST_FRAMES = 1000
FEATURE_SETS: dict[str, type[LocalFeatures | WideFeatures]] = {
    "features-v1": LocalFeatures,
    "features-v2": WideFeatures,
    "features-v3": PlanFeatures,
}


class _Extended(Settings):
    """A run resumes only if its stored recipe equals today's, so keys that came later are written only where used."""

    LATER_KEYS: ClassVar[tuple[str, ...]]

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = [name for name in self.LATER_KEYS if getattr(self, name) == type(self).model_fields[name].default]
        return {name: value for name, value in serialize(self).items() if name not in unused}


class Residual(_Extended):
    """The network's output, times `scale`, is added to a droop's action, and to a share of `volt-var`'s.

    A battery's output is added to the switching rule's action. A `rule` takes the place of all three.
    """

    LATER_KEYS = ("volt_var", "exponent", "planned", "rule")

    rule: BaseRule | None = None
    gain_share: NonNegative = 0.0  # of the stability limit
    deadband: NonNegative = 0.0  # p.u. with the default band, and in proportion with another
    scale: Positive = 1.0
    # The stability limit over the step limit where it was trained. On a touchier feeder the output is scaled down.
    headroom: Positive | None = None
    volt_var: Share = 0.0
    # The output's size is raised to this. Above 1, a network's small errors barely move an inverter that should rest.
    exponent: Annotated[float, Field(ge=1, le=4)] = 1.0
    planned: bool = False  # inverters first go to their planned `q`, and the deadband shrinks as their own band does


class Wiring(_Extended):
    LATER_KEYS = ("frames", "steers", "rests")

    track: Literal["local", "central"] = "local"  # one inverter's inputs to its action, or all to all
    inputs: Literal["raw", "features-v1", "features-v2", "features-v3"] = "raw"
    frames: Annotated[int, Field(ge=1, le=MOST_FRAMES)] = 1  # the latest inputs, oldest first; zeros before the start
    residual: Residual | None = None
    # The other devices follow their rule: batteries the switching one, and inverters the residual's.
    steers: Literal["inverters", "batteries", "all"] = "inverters"
    rests: bool = True  # whether the output is dropped for an inverter that its features find idle

    @model_validator(mode="after")
    def _check(self) -> Self:
        residual = self.residual or Residual()
        if self.steers != "inverters" and self.inputs == "features-v3":
            raise ValueError(f"{self.inputs} has no rows for batteries. Use an earlier version of the features.")
        if self.steers != "inverters" and residual.planned:
            raise ValueError("batteries have no plan. Leave out residual.planned, or steer the inverters.")
        if residual.rule and (residual.gain_share or residual.volt_var):
            raise ValueError("residual.rule takes the place of gain_share and volt_var. Give one or the others.")
        return self

    def rows_of(self, kinds: Sequence[str]) -> slice:
        """Return the rows that the network steers, among agents of these kinds."""
        inverters = kinds.count("inverter")
        return slice(inverters * (self.steers == "batteries"), inverters if self.steers == "inverters" else len(kinds))

    @property
    def feature_names(self) -> tuple[str, ...]:
        return () if self.inputs == "raw" else FEATURE_SETS[self.inputs].names

    @property
    def inputs_per_agent(self) -> int:
        return self.frames * (len(self.feature_names) or FEATURES)


class FrameStack:
    """Each slot's latest inputs side by side, as Stable-Baselines3's `VecFrameStack` gives them."""

    def __init__(self, envs: int, slots_per_env: int, width: int) -> None:
        self._stack = np.zeros((envs, slots_per_env, width), np.float32)

    def forget(self, envs: slice | list[int]) -> None:
        self._stack[envs] = 0.0

    def __call__(self, rows: Floats32, envs: slice) -> Floats32:
        stack = self._stack[envs]
        newest = rows.reshape(*stack.shape[:2], -1)
        stacked = np.concatenate([stack[..., newest.shape[-1] :], newest], axis=-1, dtype=np.float32)
        stack[:] = stacked
        return stacked


class NetworkIO:
    """A wiring for one batch of envs. A "slot" is one row of the network's batch: an inverter, or a whole env."""

    def __init__(self, wiring: Wiring, context: Context) -> None:
        self.rows, self._inverters = wiring.rows_of(context.kinds), context.kinds.count("inverter")
        self._kind, agents = (
            {"inverters": "inverter", "batteries": "battery"}.get(wiring.steers),
            len(context.kinds[self.rows]),
        )
        if not agents:
            raise NotApplicable("this network steers batteries, and the task has none.")
        self.features = None if wiring.inputs == "raw" else FEATURE_SETS[wiring.inputs](self._steered(context))
        self._residual, self._rests, self.battery_rule = wiring.residual or Residual(), wiring.rests, None
        self.base_rule = RunningRule(self._residual.rule, context) if self._residual.rule else None
        if "battery" in context.kinds and not self.base_rule and (wiring.residual or wiring.steers == "inverters"):
            self.battery_rule = ChargeRule()
            self.battery_rule.reset(context)
        self._step_limit = context.step_limit
        self.slots_per_env = agents if wiring.track == "local" else 1
        self.outputs = agents // self.slots_per_env
        self.inputs = wiring.inputs_per_agent * self.outputs
        self._frames = FrameStack(context.envs, self.slots_per_env, self.inputs) if wiring.frames > 1 else None
        self.half_band, self.exponent = band_of(context).half_width, self._residual.exponent
        self.deadband = self._residual.deadband * (self.half_band / DEFAULT_BAND.half_width)
        self._first_q = np.full((context.envs, self._inverters), np.nan)  # volt-var's set point
        self._approach = Approach(context.only("inverter")) if self._residual.planned else None
        self._fit(context)

    def forget(self, envs: slice | list[int], context: Context | None = None) -> None:
        """These envs begin new episodes. Where feeders change, `context` is the batch's new one."""
        if self.features:
            self.features.forget(envs, context and self._steered(context))
        if self._frames:
            self._frames.forget(envs)
        if self.base_rule:
            self.base_rule.forget(envs, context)
        self._first_q[envs] = np.nan
        if self._approach:
            self._approach.forget(envs, context and context.only("inverter"))
        if context is not None:
            self._fit(context)
            if self.battery_rule:
                self.battery_rule.forget(envs, context)

    def _steered(self, context: Context) -> Context:
        return context.only(self._kind) if self._kind and context.nameplates else context

    def _fit(self, context: Context) -> None:
        context = context.only("inverter") if context.nameplates else context
        residual, headroom = self._residual, context.gain_limit / context.step_limit
        self.gain = residual.gain_share and residual.gain_share * context.gain_limit
        self.scale = residual.scale * (np.minimum(headroom / residual.headroom, 1.0) if residual.headroom else 1.0)
        insets = np.abs(context.own_bands - context.band) if residual.planned else np.zeros(2)
        self._shift = (insets[..., 0] - insets[..., 1]) / 2
        self._own_deadband = np.maximum(self.deadband - insets.mean(axis=-1), 0.0)
        # An unlimited inverter has no volt-var curve.
        self._per_share = residual.volt_var * np.where(np.isinf(context.ratings), 0.0, VoltVar.per_share(context))

    def encode(self, observation: Floats32, envs: slice = slice(None)) -> Floats32:
        """Turn an observation into the network's `(slots, inputs)`. Call it once for each observation."""
        rows = self.features(observation[:, self.rows], envs) if self.features else observation[:, self.rows]
        return (self._frames(rows, envs) if self._frames else rows).reshape(-1, self.inputs)

    @property
    def output_shares(self) -> np.float32 | Floats32:
        """The network's outputs are multiplied by these. From `features-v2` on, an idle inverter's is 0."""
        scale = np.float32(self.scale)
        shares = scale * self.features.alert if self._rests and isinstance(self.features, WideFeatures) else scale
        return shares * self._approach.is_over if self._approach else shares

    def decode(self, observation: Floats32, outputs: Floats32 | Floats) -> Floats:
        """Turn the outputs `(slots, outputs)` that answer `observation` into unclipped actions `(envs, agents)`."""
        own, batteries = observation[:, : self._inverters], observation[:, self._inverters :]
        if self._residual.volt_var:
            # The curve's set point goes along to the planned q, or the two would pull against each other.
            is_unset = ~self._approach.is_over if self._approach else np.isnan(self._first_q)
            np.copyto(self._first_q, own[..., OWN_Q], where=is_unset)
        if self.base_rule:
            all_actions = self.base_rule.act(observation)
        else:
            all_actions = np.zeros(observation.shape[:2])
            all_actions[:, : self._inverters] = self.rule(own)
        if self.battery_rule:
            all_actions[:, self._inverters :] = self.battery_rule.act(batteries)
        actions = all_actions[:, self.rows]
        outputs = np.minimum(np.maximum(outputs, -1), 1).reshape(actions.shape)
        if self.exponent != 1:
            outputs *= np.abs(outputs) ** (self.exponent - 1)
        actions += self.output_shares * outputs
        if self._approach:
            actions *= self._approach.is_over
            actions += self._approach.act(own)
        return all_actions

    def rule(self, observation: Any) -> Floats:
        """Return the inverters' rule-based actions, from their rows. Those may have more leading axes."""
        error = deviation(observation, self.half_band) - self._shift
        droop = droop_action(error, self.gain, self._own_deadband, self._step_limit)
        if self._residual.volt_var:
            target = self._first_q + VoltVar.curve(observation, self.half_band)
            droop += (target - observation[..., OWN_Q]) * self._per_share
        return droop
