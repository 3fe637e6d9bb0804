"""What a policy is, and what it is told."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Context:
    """Nameplate facts, in p.u. and seconds. Arrays have one entry for each agent."""

    envs: int
    buses: tuple[Bus, ...]
    step_limit: float
    ratings: Floats  # inf where unlimited
    r_self: Floats  # R_ii
    x_self: Floats  # X_ii
    control_s: float
    sample_s: float
    cycle_s: float | None  # None where the task does not disclose it
    droop_gain: float  # the reference controllers' setting
    gain_limit: float  # the uniform droop gain at which this set of inverters turns unstable

    @property
    def agents(self) -> int:
        return len(self.buses)


class Policy(Protocol):
    """A controller for a batch of envs whose episodes start together."""

    def reset(self, context: Context) -> None:
        """Forget everything: new episodes begin."""

    def act(self, observation: Floats32) -> ArrayLike:
        """`(envs, agents, features)` to actions `(envs, agents)` in [-1, 1]."""


@runtime_checkable
class Privileged(Protocol):
    """A reference that is shown more than any inverter could know. It is never ranked."""

    def foresee(self, simulator: Simulator) -> None:
        """Called after `reset`, with a simulator whose episodes have just begun."""


class NotApplicable(InputError):
    """Raised by a policy's `reset` for a task that it was not made for."""


def context_for(plant: Plant, envs: int) -> Context:
    scenario = plant.scenario
    return Context(
        envs=envs,
        buses=scenario.inverter_buses,
        step_limit=scenario.inverters.step_limit,
        ratings=plant.ratings.copy(),
        r_self=plant.r_self.copy(),
        x_self=plant.x_self.copy(),
        control_s=scenario.timing.control_s,
        sample_s=SAMPLE_S,
        cycle_s=plant.cycle_s if scenario.timing.disclose_cycle else None,
        droop_gain=plant.droop_gain,
        gain_limit=plant.gain_limit,
    )


def per_agent(agent_class: Callable[[], Any]) -> type[Policy]:
    """Lift a class that controls one inverter to a batched policy. Works as a decorator.

    Each inverter of each env gets an instance. Its `reset(context)` is optional, and sees numbers in place of the
    context's arrays. Its `act(observation)` takes one row and returns one number.
    """

    class PerAgent:
        track = "local"

        def reset(self, context: Context) -> None:
            nameplates = [_nameplate(context, agent) for agent in range(context.agents)] * context.envs
            self._agents = [agent_class() for _ in nameplates]
            for agent, nameplate in zip(self._agents, nameplates, strict=True):
                if hasattr(agent, "reset"):
                    agent.reset(nameplate)

        def act(self, observation: Floats32) -> Floats:
            rows = observation.reshape(-1, observation.shape[-1])
            actions = [agent.act(row) for agent, row in zip(self._agents, rows, strict=True)]
            return np.array(actions, np.float64).reshape(observation.shape[:2])

    for attribute in ("__name__", "__qualname__", "__module__", "__doc__"):
        setattr(PerAgent, attribute, getattr(agent_class, attribute, getattr(PerAgent, attribute)))
    return PerAgent


def _nameplate(context: Context, agent: int) -> Context:
    own: dict[str, Any] = {name: float(getattr(context, name)[agent]) for name in ("ratings", "r_self", "x_self")}
    return replace(context, envs=1, buses=context.buses[agent : agent + 1], **own)
