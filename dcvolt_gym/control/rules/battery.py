"""The reference rules for batteries: rest, steer the charge to a half, or switch its reference with the load."""

from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.policy import Context
from dcvolt_gym.sim.devices.batteries import CHARGE, DRAW, IDLE, LOAD, MEAN_LOAD
from dcvolt_gym.support.arrays import Floats, Floats32

FIRST_RANGE = (0.4, 1.0)  # of the peak, until the load has shown its own
NARROWEST_RANGE = 0.1


class ChargeSettings(NamedTuple):
    """The settings of `ChargeRule`. Each is one number, or one for each env as `(envs, 1)`."""

    lead: float | Floats = 0.7  # how far the load's latest trend is carried on
    gap_gain: float | Floats = 0.39  # per second, on the gap between that load and the draw
    charge_gain: float | Floats = 3.8
    braking: float | Floats = 0.62  # on the charge that closing the gap at the ramp limit will take
    level: float | Floats = 0.52  # the reference for the charge, with the load in the middle of its range
    tilt: float | Floats = 1.13  # how far that reference falls from the load's low end to its high end
    memory_s: float | Floats = 150.0  # of the load's range


# Each is near the best of its kind for the battery alone, on BatterySite's validation episodes.
SWITCHING = ChargeSettings()
CENTRED = ChargeSettings(gap_gain=0.14, braking=0.56, level=0.5, tilt=0.0)


class ChargeRule:
    """Move the draw towards the load, and the charge towards a reference. It sees the batteries' rows alone.

    With a tilt this is the paper's idea applied to the charge: be full at low load and empty at high load, so that all
    the storage is ready for the next edge.
    """

    def __init__(self, settings: ChargeSettings = SWITCHING) -> None:
        self._settings = settings

    def reset(self, context: Context) -> None:
        self._control_s, self._range = context.control_s, np.empty((2, *context.nameplates["battery"]["peak"].shape))
        self.forget(slice(None), context)

    def forget(self, envs: Any, context: Context) -> None:
        """Begin new episodes in these envs. `context` is the whole batch's."""
        # A site that a generated feeder lacks has zeros, and its action does nothing.
        own = context.nameplates["battery"]
        self._ramp_limit, self._energy_s = (np.maximum(own[name], 1e-9) for name in ("ramp_limit", "energy_s"))
        self._range[0, envs], self._range[1, envs] = FIRST_RANGE

    def act(self, observation: Floats32) -> Floats:
        settings, latest, mean = self._settings, observation[..., LOAD], observation[..., MEAN_LOAD]
        low, high = self._range + np.minimum(self._control_s / settings.memory_s, 1.0) * (mean - self._range)
        self._range[:] = low, high = np.minimum(low, mean), np.maximum(high, mean)
        above_middle = (latest - (low + high) / 2) / np.maximum(high - low, NARROWEST_RANGE)
        self.reference = settings.level - settings.tilt * np.minimum(np.maximum(above_middle, -0.5), 0.5)
        return np.minimum(np.maximum(self.towards(self.reference, observation), -1.0), 1.0)

    def towards(self, reference: Floats, observation: Floats32) -> Floats:
        """Return the unclipped actions for a reference charge. Both arrays may have more leading axes."""
        settings, latest = self._settings, observation[..., LOAD]
        gap = latest + settings.lead * (latest - observation[..., MEAN_LOAD]) - observation[..., DRAW]
        actions = gap / self._ramp_limit * (settings.gap_gain + settings.braking * np.abs(gap) / (2 * self._energy_s))
        actions += settings.charge_gain * (reference - observation[..., CHARGE])
        return np.asarray(actions / max(self._control_s, 1.0))


def centred_rule() -> ChargeRule:
    return ChargeRule(CENTRED)


class Idle:
    """Rest the batteries, so that each site's draw is its load."""

    def reset(self, context: Context) -> None:
        pass

    def act(self, observation: Floats32) -> Floats:
        return np.full(observation.shape[:2], IDLE)
