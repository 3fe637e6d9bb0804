"""What an engineer reads beside the metrics. Meters see every scored sample of the episodes as they are played."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.grid.flicker import pst
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Bools, Floats, Ints
from dcvolt_gym.support.jit import kernel

HOUR_S, TIMELINE_S, STEP_WINDOW_S = 3600.0, 300.0, 1.0
STRETCH_STEPS, STRETCH_VALUES = 50, 2**20  # the most of each in a stretch
LOW, HIGH = range(2)


class Stretch(NamedTuple):
    """Some scored control steps of a batch. Meters take many at a time, since a call costs as much as a step."""

    first: int  # its first sample, counted from the first scored one
    live: Bools  # (envs,): not collapsed
    voltages: Floats  # (envs, samples, nodes)
    levels: Floats  # (envs, samples, sources), with the sites' draw from the grid first
    q: Floats  # (envs, samples, inverters)
    taps: Floats  # (envs, samples, regulators), as each control step ends
    set_q: Floats  # like `q`, but only what the agents set. It has no columns unless a compensator adds to that.

    @property
    def samples(self) -> slice:
        return slice(self.first, self.first + self.voltages.shape[1])


def _last_step(simulator: Simulator, *, has_compensator: bool) -> tuple[Floats, ...]:
    """Read a stretch's arrays for the step just taken. Meters see the simulator's state only through this."""
    set_q = simulator.q[:, None] if has_compensator else np.empty(0)
    return simulator.voltages, simulator.step_draws(), simulator.step_q(), simulator.taps[:, None], set_q


class Meter:
    """Keeps its readings over all the batches that it sees."""

    def begin(self, simulator: Simulator) -> None:
        """Get ready for a batch whose scored time is about to begin."""

    def record(self, stretch: Stretch) -> None:
        """Take in the next stretch, whose arrays are reused afterwards."""

    def end(self, simulator: Simulator) -> None:
        """Finish the batch's readings."""


class MeterSet:
    """A `Watcher` that puts meters on each batch, until they have seen `most_episodes`."""

    def __init__(self, meters: Sequence[Meter], most_episodes: float = math.inf) -> None:
        self._meters, self._wanted = meters, most_episodes

    def __call__(self, simulator: Simulator) -> Callable[[], None] | None:
        if self._wanted <= 0:
            return None
        self._wanted -= simulator.envs
        plant, numbers = simulator.plant, itertools.count(-1 - simulator.plant.unscored_steps)
        length = plant.samples_per_step
        steps = min(max(STRETCH_VALUES // simulator.voltages.size, 1), STRETCH_STEPS)
        is_fast, nodes = any(site.compensator for site in plant.scenario.sites), simulator.voltages.shape[2]
        widths = (nodes, plant.sources, plant.inverters, simulator.taps.shape[1], plant.inverters * is_fast)
        arrays = [np.empty((simulator.envs, steps * length, width)) for width in widths]

        def watch() -> None:
            number, is_over = next(numbers), simulator.over.all()
            for meter in self._meters if number == -1 or (is_over and number < 0) else ():
                meter.begin(simulator)
            if number >= 0:
                end = (number % steps + 1) * length
                for array, values in zip(arrays, _last_step(simulator, has_compensator=is_fast), strict=True):
                    array[:, end - length : end] = values
                if is_over or end == steps * length:
                    filled = (np.ascontiguousarray(array[:, :end]) for array in arrays)
                    stretch = Stretch((number + 1) * length - end, ~simulator.collapsed, *filled)
                    for meter in self._meters:
                        meter.record(stretch)
            for meter in self._meters if is_over else ():
                meter.end(simulator)

        return watch


class SiteMeter(Meter):
    """Records each phase's voltage and the draw at each site. Its figures are `(episodes, sites)`, on the worst phase.

    They are NaN where the voltage collapsed, or a generated feeder has fewer sites.
    """

    class _Batch(NamedTuple):
        envs: Ints  # of each row of `voltages`
        sites: Ints
        voltages: Floats  # (phases of all sites of all envs, samples)
        draws_mw: Floats  # (envs, sites, samples)
        whole: Bools  # (envs,)

    def __init__(self) -> None:
        self._batches: list[SiteMeter._Batch] = []

    def begin(self, simulator: Simulator) -> None:
        plant, plants = simulator.plant, [simulator.plant_of(env) for env in range(simulator.envs)]
        places = [
            (env, site, row)
            for env, own in enumerate(plants)
            for site, nodes in enumerate(own.site_nodes)
            for row in own.rows[nodes]
        ]
        (envs, sites, self._rows), family = np.array(places).T, plant.scenario.family
        self._to_mw = np.full((len(plants), family.sites[1] if family else len(plant.scenario.sites), 1), np.nan)
        self._to_mw[envs, sites, 0] = [plants[env].feeder.base_mva for env in envs]
        series = (np.zeros((*rows, scored_samples(plant))) for rows in (envs.shape, self._to_mw.shape[:2]))
        self._batches.append(self._Batch(envs, sites, next(series), next(series), np.ones(len(plants), bool)))

    def record(self, stretch: Stretch) -> None:
        batch, draws = self._batches[-1], stretch.levels.transpose(0, 2, 1)[:, : self._to_mw.shape[1]]
        batch.voltages[:, stretch.samples] = stretch.voltages[batch.envs, :, self._rows]
        batch.draws_mw[:, :, stretch.samples] = draws * self._to_mw

    def end(self, simulator: Simulator) -> None:
        self._batches[-1].whole[:] = ~simulator.collapsed

    def pst(self, plant: Plant) -> Floats:
        """Return the flicker in the worst ten minutes."""
        return self._on_worst_phase(lambda voltages: pst(voltages, SAMPLE_S, plant.scenario.limits.lamp))

    def step(self) -> Floats:
        """Return the largest change of the voltage within a second, in p.u."""
        return self._on_worst_phase(lambda voltages: largest_change(voltages, STEP_WINDOW_S))

    def latest_step(self, stretch: Stretch) -> float:
        """Return the same for a stretch of the batch that is being played, over all its sites."""
        voltages = self._batches[-1].voltages[:, stretch.samples]
        return float(largest_change(voltages, STEP_WINDOW_S).max())

    def ramp_mw(self, window_s: float, *, together: bool = False) -> Floats:
        """Return the largest change of each site's draw within the window, or of their sum as one column."""
        parts = []
        for batch in self._batches:
            draws = batch.draws_mw
            changes = largest_change(draws.sum(axis=1, keepdims=True) if together else draws, window_s)
            parts.append(np.where(batch.whole[:, None], changes, np.nan))
        return np.concatenate(parts)

    def mean_mw(self) -> Floats:
        """Return each episode's mean draw, of all sites together."""
        return np.concatenate([batch.draws_mw.mean(axis=2).sum(axis=1) for batch in self._batches])

    def _on_worst_phase(self, measure: Callable[[Floats], Floats]) -> Floats:
        parts = []
        for batch in self._batches:
            parts.append(found := np.full(batch.draws_mw.shape[:2], np.nan))
            if (whole := batch.whole[batch.envs]).any():
                figures = measure(batch.voltages[whole])
                np.fmax.at(found, (batch.envs[whole], batch.sites[whole]), figures)
        return np.concatenate(parts)


def largest_change(series: Floats, window_s: float) -> Floats:
    """Return the largest difference between two samples that are at most a window apart, along the last axis."""
    size = min(max(round(window_s / SAMPLE_S), 1) + 1, series.shape[-1])
    changes: Floats = (maximum_filter1d(series, size) - minimum_filter1d(series, size)).max(axis=-1)
    return changes


class Case(NamedTuple):
    """All that a power flow needs to solve one sample again."""

    levels: Floats
    q: Floats
    taps: Floats


class VoltageMeter(Meter):
    """Finds each node's lowest and highest voltage, and the time for which some node is outside its own band."""

    def __init__(self, plant: Plant, bands: Floats | None = None) -> None:
        """`bands` is `(2, nodes)`, with each node's low and high edge. By default it is the scenario's band."""
        feeder = plant.skeleton.feeder
        self._scored = feeder.scored
        self._bands = np.outer(plant.band, np.ones(len(feeder))) if bands is None else bands
        self.extremes = np.outer([np.inf, -np.inf], np.ones(len(feeder)))  # the lowest and highest of each node
        self.cases: dict[int, Case] = {}  # of the lowest voltage of all, and of the highest
        self._records = np.array([np.inf, -np.inf])
        self._outside: list[Floats] = []
        self._samples = scored_samples(plant)

    def begin(self, simulator: Simulator) -> None:
        self._outside.append(np.zeros(simulator.envs))
        self._present = np.zeros((simulator.envs, self.extremes.shape[1]), bool)
        for env in range(simulator.envs):
            self._present[env, simulator.plant_of(env).rows] = True

    def record(self, stretch: Stretch) -> None:
        where = np.full((2, 2), -1)
        tallies = (self.extremes, self._outside[-1], self._records, where)
        _scan(stretch.voltages, stretch.live, self._present, self._scored, self._bands, *tallies)
        for side, (env, sample) in enumerate(where.tolist()):
            if env >= 0:
                self.cases[side] = Case(
                    *(each[env, sample].copy() for each in (stretch.levels, stretch.q, stretch.taps))
                )

    @property
    def shares_outside(self) -> Floats:
        """Each episode's share of the scored time in which some node was outside its band."""
        return np.concatenate(self._outside) / self._samples


@kernel
def _scan(
    voltages: Floats,
    live: Bools,
    present: Bools,
    scored: Ints,
    bands: Floats,
    extremes: Floats,
    outside: Floats,
    records: Floats,
    where: Ints,
) -> None:
    """Add a stretch to the tallies. `where` gets the env and the sample of each new record."""
    for env in range(len(voltages)):
        for sample in range(voltages.shape[1] if live[env] else 0):
            lowest, highest, is_outside = math.inf, -math.inf, False
            for node in scored:
                if present[env, node]:
                    voltage = voltages[env, sample, node]
                    lowest, highest = min(lowest, voltage), max(highest, voltage)
                    extremes[LOW, node] = min(extremes[LOW, node], voltage)
                    extremes[HIGH, node] = max(extremes[HIGH, node], voltage)
                    is_outside |= (voltage < bands[LOW, node]) | (voltage > bands[HIGH, node])
            outside[env] += is_outside
            if lowest < records[LOW]:
                records[LOW], where[LOW, 0], where[LOW, 1] = lowest, env, sample
            if highest > records[HIGH]:
                records[HIGH], where[HIGH, 0], where[HIGH, 1] = highest, env, sample


class TapCounter(Meter):
    """Counts each regulator's steps."""

    def __init__(self) -> None:
        self._counts: list[Floats] = []

    def begin(self, simulator: Simulator) -> None:
        self._before, self._per_hour = simulator.taps.copy(), HOUR_S / scored_s(simulator.plant)
        self._counts.append(np.zeros_like(self._before))

    def record(self, stretch: Stretch) -> None:
        self._counts[-1] += np.abs(np.diff(stretch.taps, axis=1, prepend=self._before[:, None])).sum(axis=1)
        self._before = stretch.taps[:, -1].copy()

    @property
    def steps_per_hour(self) -> Floats:
        """The rate of each regulator in each episode, `(episodes, regulators)`."""
        return np.concatenate(self._counts) * self._per_hour


class InverterMeter(Meter):
    """Finds each inverter's largest and mean reactive power, in p.u., as `(episodes, inverters)`."""

    def __init__(self) -> None:
        self._peaks: list[Floats] = []
        self._sums: list[Floats] = []
        self._added: list[Floats] = []

    def begin(self, simulator: Simulator) -> None:
        self._peaks.append(np.zeros((simulator.envs, simulator.plant.inverters)))
        self._sums.append(np.zeros_like(self._peaks[-1]))
        self._added.append(np.zeros_like(self._peaks[-1]))
        self._samples = scored_samples(simulator.plant)

    def record(self, stretch: Stretch) -> None:
        q = np.ascontiguousarray(stretch.q.transpose(0, 2, 1))
        np.maximum(self._peaks[-1], np.abs(q).max(axis=2), out=self._peaks[-1])
        self._sums[-1] += q.sum(axis=2)
        if stretch.set_q.size:
            np.maximum(self._added[-1], np.abs(stretch.q - stretch.set_q).max(axis=1), out=self._added[-1])

    @property
    def peaks(self) -> Floats:
        return np.concatenate(self._peaks)

    @property
    def added_peaks(self) -> Floats:
        """The most that a compensator added to what each inverter's agent set."""
        return np.concatenate(self._added)

    @property
    def means(self) -> Floats:
        return np.concatenate(self._sums) / self._samples


class Series(NamedTuple):
    time_s: Floats
    draw_mw: Floats  # of all sites
    lowest: Floats  # of all nodes
    highest: Floats
    q_mvar: Floats  # of the sites' inverters


class Timeline(Meter):
    """Records the first scored minutes of the first episode, with a row for each sample."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._inverters = plant, sorted(set(nearest_agents(plant)))
        self._samples = max(round(TIMELINE_S / SAMPLE_S), 2 * plant.samples_per_step)
        self._rows = np.empty((0, len(Series._fields)))

    def record(self, stretch: Stretch) -> None:
        plant, base_mva = self._plant, self._plant.feeder.base_mva
        if len(self._rows) == stretch.first < self._samples and stretch.live[0]:
            samples = np.arange(stretch.first, stretch.samples.stop) + plant.samples - scored_samples(plant)
            draw = stretch.levels[0, :, : len(plant.scenario.sites)].sum(axis=1) * base_mva
            voltages, q = stretch.voltages[0][:, plant.feeder.scored], stretch.q[0][:, self._inverters].sum(axis=1)
            rows = np.column_stack([samples * SAMPLE_S, draw, voltages.min(1), voltages.max(1), q * base_mva])
            self._rows = np.vstack([self._rows, rows])

    @property
    def series(self) -> Series:
        return Series(*self._rows[: self._samples].T)


def scored_samples(plant: Plant) -> int:
    return (plant.steps - plant.unscored_steps) * plant.samples_per_step


def scored_s(plant: Plant) -> float:
    return (plant.steps - plant.unscored_steps) * plant.scenario.timing.control_s


def regulators_of(plant: Plant) -> list[str]:
    """Name the plant's regulators, each by the transformer that it moves."""
    feeder = plant.feeder
    return [feeder.elements[each.element].name for each in feeder.regulators] if isinstance(feeder, Network) else []
