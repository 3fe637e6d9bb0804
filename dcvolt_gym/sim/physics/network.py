"""AC power flow on a network, with each env's own taps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dcvolt_gym.grid.network import kernels
from dcvolt_gym.grid.network.model import PHASES
from dcvolt_gym.grid.network.pattern import Indices
from dcvolt_gym.grid.network.regulators import MOST_ROUNDS, RELAY_PERIOD_S, move_to, regulate, settle
from dcvolt_gym.grid.power_flow import LINK, PowerFlow
from dcvolt_gym.grid.sensitivities import NetworkSensitivities
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.physics.base import NO_TAPS, Physics, Solver, own, tiles_for
from dcvolt_gym.sim.step.layout import ACTIVE, FAILED, LOADING, LOSSES, SAMPLE, SCRATCH, TAP_STEPS, VOLTAGE
from dcvolt_gym.support.arrays import Floats, Ints, Records
from dcvolt_gym.support.jit import inner_kernel
from dcvolt_gym.support.lanes import LANES, aligned_zeros, entry, put

FEWEST_SIDE_BY_SIDE = 4  # fewer envs are solved faster one at a time
SAMPLES_PER_READING = round(RELAY_PERIOD_S / SAMPLE_S)
SOLVED, DRAWN = SCRATCH, SCRATCH + 1


class NetworkPhysics(Physics):
    model: NetworkSensitivities

    def flow(self, loads: Floats, q: Floats, taps: Floats = NO_TAPS, *, loading: bool = False) -> PowerFlow:
        return self.model.circuit.flow(self.model.levels(loads, q), taps if len(taps) else None, loading=loading)

    def settled_taps(self, loads: Floats, q: Floats) -> Floats:
        return self.model.circuit.settled_taps(self.model.levels(loads, q)) if self.model.grid.regulators else NO_TAPS

    def solver(self, envs: int, varied: bool) -> Solver:
        model, circuit, feeders = self.model, self.model.circuit, envs if varied else 1
        rows = len(circuit.state)
        solver = NetworkSolver(
            indices=circuit.pattern.indices,
            states=aligned_zeros(tiles_for(envs), rows) if envs >= FEWEST_SIDE_BY_SIDE else np.zeros((1, rows, envs)),
            terminals=np.zeros((feeders, len(circuit.terminals)), circuit.terminals.dtype),
            terms=np.zeros((feeders, len(circuit.terms)), circuit.terms.dtype),
            source_links=np.zeros((feeders, len(PHASES) * len(model.devices)), LINK),
            inverter_links=np.zeros((feeders, len(PHASES) * model.agents), LINK),
            first_relays=np.zeros((feeders, len(circuit.relays)), circuit.relays.dtype),
            relays=np.zeros((envs, len(circuit.relays)), circuit.relays.dtype),
            q=aligned_zeros(tiles_for(envs), model.agents),
        )
        solver.states[:] = circuit.state[:, None]
        if not varied:
            self._fill(solver, 0)
        return solver

    def install(self, solver: "NetworkSolver", env: int, rows: Ints) -> None:
        solver.states[env // LANES, :, env % LANES] = self.model.circuit.state
        self._fill(solver, env)

    def relays(self, solver: "NetworkSolver", envs: int) -> Records:
        return solver.relays

    @contextmanager
    def taps_held(self, solver: "NetworkSolver", env: int, taps: Floats) -> Iterator[None]:
        relays = solver.first_relays[env % len(solver.first_relays), : len(taps)]
        relays[:] = self.model.circuit.held_at(taps)
        yield
        relays[:] = self.model.circuit.nominal_relays

    def _fill(self, solver: "NetworkSolver", feeder: int) -> None:
        circuit, sources = self.model.circuit, len(self.model.devices)
        devices = circuit.links["device"]
        inverter_links = circuit.links[(devices >= sources) & (devices < sources + self.model.agents)]
        inverter_links["device"] -= sources
        for table, content in (
            (solver.terminals, circuit.terminals),
            (solver.terms, circuit.terms),
            (solver.source_links, circuit.links[devices < sources]),
            (solver.inverter_links, inverter_links),
            (solver.first_relays, circuit.nominal_relays),
        ):
            table[feeder, : len(content)], table[feeder, len(content) :] = content, 0  # rows of zeros do nothing


class NetworkSolver(NamedTuple):
    indices: Indices
    states: Floats  # (tiles, rows, lanes)
    terminals: Records  # these five are for all envs, or for each
    terms: Records
    source_links: Records
    inverter_links: Records
    first_relays: Records
    relays: Records
    q: Floats

    def hold(self, tile: int, q: Floats, work: Floats, tally: Floats, opening: bool) -> None:
        for agent in range(len(q)):
            put(self.q[tile], agent, entry(q, agent))
        for lane in range(LANES if opening else 0):
            if tally[ACTIVE, lane]:
                env, state = tile * LANES + lane, self.states[tile, :, lane]
                for relay in range(self.relays.shape[1]):
                    self.relays[env, relay] = self.first_relays[own(self.first_relays, env)][relay]
                    move_to(self.relays[env, relay], self.relays[env, relay]["tap"])
                kernels.factor(self.indices, state, self.terms[own(self.terms, env)], self.relays[env])
                kernels.start_unloaded(self.indices, state)

    def solve(self, tile: int, levels: Floats, work: Floats, tally: Floats) -> None:
        indices, states, active = self.indices, self.states[tile], 0.0
        for lane in range(LANES):
            active += tally[ACTIVE, lane]
        together = active >= FEWEST_SIDE_BY_SIDE  # never at an opening, which is one env's
        if together:
            kernels.scale_loads(indices, states, entry(levels, len(levels) - 1))
        for lane in range(LANES):
            if tally[ACTIVE, lane]:
                if not together:
                    kernels.scale_loads(indices, states[:, lane], levels[-1, lane])
                for link in self.source_links[own(self.source_links, tile * LANES + lane)]:
                    kernels.add_power(indices, states[:, lane], link, levels[link["device"], lane])
                for link in self.inverter_links[own(self.inverter_links, tile * LANES + lane)]:
                    kernels.add_power(indices, states[:, lane], link, self.q[tile, link["device"], lane])
        if together:
            solved, drawn = kernels.iterate(indices, states, kernels.TOLERANCE, entry(tally, ACTIVE))
            put(tally, SOLVED, solved)
            put(tally, DRAWN, drawn)
        for lane in range(LANES):
            if tally[ACTIVE, lane]:
                _finish(self, tile * LANES + lane, states[:, lane], tally[:, lane], together)
                if not together:
                    kernels.show_voltages(indices, states[:, lane], tally[SOLVED, lane], work[VOLTAGE, :, lane])
        if together:
            kernels.show_voltages(indices, states, entry(tally, SOLVED), work[VOLTAGE])

    def read_loading(self, tile: int, work: Floats, tally: Floats) -> None:
        for lane in range(LANES):
            if tally[ACTIVE, lane] and not tally[FAILED, lane]:
                env, voltages = tile * LANES + lane, self.states[tile, self.indices.parts[0]["voltages"] :, lane]
                for terminal in self.terminals[own(self.terminals, env)]:
                    share = kernels.loading_of(terminal, self.terms[own(self.terms, env)], self.relays[env], voltages)
                    tally[LOADING, lane] = max(tally[LOADING, lane], share)


@inner_kernel
def _finish(solver: NetworkSolver, env: int, state: Floats, tally: Floats, is_solved: bool) -> None:
    """Finish solving one env's sample: taps that are due move, and it is solved again."""
    indices, relays = solver.indices, solver.relays[env]
    terminals, terms = solver.terminals[own(solver.terminals, env)], solver.terms[own(solver.terms, env)]
    solved, drawn = tally[SOLVED], tally[DRAWN]
    if tally[SAMPLE] == 0:
        solved, drawn = settle(indices, state, terminals, terms, relays, kernels.TOLERANCE)
    elif not is_solved:
        solved, drawn = kernels.iterate(indices, state, kernels.TOLERANCE, 1.0)
    for _ in range(MOST_ROUNDS if len(relays) and int(tally[SAMPLE]) % SAMPLES_PER_READING == 0 else 0):
        moved = regulate(indices, state, terminals, terms, relays, tally[SAMPLE] * SAMPLE_S) if solved else 0
        if not moved:
            break
        tally[TAP_STEPS] += moved
        solved, drawn = kernels.iterate(indices, state, kernels.TOLERANCE, 1.0)
    tally[SOLVED] = solved
    if solved:
        tally[LOSSES] += kernels.supplied(terminals, terms, relays, state[indices.parts[0]["voltages"] :]) - drawn
    else:
        tally[FAILED] += 1.0
        kernels.start_unloaded(indices, state)
