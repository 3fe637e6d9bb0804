"""A study as plain data, for `--json`. docs/study.md lists the keys."""

from typing import Any

from dcvolt_gym.study.answer import answer, notes
from dcvolt_gym.study.hosting import Result, Study
from dcvolt_gym.study.limits import LIMITS
from dcvolt_gym.study.provenance import Provenance
from dcvolt_gym.study.remedies import KINDS, Remedy
from dcvolt_gym.study.sizing import size_of


def summary(study: Study, origin: Provenance) -> dict[str, Any]:
    return {
        "scenario": study.plant.scenario.name,
        "answer": answer(study),
        "notes": [*notes(study), *origin.notices],
        "size_mw": size_of(study.plant),
        "searched_mw": study.largest_mw,
        "band": list(study.plant.band),
        "extreme": list(study.plant.scenario.limits.extreme),
        "limits": {limit: study.allowed.get(limit) for limit in LIMITS},
        "exempt": [exemption._asdict() for exemption in study.exemptions],
        "load_scales": [case.exact.scenario.load_scale for case in study.cases],
        "screened": any(case.is_screened for case in study.cases),
        "seed": study.seed,
        "episodes": study.episodes,
        "version": origin.version,
        "inputs": origin.hashes(study.policies.values()),
        "policies": {result.name: _entry(result) for result in study.results},
    }


def _entry(result: Result) -> dict[str, Any]:
    sizes, own, setting, held = result.limit_sizes, result.sizes.own.point, result.setting, result.first.held
    return {
        "mw": result.mw,
        "limited_by": result.limited_by,
        "limited_at": result.limited_at and result.limited_at.words,
        "limits_mw": {limit: sizes[limit].mw if limit in sizes else None for limit in LIMITS},
        "unreached": [limit for limit, size in sizes.items() if not size.reached],
        "passes_with_no_site": held is not None,
        "standing_mvar": held and held.standing_mvar,
        "validation_mw": result.validation_mw,
        "setting": setting._asdict() if setting.gain_share else {"margin": setting.margin},
        "passes": result.passes,
        "breaks": own.exceeded,
        "figures": {limit: None if own.collapsed else own.figures.get(limit) for limit in LIMITS},
        **{kind: _remedy(result.remedies.get(kind)) for kind in KINDS},
        "limits_left": {kind: list(remedy.left) for kind, remedy in result.remedies.items() if remedy.left},
    }


def _remedy(remedy: Remedy | None) -> dict[str, Any] | None:
    if remedy is None or not remedy.is_found:
        return None
    changes = {"table": remedy.table, "ratings_mva": remedy.ratings_mva}
    return {**remedy.figures, **{key: change for key, change in changes.items() if change}}
