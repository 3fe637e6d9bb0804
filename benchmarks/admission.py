"""Whether each ranked task could be built and leaves room to learn, from the published results and its test feeders."""

import functools
from typing import NamedTuple

import numpy as np

import dcvolt_gym
from dcvolt_gym.bench.results.files import PUBLISHED, file_name, read_entry
from dcvolt_gym.control.loading.lookup import PRIVILEGED, REFERENCES
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.control.rules.droop import NoControl
from dcvolt_gym.control.rules.shifted import Shifted
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import suite_of, zero_of
from dcvolt_gym.support.arrays import Floats


class Criterion(NamedTuple):
    what: str
    limit: float
    at_most: bool
    form: str

    def holds(self, value: float) -> bool:
        return value <= self.limit if self.at_most else value >= self.limit


CRITERIA = (
    Criterion("Episodes that a reference policy collapses", 0, True, ".0f"),
    Criterion("Mean losses, of the load", 0.06, True, ".1%"),
    Criterion("Highest losses of an episode", 0.12, True, ".1%"),
    Criterion("Episodes in which a line passes its rating", 0.1, True, ".0%"),
    Criterion("Inverter steps at the rating", 0.35, True, ".0%"),
    Criterion("Highest sum of ratings over peak load", 1, True, ".2f"),
    Criterion("Cost of tuned-droop, 1e-4 p.u.", 2, False, ".2f"),
    Criterion("tuned-droop over the bound", 2, False, ".1f"),
    Criterion("none over the best rule-based reference", 1.3, False, ".2f"),
    Criterion("The best blind policy over the zero", 1, False, ".2f"),
)
BATTERY_CRITERIA = (
    *CRITERIA[:2],
    Criterion("tuned-droop over the bound", 1.8, False, ".1f"),
    Criterion("none over tuned-droop", 3, False, ".1f"),
    CRITERIA[-1],
)
# Each moves every inverter by this share of its rating, and then holds it there without looking.
BLIND = {"park high": 0.3, "park low": -0.3, "hold": 0.0}


_entry = functools.cache(lambda policy: read_entry(PUBLISHED / file_name(policy)))


def published(policy: str, task: str, metric: str = "cost") -> Floats:
    """`(training seeds, episodes)`. A metric that a result leaves out is 0."""
    runs = _entry(policy).tasks[task].outcome.runs
    return np.array([run.get(metric, [0.0] * len(run["cost"])) for run in runs])


@functools.cache
def feeder_facts(task: str) -> dict[str, Floats]:
    """Facts of each published episode's feeder. The swing is the AC one, with all sites switching together."""
    simulator = Simulator(Plant(dcvolt_gym.load_scenario(task)), published("none", task).size, "test")
    simulator.start_all(0)
    rows = []
    for env in range(simulator.envs):
        plant = simulator.plant_of(env)
        sites, base = plant.scenario.sites, plant.feeder.base_mva
        peaks = np.array([max(site.peak_mw or ()) for site in sites]) / base
        loads = simulator.loads[env, : plant.sources, :1].repeat(2, axis=1)
        loads[: len(sites)] = peaks[:, None] * [[site.low_ratio, 1] for site in sites]
        taps = simulator.taps[env, : len(getattr(plant.feeder, "regulators", ()))]
        voltages = plant.physics.flow(loads, simulator.q[env, :, None].repeat(2, axis=1), taps).voltages
        swing = max(np.ptp(voltages[nodes].mean(axis=0)) for nodes in plant.site_nodes)
        sized = plant.ratings.sum() / (peaks.sum() + plant.feeder.demand)
        rows.append((len(plant.feeder.buses), base, peaks.sum() * base, swing, sized))
    return dict(zip(("buses", "rating_mva", "sites_mw", "swing", "ratings_over_load"), np.array(rows).T, strict=True))


@functools.cache
def blind_over_zero(task: str) -> float:
    """Return the least mean cost of a blind policy over that of the suite's zero, on the published episodes."""
    plant, zero = Plant(dcvolt_gym.load_scenario(task)), published(zero_of(suite_of(task)), task)
    played = [episode_metrics(plant, Shifted(NoControl(), 0, share), "test", 0, zero.size) for share in BLIND.values()]
    return float(min(metrics["cost"].mean() for metrics in played) / zero.mean())


def battery_admission(task: str) -> list[float]:
    """Return the figure for each of BATTERY_CRITERIA. A blind policy's batteries follow the default rule."""
    tuned = published("tuned-droop", task).mean()
    ratios = tuned / published("bound", task).mean(), published("none", task).mean() / tuned
    return [_collapses(task), published("tuned-droop", task, "loss_share").mean(), *ratios, blind_over_zero(task)]


def _collapses(task: str) -> float:
    return sum(published(policy, task, "collapsed").sum() for policy in REFERENCES + PRIVILEGED)


def admission(task: str) -> list[float]:
    """The figure for each of CRITERIA. Losses, loading and ratings are under `tuned-droop`."""
    tuned, losses = published("tuned-droop", task).mean(), published("tuned-droop", task, "loss_share")
    best = min(published(policy, task).mean() for policy in REFERENCES if policy != "none")
    return [
        _collapses(task),
        losses.mean(),
        losses.max(),
        (published("tuned-droop", task, "loading_peak") > 1).mean(),
        published("tuned-droop", task, "at_rating_share").mean(),
        feeder_facts(task)["ratings_over_load"].max(),
        tuned * 1e4,
        tuned / published("bound", task).mean(),
        published("none", task).mean() / best,
        blind_over_zero(task),
    ]
