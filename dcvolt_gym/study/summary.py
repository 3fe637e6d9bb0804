"""A study as plain data, for `--json`. docs/study.md lists the keys."""

from typing import Any

from dcvolt_gym.study.answer import answer, notes
from dcvolt_gym.study.hosting import Result, Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.sizing import size_of


def summary(study: Study) -> dict[str, Any]:
    return {
        "scenario": study.plant.scenario.name,
        "answer": answer(study),
        "notes": list(notes(study)),
        "size_mw": size_of(study.plant),
        "searched_mw": study.largest_mw,
        "band": list(study.plant.band),
        "limits": {limit: study.allowed.get(limit) for limit in LIMITS},
        "seed": study.seed,
        "episodes": study.episodes,
        "policies": {result.name: _entry(result) for result in study.results},
    }


def _entry(result: Result) -> dict[str, Any]:
    limit_sizes, own, setting, battery = result.limit_sizes, result.sizes.own.point, result.setting, result.storage
    return {
        "mw": result.mw,
        "limited_by": result.limited_by,
        "limited_at": result.sizes.limited_at,
        "limits_mw": {limit: limit_sizes[limit].mw if limit in limit_sizes else None for limit in LIMITS},
        "unreached": [limit for limit, bracket in limit_sizes.items() if not bracket.reached],
        "passes_with_no_site": result.first.held is not None,
        "validation_mw": result.validation_mw,
        "setting": setting._asdict() if setting.gain_share else {"margin": setting.margin},
        "passes": result.passes,
        "breaks": own.exceeded,
        "figures": {limit: None if own.collapsed else own.figures.get(limit) for limit in LIMITS},
        "storage": battery and {"mw": battery.mw, "mwh": battery.mwh, "table": battery.table},
        "inverters": result.rating and result.rating._asdict(),
    }
