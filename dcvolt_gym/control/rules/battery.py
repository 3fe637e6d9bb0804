"""The reference rules for batteries: rest, steer the charge to a half, or switch its reference with the load."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.policy import Context
from dcvolt_gym.sim.devices.batteries import CHARGE, DRAW, IDLE, LOAD, MEAN_LOAD
from dcvolt_gym.support.arrays import Floats, Floats32

FIRST_RANGE = (0.4, 1.0)  # of the peak, until the load has shown its own
NARROWEST_RANGE = 0.1


class ChargeSettings(NamedTuple):
    """The settings of `ChargeRule`. Each is one number, or one for each env as `(envs, 1)`."""

    lead: float | Floats = 0.96  # how far the load's latest trend is carried on
    gap_gain: float | Floats = 0.146  # per second, on the gap between that load and the draw
    charge_gain: float | Floats = 6.1
    braking: float | Floats = 0.53  # on the charge that closing the gap at the ramp limit will take
    level: float | Floats = 0.59  # the reference for the charge, with the load in the middle of its range
    tilt: float | Floats = 1.23  # how far that reference falls from the load's low end to its high end
    memory_s: float | Floats = 200.0  # of the load's range


SWITCHING = ChargeSettings()
CENTRED = ChargeSettings(level=0.5, tilt=0.0)


class ChargeRule:
    """Move the draw towards the load, and the charge towards a reference. It sees the batteries' rows alone.

    With a tilt this is the paper's idea applied to the charge: be full at low load and empty at high load, so that all
    the storage is ready for the next edge.
    """

    def __init__(self, settings: ChargeSettings = SWITCHING) -> None:
        self._settings = settings

    def reset(self, context: Context) -> None:
        nameplate, self._control_s = context.nameplates["battery"], context.control_s
        # A site that a generated feeder lacks has zeros, and its action does nothing.
        self._ramp_limit, self._energy_s = (np.maximum(nameplate[name], 1e-9) for name in ("ramp_limit", "energy_s"))
        self._low, self._high = (np.full(self._energy_s.shape, end) for end in FIRST_RANGE)

    def act(self, observation: Floats32) -> Floats:
        lead, gap_gain, charge_gain, braking, level, tilt, memory_s = self._settings
        latest, mean, draw, charge = (observation[..., column] for column in (LOAD, MEAN_LOAD, DRAW, CHARGE))
        fade = np.minimum(self._control_s / memory_s, 1.0)
        self._low = np.minimum(mean, self._low + fade * (mean - self._low))
        self._high = np.maximum(mean, self._high + fade * (mean - self._high))
        position = 0.5 + (latest - (self._low + self._high) / 2) / np.maximum(self._high - self._low, NARROWEST_RANGE)
        reference = level + tilt * (0.5 - np.minimum(np.maximum(position, 0.0), 1.0))
        gap = latest + lead * (latest - mean) - draw
        action = gap / self._ramp_limit * (gap_gain + braking * np.abs(gap) / (2 * self._energy_s))
        action += charge_gain * (reference - charge)
        actions: Floats = np.minimum(np.maximum(action / max(self._control_s, 1.0), -1.0), 1.0)
        return actions


class Idle:
    """Rest the batteries, so that each site's draw is its load."""

    def reset(self, context: Context) -> None:
        pass

    def act(self, observation: Floats32) -> Floats:
        return np.full(observation.shape[:2], IDLE)
