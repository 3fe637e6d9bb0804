"""Training a battery's network by the gradient of its own terms through time.

The simulator plays the episodes. Every slope is then measured on the code that played them, by nudging the battery's
state: its draw, its charge and its last action. The nudges are wide, so that a limit is felt before it is reached.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from dcvolt_gym.control.learned.battery_features import fill_state
from dcvolt_gym.control.learned.features import LocalFeatures
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.control.policy import running_context
from dcvolt_gym.learn.adjoint.optimizer import Soap
from dcvolt_gym.learn.recipe import Count, Recipe
from dcvolt_gym.learn.task_batch import TaskBatch
from dcvolt_gym.learn.trainer import Trainer, export_layers, new_network
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.devices.batteries import CHARGE, DRAW, LAST_ACTION, NAMEPLATE, dispatch
from dcvolt_gym.sim.objective import BATTERY, RAMP
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import kernel
from dcvolt_gym.support.settings import Positive, Settings, Share, validate

STATE = (DRAW, CHARGE, LAST_ACTION)
FIRST_GUESS = 0.025  # of an episode's cost, as a share of its site's peak
_RAMP_WEIGHT, _POWER_WEIGHT = RAMP.weight**2, BATTERY.weight**2


class Options(Settings):
    window: Count = 30  # control steps that a gradient flows through
    discount: Share = 0.98
    nudge: Positive = 0.1  # of the charge, and in proportion of the draw and the action
    cost_floor: Positive = 0.01  # keeps nearly perfect episodes from taking all the weight
    gradient_cap: Positive = 3.0  # of one battery's gradient, over the batch's root mean square


class BatteryTrainer(Trainer):
    def __init__(self, recipe: Recipe, plants: Sequence[Plant], seed: int) -> None:
        if any(site.floor or not site.battery for plant in plants for site in plant.scenario.sites):
            raise InputError("adjoint trains batteries on tasks whose sites each have one, and no floor. Choose such.")
        self._options = validate(Options, recipe.options, "The recipe's [options]")
        torch.manual_seed(seed)
        self.network = new_network((recipe.wiring.inputs_per_agent, *recipe.hidden, 1), recipe.activation)
        self.tensors, self.optimizers = dict(self.network.named_parameters()), [Soap(self.network.parameters())]
        firsts = accumulate((recipe.envs for _ in plants), initial=seed)
        self.windows = [
            BatteryWindow(plant, recipe.envs, recipe.wiring, self._options, first)
            for plant, first in zip(plants, firsts, strict=False)
        ]
        self._steps_per_update = len(plants) * recipe.envs * self._options.window

    def update(self, learning_rate: float) -> int:
        (optimizer,) = self.optimizers
        optimizer.param_groups[0]["lr"] = learning_rate
        optimizer.zero_grad()
        for window in self.windows:
            outputs, gradient = window.play(self.network)
            sizes = np.sqrt(np.square(gradient).sum(axis=0)) + 1e-30
            # A battery whose loop happens to be unstable has a huge gradient that means little.
            typical = np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes, 0.95)) ** 2))
            gradient *= np.minimum(self._options.gradient_cap * typical / sizes, 1.0)
            torch.autograd.backward(outputs, torch.from_numpy(gradient).float())
            window.batch.restart_staggered(self._options.window)
        optimizer.step()
        return self._steps_per_update

    def export(self) -> tuple[dict[str, Any], dict[str, Floats32]]:
        return export_layers(self.network)


class BatteryWindow:
    """One task's envs over a window of steps. Arrays are `(steps, envs, batteries, ...)`, in shares of the peak."""

    def __init__(self, plant: Plant, envs: int, wiring: Wiring, options: Options, first_seed: int) -> None:
        self.batch, self._options = TaskBatch(plant, envs, wiring, "train", keep_voltages=False), options
        self.batch.reset([first_seed + env for env in range(envs)])
        self._mean_squares = np.full((envs, plant.agents - plant.inverters), FIRST_GUESS**2)

    def play(self, network: torch.nn.Module) -> tuple[torch.Tensor, Floats]:
        """Play a window. Returns the network's outputs, and the gradient of the cost by them."""
        batch, simulator, options, steps = self.batch, self.batch.simulator, self._options, []
        rule, features, shape = batch.interface.battery_rule, batch.interface.features, self._mean_squares.shape
        assert rule and isinstance(features, LocalFeatures) and features.batteries
        self._mean_squares[simulator.steps_taken == 0] = FIRST_GUESS**2
        for _ in range(options.window):
            rows, inputs, running = batch.observations[:, batch.interface.rows], batch.inputs, ~simulator.over
            with torch.no_grad():
                batch.step(network(torch.from_numpy(inputs)).numpy())
            loads = simulator.step_loads()[..., : shape[1]].swapaxes(1, 2)
            steps.append((rows, inputs.reshape(*shape, -1), rule.reference, loads, running))
        rows, inputs, references, loads, running = map(np.array, zip(*steps, strict=True))

        shown = torch.from_numpy(inputs).requires_grad_()
        outputs = network(shown)[..., 0]
        by_inputs, output = (
            torch.autograd.grad(outputs.sum(), shown, retain_graph=True)[0].numpy(),
            outputs.detach().numpy(),
        )
        scale, ruled = batch.interface.output_shares, rule.towards(references, rows)
        action = ruled.clip(-1, 1) + scale * output.clip(-1, 1)
        feedback = np.empty((*output.shape, len(STATE)))
        for at, column in enumerate(STATE):
            nudged, moved = rows + np.float32(1e-3) * (np.arange(rows.shape[-1]) == column), inputs.copy()
            fill_state(moved, nudged, features.batteries.nameplates)
            by_network = np.einsum("...i,...i", moved.clip(-4, 4) - inputs, by_inputs) * (np.abs(output) < 1)
            feedback[..., at] = (
                scale * by_network + rule.towards(references, nudged).clip(-1, 1) - ruled.clip(-1, 1)
            ) / 1e-3
        feedback *= (np.abs(action) < 1)[..., None]

        own = running_context(simulator).nameplates["battery"]
        peak, *ratings = (np.maximum(own[name], 1e-9) for name in NAMEPLATE)
        states = np.stack([rows[..., DRAW], rows[..., CHARGE], action.clip(-1, 1)], axis=-1, dtype=np.float64)
        costs, slopes = np.empty(output.shape), np.empty((*output.shape, 3, 3))
        _measure(states, loads / peak[..., None], np.stack(ratings, axis=-1), options.nudge, costs, slopes)
        # An episode's cost is the root of its mean square, so a costly episode's squares count for less.
        self._mean_squares += 0.15 * (costs.mean(axis=0) - self._mean_squares)
        weights = running[..., None] * (own["peak"] > 0) / np.sqrt(self._mean_squares + options.cost_floor**2)

        by_actions, by_state = np.empty(output.shape), np.zeros((*shape, 3))
        for step in range(options.window - 1, -1, -1):
            by_results = np.dstack([by_state[..., :2], weights[step]])
            by_own = np.einsum("...ij,...j->...i", slopes[step], by_results)
            by_actions[step], by_own[..., 2] = by_own[..., 2] + by_state[..., 2], 0.0
            by_state = options.discount * (by_own + by_actions[step, ..., None] * feedback[step])
        # A saturated output or action is still drawn back where that would help, or it could never return.
        for value in (output, action):
            by_actions *= (np.abs(value) < 1) | (by_actions * value > 0)
        return outputs, np.asarray(scale * by_actions, dtype=float)


@kernel
def _measure(states: Floats, loads: Floats, ratings: Floats, nudge: float, costs: Floats, slopes: Floats) -> None:
    """Find each step's cost, and the slopes of its next draw, next charge and cost by its draw, charge and action."""
    for step, env, agent in np.ndindex(costs.shape):
        draw, charge, action = states[step, env, agent]
        load, own = loads[step, env, agent], ratings[env, agent]
        costs[step, env, agent] = _step(draw, charge, action, load, own)[2]
        for at in range(3):
            by = (nudge * own[2] / 10 * (at == 0), nudge * (at == 1), nudge * 5 * (at == 2))
            high, low = min(charge + by[1], 1.0), max(charge - by[1], 0.0)
            above = _step(draw + by[0], high, min(action + by[2], 1.0), load, own)
            below = _step(draw - by[0], low, max(action - by[2], -1.0), load, own)
            width = 2 * by[0] + (high - low) + (min(action + by[2], 1.0) - max(action - by[2], -1.0))
            for result in range(3):
                slopes[step, env, agent, at, result] = (above[result] - below[result]) / width


@kernel
def _step(draw: float, charge: float, action: float, load: Floats, ratings: Floats) -> tuple[float, float, float]:
    steepest, power, capacity, efficiency = ratings[0] * SAMPLE_S, ratings[1], ratings[2] / SAMPLE_S, ratings[3]
    stored, lowest, highest, squares = charge * capacity, draw, draw, 0.0
    for level in load:
        draw, stored = dispatch(level, draw + action * steepest, stored, power, capacity, efficiency)
        lowest, highest, squares = min(lowest, draw), max(highest, draw), squares + (level - draw) ** 2
    excess = max(highest - lowest - steepest * len(load), 0.0)
    return draw, stored / capacity, _RAMP_WEIGHT * excess**2 + _POWER_WEIGHT * squares / len(load)
