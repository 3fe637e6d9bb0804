"""The reactive power that inverters start an episode with."""

import numpy as np

from dcvolt_gym.grid.linear import injections_for_rise, sensitivity
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import allocating_kernel

AC_ROUNDS = 100
AC_PLANNING_ROUNDS = 8
STEP_SHARES = (1.0, 0.5, 0.25, 0.1, 0.0)
UNLIMITED_PRICE = 0.02  # of the largest X_ii: the voltage error that a p.u. of q is worth


def flat_start(plant: Plant, loads: Floats) -> Floats:
    """The `q` that puts every voltage at 1 under source levels `loads`."""
    q = injections_for_rise(plant.feeder, _shortfall(plant.nominal_voltages + plant.rise_pattern @ loads))
    q = q[plant.inverter_positions]
    for _ in range(AC_ROUNDS if plant.scenario.physics == "ac" else 0):
        flow = plant.ac_flow(loads[:, None], q[:, None])
        shortfall = _shortfall(flow.voltages[:, 0])
        if not flow.solved[0] or np.abs(shortfall).max() < 1e-10:
            break
        q = q + injections_for_rise(plant.feeder, shortfall)[plant.inverter_positions]
    return q


def _shortfall(voltages: Floats) -> Floats:
    shortfall = 1 - voltages
    shortfall[0] = 0.0  # nothing moves the substation
    return shortfall


class Planner:
    """The `q` within the ratings that brings the voltages nearest to 1, by least squares on the scenario's physics."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        slope = sensitivity(plant.feeder, plant.feeder.x, plant.inverter_positions)
        # With no ratings to stop it, a perfect fit would set neighbours against each other with absurd amounts.
        price = UNLIMITED_PRICE * plant.x_self.max() if np.isinf(plant.ratings).any() else 0.0
        self._ridge = price**2 * np.eye(plant.agents)
        self._gram = slope.T @ slope + self._ridge
        self._nominal_pull = slope.T @ (1 - plant.nominal_voltages)
        self._pull_per_load = -slope.T @ plant.rise_pattern
        self._latest_ac: tuple[bytes, Floats] = (b"", np.empty(0))

    def plan(self, loads: Floats, headroom: Floats) -> Floats:
        q = bounded_least_squares(self._gram, self._nominal_pull + self._pull_per_load @ loads, headroom)
        if self._plant.scenario.physics == "ac":
            case = loads.tobytes() + headroom.tobytes()
            if self._latest_ac[0] != case:
                self._latest_ac = (case, self._refine_on_ac(q, loads, headroom))
            return self._latest_ac[1]
        return q

    def _refine_on_ac(self, target: Floats, loads: Floats, headroom: Floats) -> Floats:
        """Gauss-Newton steps, cut short where the whole step would do harm."""
        q = np.zeros_like(target)
        for _ in range(AC_PLANNING_ROUNDS):
            q = self._towards(q, target, loads)
            flow, (slope,) = self._plant.ac_linearised(loads[:, None], q[:, None])
            if not flow.solved[0]:
                return q
            pull = slope.T @ (1 - flow.voltages[:, 0] + slope @ q)
            target = bounded_least_squares(slope.T @ slope + self._ridge, pull, headroom)
        return self._towards(q, target, loads)

    def _towards(self, q: Floats, target: Floats, loads: Floats) -> Floats:
        trials = target[:, None] + np.outer(q - target, 1 - np.array(STEP_SHARES))
        voltages = self._plant.ac_flow(loads[:, None].repeat(len(STEP_SHARES), axis=1), trials).voltages
        misses = ((voltages - 1) ** 2).sum(axis=0) + self._ridge[0, 0] * (trials**2).sum(axis=0)
        return np.array(trials[:, np.argmax(misses <= 1.01 * misses.min())])


@allocating_kernel
def bounded_least_squares(gram: Floats, pull: Floats, bound: Floats) -> Floats:
    """Minimise `q' gram q / 2 - pull' q` over `|q| <= bound`, by the active-set method.

    SciPy's solver would take longer than all the rest of a reset.
    """
    size = len(pull)
    q, held = np.zeros(size), np.zeros(size)  # held is -1 or 1 at a bound, else 0
    for _ in range(10 * size + 10):
        target = _solve_free(gram, pull, q, held)
        reach, blocking = 1.0, -1
        for i in range(size):
            if held[i] == 0 and abs(target[i]) > bound[i]:
                share = (np.sign(target[i]) * bound[i] - q[i]) / (target[i] - q[i])
                if share < reach:
                    reach, blocking = share, i
        for i in range(size):
            q[i] += reach * (target[i] - q[i])
        if blocking >= 0:
            held[blocking] = np.sign(target[blocking])
            q[blocking] = held[blocking] * bound[blocking]
            continue
        strongest, freed = 1e-14, -1
        for i in range(size):
            inward = -pull[i]
            for j in range(size):
                inward += gram[i, j] * q[j]
            if inward * held[i] > strongest and bound[i] > 0:
                strongest, freed = inward * held[i], i
        if freed < 0:
            break
        held[freed] = 0
    return q


@allocating_kernel
def _solve_free(gram: Floats, pull: Floats, q: Floats, held: Floats) -> Floats:
    """The minimum with the held entries as they are. A tiny ridge shares `q` between inverters that act alike."""
    size = len(pull)
    matrix, solution = np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        solution[i] = q[i] if held[i] else pull[i]
        for j in range(size):
            matrix[i, j] = 0.0 if held[i] else gram[i, j]
        matrix[i, i] = 1.0 if held[i] else gram[i, i] * (1 + 1e-12) + 1e-30
    for i in range(size):
        for row in range(i + 1, size):
            factor = matrix[row, i] / matrix[i, i]
            solution[row] -= factor * solution[i]
            for j in range(i, size):
                matrix[row, j] -= factor * matrix[i, j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            solution[i] -= matrix[i, j] * solution[j]
        solution[i] /= matrix[i, i]
    return solution
