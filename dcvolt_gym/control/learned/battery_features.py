"""A battery's local features. They are as many as an inverter's, so that one network can serve both.

The inverters' own code follows the phases of the site's load, which it is shown in place of a voltage. Its columns
about inverters are then replaced. Stored weights depend on every detail here.
"""

from typing import Any

import numpy as np

from dcvolt_gym.control.policy import Context
from dcvolt_gym.sim.devices.batteries import CHARGE, DRAW, LAST_ACTION, LOAD, MEAN_LOAD
from dcvolt_gym.sim.site_devices import TYPICAL_EDGE
from dcvolt_gym.support.arrays import Floats, Floats32

# A load's level is its share of the peak, less MIDDLE, times SCALE. A gap is a level less the draw's. A need is the
# charge that closing a gap at the ramp limit takes.
LEVELS = ("load", "mean_load", "slow_load", "phase_mean", "after_next_edge")
REPLACED = {
    **dict(enumerate((*LEVELS, "midway", *(f"{name}_gap" for name in LEVELS), "charge", "last_action", "need"))),
    **{28: "power_share", 29: "next_need", 30: "gap_in_steps", 33: "ramp_limit", 34: "energy", 35: "is_battery"},
}
MIDDLE, SCALE, SLOW_S = 0.65, 3.0, 20.0
MARK = -2.0  # the last column, where no inverter's is below -1


class BatteryFeatures:
    """The part of `LocalFeatures` that is about the batteries' rows."""

    def __init__(self, context: Context) -> None:
        self._control_s, self._slow = context.control_s, np.full(context.nameplates["battery"]["peak"].shape, np.nan)
        self.nameplates = _nameplates(context)

    def forget(self, envs: Any, context: Context | None) -> None:
        self._slow[envs] = np.nan
        if context is not None:
            self.nameplates[envs] = _nameplates(context)[envs]

    def as_readings(self, rows: Floats32) -> Floats32:
        """Return the rows that an inverter would have, if its voltage were the load's level."""
        latest, mean, nothing = (
            *(SCALE * (rows[..., column] - MIDDLE) for column in (LOAD, MEAN_LOAD)),
            0 * rows[..., 0],
        )
        return np.stack([latest, np.minimum(latest, mean), np.maximum(latest, mean), nothing, nothing], axis=-1)

    def complete(self, features: Floats32, rows: Floats32, envs: slice) -> None:
        """Replace the columns about inverters, in the features of those readings."""
        mean, slow = SCALE * (rows[..., MEAN_LOAD] - MIDDLE), self._slow[envs]
        slow[:] = np.where(np.isnan(slow), mean, slow + min(self._control_s / SLOW_S, 1.0) * (mean - slow))
        features[..., 1], features[..., 2], features[..., [28, 33, 34, 35]] = mean, slow, self.nameplates[envs, :, 2:]
        fill_state(features, rows, self.nameplates[envs])


def fill_state(features: Floats32, rows: Floats32, nameplates: Floats) -> None:
    """Write the columns that follow the battery's own state. Any leading axes are batch axes."""
    gaps = features[..., :5] - SCALE * (rows[..., DRAW, None] - MIDDLE)
    per_step, per_need, gap, next_gap = nameplates[..., 0], nameplates[..., 1], gaps[..., 0], gaps[..., 4]
    features[..., 6:11], features[..., 11], features[..., 12] = gaps, 4 * rows[..., CHARGE] - 2, rows[..., LAST_ACTION]
    features[..., 13], features[..., 29] = (2 * np.tanh(each * np.abs(each) * per_need) for each in (gap, next_gap))
    features[..., 30] = 2 * np.tanh(gaps[..., 1] * per_step / 4)


def _nameplates(context: Context) -> Floats:
    """Return the steps and the charge that a gap of 1 takes to close, and then the four named figures."""
    own = context.nameplates["battery"]
    ramp_limit, energy_s = (np.maximum(own[name], 1e-6) for name in ("ramp_limit", "energy_s"))
    edges = 2 * ramp_limit * energy_s / TYPICAL_EDGE**2
    columns = (
        1 / (SCALE * ramp_limit * context.control_s),
        1 / (2 * SCALE**2 * ramp_limit * energy_s),
        5 * np.minimum(own["power_share"], 1.0) - 3,
        2 * np.log(np.clip(ramp_limit, 0.01, 0.15) / 0.04),
        2 * np.log(np.clip(edges, 0.2, 4.0)),
        np.full(edges.shape, MARK),
    )
    return np.stack(columns, axis=-1)
