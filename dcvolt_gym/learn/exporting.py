"""From a torch network to the plain format, which NumPy plays."""

from __future__ import annotations  # the manual is built with stand-ins for torch's types

import copy
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dcvolt_gym.control.learned.aided_policy import BUSES, marked_space_of, wiring_on
from dcvolt_gym.control.learned.network import DESCRIPTION, RECORD, WEIGHTS, Description, Learned
from dcvolt_gym.control.learned.sb3_policy import Sb3Policy, is_sb3
from dcvolt_gym.control.learned.wiring import Wiring
from dcvolt_gym.learn.trainer import ACTIVATIONS, as_array, export_layers
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import LARGEST, validate

TOLERANCE = 1e-4
PROBES, PROBE_STEPS = 16, 3
_INSTEAD = "Rank it from Python, with dcvolt_gym.from_sb3 or dcvolt_gym.as_policy."

Network = tuple[dict[str, Any], dict[str, Any]]  # fields of a description, and weights


def export(model: Any, folder: str | Path, *, normalize: Any = None, env: Any = None, overwrite: bool = False) -> Path:
    """Write a trained model as plain arrays and JSON, with its normaliser, features, action scale and residual.

    The folder is a policy for `--policy`, `make_policy` and `evaluate`, and needs no torch and no pickle. Before it is
    written, its outputs are held against the model's. What the format cannot express raises `InputError`.

    Args:
        model: A Stable-Baselines3 model with an `MlpPolicy` or a one-layer `MlpLstmPolicy`. Or a `torch.nn.Sequential`
            from one agent's row to its action. Either has `Linear` layers, with `Tanh` or with `ReLU` between them.
        folder: Where to write. Folders side by side in another, such as `mine/seed0`, are one agent's training seeds.
        normalize: As for `from_sb3`.
        env: For a `Sequential`, the env that it was trained on.
        overwrite: Replace a policy that was exported there before.

    Returns:
        The folder.

    >>> import tempfile, dcvolt_gym
    >>> from stable_baselines3 import PPO
    >>> model = PPO("MlpPolicy", dcvolt_gym.make("Overswing", residual="droop"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dcvolt_gym.make_policy(dcvolt_gym.learn.export(model, folder)).track
    'central'
    """
    folder = Path(folder)
    if (folder / RECORD).exists():
        raise InputError(f"{folder} holds a run of `dcvolt train`. Choose another folder.")
    if not overwrite and any((folder / name).exists() for name in (DESCRIPTION, WEIGHTS)):
        raise InputError(f"{folder} already holds a policy. Choose another folder, or pass overwrite=True.")
    if is_sb3(model):
        policy = _from_sb3(model, normalize)
    elif isinstance(model, torch.nn.Sequential) and env is not None and not normalize:
        policy = _from_sequential(model, wiring_on(marked_space_of(env)))
    else:
        raise InputError(
            "export takes a loaded Stable-Baselines3 model, or a torch.nn.Sequential with env= and no normaliser. "
            f"This is a {type(model).__name__}."
        )
    policy.save(folder)
    return folder


def actor_of(policy: Any) -> Network:
    """Return the deterministic part of a Stable-Baselines3 policy."""
    if hasattr(policy, "mlp_extractor"):
        squash = [torch.nn.Tanh()] * policy.squash_output
        fields, weights = _layers([policy.mlp_extractor.policy_net, policy.action_net, *squash])
    elif hasattr(actor := getattr(policy, "actor", None), "latent_pi"):
        fields, weights = _layers([actor.latent_pi, actor.mu, torch.nn.Tanh()])  # type: ignore[union-attr]
    else:
        fields, weights = _layers([getattr(actor, "mu", policy)])
    if lstm := getattr(policy, "lstm_actor", None):
        if lstm.num_layers != 1:
            raise InputError("Only an LSTM of one layer can be exported. Train it without n_lstm_layers.")
        fields["lstm"] = True
        weights["lstm_input"], weights["lstm_hidden"] = as_array(lstm.weight_ih_l0.T), as_array(lstm.weight_hh_l0.T)
        weights["lstm_bias"] = as_array(lstm.bias_ih_l0 + lstm.bias_hh_l0)
    return fields, weights


def _layers(modules: Iterable[Any]) -> Network:
    leaves = [leaf for module in modules for leaf in _leaves(module)]
    squash = any(isinstance(last, torch.nn.Tanh) for last in leaves[-1:])
    stack = leaves[: len(leaves) - squash]
    fitting = [name for name, kind in ACTIVATIONS.items() if all(isinstance(each, kind) for each in stack[1::2])]
    if not (fitting and len(stack) % 2 and all(isinstance(each, torch.nn.Linear) for each in stack[::2])):
        raise InputError(
            "Only Linear layers with Tanh between them, or with ReLU, can be exported. This network is "
            f"{', '.join(type(each).__name__ for each in leaves)}. {_INSTEAD}"
        )
    fields, weights = export_layers(stack)
    return {**fields, "activation": fitting[0], "squash": squash}, weights


def _leaves(module: Any) -> list[Any]:
    return [leaf for part in module for leaf in _leaves(part)] if isinstance(module, torch.nn.Sequential) else [module]


def _from_sequential(network: torch.nn.Sequential, wiring: Wiring) -> Learned:
    network = copy.deepcopy(network).float().cpu()
    fields, weights = _layers([network])
    inputs, outputs = len(weights["weight_0"]), len(weights[f"bias_{fields['layers'] - 1}"])
    if (inputs, outputs) != (wiring.inputs_per_agent, 1):
        raise InputError(
            f"This network has {inputs} inputs and {outputs} outputs, where an agent of the env has "
            f"{wiring.inputs_per_agent} and 1. Give the env that it was trained on, with its features."
        )
    policy = Learned(Description(wiring=wiring, **fields), weights)
    return _checked(policy, inputs, lambda values: as_array(network(torch.from_numpy(values))))


def _from_sb3(model: Any, normalize: Any) -> Learned:
    played = Sb3Policy(model, normalize)
    if played.doubt:  # a folder would keep the mistake
        raise InputError(played.doubt)
    fields, weights = actor_of(model.policy)
    width, columns, normalizer = int(np.prod(played.shape)), played.wiring.inputs_per_agent, played.normalizer
    frames, first = width // (played.agents * columns), "lstm_input" if "lstm" in fields else "weight_0"
    if len(weights[first]) != width:
        raise InputError(f"A features extractor of your own cannot be exported. {_INSTEAD}")
    if normalizer and normalizer.mean.size != width:
        raise InputError(f"VecNormalize can be exported only from outside VecFrameStack, not inside it. {_INSTEAD}")
    if played.track == "central":
        if not hasattr(model.action_space, BUSES):
            raise InputError("This central model does not name its buses. Set model.action_space = env.action_space.")
        fields["buses"] = getattr(model.action_space, BUSES)
    # A stack of rows holds each agent's frames together, where the plain format holds each frame's agents.
    order = np.arange(width).reshape(played.agents if len(played.shape) > 1 else 1, frames, -1).swapaxes(0, 1).ravel()
    weights[first] = weights[first][order]
    if normalizer:
        fields["input_bound"] = min(normalizer.bound, LARGEST)
        weights |= {"input_mean": normalizer.mean[order], "input_scale": normalizer.scale.ravel()[order]}
    wiring = played.wiring.model_dump() | {"track": played.track, "frames": frames}
    policy, state = Learned(validate(Description, {"wiring": wiring, **fields}, "This model"), weights), None

    def predict(values: Floats32) -> Any:
        nonlocal state
        values = np.ascontiguousarray(values[:, np.argsort(order)])
        shown = (normalizer(values) if normalizer else values).reshape(-1, *played.shape)
        outputs, state = model.policy.predict(shown, state, deterministic=True)
        return outputs

    return _checked(policy, width, predict)


def _checked(policy: Learned, width: int, original: Callable[[Floats32], Any]) -> Learned:
    """Return the policy if it answers as the original does. That catches whatever a subclass may have changed."""
    probes = np.random.default_rng(0).normal(0, 0.5, (PROBE_STEPS, PROBES, width))
    probes = probes * policy.weights.get("input_scale", 1) + policy.weights.get("input_mean", 0)
    if not all(np.isfinite(array).all() for array in policy.weights.values()):
        raise InputError("This model's weights are not all numbers, so its training has diverged. Train it again.")
    policy.forget(PROBES)
    for values in probes.astype(np.float32):
        if not np.allclose(policy.forward(values).clip(-1, 1), original(values).clip(-1, 1), rtol=0, atol=TOLERANCE):
            raise InputError(f"This model computes more than its layers, which cannot be exported. {_INSTEAD}")
    return policy
