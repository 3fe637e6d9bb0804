"""An episode's figures, from the simulator's running sums. docs/model.md defines them."""

from collections.abc import Mapping

import numpy as np

from dcvolt_gym.sim.devices import KINDS
from dcvolt_gym.sim.objective import by_role, weighted
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats, Records


def metrics_of(plant: Plant, slots: Records, sums: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each metric for each slot, over its scored time so far. Those of a kind that the plant lacks are 0."""
    steps, band = np.maximum(slots["scored_steps"], 1), plant.band
    samples = steps * plant.samples_per_step
    readings = samples * np.maximum(slots["scored_nodes"], 1)
    violation, effort = (np.sqrt(total / readings) for total in by_role(plant.objective, sums).values())
    farthest = np.maximum(slots["highest"] - band.centre, band.centre - slots["lowest"])
    metrics = {
        "violation_rms": violation,
        "violation_peak": np.maximum(farthest - band.half_width, 0.0) * (slots["scored_steps"] > 0),
        "effort_rms": effort,
        "cost": np.hypot(violation, effort),
        "out_of_band_share": sums["samples_out_of_band"] / samples,
        "losses_w": sums["losses"] / samples * (slots["base_mva"] * 1e6),
        "collapsed": slots["collapsed"].astype(np.float64),
        "voltage_lowest": slots["lowest"].copy(),
        "voltage_highest": slots["highest"].copy(),
        "loss_share": sums["losses"] / np.where(sums["demand"] > 0, sums["demand"], np.inf),
        "loading_peak": slots["loading"].copy(),
        "tap_steps": sums["tap"],
    }
    for known in KINDS:
        names = (*known.metrics, *(term.metric for term in known.terms if term.has_metric))
        metrics |= dict.fromkeys(names, 0.0 * violation)
    for kind in plant.kinds:
        metrics |= zip(kind.metrics, kind.figures(sums, steps), strict=True)
    terms = weighted(plant.objective, sums)
    return metrics | {term.metric: np.sqrt(terms[term.name] / readings) for term in plant.objective if term.has_metric}
