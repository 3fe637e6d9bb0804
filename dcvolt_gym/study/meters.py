"""What an engineer reads beside the metrics. A meter is made when its episodes begin, and called after each step."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.grid.flicker import WINDOW_S, pst
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats

HOUR_S, TIMELINE_S = 3600.0, 300.0


class Meter(Protocol):
    def __call__(self, step: int) -> None:
        """Record control step number `step`, which has just been taken."""

    def read(self) -> Any:
        """Return the reading, once the episodes are over."""


MeterKind = Callable[[Simulator], Meter]


class MeterSet:
    """A `Watcher` that puts meters on each batch, until it has seen `most_episodes`, and keeps what they read."""

    def __init__(self, kinds: Sequence[MeterKind], most_episodes: float = math.inf) -> None:
        self.readings: dict[MeterKind, list[Any]] = {kind: [] for kind in kinds}  # one for each batch
        self._wanted = most_episodes

    def __call__(self, simulator: Simulator) -> Callable[[], None] | None:
        if self._wanted <= 0:
            return None
        self._wanted -= simulator.envs
        meters: dict[MeterKind, Meter] = {}
        steps = itertools.count(-1)

        def watch() -> None:
            if (step := next(steps)) < 0:
                meters.update({kind: kind(simulator) for kind in self.readings})
                return
            for meter in meters.values():
                meter(step)
            for kind, meter in meters.items() if simulator.over.all() else ():
                self.readings[kind].append(meter.read())

        return watch

    def joined(self, kind: MeterKind) -> Floats:
        return np.concatenate(self.readings[kind])

    def extremes(self) -> list["Extremes"]:
        return [episode for batch in self.readings[ExtremesMeter] for episode in batch]


class Flickermeters:
    """A flickermeter on each phase of each site. Reading them is slow, and is skipped where it is `needless`."""

    def __init__(self, simulator: Simulator, needless: Callable[[Simulator], bool] | None = None) -> None:
        self._simulator, self._needless, plant = simulator, needless, simulator.plant
        places = [
            (env, site, row)
            for env in range(simulator.envs)
            for site, nodes in enumerate(simulator.plant_of(env).site_nodes)
            for row in simulator.plant_of(env).rows[nodes]
        ]
        self._envs, self._sites, rows = np.array(places).T
        samples = np.arange(plant.samples_per_step)
        self._at = np.ravel_multi_index((self._envs[:, None], samples, rows[:, None]), simulator.voltages.shape)
        self._series = np.empty((len(places), plant.steps, plant.samples_per_step))

    def __call__(self, step: int) -> None:
        self._series[:, step] = self._simulator.voltages.take(self._at)

    def read(self) -> Floats:
        """Return the worst phase's Pst, `(envs, sites)`. It is NaN after a collapse, or for a site that is absent."""
        plant, scenario = self._simulator.plant, self._simulator.plant.scenario
        sites = scenario.family.sites[1] if scenario.family else len(scenario.sites)
        found, whole = np.full((self._simulator.envs, sites), np.nan), ~self._simulator.collapsed[self._envs]
        if whole.any() and not (self._needless and self._needless(self._simulator)):
            scored = self._series[whole, plant.unscored_steps :].reshape(whole.sum(), -1)
            window = min(round(WINDOW_S / SAMPLE_S), scored.shape[1])
            levels = pst(scored[:, scored.shape[1] % window :], SAMPLE_S, scenario.limits.lamp)
            np.fmax.at(found, (self._envs[whole], self._sites[whole]), levels)
        return found


class TapCounters:
    """A counter of tap steps on each regulator."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._before = simulator, simulator.taps.copy()
        self._steps = np.zeros_like(self._before)

    def __call__(self, step: int) -> None:
        if self._steps.size:
            taps = self._simulator.taps.copy()
            if step >= self._simulator.plant.unscored_steps:
                self._steps += np.abs(taps - self._before)
            self._before = taps

    def read(self) -> Floats:
        """Return the tap steps an hour, `(envs, regulators)`."""
        return self._steps * (HOUR_S / scored_s(self._simulator.plant))


class Moment(NamedTuple):
    """The sample at which some node had an episode's lowest or highest voltage."""

    voltage: float
    node: str
    voltages: Floats  # of all the feeder's nodes


class Extremes(NamedTuple):
    """One episode's extremes. An episode that collapsed before it was scored has none."""

    lowest: Moment
    highest: Moment
    q_peak_mvar: Floats  # (agents,)
    ratings_mva: Floats
    loading: float
    element: str | None  # that had this loading


def lowest_of(extremes: Sequence[Extremes]) -> Moment:
    return min((episode.lowest for episode in extremes), key=lambda moment: moment.voltage)


def highest_of(extremes: Sequence[Extremes]) -> Moment:
    return max((episode.highest for episode in extremes), key=lambda moment: moment.voltage)


def most_loaded_of(extremes: Sequence[Extremes]) -> Extremes:
    return max(extremes, key=lambda episode: episode.loading)


class ExtremesMeter:
    """A meter of the lowest and highest voltage, the most loaded element, and each inverter's largest `|q|`."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, envs, nodes = simulator, simulator.envs, simulator.voltages.shape[2]
        self._plants = [simulator.plant_of(env) for env in range(envs)]
        self._unscored = np.ones((envs, nodes), bool)
        for env, plant in enumerate(self._plants):
            self._unscored[env, plant.rows[plant.feeder.scored]] = False
        self._record = np.full((2, envs), -np.inf)  # the lowest voltage, negated, and the highest
        self._nodes, self._voltages = np.zeros((2, envs), np.int64), np.zeros((2, envs, nodes))
        self._q_peak, self._loading = np.zeros(simulator.q.shape), np.zeros(envs)
        self._rated = any(plant.feeder.rated and not plant.physics.linear for plant in self._plants)
        self._most_loaded: dict[int, tuple[Floats, Floats, Floats]] = {}  # loads, q and taps

    def __call__(self, step: int) -> None:
        simulator = self._simulator
        if step < simulator.plant.unscored_steps:
            return
        live, voltages = ~simulator.collapsed, simulator.voltages
        for side, sign in enumerate((-1.0, 1.0)):
            reached = voltages.max(axis=1) if side else -voltages.min(axis=1)
            reached[self._unscored] = -np.inf
            for env in np.flatnonzero(live & (reached.max(axis=1) > self._record[side])).tolist():
                node = self._nodes[side, env] = reached[env].argmax()
                self._record[side, env] = reached[env, node]
                self._voltages[side, env] = voltages[env, (sign * voltages[env, :, node]).argmax()]
        q = simulator.q
        np.maximum(self._q_peak, np.abs(q), out=self._q_peak)
        if self._rated:
            loading, sample = simulator.metrics()["loading_peak"], (step + 1) * simulator.plant.samples_per_step
            for env in np.flatnonzero(loading > self._loading).tolist():
                state = simulator.loads[env, :, sample], q[env], simulator.taps[env].copy()
                self._most_loaded[env] = state
            self._loading = loading

    def read(self) -> list[Extremes]:
        return [self._extremes(env) for env in np.flatnonzero(np.isfinite(self._record[0])).tolist()]

    def _extremes(self, env: int) -> Extremes:
        plant, names = self._plants[env], self._simulator.plant.skeleton.feeder.node_names
        lowest, highest = (
            Moment(float(voltages[node]), names[node], voltages[plant.rows])
            for node, voltages in zip(self._nodes[:, env], self._voltages[:, env], strict=True)
        )
        q_peak, ratings = (each * plant.feeder.base_mva for each in (self._q_peak[env], plant.ratings))
        return Extremes(lowest, highest, q_peak, ratings, float(self._loading[env]), self._element(env))

    def _element(self, env: int) -> str | None:
        """The step keeps only the largest loading, so its case is solved again for the name."""
        if env not in self._most_loaded:
            return None
        plant, (loads, q, taps) = self._plants[env], self._most_loaded[env]
        taps = taps[: len(regulators_of(plant))]
        loading = plant.physics.flow(loads[: plant.sources, None], q[:, None], taps, loading=True).loading
        assert loading is not None
        rated = plant.feeder.rated
        return rated[max(rated, key=lambda row: loading[row, 0])]


class Timeline:
    """A recorder of the first scored minutes of env 0, with a row for each sample."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, plant = simulator, simulator.plant
        shown = max(round(TIMELINE_S / plant.scenario.timing.control_s), 2)
        self._steps = range(plant.unscored_steps, plant.unscored_steps + shown)
        self._agents = sorted(set(nearest_agents(plant)))
        self._rows: list[Floats] = []

    def __call__(self, step: int) -> None:
        simulator, plant = self._simulator, self._simulator.plant
        if step in self._steps and not simulator.collapsed[0]:
            samples = np.arange(plant.samples_per_step) + step * plant.samples_per_step + 1
            load = simulator.loads[0, : len(plant.scenario.sites), samples].sum(axis=1) * plant.feeder.base_mva
            voltages = simulator.voltages[0][:, plant.feeder.scored]
            q = np.full(len(samples), simulator.q[0, self._agents].sum() * plant.feeder.base_mva)
            self._rows.append(np.column_stack([samples * SAMPLE_S, load, voltages.min(1), voltages.max(1), q]))

    def read(self) -> "Series":
        return Series(*np.concatenate([np.empty((0, len(Series._fields))), *self._rows]).T)


class Series(NamedTuple):
    time_s: Floats
    load_mw: Floats  # of all sites
    lowest: Floats  # of all nodes
    highest: Floats
    q_mvar: Floats  # of the sites' inverters


def scored_s(plant: Plant) -> float:
    return (plant.steps - plant.unscored_steps) * plant.scenario.timing.control_s


def regulators_of(plant: Plant) -> list[str]:
    """Name the plant's regulators, each by the transformer that it moves."""
    feeder = plant.feeder
    return [feeder.elements[each.element].name for each in feeder.regulators] if isinstance(feeder, Network) else []
