"""The switching reference as the paper's theory has it, told what Algorithm 1 has to estimate."""

import numpy as np

from dcvolt_gym.control.policy import Context, band_of
from dcvolt_gym.control.rules.droop import PAPER_DEADBAND, deviation, droop_action
from dcvolt_gym.loads.scaling import load_range
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32

EDGE_ZONE = 0.25  # of the gap between the phases, either side of its middle


class IdealSwitching:
    """A privileged droop whose reference moves by each site's true voltage shift, in step with its true phase
    (Proposition 1), around the bias that centres the voltage's extremes in the band (Proposition 2).

    The propositions assume a voltage that has settled on its reference, so the deadband opens only when scoring starts.
    """

    def reset(self, context: Context) -> None:
        self._context, self._time = context, 0

    def foresee(self, simulator: Simulator) -> None:
        plant = simulator.plant
        plants = [simulator.plant_of(env) for env in range(simulator.envs)]
        sites = max(len(each.scenario.sites) for each in plants)
        self._settled = plant.unscored_steps
        self._rise, self._levels = (
            np.zeros((len(plants), sites, plant.inverters)),
            np.zeros((plant.steps + 1, len(plants), 1, sites)),
        )
        for env, own in enumerate(plants):
            for site in range(len(own.scenario.sites)):
                self._rise[env, site] = own.model.metered(own.model.rise[:, site])
                self._levels[:, env, 0, site] = _levels(simulator.loads[env, site], plant.samples_per_step)

    def act(self, observation: Floats32) -> Floats:
        error = (
            deviation(observation, band_of(self._context).half_width) - (self._levels[self._time] @ self._rise)[:, 0]
        )
        deadband = PAPER_DEADBAND if self._time >= self._settled else 0.0
        self._time += 1
        return droop_action(error, self._context.droop_gain, deadband, self._context.step_limit)


def _levels(load: Floats, samples_per_step: int) -> Floats:
    """Return at each reading the mean load of the phase, measured from the middle of the load's range."""
    middle, readings = sum(load_range(load)) / 2, load[::samples_per_step]
    computing = load > middle
    if computing.all() or not computing.any():
        return np.zeros_like(readings)
    low, high = load[~computing].mean(), load[computing].mean()
    # The theory's edges take no time. A reading that falls inside a real one belongs to neither phase.
    inside_edge = np.abs(readings - (low + high) / 2) < EDGE_ZONE * (high - low)
    return np.where(inside_edge, readings, np.where(readings > middle, high, low)) - middle
