"""A feeder's linear model: how devices move its voltages, near nominal load."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.network.circuit import NUDGE, Circuit
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.grid.network.pattern import Pattern
from dcvolt_gym.grid.power_flow import Device
from dcvolt_gym.grid.radial.linear import linear_voltages, path_impedance, voltage_rise
from dcvolt_gym.support.arrays import Floats, Ints

DENSE_INVERTERS = 256
TAP_NUDGE = 0.01
_CHUNK = 64  # devices whose effect on every node is held at once


class Sensitivities(ABC):
    """`v = nominal + rise @ levels + slope @ q`, for the levels of the sources and the inverters' `q`.

    The sources are `devices`, and then, with `drift`, the change of the feeder's own loads as a share of them.
    """

    def __init__(self, grid: Grid, devices: Sequence[Device], drift: bool, inverters: Sequence[Bus]) -> None:
        self.grid, self.devices, self.drift, self.inverters = grid, tuple(devices), drift, tuple(inverters)
        self.sources, self.agents = len(devices) + drift, len(inverters)
        self.meters = [grid.nodes_at(bus) for bus in inverters]

    @property
    @abstractmethod
    def nominal(self) -> Floats:
        """The voltages at nominal load, `(nodes,)`."""

    @property
    @abstractmethod
    def rise(self) -> Floats:
        """The change of each voltage for a unit of each source, `(nodes, sources)`."""

    @abstractmethod
    def lift(self, q: Floats) -> Floats:
        """Return `slope @ q` for `(agents, cases)`, without a matrix of nodes by agents."""

    @property
    @abstractmethod
    def r_self(self) -> Floats:
        """Each inverter's `dv/dp` at its own meter."""

    @property
    @abstractmethod
    def x_self(self) -> Floats:
        """Each inverter's `dv/dq` at its own meter."""

    @property
    @abstractmethod
    def x_at_nodes(self) -> Floats:
        """The `x_self` that an inverter at each node's bus would have."""

    @cached_property
    def slope(self) -> Floats:
        """The slopes `dv/dq`, `(nodes, agents)`."""
        return self.lift(np.eye(self.agents))

    def metered(self, values: Floats) -> Floats:
        """Average values at the nodes, which are on the first axis, over each inverter's phases."""
        rows, counts = self._meter_rows
        if len(rows) == self.agents:
            return values[rows]
        sums: Floats = np.add.reduceat(values[rows], np.cumsum(counts) - counts)
        return sums / counts.reshape(-1, *[1] * (values.ndim - 1))

    @cached_property
    def reactance(self) -> Floats:
        """The theory's `X`, `(agents, agents)`: the symmetric part of how inverters move each other's readings."""
        own = self.metered(self.slope)
        return (own + own.T) / 2

    def gain_limit(self, acting: Ints | None = None) -> float:
        """The uniform droop gain at which the `acting` inverters, or all, turn unstable: `2 / lambda_max(X)`."""
        acting = np.arange(self.agents) if acting is None else acting
        if len(acting) <= DENSE_INVERTERS:
            largest = np.linalg.eigvalsh(self.reactance[acting[:, None], acting])[-1]
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            def times_x(q: Floats) -> Floats:
                injections = np.zeros((self.agents, 1))
                injections[acting, 0] = q.ravel()
                return self.metered(self.lift(injections))[acting].ravel()

            start = np.ones(len(acting))
            operator = LinearOperator((len(acting),) * 2, matvec=times_x, dtype=np.float64)
            largest = times_x(start).any() and eigsh(operator, 1, which="LA", v0=start, tol=1e-9)[0][0]
        return float(2 / largest) if largest > 0 else np.inf

    @cached_property
    def _meter_rows(self) -> tuple[Ints, Ints]:
        return np.array([row for rows in self.meters for row in rows], np.int64), np.array([*map(len, self.meters)])


class RadialSensitivities(Sensitivities):
    """LinDistFlow, which leaves out losses."""

    grid: Feeder

    @cached_property
    def positions(self) -> Ints:
        return self._meter_rows[0]

    @cached_property
    def patterns(self) -> tuple[Floats, Floats]:
        """The active and reactive load of a unit of each source, `(buses, sources)`."""
        p, q = np.zeros((2, len(self.grid), self.sources))
        for source, (bus, power) in enumerate(self.devices):
            position = self.grid.position(bus)
            p[position, source], q[position, source] = power.real, power.imag
        if self.drift:
            p[:, -1], q[:, -1] = self.grid.p_load, self.grid.q_load
        return p, q

    @cached_property
    def nominal(self) -> Floats:
        return linear_voltages(self.grid)

    @cached_property
    def rise(self) -> Floats:
        feeder, (p, q) = self.grid, self.patterns
        return -voltage_rise(feeder, feeder.r, p) - voltage_rise(feeder, feeder.x, q)

    def at_buses(self, q: Floats) -> Floats:
        """Spread inverter injections `(agents, cases)` over all buses."""
        spread = np.zeros((len(self.grid), q.shape[1]))
        spread[self.positions] = q
        return spread

    def lift(self, q: Floats) -> Floats:
        return voltage_rise(self.grid, self.grid.x, self.at_buses(q))

    @cached_property
    def r_self(self) -> Floats:
        return path_impedance(self.grid, self.grid.r)[self.positions]

    @cached_property
    def x_self(self) -> Floats:
        return self.x_at_nodes[self.positions]

    @cached_property
    def x_at_nodes(self) -> Floats:
        return path_impedance(self.grid, self.grid.x)


class NetworkSensitivities(Sensitivities):
    """The derivatives of the AC power flow at nominal load, with the taps held where they settle there."""

    grid: Network

    def __init__(
        self,
        grid: Network,
        devices: Sequence[Device],
        drift: bool,
        inverters: Sequence[Bus],
        pattern: Pattern | None = None,
    ) -> None:
        super().__init__(grid, devices, drift, inverters)
        injecting = [Device(bus, power) for power in (-1j, -1 + 0j) for bus in inverters]
        self.circuit = Circuit(grid, [*devices, *injecting], pattern)

    def levels(self, loads: Floats, q: Floats) -> Floats:
        """The circuit's levels, from those of the sources `(sources, ...)` and the inverters' `(agents, ...)`."""
        levels, count = np.zeros((self.circuit.devices + 1, *q.shape[1:])), len(self.devices)
        levels[:count], levels[count : count + self.agents] = loads[:count], q
        if self.drift:
            levels[-1] = loads[-1]
        return levels

    @cached_property
    def nominal(self) -> Floats:
        return self.circuit.flow(np.zeros((self.circuit.devices + 1, 1))).voltages[:, 0]

    @cached_property
    def rise(self) -> Floats:
        return self.circuit.response(self.levels(np.eye(self.sources), np.zeros((self.agents, self.sources))))

    def lift(self, q: Floats) -> Floats:
        return self.circuit.response(self.levels(np.zeros((self.sources, q.shape[1])), q))

    @cached_property
    def r_self(self) -> Floats:
        return self._own_response(len(self.devices) + self.agents)

    @cached_property
    def x_self(self) -> Floats:
        return self._own_response(len(self.devices))

    @cached_property
    def x_at_nodes(self) -> Floats:
        # With a pattern of its own, since a family's has no room for a device at every bus.
        grid = self.grid
        everywhere = NetworkSensitivities(grid, (), False, grid.device_buses)
        rows, counts = everywhere._meter_rows
        x = np.zeros(len(grid))
        x[rows] = everywhere.x_self.repeat(counts)
        return x

    @cached_property
    def tap_slopes(self) -> tuple[Floats, Floats]:
        """The nodes' voltages by each tap, and the relays' voltages by each inverter's `q` and then by each tap."""
        circuit, taps = self.circuit, self.circuit.nominal_taps
        rest, nudged = np.zeros(circuit.devices + 1), taps + TAP_NUDGE * np.eye(len(taps))
        per_tap = [circuit.flow(rest[:, None], each).voltages[:, 0] - self.nominal for each in nudged]
        injecting = self.levels(np.zeros((self.sources, self.agents)), NUDGE * np.eye(self.agents)).T
        errors = circuit.relay_errors(rest, taps)
        relayed = [(circuit.relay_errors(each, taps) - errors) / NUDGE for each in injecting]
        relayed += [(circuit.relay_errors(rest, each) - errors) / TAP_NUDGE for each in nudged]
        return np.transpose(per_tap) / TAP_NUDGE, np.transpose(relayed)

    def _own_response(self, first_device: int) -> Floats:
        own = np.empty(self.agents)
        for first in range(0, self.agents, _CHUNK):
            chunk = slice(first, min(first + _CHUNK, self.agents))
            changes = np.eye(self.circuit.devices + 1, chunk.stop - first, -first_device - first)
            own[chunk] = self.metered(self.circuit.response(changes))[chunk].diagonal()
        return own


def sensitivities_of(
    grid: Grid,
    inverters: Sequence[Bus],
    devices: Sequence[Device] = (),
    drift: bool = False,
    pattern: Pattern | None = None,
) -> Sensitivities:
    if isinstance(grid, Feeder):
        return RadialSensitivities(grid, devices, drift, inverters)
    return NetworkSensitivities(grid, devices, drift, inverters, pattern)
