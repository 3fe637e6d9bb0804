"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each layer's gradient.

It suits features that are strongly correlated, and at this size the eigenvectors cost next to nothing.
"""

from collections.abc import Iterable
from typing import Any

import torch

MOMENTUM, MEMORY, STEPS_PER_BASIS = 0.9, 0.99, 10
WARM_UP = 15  # steps over which the rate rises, while the moments are still rough


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[torch.Tensor]) -> None:
        super().__init__(parameters, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for parameter in self.param_groups[0]["params"]:
            gradient, state = parameter.grad.reshape(len(parameter), -1), self.state[parameter]
            if not state:
                rows, columns = (torch.eye(size) for size in gradient.shape)
                state.update(step=torch.zeros(()), mean=0 * gradient, square=0 * gradient, left=rows, right=columns)
                state.update(rows=0 * rows, columns=0 * columns)
            state["step"] += 1
            state["mean"].lerp_(gradient, 1 - MOMENTUM)
            state["rows"].lerp_(gradient @ gradient.T, 1 - MEMORY)
            state["columns"].lerp_(gradient.T @ gradient, 1 - MEMORY)
            if state["step"] % STEPS_PER_BASIS == 0:
                _turn(state)
            left, right = state["left"], state["right"]
            state["square"].lerp_((left.T @ gradient @ right) ** 2, 1 - MEMORY)
            size = (state["square"] / (1 - MEMORY ** state["step"])).sqrt() + 1e-12
            turned = (left.T @ state["mean"] @ right / (1 - MOMENTUM ** state["step"]) / size).clamp(-3, 3)
            rate = self.param_groups[0]["lr"] * min(float(state["step"]) / WARM_UP, 1.0)
            parameter -= rate * (left @ turned @ right.T).reshape(parameter.shape)


def _turn(state: dict[str, torch.Tensor]) -> None:
    """Take new bases, and carry the second moments over to them."""
    left, right = (torch.linalg.eigh(state[name].double())[1].float() for name in ("rows", "columns"))
    state["square"] = (left.T @ state["left"]) ** 2 @ state["square"] @ (state["right"].T @ right) ** 2
    state["left"], state["right"] = left, right
