"""The study's report: one page that needs no network and no scripts."""

import base64
import io
import os
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from dcvolt_gym.study import answer, charts
from dcvolt_gym.study.assumptions import assumptions
from dcvolt_gym.study.hosting import Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.provenance import Provenance
from dcvolt_gym.study.sizing import size_of
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.writing import refuse_to_overwrite, write_atomically

PAGE = "index.html"
_PARTS = Path(__file__).with_name("page")
_MARK = b'name="generator" content="dcvolt study"'


def check_place(folder: Path, *, overwrite: bool) -> None:
    """Check before the work that the report can be written. Only an earlier report is replaced freely."""
    page = folder / PAGE
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK) or page.is_dir():
        raise InputError(f"Cannot write {page}. Give --out a folder that you can write in.")
    if not page.is_file() or _MARK not in page.read_bytes():
        refuse_to_overwrite(page, overwrite=overwrite)


def write_report(folder: Path, study: Study, origin: Provenance) -> Path:
    template, style = ((_PARTS / name).read_text(encoding="utf-8") for name in ("report.html", "report.css"))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    with matplotlib.rc_context(charts.STYLE):
        pictures = {"limits": _limit_pictures(study), "details": _details(study)}
    page = environment.from_string(template).render(
        style=style,
        name=study.plant.scenario.name,
        own_mw=answer.megawatts(size_of(study.plant)),
        answer=answer.answer(study),
        verdict=answer.verdict(study),
        notes=[*answer.notes(study), *origin.notices],
        origin=origin,
        exempt=answer.exempt_table(study),
        sizes=answer.size_table(study),
        own_size=answer.own_size_table(study),
        remedies=answer.remedy_table(study),
        assumptions=assumptions(study, origin),
        **_bars(study),
        **pictures,
    )
    write_atomically(folder / PAGE, page + "\n")
    return folder / PAGE


def _bars(study: Study) -> dict[str, Any]:
    """Lay out the bar chart of sizes, with lengths in percent of its width."""
    whole = 1.03 * max(study.best.mw, size_of(study.plant))
    bars = [
        {
            "name": answer.label(result.name),
            "colour": charts.colour_of(number),
            "length": round(100 * result.mw / whole, 2),
            "mw": answer.megawatts(result.mw),
            "limit": result.limited_by or "or more",
        }
        for number, result in enumerate(study.results)
    ]
    return {"bars": bars, "own_length": round(100 * size_of(study.plant) / whole, 2)}


def _limit_pictures(study: Study) -> list[dict[str, str]]:
    return [
        {"name": name, "figure": LIMITS[name].figure, "picture": _embedded(charts.limit_figure(study, name))}
        for name in study.allowed
    ]


def _details(study: Study) -> list[dict[str, Any]]:
    """Draw the first controller and the best one in detail, on the same scales."""
    pair = {each.name: each.sizes.shown for each in (study.results[0], study.best)}
    shown = {name: detail for name, detail in pair.items() if not detail.point.collapsed}
    moments = [moment for each in shown.values() for moment in each.moments]
    span = _around([*study.plant.band, *(moment.voltage for moment in moments)])
    q_span = _around([0.0, *(q for each in shown.values() if each.series for q in each.series.q_mvar)])
    return [
        {
            "name": answer.label(name),
            "mw": answer.megawatts(detail.point.mw),
            "is_own": detail.point.mw == size_of(study.plant),
            "lowest": detail.moments[0],
            "highest": detail.moments[1],
            "loading": detail.point.figures.get("loading"),
            "loaded": detail.point.places.get("loading"),
            "profile": _embedded(charts.profile_figure(study.plant, detail, span)),
            "episode": _embedded(charts.episode_figure(study.plant, detail, span, q_span)),
        }
        for name, detail in shown.items()
    ]


def _around(values: list[float]) -> charts.Span:
    room = 0.08 * (max(values) - min(values)) or 1.0
    return min(values) - room, max(values) + room


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
