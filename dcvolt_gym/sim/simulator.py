"""The batched simulator behind every environment and command."""

import functools
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.sim.devices.base import Both, by_env, lane_of
from dcvolt_gym.sim.episode import Episode, EpisodeGenerator, check_split, key_in
from dcvolt_gym.sim.metrics import metrics_of
from dcvolt_gym.sim.objective import ROLES, weighted
from dcvolt_gym.sim.physics.base import tiles_for
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step import layout
from dcvolt_gym.sim.step.advance import HAS_NAN, Batch, advance
from dcvolt_gym.sim.step.threads import advance_shares
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Bools, Floats, Floats32, Records
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import compiled_for
from dcvolt_gym.support.lanes import LANES, aligned_zeros
from dcvolt_gym.support.memory import require_memory


class Simulator:
    """A batch of independent copies of a plant, each with its own episode, and its own feeder if they are generated.

    With `keep_voltages`, `voltages` holds the last step's true voltages as `(envs, samples, nodes)`. The nodes are the
    skeleton's: `plant_of(env).rows` picks an env's own, and the others stand at the band's centre.
    """

    def __init__(
        self, plant: Plant, envs: int, split: str = "train", *, keep_voltages: bool = False, threads: int = 1
    ) -> None:
        _check_size(plant, envs, threads)
        self.plant, self.envs, self.split = plant, envs, check_split(split)
        skeleton, varied = plant.skeleton, plant.varied
        self._plants = [plant] * envs
        self._generator = None if varied else EpisodeGenerator(plant)
        self._facts = _feeder_facts(skeleton)
        self.episodes: list[Episode | None] = [None] * envs
        self._seeds: list[int | None] = [None] * envs
        self._numbers = [0] * envs
        self.episodes_begun = np.zeros(envs, np.int64)

        nodes, tiles, samples = len(skeleton.feeder), tiles_for(envs), plant.samples_per_step
        self._solver = skeleton.physics.solver(envs, varied)
        self._relays = skeleton.physics.relays(self._solver, envs)
        self.banks: dict[str, Any] = {}
        self._sum_names = list(layout.FEEDER_SUMS)
        for kind in plant.kinds:
            rows = plant.agent_rows[kind.name].start, layout.SUMS + len(self._sum_names)
            self.banks[kind.name] = kind.bank(envs, *rows, self.banks)
            self._sum_names += [*(term.name for term in kind.terms), *kind.sums]
        self._slots = np.zeros(envs, layout.SLOT)
        self._slots["over"] = True
        self.loads = np.zeros((envs, plant.sources, plant.samples))
        self.voltages = np.zeros((envs * keep_voltages, samples, nodes))
        self._batch = Batch(
            rules=_rules_of(plant),
            weights=_weights_of(plant, self._sum_names),
            scored=skeleton.feeder.scored,
            unused=aligned_zeros(tiles * varied, nodes),
            slots=self._slots,
            loads=self.loads,
            sums=aligned_zeros(tiles, 2, len(self._sum_names)),
            seen=aligned_zeros(tiles, layout.FEATURES, plant.agents),
            latest=aligned_zeros(tiles, nodes),
            draws=aligned_zeros(tiles, samples, len(plant.scenario.possible_sites) * plant.has_site_devices),
            fast_q=aligned_zeros(tiles, samples, plant.inverters * any(kind.fast_q for kind in plant.kinds)),
            voltages=self.voltages,
        )
        self._state = (self._batch, self._solver, functools.reduce(Both, self.banks.values()))

        self._borders = np.minimum(LANES * np.linspace(0, tiles, min(threads, tiles) + 1).astype(np.int64), envs)
        self._action_shape = (envs, plant.agents)
        self._observation_shape = (envs, plant.agents, layout.FEATURES)
        self._idle, self._no_rewards = np.zeros(self._action_shape), np.zeros(envs)
        self._bind()

    def _bind(self) -> None:
        example = (self._idle, self.new_observations(), self._no_rewards, False, 0, 0)
        self._advance_shares: Any = None  # compiled only if it is used
        self._workspaces = _workspaces(self.plant, len(self._sum_names), len(self._borders) - 1)
        held = (*self._state, *(each[0] for each in self._workspaces))
        self._advance = functools.partial(compiled_for(self._kernel(), *held, *example), *held)

    def _kernel(self) -> Any:
        return advance

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith(("_advance", "_workspaces"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def plant_of(self, env: int) -> Plant:
        """Return the plant of the env's present episode. Before its first, that is the batch's."""
        return self._plants[env]

    @property
    def over(self) -> Bools:
        return self._slots["over"]

    @property
    def collapsed(self) -> Bools:
        return self._slots["collapsed"]

    @property
    def steps_taken(self) -> Any:
        return self._slots["step"]

    @property
    def q(self) -> Floats:
        return self._of_inverters(layout.Q)

    @property
    def dq(self) -> Floats:
        return self._of_inverters(layout.DQ)

    @property
    def room(self) -> Floats:
        """The largest `|q|` that ratings, PV and trips allowed in the last step."""
        return self._of_inverters(layout.ROOM)

    @property
    def taps(self) -> Floats:
        """The taps' positions, `(envs, regulators)`. On the linear model, which holds them still, there are none."""
        return self._relays["tap"]

    @property
    def relay_errors(self) -> Floats:
        """How far each regulator's latest reading was above its target."""
        return self._relays["error"]

    @property
    def latest_voltages(self) -> Floats:
        """The true voltages of each env's last sample, `(envs, nodes)`."""
        return by_env(self._batch.latest, self.envs)

    def step_sums(self) -> dict[str, Floats]:
        """Return what the last step tallied for each env, by name."""
        return self._named_sums(layout.LAST_STEP)

    def step_terms(self) -> dict[str, Floats]:
        """Return each term of the objective in the last step, for each env."""
        return weighted(self.plant.objective, self.step_sums())

    def hold_taps(self, env: int, taps: Floats) -> None:
        """Switch off the relays of an episode that has just begun, with the taps here. Only the bound may."""
        with self.plant_of(env).physics.taps_held(self._solver, env, taps):
            self._open(env, self.new_observations())

    def step_loads(self) -> Floats:
        """Return the sources' levels during the last step, `(envs, samples, sources)`."""
        steps = self.loads[:, :, 1:].reshape(self.envs, self.plant.sources, self.plant.steps, -1)
        return steps[np.arange(self.envs), :, self.steps_taken - 1].transpose(0, 2, 1)

    def step_draws(self) -> Floats:
        """Return `step_loads`, with each site's draw from the grid in place of its load."""
        levels = self.step_loads()
        levels[self.steps_taken == 0] = self.loads[self.steps_taken == 0, None, :, 0]
        if sites := self._batch.draws.shape[2]:
            levels[:, :, :sites] = self._in_last_step(self._batch.draws)
        return levels

    def step_q(self) -> Floats:
        """Return the inverters' `q` during the last step, with their compensators', `(envs, samples, inverters)`."""
        fast_q = self._batch.fast_q
        return self._in_last_step(fast_q) if fast_q.size else self.q[:, None].repeat(fast_q.shape[1], axis=1)

    def _in_last_step(self, kept: Floats) -> Floats:
        values = kept.transpose(0, 3, 1, 2).reshape(len(kept) * LANES, *kept.shape[1:3])[: self.envs]
        return np.where(self.steps_taken[:, None, None] > 0, values, values[:, :1])  # an opening has one sample

    def episode(self, env: int) -> Episode:
        episode = self.episodes[env]
        if episode is None:
            raise InputError("There is no episode yet. Call reset() first.")
        return episode._replace(loads=self.loads[env, : self.plant_of(env).sources])

    def is_seeded(self, env: int) -> bool:
        return self._seeds[env] is not None

    def new_observations(self) -> Floats32:
        return np.empty(self._observation_shape, np.float32)

    def observations(self) -> Floats32:
        """Return what the agents saw last."""
        seen = self._batch.seen.transpose(0, 3, 2, 1).astype(np.float32, order="C")
        return seen.reshape(-1, *seen.shape[2:])[: self.envs]

    def _of_inverters(self, plane: int) -> Floats:
        return by_env(self.banks["inverter"].units[:, plane], self.envs)

    def _named_sums(self, plane: int, envs: Any = slice(None)) -> dict[str, Floats]:
        sums: dict[str, Floats] = {}
        for name, values in zip(self._sum_names, by_env(self._batch.sums[:, plane], self.envs)[envs].T, strict=True):
            sums[name] = sums[name] + values if name in sums else values
        return sums

    def start(self, env: int, observations: Floats32, seed: int | None = None, number: int = 0) -> None:
        """Begin episode `number` of `seed`, or with no seed the env's next one. Fills `observations[env]`."""
        if seed is None:
            seed, number = self._seeds[env], self._numbers[env] + 1
            if seed is None:
                seed = int.from_bytes(os.urandom(8))
        self._seeds[env], self._numbers[env] = seed, number
        key = key_in(self.plant.scenario, self.split, seed, number)
        generator = self._generator or self._install(env, self.plant.drawn(key))
        episode = generator.draw(key, self.loads[env, : self._plants[env].sources])
        self.episodes[env] = episode._replace(loads=self._no_rewards)  # a view would be copied by pickle
        self._slots[env] = (episode.noise_key, *self._facts, *_NO_PROGRESS)
        self.episodes_begun[env] += 1
        lane_of(self._batch.sums, env)[:] = 0.0
        for kind in self.plant.kinds:
            kind.begin(self.banks[kind.name], env, self._plants[env], episode)
        self._open(env, observations)

    def _install(self, env: int, plant: Plant) -> EpisodeGenerator:
        """Give an env another feeder."""
        plant.physics.install(self._solver, env, plant.rows)
        self._plants[env], self._facts = plant, _feeder_facts(plant)
        unused = lane_of(self._batch.unused, env)
        unused[:] = 1.0
        unused[plant.rows] = 0.0
        return EpisodeGenerator(plant)

    def _open(self, env: int, observations: Floats32) -> None:
        self._advance(self._idle, observations, self._no_rewards, True, env, env + 1)
        if len(self.voltages):
            self.voltages[env, 1:] = self.voltages[env, 0]

    def start_all(self, seed: int, first_number: int = 0) -> Floats32:
        """Begin consecutive episodes of one seed: those that a single env plays after `reset(seed=seed)`."""
        observations = self.new_observations()
        for env in range(self.envs):
            self.start(env, observations, seed, first_number + env)
        return observations

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, int]:
        """Returns observations, team rewards and how many episodes ended. Envs that are over stay as they are."""
        return self.apply(as_actions(actions, self._action_shape))

    def apply(self, moves: Floats) -> tuple[Floats32, Floats, int]:
        """Take a step, with actions that are already a contiguous float64 array of the right shape."""
        observations, rewards = np.empty(self._observation_shape, np.float32), np.empty(self.envs)
        if len(self._borders) == 2:
            ended = self._advance(moves, observations, rewards, False, 0, self.envs)
        else:
            ended = self._advance_in_threads(moves, observations, rewards)
        if ended == HAS_NAN:
            env, agent = np.argwhere(np.isnan(moves))[0]
            buses, name = self.plant_of(env).scenario.inverter_buses, self.plant.agent_names[agent]
            name = f"the inverter at bus {buses[agent]}" if agent < len(buses) else name
            raise InputError(
                f"The action for {name}{f' of env {env}' if self.envs > 1 else ''} is NaN. "
                "Actions are numbers in [-1, 1]; the step was not taken."
                + " A context that was read before the first reset() holds NaN."
                * self.plant.varied
            )
        return observations, rewards, ended

    def metrics(self, envs: Any = slice(None)) -> dict[str, Floats]:
        return metrics_of(self.plant, self._slots[envs], self._named_sums(layout.SO_FAR, envs))

    def _advance_in_threads(self, *arrays: Any) -> int:
        if np.isnan(arrays[0]).any():
            return HAS_NAN
        arguments = (self._state, self._workspaces, self._borders, *arrays)
        self._advance_shares = self._advance_shares or compiled_for(advance_shares, *arguments)
        return int(self._advance_shares(*arguments))


_NO_PROGRESS = (0,) * (len(layout.SLOT.names or ()) - len(layout.GIVEN))


def as_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        moves = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"Actions must be numbers of shape {shape}: {error}") from error
    if moves.shape != shape:
        raise InputError(f"Actions must have shape {shape}, one for each agent, not {moves.shape}.")
    return moves


def _check_size(plant: Plant, envs: int, threads: int) -> None:
    if envs < 1 or threads < 1:
        raise InputError(f"The numbers of envs and threads must be at least 1, not {envs} and {threads}.")
    size = 8 * envs * plant.sources * plant.samples
    if size > limits.BATCH_BYTES:
        raise InputError(
            f"{envs} episodes of {plant.scenario.name} need {size / 2**30:,.0f} GiB at once, over the limit of "
            f"{limits.BATCH_BYTES / 2**30:.0f}. Use fewer envs or a shorter duration_s."
        )
    require_memory(size, f"{envs} episodes of {plant.scenario.name}", "Use fewer envs or a shorter duration_s.")


def _rules_of(plant: Plant) -> Records:
    timing, band = (plant.samples_per_step, plant.steps, plant.unscored_steps), plant.band
    return np.array([(*timing, band.centre, band.half_width, not plant.skeleton.physics.linear)], layout.RULES)


def _weights_of(plant: Plant, sums: list[str]) -> Floats:
    weights = np.zeros((len(ROLES), len(sums)))
    for term in plant.objective:
        weights[ROLES.index(term.role), sums.index(term.name)] = term.weight**2
    return weights


def _feeder_facts(plant: Plant) -> tuple[float, ...]:
    """Return the part of `layout.GIVEN` that belongs to the feeder."""
    feeder, drift_source = plant.feeder, plant.sources - 1 if plant.scenario.drift else -1
    return len(feeder.scored), plant.sources, len(plant.scenario.sites), drift_source, feeder.base_mva, feeder.demand


def _workspaces(plant: Plant, sums: int, count: int) -> tuple[Floats, Floats, Floats]:
    return (
        aligned_zeros(count, layout.PLANES, len(plant.skeleton.feeder)),
        aligned_zeros(count, layout.SUMS + sums + plant.agents + plant.inverters),
        aligned_zeros(count, plant.samples_per_step, plant.sources + 1),
    )
