"""The clairvoyant optimum, as a policy that replays its plan."""

import numpy as np
from threadpoolctl import threadpool_limits

from dcvolt_gym.control.all_rows import ALL_KINDS
from dcvolt_gym.control.bound.batteries import plan_sites
from dcvolt_gym.control.bound.convex import Problem, solve
from dcvolt_gym.control.policy import Context, NotApplicable
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.sim.episode import Episode, headroom
from dcvolt_gym.sim.objective import BATTERY, DQ, RAMP, TAPS, VOLTAGE
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32

LARGEST_PROBLEM = 10**8  # steps x buses x the larger of agents and samples per step
PLANNED_TERMS = (VOLTAGE, TAPS, DQ, RAMP, BATTERY)
LINEARISATIONS = 4
TAP_ROUNDS = 2  # of those, with the taps as unknowns too
TAP_SCALE, TAP_STIFFNESS = 0.01, 1e5  # a tap as a variable like q, whose changes in time cost too much to make
TAP_GAP = 1e-8  # the taps are rounded anyway, and so stiff a problem cannot be solved to the last digit
NO_MOVE = 1e-8  # p.u.; smaller changes are the solver's rounding


class Bound:
    """A privileged policy that knows the whole episode. It is exact on the linear model, and an estimate on AC.

    It switches regulators' relays off, and holds the taps at their best fixed positions. Batteries are planned
    first, for their own terms, and the inverters then for the draws, which makes it an estimate too.
    """

    kinds = ALL_KINDS

    def reset(self, context: Context) -> None:
        self._time = 0

    def foresee(self, simulator: Simulator) -> None:
        plant = simulator.plant
        if unknown := [term.name for term in plant.objective if term not in PLANNED_TERMS]:
            raise NotApplicable(f"the bound cannot plan for the objective's term '{unknown[0]}'.")
        nodes = len(plant.skeleton.feeder)
        if plant.steps * nodes * max(plant.inverters, plant.samples_per_step) > LARGEST_PROBLEM:
            raise NotApplicable("the bound's problem is too large. Use a shorter episode or fewer inverters.")
        self._actions = np.empty((plant.steps, simulator.envs, plant.agents))
        with threadpool_limits(1):  # threads only slow such small blocks down
            if sites := plan_sites(simulator) if plant.has_site_devices else None:
                self._actions[..., plant.inverters :] = sites.actions
            for env in range(simulator.envs):
                own, episode = simulator.plant_of(env), simulator.episode(env)
                if sites:
                    episode = episode._replace(loads=sites.levels[env, : own.sources])
                moves, taps = plan(own, episode, sites.added_q[env] if sites else None)
                self._actions[:, env, : plant.inverters] = moves / plant.scenario.inverters.step_limit
                if len(taps):
                    simulator.hold_taps(env, taps)

    def act(self, observation: Floats32) -> Floats:
        self._time += 1
        actions: Floats = self._actions[self._time - 1]
        return actions


def plan(plant: Plant, episode: Episode, added_q: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the best changes of `q`, `(steps, inverters)`, and taps. The unscored start gets them into position.

    `added_q` is what compensators add in each sample after the first.
    """
    first = plant.unscored_steps
    added = np.zeros((plant.inverters, 1)) if added_q is None else added_q[first * plant.samples_per_step :].T
    lowest, highest = _reach(plant, episode)
    problem = _linear_problem(plant, episode, added, lowest, highest)
    taps = plant.physics.settled_taps(episode.loads.mean(axis=1), episode.q_start)
    if len(taps):
        q = np.clip(episode.q_start, problem.lowest, problem.highest)
        for _ in range(TAP_ROUNDS):
            q, taps = _best_taps(plant, episode, added, problem, q, taps)
    else:
        q = solve(problem)
    for _ in range(0 if plant.physics.linear else LINEARISATIONS - TAP_ROUNDS * bool(len(taps))):
        q = solve(_linearised(plant, episode, added, problem, q, taps))

    path = np.concatenate([np.empty((first, plant.inverters)), q])
    for step in range(first - 1, -1, -1):
        path[step] = np.clip(path[step + 1], lowest[step], highest[step])
    moves = np.diff(path, axis=0)
    return np.where(np.abs(moves) > NO_MOVE, moves, 0.0), taps


def _linear_problem(plant: Plant, episode: Episode, added: Floats, lowest: Floats, highest: Floats) -> Problem:
    first, limit = plant.unscored_steps, plant.scenario.inverters.step_limit
    # Shrinking headroom forces q down, faster than the step limit if need be.
    forced = np.maximum(np.maximum(highest[:-1] - highest[1:], lowest[1:] - lowest[:-1]), 0.0)
    counted = np.full((plant.steps, plant.inverters), (DQ.weight / VOLTAGE.weight) ** 2)
    if episode.outage:
        counted[episode.outage.first_step : episode.outage.end_step, episode.outage.agent] = 0.0
    model, scored = plant.model, plant.feeder.scored
    open_loop = model.nominal[scored] - plant.band.centre + _scored_loads(plant, episode).T @ model.rise[scored].T
    open_loop += (model.slope[scored] @ added).T
    return Problem(
        open_loop=open_loop.reshape(plant.steps - first, plant.samples_per_step, -1),
        slope=model.slope[scored][None],
        lowest=lowest[first:],
        highest=highest[first:],
        rate=np.maximum(limit, forced)[first:] * (1 + 1e-9),  # so that a forced move lies strictly inside
        counted=counted[first:],
        half_band=plant.band.half_width,
    )


def _scored_loads(plant: Plant, episode: Episode) -> Floats:
    return episode.loads[:, 1 + plant.unscored_steps * plant.samples_per_step :]


def _room(plant: Plant, episode: Episode) -> Floats:
    """Return the largest `|q|` in each step."""
    peaks = episode.loads[:, 1:].reshape(plant.sources, plant.steps, -1).max(axis=2).T
    room = headroom(plant, peaks).copy()
    if episode.outage:
        room[episode.outage.first_step : episode.outage.end_step, episode.outage.agent] = 0.0
    return room


def _reach(plant: Plant, episode: Episode) -> tuple[Floats, Floats]:
    """Return the lowest and highest `q` that each inverter can have reached, before the first step and after each."""
    ends = np.empty((plant.steps + 1, 2, plant.inverters))
    ends[0], outward = episode.q_start, np.array([[-1.0], [1.0]]) * plant.scenario.inverters.step_limit
    for step, largest in enumerate(_room(plant, episode)):
        ends[step + 1] = np.minimum(np.maximum(ends[step] + outward, -largest), largest)
    return ends[:, 0], ends[:, 1]


def _linearised(plant: Plant, episode: Episode, added: Floats, problem: Problem, q: Floats, taps: Floats) -> Problem:
    """Return the problem with AC voltages at `q`, and their slopes at each step's mean load."""
    scored = plant.feeder.scored
    flow = plant.physics.flow(
        _scored_loads(plant, episode), q[1:].T.repeat(plant.samples_per_step, axis=1) + added, taps
    )
    middle, slope = plant.physics.linearised(_step_loads(plant, episode), q[1:].T, taps)
    slope = np.where(middle.solved[:, None, None], slope[:, scored], problem.slope)
    errors = flow.voltages[scored].T.reshape(problem.open_loop.shape) - plant.band.centre
    open_loop = errors - (slope @ q[1:, :, None]).transpose(0, 2, 1)
    return problem._replace(open_loop=np.ascontiguousarray(open_loop), slope=slope)


def _step_loads(plant: Plant, episode: Episode) -> Floats:
    loads: Floats = _scored_loads(plant, episode).reshape(plant.sources, -1, plant.samples_per_step).mean(axis=2)
    return loads


def _best_taps(
    plant: Plant, episode: Episode, added: Floats, problem: Problem, q: Floats, taps: Floats
) -> tuple[Floats, Floats]:
    """Solve the problem once with each tap as one more unknown, the same at every step and then rounded."""
    network, loads = plant.feeder, _step_loads(plant, episode)
    assert isinstance(network, Network)
    changers = [network.elements[regulator.element].tap_changer for regulator in network.regulators]
    ends = np.array([(changer.lowest, changer.highest) for changer in changers if changer]).T
    # Inward, since a tap cannot be tried past its end.
    nudges = np.diag(np.where(taps < ends[1], 1.0, -1.0))
    here, *nudged = (
        plant.physics.flow(loads, q[1:].T, each).voltages[network.scored].T for each in (taps, *taps + nudges)
    )
    per_tap = np.stack([there - here for there in nudged], axis=-1) * nudges.diagonal()
    problem = _linearised(plant, episode, added, problem, q, taps)

    def with_taps(own: Floats, value: Floats | float) -> Floats:
        return np.concatenate([own, np.broadcast_to(value, (*own.shape[:-1], len(taps)))], axis=-1)

    lowest, highest = TAP_SCALE * (ends - taps)
    solution = solve(
        problem._replace(
            slope=with_taps(problem.slope, per_tap / TAP_SCALE),
            lowest=with_taps(problem.lowest, lowest),
            highest=with_taps(problem.highest, highest),
            rate=with_taps(problem.rate, 1.0),
            counted=with_taps(problem.counted, TAP_STIFFNESS),
        ),
        TAP_GAP,
    )
    return solution[:, : plant.inverters], np.round(taps + solution[:, plant.inverters :].mean(axis=0) / TAP_SCALE)
