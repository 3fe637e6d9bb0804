"""What a study's inputs cannot show, so that its sizes may be too large."""

from collections.abc import Iterator

import numpy as np

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.study.meters import STEP_WINDOW_S, largest_change

COARSE_S = 0.25  # between readings: a GPU's edge takes about so long
MISSED = 1.1  # how far a log must pass its judged part to be worth a word


def input_warnings(scenario: Scenario, plant: Plant) -> Iterator[str]:
    feeder = plant.feeder
    if isinstance(feeder, Feeder) or any(source.admittance is None for source in feeder.sources):
        yield (
            f"The source at bus {feeder.substation} is taken as infinitely stiff, since the feeder gives it no "
            "impedance. Unless the first lines stand for the grid and the substation's transformer, the sizes are too "
            "large: give short_circuit_mva in [feeder]."
        )
    if scenario.inverters_default_to_sites:
        yield "The scenario names no inverters, so each site has one. List any others in inverters.buses."
    for site in scenario.sites:
        if site.trace is not None and site.trace.period_s > COARSE_S:
            yield (
                f"{site.trace.name} has a reading only every {site.trace.period_s:.3g} s, so it cannot show faster "
                "edges. Flicker, steps and ramps read too low, and the sizes may be far too large. Log every 0.1 s."
            )
        if site.trace is not None and not site.random_start:
            yield from _unjudged(site.trace, plant)


def _unjudged(trace: Trace, plant: Plant) -> Iterator[str]:
    """Say so if the log's worst lies in the unscored start of an episode, or beyond its end."""
    first = plant.unscored_steps * plant.samples_per_step + 1
    if len(trace.power) <= plant.samples - first:
        return
    judged = trace.power[np.arange(first, plant.samples) % len(trace.power)]
    peak, edge = ([measure(power) for power in (trace.power, judged)] for measure in (np.max, _edge))
    if peak[0] > MISSED * peak[1] > 0 or edge[0] > MISSED * edge[1] + 0.01 * abs(peak[0]):
        yield (
            f"Only {first * SAMPLE_S:,.0f} to {(plant.samples - 1) * SAMPLE_S:,.0f} s of {trace.name} are judged, and "
            "it has a higher peak or a larger edge elsewhere. Lower unscored_s or raise duration_s in [timing]."
        )


def _edge(power: np.ndarray) -> float:
    return float(largest_change(power, STEP_WINDOW_S))
