"""Hashes that tell one version of a task from another."""

import hashlib
from collections.abc import Iterable

import numpy as np

from dcvolt_gym.control.policy import running_context
from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.draws import Draws, key_for
from dcvolt_gym.support.errors import notify

EPISODES = 4
DIGITS = 7  # few enough to hold on any machine
_ACTION_ROWS = 257
_ACTION_SD = 0.4  # so that some are clipped


def fingerprint(plant: Plant) -> str:
    """Identify a task by its behaviour: whatever changes its episodes, rewards or context changes this."""
    simulator = Simulator(plant, EPISODES, "validation")
    sums, context = _sums(simulator), running_context(simulator)
    timing = (context.cycle_s or 0, context.step_limit, context.control_s)
    facts = (*sums, *np.ravel(context.droop_gain), *timing, *np.ravel(context.ratings))
    digest = hashlib.sha256(_rounded(facts))
    for site in plant.scenario.sites:
        if site.trace is not None:
            digest.update(site.trace.power.astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def feeder_fingerprint(plant: Plant) -> str:
    """Identify what of a feeder shows only in unranked figures: its ratings, its base, and nodes that stay in band."""
    facts = []
    for drawn in map(plant.drawn, range(EPISODES if plant.varied else 1)):
        feeder = drawn.feeder
        ratings = [feeder.ratings] if isinstance(feeder, Feeder) else [each.ratings for each in feeder.elements]
        idle = drawn.physics.flow(np.zeros((drawn.sources, 1)), np.zeros((drawn.inverters, 1)))
        facts += [feeder.base_mva, idle.voltages.sum(), *np.hstack([0 if own is None else own for own in ratings])]
    return hashlib.sha256(_rounded(facts)).hexdigest()[:16]


def _rounded(facts: Iterable[float]) -> bytes:
    return " ".join(f"{value:.{DIGITS - 1}e}" for value in facts).encode()


def warn_if_one_episode(plant: Plant) -> None:
    """Say so if nothing is drawn at random, which shows as equal observations in a train and a test episode."""
    train, test = (Simulator(plant, 1, split) for split in ("train", "test"))
    same, idle = np.array_equal(train.start_all(0), test.start_all(0)), np.zeros((1, plant.agents))
    sensors = plant.scenario.sensors
    shows_later = plant.scenario.inverters.trip or sensors.dropout or sensors.delay_s[1]
    while same and shows_later and not train.over[0]:
        same = np.array_equal(train.step(idle)[0], test.step(idle)[0])
    if same and np.array_equal(train.loads, test.loads):  # an early collapse shows little
        notify(
            f"{plant.scenario.name} draws nothing at random, so train, validation and test are the same episode, and "
            "what is trained or tuned on it is not tested apart. A site with random_start = true varies it."
        )


def _sums(simulator: Simulator) -> tuple[float, float, float]:
    """Sum the rewards, costs and weighted observations. No sum has terms that cancel, which would magnify rounding."""
    plant, draws = simulator.plant, Draws(key_for("fingerprint"))
    observations = simulator.start_all(0)
    weights = np.abs(draws.normals(observations.size))
    levels = _ACTION_SD * draws.normals(_ACTION_ROWS * EPISODES * plant.agents).reshape(_ACTION_ROWS, EPISODES, -1)
    actions = levels - np.roll(levels, 1, axis=0)  # q stays near its start, so that AC does not collapse
    returned, seen = 0.0, 0.0
    for step in range(plant.steps):
        seen += float(weights @ np.abs(observations.ravel() + np.float64(0.5)))
        observations, rewards, _ = simulator.step(actions[step % _ACTION_ROWS])
        returned += float(rewards.sum())
    return returned, float(simulator.metrics()["cost"].sum()), seen
