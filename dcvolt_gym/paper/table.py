"""The paper's table, from our simulator on its recordings."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dcvolt_gym.control.loading.lookup import build_policy
from dcvolt_gym.control.policy import Policy
from dcvolt_gym.control.rollout import episode_metrics
from dcvolt_gym.loads.catalogue import mismatch, read_recording, recordings
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.tasks import load_scenario
from dcvolt_gym.support.errors import notify
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.settings import read_toml

POLICIES = ("none", "droop", "switching", "tuned-droop")
COMPARED = ("violation_rms", "violation_peak", "effort_rms")


@dataclass(frozen=True)
class Case:
    name: str
    task: str
    recordings: list[str]
    published: dict[str, list[float]]

    def missing_files(self, folder: Path) -> list[str]:
        names = [recordings()[key].file_name for key in self.recordings]
        return [name for name in names if not (folder / name).is_file()]

    def published_for(self, policy: str) -> dict[str, float | None] | None:
        figures = self.published.get(policy)
        return (
            {key: value if value >= 0 else None for key, value in zip(COMPARED, figures, strict=True)}
            if figures
            else None
        )


def cases() -> list[Case]:
    table = read_toml(shipped("benchmarks", "paper.toml"), "paper", 1)
    return [Case(name, **facts) for name, facts in table.items()]


def recorded_plant(case: Case, folder: Path, task: str | None = None) -> Plant:
    """Return the case's task, or another, on the window of its recordings that all of them cover."""
    listed = [recordings()[key] for key in case.recordings]
    starts = [recording.window_s[0] if recording.window_s else 0.0 for recording in listed]
    traces = []
    for recording, start in zip(listed, starts, strict=True):
        trace = read_recording(recording, folder)
        if difference := mismatch(recording, trace):
            notify(f"{recording.file_name} is not the paper's recording: {difference}.")
        power = np.tile(trace.power[round((max(starts) - start) / SAMPLE_S) :], recording.repeats)
        traces.append(replace(trace, power=power))
    duration_s = round(min(trace.duration_s for trace in traces), 1)
    return Plant(load_scenario(task or case.task, trace=traces, duration_s=duration_s))


def case_policy(case: Case, policy: str) -> Policy:
    """Build a policy for a case. tuned-droop keeps its generated profile's setting, so no recording is tuned on."""
    profile = case.recordings[0] if len(case.recordings) == 1 else None
    return build_policy(policy, Plant(load_scenario(case.task, profile=profile)))


def measure(case: Case, plant: Plant) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for policy in POLICIES:
        metrics = episode_metrics(plant, case_policy(case, policy), "test", 0, 1)
        ours = {name: float(metrics[name][0]) for name in (*COMPARED, "cost")}
        rows.append({"case": case.name, "policy": policy, **ours, "published": case.published_for(policy)})
    return rows
