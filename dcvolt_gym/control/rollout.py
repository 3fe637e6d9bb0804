"""Playing a policy through a batch of episodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcvolt_gym.control.all_rows import for_all_rows
from dcvolt_gym.control.policy import Policy, Privileged, running_context
from dcvolt_gym.sim.devices.batteries import CHARGE
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32

BATCH_EPISODES = 32
BATCH_BYTES = 2**30

# Given each batch's simulator, which then keeps its voltages, it returns the `watch` for `play`.
Watcher = Callable[[Simulator], Callable[[], None] | None]


@dataclass(frozen=True)
class Trajectory:
    """One episode at the sites' buses and at the inverters nearest to them. The plant is the episode's own."""

    plant: Plant
    load_mw: Floats  # (samples, sites)
    draw_mw: Floats  # (samples, sites), from the grid
    charge: Floats  # (steps + 1, batteries)
    voltage: Floats  # (samples, sites), as the mean of their phases
    dq: Floats  # (steps, sites)


def play(
    simulator: Simulator, policy: Policy, seed: int, first: int = 0, watch: Callable[[], None] | None = None
) -> None:
    """Play episodes `first`, `first + 1`, ... of `seed`. `watch` is called at the start and after each step."""
    observations, policy = simulator.start_all(seed, first), for_all_rows(policy)
    policy.reset(running_context(simulator))
    if isinstance(policy, Privileged):
        policy.foresee(simulator)
    running = simulator.envs
    if watch:
        watch()
    while running:
        observations, _, ended = simulator.step(policy.act(observations))
        running -= ended
        if watch:
            watch()


def episode_metrics(
    plant: Plant, policy: Policy, split: str, seed: int, episodes: int, watcher: Watcher | None = None
) -> dict[str, Floats]:
    """Return each metric for the first `episodes` episodes of `seed`, in batches that are the same anywhere."""
    batch = max(min(BATCH_EPISODES, BATCH_BYTES // (8 * plant.sources * plant.samples)), 1)
    parts = []
    for first in range(0, episodes, batch):
        simulator = Simulator(plant, min(batch, episodes - first), split, keep_voltages=bool(watcher))
        play(simulator, policy, seed, first, watcher(simulator) if watcher else None)
        parts.append(simulator.metrics())
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Recorder:
    """A record of one env of a simulator that keeps voltages. Call it when an episode starts and after each step."""

    def __init__(self, simulator: Simulator, env: int = 0) -> None:
        self._simulator, self._env = simulator, env
        self._voltages: list[Floats] = []
        self._moves: list[Floats] = []
        self._draws: list[Floats] = []
        self._charges: list[Floats32] = []

    def __call__(self) -> None:
        simulator, env = self._simulator, self._env
        plant, everywhere = simulator.plant_of(env), simulator.voltages[env]
        if plant.varied:  # the env has not begun
            return
        voltages = np.array([everywhere[:, plant.rows[nodes]].mean(axis=1) for nodes in plant.site_nodes]).T
        if simulator.steps_taken[env] == 0:
            self._voltages, self._moves, self._agents = [voltages[:1]], [], nearest_agents(plant)
            self._draws, self._charges = [], []
        elif simulator.steps_taken[env] > len(self._moves):
            self._voltages.append(voltages)
            self._moves.append(simulator.dq[env, self._agents])
        else:
            return
        if plant.has_site_devices:
            self._draws.append(simulator.step_draws()[env, : len(self._voltages[-1]), : voltages.shape[1]])
            self._charges.append(simulator.observations()[env, plant.inverters :, CHARGE])

    def trajectory(self) -> Trajectory:
        plant, voltage = self._simulator.plant_of(self._env), np.concatenate(self._voltages)
        load_mw = self._simulator.loads[self._env, : voltage.shape[1], : len(voltage)].T * plant.feeder.base_mva
        draw_mw = np.concatenate(self._draws) * plant.feeder.base_mva if self._draws else load_mw
        charge = np.array(self._charges, np.float64)
        return Trajectory(plant, load_mw, draw_mw, charge, voltage, np.reshape(self._moves, (-1, voltage.shape[1])))


def record(plant: Plant, policy: Policy, split: str, seed: int) -> Trajectory:
    """Play and record the first episode of `seed`."""
    simulator = Simulator(plant, 1, split, keep_voltages=True)
    recorder = Recorder(simulator)
    play(simulator, policy, seed, watch=recorder)
    return recorder.trajectory()


def nearest_agents(plant: Plant) -> list[int]:
    """Return for each site the inverter at its bus, or else the one whose voltage it moves most."""
    model, meters = plant.model, [list(nodes) for nodes in plant.model.meters]
    return [
        meters.index(nodes) if nodes in meters else int(np.abs(model.metered(model.rise[:, site])).argmax())
        for site, nodes in enumerate(plant.site_nodes)
    ]
