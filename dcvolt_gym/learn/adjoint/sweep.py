"""The kernels that carry a window's cost back to the network's outputs.

An *adjoint* is the derivative of all later cost with respect to a quantity. Features of the voltage's level follow the
voltage, and running means follow their own recursions. Those about the load's history are taken as given.

A tap has no gradient, so it is relaxed: where one moved, it is taken to have moved just as far as its relay needed. Any
nudge to that relay's voltage is then made up by taps, at their price.
"""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.learned.features import BOUND, EXCESS_SCALE, EXCESSES, LEVELS
from dcvolt_gym.control.learned.wide_features import MEAN_SCALE, NAMES, Q_MEAN_S, Q_SCALE, QUICK_S, SLOW_S
from dcvolt_gym.sim.objective import TAPS
from dcvolt_gym.support.arrays import Floats, Floats32, Record, Records, record
from dcvolt_gym.support.jit import allocating_kernel, inlined_kernel, kernel

COLLAPSE = 0.01  # a mean squared excess that only a blackout reaches

# The inputs that follow the controls. The levels and their excesses come first, as in the features.
_OTHERS = ("q", "last_action", "step", "earlier_step", "above_quick_mean", "above_slow_mean", "q_above_mean")
FOLLOWING = [*range(EXCESSES.stop), *map(NAMES.index, _OTHERS)]
Q, LAST_ACTION, STEP, EARLIER_STEP, QUICK, SLOW, Q_MEAN = range(EXCESSES.stop, len(FOLLOWING))
_LEVELS, _EXCESSES = LEVELS.stop, EXCESSES.stop

INVERTER = record(per_rating="f8", delay="i8")
# What an inverter saw, how much of the network's output it used, and what came of it.
MOVE = record(voltage="f8", share="f8", q="f8", dq="f8", room="f8")
_MEANS = record(dq="f8", quick="f8", slow="f8", q_mean="f8")


class Rules(NamedTuple):
    step_limit: float
    half_band: float
    deadband: float
    control_s: float


class Prices(NamedTuple):
    unscored_weight: float
    cost_floor: float
    power: float
    relay_price: float  # for each second, of a relay's squared error past `relay_margin`
    relay_margin: float
    discount: float


class Models(NamedTuple):
    """Each env's slopes by its controls."""

    slopes: Floats  # of the nodes' voltages
    metered: Floats  # of the inverters' readings
    relayed: Floats  # of the relays' voltages
    inverters: Records


class Played(NamedTuple):
    """Steps are on the first axis, and envs on the second."""

    moves: Records
    pulls: Floats  # the slope of the step's squared excess by each control
    weights: Floats
    taps: Floats  # how far each moved
    relay_errors: Floats


@kernel
def add_excess(
    voltages: Floats, scored: Floats, centre: float, half_band: float, slopes: Floats, pulls: Floats, squares: Floats
) -> None:
    for env in range(len(voltages)):
        squares[env] = 0.0
        for control in range(pulls.shape[1]):
            pulls[env, control] = 0.0
        for node in range(voltages.shape[2]):
            total = 0.0
            for sample in range(voltages.shape[1] if scored[env, node] else 0):
                error = voltages[env, sample, node] - centre
                if abs(error) > half_band:
                    excess = error - np.copysign(half_band, error)
                    total += excess
                    squares[env] += excess * excess
            for control in range(pulls.shape[1] if total else 0):
                pulls[env, control] += 2 * total * slopes[env, node, control]


@allocating_kernel
def sweep_back(
    rules: Rules,
    prices: Prices,
    models: Models,
    gains: Floats,
    played: Played,
    outputs: Floats32,
    inputs: Floats32,
    slopes: Floats32,
    gradient: Floats32,
) -> None:
    steps, envs, agents = played.moves.shape
    for env in range(envs):
        controls, means = np.zeros(models.metered.shape[2]), np.zeros(agents, _MEANS)
        readings = np.zeros((steps + 1, agents))  # adjoints of the readings before each step, in bands
        for step in range(steps - 1, -1, -1):
            weight = played.weights[step, env]
            for agent in range(agents):
                for control in range(len(controls)):
                    controls[control] += (
                        readings[step + 1, agent] / rules.half_band * models.metered[env, agent, control]
                    )
            _through_taps(rules, prices, models.relayed[env], played, step, env, controls)
            for control in range(len(controls)):
                controls[control] = prices.discount * controls[control] + weight * played.pulls[step, env, control]
            for agent in range(agents):
                move, inverter = played.moves[step, env, agent], models.inverters[env, agent]
                output, own = outputs[step, env, agent], slopes[step, env, agent]
                action = _through_inverter(rules, move, weight, means[agent], controls, agent)
                # A saturated output is still drawn back where that would help, or it could never return.
                gradient[step, env, agent] = action * move["share"] if abs(output) < 1 or action * output > 0 else 0.0
                if abs(move["dq"]) >= rules.step_limit * (1 - 1e-9):
                    gradient[step, env, agent] *= action * move["dq"] > 0
                    action = 0.0
                pull = action * move["share"] if abs(output) < 1 else 0.0
                voltage = _through_features(
                    rules, inverter, inputs[step, env, agent], own, pull, means[agent], controls, agent
                )
                if abs(move["voltage"]) * rules.half_band > rules.deadband:
                    voltage -= action * gains[env] * rules.half_band / rules.step_limit
                read = step - inverter["delay"]
                readings[max(read, 0), agent] += voltage
                readings[max(read - 1, 0), agent] += pull * (own[EARLIER_STEP] - own[STEP])
                readings[max(read - 2, 0), agent] -= pull * own[EARLIER_STEP]


@inlined_kernel
def _through_taps(
    rules: Rules, prices: Prices, relayed: Floats, played: Played, step: int, env: int, controls: Floats
) -> None:
    weight, first = played.weights[step, env], len(controls) - len(relayed)
    for relay in range(len(relayed)):
        error, moved = played.relay_errors[step, env, relay], played.taps[step, env, relay]
        beyond = np.copysign(max(abs(error) - prices.relay_margin, 0.0), error)
        pull = 2 * weight * prices.relay_price * rules.control_s * beyond
        if moved and relayed[relay, first + relay]:
            pull -= (controls[first + relay] + weight * np.copysign(TAPS.weight**2, moved)) / relayed[
                relay, first + relay
            ]
        for control in range(len(controls)):
            controls[control] += pull * relayed[relay, control]


@inlined_kernel
def _through_inverter(rules: Rules, move: Record, weight: float, means: Record, controls: Floats, agent: int) -> float:
    """Turn the adjoint of the new `q` into that of the one before. Returns the action's."""
    change = means["dq"] + 2 * weight * move["dq"]
    if abs(move["q"]) >= move["room"]:
        controls[agent] = -change
        return 0.0
    return float((controls[agent] + change) * rules.step_limit)


@inlined_kernel
def _through_features(
    rules: Rules,
    inverter: Record,
    inputs: Floats32,
    slopes: Floats32,
    pull: float,
    means: Record,
    controls: Floats,
    agent: int,
) -> float:
    """From the output's adjoint, `pull`, to those of the means and of `q`. Returns the latest reading's."""
    slope = slopes[STEP] + MEAN_SCALE * (slopes[QUICK] + slopes[SLOW])
    for index in range(_EXCESSES):
        slope += slopes[index] * (1.0 if index < _LEVELS else EXCESS_SCALE * (0 < abs(inputs[index]) < BOUND))
    quick, slow = min(rules.control_s / QUICK_S, 1.0), min(rules.control_s / SLOW_S, 1.0)
    q_rate, per_q = min(rules.control_s / Q_MEAN_S, 1.0), Q_SCALE / rules.step_limit
    means["quick"] -= pull * MEAN_SCALE * slopes[QUICK]
    means["slow"] -= pull * MEAN_SCALE * slopes[SLOW]
    means["q_mean"] -= pull * per_q * slopes[Q_MEAN]
    voltage = pull * slope + quick * means["quick"] + slow * means["slow"]
    controls[agent] += pull * (slopes[Q] * inverter["per_rating"] + per_q * slopes[Q_MEAN]) + q_rate * means["q_mean"]
    means["quick"] *= 1 - quick
    means["slow"] *= 1 - slow
    means["q_mean"] *= 1 - q_rate
    means["dq"] = pull * slopes[LAST_ACTION] / rules.step_limit
    return float(voltage)
