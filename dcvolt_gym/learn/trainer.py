"""What every algorithm offers the training loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from numpy.typing import NDArray

from dcvolt_gym.support.arrays import Floats32


class Trainer(ABC):
    tensors: dict[str, torch.Tensor]  # all that is learned
    optimizers: list[torch.optim.Optimizer]

    @abstractmethod
    def update(self, learning_rate: float) -> int:
        """Gather some experience and learn from it. Returns the control steps taken, summed over the feeders."""

    @abstractmethod
    def export(self) -> tuple[dict[str, Any], dict[str, Floats32]]:
        """The deterministic policy: fields of its description, and its weights."""

    def state(self) -> dict[str, NDArray[Any]]:
        """Weights and optimiser moments as plain arrays, where torch and SB3 would pickle."""
        arrays = {f"tensor/{name}": tensor.detach().numpy().copy() for name, tensor in self.tensors.items()}
        for number, optimizer in enumerate(self.optimizers):
            for parameter, moments in optimizer.state_dict()["state"].items():
                arrays |= {
                    f"optimizer{number}/{parameter}/{key}": value.numpy().copy() for key, value in moments.items()
                }
        return arrays

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name, tensor in self.tensors.items():
            tensor.data.copy_(torch.tensor(arrays[f"tensor/{name}"]))
        for number, optimizer in enumerate(self.optimizers):
            moments: dict[int, dict[str, torch.Tensor]] = {}
            for name, array in arrays.items():
                if name.startswith(f"optimizer{number}/"):
                    _, parameter, key = name.split("/")
                    moments.setdefault(int(parameter), {})[key] = torch.tensor(array)
            optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})


ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}


def new_network(sizes: Sequence[int], activation: str) -> torch.nn.Sequential:
    """Make a network with layers of these sizes, whose outputs start near 0."""
    layers = [torch.nn.Linear(*pair) for pair in pairwise(sizes)]
    for parameter in layers[-1].parameters():
        parameter.data *= 0.01
    return torch.nn.Sequential(*[each for layer in layers for each in (layer, ACTIVATIONS[activation]())][:-1])


def export_layers(modules: Iterable[torch.nn.Module]) -> tuple[dict[str, Any], dict[str, Floats32]]:
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    weights = {}
    for depth, layer in enumerate(layers):
        bias = torch.zeros(layer.out_features) if layer.bias is None else layer.bias
        weights[f"weight_{depth}"], weights[f"bias_{depth}"] = as_array(layer.weight.T), as_array(bias)
    return {"layers": len(layers)}, weights


def as_array(tensor: torch.Tensor) -> Floats32:
    return tensor.detach().cpu().numpy().copy(order="C")
