"""AC power flow on a balanced radial feeder."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.power_flow import LINK, PowerFlow
from dcvolt_gym.grid.radial import ac
from dcvolt_gym.grid.sensitivities import RadialSensitivities
from dcvolt_gym.sim.physics.base import NO_TAPS, Physics, Solver, own, tiles_for
from dcvolt_gym.sim.step.layout import ACTIVE, FAILED, HELD, LOADING, LOSSES
from dcvolt_gym.support.arrays import Floats, Ints, Records
from dcvolt_gym.support.lanes import LANES, aligned_zeros, entry, put, spread


class RadialPhysics(Physics):
    model: RadialSensitivities

    def flow(self, loads: Floats, q: Floats, taps: Floats = NO_TAPS, *, loading: bool = False) -> PowerFlow:
        feeder, (p_pattern, q_pattern) = self.model.grid, self.model.patterns
        p_load = feeder.p_load[:, None] + p_pattern @ loads
        q_load = feeder.q_load[:, None] + q_pattern @ loads - self.model.at_buses(q)
        return ac.solve_ac(feeder, p_load, q_load, loading=loading)

    def solver(self, envs: int, varied: bool) -> Solver:
        model, feeder, feeders = self.model, self.model.grid, envs if varied else 1
        lines = ac.line_table(feeder)
        return RadialSolver(
            parent=feeder.parent.astype(np.int64),
            lines=aligned_zeros(tiles_for(envs), *lines.shape) if varied else lines[None],
            links=np.tile(self._links(np.arange(len(feeder))), (feeders, 1)),
            positions=np.tile(model.positions, (feeders, 1)),
            slack=np.full(feeders, feeder.slack_voltage**2),
            squared=np.add(squared := aligned_zeros(tiles_for(envs), len(feeder)), 1.0, out=squared),
            rated=feeder.ratings is not None,
        )

    def install(self, solver: "RadialSolver", env: int, rows: Ints) -> None:
        lane, links = solver.lines[env // LANES, :, :, env % LANES], self._links(rows)
        lane[:] = solver.links[env] = 0
        lane[:, rows] = ac.line_table(self.model.grid)
        solver.links[env, : len(links)], solver.positions[env] = links, rows[self.model.positions]
        solver.slack[env] = self.model.grid.slack_voltage**2

    def _links(self, rows: Ints) -> Records:
        feeder, devices = self.model.grid, enumerate(self.model.devices)
        return np.array(
            [(at, rows[feeder.position(bus)], power.real, power.imag) for at, (bus, power) in devices], LINK
        )


class RadialSolver(NamedTuple):
    parent: Ints
    lines: Floats  # a line table for all tiles, or one with lanes for each
    links: Records  # these three are for all envs, or for each
    positions: Ints  # of the inverters
    slack: Floats  # squared
    squared: Floats  # each tile's latest voltages, from which the next sample starts
    rated: bool

    def hold(self, tile: int, q: Floats, work: Floats, tally: Floats, opening: bool) -> None:
        held, lines = work[HELD], self.lines[own(self.lines, tile)]
        for bus in range(len(held)):
            put(held, bus, entry(lines[ac.Q_NOMINAL], bus))
        for lane in range(LANES):
            if tally[ACTIVE, lane]:
                positions = self.positions[own(self.positions, tile * LANES + lane)]
                for agent in range(len(q)):
                    held[positions[agent], lane] -= q[agent, lane]
                for bus in range(len(held) if opening else 0):
                    self.squared[tile, bus, lane] = self.slack[own(self.slack, tile * LANES + lane)]

    def solve(self, tile: int, levels: Floats, work: Floats, tally: Floats) -> None:
        lines, p_load, q_load = self.lines[own(self.lines, tile)], work[ac.P_LOAD], work[ac.Q_LOAD]
        drift, active = entry(levels, len(levels) - 1), entry(tally, ACTIVE)
        for bus in range(1, len(p_load)):
            p = entry(lines[ac.P_NOMINAL], bus)
            put(p_load, bus, p + p * drift)
            put(q_load, bus, entry(work[HELD], bus) + entry(lines[ac.Q_NOMINAL], bus) * drift)
        for lane in range(LANES):
            if tally[ACTIVE, lane]:
                for link in self.links[own(self.links, tile * LANES + lane)]:
                    p_load[link["place"], lane] += link["p"] * levels[link["device"], lane]
                    q_load[link["place"], lane] += link["q"] * levels[link["device"], lane]
        solved, supplied = ac.sweep_ac(self.parent, lines, ac.TOLERANCE, self.squared[tile], work, active)
        consumed = spread(0.0)
        for bus in range(1, len(p_load)):
            consumed = consumed + entry(p_load, bus)
        put(tally, LOSSES, entry(tally, LOSSES) + (supplied - consumed))
        put(tally, FAILED, entry(tally, FAILED) + (active - solved))

    def read_loading(self, tile: int, work: Floats, tally: Floats) -> None:
        if self.rated:
            put(
                tally,
                LOADING,
                ac.find_loading(self.parent, self.lines[own(self.lines, tile)], self.squared[tile], work),
            )
