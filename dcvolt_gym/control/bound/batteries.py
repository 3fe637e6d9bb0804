"""The best draw for a battery that knows its site's whole load, and the actions that follow it.

Within a step the draw is a straight line. The unknowns are the running sums of the draws at the steps' ends, since the
ramp, the power and the charge in a step are then each linear in three neighbours. With the limits as stiff penalties,
the cost is a sum of squared excesses, and each Newton step is one banded solve. Losses are taken from the round before.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from dcvolt_gym.control.policy import running_context
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.devices.batteries import CHARGE, DRAW, FIRST_CHARGE, IDLE, NAMEPLATE, Batteries
from dcvolt_gym.sim.objective import BATTERY, RAMP
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32

STIFFNESSES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 1.0, 1.0)  # of the charge's limits, in one round after another
NEWTON_STEPS = 40
UNSCORED_WEIGHT = 0.01
CHARGE_MARGIN, RAMP_MARGIN = 0.004, 0.002  # shares left for what the plan gets wrong
CORRECTION = 0.25  # of the charge's departure from the plan, in each step


class Rehearsal(NamedTuple):
    """What the sites' devices did in a batch of episodes, while the inverters held still."""

    actions: Floats  # (steps, envs, batteries)
    levels: Floats  # (envs, sources, samples), with the sites' draws
    added_q: Floats  # (envs, samples less the first, inverters), by compensators


def plan_sites(simulator: Simulator) -> Rehearsal:
    """Plan each battery of episodes that have just begun, and let it pass its ramp limit where that costs less."""
    plant = simulator.plant
    resting = _rehearse(simulator, lambda step, rows: np.full(rows.shape[:2], IDLE))
    if plant.agents == plant.inverters:
        return resting
    kind = next(kind for kind in plant.kinds if isinstance(kind, Batteries))
    kind.lift_slope_limits(simulator.banks[kind.name])
    nameplate = running_context(simulator).nameplates[kind.name]
    peak, ramp_limit, power, energy_s, efficiency = (nameplate[name] for name in NAMEPLATE)
    draws, charges = np.zeros((2, plant.steps + 1, *peak.shape))
    for env, agent in np.argwhere(peak > 0).tolist():
        ratings = (each[env, agent] for each in (ramp_limit, power, energy_s, efficiency))
        load = resting.levels[env, kind.agent_sites[agent]] / peak[env, agent]
        draws[:, env, agent], charges[:, env, agent] = best_draw(plant, load, *ratings)
    control_s = plant.scenario.timing.control_s

    def follow(step: int, rows: Floats32) -> Floats:
        lacking = (charges[step] - rows[..., CHARGE]) * energy_s / control_s
        change = draws[step + 1] + CORRECTION * lacking - rows[..., DRAW]
        return np.asarray(change / np.maximum(ramp_limit * control_s, 1e-12))

    return _rehearse(simulator, follow)


def _rehearse(original: Simulator, steer: Callable[[int, Floats32], Floats]) -> Rehearsal:
    plant, envs = original.plant, original.envs
    shared: list[Any] = [plant, original.loads, *map(original.plant_of, range(envs))]
    simulator, count = copy.deepcopy(original, {id(each): each for each in shared}), plant.samples_per_step
    actions, levels = np.zeros((plant.steps, envs, plant.agents)), original.loads.copy()
    added_q = np.zeros((envs, plant.samples - 1, plant.inverters))
    levels[:, :, 0], observations = simulator.step_draws()[:, 0], simulator.observations()
    for step in range(plant.steps):
        actions[step, :, plant.inverters :] = steer(step, observations[:, plant.inverters :])
        running, observations = ~simulator.over, simulator.step(actions[step])[0]
        levels[running, :, step * count + 1 : (step + 1) * count + 1] = simulator.step_draws()[running].swapaxes(1, 2)
        added_q[running, step * count : (step + 1) * count] = (simulator.step_q() - simulator.q[:, None])[running]
    return Rehearsal(actions[:, :, plant.inverters :], levels, added_q)


def best_draw(
    plant: Plant, load: Floats, ramp_limit: float, power: float, energy_s: float, efficiency: float
) -> tuple[Floats, Floats]:
    """Return the draw and the charge at the start and after each step. Powers are shares of the site's peak."""
    count, loads = plant.samples_per_step, load[1:].reshape(plant.steps, -1)
    along = np.arange(1, count + 1)[:, None] / count
    draw_rows = (1 - along) * [-1, 1, 0] + along * [0, -1, 1]
    drawn_rows = SAMPLE_S * (np.array([count - 1, count + 1, 0]) / 2 + draw_rows.cumsum(axis=0))
    rows = np.vstack([[1, -2, 1], draw_rows, draw_rows, drawn_rows])
    counted = np.where(np.arange(plant.steps) < plant.unscored_steps, UNSCORED_WEIGHT, 1.0)[:, None]
    steepest = np.full((plant.steps, 1), ramp_limit * count * SAMPLE_S * (1 - RAMP_MARGIN))

    sums, losses = np.append(0.0, load[::count].cumsum()), np.zeros_like(loads)
    for stiffness in STIFFNESSES:
        # What must have been drawn by each sample, for the battery to be just empty.
        empty = SAMPLE_S * ((loads + losses).cumsum().reshape(loads.shape) + (count + 1) / 2 * load[0])
        empty -= FIRST_CHARGE * energy_s
        low = np.hstack([-steepest, loads, np.maximum(loads - power, 0.0), empty + CHARGE_MARGIN * energy_s])
        high = np.hstack([steepest, loads, loads + power, empty + (1 - CHARGE_MARGIN) * energy_s])
        # What a battery lacks in power the grid supplies at once, so that costs as a ramp does.
        prices = counted * np.repeat([RAMP.weight**2, BATTERY.weight**2 / count, RAMP.weight**2], [1, count, count])
        sums = _least_excess(sums, rows, low, high, np.hstack([prices, np.full(loads.shape, stiffness)]))
        taken = _neighbours(sums) @ draw_rows.T - loads
        losses = np.where(taken > 0, taken * (1 - efficiency), -taken * (1 / efficiency - 1))
    charge = (_neighbours(sums) @ drawn_rows[-1] - empty[:, -1]) / energy_s
    return np.diff(sums), np.append(FIRST_CHARGE, charge)


def _neighbours(sums: Floats) -> Floats:
    return np.column_stack([sums[:-2], sums[1:-1], sums[2:]])


def _least_excess(sums: Floats, rows: Floats, low: Floats, high: Floats, weights: Floats) -> Floats:
    """Minimise the weighted squares by which `rows` times each three neighbours leave their limits. Two stay fixed."""
    steps = len(low)

    def excess_of(values: Floats) -> Floats:
        return values - np.minimum(np.maximum(values, low), high)

    for _ in range(NEWTON_STEPS):
        values = _neighbours(sums) @ rows.T
        excess = excess_of(values)
        slopes, curved = (weights * excess) @ rows, weights * ((excess != 0) | (low == high))
        gradient, bands = np.zeros(steps + 2), np.zeros((3, steps + 2))
        for first in range(3):
            gradient[first : first + steps] += slopes[:, first]
            for second in range(first, 3):
                bands[second - first, first : first + steps] += curved @ (rows[:, first] * rows[:, second])
        move = np.append([0.0, 0.0], -solveh_banded(bands[:, 2:], gradient[2:], lower=True, check_finite=False))
        cost, gain = np.vdot(weights * excess, excess), -gradient @ move
        if gain <= 1e-5 * cost:
            break
        change, length = _neighbours(move) @ rows.T, 1.0
        while length > 1e-6 and np.vdot(weights, excess_of(values + length * change) ** 2) > cost - length * gain / 2:
            length /= 2
        sums = sums + length * move
    return sums
