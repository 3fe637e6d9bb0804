"""MAPPO on Stable-Baselines3's PPO: one local actor for all inverters, and a critic that sees the whole feeder.

Most of a return's spread comes from the feeder and the workload, which no action changes. So every episode is played
twice, with different exploration noise, and each copy's advantage is measured against its twin's. The twin knows
nothing of this copy's actions, so it is a baseline like any other.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor
from torch import Tensor

from dcvolt_gym.control.learned.features import BOUND
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.learn.vec_env import FeederVecEnv
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats32, Ints

FEEDER_FACTS = 3  # the lowest and the highest true voltage, and whether there are regulators


class TwinBatch(TaskBatch):
    """Envs in pairs. A slot's row is its own inputs, then for the critic all inverters' mean and the feeder's facts."""

    together = 2

    def __init__(self, plant: Plant, envs: int, wiring: Wiring, split: str, **options: Any) -> None:
        super().__init__(plant, envs, wiring, split, **options | {"keep_voltages": True})
        self._regulated = self.simulator.taps.size > 0

    def _encode(self, envs: slice) -> Floats32:
        agents, width, band = self.interface.slots_per_env, self.interface.inputs, self.simulator.plant.band
        own, voltages = super()._encode(envs).reshape(-1, agents, width), self.simulator.voltages[envs, -1]
        extremes = (np.column_stack([voltages.min(axis=1), voltages.max(axis=1)]) - band.centre) / band.half_width
        rows = np.empty((len(own), agents, 2 * width + FEEDER_FACTS), np.float32)
        rows[..., :width], rows[..., width : 2 * width] = own, own.mean(axis=1, keepdims=True)
        rows[..., -3:-1], rows[..., -1] = extremes.clip(-BOUND, BOUND)[:, None], self._regulated
        return rows.reshape(-1, rows.shape[-1])


class TwinVecEnv(FeederVecEnv):
    batch_class = TwinBatch

    def __init__(self, plants: Sequence[Plant], envs: int, wiring: Wiring, reward: str, split: str = "train") -> None:
        super().__init__(plants, envs, wiring, reward, split)
        self.observation_space = spaces.Box(-np.inf, np.inf, (2 * wiring.inputs_per_agent + FEEDER_FACTS,))
        # The slots of each pair, as (2, agents).
        self.pairs = [
            pair
            for batch, first in zip(self._batches, self._firsts, strict=True)
            for pair in np.arange(first, first + batch.slots).reshape(envs // 2, 2, -1)
        ]


class _LocalActor(MlpExtractor):
    def __init__(self, width: int, *network: Any) -> None:
        super().__init__(width, *network)
        self._own = (width - FEEDER_FACTS) // 2
        self.policy_net = MlpExtractor(self._own, *network).policy_net

    def forward_actor(self, features: Tensor) -> Tensor:
        return super().forward_actor(features[:, : self._own])


class CentralCriticPolicy(ActorCriticPolicy):
    """The critic reads a slot's whole row, and the actor only the inverter's own part."""

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = _LocalActor(self.features_dim, self.net_arch, self.activation_fn, self.device)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.log_std.requires_grad_(False)  # noise costs effort, so it would learn to stop exploring


class TwinBuffer(RolloutBuffer):
    def __init__(self, *arguments: Any, pairs: list[Ints], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._pairs = pairs

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        leads = [self.advantages[:, one] - self.advantages[:, other] for one, other in self._pairs]
        spreads = np.array([np.sqrt(np.mean(lead**2)) for lead in leads])
        # No hard feeder may drown the rest. But to magnify the quiet ones would teach only to spare effort.
        for (one, other), lead, scale in zip(self._pairs, leads, spreads + spreads.mean() + 1e-12, strict=True):
            self.advantages[:, one], self.advantages[:, other] = lead / scale, -lead / scale


class MAPPO(PPO):
    def __init__(self, policy: Any, env: Any, **options: Any) -> None:
        twins = {"pairs": env.unwrapped.pairs}
        super().__init__(policy, env, rollout_buffer_class=TwinBuffer, rollout_buffer_kwargs=twins, **options)
