"""The figures in docs/study.md.

python benchmarks/hosting.py example   the default study, timed, and its sizes played again on fresh episodes
python benchmarks/hosting.py field     each controller against volt-var on generated feeders
"""

import argparse
import time
from dataclasses import replace
from statistics import median

import numpy as np

from dcvolt_gym.cli.output import print_table, tell
from dcvolt_gym.cli.study import EXAMPLE
from dcvolt_gym.play.playing import Trial
from dcvolt_gym.play.policies import load_policy
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.family import draw_scenario
from dcvolt_gym.sim.scenario import Limits
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.study import answer
from dcvolt_gym.study.controller import Controller
from dcvolt_gym.study.hosting import Result, Study, run_study
from dcvolt_gym.study.meters import Flickermeters
from dcvolt_gym.study.sizing import at_size, changed

FRESH_EPISODES, MORE = 64, 1.15
FIELD_EPISODES = 16


def controller_of(study: Study, result: Result) -> Controller:
    """As the study set it up, under the default limits."""
    scenario = changed(study.plant, limits=Limits()).scenario
    trial = Trial(load_policy(result.name), scenario, "test", study.seed, study.episodes)
    return Controller(trial, study.largest_mw, study.margins, result.setting)


def example() -> None:
    start = time.process_time()
    study = run_study(load_scenario(EXAMPLE))
    print(answer.answer(study), answer.verdict(study), f"{time.process_time() - start:.0f} s of one core", sep="\n")
    for table in (answer.size_table(study), answer.remedy_table(study)):
        print_table(*table)
    rows = []
    for result in study.results:
        tested = controller_of(study, result)
        fresh = replace(tested, trial=replace(tested.trial, split="train", episodes=FRESH_EPISODES))
        points = [fresh.judge(at_size(fresh.plant, share * result.mw)) for share in (1, MORE)]
        cells = [f"{point.figures['voltage']:.2%}, breaks {', '.join(point.exceeded) or 'nothing'}" for point in points]
        rows.append([result.name, *cells])
    print_table(f"Time out of band in {FRESH_EPISODES} fresh episodes", ["Controller", "At its size", "15% more"], rows)


def field(feeders: int, policies: list[str]) -> None:
    """Sizes are searched for the voltage limit alone. Another limit binds first if it is broken at that size."""
    task, found = load_scenario("FieldSite"), dict[str, list[tuple[float, ...]]]()
    for number in range(feeders):
        scenario = draw_scenario(task, episode_key("test", 0, number))
        scenario = scenario.model_copy(update={"limits": Limits(ignore=("loading", "flicker"))})
        study = run_study(scenario, policies and ["volt-var", *policies], episodes=FIELD_EPISODES, remedies=False)
        sizes = {result.name: result.mw for result in study.results}
        tell(f"feeder {number}: {sizes}")
        for result in study.results:
            controller = controller_of(study, result)
            point, _, meters = controller.play(at_size(controller.plant, result.mw))
            over = float(np.mean(meters.joined(Flickermeters) > Limits().pst))
            row = (result.mw, sizes["volt-var"], point.exceeds("flicker"), over, point.exceeds("loading"))
            found.setdefault(result.name, []).append(row)
    rows = []
    for name, own in found.items():
        mw, base, flicker, shares_over, loading = np.array(own).T
        ratios = mw[base > 0] / base[base > 0]
        spread = f"{median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        counts = [f"{sum(each):.0f}" for each in (mw > base, flicker, loading)]
        rows.append([answer.label(name), f"{median(mw):.1f}", spread, *counts, f"{shares_over.mean():.0%}"])
    header = ["Controller", "Median MW", "Over volt-var", "Above it", "Flicker first", "Loading first", "Episodes over"]
    print_table(f"{feeders} feeders, of which volt-var holds some site on {len(ratios)}", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("example", "field"))
    parser.add_argument("--feeders", type=int, default=16)
    parser.add_argument("--policy", action="append", default=[], help="to set against volt-var; by default all")
    arguments = parser.parse_args()
    if arguments.part == "example":
        example()
    else:
        field(arguments.feeders, arguments.policy)
