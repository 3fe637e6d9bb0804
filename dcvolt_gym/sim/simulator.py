"""The batched simulator behind every environment and command."""

import functools
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcvolt_gym.grid.ac import line_table
from dcvolt_gym.sim import layout
from dcvolt_gym.sim.episode import Episode, EpisodeGenerator, check_split, episode_key
from dcvolt_gym.sim.metrics import metrics_of
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.sensing import observe_all
from dcvolt_gym.sim.stepping import HAS_NAN, advance
from dcvolt_gym.sim.threads import advance_shares
from dcvolt_gym.support import limits
from dcvolt_gym.support.arrays import Bools, Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.jit import compiled_for
from dcvolt_gym.support.lanes import aligned_zeros


class Simulator:
    """`envs` independent copies of a plant, each playing its own episode.

    With `keep_voltages`, `voltages` holds the last step's true voltages as `(envs, samples, buses)`.
    """

    def __init__(
        self, plant: Plant, envs: int, split: str = "train", *, keep_voltages: bool = False, threads: int = 1
    ) -> None:
        _check_size(plant, envs, threads)
        self.plant, self.envs, self.split = plant, envs, check_split(split)
        self._generator = EpisodeGenerator(plant)
        self._episodes: list[Episode | None] = [None] * envs
        self._seeds: list[int | None] = [None] * envs
        self._numbers = [0] * envs

        scenario, buses = plant.scenario, len(plant.feeder)
        self._slots = np.zeros(envs, layout.SLOT)
        self._slots["over"] = True
        self._units = np.zeros((envs, plant.agents), layout.UNIT)
        self.loads = np.zeros((envs, plant.sources, plant.samples))
        self.voltages = np.zeros((envs * keep_voltages, plant.samples_per_step, buses))
        self._warm_start = np.ones((envs, buses * (scenario.physics == "ac")))
        longest_delay = round(scenario.sensors.delay_s[1] / scenario.timing.control_s)
        in_transit = np.zeros((envs, longest_delay + 1, plant.agents, 3))
        self._constants = _constants(plant)
        changing = (self._slots, self._units, self.loads, self._warm_start, in_transit, self.voltages)
        self._state = (*self._constants, *changing)

        self._borders = np.linspace(0, envs, min(threads, envs) + 1).astype(np.int64)
        self._action_shape = (envs, plant.agents)
        self._observation_shape = (envs, plant.agents, layout.FEATURES)
        self._idle, self._no_rewards = np.zeros(self._action_shape), np.zeros(envs)
        self._bind()

    def _bind(self) -> None:
        example = (self._idle, self.new_observations(), self._no_rewards, False, 0, 0)
        self._advance_shares: Any = None  # compiled only if it is used
        self._workspaces = _workspaces(self.plant, len(self._borders) - 1)
        held = (*self._state, *(each[0] for each in self._workspaces))
        self._advance = functools.partial(compiled_for(advance, *held, *example), *held)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith(("_advance", "_workspaces"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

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
        return self._units["q"]

    @property
    def dq(self) -> Floats:
        return self._units["dq"]

    @property
    def room(self) -> Floats:
        """The largest `|q|` that ratings, PV and trips allowed in the last step."""
        return self._units["room"]

    def step_loads(self) -> Floats:
        """The sources' levels during the last step, `(envs, samples, sources)`."""
        steps = self.loads[:, :, 1:].reshape(self.envs, self.plant.sources, self.plant.steps, -1)
        return steps[np.arange(self.envs), :, self.steps_taken - 1].transpose(0, 2, 1)

    def episode(self, env: int) -> Episode:
        episode = self._episodes[env]
        if episode is None:
            raise InputError("There is no episode yet. Call reset() first.")
        return episode._replace(loads=self.loads[env])

    def is_seeded(self, env: int) -> bool:
        return self._seeds[env] is not None

    def new_observations(self) -> Floats32:
        return np.empty(self._observation_shape, np.float32)

    def observations(self) -> Floats32:
        """What the agents saw last."""
        rules, *_, inverters = self._constants
        observations = self.new_observations()
        observe_all(rules, inverters, self._units, observations)
        return observations

    def start(self, env: int, observations: Floats32, seed: int | None = None, number: int = 0) -> None:
        """Begin episode `number` of `seed`, or with no seed the env's next one. Fills `observations[env]`."""
        if seed is None:
            seed, number = self._seeds[env], self._numbers[env] + 1
            if seed is None:
                seed = int.from_bytes(os.urandom(8))
        self._seeds[env], self._numbers[env] = seed, number
        episode = self._generator.draw(episode_key(self.split, seed, number), self.loads[env])
        self._episodes[env] = episode._replace(loads=self._no_rewards)  # a view would be copied by pickle
        self._slots[env] = (0, episode.noise_key, *(episode.outage or (-1, 0, 0)), *_FRESH_SUMS)
        units = self._units[env]
        units["q"], units["dq"] = episode.q_start, 0.0
        if episode.meter_offsets is not None:
            units["offset"] = episode.meter_offsets
        if episode.meter_delays is not None:
            units["delay"] = episode.meter_delays
        self._warm_start[env] = self.plant.feeder.slack_voltage**2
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
        """`step`, for actions that are already a contiguous float64 array of the right shape."""
        observations, rewards = np.empty(self._observation_shape, np.float32), np.empty(self.envs)
        if len(self._borders) == 2:
            ended = self._advance(moves, observations, rewards, False, 0, self.envs)
        else:
            ended = self._advance_in_threads(moves, observations, rewards)
        if ended == HAS_NAN:
            env, agent = np.argwhere(np.isnan(moves))[0]
            bus = self.plant.scenario.inverter_buses[agent]
            raise InputError(
                f"The action for the inverter at bus {bus}{f' of env {env}' if self.envs > 1 else ''} is NaN. "
                "Actions are numbers in [-1, 1]; the step was not taken."
            )
        return observations, rewards, ended

    def metrics(self, envs: Any = slice(None)) -> dict[str, Floats]:
        return metrics_of(self.plant, self._slots[envs])

    def _advance_in_threads(self, *arrays: Any) -> int:
        if np.isnan(arrays[0]).any():
            return HAS_NAN
        arguments = (self._state, self._workspaces, self._borders, *arrays)
        self._advance_shares = self._advance_shares or compiled_for(advance_shares, *arguments)
        return int(self._advance_shares(*arguments))


_FRESH_SUMS = (0,) * (len(layout.SLOT.names or ()) - 5)


def as_actions(actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        moves = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"Actions must be numbers of shape {shape}: {error}") from error
    if moves.shape != shape:
        raise InputError(f"Actions must have shape {shape}, one for each inverter, not {moves.shape}.")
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


def _constants(plant: Plant) -> tuple[Any, ...]:
    scenario, feeder = plant.scenario, plant.feeder
    timing = (plant.samples_per_step, plant.steps, plant.unscored_steps, scenario.inverters.step_limit)
    sensors = (scenario.sensors.noise_sd, scenario.sensors.dropout)
    rules = np.array([(*timing, scenario.physics == "ac", *sensors)], layout.RULES)
    inverters = np.zeros(plant.agents, layout.INVERTER)
    inverters["position"], inverters["solar_source"] = plant.inverter_positions, plant.solar_source
    inverters["rating"], inverters["q_scale"] = plant.ratings, np.where(np.isinf(plant.ratings), 1, 1 / plant.ratings)
    patterns = np.empty((plant.sources + 1, 3, len(feeder)))
    patterns[0] = feeder.p_load, feeder.q_load, plant.nominal_voltages
    patterns[1:] = np.stack([plant.p_pattern.T, plant.q_pattern.T, plant.rise_pattern.T], axis=1)
    return rules, feeder.parent.astype(np.int64), line_table(feeder), patterns, inverters


def _workspaces(plant: Plant, count: int) -> tuple[Floats, Floats, Floats]:
    return (
        aligned_zeros(count, layout.PLANES, len(plant.feeder)),
        aligned_zeros(count, layout.READINGS + 3 * plant.agents),
        aligned_zeros(count, plant.samples_per_step, plant.sources),
    )
