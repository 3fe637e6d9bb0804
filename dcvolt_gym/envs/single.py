"""The Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from dcvolt_gym.envs.common import (
    METADATA,
    STEP_FIGURES,
    SimulatorView,
    action_box,
    check_episode,
    check_seed,
    observation_box,
    of_env,
)
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Floats32


class VoltageEnv(SimulatorView, gymnasium.Env[Floats32, ArrayLike]):
    """Keep a feeder's voltages in their band by moving its inverters' reactive power `q`, as little as possible.

    Observation: float32 `(agents, 5)`. Each row is local to its inverter: the latest voltage reading, scaled so that
    the band is -1 to 1; the step's lowest and highest reading on that scale; own `q` over its rating (in per unit where
    unlimited); own last action.

    Action: `(agents,)` in [-1, 1], times the step limit. Positive injects reactive power, which raises the voltage.

    Reward: `-100 * (violation + effort)`. The violation is the squared excess over the band, summed over the step's
    samples and nodes. The effort is the sum of the squared changes of `q`, where a tap step counts as 0.05.

    Batteries: where a task has them, their rows and actions follow the inverters', as `context.kinds` lists them. A
    battery's row is its site's latest load, the load's mean over the step and the draw from the grid, each over the
    site's peak; its charge from 0 to 1; and its last action. The action is the slope of the site's target draw, as a
    share of the ramp limit. The draw's change in a step beyond that limit adds to the violation, and 0.05 of the
    battery's power to the effort, each squared.

    An episode is truncated after `max_episode_steps`, and terminated only by a voltage collapse under AC physics.

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        split: "train", "validation" or "test". They share no episode.
        render_mode: None, or "rgb_array".
        step_info: Make every `info` hold the step's `violation` and `effort`, and nothing else.
        episodes: Cycle through the split's first so many episodes, those that `dcvolt bench` plays. A seed then only
            says where in the cycle to begin.
        action_scale: Multiply actions by this, after clipping them to [-1, 1].
        residual: Add them to this rule's: "tuned-droop", "tuned-switching", "droop", "switching" or "volt-var".
        log_reward: A penalty, or True for 0.05. Rewards are in units of it, and beyond it grow by their logarithm.
        variations: `profile`, `trace`, `physics` or `duration_s`, in place of the task's. See `load_scenario`.

    >>> import gymnasium, dcvolt_gym
    >>> env = gymnasium.make("dcvolt/SingleDC-v0", profile="a100")
    >>> observation, info = env.reset(seed=0)
    >>> observation.shape, env.action_space.shape
    ((32, 5), (32,))
    """

    metadata = METADATA

    def __init__(
        self,
        task: Task,
        *,
        split: str = "train",
        render_mode: str | None = None,
        step_info: bool = False,
        episodes: int | None = None,
        action_scale: float = 1.0,
        residual: str | None = None,
        log_reward: bool | float = False,
        **variations: Any,
    ) -> None:
        aids: dict[str, Any] = {"action_scale": action_scale, "residual": residual, "log_reward": log_reward}
        self._open(task, variations, render_mode, 1, split, cycle=episodes, **aids)
        plant = self._simulator.plant
        self.observation_space = observation_box(plant)
        self.action_space = action_box(plant.agents, self._wiring, plant)
        self._running = False
        self._step_info, self._watched = step_info, bool(step_info or render_mode or log_reward)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: Begin episode 0 of this seed. Without one, the next episode of the last seed begins.
            options: `{"episode": n}` begins episode `n` instead: of `seed`, or of the last seed given, or of seed 0.

        Returns:
            The observation, and an `info` that is empty, or with `step_info` holds zeros.

        >>> import dcvolt_gym
        >>> env = dcvolt_gym.make("Overswing")
        >>> first, second = env.reset(seed=7)[0], env.reset()[0]
        >>> bool((env.reset(seed=7, options={"episode": 1})[0] == second).all())
        True
        """
        seed, episode = check_seed(seed), check_episode((options or {}).get("episode"))
        super().reset(seed=seed)
        observations = self._simulator.new_observations()
        if seed is None and episode is None and not self._simulator.is_seeded(0):
            self._simulator.start(0, observations, int(self.np_random.integers(2**63)))
        else:
            self._simulator.begin(0, observations, seed, episode)
        self._running = True
        self._simulator.record()
        return observations[0], dict.fromkeys(STEP_FIGURES, 0.0) if self._step_info else {}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        """Apply each agent's action, and simulate one control period.

        Args:
            action: A number for each agent, clipped to [-1, 1]. A wrong shape or a NaN raises `InputError`.

        Returns:
            The observation, the reward, whether the voltage collapsed, whether the time is up, and `info`. That is
            empty until the last step, whose `info` holds the `metrics()`. With `step_info` it holds the step's figures.

        >>> import dcvolt_gym
        >>> env = dcvolt_gym.make("Overswing", step_info=True)
        >>> _ = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([-1, 0, 0, 0, 0, 0, 0, 0])
        >>> round(info["effort"], 9), round(reward / (info["violation"] + info["effort"]))
        (0.0001, -100)
        """
        if not self._running:
            raise ResetNeeded("No episode is running. Call reset() before step().")
        observation, reward, ended = self._simulator.step_alone(action)
        if not (ended or self._watched):
            return observation, reward, False, False, {}
        self._simulator.record()
        if ended:
            self._running = False
            self._finish()
        info = self._simulator.step_figures() if self._step_info else self._finished if ended else {}
        collapsed = bool(self._simulator.collapsed[0])
        reward = self._shaped(np.array(reward)).item()
        return observation, reward, collapsed, bool(ended) and not collapsed, of_env(info)

    def metrics(self, *, finished: bool = False) -> dict[str, float]:
        """Return the episode's figures, such as `cost`, over its scored time so far.

        Before its scored time begins, or with `finished`, they are the last finished episode's: NaN if there is none.

        >>> import dcvolt_gym
        >>> dcvolt_gym.make("Overswing").unwrapped.metrics()["cost"]
        nan
        """
        return of_env(self._metrics(finished))

    def render(self) -> Any:
        """Return an RGB image of the feeder coloured by voltage, beside the last five minutes."""
        return self._simulator.frame()
