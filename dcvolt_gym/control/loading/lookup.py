"""From a policy's name to the policy."""

import atexit
import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from dcvolt_gym.control.all_rows import for_all_rows
from dcvolt_gym.control.learned.network import DESCRIPTION, RECORD, load_learned
from dcvolt_gym.control.loading.user_code import UserCode
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rules.droop import Droop, NoControl, VoltVar
from dcvolt_gym.control.rules.ideal_switching import IdealSwitching
from dcvolt_gym.control.rules.switching import Switching
from dcvolt_gym.control.rules.tuning import TUNED, TunedSettings, tuning_for
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import Task, load_scenario
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, notify, suggest
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.reading import read_text

REFERENCES = ("none", "droop", "switching", "tuned-droop", "volt-var", "tuned-switching")
PRIVILEGED = ("ideal-switching", "bound")
LEARNED = ("ppo", "sac", "ppo-lstm", "ppo-central", "bptt", "generalist", "mappo", "ppo-plain")
SHIPPED = REFERENCES + PRIVILEGED + LEARNED
# Only the first release's names are ours alone. Any later one may already be a user's, and then yields to it.
RESERVED = REFERENCES[:5] + PRIVILEGED[:2] + LEARNED[:5]
SHIPPED_MARK = " (shipped)"  # after a name, it means the shipped policy whatever a user has
PICKLES = (".zip", ".pt", ".pth", ".pkl", ".ckpt")

_SIMPLE: dict[str, Callable[[], Policy]] = {
    "none": NoControl,
    "droop": Droop,
    "switching": Switching,
    "volt-var": VoltVar,
    "ideal-switching": IdealSwitching,
}


def make_policy(name: str | Path, task: Task | None = None) -> Policy:
    """Make a policy, ready for `reset(context)` and then `act(observation)`.

    Args:
        name: A shipped policy, `file.py:Class`, `module:Class`, a folder that `dcvolt train` wrote, or a file that
            `dcvolt tune --out` wrote. Of several training seeds you get the first.
        task: The task that a tuned policy is for. On a task with batteries, a class of your own that knows only
            inverters needs it too, and comes back beside the rule for the batteries.

    >>> policy = make_policy("tuned-droop", "Overswing")
    """
    if shipped_name(name) in PRIVILEGED:
        raise InputError(f"{name} is privileged: it needs more than observations. Pass its name to evaluate().")
    plant = None if task is None else Plant(load_scenario(task))
    policy = build_policy(str(name), plant)
    is_ours = type(policy).__module__.startswith("dcvolt_gym.control.")
    # A user's class is handed over as it is, unless it is known to meet batteries.
    return for_all_rows(policy) if is_ours or (plant and plant.agents > plant.inverters) else policy


def shipped_name(policy: object) -> str | None:
    """Return the name of the shipped policy that `policy` stands for, or None if it is a user's."""
    name = policy.removesuffix(SHIPPED_MARK) if isinstance(policy, str) else ""
    if name not in SHIPPED:
        return None
    if policy in (name + SHIPPED_MARK, unmistakable_name(name)):
        return name
    notify(f"{name} is taken to be your folder of that name. The shipped policy is '{name}{SHIPPED_MARK}'.")
    return None


def unmistakable_name(name: str) -> str:
    """Mark a shipped policy's name if a trained folder in the working directory has it too."""
    return name + SHIPPED_MARK if name not in RESERVED and _runs_in(Path(name)) else name


def build_policy(name: str, plant: Plant | None, run: int = 0) -> Policy:
    """Make a policy, privileged or not. `run` chooses among `trained_runs(name)`."""
    if (known := shipped_name(name)) in _SIMPLE:
        return _SIMPLE[known]()
    if known in TUNED:
        if plant is None:
            raise InputError(f"{known} is tuned for each task. Name one: make_policy('{known}', 'Overswing').")
        return tuning_for(plant, TUNED[known]).policy(TUNED[known])
    if known == "bound":
        from dcvolt_gym.control.bound.plan import Bound

        return Bound()
    if runs := trained_runs(name):
        return load_learned(runs[run])
    if is_tuned_file(name):
        if plant is None:
            raise InputError(f"{name} holds a setting for each task. Name one: make_policy('{name}', 'Overswing').")
        return TunedSettings(Path(name)).policy_for(plant)
    return instantiate(_IN_USE.load(users_code(name)), name)


def trained_runs(name: str) -> list[Path]:
    """List the folder of each training seed of a shipped agent or a user's folder. Any other policy has none."""
    if (known := shipped_name(name)) in REFERENCES + PRIVILEGED:
        return []
    folder = shipped("baselines", known) if known else Path(name)
    runs = _runs_in(folder)
    if folder.is_dir() and not runs:
        raise InputError(f"{folder} holds no {DESCRIPTION}. Give a folder that `dcvolt train` finished writing.")
    recipes = {recipe: run for run in runs if (recipe := _recipe_of(run))}
    if len(recipes) > 1:
        first, second, *_ = recipes.values()
        raise InputError(
            f"{first} and {second} were trained with different recipes or tasks, so they are not seeds of one agent. "
            "Give one of the two as the policy, or move it elsewhere."
        )
    return runs


def _runs_in(folder: Path) -> list[Path]:
    found = (path.parent for path in folder.glob(f"*/{DESCRIPTION}") if not path.parent.name.startswith("."))
    return [folder] if (folder / DESCRIPTION).is_file() else sorted(found, key=lambda run: (len(run.name), run.name))


def is_tuned_file(name: str) -> bool:
    return name.lower().endswith(".json") or (Path(name).is_file() and not name.lower().endswith((".py", *PICKLES)))


def users_code(name: str) -> UserCode:
    """Find the code that `module:Class` or `file.py:Class` names, without running it."""
    source, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which class in {name} is the policy, as in {name}:MyPolicy.")
    if name.lower().endswith(PICKLES):
        raise InputError(
            f"{name} is not opened, since loading a saved model runs any code in it. If you trust it, rank it from "
            "Python: dcvolt_gym.evaluate({'mine': dcvolt_gym.from_sb3(PPO.load(path))}, out='results'). "
            "A model from another library needs a class with reset(context) and act(observation)."
        )
    if not source or not attribute.isidentifier():
        own = "Your own is file.py:Class, module:Class, a trained folder or a tuned file."
        raise InputError(f"There is no policy '{name}'. {suggest(name, SHIPPED)} {own}")
    if source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"There is no file {source}. Check the path in '{name}'.")
    return UserCode(source, attribute)


def instantiate(factory: Any, name: str) -> Policy:
    try:
        policy: Policy = factory()
    except Exception as error:
        raise InputError(f"Making {name} with no arguments failed with {type(error).__name__}: {error}") from error
    if not all(callable(getattr(policy, method, None)) for method in ("reset", "act")):
        raise InputError(f"{name} is no policy. Give it the methods reset(context) and act(observation).")
    return policy


def _recipe_of(run: Path) -> str | None:
    """Return what decided a run's training, apart from its seed, or None if it has no record."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(read_text(run / RECORD, limits.SETTINGS_BYTES))
        return json.dumps([record["recipe"], record["tasks"]], sort_keys=True)
    return None


class _CodeInUse:
    """The code of the policy that `make_policy` made last stays imported, since its caller goes on to use it."""

    def __init__(self) -> None:
        self._stack, self._code = ExitStack(), UserCode("", "")
        self._class: Any = None
        atexit.register(self._stack.close)

    def load(self, code: UserCode) -> Any:
        old = self._code
        is_same = (old.where, old.attribute, old.folder) == (code.where, code.attribute, code.folder)
        if not (
            is_same and all(Path(path).is_file() and code.source(path) == text for path, text in old.sources.items())
        ):
            self._stack.close()
            self._code = UserCode("", "")
            self._class, self._code = self._stack.enter_context(code.imported(lasting=True)), code
        return self._class


_IN_USE = _CodeInUse()
