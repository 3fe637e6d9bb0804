"""Moving the set-points that a rule works around."""

import numpy as np

from dcvolt_gym.control.policy import Context, Policy, band_of
from dcvolt_gym.sim.step.layout import OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32


class Shifted:
    """A rule that aims `shift` p.u. above the band's centre, from `q_shift` of each rating above the starting `q`.

    `q` moves there at the step limit, without looking, on top of what the rule does. Inverters with no rating stay.
    """

    def __init__(self, rule: Policy, shift: float | Floats = 0.0, q_shift: float | Floats = 0.0) -> None:
        self._rule, self._shift, self._q_shift = rule, shift, q_shift

    def reset(self, context: Context) -> None:
        self._rule.reset(context)
        self._offset = np.zeros((context.envs, 1, 1), np.float32)
        self._offset[..., 0] = self._shift / band_of(context).half_width
        self._steps_left = self._q_shift * np.nan_to_num(context.ratings, posinf=0.0) / context.step_limit

    def act(self, observation: Floats32) -> Floats:
        shown = observation.copy()
        shown[..., :OWN_Q] -= self._offset
        actions = np.asarray(self._rule.act(shown))
        if not self._steps_left.any():
            return actions
        move = np.clip(self._steps_left, -1.0, 1.0)
        self._steps_left = self._steps_left - move
        shifted: Floats = np.clip(actions + move, -1.0, 1.0)
        return shifted
