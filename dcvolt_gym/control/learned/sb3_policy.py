"""A Stable-Baselines3 model that the user has loaded, as a policy. This imports neither it nor torch."""

import hashlib
import math
from typing import Any

import numpy as np

from dcvolt_gym.control.learned.aided_policy import AidedPolicy, wiring_on
from dcvolt_gym.control.learned.features import NAMES
from dcvolt_gym.control.learned.wiring import FrameStack, Wiring
from dcvolt_gym.control.policy import Context, NotApplicable, Policy
from dcvolt_gym.sim.step.layout import FEATURES, HIGHEST, LAST_ACTION, LATEST, LOWEST
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError, notify

_GIVE_NORMALIZER = "Pass normalize=VecNormalize.load(path, env), or normalize=False if it read unscaled observations."


def from_sb3(
    model: Any, *, normalize: Any = None, features: bool | None = None, batteries: bool | None = None
) -> Policy:
    """Turn a Stable-Baselines3 or sb3-contrib model into a policy that takes its deterministic actions.

    Its track, features, action scale and residual, and any `VecFrameStack`, are read from its spaces. A recurrent
    model keeps its state through an episode.

    Args:
        model: One that was trained on the Gymnasium env, on `make_vec_env`, or on single inverters' rows.
        normalize: The `VecNormalize` or `NormalizeObservation` that it was trained behind, whose statistics are copied.
            By default the model's own, which it has after training but not after `load`. False says that it had none.
        features: Whether it reads `LocalFeatures`. By default its spaces tell.
        batteries: Whether it steers batteries too. By default it does if our env that it was trained on had some.

    Returns:
        A policy for `evaluate`, or for your own loop.

    >>> import dcvolt_gym
    >>> from stable_baselines3 import PPO
    >>> policy = dcvolt_gym.from_sb3(PPO("MlpPolicy", dcvolt_gym.make("Overswing")))
    >>> policy.track
    'central'
    """
    if not is_sb3(model):
        raise InputError(f"from_sb3 takes a loaded model, as in from_sb3(PPO.load(path)), not {type(model).__name__}.")
    policy = Sb3Policy(model, normalize, features, batteries)
    if policy.doubt:
        notify(policy.doubt)
    return policy


def is_sb3(model: Any) -> bool:
    return all(hasattr(model, name) for name in ("policy", "observation_space", "get_vec_normalize_env"))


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


class Sb3Policy(AidedPolicy):
    def __init__(self, model: Any, normalize: Any, features: bool | None = None, batteries: bool | None = None) -> None:
        self._network = network = model.policy
        self.shape: tuple[int, ...] = network.observation_space.shape or ()
        self.agents = math.prod(network.action_space.shape or (0,))
        self.track = "local" if self.agents == 1 else "central"
        noted = _noted_wiring(model)
        changes = {} if batteries is None else {"steers": "all" if batteries else "inverters"}
        super().__init__(self._predict, noted.model_copy(update={"inputs": self._inputs(noted, features), **changes}))

        normalize = model.get_vec_normalize_env() if normalize is None else normalize
        self.doubt = self._trace_of_normalizer(model) if normalize is None else ""
        self.normalizer = _Normalizer(normalize) if normalize and getattr(normalize, "norm_obs", True) else None
        one_frame = self.agents * self.wiring.inputs_per_agent
        if self.normalizer and self.normalizer.mean.size not in (one_frame, math.prod(self.shape)):
            raise InputError("normalize holds statistics of other observations. Give the one that the model had.")
        self._normalizes_frames = self.normalizer is not None and self.normalizer.mean.size == one_frame

    @property
    def digest(self) -> str:
        """This hashes all that decides the actions, so that a model trained further never reuses a stored result."""
        arrays = [tensor.detach().cpu().numpy() for tensor in self._network.state_dict().values()]
        arrays += [np.asarray(value) for value in vars(self.normalizer).values()] if self.normalizer else []
        parts = [*(array.tobytes() for array in arrays), self.wiring.model_dump_json().encode()]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def reset(self, context: Context) -> None:
        agents = len(context.kinds[self.wiring.rows_of(context.kinds)])
        if self.track == "central" and agents != self.agents:
            raise NotApplicable(f"this central model was trained for {self.agents} agents, not {agents}.")
        super().reset(context)
        rows = agents * math.prod(self.shape[:-1]) // self.agents
        self._stack, self._state = FrameStack(context.envs, rows, self.shape[-1]), None

    def _predict(self, rows: Floats32) -> Any:
        inputs = self.normalizer(rows) if self.normalizer and self._normalizes_frames else rows
        inputs = self._stack(inputs, slice(None))
        if self.normalizer and not self._normalizes_frames:
            inputs = self.normalizer(inputs)
        outputs, self._state = self._network.predict(inputs.reshape(-1, *self.shape), self._state, deterministic=True)
        return outputs.reshape(rows.shape[:2])

    def _inputs(self, noted: Wiring, told: bool | None) -> str:
        """Name what the model reads. Unless its env noted features, they may have come from the user's own wrapper."""
        choices = {noted.inputs: noted.inputs_per_agent}
        choices |= {} if noted.feature_names else {"features-v1": len(NAMES)}
        is_rows = self.agents and self.shape and self.shape[:-1] in ((), (self.agents,))
        fitting = [
            inputs
            for inputs, columns in choices.items()
            if is_rows and math.prod(self.shape) % (self.agents * columns) == 0 and told in (None, inputs != "raw")
        ]
        if len(fitting) == 2:
            raise InputError("This model's width fits both raw rows and features. Say features=True or features=False.")
        if not fitting:
            raise InputError(
                f"This model reads {self.shape or 'no array'} and gives {self._network.action_space}. That is not "
                f"rows of {' or '.join(map(str, choices.values()))} columns, and a number for each. Check `features`, "
                "or write a policy class that repeats your wrappers."
            )
        return fitting[0]

    def _trace_of_normalizer(self, model: Any) -> str:
        """Raise if `load` has left a `VecNormalize` behind, and return a warning if it may have.

        An on-policy model keeps original observations only behind one, which may have scaled just the rewards. An
        off-policy model always keeps them. So the last observation that the model read is a second witness.
        """
        if getattr(model, "_last_original_obs", None) is None or model._last_obs is None:
            return ""
        rows = np.reshape(model._last_obs, (-1, self.wiring.inputs_per_agent))
        if rows.shape[1] > FEATURES:
            is_impossible = ~np.isin(rows[:, NAMES.index("phase")], (-1, 0, 1))
        else:
            is_impossible = np.abs(rows[:, LAST_ACTION]) > 1
            if self.wiring.steers == "inverters":
                is_impossible |= (
                    np.maximum(rows[:, LOWEST] - rows[:, LATEST], rows[:, LATEST] - rows[:, HIGHEST]) > 1e-5
                )
        witnesses = (not hasattr(model, "replay_buffer")) + bool(is_impossible.any())
        if witnesses == 2:
            raise InputError(
                f"This model was trained behind a VecNormalize, which it no longer has. {_GIVE_NORMALIZER}"
            )
        return f"This model seems to have had a VecNormalize, and now has none. {_GIVE_NORMALIZER}" * witnesses


def _noted_wiring(model: Any) -> Wiring:
    noted, present = wiring_on(model.action_space), getattr(model.env, "action_space", model.action_space)
    if wiring_on(present).residual != noted.residual:
        raise InputError(
            "This model was made with another action_scale or residual than its env now has. To play it with its own, "
            "load it with no env. If it has been trained on this env since, set model.action_space = env.action_space."
        )
    return noted
