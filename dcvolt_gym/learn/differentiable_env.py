"""The differentiable model as a torch API."""

from __future__ import annotations  # the manual is built with stand-ins for torch's types

from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcvolt_gym.control.learned.features import BOUND
from dcvolt_gym.control.learned.wiring import Residual, Wiring
from dcvolt_gym.control.policy import Context, running_context
from dcvolt_gym.envs.aids import check_positive, inputs_named
from dcvolt_gym.envs.common import action_box, check_seed, varied_plant
from dcvolt_gym.learn.adjoint import sweep
from dcvolt_gym.learn.model import DifferentiableModel
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.sim.simulator import as_actions
from dcvolt_gym.sim.tasks import Task
from dcvolt_gym.support.errors import InputError

RAW_NAMES = ("voltage", "lowest", "highest", "q", "last_action")
FOLLOWED = (sweep.READING, sweep.PREVIOUS, sweep.OWN_Q, sweep.LAST_ACTION)


class DifferentiableEnv:
    """A batch of feeders whose costs and observations are torch tensors, with gradients by all earlier actions.

    The values are the simulator's own. The gradients are a model's: each episode's power flow, linearised at its mean
    load. They follow `q` through the step limit and the ratings, the voltages, and the meters' delays. They take taps,
    and the features that tell the load's history, as given.

    Only inverters are agents here. Any batteries follow the switching rule, and add a constant to the cost.

    Args:
        task: A task's name or id, a scenario file or a `Scenario`.
        num_envs: The batch's size.
        features: Observe `LocalFeatures` in place of the raw rows.
        split, episodes, action_scale, variations: As for `dcvolt_gym.make`.

    >>> import torch
    >>> from dcvolt_gym.learn.differentiable_env import DifferentiableEnv
    >>> env, gain = DifferentiableEnv("Overswing", 4), torch.tensor(0.1, requires_grad=True)
    >>> observations, total = env.reset(seed=0), 0
    >>> for _ in range(20):
    ...     observations, costs, ended = env.step(-gain * observations[..., 0])
    ...     total = total + costs.sum()
    >>> total.backward()
    >>> tuple(observations.shape), bool(gain.grad != 0)
    ((4, 8, 5), True)
    """

    def __init__(
        self,
        task: Task,
        num_envs: int = 1,
        *,
        features: bool = False,
        split: str = "train",
        episodes: int | None = None,
        action_scale: float = 1.0,
        **variations: Any,
    ) -> None:
        if inputs_named(features) not in ("raw", "features-v1"):
            raise InputError("DifferentiableEnv has slopes for version 1 of the features only. Give features=True.")
        plant = varied_plant(task, variations, type(self).__init__)
        self._scale = check_positive(action_scale, "action_scale")
        wiring = Wiring(inputs="features-v1" if features else "raw", residual=Residual(scale=self._scale))
        self._batch = TaskBatch(plant, num_envs, wiring, split, keep_voltages=True, cycle=episodes)
        self._model, self._step_limit = DifferentiableModel(self._batch.simulator), plant.scenario.inverters.step_limit
        self.num_envs, self._shape = num_envs, (num_envs, plant.inverters)
        self.single_action_space = action_box(plant.inverters, wiring, plant)

        names = wiring.feature_names or RAW_NAMES
        table = [[sweep.FEATURE_SLOPES.get(name, {}).get(signal, 0.0) for name in names] for signal in FOLLOWED]
        self._by_signals, self._bound = torch.tensor(table), BOUND if features else np.inf
        self._is_level = np.array([not name.endswith("_excess") for name in names])
        self._depth = round(plant.scenario.sensors.delay_s[1] / plant.scenario.timing.control_s) + 1
        self._slopes_of = np.zeros(num_envs, np.int64)  # the episodes whose slopes are held as tensors

    @property
    def context(self) -> Context:
        """The inverters' nameplates in the episodes now running."""
        return running_context(self._batch.simulator).only("inverter")

    def reset(self, seed: int | None = None) -> Tensor:
        """Begin episodes, and return observations `(envs, inverters, columns)`. Env `i` takes `seed + i`."""
        seed = check_seed(seed)
        self._batch.reset([None if seed is None else seed + env for env in range(self.num_envs)])
        return self.detach()

    def detach(self) -> Tensor:
        """Cut the gradient's way back, as after each `backward`. Returns the present observations, with no gradient."""
        self._batch.simulator.episode(0)
        # These tensors are always 0. They stand for changes of q and of the readings, and carry the gradient.
        self._q = self._delivered = torch.zeros(self._shape)
        self._readings = deque([self._q] * self._depth, self._depth)
        return torch.tensor(self._inputs())

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take actions `(envs, inverters)`, which are clipped to [-1, 1].

        Returns:
            The observations; each env's cost, which is the step's violation plus effort, or the team reward over -100;
            and whether its episode ended. Such an env has begun its next one, and shows that one's first observation.
        """
        batch, actions = self._batch, torch.as_tensor(actions)
        batch.simulator.episode(0)
        moves = batch.interface.decode(batch.observations, as_actions(actions.detach().numpy(), self._shape))
        observations, step = self._model.step(moves)
        batch.observe(observations)
        if (self._slopes_of != batch.simulator.episodes_begun).any():
            self._take_slopes()

        asked = (self._scale * actions.float().clamp(-1, 1)).clamp(-1, 1)
        q = (self._q + self._step_limit * (asked - asked.detach())) * torch.from_numpy(~step.at_rating)
        dq = (q - self._q) * torch.from_numpy(batch.simulator.room > 0)  # a trip is no effort
        by_q, by_dq = _tensor(step.by_controls[:, : self._shape[1]]), _tensor(step.by_dq)
        costs = _tensor(step.cost) + (by_q * q + by_dq * dq).sum(dim=1)

        self._readings.appendleft((self._by_q * q[:, None]).sum(dim=2))
        late = torch.stack(tuple(self._readings)).gather(0, self._delays)[0] if self._depth > 1 else self._readings[0]
        signals = torch.stack([late, self._delivered, self._per_rating * q, dq / self._step_limit], dim=2)
        self._q, self._delivered, ended = q, late, torch.tensor(batch.simulator.over)
        if batch.restart_ended():
            kept = ~ended[:, None]
            self._q, self._delivered, signals = q * kept, late * kept, signals * kept[..., None]
            self._readings.extend([each * kept for each in self._readings])
        sizes = np.abs(inputs := self._inputs())
        is_moving = torch.from_numpy((sizes < self._bound) & (self._is_level | (sizes > 0)))
        return torch.tensor(inputs) + signals @ self._by_signals * is_moving, costs, ended

    def _inputs(self) -> Any:
        return self._batch.inputs.reshape(*self._shape, -1)

    def _take_slopes(self) -> None:
        slopes, self._slopes_of = self._model.slopes, self._batch.simulator.episodes_begun.copy()
        self._by_q, self._per_rating = _tensor(slopes.readings[..., : self._shape[1]]), _tensor(slopes.per_rating)
        self._delays = torch.tensor(slopes.delays)[None]


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(values.astype(np.float32))
