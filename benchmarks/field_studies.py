"""The manual's figures that the published results do not hold: python benchmarks/field_studies.py [PART ...]

It writes benchmarks/studies.json, from which publish.py makes tables.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import dcvolt_gym
from dcvolt_gym.control.learned.network import Learned, load_learned
from dcvolt_gym.control.learned.training_range import training_range_of
from dcvolt_gym.control.loading.lookup import LEARNED, trained_runs
from dcvolt_gym.control.rollout import episode_metrics, play
from dcvolt_gym.control.rules.droop import Droop
from dcvolt_gym.control.rules.tuning import tune, tuning_for
from dcvolt_gym.sim.episode import episode_key
from dcvolt_gym.sim.family import draw_scenario
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.sim.suites import CHALLENGE, FIELD, suites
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
    """The score of each agent with its network's output set to 0, on the suite that it was trained for."""
    found = {}
    for agent in LEARNED:
        run = trained_runs(agent)[0]
        trained, training = load_learned(run), training_range_of(run)
        if trained.description.wiring.residual and training:
            suite = FIELD if suites()[FIELD][0] in training.tasks else CHALLENGE
            silent = Learned(trained.description, {name: 0 * array for name, array in trained.weights.items()})
            board = dcvolt_gym.evaluate({"alone": silent}, suites=suite)
            (row,) = (row for row in board["entries"] if row["policy"] == "alone")
            score = row["suites"][suite]["score"]
            found[agent] = {"suite": suite, "score": score and score["mean"]}
    return found


PARTS = {part.__name__: part for part in (tuned_for_each_feeder, challenge_on_ac, droops_alone)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dcvolt_gym.Notice)
    for name in sys.argv[1:] or PARTS:
        figures = PARTS[name]()
        stored = json.loads(STUDIES.read_text(encoding="utf-8")) if STUDIES.exists() else {"version": 1}
        write_atomically(STUDIES, json.dumps({**stored, name: figures}, indent=1) + "\n")
