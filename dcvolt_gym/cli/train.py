"""`dcvolt train`."""

import importlib.util
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from dcvolt_gym.cli.output import OverwriteFlag, progress_bar, tell
from dcvolt_gym.cli.work_options import Jobs, Scheduler
from dcvolt_gym.support.errors import InputError


def train(
    agent: Annotated[str, typer.Argument(help="A shipped agent, such as generalist, mappo or ppo, or a recipe file.")],
    task: Annotated[
        list[str] | None,
        typer.Option(metavar="TASK", help="A task or scenario file; repeat for several. Default: the recipe's."),
    ] = None,
    seed: Annotated[
        list[int] | None, typer.Option(metavar="N", min=0, help="Repeat for several runs. Default: 0.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Control steps in all. Default: the recipe's.")
    ] = None,
    start_from: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="POLICY",
            help="Adapt generalist, or a folder of it, and keep it unless validation improves.",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Gets a folder for each seed. Default: runs/AGENT.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overwrite: OverwriteFlag = False,
) -> None:
    """Train an agent. The same command resumes an interrupted run."""
    if not all(importlib.util.find_spec(name) for name in ("torch", "stable_baselines3", "sb3_contrib")):
        raise InputError('Training needs the train extra. In your checkout of dcvolt-gym, run: pip install ".[train]"')
    from dcvolt_gym.learn import training
    from dcvolt_gym.learn.recipe import load_recipe, recipe_path
    from dcvolt_gym.support.workers import map_unordered

    path = recipe_path(agent)
    out = out or Path("runs") / (Path(agent).stem if Path(agent).suffix else agent)
    words = ["dcvolt", "train", agent, *_task_words(task or ())]
    words += ["--steps", str(steps)] if steps else []
    command = shlex.join(words + (["--from", start_from] if start_from else []))
    runs = training.plan_runs(
        path, task, steps, list(dict.fromkeys(seed or [0])), out, command, overwrite=overwrite, start_from=start_from
    )

    with progress_bar(f"Training {Path(agent).stem}") as show:
        if not scheduler and (len(runs) == 1 or jobs == 1):
            outcomes = [training.train(run, show) for run in runs]
        else:
            with training.watching(runs, show):
                outcomes = [said for _, said in map_unordered(training.train, runs, jobs=jobs, scheduler=scheduler)]
    training.set_aside_other_agents(runs)
    print("\n".join(sorted(outcomes)))
    ranked = _task_words(task or _beyond_defaults(path, load_recipe(path)))
    tell(f"Rank it with: {shlex.join(['dcvolt', 'bench', '--policy', str(out), *ranked])}")


def _beyond_defaults(path: Path, recipe: Any) -> list[str]:
    """List the tasks that a recipe validates on, unless `dcvolt bench` plays them all without being told."""
    from dcvolt_gym.sim.suites import default_suites, suite_of
    from dcvolt_gym.sim.tasks import shipped_name

    tasks = recipe.validation_tasks or recipe.tasks
    if all(suite_of(shipped_name(name) or name) in default_suites() for name in tasks):
        return []
    return [str(path.parent / name) if name.endswith(".toml") else name for name in tasks]


def _task_words(tasks: Sequence[str]) -> list[str]:
    return [word for name in tasks for word in ("--task", name)]
