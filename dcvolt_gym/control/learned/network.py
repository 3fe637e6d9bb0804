"""Trained networks, stored as plain arrays beside a JSON description and run by NumPy."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dcvolt_gym.control.all_rows import ALL_KINDS
from dcvolt_gym.control.learned.wiring import NetworkIO, Wiring
from dcvolt_gym.control.policy import Context, NotApplicable, Policy, refuse_early
from dcvolt_gym.control.rules.battery import ChargeRule
from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.support import limits
from dcvolt_gym.support.array_files import read_arrays, write_arrays
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_text
from dcvolt_gym.support.settings import Positive, Settings, validate
from dcvolt_gym.support.writing import write_atomically

FORMAT_VERSION = 1
DESCRIPTION, WEIGHTS, RECORD = "policy.json", "weights.npz", "run.json"
BATTERY_FOLDER = "battery"  # beside an agent's seeds, it holds the seeds of a network for its batteries


class Description(Settings):
    """Layer k computes `x @ weight_k + bias_k`. An LSTM comes first, with its gates in the order i, f, g, o."""

    wiring: Wiring
    layers: int
    activation: Literal["tanh", "relu"]
    lstm: bool = False
    squash: bool = False  # tanh on the output
    # With this, each input x is first made (x - input_mean) / input_scale, and clipped to this size.
    input_bound: Positive | None = None
    buses: tuple[Bus, ...] | None = None  # that a central policy was trained for


class Learned:
    """A trained network as a policy. Batteries that it does not steer follow `battery_rule`."""

    batteries: "Learned | None" = None  # a second network, in place of the switching rule

    def __init__(self, description: Description, weights: Mapping[str, Floats32]) -> None:
        self.description, self.weights, self.track = description, dict(weights), description.wiring.track
        self.kinds = ("inverter",) if description.wiring.steers == "inverters" else ALL_KINDS
        self._layers = [(weights[f"weight_{k}"], weights[f"bias_{k}"]) for k in range(description.layers)]

    def battery_rule(self) -> Policy:
        return Learned(self.batteries.description, self.batteries.weights) if self.batteries else ChargeRule()

    def reset(self, context: Context) -> None:
        buses, rows = self.description.buses, self.description.wiring.rows_of(context.kinds)
        if buses is not None and list(map(str, buses)) != list(map(str, context.buses[rows])):
            raise NotApplicable(f"this central policy was trained for inverters at buses {', '.join(map(str, buses))}.")
        refuse_early(context)
        self._interface = NetworkIO(self.description.wiring, context)
        self.forget(context.envs * self._interface.slots_per_env)

    def forget(self, slots: int) -> None:
        if self.description.lstm:
            self._hidden, self._cell = np.zeros((2, slots, len(self.weights["lstm_hidden"])), np.float32)

    def act(self, observation: Floats32) -> Floats:
        outputs = self.forward(self._interface.encode(observation))
        return self._interface.decode(observation, outputs).clip(-1.0, 1.0)

    def forward(self, values: Floats32) -> Floats32:
        if bound := self.description.input_bound:
            values = (values - self.weights["input_mean"]) / self.weights["input_scale"]
            values = values.clip(-bound, bound).astype(np.float32)
        if self.description.lstm:
            values = self._remember(values)
        for depth, (weight, bias) in enumerate(self._layers, start=1):
            values = values @ weight
            values += bias
            if depth < len(self._layers) and self.description.activation == "relu":
                np.maximum(values, 0, out=values)
            elif depth < len(self._layers) or self.description.squash:
                np.tanh(values, out=values)
        return values

    def save(self, folder: Path) -> None:
        """The description goes last, since it is what marks the folder as a policy."""
        write_arrays(folder / WEIGHTS, self.weights)
        described = {"version": FORMAT_VERSION, **self.description.model_dump(exclude_none=True)}
        write_atomically(folder / DESCRIPTION, json.dumps(described, indent=2) + "\n")

    def _remember(self, values: Floats32) -> Floats32:
        gates = values @ self.weights["lstm_input"]
        gates += self._hidden @ self.weights["lstm_hidden"]
        gates += self.weights["lstm_bias"]
        # sigmoid(x) = (1 + tanh(x / 2)) / 2, so one pass of tanh serves all four gates.
        half = np.repeat(np.array([0.5, 0.5, 1.0, 0.5], np.float32), self._cell.shape[1])
        gates *= half
        np.tanh(gates, out=gates)
        gates *= half
        gates += 1 - half
        admit, keep, candidate, reveal = np.split(gates, 4, axis=1)
        self._cell = keep * self._cell + admit * candidate
        self._hidden = reveal * np.tanh(self._cell)
        hidden: Floats32 = self._hidden
        return hidden


def load_learned(folder: Path) -> Learned:
    """Load one training seed, with its batteries' network if it has one."""
    policy, *batteries = map(_load_network, folders_of(folder))
    if batteries and batteries[0].description.wiring.steers == "batteries":
        policy.batteries = batteries[0]
    return policy


def folders_of(run: Path) -> list[Path]:
    """List a seed's folder, and then that of the same seed of its batteries' network, if there is one."""
    return [run, battery_folder(run)] if (battery_folder(run) / DESCRIPTION).is_file() else [run]


def battery_folder(run: Path) -> Path:
    return run.parent / BATTERY_FOLDER / run.name


def _load_network(folder: Path) -> Learned:
    description = validate(Description, _read_description(folder / DESCRIPTION), str(folder / DESCRIPTION))
    # An input that barely varies has a tiny scale, which would magnify the rounding of its mean.
    weights: dict[str, Any] = {
        name: array.astype(np.float64 if name == "input_mean" else np.float32)
        for name, array in read_arrays(folder / WEIGHTS).items()
    }
    outputs = len(description.buses or ()) if description.wiring.track == "central" else 1
    try:
        policy = Learned(description, weights)
        policy.forget(2)
        answer = policy.forward(np.zeros((2, description.wiring.inputs_per_agent * outputs), np.float32))
        is_sound = all(np.isfinite(array).all() for array in weights.values()) and np.all(weights.get("input_scale", 1))
        if answer.shape == (2, outputs) and is_sound:
            return policy
    except (KeyError, ValueError, TypeError):
        pass
    raise InputError(f"{folder / WEIGHTS} does not hold the network that {DESCRIPTION} describes. Copy both again.")


def _read_description(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.SETTINGS_BYTES)
    try:
        table = dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON object ({error}). Copy it again.") from error
    if table.pop("version", None) != FORMAT_VERSION:
        raise InputError(f"{path} is not a version {FORMAT_VERSION} policy description. Upgrade dcvolt-gym.")
    return table
