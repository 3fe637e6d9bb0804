"""What the three environment APIs share."""

from typing import Any

import numpy as np
from gymnasium import spaces

from dcvolt_gym.control.policy import Context, running_context
from dcvolt_gym.control.rollout import Recorder
from dcvolt_gym.sim.layout import Q_BOUND, VOLTAGE_BOUND
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.tasks import Task, load_scenario
from dcvolt_gym.support.errors import InputError, suggest

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
VARIATIONS = ("profile", "trace", "physics", "duration_s")


class SimulatorView:
    """An environment's simulator, its nameplate facts and its picture."""

    render_mode: str | None

    def _open(
        self, task: Task, variations: dict[str, Any], render_mode: str | None, envs: int, split: str, **options: Any
    ) -> None:
        for keyword in variations:
            if keyword not in VARIATIONS:
                raise TypeError(f"Unknown keyword '{keyword}'. {suggest(keyword, [*VARIATIONS, 'split'])}")
        if render_mode not in (None, *METADATA["render_modes"]):
            raise InputError(f"There is no render mode '{render_mode}'. Use 'rgb_array'.")
        self.render_mode = render_mode
        if render_mode:
            options["keep_voltages"] = True
        self._simulator = Simulator(Plant(load_scenario(task, **variations)), envs, split, **options)
        self._recorder = Recorder(self._simulator) if render_mode else None

    @property
    def scenario(self) -> Scenario:
        return self._simulator.plant.scenario

    @property
    def context(self) -> Context:
        """What to pass to a policy's `reset`, after the env's. It describes the episodes now running."""
        return running_context(self._simulator)

    def _frame(self) -> Any:
        from dcvolt_gym.envs.viewer import draw_frame

        if self._recorder is None:
            raise InputError("To render, make the environment with render_mode='rgb_array'.")
        self._simulator.episode(0)
        return draw_frame(
            self._recorder.trajectory(), self._simulator.voltages[0, -1, self._simulator.plant_of(0).rows]
        )

    def _first_metrics(self) -> dict[str, float]:
        return {name: float(values[0]) for name, values in self._simulator.metrics().items()}


def observation_box(plant: Plant, *leading: int) -> Any:
    q_bound = 1.0 if np.isfinite(plant.skeleton.ratings).all() else Q_BOUND
    high = np.tile(np.array([*[VOLTAGE_BOUND] * 3, q_bound, 1.0], np.float32), (*leading, 1))
    return spaces.Box(-high, high, dtype=np.float32)


def action_box(size: int) -> spaces.Box:
    return spaces.Box(-1.0, 1.0, (size,), np.float32)


def check_seed(seed: Any) -> int | None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"A seed is a whole number from 0 up, not {seed!r}.")
    return None if seed is None else int(seed)
