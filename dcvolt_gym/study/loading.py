"""The highest loading of each line and transformer, over every sample.

The simulator reads currents only once a control step, and solving all samples again would double the work. But a
current is nearly a convex function of the loads and `q`, so it peaks at a corner of the cloud of samples. The corners
are found along the slopes of the loading, and only those are solved.
"""

import numpy as np

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.meters import Meter, Stretch, regulators_of
from dcvolt_gym.support.arrays import Floats, Floats32, Ints

MOST_KEPT = 2**23  # numbers; a longer episode is searched a part at a time
ROUNDS, STARTS = 2, 3  # of following the slopes, from so many of the most loaded samples
NUDGE = 1e-4
ELEMENTS_AT_ONCE = 16


class LoadingMeter(Meter):
    """`peaks` has the highest current over rating of each rated element, by name.

    It is sought in full for the most loaded element, and for each that may pass its entry in `levels`.
    """

    def __init__(self, levels: Floats | None = None) -> None:
        self.peaks: dict[str, float] = {}
        self._levels = levels

    def begin(self, simulator: Simulator) -> None:
        self._plants = [simulator.plant_of(env) for env in range(simulator.envs if simulator.plant.varied else 1)]
        self._sources, self._inputs, self._taps = simulator.plant.sources, list[Floats32](), list[Floats]()

    def record(self, stretch: Stretch) -> None:
        columns = (stretch.levels.transpose(2, 0, 1), stretch.q.transpose(2, 0, 1))
        self._inputs.append(np.concatenate(columns, dtype=np.float32))
        self._taps.append(stretch.taps[:, :: self._plants[0].samples_per_step].copy())
        if len(self._inputs) * self._inputs[0].size > MOST_KEPT:
            self.catch_up()

    def end(self, simulator: Simulator) -> None:
        self.catch_up()

    def catch_up(self) -> None:
        """Bring `peaks` up to the latest stretch."""
        if not self._inputs:
            return
        kept, kept_taps = np.concatenate(self._inputs, axis=2), np.concatenate(self._taps, axis=1)
        self._inputs, self._taps = [], []
        for env, plant in enumerate(self._plants):
            envs = slice(env, env + 1) if plant.family else slice(None)
            if rated := plant.feeder.rated:
                inputs = np.delete(kept[:, envs], slice(plant.sources, self._sources), axis=0)
                taps = np.concatenate(kept_taps[envs, :, : len(regulators_of(plant))])
                peaks = _peaks(plant, np.ascontiguousarray(inputs).reshape(len(inputs), -1), taps, self._levels)
                for name, peak in zip(rated.values(), peaks.tolist(), strict=True):
                    self.peaks[name] = max(self.peaks.get(name, 0.0), peak)


def _peaks(plant: Plant, inputs: Floats32, taps: Floats, levels: Floats | None) -> Floats:
    """`inputs` is `(sources + inverters, samples)`, and `taps` has a row for each control step."""
    rated, sites = list(plant.feeder.rated), len(plant.scenario.sites)
    levels = np.full(len(rated), np.inf) if levels is None else levels

    def solve(cases: Floats, samples: Ints) -> Floats:
        loading, own_taps = np.empty((len(rated), len(samples))), taps[samples // plant.samples_per_step]
        for held in np.unique(own_taps, axis=0):
            own = (own_taps == held).all(axis=1)
            flow = plant.physics.flow(cases[: plant.sources, own], cases[plant.sources :, own], held, loading=True)
            assert flow.loading is not None
            loading[:, own] = flow.loading[rated]
        return loading

    net = inputs[:sites].sum(axis=0) - inputs[sites : sites + len(plant.scenario.solar)].sum(axis=0)
    lowest, highest = inputs.argmin(axis=1), inputs.argmax(axis=1)
    ends = [inputs[np.arange(len(inputs)), each] for each in (lowest, highest)]
    samples = np.unique([*lowest, *highest, net.argmin(), net.argmax()])
    loading, followed = solve(inputs[:, samples].astype(float), samples), set[int]()
    plain = levels == levels.min()
    for _ in range(ROUNDS):
        peaks, best, corners = loading.max(axis=1), samples[loading.argmax(axis=1)], list[int]()
        wanted = np.minimum(levels, peaks[plain].max())
        starts = [each for each in dict.fromkeys(best[np.argsort(wanted - peaks)].tolist()) if each not in followed]
        for start in starts[:STARTS]:
            followed.add(start)
            here, own = inputs[:, start].astype(float), best == start
            nudged = solve(here[:, None] + NUDGE * np.eye(len(here)), np.full(len(here), start))
            slopes = (nudged[own] - peaks[own, None]) / NUDGE
            most = peaks[own] + np.maximum(slopes * (ends[0] - here), slopes * (ends[1] - here)).sum(axis=1)
            slopes = slopes[most >= wanted[own]].astype(np.float32)
            for first in range(0, len(slopes), ELEMENTS_AT_ONCE):
                corners += (slopes[first : first + ELEMENTS_AT_ONCE] @ inputs).argmax(axis=1).tolist()
        if not len(new := np.setdiff1d(np.array(corners, int), samples)):
            continue
        samples, loading = np.append(samples, new), np.hstack([loading, solve(inputs[:, new].astype(float), new)])
    found: Floats = loading.max(axis=1)
    return found
