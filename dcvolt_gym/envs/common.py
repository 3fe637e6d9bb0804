"""What the environment APIs share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from dcvolt_gym.control.policy import Context, running_context
from dcvolt_gym.control.rollout import Recorder
from dcvolt_gym.envs.simulator import EnvSimulator
from dcvolt_gym.sim.objective import ROLES
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.step.layout import VOLTAGE_BOUND
from dcvolt_gym.sim.tasks import Task, load_scenario
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError, suggest

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
VARIATIONS = ("profile", "trace", "physics", "duration_s")
STEP_FIGURES = ROLES


class SimulatorView:
    """An environment's simulator, its nameplate facts, its figures and its pictures."""

    metadata: dict[str, Any]
    render_mode: str | None
    max_episode_steps: int  # the episode's length
    _spec: EnvSpec | None = None

    def _open(
        self,
        task: Task,
        variations: dict[str, Any],
        render_mode: str | None,
        envs: int,
        split: str,
        time_limit: int | None = None,
        **options: Any,
    ) -> None:
        modes = self.metadata["render_modes"]
        if render_mode not in (None, *modes):
            raise InputError(f"There is no render mode '{render_mode}'. Use {' or '.join(map(repr, modes))}.")
        self.render_mode = render_mode
        if render_mode:
            options["keep_voltages"] = True
        self._simulator = EnvSimulator(varied_plant(task, variations, type(self).__init__), envs, split, **options)
        self._recorders = [Recorder(self._simulator, env) for env in range(envs)] if render_mode else []
        self._finished = {name: np.full(envs, np.nan) for name in self._simulator.metrics()}
        steps = self._simulator.plant.steps
        self.max_episode_steps = steps if time_limit in (None, -1) else min(whole(time_limit, "A step limit", 1), steps)

    @property
    def scenario(self) -> Scenario:
        """The task, with its variations."""
        return self._simulator.plant.scenario

    @property
    def agent_names(self) -> list[str]:
        """The agent of each row, as PettingZoo names it."""
        return self._simulator.plant.agent_names

    @property
    def context(self) -> Context:
        """What to pass to a policy's `reset`, after the env's. It describes the episodes now running."""
        return running_context(self._simulator)

    @property
    def spec(self) -> EnvSpec | None:
        """The spec holds this episode's length. The registry's has none, since it would cut a longer one short."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, max_episode_steps=self.max_episode_steps)

    def _record(self) -> None:
        for recorder in self._recorders:
            recorder()

    def _frame(self, env: int = 0) -> Any:
        from dcvolt_gym.envs.viewer import draw_frame

        if not self._recorders:
            raise InputError("To render, make the environment with render_mode='rgb_array'.")
        simulator = self._simulator
        simulator.episode(env)
        return draw_frame(self._recorders[env].trajectory(), simulator.voltages[env, -1, simulator.plant_of(env).rows])

    def _finish(self) -> None:
        """Keep the figures of the episodes that are over, since many trainers reset before anyone can ask."""
        for name, values in self._simulator.scored_metrics().items():
            np.copyto(self._finished[name], values, where=self._simulator.over)

    def _metrics(self, finished: bool) -> dict[str, Floats]:
        running = self._simulator.scored_metrics()
        earlier = finished | np.isnan(running["cost"])
        return {name: np.where(earlier, self._finished[name], values) for name, values in running.items()}


def varied_plant(task: Task, variations: Mapping[str, Any], caller: Any) -> Plant:
    for keyword in variations:
        if keyword not in VARIATIONS:
            hint = suggest(keyword, [*VARIATIONS, *(caller.__kwdefaults__ or ())])
            # In Python's own words, which libraries look for when they try a keyword out.
            raise TypeError(f"{caller.__qualname__}() got an unexpected keyword argument '{keyword}'. {hint}")
    return Plant(load_scenario(task, **variations))


def of_env(figures: Mapping[str, Floats], env: int = 0) -> dict[str, float]:
    return {name: float(values[env]) for name, values in figures.items()}


def observation_box(plant: Plant) -> Any:
    bounds = np.vstack([np.tile(kind.row_bounds(), (len(kind.buses), 1, 1)) for kind in plant.kinds], dtype=np.float32)
    return spaces.Box(bounds[:, 0], bounds[:, 1])


def state_box(plant: Plant) -> spaces.Box:
    rows, nodes = observation_box(plant), np.full(len(plant.skeleton.feeder), VOLTAGE_BOUND, np.float32)
    return spaces.Box(np.append(rows.low, -nodes), np.append(rows.high, nodes))


def action_box(size: int, *plants: Plant) -> spaces.Box:
    """Return the space of `size` actions. It names the plants' kinds, so that a saved model tells what it steers."""
    box = spaces.Box(-1.0, 1.0, (size,), np.float32)
    vars(box)["kinds"] = tuple(dict.fromkeys(kind for plant in plants for kind in plant.agent_kinds))
    return box


def whole(number: Any, what: str, least: int = 0) -> int:
    if not (isinstance(number, int | np.integer) and number >= least):
        raise InputError(f"{what} is a whole number from {least} up, not {number!r}.")
    return int(number)


def check_seed(seed: Any) -> int | None:
    return None if seed is None else whole(seed, "A seed")


def check_episode(episode: Any) -> int | None:
    return None if episode is None else whole(episode, "An episode")
