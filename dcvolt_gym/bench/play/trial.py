"""One policy on one task: the unit of work. Its outcome does not depend on where it runs, or after what."""

import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dcvolt_gym.bench.play.entrants import Entrant
from dcvolt_gym.bench.play.excerpt import make_excerpt
from dcvolt_gym.bench.play.locality import find_mixing
from dcvolt_gym.bench.play.seeding import seeded_globals
from dcvolt_gym.bench.results.files import MAIN_METRICS, Outcome, Track
from dcvolt_gym.bench.suites import PAPER, runs_on, suite_of
from dcvolt_gym.control.policy import Context, NotApplicable, Policy, Privileged
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.paths import PACKAGE

MAIN_DIGITS, SIDE_DIGITS = 6, 3
LONGEST_REASON = 300
KEPT_ROWS = 5_000_000  # agent-steps of the first episode, for the locality check and the excerpt
LOST = Outcome(status="failed", reason="its process died each time: a crash in compiled code, or too little memory")

# Global generators and standard output belong to the process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Trial:
    entrant: Entrant
    scenario: Scenario
    split: str
    seed: int
    episodes: int


def run_trial(trial: Trial) -> Outcome:
    """Whatever a policy does wrong becomes its outcome."""
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr):
        try:
            return _play(trial)
        except NotApplicable as error:
            return Outcome(status="n/a", reason=str(error)[:LONGEST_REASON])
        except (Exception, SystemExit) as error:
            return Outcome(status="failed", reason=failure_reason(error))


def _play(trial: Trial) -> Outcome:
    plant, runs, excerpt = Plant(trial.scenario), [], None
    tracks: list[Track | None] = []
    for run in range(runs_on(trial.scenario.name, len(trial.entrant.training_seeds))):
        with _fresh(trial, plant, run, 0) as policy:
            tap = (_PrivilegedTap if isinstance(policy, Privileged) else _Tap)(policy)
            metrics = episode_metrics(plant, tap, trial.split, trial.seed, trial.episodes)
        claim = _claim(policy)
        tracks.append(_track(trial, plant, run, tap, claim))
        runs.append({name: _rounded(figures, name) for name, figures in metrics.items() if _is_kept(name, figures)})
        excerpt = excerpt or make_excerpt(plant, trial.split, trial.seed, tap.actions)
    track = "central" if "central" in tracks else tracks[0]
    return Outcome(status="ok", claim=claim, track=track, runs=runs, excerpt=excerpt)


@contextmanager
def _fresh(trial: Trial, plant: Plant, run: int, noise: int) -> Iterator[Policy]:
    trial.entrant.load()
    with seeded_globals(trial.split, trial.seed, run, noise):
        yield trial.entrant.build(plant, run)


def _claim(policy: Policy) -> Any:
    claim = getattr(policy, "track", None)
    if isinstance(claim, str) and claim not in ("local", "central"):
        raise InputError(f"it has track = {claim!r}. Make that 'local' or 'central', or leave it out.")
    return claim if isinstance(claim, str) else None


def _track(trial: Trial, plant: Plant, run: int, tap: "_Tap", claim: str | None) -> Track | None:
    if isinstance(tap.policy, Privileged):
        return "privileged"
    if claim == "central":
        return "central"
    if trial.entrant.shipped and (run or suite_of(trial.scenario.name) == PAPER):  # the rest checks the same code
        return None
    mixing = find_mixing(partial(_fresh, trial, plant, run), plant, np.stack(tap.observations))
    if mixing and claim == "local":
        raise InputError(f"it claims to be local, but {mixing}. Set track = 'central', or keep the rows apart.")
    return "central" if mixing else "local"


class _Tap:
    """Passes a policy's calls on, and keeps what it saw and did in the first episode."""

    def __init__(self, policy: Any) -> None:
        self.policy, self._batches = policy, 0
        self.observations: list[Floats32] = []
        self.actions: list[Floats] = []

    def reset(self, context: Context) -> None:
        self._batches += 1
        self._shape = (context.envs, context.agents)
        self.policy.reset(context)

    def act(self, observation: Floats32) -> Any:
        if self._batches > 1 or len(self.actions) * self._shape[1] > KEPT_ROWS:
            return self.policy.act(observation)
        self.observations.append(observation[0].copy())
        actions = as_actions(self.policy.act(observation), self._shape)
        self.actions.append(actions[0].copy())
        return actions


class _PrivilegedTap(_Tap):
    def foresee(self, simulator: Simulator) -> None:
        self.policy.foresee(simulator)


def _is_kept(metric: str, figures: Floats) -> bool:
    return metric in MAIN_METRICS or bool(figures.any())


def _rounded(figures: Floats, metric: str) -> list[float]:
    digits = MAIN_DIGITS if metric in MAIN_METRICS else SIDE_DIGITS
    return [float(f"{figure:.{digits}g}") for figure in figures.tolist()]


def failure_reason(error: BaseException) -> str:
    """The message, and the line of the user's code that it came from, with no folder of this machine."""
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((str(PACKAGE), sys.prefix, sys.base_prefix, "<"))]
    for folder in (*(Path(frame.filename).parent for frame in own), Path.cwd()):
        if folder.is_absolute() and folder != folder.parent:
            reason = reason.replace(str(folder / "_")[:-1], "")
    return reason[:LONGEST_REASON] + (f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else "")
