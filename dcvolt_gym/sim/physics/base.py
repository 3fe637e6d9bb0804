"""What every physics offers: voltages for any cases, their slopes, and a solver for the simulator's step."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

from dcvolt_gym.grid.network.circuit import NUDGE
from dcvolt_gym.grid.network.regulators import RELAY
from dcvolt_gym.grid.power_flow import PowerFlow
from dcvolt_gym.grid.sensitivities import Sensitivities
from dcvolt_gym.support.arrays import Floats, Ints, Records
from dcvolt_gym.support.jit import inlined_kernel, kernel_method
from dcvolt_gym.support.lanes import LANES

NO_TAPS = np.empty(0)


class Solver(Protocol):
    """A `NamedTuple` of arrays, with the state of a batch of envs. Its methods are compiled into the step.

    They work on one tile of envs, in the lanes that `tally[ACTIVE]` marks.
    """

    @kernel_method
    def hold(self, tile: int, q: Floats, work: Floats, tally: Floats, opening: bool) -> None:
        """Take a new `q`, `(inverters, lanes)`. With `opening` an episode begins."""

    @kernel_method
    def solve(self, tile: int, levels: Floats, work: Floats, tally: Floats) -> None:
        """Fill `work[VOLTAGE]` for one sample. `levels` has a row for each source, and last the drift."""

    @kernel_method
    def read_loading(self, tile: int, work: Floats, tally: Floats) -> None:
        """Fill `tally[LOADING]` for the sample just solved. This may overwrite its voltages."""


class Physics(ABC):
    """A feeder's voltages for source levels `loads`, `(sources, cases)`, and `q`, `(inverters, cases)`."""

    linear = False  # whether `model` is all there is to it

    def __init__(self, model: Sensitivities) -> None:
        self.model = model

    @abstractmethod
    def flow(self, loads: Floats, q: Floats, taps: Floats = NO_TAPS, *, loading: bool = False) -> PowerFlow:
        """Solve the cases with the taps held: at `taps`, or else where they settle at nominal load."""

    def settled_taps(self, loads: Floats, q: Floats) -> Floats:
        """Return where the regulators come to rest in one case, `(sources,)` and `(agents,)`."""
        return NO_TAPS

    def linearised(self, loads: Floats, q: Floats, taps: Floats = NO_TAPS) -> tuple[PowerFlow, Floats]:
        """Return the flow, and `dv/dq` around it as `(cases, nodes, inverters)`, or 0 where it has no solution."""
        agents = len(q)
        nudges, trials = NUDGE * np.eye(agents, agents + 1, 1), agents + 1
        flow = self.flow(loads.repeat(trials, axis=1), (q[:, :, None] + nudges[:, None]).reshape(agents, -1), taps)
        voltages = flow.voltages.reshape(len(flow.voltages), -1, trials)
        solved = np.asarray(flow.solved.reshape(-1, trials).all(axis=1))
        slope = (voltages[:, :, 1:] - voltages[:, :, :1]) / NUDGE * solved[:, None]
        return PowerFlow(voltages[:, :, 0], flow.losses[::trials], solved), slope.transpose(1, 0, 2)

    @abstractmethod
    def solver(self, envs: int, varied: bool) -> Solver:
        """Make a solver for `envs` copies of this feeder. With `varied`, `install` gives each env a part of it."""

    @abstractmethod
    def install(self, solver: Any, env: int, rows: Ints) -> None:
        """Make this feeder that of one env of a varied solver, in which `rows` are its nodes."""

    def relays(self, solver: Any, envs: int) -> Records:
        """Return the state of each env's regulators, `(envs, regulators)`."""
        return np.zeros((envs, 0), RELAY)

    def taps_held(self, solver: Any, env: int, taps: Floats) -> AbstractContextManager[None]:
        """An episode of `env` that opens in this context keeps its taps at `taps`."""
        return nullcontext()


def tiles_for(envs: int) -> int:
    return -(-envs // LANES)


@inlined_kernel
def own(table: Any, index: int) -> int:
    """Return where an env's or a tile's entry is, in a table that has one for each, or one for all."""
    return index if len(table) > 1 else 0
