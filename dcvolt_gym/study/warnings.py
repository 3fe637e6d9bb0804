"""What an engineer should know before trusting the figures of `dcvolt run`."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.study.answer import listed
from dcvolt_gym.study.readings import Readings
from dcvolt_gym.support.errors import Notice
from dcvolt_gym.support.lanes import LANES

PINNED_SHARE = 0.5  # of inverter-steps
LOSS_SHARE = 0.15
# The check on AC physics plays at most this many node-seconds, and a network's node counts as ten.
AC_NODE_S, AC_SHORTEST_S, AC_LONGEST_S = 500_000, 10.0, 1200.0


def run_warnings(plant: Plant, plays: Mapping[str, Readings], split: str, seed: int, episodes: int) -> Iterator[str]:
    scenario = plant.scenario
    if all(readings["collapsed"] for readings in plays.values()):
        yield "the voltage collapsed, which is charged as a blackout. The sites may be too large for this feeder."
    yield from _pinned(plant, plays)
    if "none" in plays and plays["none"]["q_rms"]:
        yield 'none holds the reactive power that inverters start with. For no support, set start = "zero".'
    key = episode_key(split, seed, 0) if scenario.episode_key is None else scenario.episode_key
    yield from _out_of_band_alone(plant.drawn(key), "the first episode's feeder" if plant.varied else "the feeder")
    if not any(readings["violation_peak"] for readings in plays.values()):
        yield (
            "no voltage ever left the band, so the costs differ by effort alone."
            + " `dcvolt study` finds how large the sites can be." * (not plant.varied)
        )
    if scenario.physics == "linear":
        yield from _unlike_ac(plant, split, seed, min(episodes, LANES))


def _pinned(plant: Plant, plays: Mapping[str, Readings]) -> Iterator[str]:
    shares = {name: readings["at_rating_share"] for name, readings in plays.items()}
    if pinned := {name: share for name, share in shares.items() if share >= PINNED_SHARE}:
        mend = "Raise ratings_mva, or make the sites smaller"
        if plant.scenario.inverters.start in ("planned", "flat"):
            mend += '. If it is the start that uses them up, set start = "sparing" or "zero"'
        yield (
            f"under {listed(list(pinned))} the inverters are pinned at their ratings "
            f"{'at least ' * (len(set(pinned.values())) > 1)}"
            f"{min(pinned.values()):.0%} of the time, which leaves little to control with. {mend}."
        )


def _out_of_band_alone(plant: Plant, subject: str) -> Iterator[str]:
    flow, band = plant.physics.flow(np.zeros((plant.sources, 1)), np.zeros((plant.inverters, 1))), plant.band
    excess = np.abs(flow.voltages[plant.feeder.scored, 0] - band.centre) - band.half_width
    node = plant.feeder.scored[excess.argmax()]
    if not flow.solved[0]:
        yield f"{subject} has no AC solution with no site at all. Check it with `dcvolt feeder info`."
    elif excess.max() > 0:
        yield (
            f"{subject} is out of band with no site at all, and no support: {flow.voltages[node, 0]:.3f} p.u. at "
            f"{plant.feeder.node_names[node]}, against {band.low:g} to {band.high:g}."
        )


def _unlike_ac(plant: Plant, split: str, seed: int, episodes: int) -> Iterator[str]:
    feeder, timing = plant.skeleton.feeder, plant.scenario.timing
    affordable_s = AC_NODE_S // (len(feeder) * (10 if isinstance(feeder, Network) else 1))
    duration_s = max(min(affordable_s, AC_LONGEST_S), AC_SHORTEST_S, 4 * timing.control_s)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # about an episode that the user did not ask for
        on_ac = Plant(load_scenario(plant.scenario, physics="ac", duration_s=min(duration_s, timing.duration_s)))
    metrics = episode_metrics(on_ac, Droop(), split, seed, episodes)
    whole = metrics["collapsed"] == 0
    losses = metrics["loss_share"][whole].mean() if whole.any() else 0.0
    faults = [f"collapse in {np.count_nonzero(~whole)} of {episodes} episode(s)"] * (not whole.all())
    faults += [f"lose {losses:.0%} of its load in the lines"] * bool(losses > LOSS_SHARE)
    if faults:
        yield (
            f"these figures are of the linear model. On AC physics, under droop, the feeder would {listed(faults)}, "
            "so it could not be run like this. See it with --physics ac."
        )
