"""The move to the planned `q` with which an episode begins."""

import numpy as np

from dcvolt_gym.control.policy import Context
from dcvolt_gym.sim.step.layout import OWN_Q
from dcvolt_gym.support.arrays import Floats, Floats32

LONGEST_WAIT_S = 60.0


class Approach:
    """Each inverter goes to its planned `q` at the step limit, without feedback.

    It then waits for as long as the largest planned `q` takes, or it would make up for those still on their way.
    """

    def __init__(self, context: Context) -> None:
        self._shape = (context.envs, context.agents)
        self._left, self._steps = np.zeros(self._shape), np.zeros((context.envs, 1))
        self.is_over = np.zeros(self._shape, bool)
        self.forget(slice(None), context)

    def forget(self, envs: slice | list[int], context: Context | None = None) -> None:
        self._left[envs], self._steps[envs], self.is_over[envs] = 0.0, 0.0, False
        if context is not None:
            self._target = np.broadcast_to(context.planned_q / context.step_limit, self._shape)
            self._per_q = np.where(np.isinf(context.ratings), 1.0, context.ratings) / context.step_limit
            longest = np.nan_to_num(np.abs(self._target)).max(axis=1, keepdims=True)
            self._wait = np.clip(longest, 1.0, max(LONGEST_WAIT_S / context.control_s, 1.0))

    def act(self, observation: Floats32) -> Floats:
        if self.is_over.all():
            return self._left.copy()
        if not self._steps.all():
            gap = np.nan_to_num(self._target - observation[..., OWN_Q] * self._per_q)
            np.copyto(self._left, gap, where=self._steps == 0)
        actions: Floats = self._left.clip(-1.0, 1.0)
        self._left -= actions
        self._steps += 1
        self.is_over = (self._steps >= self._wait) & (self._left == 0)
        return actions
