"""Sharing a benchmark's trials among workers."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from dcvolt_gym.bench.results.files import Outcome
from dcvolt_gym.bench.running.trial import run_trial
from dcvolt_gym.play.loaded_files import LoadedFiles
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.time_limit import OVERDUE
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.support.errors import notify
from dcvolt_gym.support.workers import default_jobs, map_unordered

_LOST = Outcome(
    status="failed",
    reason="its process died each time: a crash in compiled code, too little memory, or a hang past the time limit",
)


def play_trials(workers: Workers, trials: Sequence[Trial]) -> Iterator[tuple[Trial, Outcome]]:
    """Yield each trial with its outcome, as it finishes."""
    if not trials:
        return
    in_processes = not workers.scheduler and (workers.jobs or default_jobs()) > 1
    limit = replace(workers.limit, may_exit=True) if in_processes or workers.scheduler else workers.limit
    sent = {replace(trial, limit=limit): trial for trial in sorted(trials, key=_expected_work, reverse=True)}
    workers.progress(0, len(trials))
    results = map_unordered(
        _play, sent, jobs=workers.jobs, scheduler=workers.scheduler, if_lost=lambda trial: (_LOST, LoadedFiles())
    )
    with closing(results):
        for done, (trial, (outcome, loaded)) in enumerate(results, 1):
            trial.policy.loaded.add(loaded)  # each worker saw only its own trial's files
            if fault := trial.policy.loaded.fault():
                outcome = Outcome(status="failed", reason=fault)
            if OVERDUE in (outcome.reason or ""):
                notify(f"{trial.policy.name} on {trial.scenario.name}: {outcome.reason}")
            yield sent[trial], outcome
            workers.progress(done, len(trials))


def _play(trial: Trial) -> tuple[Outcome, LoadedFiles]:
    return run_trial(trial), trial.policy.loaded


def _expected_work(trial: Trial) -> float:
    """Long trials start first, so that no worker is left with one at the end."""
    policy, scenario = trial.policy, trial.scenario
    weight = 100 if policy.name == "bound" else 1 + 5 * len(policy.training_seeds)
    return weight * scenario.timing.steps * len(scenario.inverter_buses)
