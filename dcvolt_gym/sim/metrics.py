"""An episode's figures, from the simulator's running sums. docs/model.md defines them."""

import numpy as np

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats, Records

METRICS = (
    "violation_rms",
    "violation_peak",
    "effort_rms",
    "cost",
    "out_of_band_share",
    "q_rms",
    "saturated_share",
    "at_rating_share",
    "losses_w",
    "collapsed",
    "voltage_lowest",
    "voltage_highest",
    "loss_share",
    "loading_peak",
    "tap_steps",
)


def metrics_of(plant: Plant, slots: Records) -> dict[str, Floats]:
    """Each of METRICS for each slot, over its scored time so far."""
    steps = np.maximum(slots["scored_steps"], 1)
    samples, moves = steps * plant.samples_per_step, steps * plant.agents
    readings = samples * np.maximum(slots["scored_nodes"], 1)
    violation, effort = np.sqrt(slots["excess_squares"] / readings), np.sqrt(slots["dq_squares"] / readings)
    return {
        "violation_rms": violation,
        "violation_peak": slots["excess_peak"].copy(),
        "effort_rms": effort,
        "cost": np.hypot(violation, effort),
        "out_of_band_share": slots["samples_out_of_band"] / samples,
        "q_rms": np.sqrt(slots["q_squares"] / moves),
        "saturated_share": slots["saturated"] / moves,
        "at_rating_share": slots["at_rating"] / moves,
        "losses_w": slots["losses"] / samples * (slots["base_mva"] * 1e6),
        "collapsed": slots["collapsed"].astype(np.float64),
        "voltage_lowest": slots["lowest"].copy(),
        "voltage_highest": slots["highest"].copy(),
        "loss_share": slots["losses"] / np.where(slots["demand"] > 0, slots["demand"], np.inf),
        "loading_peak": slots["loading"].copy(),
        "tap_steps": slots["tap_steps"].copy(),
    }
