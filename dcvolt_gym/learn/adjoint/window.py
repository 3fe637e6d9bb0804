"""One task's envs over a window of steps: what happened in them, and each one's linear model."""

import numpy as np

from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.grid.sensitivities import NetworkSensitivities
from dcvolt_gym.learn.adjoint import sweep
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.objective import TAPS
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step.layout import LATEST
from dcvolt_gym.support.arrays import Floats, Floats32

FIRST_GUESS = 5e-4  # of an episode's cost
FORGETTING = 0.25  # for each unscored window, so that a bad start does not make all that follows look small


class Window:
    """An env's controls are its inverters' `q`, and then its taps. Episodes begin only between windows."""

    def __init__(self, plant: Plant, envs: int, wiring: Wiring, steps: int, first_seed: int) -> None:
        self.batch = TaskBatch(plant, envs, wiring, "train", keep_voltages=True)
        self.batch.reset([first_seed + env for env in range(envs)])
        simulator, agents = self.batch.simulator, plant.agents
        self._plant, self._steps, self._played = plant, steps, 0
        nodes, relays = simulator.voltages.shape[2], simulator.taps.shape[1]
        self._models = sweep.Models(
            slopes=np.zeros((envs, nodes, agents + relays)),
            metered=np.zeros((envs, agents, agents + relays)),
            relayed=np.zeros((envs, relays, agents + relays)),
            inverters=np.zeros((envs, agents), sweep.INVERTER),
        )
        self._scored = np.zeros((envs, nodes))
        self._moves = np.zeros((steps, envs, agents), sweep.MOVE)
        self._pulls, self._squares = np.zeros((steps, envs, agents + relays)), np.zeros((steps, envs))
        self._taps, self._relay_errors = np.zeros((2, steps + 1, envs, relays))
        self._clock, self._running = np.zeros((2, steps, envs))
        self._sums = np.zeros((2, envs))  # of each episode's weighted mean squares so far, and of the weights
        for env in range(envs):
            self._begin(env)

    def play(self, step: int, outputs: Floats32) -> None:
        batch, simulator, band = self.batch, self.batch.simulator, self._plant.band
        if step == 0:
            self._taps[0] = simulator.taps
        self._clock[step], self._running[step] = simulator.steps_taken, ~simulator.over
        moves = self._moves[step]
        moves["voltage"], moves["share"] = batch.observations[..., LATEST], batch.interface.output_shares
        batch.step(outputs)
        moves["q"], moves["dq"], moves["room"] = simulator.q, simulator.dq, simulator.room
        sweep.add_excess(
            simulator.voltages,
            self._scored,
            band.centre,
            band.half_width,
            self._models.slopes,
            self._pulls[step],
            self._squares[step],
        )
        if self._taps.shape[2]:
            self._taps[step + 1], self._relay_errors[step] = simulator.taps, simulator.relay_errors

    def gradient(self, outputs: Floats32, inputs: Floats32, slopes: Floats32, prices: sweep.Prices) -> Floats32:
        """Of the window's cost with respect to each output `(steps, slots)`. `slopes` are theirs by the inputs."""
        plant, interface, taps = self._plant, self.batch.interface, np.diff(self._taps, axis=0)
        # A collapse says nothing that the steps before it did not.
        counted = self._running * (self._squares < sweep.COLLAPSE * self._scored.sum(axis=1) * plant.samples_per_step)
        weights = counted * np.where(self._clock >= plant.unscored_steps, 1.0, prices.unscored_weight)
        squares = self._squares + (self._moves["dq"] ** 2).sum(axis=2) + TAPS.weight**2 * np.abs(taps).sum(axis=2)
        readings = self._scored.sum(axis=1) * plant.samples_per_step
        self._sums[:, self._clock[0] <= plant.unscored_steps] *= FORGETTING
        self._sums += (weights * squares).sum(axis=0) / readings, weights.sum(axis=0)
        # An episode's cost is the root of its mean square. A power above a half lets the easy feeders count too.
        typical = (self._sums[0] / self._sums[1] + prices.cost_floor**2) / FIRST_GUESS**2
        weights /= readings * typical**prices.power * FIRST_GUESS**2 * self._steps

        rules = sweep.Rules(
            plant.scenario.inverters.step_limit,
            interface.half_band,
            interface.deadband,
            plant.scenario.timing.control_s,
        )
        gains = np.ones(len(readings)) * np.ravel(interface.gain)
        record = sweep.Played(self._moves, self._pulls, weights, taps, self._relay_errors)
        shape = (*self._moves.shape, -1)
        gradient = np.zeros(self._moves.shape, np.float32)
        network = (outputs.reshape(shape[:-1]), inputs.reshape(shape), slopes.reshape(shape))
        sweep.sweep_back(rules, prices, self._models, gains, record, *network, gradient)
        return gradient

    @property
    def is_over(self) -> bool:
        return bool(self.batch.simulator.over.all())

    def restart_ended(self) -> None:
        """At first the envs also restart one by one, so that later windows hold all stages of an episode."""
        simulator, before = self.batch.simulator, self._played
        self._played += self._steps
        early = np.arange(simulator.envs) * self._plant.steps / simulator.envs
        for env in np.flatnonzero(simulator.over | ((before < early) & (early <= self._played))).tolist():
            self.batch.restart(env)
            self._begin(env)

    def _begin(self, env: int) -> None:
        simulator, models = self.batch.simulator, self._models
        plant, delays = simulator.plant_of(env), simulator.episode(env).meter_delays
        slopes, relayed = _slopes(plant)
        controls, scored = slopes.shape[1], plant.feeder.scored
        for table in (models.slopes, models.metered, models.relayed, self._scored):
            table[env] = 0.0
        self._scored[env, plant.rows[scored]] = 1.0
        models.slopes[env, plant.rows, :controls] = slopes
        models.metered[env, :, :controls] = plant.model.metered(slopes)
        models.relayed[env, : len(relayed), :controls] = relayed
        rated = np.isfinite(plant.ratings) & (plant.ratings > 0)
        models.inverters[env]["per_rating"] = np.divide(1.0, plant.ratings, out=np.zeros(plant.agents), where=rated)
        models.inverters[env]["delay"] = 0 if delays is None else delays
        self._sums[:, env] = FIRST_GUESS**2, 1.0


def _slopes(plant: Plant) -> tuple[Floats, Floats]:
    """Of the nodes' voltages and of the relays', by the controls."""
    model = plant.model
    if plant.physics.linear or not isinstance(model, NetworkSensitivities) or not model.grid.regulators:
        return model.slope, np.empty((0, plant.agents))
    per_tap, relayed = model.tap_slopes
    return np.concatenate([model.slope, per_tap], axis=1), relayed
