"""A study in words and tables, for the terminal and the report alike."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dcvolt_gym.control.rollout import nearest_agents
from dcvolt_gym.grid.flicker import WINDOW_S
from dcvolt_gym.study.hosting import Result, Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.meters import highest_of, lowest_of, scored_s
from dcvolt_gym.study.search import LimitSize, rounded
from dcvolt_gym.study.sizing import size_of

NOTHING = "-"


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def label(name: str) -> str:
    return "no support" if name == "none" else name


def megawatts(mw: float) -> str:
    return f"{mw:,.0f}" if mw >= 100 or not mw else f"{mw:#.3g}" if mw == rounded(mw) else f"{mw:.4g}"


def listed(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def answer(study: Study) -> str:
    """Return the study's answer in one sentence."""
    best, buses = study.best, list(dict.fromkeys(str(site.bus) for site in study.plant.scenario.sites))
    where = f"at bus {buses[0]}" if len(buses) == 1 else f"at buses {listed(buses)} together"
    if not best.mw:
        limits = dict.fromkeys(result.first.limit for result in study.results)
        start = "the smallest site tried" if any(result.first.held for result in study.results) else "no site at all"
        broken = f"the {' or '.join(limits)} limit" + f" ({best.sizes.limited_at})" * (len(limits) == 1)
        return f"No size can be given: even with {start}, the feeder breaks {broken} under every controller."
    size = f"{megawatts(best.mw)} MW {where} with {label(best.name)}"
    if best.limited_by:
        sentence = f"The feeder can host {size}, where {best.limited_by} sets the limit ({best.sizes.limited_at})"
    else:
        sentence = f"The feeder can host at least {size}: no limit was reached in the range searched"
    bare = next((result for result in study.results if result.name == "none" and result is not best), None)
    return f"{sentence}; with no support it can host {megawatts(bare.mw)} MW." if bare else f"{sentence}."


def verdict(study: Study) -> str:
    """Say which controllers pass at the scenario's own size."""
    passing = [label(result.name) for result in study.results if result.passes]
    start = f"The scenario's {megawatts(size_of(study.plant))} MW"
    if len(passing) == len(study.results) > 1:
        return f"{start} passes with every controller."
    return f"{start} passes with {listed(passing)}." if passing else f"{start} fails with every controller."


def notes(study: Study) -> Iterator[str]:
    results = study.results
    for limit in study.allowed:
        if names := [label(each.name) for each in results if each.limit_sizes[limit].held is None]:
            yield f"With {listed(names)}, the feeder breaks the {limit} limit even with no site."
    for result in results:
        tested = (point for point in result.sizes.points if point.split == "test" and not point.exceeded)
        if above := [point.mw for point in tested if point.mw > 1.1 * result.first.failed_mw]:
            yield (
                f"With {label(result.name)}, {megawatts(max(above))} MW passed although "
                f"{megawatts(result.first.failed_mw)} MW did not. A site must also pass while it grows or idles."
            )
        elif result.passes and result.mw < size_of(study.plant) <= study.largest_mw:
            yield f"With {label(result.name)}, the scenario's size passes only narrowly: a smaller one did not."
    if names := [label(result.name) for result in results if not result.limited_by]:
        top = megawatts(study.largest_mw)
        yield f"With {listed(names)}, no limit was reached up to {top} MW. Search further with --max-mw."
    if "flicker" in study.allowed and scored_s(study.plant) < WINDOW_S:
        yield f"Pst is defined over {WINDOW_S:g} s, and only {scored_s(study.plant):g} s of an episode are scored."
    yield from study.policy_notes


def size_table(study: Study) -> Table:
    rows = [
        [
            label(result.name),
            result.limited_by or "nothing",
            megawatts(result.mw),
            *(_limit_size(result.limit_sizes[limit]) for limit in study.allowed),
            NOTHING if result.name == "none" else f"{result.setting.margin:g}",
            result.sizes.limited_at or NOTHING,
        ]
        for result in study.results
    ]
    header = [
        "Controller",
        "Limited by",
        "MW",
        *(limit.capitalize() for limit in study.allowed),
        "Margin p.u.",
        "Where",
    ]
    return Table("The largest size within all limits, and within each, in MW", header, rows, 2)


def own_size_table(study: Study) -> Table:
    figures = [LIMITS[limit].figure for limit in study.allowed]
    header = ["Controller", "Breaks", *figures, "Lowest p.u.", "Highest p.u.", "Site MVAr", "Losses"]
    limits = ["limit", "", *(LIMITS[limit].show(allowed) for limit, allowed in study.allowed.items())]
    rows = [[label(result.name), _breaks(result), *_own_figures(study, result)] for result in study.results]
    rows.append([*limits, *(f"{edge:g}" for edge in study.plant.band), "", ""])
    return Table(f"At the scenario's {megawatts(size_of(study.plant))} MW", header, rows, 2)


def remedy_table(study: Study) -> Table:
    """The table has no rows if every controller passes."""
    rows = [[label(each.name), _storage(each), _rating(each)] for each in study.results if not each.passes]
    header = ["Controller", "Either storage", "Or inverters at the site"]
    return Table(f"The least with which {megawatts(size_of(study.plant))} MW would pass", header, rows, 3)


def _limit_size(bracket: LimitSize) -> str:
    return megawatts(bracket.mw) if bracket.reached else f"> {megawatts(bracket.mw)}"


def _breaks(result: Result) -> str:
    point = result.sizes.own.point
    return "voltage collapses" if point.collapsed else ", ".join(point.exceeded) or "nothing"


def _own_figures(study: Study, result: Result) -> list[str]:
    own, agents = result.sizes.own, sorted(set(nearest_agents(study.plant)))
    if own.point.collapsed:
        return [NOTHING] * (len(study.allowed) + 4)
    return [
        *(LIMITS[limit].show(own.point.figures[limit], rounded=True) for limit in study.allowed),
        f"{lowest_of(own.extremes).voltage:.3f}",
        f"{highest_of(own.extremes).voltage:.3f}",
        f"{max(episode.q_peak_mvar[agents].sum() for episode in own.extremes):.2f}",
        f"{own.loss_share:.1%}",
    ]


def _storage(result: Result) -> str:
    battery = result.storage
    return f"{battery.mw:.3g} MW, {battery.mwh:.2g} MWh" if battery else "no smoothing is enough"


def _rating(result: Result) -> str:
    if result.rating:
        return f"{result.rating.mva:.3g} MVA ({result.rating.added_mva:.3g} more)"
    return "no rating tried is enough" if result.rating_tried else NOTHING
