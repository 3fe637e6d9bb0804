"""A Stable-Baselines3 model that the user has loaded, as a policy. This imports neither it nor torch."""

import hashlib
import math
from typing import Any

import numpy as np

from dcvolt_gym.control.all_rows import ALL_KINDS, steers_batteries
from dcvolt_gym.control.learned.features import NAMES, LocalFeatures
from dcvolt_gym.control.learned.wiring import FrameStack
from dcvolt_gym.control.policy import Context, NotApplicable, Policy
from dcvolt_gym.sim.step.layout import FEATURES
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError


def from_sb3(
    model: Any, *, normalize: Any = None, features: bool | None = None, batteries: bool | None = None
) -> Policy:
    """Turn a Stable-Baselines3 or sb3-contrib model into a policy that takes its deterministic actions.

    Its track, and any `VecFrameStack`, are read from its spaces. A recurrent model keeps its state through an episode.

    Args:
        model: One that was trained on the Gymnasium env, on `make_vec_env`, or on single inverters' rows.
        normalize: The `VecNormalize` or `NormalizeObservation` that it was trained behind, whose statistics are copied.
            By default the model's own, which it has after training but not after `load`.
        features: Whether it reads `LocalFeatures`. By default its width tells.
        batteries: Whether it steers batteries too. By default it does if our env that it was trained on had some.

    Returns:
        A policy for `evaluate`, or for your own loop.

    >>> import dcvolt_gym
    >>> from stable_baselines3 import PPO
    >>> policy = dcvolt_gym.from_sb3(PPO("MlpPolicy", dcvolt_gym.make("Overswing")))
    >>> policy.track
    'central'
    """
    if not all(hasattr(model, name) for name in ("policy", "observation_space", "get_vec_normalize_env")):
        raise InputError(f"from_sb3 takes a loaded model, as in from_sb3(PPO.load(path)), not {type(model).__name__}.")
    normalize = model.get_vec_normalize_env() if normalize is None else normalize
    return Sb3Policy(
        model.policy, normalize, features, steers_batteries(model.action_space) if batteries is None else batteries
    )


class _Normalizer:
    def __init__(self, wrapper: Any) -> None:
        if not hasattr(wrapper, "obs_rms"):
            raise InputError(f"normalize must be a VecNormalize or NormalizeObservation, not {type(wrapper).__name__}.")
        self.mean, self.scale = wrapper.obs_rms.mean.ravel().copy(), np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        self.bound = getattr(wrapper, "clip_obs", np.inf)

    def __call__(self, values: Floats32) -> Floats32:
        scaled = (values.reshape(-1, self.mean.size) - self.mean) / self.scale.ravel()
        normalized: Floats32 = scaled.clip(-self.bound, self.bound).astype(np.float32).reshape(values.shape)
        return normalized


class Sb3Policy:
    def __init__(self, network: Any, normalize: Any, features: bool | None, batteries: bool) -> None:
        self._network, self.kinds = network, ALL_KINDS if batteries else ("inverter",)
        self._shape: tuple[int, ...] = network.observation_space.shape or ()
        self._agents = math.prod(network.action_space.shape or (0,))
        self.track = "local" if self._agents == 1 else "central"
        self._features = self._reads_features(features)
        self._normalizer = _Normalizer(normalize) if normalize and getattr(normalize, "norm_obs", True) else None
        one_frame = self._agents * (len(NAMES) if self._features else FEATURES)
        if self._normalizer and self._normalizer.mean.size not in (one_frame, math.prod(self._shape)):
            raise InputError("normalize holds statistics of other observations. Give the one that the model had.")
        self._normalizes_frames = self._normalizer is not None and self._normalizer.mean.size == one_frame

    @property
    def digest(self) -> str:
        """This hashes all that decides the actions, so that a model trained further never reuses a stored result."""
        arrays = [tensor.detach().cpu().numpy() for tensor in self._network.state_dict().values()]
        arrays += [np.asarray(value) for value in vars(self._normalizer).values()] if self._normalizer else []
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays) + bytes([self._features])).hexdigest()

    def reset(self, context: Context) -> None:
        if self.track == "central" and context.agents != self._agents:
            raise NotApplicable(f"this central model was trained for {self._agents} agents, not {context.agents}.")
        self._encode = LocalFeatures(context) if self._features else None
        rows = context.agents * math.prod(self._shape[:-1]) // self._agents
        self._stack, self._state = FrameStack(context.envs, rows, self._shape[-1]), None

    def act(self, observation: Floats32) -> Floats32:
        inputs = self._encode(observation) if self._encode else observation
        if self._normalizer and self._normalizes_frames:
            inputs = self._normalizer(inputs)
        inputs = self._stack(inputs, slice(None))
        if self._normalizer and not self._normalizes_frames:
            inputs = self._normalizer(inputs)
        outputs, self._state = self._network.predict(inputs.reshape(-1, *self._shape), self._state, deterministic=True)
        actions: Floats32 = outputs.reshape(observation.shape[:2])
        return actions

    def _reads_features(self, told: bool | None) -> bool:
        is_rows = self._agents and self._shape and self._shape[:-1] in ((), (self._agents,))
        fitting = [
            features
            for features, columns in ((False, FEATURES), (True, len(NAMES)))
            if is_rows and math.prod(self._shape) % (self._agents * columns) == 0 and told in (None, features)
        ]
        if len(fitting) == 2:
            raise InputError("This model's width fits both raw rows and features. Say features=True or features=False.")
        if not fitting:
            raise InputError(
                f"This model reads {self._shape or 'no array'} and gives {self._network.action_space}. That is not "
                f"rows of {FEATURES} columns or {len(NAMES)} features, and a number for each. Check `features`, or "
                "write a policy class that repeats your wrappers."
            )
        return fitting[0]
