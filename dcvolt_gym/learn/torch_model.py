"""The linear model in torch, so that a cost can be differentiated with respect to the actions that led to it."""

import torch
from torch import Tensor

from dcvolt_gym.sim.plant import Plant


class LinearModel:
    """Nodes are the scored ones. Any leading axes are batch axes."""

    def __init__(self, plant: Plant, dtype: torch.dtype = torch.float32) -> None:
        model, scored = plant.model, plant.feeder.scored
        self.step_limit, self.band = plant.scenario.inverters.step_limit, plant.band
        self._nominal = torch.tensor(model.nominal[scored] - plant.band.centre, dtype=dtype)
        self._per_load = torch.tensor(model.rise[scored].T, dtype=dtype)
        self._per_q = torch.tensor(model.slope[scored].T, dtype=dtype)
        self.own_per_q = torch.tensor(model.metered(model.slope).T, dtype=dtype)

    def move(self, q: Tensor, actions: Tensor, room: Tensor) -> Tensor:
        """The next `q`, `(..., agents)`, within the step limit and the `room` that ratings leave."""
        return torch.clamp(torch.add(q, actions.clamp(-1, 1), alpha=self.step_limit), -room, room)

    def deviations(self, loads: Tensor, q: Tensor) -> Tensor:
        """Voltages less the centre, `(..., samples, nodes)`, from source levels `(..., samples, sources)` and `q`."""
        return loads @ self._per_load + (self._nominal + q @ self._per_q).unsqueeze(-2)

    def squares(self, deviations: Tensor, dq: Tensor) -> Tensor:
        """A control step's squared excess and effort, which is its reward over -100."""
        return torch.nn.functional.softshrink(deviations, self.band.half_width).square().sum(
            (-2, -1)
        ) + dq.square().sum(-1)
