"""The reactive power that inverters start an episode with."""

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.radial.linear import injections_for_rise
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import inner_kernel, kernel

AC_ROUNDS = 100
STEP_SHARES = np.array([1.0, 0.5, 0.25, 0.1, 0.0])
# Of the largest X_ii: the voltage error that a p.u. of q is worth. With a price the fit converges in fewer rounds.
UNLIMITED_PRICE, SPARING_PRICE = 0.02, 0.3
PLANNING_ROUNDS = {"planned": 8, "sparing": 1}


def flat_start(plant: Plant, loads: Floats) -> Floats:
    """Return the `q` that puts every inverter's voltage at the band's centre, under source levels `loads`."""
    model, centre = plant.model, plant.band.centre
    q = _q_for(plant, centre - (model.nominal + model.rise @ loads))
    for _ in range(0 if plant.physics.linear else AC_ROUNDS):
        flow = plant.physics.flow(loads[:, None], q[:, None])
        shortfall = centre - flow.voltages[:, 0]
        if not flow.solved[0] or np.abs(model.metered(shortfall)).max() < 1e-10:
            break
        q = q + _q_for(plant, shortfall)
    return q


def _q_for(plant: Plant, rise: Floats) -> Floats:
    """Return the `q` that lifts the voltages by `rise`, with an inverter at every bus."""
    model = plant.model
    if isinstance(plant.feeder, Feeder):  # where X has an inverse as sparse as the tree
        return model.metered(injections_for_rise(plant.feeder, np.append(0.0, rise[1:])))
    return np.asarray(np.linalg.lstsq(model.metered(model.slope), model.metered(rise), rcond=1e-7)[0], np.float64)


class Planner:
    """The `q` within the ratings that brings the voltages nearest to the band's centre, by least squares."""

    def __init__(self, plant: Plant) -> None:
        self._plant, model, start = plant, plant.model, plant.scenario.inverters.start
        self._rows = np.union1d(0, plant.feeder.scored)  # the substation's own error is part of every miss
        self._rounds, slope = PLANNING_ROUNDS[start], model.slope[self._rows]
        # With nothing to stop it, a perfect fit sets neighbours against each other with absurd amounts.
        unlimited = np.isinf(plant.ratings).any()
        price = SPARING_PRICE if start == "sparing" else UNLIMITED_PRICE * unlimited
        relative_price = (
            np.ones(plant.inverters) if unlimited else plant.ratings.max() / np.maximum(plant.ratings, 1e-9)
        )
        self._ridge = np.diag((price * model.x_self.max()) ** 2 * relative_price)  # so that each works by its rating
        self._gram = slope.T @ slope + self._ridge
        self._nominal_moment = slope.T @ (plant.band.centre - model.nominal[self._rows])
        self._moment_per_load = -slope.T @ model.rise[self._rows]
        self._latest_ac: tuple[bytes, Floats] = (b"", np.empty(0))

    def plan(self, loads: Floats, headroom: Floats) -> Floats:
        q = bounded_least_squares(self._gram, self._nominal_moment + self._moment_per_load @ loads, headroom)
        if self._plant.physics.linear:
            return q
        case = loads.tobytes() + headroom.tobytes()
        if self._latest_ac[0] != case:
            self._latest_ac = (case, self._refine_on_ac(q, loads, headroom))
        return self._latest_ac[1]

    def _refine_on_ac(self, target: Floats, loads: Floats, headroom: Floats) -> Floats:
        """Take Gauss-Newton steps, cut short where they would do harm. Taps rest where they would with no `q`."""
        physics, q = self._plant.physics, np.zeros_like(target)
        taps = physics.settled_taps(loads, q)
        for _ in range(self._rounds):
            q = self._towards(q, target, loads, taps)
            flow, slopes = physics.linearised(loads[:, None], q[:, None], taps)
            if not flow.solved[0]:
                return q
            slope = slopes[0, self._rows]
            moment = slope.T @ (self._plant.band.centre - flow.voltages[self._rows, 0] + slope @ q)
            target = bounded_least_squares(slope.T @ slope + self._ridge, moment, headroom)
        return self._towards(q, target, loads, taps)

    def _towards(self, q: Floats, target: Floats, loads: Floats, taps: Floats) -> Floats:
        trials = target[:, None] + np.outer(q - target, 1 - STEP_SHARES)
        voltages = self._plant.physics.flow(loads[:, None].repeat(len(STEP_SHARES), axis=1), trials, taps).voltages
        misses = ((voltages[self._rows] - self._plant.band.centre) ** 2).sum(axis=0)
        misses += (self._ridge @ trials**2).sum(axis=0)
        return np.array(trials[:, np.argmax(misses <= 1.01 * misses.min())])


def bounded_least_squares(gram: Floats, moment: Floats, bound: Floats) -> Floats:
    """Minimise `q' gram q / 2 - moment' q` over `|q| <= bound`, by the active-set method.

    SciPy's solver would take longer than all the rest of a reset.
    """
    work = np.zeros((3 + len(moment), len(moment)))
    _search_active_sets(gram, moment, bound, work[0], work[1], work[2], work[3:])
    return np.array(work[0])


@kernel
def _search_active_sets(
    gram: Floats, moment: Floats, bound: Floats, q: Floats, held: Floats, target: Floats, matrix: Floats
) -> None:
    """Move `q` from zero to the minimum. `held` is -1 or 1 at a bound, else 0."""
    size = len(moment)
    for _ in range(10 * size + 10):
        _solve_free(gram, moment, q, held, matrix, target)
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
            inward = -moment[i]
            for j in range(size):
                inward += gram[i, j] * q[j]
            if inward * held[i] > strongest and bound[i] > 0:
                strongest, freed = inward * held[i], i
        if freed < 0:
            break
        held[freed] = 0


@inner_kernel
def _solve_free(gram: Floats, moment: Floats, q: Floats, held: Floats, matrix: Floats, solution: Floats) -> None:
    """Minimise over the entries that are not held. A tiny ridge shares `q` between inverters that act alike."""
    size = len(moment)
    for i in range(size):
        solution[i] = q[i] if held[i] else moment[i]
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
