"""The report's pictures. Each is narrow enough to read on a phone."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dcvolt_gym.grid.drawing import draw_tree
from dcvolt_gym.sim.band import Band
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.detail import Detail
from dcvolt_gym.study.hosting import Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.sizing import size_of

WIDTH_IN = 4.4
# Okabe and Ito's, which readers who are colour-blind tell apart, after a grey.
COLOURS = ("#6b7480", "#e69f00", "#56b4e9", "#cc79a7", "#009e73", "#0072b2", "#d55e00", "#000000")
LOW, HIGH, INK, BAND, ALARM = "#0072b2", "#d55e00", "#1b2330", "#e4f3ea", "#b3261e"
STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3af",
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
    "svg.hashsalt": "dcvolt",  # so that the same study gives the same file
}
HEADROOM = 2.5  # a limit's chart ends at this many times the limit
MOST_VECTOR_LINKS = 2000

Span = tuple[float, float]


def colour_of(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def limit_figure(study: Study, name: str) -> Figure:
    """Plot one limit's figure against size, with a point for each size that was played on test episodes."""
    figure, (axes,) = _figure(3.0)
    limit, allowed, own_mw = LIMITS[name], study.allowed[name] * LIMITS[name].scale, size_of(study.plant)
    highest = 0.0
    for number, result in enumerate(study.results):
        points = [point for point in result.sizes.points if point.split == "test" and not point.collapsed]
        curve = np.reshape(sorted((point.mw, point.figures[name] * limit.scale) for point in points), (-1, 2))
        axes.plot(*curve.T, ".-", color=colour_of(number), linewidth=1.4, markersize=4)
        highest = max(highest, curve[:, 1].max(initial=0.0))
    widest = 1.2 * max(result.limit_sizes[name].mw for result in study.results) or study.largest_mw
    top = max(min(1.05 * highest, (1.4 if limit.smooth else HEADROOM) * allowed), 1.2 * allowed) or highest or 1.0
    axes.set(xlim=(0, max(widest, min(1.05 * own_mw, 2 * widest))), ylim=(-0.02 * top, top), xlabel="Size, MW")
    axes.set_ylabel(f"{limit.figure}, {limit.unit}" if limit.unit else limit.figure)
    axes.axhline(allowed, color=ALARM, linestyle="--", linewidth=1)
    axes.axvline(own_mw, color=INK, linestyle=":", linewidth=1)
    return figure


def profile_figure(plant: Plant, detail: Detail, span: Span) -> Figure:
    """Plot every bus's voltage at the two worst moments: its lowest phase at one, and its highest at the other."""
    figure, (axes,) = _figure(3.0)
    feeder, tree = plant.feeder, draw_tree(plant.feeder)
    lowest, highest = detail.moments
    substation = np.flatnonzero(tree.places[tree.bus_of_node, 0] == 0)
    nodes = np.union1d(feeder.scored, substation[highest.voltages[substation] > 0.5])  # no neutrals
    sites, along = tree.bus_of_node[[own[0] for own in plant.site_nodes]], tree.places[:, 0]
    for moment, pick, colour in ((highest, np.fmax, HIGH), (lowest, np.fmin, LOW)):
        voltages = np.full(len(tree.buses), np.nan)
        pick.at(voltages, tree.bus_of_node[nodes], moment.voltages[nodes])
        segments = list(np.stack([along[tree.links], voltages[tree.links]], axis=2))
        many = len(segments) > MOST_VECTOR_LINKS
        axes.add_collection(LineCollection(segments, colors=colour, linewidths=0.6 if many else 1.3, rasterized=many))
        axes.plot(along[sites], voltages[sites], "s", color=colour, markeredgecolor=INK)
    _show_band(axes, plant.band, span)
    axes.set(xlabel="Lines from the substation", xlim=(0, 1.04 * along.max()))
    axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def episode_figure(plant: Plant, detail: Detail, span: Span, q_span: Span) -> Figure:
    figure, (load, voltage, q) = _figure(4.4, (1, 1.8, 1))
    series = detail.series
    assert series is not None
    load.plot(series.time_s, series.draw_mw, color=INK, linewidth=0.9)
    load.set(ylabel="Draw, MW", ylim=(0, 1.1 * series.draw_mw.max() or 1.0))
    voltage.plot(series.time_s, series.highest, color=HIGH, linewidth=0.9)
    voltage.plot(series.time_s, series.lowest, color=LOW, linewidth=0.9)
    _show_band(voltage, plant.band, span)
    q.plot(series.time_s, series.q_mvar, color=INK, linewidth=0.9)
    q.set(ylabel="Site MVAr", xlabel="Time, s", ylim=q_span)
    q.axhline(0, color=STYLE["axes.edgecolor"], linewidth=0.5, zorder=0)
    figure.align_ylabels()
    return figure


def _figure(height_in: float, panels: tuple[float, ...] = (1,)) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    return figure, list(figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=panels)[:, 0])


def _show_band(axes: Any, band: Band, span: Span) -> None:
    axes.axhspan(*band, color=BAND, zorder=0)
    axes.set(ylabel="Voltage, p.u.", ylim=span)
