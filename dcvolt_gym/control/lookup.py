"""From a policy's name to the policy."""

import hashlib
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from dcvolt_gym.control.droop import Droop, NoControl, VoltVar
from dcvolt_gym.control.ideal_switching import IdealSwitching
from dcvolt_gym.control.learned import DESCRIPTION, load_learned
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.switching import Switching
from dcvolt_gym.control.tuning import tuning_for
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import Task, load_scenario
from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.paths import shipped

REFERENCES = ("none", "droop", "switching", "tuned-droop", "volt-var")
PRIVILEGED = ("ideal-switching", "bound")
LEARNED = ("ppo", "sac", "ppo-lstm", "ppo-central", "bptt")

_SIMPLE: dict[str, Callable[[], Policy]] = {
    "none": NoControl,
    "droop": Droop,
    "switching": Switching,
    "volt-var": VoltVar,
    "ideal-switching": IdealSwitching,
}


def make_policy(name: str | Path, task: Task | None = None) -> Policy:
    """A shipped policy, `module:Class`, `file.py:Class`, or a folder that training wrote.

    `tuned-droop` needs the task. A learned agent with several training seeds gives its first.
    """
    if name in PRIVILEGED:
        raise InputError(f"{name} is privileged: it needs more than observations. Pass its name to evaluate().")
    return build_policy(str(name), None if task is None else Plant(load_scenario(task)))


def build_policy(name: str, plant: Plant | None, run: int = 0) -> Policy:
    """`run` chooses among `trained_runs(name)`."""
    if name in _SIMPLE:
        return _SIMPLE[name]()
    if name == "tuned-droop":
        if plant is None:
            raise InputError("tuned-droop is tuned for each task. Name one: make_policy('tuned-droop', 'Overswing').")
        return tuning_for(plant).droop()
    if name == "bound":
        from dcvolt_gym.control.bound import Bound

        return Bound()
    if runs := trained_runs(name):
        return load_learned(runs[run])
    return instantiate(users_class(name), name)


def trained_runs(name: str) -> list[Path]:
    """A folder for each training seed of a shipped agent or a user's folder. Empty for any other policy."""
    if name in REFERENCES + PRIVILEGED:
        return []
    folder = shipped("baselines", name) if name in LEARNED else Path(name)
    if (folder / DESCRIPTION).is_file():
        return [folder]
    runs = sorted((path.parent for path in folder.glob(f"*/{DESCRIPTION}")), key=lambda run: (len(run.name), run.name))
    if folder.is_dir() and not runs:
        raise InputError(f"{folder} holds no {DESCRIPTION}. Give a folder that `dcvolt train` finished writing.")
    return runs


def users_class(name: str) -> Any:
    """What `module:Class` or `file.py:Class` names. This runs the user's code."""
    source, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which class in {name} is the policy, as in {name}:MyPolicy.")
    if not source or not attribute.isidentifier():
        hint = suggest(name, REFERENCES + PRIVILEGED + LEARNED)
        raise InputError(f"There is no policy '{name}'. {hint} Your own is file.py:Class, module:Class or a folder.")
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"There is no file {source}. Check the path in '{name}'.")
    try:
        module = _import_file(Path(source).resolve()) if source.endswith(".py") else _import_module(source)
    except SystemExit as stop:
        raise InputError(f"Importing {source} called sys.exit. Put that under `if __name__ == '__main__':`.") from stop
    except Exception as error:
        raise InputError(f"Importing {source} failed with {type(error).__name__}: {error}") from error
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{source} has no '{attribute}'. {suggest(attribute, classes) if classes else 'Define it.'}")
    return getattr(module, attribute)


def instantiate(factory: Any, name: str) -> Policy:
    try:
        policy: Policy = factory()
    except Exception as error:
        raise InputError(f"Making {name} with no arguments failed with {type(error).__name__}: {error}") from error
    if not all(callable(getattr(policy, method, None)) for method in ("reset", "act")):
        raise InputError(f"{name} is no policy. Give it the methods reset(context) and act(observation).")
    return policy


def _import_module(name: str) -> ModuleType:
    _look_last_in(Path.cwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    # Named after its content, and compiled from it, so that an edit is never hidden by a cache.
    name = f"dcvolt_policy_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        _look_last_in(path.parent)
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))  # the user named this file as a policy to run
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _look_last_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
