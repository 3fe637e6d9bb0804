"""The simulator, with what only the environments ask of it."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.control.rollout import Recorder
from dcvolt_gym.sim.objective import by_role
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.sim.step.advance import HAS_NAN, advance_alone
from dcvolt_gym.sim.step.layout import VOLTAGE_BOUND
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError


class EnvSimulator(Simulator):
    """With a `cycle`, the envs take turns through so many episodes of seed 0, and a seed says where an env joins."""

    def __init__(
        self,
        plant: Plant,
        envs: int,
        split: str = "train",
        *,
        keep_voltages: bool = False,
        threads: int = 1,
        cycle: int | None = None,
        time_limit: int | None = None,
        renders: bool = False,
    ) -> None:
        super().__init__(plant, envs, split, keep_voltages=keep_voltages or renders, threads=threads)
        self.cycle = None if cycle is None else whole(cycle, "episodes", 1)
        limit = plant.steps if time_limit in (None, -1) else whole(time_limit, "A step limit", 1)
        self.episode_steps = min(limit, plant.steps)
        self._recorders = [Recorder(self, env) for env in range(envs * renders)]
        self._given_seeds, self._turns = list(range(envs)), list(range(envs))

    def _bind(self) -> None:
        super()._bind()
        moves, seen = np.zeros((1, self.plant.agents)), np.zeros((1, *self._observation_shape[1:]), np.float32)
        self._move, self._seen, self._reward, self._row_shape = moves[0], seen[0], np.zeros(1), moves.shape[1:]
        self._advance_first = partial(self._advance, moves, seen, self._reward, False, 0, 1)

    def _kernel(self) -> Any:
        """Give one env a step of its own. Commands play few lone episodes, so they are spared compiling it."""
        return advance_alone if self.envs == 1 else super()._kernel()

    def begin(self, env: int, observations: Floats32, seed: int | None, episode: int | None) -> None:
        """Begin an episode. One that is chosen with no seed is of the last seed given, or else of seed `env`."""
        if seed is not None:
            self._given_seeds[env] = self._turns[env] = seed
        if episode is None:
            self.start(env, observations, seed)
        else:
            self._turns[env] = episode
            self.start(env, observations, self._given_seeds[env], episode)

    def start(self, env: int, observations: Floats32, seed: int | None = None, number: int = 0) -> None:
        if self.cycle:
            seed, number = 0, self._turns[env] % self.cycle
            self._turns[env] += self.envs
        super().start(env, observations, seed, number)

    def rewind(self) -> None:
        """Send each env back to where it joined the cycle."""
        self._turns = self._given_seeds.copy()

    def cut_short(self) -> int:
        """End the episodes that have reached the step limit, and count all that are over."""
        self.over[self.steps_taken >= self.episode_steps] = True
        return int(self.over.sum())

    def record(self) -> None:
        """Keep what frames show. Call this when episodes begin, and after each step."""
        for recorder in self._recorders:
            recorder()

    def frame(self, env: int = 0) -> Any:
        from dcvolt_gym.envs.viewer import draw_frame

        if not self._recorders:
            raise InputError("To render, make the environment with render_mode='rgb_array'.")
        self.episode(env)
        return draw_frame(self._recorders[env].trajectory(), self.voltages[env, -1, self.plant_of(env).rows])

    def step_alone(self, action: ArrayLike) -> tuple[Floats32, float, int]:
        """Step a batch of one, where every call and allocation counts. The results have no axis for the envs."""
        is_ready = type(action) is np.ndarray and action.shape == self._row_shape and action.dtype.kind == "f"
        self._move[...] = action if is_ready else as_actions(action, self._row_shape)
        ended = self._advance_first()
        if ended == HAS_NAN:
            self.apply(self._move[None])  # which raises
        return self._seen.copy(), self._reward.item(), ended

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


def whole(number: Any, what: str, least: int = 0) -> int:
    if not (isinstance(number, int | np.integer) and number >= least):
        raise InputError(f"{what} is a whole number from {least} up, not {number!r}.")
    return int(number)
