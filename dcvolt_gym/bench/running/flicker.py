"""The flicker at the sites, which a result holds for tasks whose sites have devices against it."""

from collections.abc import Callable

import numpy as np

from dcvolt_gym.grid.flicker import pst
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Ints


class SiteFlicker:
    """A `Watcher` that gathers each episode's Pst over its scored time, at the worst phase of the worst site."""

    def __init__(self) -> None:
        self._severities: list[Floats] = []

    def __call__(self, simulator: Simulator) -> Callable[[], None]:
        plant = simulator.plant
        nodes: list[Ints] = []  # known once the episodes have begun
        voltages: list[Floats] = []

        def watch() -> None:
            if not nodes:
                own = [each.rows[np.hstack(each.site_nodes)] for each in map(simulator.plant_of, range(simulator.envs))]
                nodes.append(np.array([np.resize(rows, max(map(len, own))) for rows in own])[:, None])
            elif simulator.steps_taken.max() > plant.unscored_steps:
                voltages.append(np.take_along_axis(simulator.voltages, nodes[0], axis=2))
            if simulator.over.all():
                record = np.hstack(voltages or [np.zeros((simulator.envs, 1, 1))]).swapaxes(1, 2)
                self._severities.append(pst(record, SAMPLE_S, plant.scenario.limits.lamp).max(axis=1))

        return watch

    def metrics(self) -> dict[str, Floats]:
        """Return the metric `pst`, or nothing if a collapse left an episode without one."""
        severities = np.concatenate(self._severities or [np.full(1, np.nan)])
        return {"pst": severities} if np.isfinite(severities).all() else {}
