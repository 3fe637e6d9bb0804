"""A picture of a power trace."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcvolt_gym.loads.analysis import find_phases
from dcvolt_gym.loads.trace import SAMPLE_S, Trace
from dcvolt_gym.support.arrays import Floats

_MOST_POINTS = 20_000
_CYCLES_SHOWN = 3


def plot_trace(trace: Trace) -> Figure:
    """Draw the whole trace and, if it has a cycle, a close view with the compute phases shaded."""
    phases = find_phases(trace.power)
    figure = Figure(figsize=(10, 6 if phases else 3.5), layout="constrained")
    whole, *close = figure.subplots(2 if phases else 1, squeeze=False)[:, 0]
    _draw(whole, trace.power, 0)
    cycle = f"cycle {trace.cycle_s:.1f} s" if trace.cycle_s else "no regular cycle"
    whole.set_title(f"{trace.name}: {trace.devices} device{'s' * (trace.devices != 1)}, {cycle}", parse_math=False)
    if phases:
        regular = np.flatnonzero(phases.regular)
        first = min(regular[len(regular) // 2], max(len(phases.falls) - _CYCLES_SHOWN, 0))
        rises = phases.rises[first : first + _CYCLES_SHOWN + 1]
        start = max(rises[0] - (rises[1] - phases.falls[first]) // 2, 0)
        _draw(close[0], trace.power[start : rises[-1]], start)
        for rise, fall in zip(rises[:-1], phases.falls[first:], strict=False):
            close[0].axvspan(rise * SAMPLE_S, fall * SAMPLE_S, color="tab:orange", alpha=0.15, linewidth=0)
        close[0].set_title("A few cycles, with compute shaded")
    return figure


def _draw(axes: Axes, power: Floats, first_sample: int) -> None:
    if len(power) <= _MOST_POINTS:
        axes.plot((first_sample + np.arange(len(power))) * SAMPLE_S, power, linewidth=0.8)
    else:  # each stretch's lowest and highest value, so that no spike is lost
        starts = np.linspace(0, len(power), _MOST_POINTS // 2, endpoint=False).astype(np.int64)
        extremes = np.column_stack([np.minimum.reduceat(power, starts), np.maximum.reduceat(power, starts)])
        axes.plot((first_sample + starts.repeat(2)) * SAMPLE_S, extremes.ravel(), linewidth=0.8)
    axes.set(xlabel="Time (s)", ylabel="Power (W)" if power.min() >= 0 and power.max() > 2 else "Power (as logged)")
    axes.margins(x=0)
    axes.grid(alpha=0.3)
