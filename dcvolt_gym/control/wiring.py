"""What lies between a network and the environment: its inputs, and how its outputs become actions."""

from typing import Literal

import numpy as np

from dcvolt_gym.control.droop import deviation, droop_action
from dcvolt_gym.control.features import LocalFeatures
from dcvolt_gym.control.policy import Context, band_of
from dcvolt_gym.control.wide_features import WideFeatures
from dcvolt_gym.sim.band import DEFAULT_BAND
from dcvolt_gym.sim.layout import FEATURES
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.settings import NonNegative, Positive, Settings

_FEATURES: dict[str, type[LocalFeatures | WideFeatures]] = {"features-v1": LocalFeatures, "features-v2": WideFeatures}


class Residual(Settings):
    """The network's output, times `scale`, is added to a droop's action."""

    gain_share: NonNegative  # of the stability limit
    deadband: NonNegative  # p.u. with the default band, and in proportion with another
    scale: Positive = 1.0
    # The stability limit over the step limit where it was trained. On a touchier feeder the output is scaled down.
    headroom: Positive | None = None


class Wiring(Settings):
    track: Literal["local", "central"] = "local"  # one inverter's inputs to its action, or all to all
    inputs: Literal["raw", "features-v1", "features-v2"] = "raw"
    residual: Residual | None = None

    @property
    def inputs_per_agent(self) -> int:
        return FEATURES if self.inputs == "raw" else len(_FEATURES[self.inputs].names)


class NetworkIO:
    """A wiring for one batch of envs. A "slot" is one row of the network's batch: an inverter, or a whole env."""

    def __init__(self, wiring: Wiring, context: Context) -> None:
        self._features = None if wiring.inputs == "raw" else _FEATURES[wiring.inputs](context)
        self._step_limit = context.step_limit
        self.slots_per_env = context.agents if wiring.track == "local" else 1
        self.outputs = context.agents // self.slots_per_env
        self.inputs = wiring.inputs_per_agent * self.outputs
        self._residual = wiring.residual or Residual(gain_share=0, deadband=0)
        self.half_band = band_of(context).half_width
        self.deadband = self._residual.deadband * (self.half_band / DEFAULT_BAND.half_width)
        self._fit(context)

    def forget(self, envs: slice, context: Context | None = None) -> None:
        """These envs begin new episodes. Where feeders change, `context` is the batch's new one."""
        if self._features:
            self._features.forget(envs, context)
        if context is not None:
            self._fit(context)

    def _fit(self, context: Context) -> None:
        residual, headroom = self._residual, context.gain_limit / context.step_limit
        self.gain = residual.gain_share * context.gain_limit
        self.scale = residual.scale * (np.minimum(headroom / residual.headroom, 1.0) if residual.headroom else 1.0)

    def encode(self, observation: Floats32, envs: slice = slice(None)) -> Floats32:
        """`(slots, inputs)`. Call it once for each observation."""
        return (self._features(observation, envs) if self._features else observation).reshape(-1, self.inputs)

    @property
    def output_shares(self) -> np.float32 | Floats32:
        """What the network's outputs are multiplied by. With `features-v2`, an inverter with nothing to do rests."""
        scale = np.float32(self.scale)
        return scale * self._features.alert if isinstance(self._features, WideFeatures) else scale

    def decode(self, observation: Floats32, outputs: Floats32) -> Floats:
        """Unclipped actions `(envs, agents)` from the outputs `(slots, outputs)` that answer `observation`."""
        droop = droop_action(deviation(observation, self.half_band), self.gain, self.deadband, self._step_limit)
        droop += self.output_shares * np.minimum(np.maximum(outputs, -1), 1).reshape(droop.shape)
        return droop
