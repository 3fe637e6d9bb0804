"""The network, played in NumPy over every task's window at once, and its update."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from dcvolt_gym.control.learned.features import BOUND
from dcvolt_gym.learn.adjoint.optimizer import Soap
from dcvolt_gym.learn.adjoint.options import DEFAULTS, Options
from dcvolt_gym.learn.adjoint.sweep import FEATURE_SLOPES, SIGNALS
from dcvolt_gym.learn.adjoint.window import Window
from dcvolt_gym.learn.recipe import Recipe
from dcvolt_gym.learn.trainer import Trainer, export_layers, new_network
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.settings import validate


class AdjointTrainer(Trainer):
    def __init__(self, recipe: Recipe, plants: Sequence[Plant], seed: int) -> None:
        wiring, names = recipe.wiring, recipe.wiring.feature_names
        options = validate(Options, DEFAULTS[recipe.algorithm] | recipe.options, "The recipe's [options]")
        torch.manual_seed(seed)
        sizes = (len(names), *recipe.hidden, 1)
        self.network = new_network(sizes, recipe.activation)
        self._layers = [layer for layer in self.network if isinstance(layer, torch.nn.Linear)]
        self.tensors = dict(self.network.named_parameters())
        parameters, is_bptt = self.network.parameters(), recipe.algorithm == "bptt"
        self.optimizers = [torch.optim.Adam(parameters, betas=(0.9, 0.99)) if is_bptt else Soap(parameters)]

        followed = [name for name in names if name in FEATURE_SLOPES]
        self._followed = [names.index(name) for name in followed]
        self._is_level = np.array([not name.endswith("_excess") for name in followed])
        table = [[FEATURE_SLOPES[name].get(signal, 0) for signal in range(SIGNALS)] for name in followed]
        self._by_signals = np.array(table, np.float32)

        counts = [options.envs.get(plant.scenario.name, recipe.envs) for plant in plants]
        self._windows = [
            Window(plant, envs, wiring, options, first)
            for plant, envs, first in zip(plants, counts, accumulate(counts, initial=seed), strict=False)
        ]
        self._weights = [options.weights.get(plant.scenario.name, 1.0) for plant in plants]
        borders = list(accumulate((window.batch.slots for window in self._windows), initial=0))
        self._parts = [slice(*pair) for pair in pairwise(borders)]
        self._values = [np.empty((options.window, borders[-1], size), np.float32) for size in sizes]
        self._steps_per_update, self._typical_size, self._updates = sum(counts) * options.window, 0.0, 0
        self._plants, self._wiring, self._options, self._draws = plants, wiring, options, Draws(seed)
        self._is_relu = recipe.activation == "relu"

    def update(self, learning_rate: float) -> int:
        (optimizer,) = self.optimizers
        optimizer.param_groups[0]["lr"] = learning_rate
        self.find_gradient()
        if all(tensor.grad is not None and tensor.grad.isfinite().all() for tensor in self.tensors.values()):
            optimizer.step()
        self._updates += 1
        for at, (plant, window) in enumerate(zip(self._plants, self._windows, strict=True)):
            if plant.scenario.name not in self._options.variety.tasks:
                window.restart_ended()
            elif window.batch.simulator.over.all() or self._updates == at + 1:  # an early end staggers the tasks
                self._windows[at] = self._varied(plant, window.batch.simulator.envs)
        return self._steps_per_update

    def _varied(self, plant: Plant, envs: int) -> Window:
        scenario = self._options.variety.draw(plant.scenario, self._draws)
        return Window(Plant(scenario), envs, self._wiring, self._options, self._draws.key() >> 1)

    def export(self) -> tuple[dict[str, Any], dict[str, Floats32]]:
        return export_layers(self.network)

    def start_from(self, weights: Mapping[str, Floats32]) -> None:
        for depth, layer in enumerate(self._layers):
            layer.weight.data.copy_(torch.tensor(weights[f"weight_{depth}"].T))
            layer.bias.data.copy_(torch.tensor(weights[f"bias_{depth}"]))

    def find_gradient(self) -> None:
        """Play one window, and leave the gradient of its cost in the tensors."""
        weights = [np.ascontiguousarray(layer.weight.detach().numpy().T) for layer in self._layers]
        slopes = self._play(weights, [layer.bias.detach().numpy() for layer in self._layers])
        by_outputs = self._capped(
            [
                weight * window.gradient(self._values[-1][:, part], slopes[:, part])
                for window, part, weight in zip(self._windows, self._parts, self._weights, strict=True)
            ]
        )
        by_weights, by_biases = [0 * weight for weight in weights], [0 * weight[0] for weight in weights]
        for step, gradient in enumerate(by_outputs):  # a step at a time stays in the processor's cache
            used = np.flatnonzero(gradient)
            gradient = gradient[used, None]
            for depth in range(len(weights) - 1, -1, -1):
                below = self._values[depth][step, used]
                by_weights[depth] += below.T @ gradient
                by_biases[depth] += np.ones(len(used), np.float32) @ gradient
                if depth:
                    gradient = self._back(gradient, weights[depth], below)
        for layer, weight, bias in zip(self._layers, by_weights, by_biases, strict=True):
            layer.weight.grad, layer.bias.grad = torch.from_numpy(weight.T.copy()), torch.from_numpy(bias)

    def _play(self, weights: list[Floats32], biases: list[Floats32]) -> Floats32:
        """Play every task's window. Returns the slopes of each output by the signals."""
        values, first = self._values, weights[0][self._followed].T.copy()
        slopes = np.empty((*values[0].shape[:2], SIGNALS), np.float32)
        for step in range(self._options.window):
            np.concatenate([window.batch.inputs for window in self._windows], out=values[0][step])
            for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True), start=1):
                above = np.matmul(values[depth - 1][step], weight, out=values[depth][step])
                above += bias
                if depth < len(weights):
                    np.maximum(above, 0, out=above) if self._is_relu else np.tanh(above, out=above)
            slope, sizes = np.ones((1, 1), np.float32), np.abs(values[0][step][:, self._followed])
            for depth in range(len(weights) - 1, 0, -1):
                slope = self._back(slope, weights[depth], values[depth][step])
            slopes[step] = (slope @ first * ((sizes < BOUND) & (self._is_level | (sizes > 0)))) @ self._by_signals
            for window, part in zip(self._windows, self._parts, strict=True):
                window.play(values[-1][step, part])
        return slopes

    def _back(self, gradient: Floats32, weight: Floats32, below: Floats32) -> Floats32:
        """Carry a gradient back through a layer, and through the activation whose values are `below`."""
        through = gradient * weight.T if weight.shape[1] == 1 else gradient @ weight.T
        return np.asarray(through * (below > 0 if self._is_relu else 1 - below**2))

    def _capped(self, gradients: list[Floats32]) -> Floats32:
        """An env whose loop happens to be unstable has a huge gradient that means little, so each one's is capped."""
        sizes = [np.sqrt(np.square(gradient, dtype=np.float64).sum(axis=(0, 2))) for gradient in gradients]
        most = self._options.gradient_cap * (self._typical_size or np.median(np.concatenate(sizes)))
        typical = float(np.sqrt(np.nanmean(np.minimum(np.concatenate(sizes), most) ** 2)))
        self._typical_size += (0.05 if self._typical_size else 1.0) * (typical - self._typical_size)
        shares = [np.minimum(most / (size + 1e-30), 1.0).astype(np.float32)[:, None] for size in sizes]
        capped = [(each * share).reshape(len(each), -1) for each, share in zip(gradients, shares, strict=True)]
        return np.asarray(np.nan_to_num(np.concatenate(capped, axis=1)))
