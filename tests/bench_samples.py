"""A short task, and made-up result files, for the tests of the benchmark."""

import numpy as np
import pytest

from dcvolt_gym.bench.results.files import PUBLISHED, Entry, file_name, result_files, write_entry
from dcvolt_gym.sim.suites import suites

CHALLENGE = suites()["challenge"]
SHORT = """
version = 1
[[sites]]
bus = 22
swing = [0.11, 0.125]
profile = "h200"
cycle_s = [10, 20]
random_start = true
[inverters]
buses = [13, 18, 21, 22, 30]
ratings_mva = [2, 2, 2, 8, 4]
start_error_mvar = 0.5
[timing]
duration_s = 60
unscored_s = 20
"""
DROOP = """
import numpy as np

class Mine:
    def reset(self, context):
        pass

    def act(self, observation):
        return -0.5 * observation[..., 0]
"""

needs_published = pytest.mark.skipif(not result_files(PUBLISHED), reason="benchmarks/results holds no results yet")


def made_up(policy, costs, *, tasks=CHALLENGE, track="local", fingerprint="f0", outcomes=None, **fields):
    """An entry with `costs`, `(episodes,)` or `(training seeds, episodes)` in 1e-4 p.u., on every task."""
    costs = np.atleast_2d(costs) * 1e-4
    shares = {"violation_rms": 0.8, "violation_peak": 50, "effort_rms": 0.6, "cost": 1}
    runs = [{metric: (share * run).tolist() for metric, share in shares.items()} for run in costs]
    series = {
        key: [len(policy) * step for step in range(9)] for key in ("load_10kw", "lowest", "highest", "dq_percent")
    }
    excerpt = {"bus": "22", "inverter_bus": "22", "start_s": 300, "step_s": 1, **series}
    played = {"status": "ok", "track": track, "runs": runs, "excerpt": excerpt}
    facts = {"fingerprint": fingerprint, "arguments": "", "physics": "linear"}
    table = {"policy": policy, "digest": "d", "split": "test", "seed": 0, "command": "", "packages": {}}
    table["training_seeds"] = [f"seed{k}" for k in range(len(runs))] if len(runs) > 1 else []
    table["tasks"] = {name: {**facts, "outcome": (outcomes or {}).get(name, played)} for name in tasks}
    return Entry.model_validate({**table, "episodes": costs.shape[1], **fields})


def anchors(difficulty):
    return [
        made_up("droop", 10 * difficulty),
        made_up("tuned-droop", 6 * difficulty),
        made_up("bound", 2 * difficulty, track="privileged"),
    ]


def saved(folder, entries):
    for entry in entries:
        write_entry(folder / file_name(entry.policy), entry)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def by_policy(board):
    return {entry["policy"]: entry for entry in board["entries"]}
