"""The one path that plays a policy, for every command. A result depends neither on where it runs, nor after what."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dcvolt_gym.control.all_rows import ALL_KINDS, for_all_rows
from dcvolt_gym.control.policy import Context, NotApplicable, Privileged
from dcvolt_gym.control.rollout import Watcher, episode_metrics
from dcvolt_gym.play.guard import Call, guarded
from dcvolt_gym.play.policies import LoadedPolicy, warn_if_untrained
from dcvolt_gym.play.seeding import seeded_globals
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.sim.simulator import Simulator, as_actions
from dcvolt_gym.support.arrays import Floats, Floats32
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.paths import is_library

LONGEST_REASON = 300
KEPT_ROWS = 5_000_000  # agent-steps of the first episode, for the locality check and the excerpt
STEPS_PER_REPORT = 100

Progress = Callable[[int, int], None]  # (done, total)


@dataclass(frozen=True, eq=False)
class Trial:
    """One policy on the first `episodes` episodes of a seed."""

    policy: LoadedPolicy
    scenario: Scenario
    split: str
    seed: int
    episodes: int
    limit: TimeLimit = field(default_factory=TimeLimit)


class Player:
    """A player passes calls on to a policy, and keeps what it saw and did in the first episode."""

    kinds = ALL_KINDS

    def __init__(self, policy: Any, call: Call) -> None:
        self.policy, self._for_all, self._call = policy, for_all_rows(policy), call
        self.observations: list[Floats32] = []
        self.actions: list[Floats] = []
        self.report: Callable[[int, int, int], None] | None = None  # (episodes finished, envs playing, their steps)
        self._finished, self._shape = 0, (0, 0)

    def reset(self, context: Context) -> None:
        self._finished, self._steps = self._finished + self._shape[0], 0
        self._shape = (context.envs, context.agents)
        self._call("reset()", self._for_all.reset, context)

    def act(self, observation: Floats32) -> Any:
        if self.report and self._steps % STEPS_PER_REPORT == 0:
            self.report(self._finished, self._shape[0], self._steps)
        self._steps += 1
        if self._finished or len(self.actions) * self._shape[1] > KEPT_ROWS:
            return self._call("act()", self._for_all.act, observation)
        self.observations.append(observation[0].copy())
        actions = as_actions(self._call("act()", self._for_all.act, observation), self._shape)
        self.actions.append(actions[0].copy())
        return actions


class _PrivilegedPlayer(Player):
    def foresee(self, simulator: Simulator) -> None:
        self._call("foresee()", self.policy.foresee, simulator)


@contextmanager
def fresh_player(trial: Trial, plant: Plant, run: int, noise: int = 0) -> Iterator[Player]:
    """Make training seed `run` anew, under seeded global generators and the time limit."""
    policy, had_torch = trial.policy, "torch" in sys.modules
    with (
        guarded(policy.name, trial.limit if policy.is_code else None, policy.loaded) as call,
        seeded_globals(trial.split, trial.seed, run, noise),
        policy.made(plant, run, call) as made,
    ):
        is_seeded = had_torch or "torch" not in sys.modules
        if is_seeded:
            yield (_PrivilegedPlayer if isinstance(made, Privileged) else Player)(made, call)
    if not is_seeded:  # making it imported torch, whose generator can be seeded only now
        with fresh_player(trial, plant, run, noise) as player:
            yield player
    if fault := policy.loaded.fault():
        raise InputError(fault)


def play_seed(
    trial: Trial, plant: Plant, run: int, progress: Progress | None = None, watcher: Watcher | None = None
) -> tuple[dict[str, Floats], Player]:
    """Play training seed `run`, and return each metric for each episode."""
    with fresh_player(trial, plant, run) as player:
        if progress:
            total = len(trial.policy.sources) * trial.episodes * plant.steps
            player.report = lambda done, envs, steps: progress(
                (run * trial.episodes + done) * plant.steps + envs * steps, total
            )
        return episode_metrics(plant, player, trial.split, trial.seed, trial.episodes, watcher), player


def mean_metrics(
    trial: Trial, plant: Plant, progress: Progress | None = None, watcher: Watcher | None = None
) -> dict[str, float]:
    """Average each metric over episodes and training seeds. A policy's fault is an InputError that names it."""
    warn_if_untrained([trial.policy], [plant])
    with naming_the_policy(trial):
        runs = [play_seed(trial, plant, run, progress, watcher)[0] for run in range(len(trial.policy.sources))]
    return {metric: float(np.mean([each[metric] for each in runs])) for metric in runs[0]}


def failure_reason(error: BaseException) -> str:
    """Give an error's message and the line of the user's code that it came from, with no folder of this machine."""
    reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    own = [frame for frame in frames if not (frame.filename.startswith("<") or is_library(frame.filename))]
    for folder in (*(Path(frame.filename).parent for frame in own), Path.cwd()):
        if folder.is_absolute() and folder != folder.parent:
            reason = reason.replace(str(folder / "_")[:-1], "")
    return reason[:LONGEST_REASON] + (f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else "")


@contextmanager
def naming_the_policy(trial: Trial) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        kind = NotApplicable if isinstance(error, NotApplicable) else InputError
        raise kind(f"{trial.policy.name} cannot play {trial.scenario.name}: {failure_reason(error)}") from error
