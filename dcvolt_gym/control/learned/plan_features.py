"""`features-v3`: those of `features-v2`, and where the inverter's voltage and `q` lie against its plan.

Stored weights depend on every detail here. To change a feature, add a new set beside this one.
"""

from typing import Any

import numpy as np

from dcvolt_gym.control.learned import wide_features as wide
from dcvolt_gym.control.learned.features import BOUND, EXCESS_SCALE, LEVEL_NAMES
from dcvolt_gym.control.policy import Context, band_of
from dcvolt_gym.sim.step.layout import HIGHEST, LAST_ACTION, LATEST, LOWEST, OWN_Q
from dcvolt_gym.support.arrays import Floats32, Record, Records, record
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import clip

OWN_EXCESS_NAMES = tuple(f"{name}_own_excess" for name in LEVEL_NAMES[:5])
# How far the voltage's envelope lies above each edge of the own band, with a short memory and with a long one.
ENVELOPE_NAMES = ("top_over_high", "bottom_over_low", "long_top_over_high", "long_bottom_over_low")
PLAN_NAMES = ("low_inset", "high_inset", "own_above", "own_below", "q_above_plan", "lift_above_plan")
NAMES = (*wide.NAMES, *OWN_EXCESS_NAMES, *ENVELOPE_NAMES, *PLAN_NAMES)
FIRST, ALERT = len(wide.NAMES), wide.ALERT

ENVELOPE_SCALE, PLAN_SCALE, SHORT_S, LONG_S, SPENT_S = 6.0, 2.0, 150.0, 1000.0, 120.0
NEAR = (0.25, 0.1)  # half-bands from an own edge, at which an inverter begins to be alert and is fully so

_MEMORY = record(**dict.fromkeys(("begun", "top", "bottom", "long_top", "long_bottom", "above", "below"), "f8"))
# In half-bands: the own band's edges, and the own voltage's rise for an action of 1 and for a unit of the observed q.
_PLAN = record(**dict.fromkeys(("low", "high", "reach", "lift", "q", "share"), "f8"))


class PlanFeatures(wide.WideFeatures):
    """An inverter is also alert when its voltage has of late come near an edge of its own band."""

    names = NAMES

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._envelopes, self._plans = np.zeros((context.envs, context.agents), _MEMORY), _plans(context)

    def forget(self, envs: Any = slice(None), context: Context | None = None) -> None:
        super().forget(envs, context)
        self._envelopes[envs] = np.zeros((), _MEMORY)
        if context is not None:
            self._plans[envs] = _plans(context)[envs]

    def __call__(self, observation: Floats32, envs: slice = slice(None)) -> Floats32:
        features, seen = super().__call__(observation, envs), np.ascontiguousarray(observation, np.float32)
        _update(seen, self._envelopes[envs], self._plans[envs], self._control_s, features)
        self.alert[envs] = features[..., ALERT]
        return features


def _plans(context: Context) -> Records:
    band, plans = band_of(context), np.empty((context.envs, context.agents), _PLAN)
    plans["low"], plans["high"] = np.moveaxis(context.own_bands - band.centre, -1, 0) / band.half_width
    plans["reach"] = context.x_self * context.step_limit / band.half_width
    is_rated, has_plan = np.isfinite(context.ratings), ~np.isnan(context.planned_q)
    unit = np.where(is_rated, np.maximum(context.ratings, 1e-12), 1.0)  # of the observed q
    plans["q"], plans["share"] = np.nan_to_num(context.planned_q) / unit, is_rated & has_plan
    plans["lift"] = has_plan * unit * context.x_self / band.half_width
    return plans


@kernel
def _update(observations: Floats32, memories: Records, plans: Records, dt: float, features: Floats32) -> None:
    for env in range(memories.shape[0]):
        for agent in range(memories.shape[1]):
            out, low, high = features[env, agent], plans[env, agent]["low"], plans[env, agent]["high"]
            for index in range(len(OWN_EXCESS_NAMES)):
                out[FIRST + index] = clip(EXCESS_SCALE * (out[index] - min(max(out[index], low), high)), BOUND)
            memory = memories[env, agent]
            others = _follow(memory, observations[env, agent], plans[env, agent], dt)
            for index in range(len(others)):
                out[FIRST + len(OWN_EXCESS_NAMES) + index] = clip(others[index], BOUND)
            nearest = min(high - memory["top"], memory["bottom"] - low)
            out[ALERT] = max(out[ALERT], min((NEAR[0] - nearest) / (NEAR[0] - NEAR[1]), 1.0))


@inlined_kernel
def _follow(memory: Record, seen: Floats32, plan: Record, dt: float) -> tuple[float, ...]:
    low, high, above_plan = plan["low"], plan["high"], PLAN_SCALE * (seen[OWN_Q] - plan["q"])
    lowest, highest, lift = np.float64(seen[LOWEST]), np.float64(seen[HIGHEST]), seen[LAST_ACTION] * plan["reach"]
    if not memory["begun"]:
        memory["begun"] = 1.0
        memory["top"] = memory["bottom"] = memory["long_top"] = memory["long_bottom"] = seen[LATEST]
    # The envelope moves with the inverter's own q, so that it shows what the same load would do now.
    memory["top"] = wide.fading_top(memory["top"] + lift, highest, dt / SHORT_S)
    memory["bottom"] = -wide.fading_top(-memory["bottom"] - lift, -lowest, dt / SHORT_S)
    memory["long_top"] = wide.fading_top(memory["long_top"] + lift, highest, dt / LONG_S)
    memory["long_bottom"] = -wide.fading_top(-memory["long_bottom"] - lift, -lowest, dt / LONG_S)
    rate = min(dt / SPENT_S, 1.0)
    memory["above"] += rate * (min(max(highest - high, 0.0), 0.25) - memory["above"])
    memory["below"] += rate * (min(max(low - lowest, 0.0), 0.25) - memory["below"])
    return (
        ENVELOPE_SCALE * (memory["top"] - high),
        ENVELOPE_SCALE * (memory["bottom"] - low),
        ENVELOPE_SCALE * (memory["long_top"] - high),
        ENVELOPE_SCALE * (memory["long_bottom"] - low),
        2 * (low + 1),
        2 * (1 - high),
        6 * np.sqrt(memory["above"]),
        6 * np.sqrt(memory["below"]),
        above_plan * plan["share"],
        above_plan * plan["lift"],
    )
