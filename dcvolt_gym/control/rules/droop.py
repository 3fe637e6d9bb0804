"""References with no memory of the load: no control, fixed droop, and the IEEE 1547 volt-var curve."""

from typing import Any

import numpy as np

from dcvolt_gym.control.policy import Context, NotApplicable, band_of
from dcvolt_gym.control.rules.battery import Idle, centred_rule
from dcvolt_gym.sim.step.layout import LATEST, OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32

PAPER_DEADBAND = 0.02


def deviation(observation: Floats32, half_band: float) -> Floats:
    """Return the latest reading less the band's centre, in p.u."""
    return np.multiply(observation[..., LATEST], half_band, dtype=np.float64)


def droop_action(error: Floats, gain: float | Floats, deadband: float | Floats, step_limit: float) -> Floats:
    """Return `-sat(K dz(error))`, over the step limit."""
    inside = np.minimum(np.maximum(error, -deadband), deadband)
    return np.minimum(np.maximum((inside - error) * (gain / step_limit), -1.0), 1.0)


class NoControl:
    battery_rule = Idle

    def reset(self, context: Context) -> None:
        pass

    def act(self, observation: Floats32) -> Floats:
        return np.zeros(observation.shape[:2])


class DroopSettings:
    """A deadband, and a gain: `gain`, or `gain_share` of each feeder's stability limit, or with neither the task's."""

    def __init__(
        self,
        gain: float | Floats | None = None,
        deadband: float | Floats = PAPER_DEADBAND,
        gain_share: float | Floats | None = None,
    ) -> None:
        self._chosen_gain, self._deadband, self._gain_share = gain, deadband, gain_share

    def gain_in(self, context: Context) -> Any:
        if self._gain_share is not None:
            return self._gain_share * context.gain_limit
        return context.droop_gain if self._chosen_gain is None else self._chosen_gain


class Droop(DroopSettings):
    """The paper's equation 3, with deadband and saturation, around the band's centre."""

    battery_rule = staticmethod(centred_rule)

    def reset(self, context: Context) -> None:
        self._gain = self.gain_in(context)
        self._step_limit, self._half_band = context.step_limit, band_of(context).half_width

    def act(self, observation: Floats32) -> Floats:
        return droop_action(deviation(observation, self._half_band), self._gain, self._deadband, self._step_limit)


class VoltVar:
    """The default curve of IEEE 1547-2018 category B, around the band's centre and the inverter's starting `q`."""

    VOLTAGES = (0.92, 0.98, 1.02, 1.08)
    SHARES_OF_RATING = (0.44, 0.0, 0.0, -0.44)
    RESPONSE_S = 5.0  # to 90% of a step, as the standard defines open-loop response time
    battery_rule = staticmethod(centred_rule)

    def reset(self, context: Context) -> None:
        if np.isinf(context.ratings).any():
            raise NotApplicable("volt-var's curve is a share of the rating, and these inverters have none.")
        self._per_share = self.per_share(context)
        self._set_point: Floats | None = None
        self._half_band = band_of(context).half_width

    def act(self, observation: Floats32) -> Floats:
        q = observation[..., OWN_Q].astype(np.float64)
        if self._set_point is None:
            self._set_point = q
        target = self._set_point + self.curve(observation, self._half_band)
        actions: Floats = np.clip((target - q) * self._per_share, -1.0, 1.0)
        return actions

    @classmethod
    def curve(cls, observation: Floats32, half_band: float) -> Floats:
        """Return the share of its rating that each inverter should add to its set point."""
        return np.interp(1 + deviation(observation, half_band), cls.VOLTAGES, cls.SHARES_OF_RATING)

    @classmethod
    def per_share(cls, context: Context) -> Floats:
        """Return the action for each share of the rating that `q` lies short of its target."""
        actions: Floats = context.ratings / context.step_limit * (1 - 0.1 ** (context.control_s / cls.RESPONSE_S))
        return actions
