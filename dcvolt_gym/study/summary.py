"""A study as plain data, for `--json`. docs/study.md lists the keys."""

from typing import Any

from dcvolt_gym.study.answer import answer, notes
from dcvolt_gym.study.hosting import Finding, Study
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
        "policies": {finding.name: _entry(finding) for finding in study.findings},
    }


def _entry(finding: Finding) -> dict[str, Any]:
    reaches, own, setting, battery = finding.reaches, finding.sizes.own.point, finding.setting, finding.storage
    return {
        "mw": finding.mw,
        "limited_by": finding.limited_by,
        "limited_at": finding.sizes.limited_at,
        "limits_mw": {limit: reaches[limit].mw if limit in reaches else None for limit in LIMITS},
        "unreached": [limit for limit, reach in reaches.items() if not reach.reached],
        "passes_with_no_site": finding.first.held is not None,
        "validation_mw": finding.validation_mw,
        "setting": setting._asdict() if setting.gain_share else {"margin": setting.margin},
        "passes": finding.passes,
        "breaks": own.exceeded,
        "figures": {limit: None if own.collapsed else own.figures.get(limit) for limit in LIMITS},
        "storage": battery and {"mw": battery.mw, "mwh": battery.mwh, "table": battery.table},
        "inverters": finding.rating and finding.rating._asdict(),
    }
