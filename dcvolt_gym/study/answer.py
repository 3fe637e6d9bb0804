"""A study in words and tables, for the terminal and the report alike."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple

from dcvolt_gym.grid.flicker import WINDOW_S
from dcvolt_gym.study.hosting import Result, Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.meters import scored_s
from dcvolt_gym.study.remedies import KINDS, Remedy
from dcvolt_gym.study.remedy_figures import HIGHEST_C_RATE
from dcvolt_gym.study.search import LimitSize, rounded
from dcvolt_gym.study.sizing import size_of

PARKED_SHARE = 0.5  # of the rating, on average
MOST_EXEMPT_SHOWN = 5  # of each limit, in the terminal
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
        broken = f"the {' or '.join(limits)} limit" + f" ({_where(best)})" * (len(limits) == 1)
        return f"No size can be given: even with {start}, the feeder breaks {broken} under every controller."
    size = f"{megawatts(best.mw)} MW {where} with {label(best.name)}"
    if best.limited_by:
        sentence = f"The feeder can host {size}, where {best.limited_by} sets the limit ({_where(best)})"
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
    yield from _on_exemptions(study)
    if names := [label(each.name) for each in results if each.limited_at and each.limited_at.is_service]:
        yield (
            f"With {listed(names)}, the size is set at a house's service, and not on the primary feeder. A new service "
            "transformer or drop may lift that limit, and --primary-only shows by how much."
        )
    for result in results:
        if (held := result.first.held) and abs(held.standing_share) >= PARKED_SHARE:
            yield (
                f"With {label(result.name)}, {megawatts(result.mw)} MW rests on the sites' inverters standing at "
                f"{abs(held.standing_share):.0%} of their rating on average, as a capacitor bank or a reactor would."
                + ' start = "zero" shows what it does from rest.'
                * (study.plant.scenario.inverters.start != "zero")
            )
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
    if any(remedy.figures.get("is_product") is False for each in results for remedy in each.remedies.values()):
        yield (
            f"A remedy marked 'no product' is no battery that exists: those made for power reach about "
            f"{HIGHEST_C_RATE:g}C. It takes supercapacitors or a flywheel, or a battery with more energy."
        )
    yield from study.warnings


def _on_exemptions(study: Study) -> Iterator[str]:
    counts = Counter(limit for limit, _ in dict.fromkeys(each[:2] for each in study.exemptions))
    if counts:
        places = listed([f"the {limit} limit at {count:,} place{'s' * (count > 1)}" for limit, count in counts.items()])
        nearly = ", with the services that nearly do" * bool(getattr(study.plant.feeder, "service_buses", ()))
        yield f"With no site the feeder already breaks {places}{nearly}. That is exempt unless a site worsens it."


def size_table(study: Study) -> Table:
    rows = [
        [
            label(result.name),
            result.limited_by or "nothing",
            megawatts(result.mw),
            *(_limit_size(result.limit_sizes[limit]) for limit in study.allowed),
            NOTHING if result.name == "none" else f"{result.setting.margin:g}",
            f"{round(result.first.held.standing_mvar, 2) + 0.0:.2f}" if result.first.held else NOTHING,
            _where(result) or NOTHING,
        ]
        for result in study.results
    ]
    header = [
        "Controller",
        "Limited by",
        "MW",
        *(limit.capitalize() for limit in study.allowed),
        "Margin p.u.",
        "Standing MVAr",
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
    rows = [
        [label(result.name), kind.replace("_", " "), _takes(remedy), _as_toml(remedy)]
        for result in study.results
        for kind in KINDS
        if (remedy := result.remedies.get(kind))
    ]
    header = ["Controller", "Remedy", "It takes", "For the scenario"]
    return Table(
        f"The least of each remedy, alone, with which {megawatts(size_of(study.plant))} MW passes", header, rows, 4
    )


def exempt_table(study: Study, most: int | None = None) -> Table:
    """The table has the worst places of each limit first, and at most so many of each."""
    rows, counts, is_scaled = [], Counter[str](), len(study.cases) > 1
    for each in study.exemptions:
        counts[each.limit] += 1
        if most is None or counts[each.limit] <= most:
            form = {"loading": ".0%", "taps": ".1f"}.get(each.limit, ".3f")
            figures = [f"{each.without_site:{form}}", f"{each.allowed:{form}}", *[f"{each.load_scale:g}"] * is_scaled]
            rows.append([each.limit, each.at, *figures])
    part = f": {len(rows)} of {counts.total():,}, and the report has all" * (len(rows) < counts.total())
    header = ["Limit", "Where", "With no site", "Allowed", *["Load scale"] * is_scaled]
    return Table(f"Exempt, unless a site makes it worse{part}", header, rows, 2)


def _where(result: Result) -> str:
    return result.limited_at.words if result.limited_at else ""


def _limit_size(bracket: LimitSize) -> str:
    return megawatts(bracket.mw) if bracket.reached else f"> {megawatts(bracket.mw)}"


def _breaks(result: Result) -> str:
    point = result.sizes.own.point
    return "voltage collapses" if point.collapsed else ", ".join(point.exceeded) or "nothing"


def _own_figures(study: Study, result: Result) -> list[str]:
    own = result.sizes.own
    if own.point.collapsed:
        return [NOTHING] * (len(study.allowed) + 4)
    return [
        *(LIMITS[limit].show(own.point.figures[limit], rounded=True) for limit in study.allowed),
        *(f"{moment.voltage:.3f}" for moment in own.moments),
        f"{own.q_peak_mvar:.2f}",
        NOTHING if own.loss_share is None else f"{own.loss_share:.1%}",
    ]


def _takes(remedy: Remedy) -> str:
    figures = remedy.figures
    if not remedy.is_found:
        return f"not tried: {remedy.untried}" if remedy.untried else f"none is enough: {listed(remedy.left)} left"
    parts = []
    if "mvar" in figures:
        parts.append(f"{figures['mvar']:.3g} MVAr")
    if remedy.ratings_mva:
        parts.append(f"{figures['mva']:.3g} MVA of inverter ({figures['added_mva']:.3g} more)")
    if "c_rate" in figures:
        rate = f"{megawatts(rounded(figures['c_rate']))}C" + " (no product)" * (not figures["is_product"])
        parts += [f"{figures['mw']:.3g} MW", f"{figures['mwh']:.2g} MWh", rate]
    if "cycles_per_day" in figures:
        parts.append(f"{megawatts(rounded(figures['cycles_per_day']))} cycles a day")
    for key, verb in (("loss", "loses"), ("burnt", "burns")):
        if f"{key}_share" in figures:
            daily = megawatts(rounded(figures[f"{key}_mwh_per_day"]))
            parts.append(f"{verb} {daily} MWh a day ({figures[f'{key}_share']:.1%} of the load)")
    if mwh := figures.get("product_mwh"):
        return f"{', '.join(parts)}\nA {HIGHEST_C_RATE:g}C battery of {mwh:.2g} MWh passes too."
    return ", ".join(parts)


def _as_toml(remedy: Remedy) -> str:
    """Write the lines that go under `[[sites]]`, and a rating's under `[inverters]`."""

    def line(key: str, value: Any) -> str:
        return (
            f"{key} = {{ {', '.join(starmap(line, value.items()))} }}"
            if isinstance(value, dict)
            else f"{key} = {value}"
        )

    keys = remedy.site_keys | ({"ratings_mva": list(remedy.ratings_mva)} if remedy.ratings_mva else {})
    return "\n".join(starmap(line, keys.items())) or NOTHING
