"""A batch of one task's episodes as a network sees it, restarting each episode as it ends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.control.learned.wiring import NetworkIO, Wiring
from dcvolt_gym.control.policy import context_for, running_context
from dcvolt_gym.envs.simulator import EnvSimulator
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats, Floats32


class Ending(NamedTuple):
    env: int
    inputs: Floats32  # the last ones, a row for each of the env's slots
    metrics: dict[str, float]


class TaskBatch:
    together = 1  # so many neighbouring envs play the same episodes, and restart as one

    def __init__(self, plant: Plant, envs: int, wiring: Wiring, split: str, **options: Any) -> None:
        self.simulator = EnvSimulator(plant, envs, split, **options)
        self.interface = NetworkIO(wiring, context_for(plant, envs))
        self.slots, self._played = envs * self.interface.slots_per_env, 0

    def reset(self, seeds: Sequence[int | None], episodes: Sequence[int | None] | None = None) -> None:
        """Each env begins its next episode, or the one that its entries in `seeds` and `episodes` choose."""
        self.observations = self.simulator.new_observations()
        for env in range(self.simulator.envs):
            first = env - env % self.together
            self.simulator.begin(env, self.observations, seeds[first], episodes[first] if episodes else None)
        self._forget(slice(None))
        self.observe(self.observations)

    def step(self, outputs: Floats32) -> Floats:
        """Take a step and return the team rewards. Call `restart_ended` before the next step."""
        observations, rewards, _ = self.simulator.step(self.interface.decode(self.observations, outputs))
        self.observe(observations)
        if self.simulator.episode_steps < self.simulator.plant.steps:
            self.simulator.cut_short()
        return rewards

    def observe(self, observations: Floats32) -> None:
        self.observations = observations
        self.simulator.record()
        self.inputs = self._encode(slice(None))

    def restart_ended(self) -> list[Ending]:
        over = self.simulator.over
        if not over.any():
            return []
        envs = np.flatnonzero(over.reshape(-1, self.together).any(axis=1).repeat(self.together)).tolist()
        endings = [Ending(env, self.inputs[self.slots_of(env)].copy(), self._metrics(env)) for env in envs]
        self.restart(*envs)
        return endings

    def restart_staggered(self, steps: int) -> list[int]:
        """Restart and return the envs that ended in a window of `steps`. At first each also restarts early, in turn."""
        simulator, before, self._played = self.simulator, self._played, self._played + steps
        early = np.arange(simulator.envs) * simulator.plant.steps / simulator.envs
        if ended := np.flatnonzero(simulator.over | ((before < early) & (early <= self._played))).tolist():
            self.restart(*ended)
        return list(ended)

    def stagger(self) -> None:
        """Spread the envs evenly over the episode's length, so that a batch holds all its stages."""
        groups = np.arange(self.simulator.envs).reshape(-1, self.together).tolist()
        idle = np.zeros((self.slots, self.interface.outputs), np.float32)
        for envs in groups:
            for _ in range(self.simulator.plant.steps // len(groups)):
                self.step(idle)
                self.restart_ended()
            self.restart(*envs)

    def slots_of(self, env: int) -> slice:
        return slice(env * self.interface.slots_per_env, (env + 1) * self.interface.slots_per_env)

    def restart(self, *envs: int) -> None:
        for env in envs:
            self.simulator.start(env, self.observations)
        self._forget(list(envs))
        self.simulator.record()
        for env in envs:
            self.inputs[self.slots_of(env)] = self._encode(slice(env, env + 1))

    def _encode(self, envs: slice) -> Floats32:
        return self.interface.encode(self.observations[envs], envs)

    def _metrics(self, env: int) -> dict[str, float]:
        return {name: float(values) for name, values in self.simulator.metrics(env).items()}

    def _forget(self, envs: slice | list[int]) -> None:
        plant = self.simulator.plant
        is_drawn = plant.varied or plant.agents > plant.inverters
        self.interface.forget(envs, running_context(self.simulator) if is_drawn else None)
