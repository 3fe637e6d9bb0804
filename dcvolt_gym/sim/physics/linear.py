"""The linear model: by sweeps over a tree, or by a matrix where there is none or every env has its own."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.power_flow import PowerFlow
from dcvolt_gym.grid.radial.linear import sweep_linear
from dcvolt_gym.grid.sensitivities import RadialSensitivities
from dcvolt_gym.sim.physics.base import NO_TAPS, Physics, Solver, own, tiles_for
from dcvolt_gym.sim.step.layout import HELD, VOLTAGE
from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.jit import inlined_kernel
from dcvolt_gym.support.lanes import LANES, aligned_zeros, entry, put


class LinearPhysics(Physics):
    linear = True

    def flow(self, loads: Floats, q: Floats, taps: Floats = NO_TAPS, *, loading: bool = False) -> PowerFlow:
        voltages = self.model.nominal[:, None] + self.model.rise @ loads + self.model.lift(q)
        return PowerFlow(voltages, np.zeros(q.shape[1]), np.ones(q.shape[1], bool))

    def solver(self, envs: int, varied: bool) -> Solver:
        model = self.model
        if varied:
            return MatrixSolver(aligned_zeros(tiles_for(envs), 1 + model.agents + model.sources, len(model.grid)))
        if isinstance(model, RadialSensitivities):
            weights = np.array([model.grid.x, model.nominal, *model.rise.T])
            return TreeSolver(model.grid.parent.astype(np.int64), model.positions, weights)
        return MatrixSolver(self._weights()[None])

    def install(self, solver: "MatrixSolver", env: int, rows: Ints) -> None:
        lane, weights = solver.weights[env // LANES, :, :, env % LANES], self._weights()
        lane[:] = 0.0
        lane[: len(weights), rows] = weights

    def _weights(self) -> Floats:
        return np.array([self.model.nominal, *self.model.slope.T, *self.model.rise.T])


class TreeSolver(NamedTuple):
    parent: Ints
    positions: Ints  # of the inverters
    weights: Floats  # by bus: the reactances, the nominal voltages, and each source's rise

    def hold(self, tile: int, q: Floats, work: Floats, tally: Floats, opening: bool) -> None:
        held = work[HELD]
        for bus in range(len(held)):
            put(held, bus, 0.0)
        for agent in range(len(q)):
            put(held, self.positions[agent], entry(q, agent))
        sweep_linear(self.parent, self.weights[0], held)
        for bus in range(len(held)):
            put(held, bus, self.weights[1, bus] + entry(held, bus))

    def solve(self, tile: int, levels: Floats, work: Floats, tally: Floats) -> None:
        _add_products(work[HELD], self.weights[2:], levels, work[VOLTAGE])

    def read_loading(self, tile: int, work: Floats, tally: Floats) -> None:
        pass


class MatrixSolver(NamedTuple):
    weights: Floats  # for all tiles, or with lanes for each, by node: the nominal voltages, the slopes, and the rises

    def hold(self, tile: int, q: Floats, work: Floats, tally: Floats, opening: bool) -> None:
        weights = self.weights[own(self.weights, tile)]
        _add_products(weights[0], weights[1 : 1 + len(q)], q, work[HELD])

    def solve(self, tile: int, levels: Floats, work: Floats, tally: Floats) -> None:
        weights = self.weights[own(self.weights, tile)]
        _add_products(work[HELD], weights[len(weights) - len(levels) + 1 :], levels, work[VOLTAGE])

    def read_loading(self, tile: int, work: Floats, tally: Floats) -> None:
        pass


@inlined_kernel
def _add_products(start: Floats, weights: Floats, levels: Floats, total: Floats) -> None:
    level = entry(levels, 0)
    for node in range(len(total)):
        put(total, node, entry(start, node) + entry(weights[0], node) * level)
    for row in range(1, len(weights) - 1, 2):  # in pairs, which halves the stores
        level, other = entry(levels, row), entry(levels, row + 1)
        for node in range(len(total)):
            sum_so_far = entry(total, node) + entry(weights[row], node) * level
            put(total, node, sum_so_far + entry(weights[row + 1], node) * other)
    if len(weights) % 2 == 0:
        last, level = weights[len(weights) - 1], entry(levels, len(weights) - 1)
        for node in range(len(total)):
            put(total, node, entry(total, node) + entry(last, node) * level)
