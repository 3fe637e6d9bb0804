"""One policy on one task, as an outcome for a result file: its figures, its track and an excerpt."""

from functools import partial
from typing import Any

import numpy as np

from dcvolt_gym.bench.results.files import MAIN_METRICS, Outcome, Track
from dcvolt_gym.bench.running.excerpt import make_excerpt
from dcvolt_gym.bench.running.flicker import SiteFlicker
from dcvolt_gym.control.policy import NotApplicable, Policy, Privileged
from dcvolt_gym.play.locality import find_mixing
from dcvolt_gym.play.playing import LONGEST_REASON, Player, Trial, failure_reason, fresh_player, play_seed
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import PAPER, runs_on, suite_of
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.errors import InputError

MAIN_DIGITS, VOLTAGE_DIGITS, SIDE_DIGITS = 6, 4, 3


def run_trial(trial: Trial) -> Outcome:
    """Whatever a policy does wrong becomes its outcome."""
    try:
        return _play(trial)
    except NotApplicable as error:
        return Outcome(status="n/a", reason=str(error)[:LONGEST_REASON])
    except (Exception, SystemExit) as error:
        return Outcome(status="failed", reason=failure_reason(error))


def _play(trial: Trial) -> Outcome:
    plant, runs, excerpt = Plant(trial.scenario), [], None
    tracks: list[Track | None] = []
    for run in range(runs_on(trial.scenario.name, len(trial.policy.sources))):
        flicker = SiteFlicker()
        metrics, player = play_seed(trial, plant, run, watcher=flicker if plant.has_site_devices else None)
        metrics |= flicker.metrics()
        claim = _claim(player.policy)
        tracks.append(_track(trial, plant, run, player, claim))
        runs.append({name: _rounded(figures, name) for name, figures in metrics.items() if _is_kept(name, figures)})
        excerpt = excerpt or make_excerpt(plant, trial.split, trial.seed, player.policy, player.actions)
    track = next((track for track in tracks if track in ("privileged", "central")), tracks[0])
    return Outcome(status="ok", claim=claim, track=track, runs=runs, excerpt=excerpt)


def _claim(policy: Policy) -> Any:
    claim = getattr(policy, "track", None)
    if isinstance(claim, str) and claim not in ("local", "central"):
        raise InputError(f"it has track = {claim!r}. Make that 'local' or 'central', or leave it out.")
    return claim if isinstance(claim, str) else None


def _track(trial: Trial, plant: Plant, run: int, player: Player, claim: str | None) -> Track | None:
    if isinstance(player.policy, Privileged):
        return "privileged"
    if claim == "central":
        return "central"
    if trial.policy.shipped and (run or suite_of(trial.scenario.name) == PAPER):  # the rest checks the same code
        return None
    first = Simulator(plant, 1, trial.split)  # whose nameplates go with those observations
    first.start_all(trial.seed)
    mixing = find_mixing(partial(fresh_player, trial, plant, run), first, np.stack(player.observations))
    if mixing and claim == "local":
        raise InputError(f"it claims to be local, but {mixing}. Set track = 'central', or keep the rows apart.")
    return "central" if mixing else "local"


def _is_kept(metric: str, figures: Floats) -> bool:
    return metric in MAIN_METRICS or bool(figures.any())


def _rounded(figures: Floats, metric: str) -> list[float]:
    digits = MAIN_DIGITS if metric in MAIN_METRICS else VOLTAGE_DIGITS if metric.startswith("voltage") else SIDE_DIGITS
    return [float(f"{figure:.{digits}g}") for figure in figures.tolist()]
