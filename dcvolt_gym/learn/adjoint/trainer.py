"""The network, played in NumPy over every task's window at once, and its update."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from pydantic import Field

from dcvolt_gym.control.learned.wide_features import NAMES
from dcvolt_gym.learn.adjoint.optimizer import Soap
from dcvolt_gym.learn.adjoint.sweep import FOLLOWING, Prices
from dcvolt_gym.learn.adjoint.variety import Variety
from dcvolt_gym.learn.adjoint.window import Window
from dcvolt_gym.learn.recipe import Count, Recipe
from dcvolt_gym.learn.trainer import Trainer, export_layers
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import NonNegative, Positive, Settings, Share, validate


class Options(Settings):
    window: Count = 60  # control steps that a gradient flows through
    discount: Share = 1.0
    unscored_weight: Share = 0.2
    cost_floor: Positive = 1.5e-4  # keeps nearly perfect episodes from taking all the weight
    power: Share = 0.65
    relay_price: NonNegative = 0.3
    relay_margin: NonNegative = 0.005
    largest_pull: Positive = 4.0  # of one env's gradient over the batch's root mean square
    envs: dict[str, Count] = Field(default_factory=dict)  # by task, in place of the recipe's
    weights: dict[str, Positive] = Field(default_factory=dict)  # by task, of each of its envs
    variety: Variety = Variety()


class AdjointTrainer(Trainer):
    def __init__(self, recipe: Recipe, plants: Sequence[Plant], seed: int) -> None:
        wiring = recipe.wiring
        if (wiring.track, wiring.inputs, recipe.activation) != ("local", "features-v2", "relu"):
            raise InputError(
                'The adjoint algorithm needs track = "local", inputs = "features-v2" and activation = "relu".'
            )
        self._options = options = validate(Options, recipe.options, "The recipe's [options]")
        torch.manual_seed(seed)
        sizes = (len(NAMES), *recipe.hidden, 1)
        self._layers = [torch.nn.Linear(*pair) for pair in pairwise(sizes)]
        self.network = torch.nn.Sequential(*[each for layer in self._layers for each in (layer, torch.nn.ReLU())][:-1])
        for parameter in self._layers[-1].parameters():
            parameter.data *= 0.01
        self.tensors = dict(self.network.named_parameters())
        self.optimizers = [Soap(self.network.parameters())]

        counts = [options.envs.get(plant.scenario.name, recipe.envs) for plant in plants]
        self._windows = [
            Window(plant, envs, wiring, options.window, first)
            for plant, envs, first in zip(plants, counts, accumulate(counts, initial=seed), strict=False)
        ]
        self._weights = [options.weights.get(plant.scenario.name, 1.0) for plant in plants]
        borders = list(accumulate((window.batch.slots for window in self._windows), initial=0))
        self._parts = [slice(*pair) for pair in pairwise(borders)]
        self._values = [np.empty((options.window, borders[-1], size), np.float32) for size in sizes]
        self._steps_per_update, self._typical_pull = sum(counts) * options.window, 0.0
        self._plants, self._wiring, self._draws, self._updates = plants, wiring, Draws(seed), 0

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
            elif window.is_over or self._updates == at + 1:  # the early end sets the tasks out of step
                self._windows[at] = self._varied(plant, window.batch.simulator.envs)
        return self._steps_per_update

    def _varied(self, plant: Plant, envs: int) -> Window:
        scenario = self._options.variety.draw(plant.scenario, self._draws)
        return Window(Plant(scenario), envs, self._wiring, self._options.window, self._draws.key() >> 1)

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
        pulls = self._limited(
            [
                weight
                * window.gradient(self._values[-1][:, part], self._values[0][:, part], slopes[:, part], self._prices)
                for window, part, weight in zip(self._windows, self._parts, self._weights, strict=True)
            ]
        )
        totals = (
            [np.zeros_like(weight) for weight in weights],
            [np.zeros(weight.shape[1], np.float32) for weight in weights],
        )
        for step, pull in enumerate(pulls):  # a step at a time stays in the processor's cache
            used = np.flatnonzero(pull)
            pull = pull[used, None]
            for depth in range(len(weights) - 1, -1, -1):
                below = self._values[depth][step, used]
                totals[0][depth] += below.T @ pull
                totals[1][depth] += np.ones(len(used), np.float32) @ pull
                if depth:
                    pull = _back(pull, weights[depth], below)
        for layer, weight, bias in zip(self._layers, *totals, strict=True):
            layer.weight.grad, layer.bias.grad = torch.from_numpy(weight.T.copy()), torch.from_numpy(bias)

    @property
    def _prices(self) -> Prices:
        return Prices(*(float(getattr(self._options, name)) for name in Prices._fields))

    def _play(self, weights: list[Floats32], biases: list[Floats32]) -> Floats32:
        """Returns the slope of each output by the inputs that follow the controls."""
        values, following = self._values, weights[0][FOLLOWING].T.copy()
        slopes = np.empty((*values[0].shape[:2], len(FOLLOWING)), np.float32)
        for step in range(self._options.window):
            np.concatenate([window.batch.inputs for window in self._windows], out=values[0][step])
            for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True), start=1):
                above = np.matmul(values[depth - 1][step], weight, out=values[depth][step])
                above += bias
                if depth < len(weights):
                    np.maximum(above, 0, out=above)
            pull = np.ones((1, 1), np.float32)
            for depth in range(len(weights) - 1, 0, -1):
                pull = _back(pull, weights[depth], values[depth][step])
            np.matmul(pull, following, out=slopes[step])
            for window, part in zip(self._windows, self._parts, strict=True):
                window.play(step, values[-1][step, part])
        return slopes

    def _limited(self, pulls: list[Floats32]) -> Floats32:
        """An env whose loop happens to be unstable has a huge gradient that means little, so each one's is capped."""
        sizes = [np.sqrt(np.square(pull, dtype=np.float64).sum(axis=(0, 2))) for pull in pulls]
        most = self._options.largest_pull * (self._typical_pull or np.median(np.concatenate(sizes)))
        typical = float(np.sqrt(np.nanmean(np.minimum(np.concatenate(sizes), most) ** 2)))
        self._typical_pull += (0.05 if self._typical_pull else 1.0) * (typical - self._typical_pull)
        capped = [
            np.nan_to_num(pull * np.minimum(most / (size + 1e-30), 1.0).astype(np.float32)[:, None]).reshape(
                len(pull), -1
            )
            for pull, size in zip(pulls, sizes, strict=True)
        ]
        return np.concatenate(capped, axis=1)


def _back(pull: Floats32, weight: Floats32, below: Floats32) -> Floats32:
    """Through a layer, and the ReLU whose values are `below`."""
    through: Floats32 = (pull * weight.T if weight.shape[1] == 1 else pull @ weight.T) * (below > 0)
    return through
