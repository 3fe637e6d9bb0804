"""What every kind of device offers: its agents, nameplate, terms and metrics, and a bank that the step calls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dcvolt_gym.grid.buses import Bus
from dcvolt_gym.sim.objective import Term
from dcvolt_gym.sim.step.layout import FEATURES
from dcvolt_gym.support.arrays import Floats, Record, Records
from dcvolt_gym.support.jit import kernel_method
from dcvolt_gym.support.lanes import LANES

if TYPE_CHECKING:
    from dcvolt_gym.sim.episode import Episode
    from dcvolt_gym.sim.plant import Plant


class Tile(NamedTuple):
    """Sixteen envs in the middle of a step. Only the lanes that `tally[ACTIVE]` marks may change their state."""

    number: int
    rules: Record
    slots: Records
    opening: bool  # the step only shows an episode's sample 0, and has no actions
    tally: Floats  # (rows, lanes), zero when the step begins
    actions: Floats  # (agents, lanes)
    levels: Floats  # (samples, sources + 1, lanes), for the physics. Sites come first.
    q: Floats  # (inverters, lanes), for the physics
    voltages: Floats  # (nodes, lanes), of the sample last solved
    seen: Floats  # (columns, agents, lanes), the observations


class Bank(Protocol):
    """A `NamedTuple` with the state of one kind's devices in all envs. Its methods are compiled into the step."""

    @kernel_method
    def act(self, tile: Tile) -> None:
        """Take the actions, as a control step begins."""

    @kernel_method
    def inject(self, tile: Tile, offset: int) -> None:
        """Change `tile.levels[offset]` or `tile.q`, before the step's sample number `offset` is solved."""

    @kernel_method
    def sense(self, tile: Tile, offset: int) -> None:
        """Read the sample that was just solved."""

    @kernel_method
    def observe(self, tile: Tile) -> None:
        """Fill the agents' rows of `tile.seen` and finish the kind's rows of `tile.tally`, as the step ends."""


class Both(NamedTuple):
    """Two banks as one. Nested, it holds any number of kinds."""

    first: Bank
    second: Bank

    def act(self, tile: Tile) -> None:
        self.first.act(tile)
        self.second.act(tile)

    def inject(self, tile: Tile, offset: int) -> None:
        self.first.inject(tile, offset)
        self.second.inject(tile, offset)

    def sense(self, tile: Tile, offset: int) -> None:
        self.first.sense(tile, offset)
        self.second.sense(tile, offset)

    def observe(self, tile: Tile) -> None:
        self.first.observe(tile)
        self.second.observe(tile)


class DeviceKind(ABC):
    """One kind's devices in a task. A kind may have no agents, and may be no more than a meter for a cost term."""

    name: ClassVar[str]
    terms: ClassVar[tuple[Term, ...]] = ()  # each has a row of the tally, for its squares
    sums: ClassVar[tuple[str, ...]] = ()  # further rows, after those. Kinds' sums of one name are added together.
    metrics: ClassVar[tuple[str, ...]] = ()
    fast_q = False  # whether `inject` changes `tile.q`
    buses: tuple[Bus, ...] = ()  # one for each agent

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    @classmethod
    @abstractmethod
    def is_in(cls, plant: Plant) -> bool:
        """Say whether a task has this kind. The step is compiled for those that it has."""

    @abstractmethod
    def bank(self, envs: int, first_agent: int, first_sum: int, earlier: Mapping[str, Any]) -> Bank:
        """Make the state for `envs` envs, given where its rows begin and the banks of the kinds before it."""

    @abstractmethod
    def begin(self, bank: Any, env: int, plant: Plant, episode: Episode) -> None:
        """Set one env's devices for a new episode on `plant`, which may have been drawn for it."""

    @property
    def agent_names(self) -> list[str]:
        return [f"{self.name}_{bus}" for bus in self.buses]

    def row_bounds(self) -> Floats:
        """Return the lowest and the highest value of each column of an agent's row."""
        return np.outer([-1.0, 1.0], np.ones(FEATURES))

    def nameplate(self, plant: Plant, episode: Episode | None) -> dict[str, Floats]:
        """Return what each agent is told in its `Context`. What an episode draws is NaN without one."""
        return {name: np.zeros(len(self.buses)) for name in ("ratings", "r_self", "x_self")}

    def figures(self, sums: Mapping[str, Floats], steps: Floats) -> tuple[Floats, ...]:
        """Return the `metrics`, from the sums over so many scored `steps`."""
        return ()

    def own_squares(self, bank: Any) -> Floats | None:
        """Return each agent's part of the kind's terms in the last step, in lanes. With None, everyone bears all."""
        return None

    def voltage_shares(self, plant: Plant) -> Floats:
        """Return the share of each scored node's squared excess that each agent bears in its local reward."""
        return np.ones((len(plant.feeder.scored), len(self.buses)))


def lane_of(planes: Floats, env: int) -> Floats:
    """Return a view of one env's entries in an array `(tiles, ..., lanes)`."""
    return planes[env // LANES, ..., env % LANES]


def by_env(planes: Floats, envs: int) -> Floats:
    """Return a copy of an array `(tiles, rows, lanes)` as `(envs, rows)`."""
    return planes.transpose(0, 2, 1).copy().reshape(len(planes) * LANES, -1)[:envs]
