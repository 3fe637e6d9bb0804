"""The paper's load / voltage / action figure."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from dcvolt_gym.control.rollout import Trajectory
from dcvolt_gym.envs.viewer import draw_series, label_series, panels_for


def episode_figure(title: str, trajectories: Mapping[str, Trajectory]) -> Figure:
    """Draw a column for each policy's play of the same episode."""
    rows = max(map(panels_for, trajectories.values()))
    figure = Figure(figsize=(3 + 4 * len(trajectories), 1.3 * rows + 1.3), layout="constrained")
    grid = figure.subplots(rows, len(trajectories), sharey="row", squeeze=False)
    for column, (policy, trajectory) in enumerate(trajectories.items()):
        panels = list(grid[:, column])
        draw_series(panels, trajectory)
        label_series(panels, trajectory, y_labels=column == 0)
        panels[0].set_title(policy, parse_math=False)
    figure.suptitle(title, parse_math=False)
    return figure
