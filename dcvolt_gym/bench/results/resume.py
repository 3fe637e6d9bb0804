"""A folder of results: what an earlier run left that can be carried on, and what must not be replaced."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dcvolt_gym.bench.results.compatibility import episodes_conflict, source_conflict
from dcvolt_gym.bench.results.files import Entry, NotAResult, file_name, read_entry, result_files
from dcvolt_gym.sim.suites import short_names
from dcvolt_gym.support.errors import InputError, notify
from dcvolt_gym.support.writing import write_atomically

MEND = "Pass --overwrite to replace it, or choose another --out."
SET_ASIDE = "earlier"


def entry_path(folder: Path, entry: Entry, beside: Iterable[Entry]) -> Path:
    """Choose the file for an entry, among those `beside` it. A shipped policy leaves its name's file to a user's."""
    path = folder / file_name(entry.policy)
    namesakes = [file for file in result_files(folder) if file.name.lower() == path.name.lower()]
    held = {file: stored for file in namesakes if (stored := _readable(file))}
    if entry.shipped:
        users = [file_name(each.policy).lower() for each in (*beside, *held.values()) if not each.shipped]
        return _aside(path) if path.name in users or _aside(path).exists() else path
    for file in (file for file, stored in held.items() if stored.shipped):
        file.replace(_aside(file))
    # Release 0.1.0 named files by their ASCII letters, and such a file stays.
    old = folder / ((re.sub(r"[^\w.]+", "-", entry.policy, flags=re.ASCII).strip("-.") or "policy") + ".json")
    return old if not path.exists() and (stored := _readable(old)) and stored.policy == entry.policy else path


def _aside(path: Path) -> Path:
    return path.with_stem(f"{path.stem}+shipped")  # no policy's own file has a plus


def _readable(path: Path) -> Entry | None:
    with suppress(InputError):
        return read_entry(path)
    return None


def earlier_entry(path: Path, planned: Entry, *, overwrite: bool) -> Entry | None:
    """Read the entry at `path`, if `planned` can carry on from it."""
    if not path.exists():
        return None
    try:
        earlier = read_entry(path)
    except InputError as error:
        if overwrite:
            return None
        raise InputError(f"{path} is in the way, and is damaged or not a result file. {MEND}") from error
    conflict = episodes_conflict(earlier, planned, same_count=True) or source_conflict(earlier, planned)
    if not conflict:
        return earlier
    if overwrite:
        return None
    if earlier.policy == planned.policy and earlier.with_status("failed"):
        notify(f"{path} holds a failed run, which this one replaces.")
        return None
    raise InputError(f"{path} holds a result {conflict}. {MEND}")


def set_aside(path: Path, policy: str, tasks: Iterable[str]) -> None:
    """Keep a copy of a file whose `tasks` cannot stay in it, where no leaderboard looks."""
    content = path.read_bytes()
    copy = path.parent / SET_ASIDE / f"{path.stem}-{hashlib.sha256(content).hexdigest()[:8]}.json"
    write_atomically(copy, content)
    notify(
        f"The figures of {policy} on {short_names(tasks)} cannot be played again from here, so they move to {copy}. "
        "To rank those tasks too, name them in this command."
    )


def other_entries(folder: Path, entries: Iterable[Entry]) -> list[Entry]:
    """Read the folder's other entries that can stand on one page with `entries`."""
    shown = list(entries)
    found: list[Entry] = []
    written = {entry_path(folder, entry, shown) for entry in shown}
    for path in (path for path in result_files(folder) if path not in written):
        try:
            other = read_entry(path)
        except NotAResult:
            continue
        except InputError:
            notify(f"The page leaves out {path}, which cannot be read.")
            continue
        conflicts = [episodes_conflict(other, entry, same_count=True) for entry in shown + found]
        conflicts += ["under a name that is taken" for entry in shown + found if entry.identity == other.identity]
        if conflict := next(filter(None, conflicts), None):
            notify(f"The page leaves out {path}, a result {conflict}.")
        else:
            found.append(other)
    return found
