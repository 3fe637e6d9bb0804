"""The kernel that carries a window's cost back to the actions, through the feeder and the policy's own feedback.

An *adjoint* is the derivative of all later cost with respect to a quantity. A tap has no gradient, so it is relaxed:
where one moved, it is taken to have moved just as far as its relay needed. Any nudge to that relay's voltage is then
made up by taps, at their price.
"""

import numpy as np

from dcvolt_gym.control.learned.features import EXCESS_SCALE, LEVEL_NAMES
from dcvolt_gym.control.learned.plan_features import ENVELOPE_NAMES, ENVELOPE_SCALE, OWN_EXCESS_NAMES, PLAN_SCALE
from dcvolt_gym.control.learned.wide_features import MEAN_SCALE, Q_MEAN_S, Q_SCALE, QUICK_S, SLOW_S
from dcvolt_gym.learn.model import Slopes, Step
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.jit import allocating_kernel

# An action follows these signals: the last three readings, the observed `q`, the last action, and running means.
READING, PREVIOUS, EARLIER, OWN_Q, LAST_ACTION, QUICK_MEAN, SLOW_MEAN, Q_ABOVE_MEAN = range(SIGNALS := 8)
# Each feature's slopes by them. The other features, which tell the load's history, are taken as given.
FEATURE_SLOPES: dict[str, dict[int, float]] = {
    **{name: {READING: 1.0} for name in LEVEL_NAMES},
    **{f"{name}_excess": {READING: EXCESS_SCALE} for name in LEVEL_NAMES},
    **{name: {READING: EXCESS_SCALE} for name in OWN_EXCESS_NAMES},
    **{name: {READING: ENVELOPE_SCALE} for name in ENVELOPE_NAMES},
    "q": {OWN_Q: 1.0},
    "q_above_plan": {OWN_Q: PLAN_SCALE},
    "last_action": {LAST_ACTION: 1.0},
    "step": {READING: 1.0, PREVIOUS: -1.0},
    "earlier_step": {PREVIOUS: 1.0, EARLIER: -1.0},
    "above_quick_mean": {READING: MEAN_SCALE, QUICK_MEAN: -MEAN_SCALE},
    "above_slow_mean": {READING: MEAN_SCALE, SLOW_MEAN: -MEAN_SCALE},
    "q_above_mean": {Q_ABOVE_MEAN: Q_SCALE},
}


@allocating_kernel
def sweep_back(
    slopes: Slopes,
    played: Step,
    weights: Floats,
    by_relays: Floats,
    feedback: Floats32,
    step_limit: float,
    control_s: float,
    discount: float,
    by_actions: Floats32,
) -> None:
    """Fill `by_actions` with the gradient of the steps' costs times their `weights`. Steps are on the first axis.

    `by_relays` holds slopes of any further cost by the relays' voltages, and `feedback` each action's by the signals.
    """
    steps, envs, agents = by_actions.shape
    quick, slow, q_rate = min(control_s / QUICK_S, 1.0), min(control_s / SLOW_S, 1.0), min(control_s / Q_MEAN_S, 1.0)
    for env in range(envs):
        # Adjoints of the controls, of the readings before each step, and of the signals that are remembered.
        controls, readings = np.zeros(slopes.readings.shape[2]), np.zeros((steps + 1, agents))
        memory = np.zeros((agents, SIGNALS))
        for step in range(steps - 1, -1, -1):
            weight = weights[step, env]
            for agent in range(agents):
                for control in range(len(controls)):
                    controls[control] += readings[step + 1, agent] * slopes.readings[env, agent, control]
            for relay in range(len(controls) - agents):
                row, tap = slopes.relays[env, relay], agents + relay
                by_relay, by_move = weight * by_relays[step, env, relay], played.by_tap_moves[step, env, relay]
                if by_move and row[tap]:
                    by_relay -= (controls[tap] + weight * by_move) / row[tap]
                for control in range(len(controls)):
                    controls[control] += by_relay * row[control]
            for control in range(len(controls)):
                controls[control] = discount * controls[control] + weight * played.by_controls[step, env, control]

            for agent in range(agents):
                own, later = feedback[step, env, agent], memory[agent]
                by_dq = later[LAST_ACTION] / step_limit + weight * played.by_dq[step, env, agent]
                action, moved = (controls[agent] + by_dq) * step_limit, played.last_action[step, env, agent]
                if played.at_rating[step, env, agent]:
                    controls[agent], action = -by_dq, 0.0
                # An action past its limit is still drawn back where that would help, or it could never return.
                by_actions[step, env, agent] = action if abs(moved) < 1 - 1e-9 or action * moved > 0 else 0.0
                action *= abs(moved) < 1 - 1e-9

                later[LAST_ACTION] = action * own[LAST_ACTION]
                later[QUICK_MEAN] = (1 - quick) * later[QUICK_MEAN] + action * own[QUICK_MEAN]
                later[SLOW_MEAN] = (1 - slow) * later[SLOW_MEAN] + action * own[SLOW_MEAN]
                by_q = action * own[Q_ABOVE_MEAN] / step_limit
                later[Q_ABOVE_MEAN] = (1 - q_rate) * later[Q_ABOVE_MEAN] - by_q
                by_q += q_rate * later[Q_ABOVE_MEAN] + action * own[OWN_Q] * slopes.per_rating[env, agent]
                controls[agent] += by_q
                read = step - slopes.delays[env, agent]
                readings[max(read, 0), agent] += quick * later[QUICK_MEAN] + slow * later[SLOW_MEAN]
                for age in range(EARLIER + 1):
                    readings[max(read - age, 0), agent] += action * own[READING + age]
