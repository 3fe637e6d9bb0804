"""A policy as it enters the benchmark: its name, its digest, and how to make it afresh in any process."""

import contextlib
import copy
import hashlib
import inspect
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcvolt_gym.bench.results.files import LONGEST_NAME, file_name, one_line
from dcvolt_gym.control import lookup
from dcvolt_gym.control.learned import DESCRIPTION, WEIGHTS, load_learned
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.tuning import STORED
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.paths import shipped

ANCHORS = ("droop", "tuned-droop", "bound")
SHIPPED = lookup.REFERENCES + lookup.PRIVILEGED + lookup.LEARNED


@dataclass(frozen=True, eq=False)
class Entrant:
    name: str
    source: Any  # what `lookup` takes, with paths absolute; or a class or an instance
    argument: str  # for --policy, with no path of this machine
    digest: str
    training_seeds: tuple[str, ...] = ()
    folder: str = ""  # where `module:Class` was found

    @property
    def shipped(self) -> bool:
        return self.name in SHIPPED

    def load(self) -> None:
        """Import what a user's policy imports."""
        if isinstance(self.source, str) and not self.shipped and not self.training_seeds:
            if self.folder not in sys.path:
                sys.path.append(self.folder)
            module = lookup.users_class(self.source).__module__
            # A policy file is then run anew, so that its globals cannot carry one task's state into the next.
            if module.startswith("dcvolt_policy_"):
                sys.modules.pop(module, None)

    def build(self, plant: Plant, run: int) -> Policy:
        if isinstance(self.source, str):
            return lookup.build_policy(self.source, plant, run)
        if _is_factory(self.source):
            return lookup.instantiate(self.source, self.name)
        policy: Policy = self.source
        with contextlib.suppress(Exception):  # one that cannot be copied has to forget in its `reset`
            policy = copy.deepcopy(policy)
        return policy


def default_policies() -> list[str]:
    trained = [name for name in lookup.LEARNED if any(shipped("baselines", name).glob(f"*/{DESCRIPTION}"))]
    return [*lookup.REFERENCES, *lookup.PRIVILEGED, *trained]


def line_up(policies: Sequence[tuple[str | None, Any]]) -> list[Entrant]:
    """`policies` as (name or None, policy), and the anchors beside them."""
    by_file: dict[str, Entrant] = {}
    for name, policy in [*((None, anchor) for anchor in ANCHORS), *policies]:
        new = entrant(policy, name)
        old = by_file.setdefault(file_name(new.name).lower(), new)
        if old.name != new.name or not (old.source is new.source or old.source == new.source):
            raise InputError(
                f"'{old.name}' and '{new.name}' would share one result file. Name each of your policies: "
                "with --name, or in Python by passing {name: policy}."
            )
    return list(by_file.values())


def entrant(policy: Any, name: str | None = None) -> Entrant:
    """Find `policy`, which runs the user's code. Whatever that prints goes to standard error."""
    if isinstance(policy, str) and policy in SHIPPED:
        if name not in (None, policy):
            raise InputError(f"{policy} is shipped, and keeps its name. Give --name only to your own policies.")
        return _shipped(policy)
    with contextlib.redirect_stdout(sys.stderr):
        found = _named(policy, name) if isinstance(policy, str | Path) else _given(policy, name)
    if file_name(found.name).lower() in map(file_name, SHIPPED):
        raise InputError(f"'{found.name}' is the name of a shipped policy. Give yours another, with --name.")
    if not found.name.strip() or len(found.name) > LONGEST_NAME or found.name != one_line(found.name):
        raise InputError(f"{found.name!r} cannot name an entry. Give --name one line of 1 to {LONGEST_NAME} letters.")
    return found


def _shipped(name: str) -> Entrant:
    if name in lookup.LEARNED:
        if name not in default_policies():
            raise InputError(f"This installation has no weights for {name}. Train it, and give --policy the folder.")
        return _trained(name, name, name)
    kind = type(lookup.build_policy("droop" if name == "tuned-droop" else name, None))
    files = [Path(inspect.getfile(kind)), *[STORED] * (name == "tuned-droop")]
    return Entrant(name, name, name, _digest(file.read_text(encoding="utf-8") for file in files))


def _trained(name: str, source: str, argument: str) -> Entrant:
    runs = lookup.trained_runs(source)
    for run in runs:
        load_learned(run)  # a damaged folder is bad input, not a failed entry
    digest = _digest((run / part).read_bytes() for run in runs for part in (DESCRIPTION, WEIGHTS))
    return Entrant(name, source, argument, digest, tuple(run.name for run in runs))


def _named(policy: str | Path, name: str | None) -> Entrant:
    text = str(policy)
    if lookup.trained_runs(str(Path(text).absolute())):
        shown = _portable(Path(text))
        shown = f"trained/{shown}" if shown in SHIPPED else shown
        return _trained(name or shown[-LONGEST_NAME:], str(Path(text).resolve()), f"./{_portable(Path(text))}")
    factory = lookup.users_class(text)
    where, _, attribute = text.rpartition(":")
    if where.endswith(".py"):
        file, shown = Path(where).resolve(), f"{_portable(Path(where))}:{attribute}"
        text = f"{file}:{attribute}"
    else:
        file, shown = Path(getattr(sys.modules[where], "__file__", None) or ""), text
    if not callable(factory):
        raise InputError(f"{shown} is not a class. Name the class, or a function that returns a policy.")
    digest = _digest([file.read_bytes().replace(b"\r\n", b"\n") if file.is_file() else b"", attribute])
    _check_methods(factory, shown)
    return Entrant(name or shown[-LONGEST_NAME:], text, shown, digest, folder=str(Path.cwd()))


def _given(policy: Any, name: str | None) -> Entrant:
    kind = policy if _is_factory(policy) else type(policy)
    label = getattr(kind, "__name__", type(kind).__name__)
    try:
        source = inspect.getsource(kind)
    except (OSError, TypeError):  # typed at a prompt
        source = label
    argument = f"{getattr(kind, '__module__', '')}:{label}"
    _check_methods(policy, label)
    return Entrant(name or label, policy, argument, _digest([source]))


def _is_factory(policy: Any) -> bool:
    return isinstance(policy, type) or (callable(policy) and not hasattr(policy, "act"))


def _check_methods(policy: Any, name: str) -> None:
    is_function = callable(policy) and not isinstance(policy, type)
    if not is_function and not (hasattr(policy, "reset") and hasattr(policy, "act")):
        raise InputError(f"{name} is no policy. Give it the methods reset(context) and act(observation).")


def _portable(path: Path) -> str:
    path, here = path.resolve(), Path.cwd().resolve()
    return path.relative_to(here).as_posix() if here in path.parents else path.name


def _digest(parts: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:16]
