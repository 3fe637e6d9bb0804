"""The clairvoyant optimum, as a policy that replays its plan."""

import numpy as np
from threadpoolctl import threadpool_limits

from dcvolt_gym.control.convex import Problem, solve
from dcvolt_gym.control.policy import Context, NotApplicable
from dcvolt_gym.grid.linear import sensitivity
from dcvolt_gym.sim.episode import Episode, headroom
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32

LARGEST_PROBLEM = 10**8  # steps x buses x the larger of agents and samples per step
LINEARISATIONS = 4
NO_MOVE = 1e-8  # p.u.; smaller changes are the solver's rounding


class Bound:
    """Privileged: it knows the whole episode. Exact on the linear model, and an estimate on AC."""

    def reset(self, context: Context) -> None:
        self._time = 0

    def foresee(self, simulator: Simulator) -> None:
        plant = simulator.plant
        if plant.steps * len(plant.feeder) * max(plant.agents, plant.samples_per_step) > LARGEST_PROBLEM:
            raise NotApplicable("the bound's problem is too large. Use a shorter episode or fewer inverters.")
        with threadpool_limits(1):  # threads only slow such small blocks down
            plans = [plan(plant, simulator.episode(env)) for env in range(simulator.envs)]
        self._actions = np.stack(plans, axis=1) / plant.scenario.inverters.step_limit

    def act(self, observation: Floats32) -> Floats:
        self._time += 1
        actions: Floats = self._actions[self._time - 1]
        return actions


def plan(plant: Plant, episode: Episode) -> Floats:
    """The best changes of `q`, `(steps, agents)`. The unscored start is spent on getting into position."""
    first = plant.unscored_steps
    lowest, highest = _reach(plant, episode)
    problem = _linear_problem(plant, episode, lowest, highest)
    q = solve(problem)
    if plant.scenario.physics == "ac":
        for _ in range(LINEARISATIONS):
            q = solve(_linearised(plant, episode, problem, q))

    path = np.concatenate([np.empty((first, plant.agents)), q])
    for step in range(first - 1, -1, -1):
        path[step] = np.clip(path[step + 1], lowest[step], highest[step])
    moves = np.diff(path, axis=0)
    return np.where(np.abs(moves) > NO_MOVE, moves, 0.0)


def _linear_problem(plant: Plant, episode: Episode, lowest: Floats, highest: Floats) -> Problem:
    first, limit = plant.unscored_steps, plant.scenario.inverters.step_limit
    # Shrinking headroom forces q down, faster than the step limit if need be.
    forced = np.maximum(np.maximum(highest[:-1] - highest[1:], lowest[1:] - lowest[:-1]), 0.0)
    counted = np.ones((plant.steps, plant.agents))
    if episode.outage:
        counted[episode.outage.first_step : episode.outage.end_step, episode.outage.agent] = 0.0
    open_loop = plant.nominal_voltages[1:] - 1 + _scored_loads(plant, episode).T @ plant.rise_pattern[1:].T
    return Problem(
        open_loop=open_loop.reshape(plant.steps - first, plant.samples_per_step, -1),
        slope=sensitivity(plant.feeder, plant.feeder.x, plant.inverter_positions)[None, 1:],
        lowest=lowest[first:],
        highest=highest[first:],
        rate=np.maximum(limit, forced)[first:] * (1 + 1e-9),  # so that a forced move lies strictly inside
        counted=counted[first:],
    )


def _scored_loads(plant: Plant, episode: Episode) -> Floats:
    return episode.loads[:, 1 + plant.unscored_steps * plant.samples_per_step :]


def _room(plant: Plant, episode: Episode) -> Floats:
    """The largest `|q|` in each step."""
    peaks = episode.loads[:, 1:].reshape(plant.sources, plant.steps, -1).max(axis=2).T
    room = headroom(plant, peaks).copy()
    if episode.outage:
        room[episode.outage.first_step : episode.outage.end_step, episode.outage.agent] = 0.0
    return room


def _reach(plant: Plant, episode: Episode) -> tuple[Floats, Floats]:
    """The lowest and highest `q` that each inverter can have got to, before the first step and after each."""
    ends = np.empty((plant.steps + 1, 2, plant.agents))
    ends[0], outward = episode.q_start, np.array([[-1.0], [1.0]]) * plant.scenario.inverters.step_limit
    for step, largest in enumerate(_room(plant, episode)):
        ends[step + 1] = np.minimum(np.maximum(ends[step] + outward, -largest), largest)
    return ends[:, 0], ends[:, 1]


def _linearised(plant: Plant, episode: Episode, problem: Problem, q: Floats) -> Problem:
    """The problem with AC voltages at `q`, and their slopes at each step's mean load."""
    loads, steps = _scored_loads(plant, episode), len(problem.open_loop)
    flow = plant.ac_flow(loads, q[1:].T.repeat(plant.samples_per_step, axis=1))
    middle, slope = plant.ac_linearised(loads.reshape(plant.sources, steps, -1).mean(axis=2), q[1:].T)
    slope = np.where(middle.solved[:, None, None], slope[:, 1:], problem.slope)
    open_loop = flow.voltages[1:].T.reshape(problem.open_loop.shape) - 1 - (slope @ q[1:, :, None]).transpose(0, 2, 1)
    return problem._replace(open_loop=np.ascontiguousarray(open_loop), slope=slope)
