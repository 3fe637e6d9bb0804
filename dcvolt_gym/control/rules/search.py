"""A search for the settings of a rule that cost least on a task's validation episodes.

It is the cross-entropy method: try a population of settings, and draw the next one around the best few. A population is
played as one batch, with a setting in each env. Each generation plays only a share of the episodes, and the next one
the next share, so that the whole search costs about as much as 40 settings on all of them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rollout import BATCH_BYTES, play
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.draws import Draws, key_for
from dcvolt_gym.support.progress import Ticker

FIRST_POPULATION, POPULATION, GENERATIONS = 64, 16, 14
SHARES = 8  # into which the episodes are divided
ELITE_WEIGHTS = np.array([0.4, 0.27, 0.17, 0.11, 0.05])  # of a generation's best settings
MEMORY = 0.5  # the part of its spread that a generation passes on
TIE = 0.005  # costs within this share count as equal
BATCH_ENVS = 96

Values = dict[str, float]
Build = Callable[..., Policy]  # given each setting by its name, as an array `(envs, 1)`


class Range(NamedTuple):
    low: float
    high: float
    log: bool = False

    def at(self, place: float) -> float:
        """Return the value, to four digits, at a place from 0 to 1."""
        place = min(max(place, 0.0), 1.0)
        value = self.low * (self.high / self.low) ** place if self.log else self.low + (self.high - self.low) * place
        return float(f"{value:.4g}")


def search(
    plant: Plant, build: Build, ranges: Mapping[str, Range], episodes: int, rivals: Sequence[Values] = ()
) -> tuple[Values, float]:
    """Return the best settings and their mean cost on the first `episodes`. One of `rivals` wins a tie."""
    draws, size, share = Draws(key_for("search")), len(ranges), min(max(episodes // SHARES, 2), episodes)

    def values(place: Floats) -> Values:
        return {name: span.at(at) for (name, span), at in zip(ranges.items(), place.tolist(), strict=True)}

    places = draws.uniforms(FIRST_POPULATION * size).reshape(-1, size)
    centres, spread = [np.full(size, 0.5)], np.eye(size) / 48
    ticker = Ticker()
    for generation in range(GENERATIONS):
        ticker(f"Tuning on {plant.scenario.name}: round {generation + 1} of {GENERATIONS}")
        numbers = [(generation * share + each) % episodes for each in range(share)]
        costs = validation_costs(plant, build, [values(place) for place in places], numbers)
        elite = places[np.argsort(costs, kind="stable")[: len(ELITE_WEIGHTS)]]
        # Measured from the old centre, the spread stretches along the way that the search is going.
        moves = elite - (centres[-1] if generation else ELITE_WEIGHTS @ elite)
        spread = MEMORY * spread + (1 - MEMORY) * (moves.T * ELITE_WEIGHTS) @ moves + 1e-12 * np.eye(size)
        centres.append(ELITE_WEIGHTS @ elite)
        steps = draws.normals(POPULATION // 2 * size).reshape(-1, size) @ np.linalg.cholesky(spread).T
        places = np.clip(centres[-1] + np.vstack([steps, -steps]), 0, 1)
    finalists = [*rivals, *map(values, (np.mean(centres[-4:], axis=0), centres[-1], elite[0]))]
    costs = validation_costs(plant, build, finalists, range(episodes))
    best = int(np.argmin(costs * np.where(np.arange(len(costs)) < len(rivals), 1, 1 + TIE)))
    return finalists[best], float(costs[best])


def validation_costs(plant: Plant, build: Build, settings: Sequence[Values], numbers: Sequence[int]) -> Floats:
    """Return each setting's mean cost on the validation episodes with these numbers."""
    pairs, costs = [(setting, number) for number in numbers for setting in settings], []
    batch = max(min(BATCH_ENVS, BATCH_BYTES // (8 * plant.sources * plant.samples)), 1)
    for first in range(0, len(pairs), batch):
        tried, played = zip(*pairs[first : first + batch], strict=True)
        simulator = _ChosenEpisodes(plant, played)
        play(simulator, build(**{name: np.array([[each[name]] for each in tried]) for name in settings[0]}), 0)
        costs.append(simulator.metrics()["cost"])
    means: Floats = np.concatenate(costs).reshape(-1, len(settings)).mean(axis=0)
    return means


class _ChosenEpisodes(Simulator):
    """Each env plays the validation episode whose number it is given, so that several can play the same."""

    def __init__(self, plant: Plant, numbers: Sequence[int]) -> None:
        super().__init__(plant, len(numbers), "validation")
        self._chosen = numbers

    def start_all(self, seed: int, first_number: int = 0) -> Floats32:
        observations = self.new_observations()
        for env, number in enumerate(self._chosen):
            self.start(env, observations, seed, first_number + number)
        return observations
