"""The linear model in torch, so that a cost can be differentiated with respect to the actions that led to it."""

import torch
from torch import Tensor

from dcvolt_gym.grid.linear import sensitivity
from dcvolt_gym.sim.layout import BAND
from dcvolt_gym.sim.plant import Plant


class LinearModel:
    """Buses leave out the substation. Any leading axes are batch axes."""

    def __init__(self, plant: Plant, dtype: torch.dtype = torch.float32) -> None:
        x = sensitivity(plant.feeder, plant.feeder.x, plant.inverter_positions)
        self.step_limit = plant.scenario.inverters.step_limit
        self._nominal = torch.tensor(plant.nominal_voltages[1:] - 1, dtype=dtype)
        self._per_load = torch.tensor(plant.rise_pattern[1:].T, dtype=dtype)
        self._per_q = torch.tensor(x[1:].T, dtype=dtype)
        self.own_per_q = torch.tensor(x[plant.inverter_positions].T, dtype=dtype)

    def move(self, q: Tensor, actions: Tensor, room: Tensor) -> Tensor:
        """The next `q`, `(..., agents)`, within the step limit and the `room` that ratings leave."""
        return torch.clamp(torch.add(q, actions.clamp(-1, 1), alpha=self.step_limit), -room, room)

    def deviations(self, loads: Tensor, q: Tensor) -> Tensor:
        """`v - 1` as `(..., samples, buses)`, from source levels `(..., samples, sources)` and `q`."""
        return loads @ self._per_load + (self._nominal + q @ self._per_q).unsqueeze(-2)

    @staticmethod
    def squares(deviations: Tensor, dq: Tensor) -> Tensor:
        """A control step's squared excess and effort, which is its reward over -100."""
        return torch.nn.functional.softshrink(deviations, BAND).square().sum((-2, -1)) + dq.square().sum(-1)
