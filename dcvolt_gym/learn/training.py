"""One training run: learn on `train`, choose on `validation`, checkpoint after each round."""

import json
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from dcvolt_gym.control.fingerprint import fingerprint, warn_if_one_episode
from dcvolt_gym.control.learned.network import Description, Learned, battery_folder, folders_of
from dcvolt_gym.control.loading.lookup import build_policy
from dcvolt_gym.control.policy import Policy, context_for
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.learn.adapting import adapted_recipe, weights_digest
from dcvolt_gym.learn.adjoint.batteries import BatteryTrainer
from dcvolt_gym.learn.adjoint.trainer import AdjointTrainer
from dcvolt_gym.learn.recipe import Recipe, load_recipe
from dcvolt_gym.learn.run_folder import Progress, RunFolder, differences
from dcvolt_gym.learn.sb3 import Sb3Trainer
from dcvolt_gym.learn.trainer import Trainer
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.support import limits
from dcvolt_gym.support.draws import key_for
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.locking import locked
from dcvolt_gym.support.reading import read_text

NEGLIGIBLE_COST = 1e-6  # keeps the ratio finite on a task that tuned-droop solves


@dataclass(frozen=True)
class Run:
    recipe: Recipe
    recipe_text: str
    plants: Sequence[Plant]
    references: Sequence[tuple[Plant, Policy]]  # what validates, with tuned-droop or else the policy it starts from
    start: Learned | None
    seed: int
    folder: Path
    command: str
    agent: dict[str, Any]  # task fingerprints and recipe: what all seeds of one agent share
    overwrite: bool


def plan_runs(
    path: Path,
    tasks: Sequence[str] | None,
    steps: int | None,
    seeds: list[int],
    out: Path,
    command: str,
    *,
    overwrite: bool,
    start_from: str | None = None,
) -> list[Run]:
    """Plan a run of the recipe at `path` for each seed. `tasks` and `steps` replace the recipe's own."""
    recipe, text = load_recipe(path, tasks=tasks, steps=steps), read_text(path, limits.SETTINGS_BYTES)
    beside = [path.parent / task if task.endswith(".toml") and not tasks else task for task in recipe.tasks]
    plants = [Plant(load_scenario(task)) for task in beside]
    start = None
    if start_from is not None:
        recipe, start = adapted_recipe(recipe, plants, start_from, keep_steps=bool(steps))
    chosen = (
        []
        if tasks
        else [plant for task, plant in zip(recipe.tasks, plants, strict=True) if task in recipe.validation_tasks]
    )
    references = [(plant, start or build_policy("tuned-droop", plant)) for plant in chosen or plants]
    for plant in plants:
        warn_if_one_episode(plant)
    fingerprints = {plant.scenario.name: fingerprint(plant) for plant in plants}
    settings = recipe.model_dump_json(exclude={"tasks", "validation_tasks", "adapting"})
    agent = {"tasks": fingerprints, "recipe": json.loads(settings)}
    if chosen:
        agent["validated_on"] = [plant.scenario.name for plant in chosen]
    if start:
        agent["started_from"] = weights_digest(start)
    folders = {seed: out.absolute() / f"seed{seed}" for seed in seeds}
    runs = [
        Run(recipe, text, plants, references, start, seed, folder, f"{command} --seed {seed}", agent, overwrite)
        for seed, folder in folders.items()
    ]
    if not overwrite and (other := next(iter(_other_agents_seeds(runs)), None)):
        raise InputError(
            f"{other.path} holds a run that differs in {' and '.join(differences(other.identity(), agent))}, and "
            "a folder's seeds count as one agent. Choose another --out, or pass --overwrite to set it aside."
        )
    return runs


def set_aside_other_agents(runs: Sequence[Run]) -> None:
    """Once `runs` have finished, move away the seeds beside them that another recipe left."""
    for other in _other_agents_seeds(runs) if runs[0].overwrite else []:
        notify(f"{other.path} was trained with another recipe or on other tasks. It moved to {other.set_aside()}.")


def _other_agents_seeds(runs: Sequence[Run]) -> list[RunFolder]:
    others = set(runs[0].folder.parent.glob("seed*")) - {run.folder for run in runs}
    folders = map(RunFolder, sorted(others))
    return [folder for folder in folders if (found := folder.identity()) and differences(found, runs[0].agent)]


@contextmanager
def watching(runs: Sequence[Run], report: Callable[[int, int], None]) -> Iterator[None]:
    """Report the progress of runs in other processes, going by their learning curves."""
    finished = threading.Event()

    def watch() -> None:
        last_look = False
        while not last_look:
            last_look = finished.wait(1.0)
            done = sum(min(_steps_done(run), run.recipe.steps) for run in runs)
            report(done, sum(run.recipe.steps for run in runs))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def train(run: Run, report: Callable[[int, int], None] | None = None) -> str:
    """Train, or go on from the folder's checkpoint. Returns a sentence on how it went."""
    folder, identity = RunFolder(run.folder), {"seed": run.seed, **run.agent}
    with locked(run.folder.with_name(f".{run.folder.name}.lock"), run.folder):
        # A replacement is trained beside the old run, so that nothing is deleted before it has finished.
        replaces = run.overwrite and (folder.holds_a_run() or folder.draft.path.exists())
        if replaces and differences(folder.draft.identity(), identity):
            shutil.rmtree(folder.draft.path, ignore_errors=True)
        said = _train_in(folder.draft if replaces else folder, run, identity, report)
        if replaces:
            folder.take_from(folder.draft)
        if run.start and run.start.batteries and len(folders_of(run.folder)) == 1:
            run.start.batteries.save(battery_folder(run.folder))
        return said


def _steps_done(run: Run) -> int:
    folder = RunFolder(run.folder)
    return folder.draft.steps_done() if run.overwrite and folder.draft.path.exists() else folder.steps_done()


def _train_in(folder: RunFolder, run: Run, identity: dict[str, Any], report: Callable[[int, int], None] | None) -> str:
    if folder.is_finished(identity):
        return f"{run.folder} is already trained."
    progress, saved = folder.load_checkpoint(identity)
    resumed = f" Resumed at {progress.curve[-1][0]:,.0f} steps." if saved else ""
    torch.set_num_threads(1)  # these networks are too small to gain from more, and seeds can run side by side
    with threadpool_limits(1):
        policy = _learn(run, folder, progress, saved, report or (lambda *_: None))
    folder.finish(progress, policy, run.recipe_text, run.command)
    if progress.best[0] == 0:
        return f"{run.folder}: validation did not improve, so it holds the weights that it started from.{resumed}"
    return f"{run.folder}: validation cost {progress.best[2]:.3f} times {progress.reference}'s.{resumed}"


def make_trainer(recipe: Recipe, plants: Sequence[Plant], seed: int) -> Trainer:
    if recipe.is_model_based and recipe.wiring.steers == "batteries":
        return BatteryTrainer(recipe, plants, seed)
    return (AdjointTrainer if recipe.is_model_based else Sb3Trainer)(recipe, plants, seed)


def exported(trainer: Trainer, recipe: Recipe, plants: Sequence[Plant]) -> Learned:
    fields, weights = trainer.export()
    context = context_for(plants[0], 1)
    buses = context.buses[recipe.wiring.rows_of(context.kinds)] if recipe.wiring.track == "central" else None
    return Learned(Description(wiring=recipe.wiring, activation=recipe.activation, buses=buses, **fields), weights)


def _learn(
    run: Run, folder: RunFolder, progress: Progress, saved: dict[str, Any], report: Callable[[int, int], None]
) -> Learned:
    recipe = run.recipe
    steps, cpu_s = (int(progress.curve[-1][0]), progress.curve[-1][1]) if saved else (0, 0.0)
    began = time.process_time() - cpu_s
    # A resumed run goes on with new episodes, not with those that it began with.
    trainer = make_trainer(recipe, run.plants, key_for(f"{run.seed}/{steps}") % 2**31)
    best = {name.removeprefix("best/"): array for name, array in saved.items() if name.startswith("best/")}
    if saved:
        trainer.restore(saved)
    elif run.start and isinstance(trainer, AdjointTrainer):
        trainer.start_from(run.start.weights)
    references = _validation_costs(run) + NEGLIGIBLE_COST

    for target in np.linspace(0, recipe.steps, recipe.rounds + 1):
        if progress.curve and steps >= target:
            continue
        while steps < target:
            report(steps, recipe.steps)
            steps += trainer.update(recipe.learning_rate * (1 - (1 - recipe.final_rate_share) * steps / recipe.steps))
        policy = exported(trainer, recipe, run.plants)
        policy.batteries = run.start.batteries if run.start else None
        costs = _validation_costs(run, policy)
        ratio = float(((costs + NEGLIGIBLE_COST) / references).mean())
        progress.curve.append([steps, round(time.process_time() - began, 1), round(ratio, 5), *costs.round(9).tolist()])
        if progress.best is progress.curve[-1]:
            best = policy.weights
        folder.save_checkpoint(progress, trainer.state() | {f"best/{name}": array for name, array in best.items()})
    report(recipe.steps, recipe.steps)
    return Learned(exported(trainer, recipe, run.plants).description, best)


def _validation_costs(run: Run, policy: Policy | None = None) -> Any:
    """The mean cost on each task that validates is the policy's, or with no policy that of the task's reference."""
    episodes = run.recipe.validation_episodes
    played = [episode_metrics(plant, policy or own, "validation", 0, episodes) for plant, own in run.references]
    return np.array([metrics["cost"].mean() for metrics in played])
