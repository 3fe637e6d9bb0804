"""The least cost of a known episode: a convex problem in `q`, by a primal-dual interior-point method.

    minimise    sum of excess(open_loop[t] + slope[t] @ q[t])^2  +  sum of counted[t] * (q[t] - q[t-1])^2
    subject to  lowest <= q <= highest,  |q[t] - q[t-1]| <= rate[t]

Only neighbouring steps are coupled, so each Newton step is one banded Cholesky solve.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.jit import kernel

MOST_ITERATIONS = 300
RELATIVE_GAP = 1e-5
ABSOLUTE_GAP = 1e-13
MARGIN = 1e-6  # inside the band, so that an episode which can be solved comes out at exactly 0
PINNED = 1e-9  # a variable with less room than this is held where it is


class Problem(NamedTuple):
    """The problem's data. `q` has `steps + 1` rows: row 0 is its value before the first step."""

    open_loop: Floats  # v less the band's centre, at q = 0: (steps, samples, buses)
    slope: Floats  # (steps or 1, buses, agents)
    lowest: Floats  # (steps + 1, agents)
    highest: Floats
    rate: Floats  # (steps, agents)
    counted: Floats  # (steps, agents): the weight of a change, which is 0 where it is not the controller's
    half_band: float


def solve(problem: Problem, absolute_gap: float = ABSOLUTE_GAP) -> Floats:
    """Return the optimal `q`. The path midway between `lowest` and `highest` must keep strictly within `rate`."""
    free = (problem.highest - problem.lowest > PINNED).astype(np.float64)
    q: Floats = (problem.lowest + problem.highest) / 2
    slack = _slacks(problem, q, free)
    cost, gradient, outside = _objective(problem, q)
    barrier = (cost + 1e-6) / slack.size
    dual = barrier / slack
    for _ in range(MOST_ITERATIONS):
        factor = cholesky_banded(_hessian(problem, outside, dual / slack, free), lower=True, check_finite=False)
        residual = (gradient - _from_slacks(barrier / slack)) * free
        move = -cho_solve_banded((factor, True), residual.ravel(), check_finite=False).reshape(q.shape)
        decrement = -float(np.vdot(residual, move))
        slack_move = _to_slacks(move)
        dual_move = (barrier - dual * slack_move) / slack - dual
        dual = dual + _longest_step(dual, dual_move) * dual_move

        length = _longest_step(slack, slack_move)
        for _ in range(40):
            trial = _objective(problem, q + length * move)
            change = trial[0] - cost - barrier * np.log1p(length * slack_move / slack).sum()
            if change <= -1e-4 * length * decrement:
                break
            length /= 2
        q, slack = q + length * move, slack + length * slack_move
        cost, gradient, outside = trial

        gap = barrier * slack.size
        if decrement < gap / 2:  # near enough to the central path
            if gap < RELATIVE_GAP * cost + absolute_gap:
                return q
            barrier /= 10
    raise ArithmeticError("The bound's solver did not converge.")


def _slacks(problem: Problem, q: Floats, free: Floats) -> Floats:
    """Return the room to each limit, `(4, steps + 1, agents)`. A limit that does not apply gets a constant."""
    slack: Floats = np.ones((4, *q.shape))
    slack[0], slack[1] = np.where(free, q - problem.lowest, 1.0), np.where(free, problem.highest - q, 1.0)
    change = np.diff(q, axis=0)
    slack[2, 1:], slack[3, 1:] = problem.rate + change, problem.rate - change
    return slack


def _to_slacks(move: Floats) -> Floats:
    change = np.diff(move, axis=0, prepend=move[:1])
    return np.stack([move, -move, change, -change])


def _from_slacks(weights: Floats) -> Floats:
    """Apply the transpose of `_to_slacks`."""
    total: Floats = weights[0] - weights[1] + _from_changes(weights[2, 1:] - weights[3, 1:])
    return total


def _from_changes(weights: Floats) -> Floats:
    return -np.diff(weights, axis=0, prepend=0.0, append=0.0)


def _longest_step(values: Floats, move: Floats) -> float:
    return 0.995 / max(float((-move / values).max()), 0.995)


def _objective(problem: Problem, q: Floats) -> tuple[float, Floats, Floats]:
    """Return the cost, its gradient, and how many samples of each step and bus are out of band."""
    rise = np.ascontiguousarray((problem.slope @ q[1:, :, None])[..., 0])
    excesses, outside = np.zeros_like(rise), np.zeros_like(rise)
    squares = np.zeros(rise.shape[1])
    _sum_excess(problem.open_loop, rise, problem.half_band - MARGIN, squares, excesses, outside)
    change = np.diff(q, axis=0)
    weighted = problem.counted * change
    gradient = 2 * _from_changes(weighted)
    gradient[1:] += 2 * (excesses[:, None] @ problem.slope)[:, 0]
    return float(squares.sum() + np.vdot(weighted, change)), gradient, outside


@kernel
def _sum_excess(
    open_loop: Floats, rise: Floats, edge: float, squares: Floats, excesses: Floats, outside: Floats
) -> None:
    for step in range(open_loop.shape[0]):
        for sample in range(open_loop.shape[1]):
            for bus in range(open_loop.shape[2]):
                voltage = open_loop[step, sample, bus] + rise[step, bus]
                excess = voltage - min(max(voltage, -edge), edge)
                squares[bus] += excess * excess
                excesses[step, bus] += excess
                outside[step, bus] += excess != 0.0


def _hessian(problem: Problem, outside: Floats, stiffness: Floats, free: Floats) -> Floats:
    """Return the Hessian in LAPACK's lower banded form, with the variables ordered by step and then by agent."""
    rows, agents = free.shape
    blocks = 2 * (problem.slope.transpose(0, 2, 1) * outside[:, None]) @ problem.slope
    blocks *= free[1:, :, None] * free[1:, None]
    bands = np.zeros((agents + 1, rows, agents))
    for distance in range(agents):
        bands[distance, 1:, : agents - distance] = np.diagonal(blocks, -distance, axis1=1, axis2=2)
    coupling = 2 * problem.counted + stiffness[2, 1:] + stiffness[3, 1:]
    bands[0] += stiffness[0] + stiffness[1] + (1 - free)
    bands[0, 1:] += coupling
    bands[0, :-1] += coupling
    bands[0] *= 1 + 1e-13  # keeps the factor real where many q are equally good
    bands[agents, :-1] = -coupling * free[1:] * free[:-1]
    return bands.reshape(agents + 1, -1)
