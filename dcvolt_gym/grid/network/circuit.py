"""A network with devices on it, as tables that the kernels solve."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.network import kernels
from dcvolt_gym.grid.network.matrix import blocks, flatten, source_currents
from dcvolt_gym.grid.network.model import GROUND, Network
from dcvolt_gym.grid.network.pattern import Indices, Pattern, Port, port_of
from dcvolt_gym.grid.network.regulators import IDLE, RELAY, move_to, settle
from dcvolt_gym.grid.power_flow import EXACT, LINK, Device, PowerFlow
from dcvolt_gym.support.arrays import Complexes, Floats, Ints, Records
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import inlined_kernel, kernel
from dcvolt_gym.support.lanes import LANES, aligned_zeros, entry, put

NUDGE = 1e-5  # p.u. of power, for derivatives


class Circuit:
    """A network ready to solve. Levels are `(devices + 1, cases)`: each device, then the drift of its own loads.

    With a `pattern` made for a larger network, the tables are laid out for that one, and `rows` places the nodes in it.
    """

    def __init__(self, network: Network, devices: Sequence[Device] = (), pattern: Pattern | None = None) -> None:
        self.network, self.devices = network, len(devices)
        self.pattern = pattern = pattern or Pattern(network, [device.bus for device in devices])
        self.rows, self._junctions = np.arange(len(network)), np.array([*range(network.junctions), GROUND])
        if pattern.network is not network:
            self.rows = np.array([pattern.rows[name] for name in network.node_names])
            own = [node.junction for node in network.nodes]
            self._junctions[own] = [pattern.network.nodes[row].junction for row in self.rows.tolist()]
        self.terms, self.terminals, self.relays = self._tables()
        self.links = self._links(devices)
        self.state = self._state()

    def flow(self, levels: Floats, taps: Floats | None = None, *, loading: bool = False) -> PowerFlow:
        """Solve with the taps held, by default where they settle at nominal load."""
        return self._solve(levels, self._start if taps is None else self._started(self.held_at(taps)), loading)

    def settled_taps(self, levels: Floats) -> Floats:
        """Where the taps come to rest under one case's levels, starting from where they are at nominal load."""
        taps: Floats = self._started(self.nominal_relays, levels)[1]["tap"]
        return taps

    def relay_errors(self, levels: Floats, taps: Floats) -> Floats:
        """How far each relay's voltage is above its target, in one case with the taps held."""
        errors: Floats = self._started(self.held_at(taps), levels)[1]["error"]
        return errors

    def held_at(self, taps: Floats) -> Records:
        """The relays with these taps, and with bands so wide that they never move."""
        relays = self.relays.copy()
        relays["tap"], relays["half_band"], relays["limit"] = taps, np.inf, np.inf
        return relays

    @property
    def nominal_relays(self) -> Records:
        """The relays at rest at nominal load, which is how every episode finds them."""
        return self._start[1]

    @property
    def nominal_taps(self) -> Floats:
        taps: Floats = self.nominal_relays["tap"]
        return taps

    @property
    def nominal_phasors(self) -> Complexes:
        """The complex voltage of each junction at nominal load, and last that of ground."""
        parts = self.pattern.indices.parts[0]
        by_rank = self._start[0][parts["voltages"] : parts["currents"]].view(complex)
        phasors: Complexes = by_rank[self.pattern.rank[self._junctions]]
        return phasors

    def response(self, changes: Floats) -> Floats:
        """The derivative of the voltages along each case of `changes`, at nominal load."""
        flow = self.flow(NUDGE * np.concatenate([changes, -changes], axis=1))
        if not flow.solved.all():
            raise InputError(
                f"{self.network.name} has no AC solution at nominal load. Check the units of its loads and impedances."
            )
        up, down = np.split(flow.voltages, 2, axis=1)
        slopes: Floats = (up - down) / (2 * NUDGE)
        return slopes

    @cached_property
    def _start(self) -> tuple[Floats, Records]:
        return self._started(self.relays, np.zeros(self.devices + 1))

    def _started(self, relays: Records, levels: Floats | None = None) -> tuple[Floats, Records]:
        """A factored state and a copy of these relays, settled under `levels` if there are any."""
        state, relays = self.state.copy(), relays.copy()
        case = np.empty(0) if levels is None else np.array(levels, np.float64)
        _start(self.pattern.indices, state.reshape(-1, 1), self.terminals, self.terms, relays, self.links, case)
        return state, relays

    def _solve(self, levels: Floats, start: tuple[Floats, Records], loading: bool) -> PowerFlow:
        indices, cases = self.pattern.indices, levels.shape[1]
        state, shown = aligned_zeros(len(self.state)), aligned_zeros(len(indices.shown) + 3)
        state[:] = start[0][:, None]
        voltages, losses = np.empty((len(indices.shown), cases)), np.empty((2, cases))
        shares = np.zeros((len(self.network.elements) * loading, cases))
        tables = (self.terminals, self.terms, start[1], self.links)
        _solve(indices, start[0], state, shown, *tables, np.array(levels, float, order="C"), voltages, losses, shares)
        return PowerFlow(voltages[self.rows], losses[0], losses[1] > 0, shares if loading else None)

    def _rank(self, junctions: Ints | Sequence[int]) -> Ints:
        ranks: Ints = self.pattern.rank[self._junctions[junctions]]
        return ranks

    def _tables(self) -> tuple[Records, Records, Records]:
        network, listed = self.network, list(blocks(self.network))
        rows, columns, values = flatten(listed)
        sizes = np.array([len(junctions) for junctions, _ in listed])
        first_terms, first_terminals = np.cumsum(sizes**2) - sizes**2, np.cumsum(sizes) - sizes
        terms = np.zeros(len(values), kernels.TERM)
        terms["junction"], terms["real"], terms["imag"] = self._rank(columns), values.real, values.imag
        entries = self.pattern.entries(self._rank(rows), self._rank(columns))
        terms["entry"] = np.where((rows == GROUND) | (columns == GROUND), -1, entries)

        widths = np.repeat(sizes, sizes)[: sizes[: len(network.elements)].sum()]
        terminals = np.zeros(len(widths), kernels.TERMINAL)
        terminals["first"], terminals["end"] = np.cumsum(widths) - widths, np.cumsum(widths)
        junctions = rows[terminals["first"]]
        terminals["junction"] = self._rank(junctions)
        terminals["element"] = np.repeat(np.arange(len(sizes)), sizes)[: len(widths)]
        terminals["at_source"] = np.isin(junctions, [at for source in network.sources for at in source.junctions])
        for first, element in zip(first_terminals.tolist(), network.elements, strict=False):
            if element.ratings is not None:
                terminals["per_rating"][first : first + len(element.ratings)] = 1 / element.ratings
        order = np.argsort(~terminals["at_source"], kind="stable")
        places = np.argsort(order)

        relays = np.zeros(len(network.regulators), RELAY)
        for number, setting in enumerate(network.regulators):
            changer, size = network.elements[setting.element].tap_changer, sizes[setting.element]
            assert changer is not None
            tapped = np.bincount(changer.terminals, minlength=size)
            own = terms[first_terms[setting.element] :][: size**2]
            own["relay"], own["tapped"] = number, np.add.outer(tapped, tapped).ravel()
            relays[number] = (
                *self._rank([setting.junction, setting.other]),
                places[first_terminals[setting.element] + setting.terminal],
                *(setting.target, setting.band / 2, setting.per_tap),
                *(setting.compensation.real, setting.compensation.imag, setting.delay_s, setting.tap_delay_s),
                *(setting.most_at_once, setting.limit),
                *(changer.step, changer.lowest, changer.highest, 1 + changer.step * changer.position),
                *(changer.position, 1.0, 0.0, False, IDLE, 0, 0.0, 0.0),
            )
        return terms, terminals[order], relays

    def _links(self, devices: Sequence[Device]) -> Records:
        links = []
        for number, (bus, power) in enumerate(devices):
            pairs = self.pattern.connection(self.rows[list(self.network.nodes_at(bus))].tolist())
            share = power / len(pairs)
            links += [(number, self.pattern.ports[Port(*ends)], share.real, share.imag) for ends in pairs]
        return np.array(links, LINK)

    def _state(self) -> Floats:
        pattern, (parts,), there = self.pattern, self.pattern.indices.parts, self._junctions.tolist()
        state = np.zeros(parts["end"])
        loads = [load._replace(junction=there[load.junction], other=there[load.other]) for load in self.network.loads]
        ports = np.array([pattern.ports[port_of(load)] for load in loads], np.int64)
        np.add.at(state[parts["nominal"] :].view(complex), ports, [load.power for load in loads])
        junctions, currents = source_currents(self.network)
        np.add.at(state[parts["forcing"] :].view(complex), [pattern.sourced[there[at]] for at in junctions], currents)
        return state


@inlined_kernel
def _add_devices(indices: Indices, state: Floats, links: Records, levels: Floats) -> None:
    for link in links:
        kernels.add_power(indices, state, link, levels[link["device"]])


@kernel
def _start(
    indices: Indices, states: Floats, terminals: Records, terms: Records, relays: Records, links: Records, case: Floats
) -> None:
    state = states[:, 0]  # strided, like a lane of a tile, so that one compiled form serves both
    for relay in relays:
        move_to(relay, relay["tap"])
    kernels.factor(indices, state, terms, relays)
    kernels.start_unloaded(indices, state)
    if len(case):
        kernels.scale_loads(indices, state, case[-1])
        _add_devices(indices, state, links, case)
        if not settle(indices, state, terminals, terms, relays, EXACT)[0]:
            kernels.start_unloaded(indices, state)


@kernel
def _solve(
    indices: Indices,
    start: Floats,
    state: Floats,
    shown: Floats,
    terminals: Records,
    terms: Records,
    relays: Records,
    links: Records,
    levels: Floats,
    voltages: Floats,
    losses: Floats,
    loading: Floats,
) -> None:
    """Solve each case. A second row of `losses` says whether it was solved. `shown` has three rows to spare."""
    parts, solving, drift, drawn = indices.parts[0], shown[-3], shown[-2], shown[-1]
    for first in range(0, levels.shape[1], LANES):
        lanes = min(LANES, levels.shape[1] - first)
        for row in range(parts["voltages"], parts["currents"]):
            put(state, row, entry(start, row))
        for lane in range(LANES):
            solving[lane], drift[lane] = lane < lanes, levels[-1, first + min(lane, lanes - 1)]
        kernels.scale_loads(indices, state, entry(shown, len(shown) - 2))
        for lane in range(lanes):
            _add_devices(indices, state[:, lane], links, levels[:, first + lane])
        result = kernels.iterate(indices, state, EXACT, entry(shown, len(shown) - 3))
        kernels.show_voltages(indices, state, result[0], shown)
        put(shown, len(shown) - 3, result[0])
        put(shown, len(shown) - 1, result[1])
        for lane in range(lanes):
            case, own = first + lane, state[parts["voltages"] :, lane]
            for node in range(len(voltages)):
                voltages[node, case] = shown[node, lane]
            losses[1, case] = solving[lane]
            losses[0, case] = kernels.supplied(terminals, terms, relays, own) - drawn[lane] if solving[lane] else 0.0
            for terminal in terminals[: len(terminals) if len(loading) and solving[lane] else 0]:
                share = kernels.loading_of(terminal, terms, relays, own)
                loading[terminal["element"], case] = max(loading[terminal["element"], case], share)
