"""A batch of one task's episodes as a network sees it, restarting each episode as it ends."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.policy import context_for, running_context
from dcvolt_gym.control.wiring import NetworkIO, Wiring
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32


class Ending(NamedTuple):
    env: int
    inputs: Floats32  # the last ones, a row for each of the env's slots
    metrics: dict[str, float]


class TaskBatch:
    def __init__(self, plant: Plant, envs: int, wiring: Wiring, split: str, *, keep_voltages: bool) -> None:
        self.simulator = Simulator(plant, envs, split, keep_voltages=keep_voltages)
        self.interface = NetworkIO(wiring, context_for(plant, envs))
        self.slots = envs * self.interface.slots_per_env

    def reset(self, seeds: list[int | None]) -> None:
        self.observations = self.simulator.new_observations()
        for env, seed in enumerate(seeds):
            self.simulator.start(env, self.observations, seed)
        self._forget(slice(None))
        self.inputs = self.interface.encode(self.observations)

    def step(self, outputs: Floats32) -> Floats:
        """Returns the team rewards. Call `restart_ended` before the next step."""
        self.observations, rewards, _ = self.simulator.step(self.interface.decode(self.observations, outputs))
        self.inputs = self.interface.encode(self.observations)
        return rewards

    def restart_ended(self) -> list[Ending]:
        endings = []
        for env in self.simulator.over.nonzero()[0].tolist():
            metrics = {name: float(values) for name, values in self.simulator.metrics(env).items()}
            endings.append(Ending(env, self.inputs[self.slots_of(env)].copy(), metrics))
            self.restart(env)
        return endings

    def restart(self, env: int) -> None:
        one = slice(env, env + 1)
        self.simulator.start(env, self.observations)
        self._forget(one)
        self.inputs[self.slots_of(env)] = self.interface.encode(self.observations[one], one)

    def stagger(self) -> None:
        """Spread the envs evenly over the episode's length, so that a batch holds all its stages."""
        envs, idle = self.simulator.envs, np.zeros((self.slots, self.interface.outputs), np.float32)
        for env in range(envs):
            for _ in range(self.simulator.plant.steps // envs):
                self.step(idle)
                self.restart_ended()
            self.restart(env)

    def slots_of(self, env: int) -> slice:
        return slice(env * self.interface.slots_per_env, (env + 1) * self.interface.slots_per_env)

    def _forget(self, envs: slice) -> None:
        self.interface.forget(envs, running_context(self.simulator) if self.simulator.plant.varied else None)
