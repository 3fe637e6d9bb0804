"""One policy's play in an engineer's terms, for `dcvolt run`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcvolt_gym.play.playing import Progress, Trial, mean_metrics
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.study.answer import NOTHING, Table
from dcvolt_gym.study.meters import (
    Extremes,
    ExtremesMeter,
    Flickermeters,
    MeterSet,
    highest_of,
    lowest_of,
    most_loaded_of,
    regulators_of,
)
from dcvolt_gym.support.arrays import Floats

METERED_EPISODES = 32  # meters take several times as long as the episodes that they watch
MOST_INVERTERS_SHOWN = 12

Readings = dict[str, Any]


def take_readings(trial: Trial, plant: Plant, progress: Progress | None = None) -> Readings:
    """Return the mean of each metric, and the keys that docs/study.md lists for `run --json`."""
    meters = MeterSet([ExtremesMeter, Flickermeters], METERED_EPISODES)
    means = mean_metrics(trial, plant, progress, meters)
    extremes = meters.extremes()
    return {
        **means,
        "loading_peak": means["loading_peak"] or None,
        "voltage_lowest_at": lowest_of(extremes).node if extremes else None,
        "voltage_highest_at": highest_of(extremes).node if extremes else None,
        "loading_peak_at": most_loaded_of(extremes).element if extremes else None,
        "sites": _sites(plant, meters.joined(Flickermeters)),
        "inverters": _inverters(plant, extremes[:1] if plant.varied else extremes),
    }


def grid_table(plant: Plant, plays: Mapping[str, Readings]) -> Table:
    """Tabulate the grid's readings. A column is left out where the physics or the feeder has nothing to put in it."""
    rows = [{"Policy": name, **_grid_cells(plant, readings)} for name, readings in plays.items()]
    header = [heading for heading in rows[0] if any(row[heading] != NOTHING for row in rows)]
    title = "The grid: means over the episodes, and the place where it was worst in any."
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


def _sites(plant: Plant, pst: Floats) -> list[Readings]:
    """Return each site's readings. On generated feeders the sites go by their numbers."""
    buses = range(1, pst.shape[1] + 1) if plant.varied else [site.bus for site in plant.scenario.sites]
    known = [levels[~np.isnan(levels)] for levels in pst.T]
    return [{"bus": bus, "pst": float(own.mean()) if len(own) else None} for bus, own in zip(buses, known, strict=True)]


def _inverters(plant: Plant, extremes: list[Extremes]) -> list[Readings]:
    if not extremes:
        return []
    peaks, ratings = np.max([episode.q_peak_mvar for episode in extremes], axis=0), extremes[0].ratings_mva
    return [
        {"bus": bus, "q_peak_var": peak * 1e6, "rating_va": round(rating * 1e6, 3) if rating < np.inf else None}
        for bus, peak, rating in zip(plant.scenario.inverter_buses, peaks.tolist(), ratings.tolist(), strict=True)
    ]


def _grid_cells(plant: Plant, readings: Readings) -> dict[str, str]:
    def placed(key: str, form: str) -> str:
        where = readings[f"{key}_at"]
        return f"{readings[key]:{form}} at {where}" if where and not readings["collapsed"] else NOTHING

    regulated = plant.scenario.physics == "ac" and regulators_of(plant.skeleton)
    cells = {
        "Lowest p.u.": "collapses" if readings["collapsed"] else placed("voltage_lowest", ".3f"),
        "Highest p.u.": placed("voltage_highest", ".3f"),
        "Losses": f"{readings['loss_share']:.1%}" if readings["loss_share"] else NOTHING,
        "Most loaded": placed("loading_peak", ".0%"),
        "Tap steps": f"{readings['tap_steps']:.1f}" if regulated else NOTHING,
    }
    for site in readings["sites"]:
        heading = f"Pst at {'site ' * plant.varied}{site['bus']}"
        cells[heading] = NOTHING if site["pst"] is None else f"{site['pst']:.2f}"
    return cells
