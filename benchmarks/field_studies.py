"""The manual's figures that the published results do not hold: python benchmarks/field_studies.py [PART ...]

It writes benchmarks/studies.json, from which publish.py makes tables.
"""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import dcvolt_gym
from dcvolt_gym.control.learned.network import Learned, folders_of, load_learned
from dcvolt_gym.control.learned.training_range import training_range_of
from dcvolt_gym.control.loading.lookup import LEARNED, trained_runs
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.control.rules.tuning import tune, tuning_for
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.family import draw_scenario
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import BATTERY, CHALLENGE, FIELD, suites
from dcvolt_gym.support.writing import write_atomically

STUDIES = Path(__file__).with_name("studies.json")
EPISODES = 16
FEEDERS = 4  # of each task


def tuned_for_each_feeder() -> dict[str, Any]:
    """Mean costs on a few validation feeders: of the task's one setting, and of one tuned on other episodes of each."""
    found = {}
    for task in suites()[FIELD]:
        family = Plant(dcvolt_gym.load_scenario(task))
        costs = []
        for number in range(FEEDERS):
            plant = Plant(draw_scenario(family.scenario, episode_key("validation", 1, number)))
            droops = [tuning.policy("droop") for tuning in (tuning_for(family), tune(plant, "droop", EPISODES))]
            costs.append([episode_metrics(plant, droop, "validation", 1, EPISODES)["cost"].mean() for droop in droops])
        found[task] = dict(zip(("one_setting", "for_each"), np.mean(costs, axis=0).tolist(), strict=True))
    return found


def challenge_on_ac() -> dict[str, Any]:
    """Under `droop`. Losses are those of the episodes that do not collapse."""
    found = {}
    for task in suites()[CHALLENGE]:
        plant = Plant(dcvolt_gym.load_scenario(task, physics="ac"))
        simulator = Simulator(plant, EPISODES, "validation")
        play(simulator, Droop(), 0)
        metrics, lasted = simulator.metrics(), ~simulator.collapsed
        peaks = np.percentile(simulator.loads[:, : len(plant.scenario.sites)], 95, axis=2).sum(axis=1)
        found[task] = {
            "sites_mw": float(peaks.mean() * plant.feeder.base_mva),
            "collapsed": float(metrics["collapsed"].mean()),
            "losses_mw": float(metrics["losses_w"][lasted].mean() / 1e6) if lasted.any() else None,
            "loss_share": float(metrics["loss_share"][lasted].mean()) if lasted.any() else None,
        }
    return found


def droops_alone() -> dict[str, Any]:
    """Score each agent with its networks' outputs set to 0, on the suites that it was trained for."""
    found: dict[str, Any] = {}
    for agent in LEARNED:
        run = trained_runs(agent)[0]
        trained, training = load_learned(run), training_range_of(run)
        if trained.description.wiring.residual and training:
            own = [FIELD if suites()[FIELD][0] in training.tasks else CHALLENGE, *[BATTERY] * len(folders_of(run)[1:])]
            silent = Learned(trained.description, {name: 0 * array for name, array in trained.weights.items()})
            board = dcvolt_gym.evaluate({"alone": silent}, suites=own)
            row: Any = next(row for row in board["entries"] if row["policy"] == "alone")
            found[agent] = {suite: row["suites"][suite]["score"]["mean"] for suite in own}
    return found


def run_parts(parts: Sequence[Callable[[], Any]]) -> None:
    """Store the figures of the parts that the command names, or of all."""
    warnings.simplefilter("ignore", dcvolt_gym.Notice)
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        figures = by_name[name]()
        stored = json.loads(STUDIES.read_text(encoding="utf-8")) if STUDIES.exists() else {"version": 1}
        write_atomically(STUDIES, json.dumps({**stored, name: figures}, indent=1) + "\n")


if __name__ == "__main__":
    run_parts([tuned_for_each_feeder, challenge_on_ac, droops_alone])
