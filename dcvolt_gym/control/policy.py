"""What a policy is, and what it is told."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.control.planning import LOW_INSET, NO_PLAN, PLANNED_Q, plan_of
from dcvolt_gym.grid.feeder import Bus
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.band import DEFAULT_BAND, Band
from dcvolt_gym.sim.episode import Episode
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError

EARLY_CONTEXT = (
    "This context was read before the env's first reset(), so its nameplates are NaN. Reset the env, then read it."
)
_ARRAYS, _GAINS = ("ratings", "r_self", "x_self"), ("droop_gain", "gain_limit")


@dataclass(frozen=True, eq=False)
class Context:
    """What a policy is told when episodes begin: nameplate facts, in p.u. and seconds.

    Attributes:
        envs, agents, buses: The batch's size, and the number and buses of the agents.
        step_limit: The change of reactive power that an action of 1 makes.
        ratings, r_self, x_self: For each inverter, its largest power (inf if unlimited), and how far a p.u. of its
            active and of its reactive power raises its own voltage.
        control_s, sample_s, cycle_s: The control and physics periods, and the workload's cycle if it is disclosed.
        droop_gain, gain_limit: The reference droop's gain, and the uniform gain at which droop turns unstable.
        band: The voltages that observations show as -1 and 1.
        kinds: The kind of each agent's device. Inverters come first.
        nameplates: For each other kind, its own figures by name, each `(envs, that kind's agents)`.
        planned_q, own_bands: For each inverter, from a planning study of the feeder: a standing reactive power, and
            the `(low, high)` of its readings at which the nodes that it moves stay in the band. The study runs when
            `plan`, which holds both, is first read. With over 64 inverters they are NaN and `band`.

    Where every episode has its own feeder, the arrays are `(envs, agents)`, the two gains are `(envs, 1)`, and `buses`
    just numbers the agents. They are NaN until the envs have been reset, and the shipped policies refuse them.

    >>> env = dcvolt_gym.make("FieldSite")
    >>> observation, info = env.reset(seed=0)
    >>> env.unwrapped.context.ratings.shape
    (1, 8)
    """

    envs: int
    buses: tuple[Bus, ...]
    step_limit: float
    ratings: Floats
    r_self: Floats
    x_self: Floats
    control_s: float
    sample_s: float
    cycle_s: float | None
    droop_gain: Any
    gain_limit: Any
    band: tuple[float, float] = DEFAULT_BAND
    kinds: tuple[str, ...] = ()
    nameplates: Mapping[str, Mapping[str, Floats]] = field(default_factory=dict)
    plan: ArrayLike = field(default=NO_PLAN, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinds", self.kinds or ("inverter",) * self.agents)

    @property
    def agents(self) -> int:
        return len(self.buses)

    def only(self, kind: str) -> "Context":
        """Return the context of one kind's rows. The inverters' is what it would be on a task with nothing else."""
        rows = [row for row, own in enumerate(self.kinds) if own == kind]
        arrays = {name: getattr(self, name)[..., rows] for name in _ARRAYS}
        if kind == "inverter" and np.ndim(self.gain_limit) == 0:  # one feeder serves all envs
            arrays = {name: np.atleast_2d(values)[0] for name, values in arrays.items()}
        nameplates = {name: own for name, own in self.nameplates.items() if name == kind}
        buses = tuple(self.buses[row] for row in rows)
        plan = self.plan if kind == "inverter" else NO_PLAN
        return replace(self, buses=buses, kinds=(kind,) * len(rows), nameplates=nameplates, plan=plan, **arrays)

    @property
    def planned_q(self) -> Floats:
        return np.asarray(self.plan)[..., PLANNED_Q]

    @property
    def own_bands(self) -> Floats:
        bands: Floats = np.add(self.band, np.asarray(self.plan)[..., LOW_INSET:] * [1, -1])
        return bands


class _Deferred:
    """An array that is worked out when NumPy first reads it. A copy or a pickle of it is a plain array."""

    def __init__(self, work_out: Callable[[], ArrayLike]) -> None:
        self._values = functools.cache(work_out)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self._values(), dtype)

    def __reduce__(self) -> Any:
        return np.array, (self._values(),)


class Policy(Protocol):
    """A controller for a batch of envs whose episodes start together: any class with these two methods.

    >>> class Push:
    ...     def reset(self, context):
    ...         pass
    ...
    ...     def act(self, observation):
    ...         return -0.1 * observation[..., 0]
    >>> board = dcvolt_gym.evaluate(Push, tasks="Overswing", episodes=1)
    """

    def reset(self, context: Context) -> None:
        """Forget everything: new episodes begin."""

    def act(self, observation: Floats32) -> ArrayLike:
        """Turn observations `(envs, agents, 5)` into actions `(envs, agents)` in [-1, 1]."""


@runtime_checkable
class Privileged(Protocol):
    """A reference that is shown more than any inverter could know. It is never ranked."""

    def foresee(self, simulator: Simulator) -> None:
        """Look at a simulator whose episodes have just begun. This is called after `reset`."""


class NotApplicable(InputError):
    """Raise this, with the reason, in a policy's `reset` to pass a task by. The leaderboard shows it as n/a.

    >>> try:
    ...     dcvolt_gym.make_policy("volt-var").reset(dcvolt_gym.make("SingleDC").unwrapped.context)
    ... except dcvolt_gym.NotApplicable as reason:
    ...     print(reason)
    volt-var's curve is a share of the rating, and these inverters have none.
    """


def context_for(plant: Plant, envs: int, episode: Episode | None = None) -> Context:
    """Return the context of `envs` envs on this one plant, which may be one that was drawn for an episode."""
    return _context(plant.family or plant, [plant] * envs, [episode] * envs)


def running_context(simulator: Simulator) -> Context:
    """Return the context of the episodes that a simulator is playing now."""
    return _context(simulator.plant, [simulator.plant_of(env) for env in range(simulator.envs)], simulator.episodes)


def is_early(context: Context) -> bool:
    """Say whether a context was read before the episodes that it should describe had begun."""
    return bool(np.isnan(context.r_self).any())


def refuse_early(context: Context) -> None:
    if is_early(context):
        raise InputError(EARLY_CONTEXT)


def band_of(context: Context) -> Band:
    return Band(*context.band)


def _context(task: Plant, plants: Sequence[Plant], episodes: Sequence[Episode | None]) -> Context:
    scenario, is_shared = task.scenario, not task.varied and task.agents == task.inverters
    envs = [(task, None)] if is_shared else list(zip(plants, episodes, strict=True))
    by_kind = {kind.name: _stacked([kind.nameplate(*env) for env in envs]) for kind in task.kinds if kind.buses}
    arrays = {name: np.hstack([own.pop(name) for own in by_kind.values()]) for name in _ARRAYS}
    gains: dict[str, Any] = {
        name: np.array([[np.nan if plant.varied else getattr(plant, name)] for plant in plants])
        if task.varied
        else getattr(task, name)
        for name in _GAINS
    }
    return Context(
        envs=len(plants),
        buses=tuple(bus for kind in task.kinds for bus in kind.buses),
        kinds=task.agent_kinds,
        nameplates={name: own for name, own in by_kind.items() if own},
        step_limit=scenario.inverters.step_limit,
        control_s=scenario.timing.control_s,
        sample_s=SAMPLE_S,
        cycle_s=task.cycle_s if scenario.timing.disclose_cycle else None,
        band=task.band,
        plan=_Deferred(lambda: [*map(plan_of, plants)] if task.varied else plan_of(task)),
        **{name: values[0] if is_shared else values for name, values in arrays.items()},
        **gains,
    )


def _stacked(nameplates: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    return {name: np.array([each[name] for each in nameplates]) for name in nameplates[0]}


def per_agent(agent_class: Callable[[], Any]) -> type[Policy]:
    """Lift a class that controls one inverter to a batched policy. Works as a decorator.

    Args:
        agent_class: Made with no arguments for each inverter of each env. Its `act(observation)` takes one row and
            returns one number. Its `reset(context)` is optional, and sees numbers in place of the context's arrays.

    Returns:
        A `Policy` class in the local track.

    >>> @dcvolt_gym.per_agent
    ... class Nudge:
    ...     def act(self, observation):
    ...         return -0.1 * observation[0]
    >>> board = dcvolt_gym.evaluate(Nudge, tasks="Overswing", episodes=1)
    """

    class PerAgent:
        track, kinds = "local", getattr(agent_class, "kinds", ("inverter",))

        def reset(self, context: Context) -> None:
            nameplates = _own_contexts(context)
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


def _own_contexts(context: Context) -> list[Context]:
    """Return a context for each agent of each env."""
    shape, contexts = (context.envs, context.agents), []
    facts = {name: np.broadcast_to(getattr(context, name), shape).tolist() for name in _ARRAYS + _GAINS}
    plans = functools.cache(lambda: np.broadcast_to(context.plan, (context.envs, context.kinds.count("inverter"), 3)))

    def own_plan(env: int, agent: int) -> ArrayLike:
        return _Deferred(lambda: plans()[env, agent]) if context.kinds[agent] == "inverter" else NO_PLAN

    for env, agent in np.ndindex(shape):
        kind, own = context.kinds[agent], {name: values[env][agent] for name, values in facts.items()}
        place = env, agent - context.kinds.index(kind)
        nameplate = {name: values[place] for name, values in context.nameplates.get(kind, {}).items()}
        own["nameplates"] = {kind: nameplate} if nameplate else {}
        own["plan"] = own_plan(env, agent)
        contexts.append(replace(context, envs=1, buses=(context.buses[agent],), kinds=(kind,), **own))
    return contexts
