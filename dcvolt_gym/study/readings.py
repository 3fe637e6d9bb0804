"""One policy's play in an engineer's terms, for `dcvolt run`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcvolt_gym.control.rollout import Recorder, Trajectory
from dcvolt_gym.play.playing import Progress, Trial, mean_metrics
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.study.answer import NOTHING, Table
from dcvolt_gym.study.loading import LoadingMeter
from dcvolt_gym.study.meters import (
    HIGH,
    LOW,
    STEP_WINDOW_S,
    InverterMeter,
    MeterSet,
    SiteMeter,
    VoltageMeter,
    regulators_of,
)

METERED_EPISODES = 32  # meters take longer than the episodes that they watch
MOST_INVERTERS_SHOWN = 12

Readings = dict[str, Any]


def take_readings(
    trial: Trial, plant: Plant, progress: Progress | None = None, trajectories: list[Trajectory] | None = None
) -> Readings:
    """Return the mean of each metric, and the keys that docs/study.md lists for `run --json`, all from one play.

    The first episode is added to `trajectories`, if they are given.
    """
    voltages, sites, inverters, loading = VoltageMeter(plant), SiteMeter(), InverterMeter(), LoadingMeter()
    is_rated = plant.scenario.physics == "ac" and plant.skeleton.feeder.rated
    meters = MeterSet([voltages, sites, inverters, *([loading] if is_rated else [])], METERED_EPISODES)
    firsts: list[tuple[Plant, Recorder]] = []

    def watcher(simulator: Simulator) -> Callable[[], None] | None:
        if not (read := meters(simulator)) or firsts:
            return read
        recorder = Recorder(simulator)

        def watch() -> None:
            if not firsts:
                firsts.append((simulator.plant_of(0), recorder))
            read()
            if trajectories is not None:
                recorder()

        return watch

    means = mean_metrics(trial, plant, progress, watcher)
    (first, recorder), names, is_read = firsts[0], plant.skeleton.feeder.node_names, bool(voltages.cases)
    if trajectories is not None:
        trajectories.append(recorder.trajectory())
    return {
        **means,
        "loading_peak": means["loading_peak"] or None,
        "loading_highest": max(loading.peaks.values(), default=None),
        "voltage_lowest_at": names[voltages.extremes[LOW].argmin()] if is_read else None,
        "voltage_highest_at": names[voltages.extremes[HIGH].argmax()] if is_read else None,
        "loading_peak_at": max(loading.peaks, key=loading.peaks.__getitem__, default=None),
        "sites": _sites(plant, sites),
        "inverters": _inverters(plant, first, inverters) if is_read else [],
    }


def grid_table(plant: Plant, plays: Mapping[str, Readings]) -> Table:
    """Tabulate the grid's readings. A column is left out where the physics or the feeder has nothing to put in it."""
    rows = [{"Policy": name, **_grid_cells(plant, readings)} for name, readings in plays.items()]
    header = [heading for heading in rows[0] if any(row[heading] != NOTHING for row in rows)]
    title = "The grid: means over the episodes, but for the highest loading, and the place where it was worst in any."
    return Table(title, header, [[row[heading] for heading in header] for row in rows])


def inverter_table(plant: Plant, plays: Mapping[str, Readings]) -> Table:
    """Tabulate each inverter's largest reactive power. Of many, only those that gave the most are shown."""
    played = {name: readings["inverters"] for name, readings in plays.items() if readings["inverters"]}
    inverters = list(zip(*played.values(), strict=True))
    by_peak = sorted(range(len(inverters)), key=lambda at: -max(each["q_peak_var"] for each in inverters[at]))
    rows = []
    for own in (inverters[at] for at in sorted(by_peak[:MOST_INVERTERS_SHOWN])):
        rating = own[0]["rating_va"]
        peaks = [f"{peak / 1e6:.2f}" + (f" {peak / rating:4.0%}" if rating else "") for peak in _peaks(own)]
        rows.append([str(own[0]["bus"]), "unlimited" if rating is None else f"{rating / 1e6:.2f}", *peaks])
    title = "Each inverter's largest MVAr, and its share of the rating"
    if plant.varied:
        title += ", on the first episode's feeder"
    if len(rows) < len(inverters):
        title += f": the {len(rows)} largest of {len(inverters)}"
    return Table(f"{title}.", ["Inverter" if plant.varied else "Bus", "Rating MVA", *played], rows)


def _peaks(inverter: tuple[Readings, ...]) -> list[float]:
    return [each["q_peak_var"] for each in inverter]


def _sites(plant: Plant, meter: SiteMeter) -> list[Readings]:
    """Return each site's means over the episodes. On generated feeders the sites go by their numbers."""
    figures = {"pst": meter.pst(plant), "step": meter.step(), "ramp_mw": meter.ramp_mw(STEP_WINDOW_S)}
    buses = range(1, figures["pst"].shape[1] + 1) if plant.varied else [site.bus for site in plant.scenario.sites]
    return [
        {"bus": bus}
        | {key: None if np.isnan(own[:, at]).all() else float(np.nanmean(own[:, at])) for key, own in figures.items()}
        for at, bus in enumerate(buses)
    ]


def _inverters(plant: Plant, first: Plant, meter: InverterMeter) -> list[Readings]:
    """`first` is the first episode's plant, which alone counts where each episode has its own."""
    base_va = first.feeder.base_mva * 1e6
    peaks, ratings = meter.peaks[: 1 if plant.varied else None].max(axis=0) * base_va, first.ratings * base_va
    return [
        {"bus": bus, "q_peak_var": peak, "rating_va": round(rating, 3) if rating < np.inf else None}
        for bus, peak, rating in zip(plant.scenario.inverter_buses, peaks.tolist(), ratings.tolist(), strict=True)
    ]


def _grid_cells(plant: Plant, readings: Readings) -> dict[str, str]:
    def placed(key: str, form: str, place: str = "") -> str:
        where = readings[f"{place or key}_at"]
        return f"{readings[key]:{form}} at {where}" if where and not readings["collapsed"] else NOTHING

    regulated = plant.scenario.physics == "ac" and regulators_of(plant.skeleton)
    cells = {
        "Lowest p.u.": "collapses" if readings["collapsed"] else placed("voltage_lowest", ".3f"),
        "Highest p.u.": placed("voltage_highest", ".3f"),
        "Losses": f"{readings['loss_share']:.1%}" if readings["loss_share"] else NOTHING,
        "Most loaded": placed("loading_highest", ".0%", "loading_peak"),
        "Tap steps": f"{readings['tap_steps']:.1f}" if regulated else NOTHING,
    }
    for site in readings["sites"]:
        for key, heading, form in (("pst", "Pst", ".2f"), ("step", "Step", ".1%"), ("ramp_mw", "MW in 1 s", ".2f")):
            figure = NOTHING if site[key] is None else f"{site[key]:{form}}"
            cells[f"{heading} at {'site ' * plant.varied}{site['bus']}"] = figure
    return cells
