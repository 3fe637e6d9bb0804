"""What a feeder breaks with no site and no support. A site is held only to not making that worse."""

from typing import NamedTuple

import numpy as np

from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.judging import (
    Allowances,
    Episodes,
    Judge,
    middle_of,
    names_of,
    services_of,
    usual_allowances,
)
from dcvolt_gym.study.meters import Meter
from dcvolt_gym.study.sizing import at_size, without_support

TAP_TOLERANCE = 1.0  # steps an hour


class Exemption(NamedTuple):
    limit: str
    at: str  # a side of a node, an element or a regulator
    without_site: float  # the worst there: a voltage in p.u., current over rating, or tap steps an hour
    allowed: float  # with a site
    load_scale: float


def find_exemptions(plant: Plant, episodes: Episodes, *more: Meter) -> tuple[Allowances, list[Exemption]]:
    """Play the feeder alone, and return what each place may then reach, and the places that are exempt."""
    limits, allowances = plant.scenario.limits, usual_allowances(plant)
    if not limits.exempt:
        return allowances, []
    tolerances = dict.fromkeys(allowances, limits.voltage_tolerance)
    tolerances |= {"loading": limits.loading_tolerance, "taps": TAP_TOLERANCE}
    watched = allowances | {"loading": allowances.get("loading", 0.0) / np.array(1 + 2 * limits.loading_tolerance)}
    judge = Judge(without_support(at_size(plant, 0.0)), watched, episodes)
    judge.play(NoControl(), *more)
    found = []
    for limit, usual in allowances.items():
        peaks, services = judge.peaks(limit), services_of(plant, limit)
        is_broken = judge.figure(limit)[0] > judge.allowed[limit] if limit == "voltage" else (peaks > usual).any()
        if not is_broken or judge.metrics["collapsed"].any():
            continue
        most = peaks + tolerances[limit]
        if limit == "loading":  # a service carries none of a site's power, but its current follows its voltage
            most = np.where(services, peaks * (1 + 2 * limits.loading_tolerance), most)
        # Among hundreds of services some one is always a hair inside its limit, and would decide the study by luck.
        exempt = np.where(services, most, peaks) > usual
        allowances[limit], names = np.where(exempt, most, usual), names_of(plant, limit)
        for at in sorted(np.flatnonzero(exempt).tolist(), key=lambda at: -peaks[at]):
            figures = np.array([peaks[at], most[at]])
            if limit in ("voltage", "extreme"):
                figures = middle_of(plant, limit) + (figures if at >= len(plant.feeder) else -figures)
            found.append(Exemption(limit, names[at], float(figures[0]), float(figures[1]), plant.scenario.load_scale))
    return allowances, found
