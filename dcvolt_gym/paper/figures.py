"""The paper's four result figures, drawn from our simulator."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from dcvolt_gym.control.loading.lookup import build_policy
from dcvolt_gym.control.rollout import Trajectory, record
from dcvolt_gym.envs.viewer import draw_series, label_series
from dcvolt_gym.paper.table import cases, recorded_plant
from dcvolt_gym.plots.episode import episode_figure
from dcvolt_gym.sim.plant import Plant

COLOURS = {"none": "0.7", "droop": "tab:orange", "switching": "tab:blue"}
CYCLES_SHOWN = 4


def paper_figures(plants: Mapping[str, Plant], folder: Path) -> Iterator[tuple[str, Figure]]:
    """Give the file name and picture of each figure that the recordings allow. `plants` are by case."""
    if "h200" in plants:
        yield "single-dc.png", episode_figure("One data center, H200 recording", _plays(plants["h200"]))
        h200 = next(case for case in cases() if case.name == "h200")
        smoothed = _plays(recorded_plant(h200, folder, "Smoothing"), ("switching",))
        yield "smoothing.png", episode_figure("Storage smoothing from 1400 s, H200 recording", smoothed)
    if singles := {name: plant for name, plant in plants.items() if len(plant.site_loads) == 1}:
        yield "workloads.png", _workloads(singles)
    if "two-dc" in plants:
        yield "two-dc.png", episode_figure("Two data centers, H200 recordings", _plays(plants["two-dc"]))


def _plays(plant: Plant, policies: tuple[str, ...] = ("droop", "switching")) -> dict[str, Trajectory]:
    return {policy: record(plant, build_policy(policy, plant), "test", 0) for policy in policies}


def _workloads(plants: Mapping[str, Plant]) -> Figure:
    figure = Figure(figsize=(13, 0.6 + 2.1 * len(plants)), layout="constrained")
    grid = figure.subplots(len(plants), 3, squeeze=False)
    for panels, (name, plant) in zip(grid.tolist(), plants.items(), strict=True):
        start_s = plant.unscored_steps * plant.scenario.timing.control_s
        plays = _plays(plant, tuple(COLOURS))
        for policy, play in plays.items():
            draw_series(panels, play, start_s, start_s + CYCLES_SHOWN * (plant.cycle_s or 0), color=COLOURS[policy])
        label_series(panels, plays["none"], legend=False)
        for axes in panels:
            axes.tick_params(labelbottom=True)
        panels[0].set_title(f"{name} recording", loc="left", fontsize=10)
    figure.legend(grid[0, 1].lines[: len(COLOURS)], list(COLOURS), loc="outside upper center", ncols=3)
    return figure
