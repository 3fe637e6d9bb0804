"""One task's envs over a window of steps, and the gradient of their cost."""

import numpy as np

from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.learn.adjoint import sweep
from dcvolt_gym.learn.adjoint.options import Options
from dcvolt_gym.learn.model import DifferentiableModel, Step
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step.layout import LATEST, OWN_Q
from dcvolt_gym.support.arrays import Floats32

FIRST_GUESS = 5e-4  # of an episode's cost
COLLAPSE = 0.01  # a mean squared excess that only a blackout reaches
NUDGE = 1e-6


class Window:
    """Episodes begin only between windows."""

    def __init__(self, plant: Plant, envs: int, wiring: Wiring, options: Options, first_seed: int) -> None:
        self.batch = TaskBatch(plant, envs, wiring, "train", keep_voltages=True)
        self.batch.reset([first_seed + env for env in range(envs)])
        self._model, self._plant, self._options = DifferentiableModel(self.batch.simulator), plant, options
        self._steps: list[Step] = []
        self._seen = np.zeros((options.window, *self.batch.observations[:, : plant.inverters].shape))
        self._shares = np.zeros(self._seen.shape[:-1], np.float32)
        self._clock, self._running = np.zeros((2, options.window, envs))
        self._sums = np.repeat([[FIRST_GUESS**2], [1.0]], envs, axis=1)  # of weighted mean squares, and of the weights

    def play(self, outputs: Floats32) -> None:
        batch, at = self.batch, len(self._steps)
        self._clock[at], self._running[at] = batch.simulator.steps_taken, ~batch.simulator.over
        self._seen[at], self._shares[at] = batch.observations[:, batch.interface.rows], batch.interface.output_shares
        observations, step = self._model.step(batch.interface.decode(batch.observations, outputs))
        batch.observe(observations)
        self._steps.append(step)

    def gradient(self, outputs: Floats32, slopes: Floats32) -> Floats32:
        """The gradient of the window's cost by `outputs`, `(steps, slots)`, whose `slopes` by the signals are given."""
        plant, options, played = self._plant, self._options, Step._make(map(np.array, zip(*self._steps, strict=True)))
        self._steps.clear()
        samples = self._model.scored.sum(axis=1) * plant.samples_per_step
        counted = self._running * (played.cost < COLLAPSE * samples)  # the steps before a collapse say all there is
        weights = counted * np.where(self._clock >= plant.unscored_steps, 1.0, options.unscored_weight)
        self._sums[:, self._clock[0] <= plant.unscored_steps] *= options.unscored_memory
        self._sums += (weights * played.cost).sum(axis=0) / samples, weights.sum(axis=0)
        # An episode's cost is the root of its mean square. A power above a half lets the easy feeders count too.
        typical = (self._sums[0] / self._sums[1] + options.cost_floor**2) / FIRST_GUESS**2
        weights /= samples * typical**options.power * FIRST_GUESS**2 * options.window

        outputs, rule = outputs.reshape(self._shares.shape), self.batch.interface.rule
        exponent = self.batch.interface.exponent
        by_outputs = self._shares * exponent * np.minimum(np.abs(outputs), 1) ** (exponent - 1)  # of the actions
        feedback = slopes.reshape(*outputs.shape, -1) * (by_outputs * (np.abs(outputs) < 1))[..., None]
        # The rule's slopes are measured on the rule itself, so that none of its parts can be left out.
        actions = rule(self._seen)
        for signal, column in ((sweep.READING, LATEST), (sweep.OWN_Q, OWN_Q)):
            self._seen[..., column] += NUDGE
            before, actions = actions, rule(self._seen)
            feedback[..., signal] += (actions - before) / NUDGE
        beyond = played.relay_errors - played.relay_errors.clip(-options.relay_margin, options.relay_margin)
        control_s, by_actions = plant.scenario.timing.control_s, np.zeros(outputs.shape, np.float32)
        by_relays = 2 * options.relay_price * control_s * beyond
        settings = (plant.scenario.inverters.step_limit, control_s, options.discount)
        sweep.sweep_back(self._model.slopes, played, weights, by_relays, feedback, *settings, by_actions)
        # A saturated output is still drawn back where that would help, or it could never return.
        gradient: Floats32 = by_actions * by_outputs * ((np.abs(outputs) < 1) | (by_actions * outputs > 0))
        return gradient

    def restart_ended(self) -> None:
        if ended := self.batch.restart_staggered(self._options.window):
            self._sums[:, ended] = [[FIRST_GUESS**2], [1.0]]
