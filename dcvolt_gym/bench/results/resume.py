"""A folder of results: what an earlier run left that can be kept, and what must not be replaced."""

from collections.abc import Iterable
from pathlib import Path

from dcvolt_gym.bench.results.files import Entry, NotAResult, file_name, read_entry, result_files
from dcvolt_gym.control.lookup import PRIVILEGED, REFERENCES
from dcvolt_gym.support.errors import InputError, notify

MEND = "Pass --overwrite to replace it, or choose another --out."


def earlier_entry(folder: Path, planned: Entry, *, overwrite: bool) -> Entry | None:
    """The entry in `folder` that `planned` can carry on from."""
    path = folder / file_name(planned.policy)
    if not path.exists():
        return None
    try:
        earlier = read_entry(path)
    except InputError as error:
        if overwrite:
            return None
        raise InputError(f"{path} is in the way, and is damaged or not a result file. {MEND}") from error
    is_upgraded = planned.policy in REFERENCES + PRIVILEGED and earlier.digest != planned.digest
    if is_upgraded and not _other_episodes(earlier, planned):
        return None
    conflict = _other_episodes(earlier, planned) or _other_policy(earlier, planned)
    if overwrite:
        return None if conflict or earlier.packages != planned.packages else earlier
    if conflict and earlier.policy == planned.policy and earlier.with_status("failed"):
        notify(f"{path} holds a failed run, which this one replaces.")
        return None
    if conflict:
        raise InputError(f"{path} holds a result {conflict}. {MEND}")
    if earlier.packages != planned.packages and set(planned.tasks) - set(earlier.with_status("ok", "n/a")):
        if earlier.with_status("failed"):
            return None
        raise InputError(f"{path} was begun with other package versions, so it cannot be carried on. {MEND}")
    return earlier


def neighbours(folder: Path, entries: Iterable[Entry]) -> list[Entry]:
    """The folder's other entries that can stand on one page with `entries`."""
    shown = list(entries)
    found: list[Entry] = []
    for path in result_files(folder):
        if any(path.name == file_name(entry.policy) for entry in shown):
            continue
        try:
            other = read_entry(path)
        except NotAResult:
            continue
        except InputError:
            notify(f"The page leaves out {path}, which cannot be read.")
            continue
        conflicts = [_other_episodes(other, entry) for entry in shown + found]
        conflicts += ["under a name that is taken" for entry in shown + found if entry.policy == other.policy]
        if conflict := next(filter(None, conflicts), None):
            notify(f"The page leaves out {path}, a result {conflict}.")
        else:
            found.append(other)
    return found


def _other_episodes(earlier: Entry, planned: Entry) -> str | None:
    for setting in ("split", "seed", "episodes"):
        if getattr(earlier, setting) != getattr(planned, setting):
            return f"for --{setting} {getattr(earlier, setting)}, not {getattr(planned, setting)}"
    for name, task in planned.tasks.items():
        if name in earlier.tasks and earlier.tasks[name].fingerprint != task.fingerprint:
            return f"for another version of {name}"
    return None


def _other_policy(earlier: Entry, planned: Entry) -> str | None:
    if earlier.policy != planned.policy:
        return f"of '{earlier.policy}'"
    same = (earlier.digest, earlier.training_seeds) == (planned.digest, planned.training_seeds)
    return None if same else f"of {planned.policy} with other source or weights"
