"""Playing a user's model behind the features and aids of the env that it was trained on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.control.all_rows import ALL_KINDS
from dcvolt_gym.control.learned.wiring import NetworkIO, Wiring
from dcvolt_gym.control.policy import Context, Policy, refuse_early
from dcvolt_gym.sim.simulator import as_actions
from dcvolt_gym.support.arrays import Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import validate

MARK, BUSES = "dcvolt_wiring", "dcvolt_buses"  # attributes of an action space


def marked(space: Any, wiring: Wiring) -> Any:
    """Note an env's wiring on its action space, which wrappers pass on and libraries save with a model."""
    vars(space)[MARK] = wiring.model_dump(exclude={"track", "frames"}, exclude_none=True)
    return space


def wiring_on(space: Any) -> Wiring:
    """Return what an action space notes. One that notes nothing, as before release 0.3, had no aids."""
    return validate(Wiring, getattr(space, MARK, {"rests": False}), "The aids that the model was trained with")


def marked_space_of(env: Any) -> Any:
    """Return the action space that notes the wiring of an env of any API."""
    space = getattr(env, "single_action_space", None) or getattr(env, "action_space", None)
    space = space(env.possible_agents[0]) if callable(space) else space
    if not hasattr(space, MARK):
        raise InputError(f"env must be a dcvolt-gym environment with its own action space, not {type(env).__name__}.")
    return space


def as_policy(act: Callable[[Floats32], ArrayLike], env: Any) -> Policy:
    """Turn any library's model into a policy that has the features, action scale and residual of its env.

    Args:
        act: From what that env shows, `(envs, agents, columns)`, to the actions that it takes, `(envs, agents)`.
        env: The env that the model was trained on, of any API. Wrappers of your own are for `act` to repeat.

    Returns:
        A policy for `evaluate`, or for your own loop.

    >>> env = dcvolt_gym.with_features(dcvolt_gym.make("Overswing", action_scale=0.2, residual="droop"))
    >>> policy = dcvolt_gym.as_policy(lambda features: -features[..., 0], env)
    >>> board = dcvolt_gym.evaluate({"mine": policy}, tasks="Overswing", episodes=1)
    """
    if not callable(act):
        raise InputError(f"as_policy takes a function from observations to actions, not {type(act).__name__}.")
    return AidedPolicy(act, wiring_on(marked_space_of(env)))


class AidedPolicy:
    def __init__(self, respond: Callable[[Floats32], ArrayLike], wiring: Wiring) -> None:
        self._respond, self.wiring = respond, wiring
        self.kinds = ("inverter",) if wiring.steers == "inverters" else ALL_KINDS

    def reset(self, context: Context) -> None:
        if self.wiring.feature_names or self.wiring.residual:
            refuse_early(context)
        self._interface = NetworkIO(self.wiring, context)

    def act(self, observation: Floats32) -> Floats32:
        inputs = self._interface.encode(observation).reshape(len(observation), -1, self.wiring.inputs_per_agent)
        outputs = as_actions(self._respond(inputs), inputs.shape[:2])
        return self._interface.decode(observation, outputs).clip(-1.0, 1.0).astype(np.float32)
