"""Local history features in place of the raw observations, for each of the three APIs."""

import copy
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from pettingzoo.utils import BaseParallelWrapper

from dcvolt_gym.control.learned.aided_policy import MARK, marked, wiring_on
from dcvolt_gym.control.learned.features import BOUND
from dcvolt_gym.control.learned.wiring import FEATURE_SETS, Wiring
from dcvolt_gym.control.policy import Context
from dcvolt_gym.envs.aids import inputs_named
from dcvolt_gym.envs.common import SimulatorView
from dcvolt_gym.support.arrays import Bools, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import validate


def with_features(env: Any, version: int = 1) -> Any:
    """Replace each agent's row with `LocalFeatures`: what it can work out from its own history and nameplate.

    Args:
        env: A Gymnasium, vector or PettingZoo env of this package. Its observations must still be on their own scale,
            so wrappers that normalise, flatten or stack them go outside this one.
        version: 2 adds 25 that make sense of an unknown feeder: running means, extremes, room and reach. A battery's
            row has zeros there. The wrapped env's `feature_names` lists an inverter's.

    Returns:
        The wrapped env. It forgets the history at every kind of reset, and follows each new feeder's nameplates.

    >>> import dcvolt_gym
    >>> env = dcvolt_gym.with_features(dcvolt_gym.make("Overswing"))
    >>> env.reset(seed=0)[0].shape, dcvolt_gym.LocalFeatures.names[:3]
    ((8, 36), ('voltage', 'lowest', 'highest'))
    """
    if not isinstance(getattr(env, "unwrapped", None), SimulatorView):
        raise InputError(f"with_features takes a dcvolt-gym environment, not {type(env).__name__}.")
    if _is_rescaled(env):
        raise InputError(
            "with_features needs the raw observations, and a wrapper has changed them. "
            "Put that wrapper outside: NormalizeObservation(with_features(env))."
        )
    if isinstance(env, gymnasium.Env):
        return _SingleFeatures(env, version)
    return (_VectorFeatures if isinstance(env, VectorEnv) else _ParallelFeatures)(env, version)


def _is_rescaled(env: Any) -> bool:
    """Say whether a wrapper normalises the observations or changes their space. One that only adds noise passes."""
    shown, raw = (
        each.observation_space(each.possible_agents[0]) if callable(each.observation_space) else each.observation_space
        for each in (env, env.unwrapped)
    )
    while env is not None and not hasattr(env, "obs_rms"):
        env = getattr(env, "env", None)
    return env is not None or not np.array_equal(getattr(shown, "high", None), raw.high)  # type: ignore[arg-type]


def _context(env: Any) -> Context:
    context: Context = env.unwrapped.context
    return context


def _features_for(env: Any, version: int) -> Any:
    if not version:
        raise InputError(f"There is no version {version!r} of the features. They are counted from 1.")
    context, inputs = _context(env), inputs_named(version)
    validate(Wiring, {"inputs": inputs, "steers": "all" if context.nameplates else "inverters"}, "with_features")
    return FEATURE_SETS[inputs](context)


def _box(features: Any, *leading: int) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (*leading, len(features.names)), np.float32)


def _noting(space: Any, version: int) -> Any:
    """Return a copy of an action space that notes the features too."""
    if not hasattr(space, MARK):  # a wrapper has put its own in its place
        return space
    return marked(copy.copy(space), wiring_on(space).model_copy(update={"inputs": inputs_named(version)}))


class _SingleFeatures(gymnasium.ObservationWrapper[Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    def __init__(self, env: Any, version: int = 1) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, version=version)
        super().__init__(env)
        self._features, self.action_space = _features_for(env, version), _noting(env.action_space, version)
        self.observation_space, self.feature_names = _box(self._features, _context(env).agents), self._features.names

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._features.forget(context=_context(self))
        return self.observation(observation), info

    def observation(self, observation: Floats32) -> Any:
        return self._features(observation[None])[0]


class _VectorFeatures(VectorWrapper):  # type: ignore[type-arg, unused-ignore]
    def __init__(self, env: Any, version: int) -> None:
        super().__init__(env)
        context = _context(env)
        self._features, self._mode = _features_for(env, version), env.metadata["autoreset_mode"]
        self.single_action_space, self.feature_names = _noting(env.single_action_space, version), self._features.names
        self.single_observation_space = _box(self._features, context.agents)
        self.observation_space = batch_space(self.single_observation_space, context.envs)
        self._latest = np.zeros((context.envs, context.agents, len(self.feature_names)), np.float32)
        self._ended = np.zeros(context.envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool))), observations)
        return self._latest.copy(), info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended, last, paused = terminated | truncated, observations, getattr(self.unwrapped, "paused", None)
        if paused is not None:
            self._show(~paused, observations)
            return self._latest.copy(), rewards, terminated, truncated, info
        if self._mode is AutoresetMode.NEXT_STEP and self._ended.any():
            self._features.forget(self._ended, _context(self))
        if "final_obs" in info:
            last = observations.copy()
            last[ended] = np.stack(info["final_obs"][ended])
        self._latest, self._ended = self._features(last), ended
        if "final_obs" in info:
            for env in np.flatnonzero(ended).tolist():
                info["final_obs"][env] = self._latest[env].copy()
            self._begin(ended, observations)
        return self._latest.copy(), rewards, terminated, truncated, info

    def _begin(self, envs: Bools, observations: Floats32) -> None:
        self._features.forget(envs, _context(self))
        self._show(envs, observations)
        self._ended[envs] = False

    def _show(self, envs: Bools, observations: Floats32) -> None:
        for env in np.flatnonzero(envs).tolist():
            one = slice(env, env + 1)
            self._latest[one] = self._features(observations[one], one)


class _ParallelFeatures(BaseParallelWrapper):  # type: ignore[misc]
    def __init__(self, env: Any, version: int) -> None:
        super().__init__(env)
        self._features = _features_for(env, version)
        self.feature_names = self._features.names
        self.observation_spaces = {agent: _box(self._features) for agent in env.possible_agents}
        self.action_spaces = {agent: _noting(env.action_space(agent), version) for agent in env.possible_agents}

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._features.forget(context=_context(self))
        return self._encode(observations), infos

    def step(self, actions: Any) -> Any:
        observations, *rest = self.env.step(actions)
        return self._encode(observations), *rest

    def _encode(self, observations: dict[str, Floats32]) -> dict[str, Floats32]:
        return dict(zip(observations, self._features(np.array([list(observations.values())]))[0], strict=True))
