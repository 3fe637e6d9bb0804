"""The differentiable model: how a simulator's costs and observations follow the inverters' actions.

Values are the simulator's own, so they hold true AC voltages, sensors, trips and taps. Only the slopes are modelled, by
each episode's power flow, linearised at its mean load. An env's *controls* are its inverters' `q`, and then its taps.
"""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.sensitivities import NetworkSensitivities
from dcvolt_gym.sim.objective import DQ, TAPS, VOLTAGE
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Bools, Floats, Floats32, Ints
from dcvolt_gym.support.jit import kernel


class Slopes(NamedTuple):
    """These hold for a whole episode. Envs are on the first axis, and controls on the last of the first three."""

    voltages: Floats  # of every node, in p.u.
    readings: Floats  # of each inverter's observed voltages, in half-bands
    relays: Floats  # of the voltage that each regulator holds, in p.u.
    per_rating: Floats  # of each inverter's observed `q` by its own `q`, or 0 if it has no rating
    delays: Ints  # the steps by which each inverter's readings are late


class Step(NamedTuple):
    """What one control step cost, and the slopes of that cost. Envs are on the first axis."""

    cost: Floats  # the objective's weighted squares, added up
    by_controls: Floats
    by_dq: Floats
    by_tap_moves: Floats  # 0 where the tap stood still
    last_action: Floats  # `dq` over the step limit
    at_rating: Bools  # there `q` follows neither the action nor the `q` before it
    relay_errors: Floats


class DifferentiableModel:
    """Follows the envs of a simulator that keeps its voltages. Step them through `step`, and restart them as usual."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        envs, agents, relays = simulator.envs, simulator.plant.inverters, simulator.taps.shape[1]
        nodes = simulator.voltages.shape[2]
        by_controls = (np.zeros((envs, rows, agents + relays)) for rows in (nodes, agents, relays))
        self.slopes = Slopes._make([*by_controls, np.zeros((envs, agents)), np.zeros((envs, agents), np.int64)])
        self.scored, self._episodes = np.zeros((envs, nodes)), np.zeros(envs, np.int64)

    def step(self, actions: Floats) -> tuple[Floats32, Step]:
        """Step the simulator. Returns its observations, and the step's cost with its slopes."""
        simulator, band = self.simulator, self.simulator.plant.band
        for env in np.flatnonzero(self._episodes != simulator.episodes_begun).tolist():
            self.linearise(env)
        taps = simulator.taps.copy()
        observations = simulator.step(actions)[0]
        by_controls, dq = np.zeros((simulator.envs, self.slopes.voltages.shape[2])), simulator.dq
        _excess_slopes(simulator.voltages, self.scored, band.centre, band.half_width, self.slopes.voltages, by_controls)
        return observations, Step(
            cost=np.add.reduce([*simulator.step_terms().values()]),
            by_controls=VOLTAGE.weight**2 * by_controls,
            by_dq=2 * DQ.weight**2 * dq,
            by_tap_moves=TAPS.weight**2 * np.sign(simulator.taps - taps),
            last_action=dq / simulator.plant.scenario.inverters.step_limit,
            at_rating=np.abs(simulator.q) >= simulator.room,
            relay_errors=simulator.relay_errors.copy(),
        )

    def linearise(self, env: int) -> None:
        """Take an env's slopes anew, at its present `q` and taps. `step` does so when an episode has begun."""
        simulator, slopes = self.simulator, self.slopes
        plant, episode = simulator.plant_of(env), simulator.episode(env)
        model, voltages, relays = plant.model, plant.model.slope, np.empty((0, plant.inverters))
        if not plant.physics.linear:
            taps = simulator.taps[env, : len(model.grid.regulators) if isinstance(model, NetworkSensitivities) else 0]
            flow, at_load = plant.physics.linearised(episode.loads.mean(1)[:, None], simulator.q[env, :, None], taps)
            voltages = at_load[0] if flow.solved[0] else voltages
            if len(taps) and isinstance(model, NetworkSensitivities):
                voltages, relays = np.hstack([voltages, model.tap_slopes[0]]), model.tap_slopes[1]
        for table in (*slopes, self.scored):
            table[env] = 0
        controls = voltages.shape[1]
        self.scored[env, plant.rows[plant.feeder.scored]], self._episodes[env] = 1.0, simulator.episodes_begun[env]
        slopes.voltages[env, plant.rows, :controls] = voltages
        slopes.readings[env, :, :controls] = model.metered(voltages) / plant.band.half_width
        slopes.relays[env, : len(relays), :controls] = relays
        np.divide(1.0, plant.ratings, out=slopes.per_rating[env], where=plant.ratings > 0)
        slopes.delays[env] = 0 if episode.meter_delays is None else episode.meter_delays


@kernel
def _excess_slopes(
    voltages: Floats, scored: Floats, centre: float, half_band: float, slopes: Floats, by_controls: Floats
) -> None:
    """Add the slopes of the squared excess, over a step's samples and the scored nodes, to `by_controls`."""
    for env in range(len(voltages)):
        for node in range(voltages.shape[2]):
            total = 0.0
            for sample in range(voltages.shape[1] if scored[env, node] else 0):
                error = voltages[env, sample, node] - centre
                if abs(error) > half_band:
                    total += error - np.copysign(half_band, error)
            for control in range(by_controls.shape[1] if total else 0):
                by_controls[env, control] += 2 * total * slopes[env, node, control]
