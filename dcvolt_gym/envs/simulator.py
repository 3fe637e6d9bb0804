"""The simulator, with what only the environments ask of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.sim.objective import by_role
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.sim.step.advance import HAS_NAN, advance_alone
from dcvolt_gym.sim.step.layout import VOLTAGE_BOUND
from dcvolt_gym.support.arrays import Floats, Floats32

_FLOAT32 = np.dtype(np.float32)


class EnvSimulator(Simulator):
    def __init__(
        self, plant: Plant, envs: int, split: str = "train", *, keep_voltages: bool = False, threads: int = 1
    ) -> None:
        super().__init__(plant, envs, split, keep_voltages=keep_voltages, threads=threads)
        self._given_seeds = list(range(envs))
        self._moves, self._reward, self._row_shape = np.zeros((1, plant.agents)), np.zeros(1), (plant.agents,)

    def _kernel(self) -> Any:
        """Give one env a step of its own. Commands play few lone episodes, so they are spared compiling it."""
        return advance_alone if self.envs == 1 else super()._kernel()

    def begin(self, env: int, observations: Floats32, seed: int | None, episode: int | None) -> None:
        """Begin an episode. One that is chosen with no seed is of the last seed given, or else of seed `env`."""
        if seed is not None:
            self._given_seeds[env] = seed
        if episode is None:
            self.start(env, observations, seed)
        else:
            self.start(env, observations, self._given_seeds[env], episode)

    def step_alone(self, action: ArrayLike) -> tuple[Floats32, Floats, int]:
        """Step a batch of one, where every call and allocation counts. The next step overwrites the reward."""
        is_ready = type(action) is np.ndarray and action.shape == self._row_shape and action.dtype.kind == "f"
        self._moves[0] = action if is_ready else as_actions(action, self._row_shape)
        observations = np.empty(self._observation_shape, _FLOAT32)
        ended = self._advance(self._moves, observations, self._reward, False, 0, 1)
        return (observations, self._reward, ended) if ended != HAS_NAN else self.apply(self._moves)  # which raises

    def step_figures(self) -> dict[str, Floats]:
        """Return the last step's violation and effort, which make up its reward."""
        return by_role(self.plant.objective, self.step_sums())

    def scored_metrics(self) -> dict[str, Floats]:
        """Return the metrics, with NaN for the envs whose scored time has not begun."""
        scored = self._slots["scored_steps"] > 0
        return {name: np.where(scored, values, np.nan) for name, values in self.metrics().items()}

    def state(self) -> Floats32:
        """Return for each env all agents' rows, then every node's true voltage on their scale, in file order."""
        self.episode(0)
        band, order = self.plant.band, self.plant.skeleton.feeder.file_order
        voltages = (self.latest_voltages[:, order] - band.centre) / band.half_width
        voltages = np.fmin(np.fmax(voltages, -VOLTAGE_BOUND), VOLTAGE_BOUND)  # a collapse can leave NaN
        return np.concatenate([self.observations().reshape(self.envs, -1), voltages], axis=1, dtype=np.float32)
