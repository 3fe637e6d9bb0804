"""Training a local policy by back-propagating its cost through time.

The simulator plays the episodes, so the policy meets true sensors, trips and AC voltages. The torch model follows the
same actions and supplies the gradient: how `q` moves the cost, and how it moves the voltages that the policy sees next.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcvolt_gym.control.learned.features import BOUND, EXCESS_SCALE, EXCESSES, LEVELS, NAMES
from dcvolt_gym.learn.recipe import Count, Recipe
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.learn.torch_model import LinearModel
from dcvolt_gym.learn.trainer import ACTIVATIONS, Trainer, export_layers
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step.layout import LATEST
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import Positive, Settings, Share, validate


class Options(Settings):
    window: Count = 96  # control steps that a gradient flows through
    unscored_weight: Share = 0.1
    cost_floor: Positive = 3e-4  # keeps nearly perfect episodes from taking all the weight


class BpttTrainer(Trainer):
    def __init__(self, recipe: Recipe, plants: Sequence[Plant], seed: int) -> None:
        if (recipe.wiring.track, recipe.wiring.inputs) != ("local", "features-v1"):
            raise InputError('bptt trains a local policy on features. Set track = "local" and inputs = "features-v1".')
        if any(plant.varied for plant in plants):
            raise InputError(
                "bptt needs one feeder for all episodes of a task. On generated feeders, train generalist."
            )
        self._options = validate(Options, recipe.options, "The recipe's [options]")
        torch.manual_seed(seed)
        sizes = (len(NAMES), *recipe.hidden)
        activation, last = ACTIVATIONS[recipe.activation], torch.nn.Linear(sizes[-1], 1)
        hidden = [module for pair in pairwise(sizes) for module in (torch.nn.Linear(*pair), activation())]
        self.network = torch.nn.Sequential(*hidden, last)
        last.weight.data *= 0.01
        last.bias.data *= 0.0
        self.tensors = dict(self.network.named_parameters())
        self.optimizers = [torch.optim.Adam(self.network.parameters(), betas=(0.9, 0.99))]
        self._typical_norm = float("inf")

        batches = [TaskBatch(plant, recipe.envs, recipe.wiring, "train", keep_voltages=True) for plant in plants]
        for number, batch in enumerate(batches):
            batch.reset([seed + number * recipe.envs + env for env in range(recipe.envs)])
            batch.stagger()
        # Tasks on one feeder with the same inverters share each torch operation.
        groups: dict[bytes, list[TaskBatch]] = {}
        for batch in batches:
            model = LinearModel(batch.simulator.plant)
            groups.setdefault(
                model.own_per_q.numpy().tobytes() + repr((model.step_limit, model.band)).encode(), []
            ).append(batch)
        self._groups = [_Group(group, self._options) for group in groups.values()]
        self._steps_per_update = len(batches) * recipe.envs * self._options.window

    def update(self, learning_rate: float) -> int:
        (optimizer,) = self.optimizers
        optimizer.param_groups[0]["lr"] = learning_rate
        optimizer.zero_grad()
        torch.stack([group.loss(self.network) for group in self._groups]).sum().backward()  # type: ignore[no-untyped-call]
        # A window in which the loop happens to be unstable has a huge gradient that means little.
        norm = float(torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.5 * self._typical_norm))
        if np.isfinite(norm) and norm > 0:
            typical = self._typical_norm if np.isfinite(self._typical_norm) else norm
            self._typical_norm = 0.95 * typical + 0.05 * min(norm, 2 * typical)
            optimizer.step()
        return self._steps_per_update

    def export(self) -> tuple[dict[str, Any], dict[str, Floats32]]:
        return export_layers(self.network)


class _Group:
    def __init__(self, batches: list[TaskBatch], options: Options) -> None:
        self._batches, self._options = batches, options
        self._models = [LinearModel(batch.simulator.plant) for batch in batches]
        envs = batches[0].simulator.envs
        self._parts = [slice(number * envs, (number + 1) * envs) for number in range(len(batches))]
        plants = [batch.simulator.plant for batch in batches]
        self._per_rating = torch.tensor(
            np.repeat([1 / np.maximum(plant.ratings, 1e-9) for plant in plants], envs, axis=0)
        ).float()
        self._mean_squares = torch.full((len(batches) * envs,), 1e-6)

    def loss(self, network: torch.nn.Module) -> Tensor:
        """Play one window, and return its cost."""
        model, interface, options = self._models[0], self._batches[0].interface, self._options
        q = self._stack(lambda batch: batch.simulator.q)
        moved = torch.zeros_like(q)
        path: list[Tensor] = []
        moves: list[Tensor] = []
        records: list[list[Any]] = [[] for _ in self._batches]
        for _ in range(options.window):
            # These are zero, and carry the gradient of what the inverters see.
            q_nudge, action_nudge = q - q.detach(), (moved - moved.detach()) / model.step_limit
            voltage_nudge = q_nudge @ model.own_per_q
            inputs = self._stack(lambda batch: batch.inputs).view(*q.shape, -1)
            inputs = _with_gradient(
                inputs, voltage_nudge / interface.half_band, q_nudge * self._per_rating, action_nudge
            )
            outputs = network(inputs)[..., 0]
            voltage = self._stack(lambda batch: batch.observations[..., LATEST]) * interface.half_band + voltage_nudge
            droop = torch.nn.functional.softshrink(voltage, interface.deadband) * (-interface.gain / model.step_limit)
            actions = torch.add(droop.clamp(-1, 1), outputs.clamp(-1, 1), alpha=float(interface.scale))

            room, fresh = self._play(outputs.detach().numpy(), records)
            before, q = q, model.move(q, actions, room)
            moved = (q - before) * (room > 0)  # a trip is no effort
            path.append(q)
            moves.append(moved)
            if fresh.any():
                q, moved = torch.where(fresh, self._stack(lambda batch: batch.simulator.q), q), moved * ~fresh
        return self._cost(torch.stack(path), torch.stack(moves), records)

    def _stack(self, read: Any) -> Tensor:
        return torch.from_numpy(np.concatenate([read(batch) for batch in self._batches], dtype=np.float32))

    def _play(self, outputs: Floats32, records: list[list[Any]]) -> tuple[Tensor, Tensor]:
        """Step the simulators. Returns the room that each `q` had, and which envs began anew."""
        rooms, fresh = [], np.zeros((len(outputs), 1), bool)
        for batch, part, record in zip(self._batches, self._parts, records, strict=True):
            simulator = batch.simulator
            batch.step(outputs[part])
            rooms.append(simulator.room)
            plant = simulator.plant
            truth = None if plant.physics.linear else simulator.voltages[:, :, plant.feeder.scored].astype(np.float32)
            record.append((simulator.step_loads(), simulator.steps_taken > simulator.plant.unscored_steps, truth))
            for ending in batch.restart_ended():
                fresh[part.start + ending.env] = True
        return torch.from_numpy(np.concatenate(rooms, dtype=np.float32)), torch.from_numpy(fresh)

    def _cost(self, path: Tensor, moves: Tensor, records: list[list[Any]]) -> Tensor:
        squares = []
        for model, part, record in zip(self._models, self._parts, records, strict=True):
            loads, scored, truth = zip(*record, strict=True)
            deviations = model.deviations(torch.tensor(np.array(loads, np.float32)), path[:, part])
            if truth[0] is not None:  # AC values, with the linear model's slope
                deviations = deviations - deviations.detach() + (torch.from_numpy(np.array(truth)) - model.band.centre)
            weights = torch.where(torch.from_numpy(np.array(scored)), 1.0, self._options.unscored_weight)
            squares.append((model.squares(deviations, moves[:, part]) * weights).mean(0) / deviations[0, 0].numel())
        # An episode's cost is the root of its mean square, so a costly episode's squares count for less.
        mean_squares = torch.cat(squares)
        self._mean_squares = torch.lerp(self._mean_squares.clamp(max=1e-5), mean_squares.detach(), 0.3)
        return (mean_squares / (self._mean_squares + self._options.cost_floor**2).sqrt()).mean() * 1e4


def _with_gradient(inputs: Tensor, voltage: Tensor, q: Tensor, action: Tensor) -> Tensor:
    """Level features follow the voltage. Those about the load's history are taken as given."""
    slopes = torch.zeros_like(inputs)
    slopes[..., LEVELS] = 1.0
    size = inputs[..., EXCESSES].abs()
    slopes[..., EXCESSES] = ((size > 0) & (size < BOUND)) * EXCESS_SCALE
    own = torch.stack([q, action], dim=-1) @ _OWN_COLUMNS
    return torch.addcmul(inputs + own, slopes, voltage.unsqueeze(-1))


_OWN_COLUMNS = torch.eye(len(NAMES))[[NAMES.index("q"), NAMES.index("last_action")]]
