"""Pictures of an episode: its load, voltage and action over time, and the feeder coloured by voltage."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dcvolt_gym.control.rollout import Trajectory, nearest_agents
from dcvolt_gym.grid.drawing import draw_tree
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.support.arrays import Floats

SHOWN_S = 300.0
LABELLED_BUSES = 70


def draw_frame(trajectory: Trajectory, voltages: Floats) -> Any:
    """Return an RGB image of the feeder now, beside the last five minutes."""
    figure = Figure(figsize=(9.6, 4.8), dpi=100)
    rows = panels_for(trajectory)
    grid = figure.add_gridspec(rows, 2, left=0.02, right=0.98, top=0.93, bottom=0.1, wspace=0.22, hspace=0.12)
    now = (len(trajectory.voltage) - 1) * SAMPLE_S
    draw_feeder(figure, figure.add_subplot(grid[:, 0]), trajectory.plant, voltages)
    panels = [figure.add_subplot(grid[row, 1]) for row in range(rows)]
    draw_series(panels, trajectory, start_s=max(now - SHOWN_S, 0.0), end_s=max(now, SHOWN_S))
    label_series(panels, trajectory)
    figure.suptitle(f"{trajectory.plant.scenario.name} at {now:.0f} s", parse_math=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def panels_for(trajectory: Trajectory) -> int:
    """Count the axes that `draw_series` needs: load, charge if there are batteries, voltage and action."""
    return 3 + bool(trajectory.charge.size)


def draw_series(
    panels: Sequence[Axes], trajectory: Trajectory, start_s: float = 0.0, end_s: float | None = None, **common: Any
) -> None:
    """Draw a line for each site on each of the axes. Where a site's draw is not its load, the load is the paler."""
    plant = trajectory.plant
    control_s = plant.scenario.timing.control_s
    end_s = plant.steps * control_s if end_s is None else end_s

    def draw(axes: Axes, values: Floats, period_s: float, sites: Iterable[int], **style: Any) -> None:
        shown = np.arange(int(start_s / period_s), min(int(end_s / period_s) + 1, len(values)))
        for series, site in zip(values.T, sites, strict=False):
            axes.plot(shown * period_s, series[shown], linewidth=0.8, **{"color": f"C{site}", **common, **style})
        axes.set_xlim(start_s, end_s)

    sites = plant.scenario.sites
    draw(panels[0], trajectory.draw_mw, SAMPLE_S, range(len(sites)))
    if plant.has_site_devices:
        draw(panels[0], trajectory.load_mw, SAMPLE_S, range(len(sites)), alpha=0.3, zorder=1)
    if trajectory.charge.size:
        draw(panels[1], trajectory.charge, control_s, [at for at, site in enumerate(sites) if site.battery])
    draw(panels[-2], trajectory.voltage, SAMPLE_S, range(len(sites)))
    draw(panels[-1], trajectory.dq, control_s, range(len(sites)), drawstyle="steps-post")


def label_series(panels: Sequence[Axes], trajectory: Trajectory, *, y_labels: bool = True, legend: bool = True) -> None:
    """Add the names, the voltage band, the step limit and the unscored start."""
    plant, scenario = trajectory.plant, trajectory.plant.scenario
    load, *charge, voltage, action = panels
    if legend:
        buses = [[site.bus for site in scenario.sites], [scenario.inverter_buses[i] for i in nearest_agents(plant)]]
        for axes, word, listed in zip((load, action), ("site", "inverter"), buses, strict=True):
            names = [f"{word} at bus {bus}".replace("$", r"\$") for bus in listed]
            axes.legend(axes.lines[: len(names)], names, loc="upper right", fontsize=7, ncols=3, framealpha=0.9)
    for edge in plant.band:
        voltage.axhline(edge, color="0.2", linestyle="--", linewidth=0.7)
    headroom = 0.3 if legend else 0.0
    lowest, highest = load.dataLim.intervaly
    span = max(highest - lowest, 0.05 * abs(highest), 1e-9)
    load.set_ylim(lowest - 0.05 * span, highest + (0.05 + headroom) * span)
    action.set_ylim(-1.15 * scenario.inverters.step_limit, (1.15 + 2 * headroom) * scenario.inverters.step_limit)
    for axes in charge:
        axes.set_ylim(-0.05, 1.05)
    first = "Draw, and pale\nthe load (MW)" if plant.has_site_devices else "Load (MW)"
    for axes, name in zip(panels, (first, *["Charge"] * len(charge), "Voltage (p.u.)", "Δq (p.u.)"), strict=True):
        axes.axvspan(0, plant.unscored_steps * scenario.timing.control_s, color="0.93", zorder=0)
        axes.tick_params(labelsize=8, labelbottom=axes is action)
        if y_labels:
            axes.set_ylabel(name, fontsize=9)
    action.set_xlabel("Time (s)" + ("; grey is not scored" if action.get_xlim()[0] == 0 else ""), fontsize=9)


def draw_feeder(figure: Figure, axes: Axes, plant: Plant, voltages: Floats, *, legend: bool = True) -> None:
    """Draw the feeder, with each bus in the colour of its phase that is farthest from the band's centre."""
    tree, band = draw_tree(plant.feeder), plant.band
    at, few = tree.places, len(tree.buses) <= LABELLED_BUSES
    upstream, downstream = at[tree.links[:, 0]], at[tree.links[:, 1]]
    corners = np.column_stack([upstream[:, 0], downstream[:, 1]])
    axes.add_collection(LineCollection(list(np.stack([upstream, corners, downstream], axis=1)), colors="0.6", zorder=1))
    shown = np.full(len(at), band.centre)
    for node in sorted(np.union1d(0, plant.feeder.scored), key=lambda node: abs(voltages[node] - band.centre)):
        shown[tree.bus_of_node[node]] = voltages[node]
    size, rims = 130 if few else 12, np.full(len(at), 0.3)
    rims[tree.bus_of_node[[nodes[0] for nodes in plant.model.meters]]] = 1.3
    reach = 1.5 * band.half_width
    style: dict[str, Any] = {"vmin": band.centre - reach, "vmax": band.centre + reach, "cmap": "coolwarm"}
    dots = axes.scatter(at[:, 0], at[:, 1], c=shown, s=size, edgecolors="0.1", linewidths=rims.tolist(), **style)
    sites = at[tree.bus_of_node[[nodes[0] for nodes in plant.site_nodes]]]
    axes.scatter(sites[:, 0], sites[:, 1], s=3 * size, marker="s", facecolors="none", edgecolors="0.1")
    taps = (upstream + downstream)[tree.regulated] / 2
    axes.scatter(taps[:, 0], downstream[tree.regulated, 1], s=40, marker="D", color="0.1")
    for bus, (x, y) in zip(tree.buses, at, strict=True) if few else ():
        fontsize = 6 if len(str(bus)) < 3 else 4.5
        axes.text(x, y, str(bus), fontsize=fontsize, ha="center", va="center", parse_math=False)
    axes.margins(0.06, 0.15)
    axes.set_axis_off()
    if legend:
        bar = figure.colorbar(
            dots, ax=axes, location="bottom", shrink=0.8, pad=0.02, ticks=[band.low, band.centre, band.high]
        )
        marks = "Bold rim: inverter. Square: data center." + " Diamond: regulator." * bool(len(taps))
        bar.set_label(f"Voltage (p.u.). {marks}", fontsize=8)
