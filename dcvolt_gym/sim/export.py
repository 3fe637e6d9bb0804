"""One episode on a generated feeder, as ordinary files that play it again."""

from typing import Any

from dcvolt_gym.grid.generated.files import feeder_file
from dcvolt_gym.loads.profile import profile_to_toml
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.sim.episode import check_split, key_in
from dcvolt_gym.sim.family import design_of, draw_scenario
from dcvolt_gym.sim.scenario import Scenario, Site
from dcvolt_gym.sim.tasks import FORMAT_VERSION, profile_label
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.toml_text import toml_text

SCENARIO_FILE = "scenario.toml"


def episode_files(scenario: Scenario, split: str, seed: int, number: int) -> dict[str, str]:
    """Return the text of each file by its name. The scenario comes last, since it names the others."""
    if scenario.family is None:
        raise InputError(
            f"{scenario.name} has one feeder for all episodes. Name a task that generates them: FieldSite."
        )
    key = key_in(scenario, check_split(split), seed, number)
    drawn, (name, text) = draw_scenario(scenario, key), feeder_file(design_of(scenario, key))
    files = {name: text}
    table = {"version": FORMAT_VERSION, "episode_key": key, "feeder": name}
    table["sites"] = [_site_table(site, f"site{at}", files) for at, site in enumerate(drawn.sites, start=1)]
    table |= drawn.model_dump(exclude_defaults=True, exclude={"name", *table})
    about = (
        f"# Episode {number} of seed {seed} in the {split} split of {scenario.name!a}, on its generated feeder.\n"
        "# episode_key makes every episode that one. Remove it to draw other workloads on the same feeder.\n"
    )
    return {**files, SCENARIO_FILE: about + toml_text(table)}


def _site_table(site: Site, stem: str, files: dict[str, str]) -> dict[str, Any]:
    """Return a site's table, and add any workload that is not shipped to `files`."""
    table = site.model_dump(exclude_defaults=True, exclude={"profile", "trace"})
    if site.trace is not None:
        files[f"{stem}.csv"] = _trace_text(site.trace)
        cycle = {"cycle_s": site.trace.cycle_s} if site.trace.cycle_s else {}
        return {**table, "trace": {"file": f"{stem}.csv", **cycle}}
    labels = []
    for at, profile in enumerate(site.profile, start=1):
        labels.append(profile.name if profile_label(profile) == profile.name else f"{stem}-{at}.toml")
        if labels[-1] != profile.name:
            files[labels[-1]] = profile_to_toml(profile)
    return {**table, "profile": labels}


def _trace_text(trace: Trace) -> str:
    return "time_s,power_w\n" + "".join(
        f"{at * SAMPLE_S:.1f},{watts!r}\n" for at, watts in enumerate(trace.power.tolist())
    )
