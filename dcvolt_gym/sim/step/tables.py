"""A plant as the records that the step reads."""

import numpy as np

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.step import layout
from dcvolt_gym.support.arrays import Floats, Records


def rules_of(plant: Plant) -> Records:
    scenario, band = plant.scenario, plant.band
    timing = (plant.samples_per_step, plant.steps, plant.unscored_steps, scenario.inverters.step_limit)
    plain_meters = not plant.varied and all(len(nodes) == 1 for nodes in plant.model.meters)
    solar = plant.varied or bool(scenario.solar)
    physics = (band.centre, band.half_width, not plant.skeleton.physics.linear, plain_meters, solar)
    return np.array([(*timing, *physics, scenario.sensors.noise_sd, scenario.sensors.dropout)], layout.RULES)


def inverter_table(plant: Plant) -> Records:
    rows, table = plant.rows.tolist(), []
    for nodes, source in zip(plant.model.meters, plant.solar_source, strict=True):
        first, second, third, *_ = (rows[node] for node in (*nodes, nodes[0], nodes[0]))
        table.append((first, second, third, len(nodes), source))
    return np.array(table, layout.INVERTER)


def nameplates(plant: Plant) -> Floats:
    """The planes RATING and Q_SCALE, for one env."""
    ratings = plant.ratings.tolist()
    return np.array([ratings, [1 / rating if 0 < rating < np.inf else 1.0 for rating in ratings]])


def feeder_facts(plant: Plant) -> tuple[float, ...]:
    """The part of `layout.GIVEN` that belongs to the feeder."""
    feeder, drift_source = plant.feeder, plant.sources - 1 if plant.scenario.drift else -1
    return len(feeder.scored), plant.sources, len(plant.scenario.sites), drift_source, feeder.base_mva, feeder.demand
