"""A policy as it enters a run: its name, its digest, and a copy of it that later edits of its files do not reach."""

import copy
import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dcvolt_gym.control.all_rows import WithBatteryRule
from dcvolt_gym.control.learned.network import DESCRIPTION, WEIGHTS, folders_of, load_learned
from dcvolt_gym.control.learned.sb3_policy import Sb3Policy
from dcvolt_gym.control.learned.training_range import TrainingRange, training_range_of
from dcvolt_gym.control.loading import lookup
from dcvolt_gym.control.loading.lookup import RESERVED, SHIPPED_MARK, shipped_name
from dcvolt_gym.control.loading.user_code import UserCode
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rules.tuning import TUNED, TunedSettings, shipped_settings
from dcvolt_gym.play.guard import Call, guarded
from dcvolt_gym.play.loaded_files import LoadedFiles
from dcvolt_gym.play.time_limit import TimeLimit
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.suites import short_names, suite_of, suites
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.limits import LONGEST_NAME
from dcvolt_gym.support.paths import shipped

_SHIPPED_BY_0_2 = ("generalist", "mappo", "ppo-plain")  # that release called a user's ./mappo "trained/mappo"


@dataclass(frozen=True, eq=False)
class LoadedPolicy:
    name: str
    # One for each training seed: a shipped name, UserCode, TunedSettings, a class or an instance.
    sources: tuple[Any, ...]
    arguments: tuple[str, ...]  # for --policy, with no path of this machine
    digest: str
    training_seeds: tuple[str, ...] = ()
    is_code: bool = False  # a user's, so its digest does not settle what it does
    loaded: LoadedFiles = field(default_factory=LoadedFiles)  # grows as it is played
    training: TrainingRange | None = None  # of a trained policy

    @property
    def shipped(self) -> bool:
        return isinstance(self.sources[0], str)

    @contextmanager
    def made(self, plant: Plant, run: int, call: Call) -> Iterator[Policy]:
        """Make a new policy for training seed `run`, which nothing played before has touched."""
        source = self.sources[run]
        if isinstance(source, str):
            yield lookup.build_policy(source, plant, run)
        elif isinstance(source, TunedSettings):
            yield source.policy_for(plant)
        elif isinstance(source, UserCode):
            with ExitStack() as stack:
                factory = call("its import", stack.enter_context, source.imported())
                yield call("its constructor", lookup.instantiate, factory, self.name)
        elif _is_factory(source):
            yield call("its constructor", lookup.instantiate, source, self.name)
        else:
            with suppress(Exception):  # one that cannot be copied has to forget in its `reset`
                source = copy.deepcopy(source)
            yield source


def default_policies() -> list[str]:
    """List the shipped policies that this installation can play, under names that no user's folder hides."""
    lacking = [name for name in lookup.LEARNED if not any(shipped("baselines", name).glob(f"*/{DESCRIPTION}"))]
    return [lookup.unmistakable_name(name) for name in lookup.SHIPPED if name not in lacking]


def warn_if_untrained(policies: Sequence[LoadedPolicy], plants: Sequence[Plant]) -> None:
    """Give one notice for each group of policies that play the same tasks outside what they were trained for."""
    groups: dict[tuple[str, str], list[str]] = {}
    for each in policies:
        outside = {
            plant.scenario.name: why for plant in plants if each.training and (why := each.training.beyond(plant))
        }
        if outside:
            whole = [
                suite for suite in dict.fromkeys(map(suite_of, outside)) if {*suites().get(suite, "?")} <= {*outside}
            ]
            rest = short_names(name for name in outside if suite_of(name) not in whole)
            where = ", ".join([*(f"the {suite} suite" for suite in whole), *filter(None, [rest])])
            groups.setdefault((where, next(iter(outside.values()))), []).append(each.name)
    for (where, why), names in groups.items():
        notify(f"Outside its training on {where}: {', '.join(names)}, trained {why}.")


def load_seeds(policies: Sequence[Any], name: str | None, limit: TimeLimit) -> LoadedPolicy:
    """Load `policies` as the training seeds of one policy."""
    parts = [load_policy(policy, name, limit) for policy in policies]
    if len(parts) == 1:
        return parts[0]
    if any(part.shipped for part in parts):
        raise InputError("A shipped policy cannot be a training seed of another. Name only your own.")
    sources, loaded = tuple(source for part in parts for source in part.sources), LoadedFiles()
    for part in parts:
        loaded.add(part.loaded)
    return LoadedPolicy(
        parts[0].name,
        sources,
        tuple(argument for part in parts for argument in part.arguments),
        _digest(part.digest for part in parts),
        tuple(f"seed{number}" for number in range(len(sources))),
        any(part.is_code for part in parts),
        loaded,
        parts[0].training,
    )


def load_policy(policy: Any, name: str | None = None, limit: TimeLimit | None = None) -> LoadedPolicy:
    """Find a policy by its name, path, class or instance. This runs the user's code."""
    if known := shipped_name(policy):
        if name not in (None, policy):
            raise InputError(f"{policy} is shipped, and keeps its name. Give --name only to your own policies.")
        return _shipped(known)
    if not isinstance(policy, str | Path):
        return _given(policy, name)
    path = Path(policy)
    if runs := lookup.trained_runs(str(path.absolute())):
        shown = _portable(path)
        if shown in RESERVED or (shown in _SHIPPED_BY_0_2 and policy != shown):
            shown = f"trained/{shown}"
        digest, networks = _weights_digest(runs), tuple(map(load_learned, runs))
        if digest != _weights_digest(runs):
            raise InputError(f"{path} is being written. Run this again when its training has finished.")
        seeds = tuple(run.name for run in runs)
        return LoadedPolicy(
            name or shown[-LONGEST_NAME:],
            networks,
            (f"./{_portable(path)}",),
            digest,
            seeds,
            training=training_range_of(runs[0]),
        )
    if lookup.is_tuned_file(str(policy)):
        tuned = TunedSettings(path)
        return LoadedPolicy(
            name or _portable(path)[-LONGEST_NAME:], (tuned,), (_portable(path),), _digest([tuned.text])
        )
    return _written(lookup.users_code(str(policy)), name, limit or TimeLimit())


def _shipped(name: str) -> LoadedPolicy:
    source = name + SHIPPED_MARK
    if name in lookup.LEARNED:
        if lookup.unmistakable_name(name) not in default_policies():
            raise InputError(f"This installation has no weights for {name}. Train it, and give --policy the folder.")
        runs = lookup.trained_runs(source)
        seeds = tuple(run.name for run in runs)
        return LoadedPolicy(
            name, (source,) * len(runs), (name,), _weights_digest(runs), seeds, training=training_range_of(runs[0])
        )
    kind = type(lookup.build_policy(TUNED.get(name, source), None))
    files = [Path(inspect.getfile(kind)), *([shipped_settings(TUNED[name])] if name in TUNED else [])]
    return LoadedPolicy(name, (source,), (name,), _digest(file.read_text(encoding="utf-8") for file in files))


def _written(code: UserCode, name: str | None, limit: TimeLimit) -> LoadedPolicy:
    shown, loaded = f"{_portable(code.file) if code.file else code.where}:{code.attribute}", LoadedFiles()
    with guarded(shown, limit, loaded) as call, ExitStack() as stack:
        factory = call(f"Importing {shown}", stack.enter_context, code.imported())
        file = code.file or Path(getattr(sys.modules[code.where], "__file__", None) or "")
    if not callable(factory):
        raise InputError(f"{shown} is not a class. Name the class, or a function that returns a policy.")
    _check_methods(factory, shown)
    loaded.main_sources.add(str(file.resolve()))
    digest = _digest([code.source(str(file)).replace(b"\r\n", b"\n") if file.is_file() else b"", code.attribute])
    return LoadedPolicy(name or shown[-LONGEST_NAME:], (code,), (shown,), digest, is_code=True, loaded=loaded)


def _given(policy: Any, name: str | None) -> LoadedPolicy:
    policy = policy.policy if isinstance(policy, WithBatteryRule) else policy  # the player adds the rule again
    kind = policy if _is_factory(policy) else type(policy)
    label = getattr(kind, "__name__", type(kind).__name__)
    try:
        source = inspect.getsource(kind)
    except (OSError, TypeError):  # typed at a prompt
        source = label
    _check_methods(policy, label)
    digest = _digest([source, policy.digest] if isinstance(policy, Sb3Policy) else [source])
    return LoadedPolicy(name or label, (policy,), (f"{getattr(kind, '__module__', '')}:{label}",), digest, is_code=True)


def _is_factory(policy: Any) -> bool:
    return isinstance(policy, type) or (callable(policy) and not hasattr(policy, "act"))


def _check_methods(policy: Any, name: str) -> None:
    is_function = callable(policy) and not isinstance(policy, type)
    if not is_function and not (hasattr(policy, "reset") and hasattr(policy, "act")):
        raise InputError(f"{name} is no policy. Give it the methods reset(context) and act(observation).")


def _portable(path: Path) -> str:
    path, here = path.resolve(), Path.cwd().resolve()
    return path.relative_to(here).as_posix() if here in path.parents else path.name


def _weights_digest(runs: Iterable[Path]) -> str:
    try:
        folders = [folder for run in runs for folder in folders_of(run)]
        return _digest((folder / part).read_bytes() for folder in folders for part in (DESCRIPTION, WEIGHTS))
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Copy the folder again.") from error


def _digest(parts: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:16]
