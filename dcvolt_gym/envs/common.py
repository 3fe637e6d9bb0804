"""What the environment APIs share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from dcvolt_gym.control.learned.aided_policy import BUSES, marked
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.control.policy import Context, running_context
from dcvolt_gym.envs.aids import AidedSimulator, aided_wiring, knee_of, logarithmic
from dcvolt_gym.envs.simulator import EnvSimulator, whole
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
        *,
        action_scale: float,
        residual: str | None,
        log_reward: bool | float,
        **options: Any,
    ) -> None:
        self.render_mode = check_render_mode(render_mode, self.metadata["render_modes"])
        plant = varied_plant(task, variations, type(self).__init__)
        self._wiring, self._knee = aided_wiring([plant], action_scale, residual), knee_of(log_reward)
        options["renders"] = bool(render_mode)
        self._simulator = (
            AidedSimulator(plant, envs, split, self._wiring, **options)
            if self._wiring.residual
            else EnvSimulator(plant, envs, split, **options)
        )
        self._finished = {name: np.full(envs, np.nan) for name in self._simulator.metrics()}
        self.max_episode_steps = self._simulator.episode_steps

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

    def _shaped(self, rewards: Floats) -> Floats:
        return logarithmic(rewards / -self._knee) if self._knee else rewards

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


def action_box(size: int, wiring: Wiring, plant: Plant) -> spaces.Box:
    """Return the space of `size` actions. It notes the wiring and the agents' buses, which a saved model then keeps."""
    box: spaces.Box = marked(spaces.Box(-1.0, 1.0, (size,), np.float32), wiring)
    vars(box)[BUSES] = tuple(bus for kind in plant.kinds for bus in kind.buses)[wiring.rows_of(plant.agent_kinds)]
    return box


def check_render_mode(mode: str | None, modes: Sequence[str]) -> str | None:
    if mode not in (None, *modes):
        raise InputError(f"There is no render mode '{mode}'. Use {' or '.join(map(repr, modes))}.")
    return mode


def check_seed(seed: Any) -> int | None:
    return None if seed is None else whole(seed, "A seed")


def check_episode(episode: Any) -> int | None:
    return None if episode is None else whole(episode, "An episode")
