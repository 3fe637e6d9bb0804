"""The Gymnasium environment."""

from typing import Any

import gymnasium
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from dcvolt_gym.envs.common import METADATA, SimulatorView, action_box, check_seed, observation_box
from dcvolt_gym.sim.simulator import as_actions
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.arrays import Floats32


class VoltageEnv(SimulatorView, gymnasium.Env[Floats32, ArrayLike]):
    """Keep a feeder's voltages within 5% of nominal by moving its inverters' reactive power, as little as possible.

    Observation: float32 `(agents, 5)`. Each row is local to its inverter: `(v - 1) / 0.05` at the latest reading, the
    period's lowest and highest reading on that scale, own `q` over its rating (p.u. where unlimited), own last action.

    Action: `(agents,)` in [-1, 1], times the step limit. Positive injects reactive power. Larger values are clipped.

    Reward: `-100 * (sum of squared band excess over the step's samples and buses + sum of squared changes of q)`.

    An episode is truncated at its duration, and terminated only by a voltage collapse under AC physics. Its last
    step's info holds its metrics.

    >>> import gymnasium, dcvolt_gym
    >>> env = gymnasium.make("dcvolt/SingleDC-v0", profile="a100")
    >>> observation, info = env.reset(seed=0)
    >>> observation.shape, env.action_space.shape
    ((32, 5), (32,))
    """

    metadata = METADATA

    def __init__(self, task: Task, *, split: str = "train", render_mode: str | None = None, **variations: Any) -> None:
        self._open(task, variations, render_mode, 1, split)
        plant = self._simulator.plant
        self.observation_space = observation_box(plant, plant.agents)
        self.action_space = action_box(plant.agents)
        self._action_shape, self._running = (plant.agents,), False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        seed = check_seed(seed)
        super().reset(seed=seed)
        if seed is None and not self._simulator.is_seeded(0):
            seed = int(self.np_random.integers(2**63))
        observations = self._simulator.new_observations()
        self._simulator.start(0, observations, seed)
        self._running = True
        if self._recorder:
            self._recorder()
        return observations[0], {}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("No episode is running. Call reset() before step().")
        observations, rewards, ended = self._simulator.apply(as_actions(action, self._action_shape)[None])
        if self._recorder:
            self._recorder()
        if not ended:
            return observations[0], rewards.item(), False, False, {}
        self._running, collapsed = False, bool(self._simulator.collapsed[0])
        return observations[0], rewards.item(), collapsed, not collapsed, self._first_metrics()

    def render(self) -> Any:
        return self._frame()
