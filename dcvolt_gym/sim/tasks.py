"""Finding a scenario by task name, id or file, and varying it."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.loads.profile import Profile, load_profile, profile_names
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.sim.scenario import Scenario, Site
from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.paths import shipped, task_names
from dcvolt_gym.support.settings import read_toml, validate

FORMAT_VERSION = 1

Task = str | Path | Scenario
TraceSource = str | Path | Trace


def load_scenario(
    task: Task,
    *,
    profile: str | Path | Profile | None = None,
    trace: TraceSource | Sequence[TraceSource] | None = None,
    physics: str | None = None,
    duration_s: float | None = None,
) -> Scenario:
    """Load a task or a scenario file as a `Scenario`, with any changes.

    Args:
        task: A task's name or id, a scenario file, or a `Scenario`.
        profile: A generated workload, by name or file, in place of every site's.
        trace: Power logs in their place: one for all sites, or a list with one for each.
        physics, duration_s: In place of the task's.

    Returns:
        The scenario. One that was changed says so in its name.

    >>> dcvolt_gym.load_scenario("SingleDC", profile="a100").name
    'SingleDC-v0:a100'
    """
    scenario = task if isinstance(task, Scenario) else _find(task)
    if profile is not None and trace is not None:
        raise InputError("A site takes a profile or a trace, not both. Leave one out.")
    if physics is not None and physics.lower() != scenario.physics:
        scenario = _vary(scenario, f":{physics.lower()}", physics=physics)
    if duration_s is not None and duration_s != scenario.timing.duration_s:
        timing = {**dict(scenario.timing), "duration_s": duration_s}
        if (scenario.timing.unscored_s or 0) > duration_s / 2:
            timing["unscored_s"] = None
        scenario = _vary(scenario, f":{duration_s:g}s", timing=timing)
    if profile is not None:
        sites = tuple(_with_workload(site, profile=profile, trace=None) for site in scenario.sites)
        if sites != scenario.sites:
            scenario = _vary(scenario, f":{profile_label(sites[0].profile[0])}", sites=sites)
    if trace is not None:
        scenario = _with_traces(scenario, [trace] if isinstance(trace, TraceSource) else trace)
    return scenario


def without_recordings(name: str) -> str:
    """Return the name of the scenario that a recording was put into."""
    return name.partition("@")[0]


def shipped_name(task: str) -> str | None:
    """Return the shipped task that a name or an id means."""
    wanted = task.lower().removeprefix("dcvolt_gym:").removeprefix("dcvolt/")
    # A bare name keeps meaning version 0, so that programs written against it keep their results.
    return next((name for name in task_names() if name.lower() in (wanted, f"{wanted}-v0")), None)


def _find(task: str | Path) -> Scenario:
    if isinstance(task, str) and (name := shipped_name(task)):
        return _shipped_task(name)
    path = Path(task)
    if not path.suffix and not path.is_file():
        names = [name.removesuffix("-v0") for name in task_names()]
        raise InputError(f"There is no task or scenario file '{task}'. {suggest(path.name, names)}")
    # The suffix keeps a user's file from passing for a shipped task.
    return read_scenario(path, f"{path.stem}.toml")


@functools.cache
def _shipped_task(name: str) -> Scenario:
    return read_scenario(shipped("benchmarks", "tasks", f"{name}.toml"), name)


def read_scenario(path: Path, name: str, feeder: Path | None = None) -> Scenario:
    """Read a scenario file. `feeder` is where the feeder file that it names really is."""
    table = read_toml(path, "scenario", FORMAT_VERSION)
    if "name" in table:
        raise InputError(f"{path}: a scenario is named after its file. Remove the 'name' line.")
    if feeder:
        table["feeder"]["file"] = feeder
    return validate(Scenario, {**table, "name": name}, str(path), path.parent)


def _vary(scenario: Scenario, suffix: str, **changes: Any) -> Scenario:
    return validate(Scenario, {**dict(scenario), "name": scenario.name + suffix, **changes}, scenario.name)


def profile_label(profile: Profile) -> str:
    is_shipped = profile.name in profile_names() and profile == load_profile(profile.name)
    return profile.name if is_shipped else f"{profile.name}.toml"


def _with_workload(site: Site, **workload: Any) -> Site:
    return validate(Site, {**dict(site), **workload}, f"The site at bus {site.bus}")


def _with_traces(scenario: Scenario, traces: Sequence[TraceSource]) -> Scenario:
    count = len(scenario.sites)
    if len(traces) not in (1, count):
        raise InputError(f"{scenario.name} has {count} site(s), but {len(traces)} traces were given. Give one a site.")
    sites = [
        _with_workload(site, profile=(), cycle_s=None, trace=traces[index % len(traces)])
        for index, site in enumerate(scenario.sites)
    ]
    names = dict.fromkeys(site.trace.name for site in sites if site.trace)
    return _vary(scenario, "@" + "+".join(names), sites=sites)
