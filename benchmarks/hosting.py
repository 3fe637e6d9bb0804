"""The figures in docs/study.md.

python benchmarks/hosting.py example   the default study, timed, with its sizes and remedies played on fresh episodes
python benchmarks/hosting.py field     the MW within all limits on generated feeders, with no remedy and with each

`field` keeps each size in hosting.json as it is found, and computes only what a policy's present weights lack.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from dcvolt_gym.cli.output import print_table, tell
from dcvolt_gym.cli.study import EXAMPLE
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import load_policy
from dcvolt_gym.play.workers import Workers
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.family import draw_scenario
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.study import answer
from dcvolt_gym.study.controller import Controller
from dcvolt_gym.study.hosting import run_study
from dcvolt_gym.study.judging import Episodes
from dcvolt_gym.study.load_cases import load_case
from dcvolt_gym.study.margins import Setting
from dcvolt_gym.study.remedies import Remedy
from dcvolt_gym.study.search import SearchRange, binding, rough_search
from dcvolt_gym.study.sizing import as_studied, at_size, size_of
from dcvolt_gym.support.writing import write_atomically

FRESH, MORE, LESS = Episodes("test", 7, 64), 1.15, 0.85
AMOUNTS = {
    "battery": ("power_share", "energy_s"),
    "compensator": ("gain",),
    "compensator_with_rating": ("gain",),
    "floor": ("share",),
    "storage": ("gain", "capacity_s"),
}
FIELD, FIELD_MARGIN, STORED = Episodes("test", 0, 16), 0.01, Path(__file__).with_name("hosting.json")
FEEDERS, FIELD_POLICIES = 16, ("volt-var", "switching", "generalist")
FIELD_REMEDIES = [
    Remedy("no remedy"),
    Remedy("battery", {"ramp_limit": 0.025, "power_share": 0.8, "energy_s": 288}),  # 10C
    Remedy("compensator", {"gain": 1.0, "washout_s": 60}),
    Remedy("floor", {"share": 0.9}),
]


def example(scenario: str, policies: list[str]) -> None:
    start = time.process_time()
    study = run_study(load_scenario(scenario), policies, Workers(jobs=1))
    print(answer.answer(study), answer.verdict(study), f"{time.process_time() - start:.0f} s of one core", sep="\n")
    for shown in (answer.size_table(study), answer.remedy_table(study)):
        print_table(*shown)
    rows, case = [], load_case(study.plant, FRESH, ())
    for result in study.results:
        trial = Trial(study.policies[result.name], study.plant.scenario, *FRESH)
        fresh = Controller(trial, [case], SearchRange(study.largest_mw), (), result.setting)
        tried = {"size": [at_size(fresh.plant, share * result.mw) for share in (1, MORE)]}
        for kind, keys in AMOUNTS.items():
            if (remedy := result.remedies.get(kind)) and remedy.table:
                less = remedy._replace(table={**remedy.table, **{key: LESS * remedy.table[key] for key in keys}})
                tried[kind] = [each.applied(fresh.plant) for each in (remedy, less)]
        for what, plants in tried.items():
            broken = (", ".join(fresh.judge(each, exact=True).exceeded) or "nothing" for each in plants)
            rows.append([result.name, what, *broken])
    header = ["Controller", "Tried", "As reported", "15% more size, or less remedy"]
    print_table(f"The limits that are broken in {FRESH.number} fresh episodes", header, rows, 4)


def field(feeders: int, policies: list[str], redo: list[str]) -> None:
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for policy in map(load_policy, policies):
        if policy.name in redo or stored.get(policy.name, {}).get("digest") != policy.digest:
            stored[policy.name] = {"digest": policy.digest}
        for number in range(feeders):
            plant = as_studied(draw_scenario(load_scenario("FieldSite"), episode_key("test", 0, number)))
            for remedy in FIELD_REMEDIES:
                if len(sizes := stored[policy.name].setdefault(remedy.kind, [])) == number:
                    sizes.append(_size(Trial(policy, plant.scenario, *FIELD), remedy.applied(plant)))
                    tell(f"{policy.name} on feeder {number} with {remedy.kind}: {sizes[-1]}")
                    write_atomically(STORED, json.dumps(stored) + "\n")
    print_table(f"{feeders} feeders", *field_table(policies, feeders), 3)


def field_table(policies: Sequence[str] = FIELD_POLICIES, feeders: int = FEEDERS) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the stored sizes, with each one's median, least and greatest ratio."""
    stored, rows = json.loads(STORED.read_text()), []
    for kind in (remedy.kind for remedy in FIELD_REMEDIES):
        for name in policies:
            found, base = (stored[each][kind][:feeders] for each in (name, policies[0]))
            ratios = [mw / other for (mw, _), (other, _) in zip(found, base, strict=True) if other]
            limits = ", ".join(f"{limit} {count}" for limit, count in Counter(by for _, by in found).most_common())
            spread = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            rows.append([kind, name, limits, f"{median(mw for mw, _ in found):.1f}", spread])
    return ["Remedy", "Controller", "Limited by", "Median MW", f"Over {policies[0]}"], rows


def _size(trial: Trial, plant: Plant) -> tuple[float, str]:
    """Search only the limit that binds, in steps of the feeder's own site, with one margin."""
    sizes = SearchRange(10 * size_of(plant))
    controller = Controller(trial, [load_case(plant, FIELD, ())], sizes, (), Setting(FIELD_MARGIN))
    first = binding(rough_search(lambda mw: controller.judge(at_size(plant, mw)), sizes, split="test", also=()), "test")
    return first.mw, first.limit


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("example", "field"))
    parser.add_argument("--scenario", default=str(EXAMPLE), help="in place of the example")
    parser.add_argument("--feeders", type=int, default=FEEDERS)
    parser.add_argument("--policy", action="append", default=[], help="repeatable")
    parser.add_argument("--redo", action="append", default=[], help="a policy whose stored sizes are stale; repeatable")
    arguments = parser.parse_args()
    if arguments.part == "example":
        example(arguments.scenario, arguments.policy)
    else:
        field(arguments.feeders, arguments.policy or [*FIELD_POLICIES], arguments.redo)
