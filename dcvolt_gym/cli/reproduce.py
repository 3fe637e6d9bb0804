"""`dcvolt reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dcvolt_gym.cli.output import JsonFlag, print_json, print_table, tell
from dcvolt_gym.support.errors import InputError

UNITS = {"violation_rms": 1e-4, "violation_peak": 1e-2, "effort_rms": 1e-4}


def reproduce(
    traces: Annotated[Path | None, typer.Option(help="The recordings' folder. Default: the cache.")] = None,
    out: Annotated[Path | None, typer.Option(help="For the figures. Default: figures; none with --json.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Reproduce the paper's table and figures on its recordings."""
    from dcvolt_gym.loads.catalogue import recordings_dir
    from dcvolt_gym.paper.table import cases, measure, recorded_plant

    folder = traces or recordings_dir()
    missing = {case.name: case.missing_files(folder) for case in cases()}
    if all(missing.values()):
        wanted = ", ".join(dict.fromkeys(name for names in missing.values() for name in names))
        raise InputError(
            f"{folder} holds none of the paper's recordings ({wanted}). "
            "Get them with 'dcvolt trace fetch', or give their folder with --traces."
        )
    found = [case for case in cases() if not missing[case.name]]
    plants = {case.name: recorded_plant(case, folder) for case in found}
    rows = [row for case in found for row in measure(case, plants[case.name])]
    if as_json:
        print_json(rows)
    else:
        header = ["Case", "Policy", "Violation RMS", "paper", "Peak", "paper", "Effort RMS", "paper"]
        print_table("Ours beside the paper's. RMS in 1e-4 p.u., peak in 1e-2 p.u.", header, map(_cells, rows), 2)
    for name, files in missing.items():
        if files:
            tell(f"Missing: case {name} needs {' and '.join(files)} in {folder}. 'dcvolt trace fetch' gets it.")
    if out or not as_json:
        from dcvolt_gym.paper.figures import paper_figures
        from dcvolt_gym.plots.saving import save_figure

        for name, figure in paper_figures(plants, folder):
            save_figure(figure, path := (out or Path("figures")) / name)
            tell(f"Wrote {path}")


def _cells(row: dict[str, Any]) -> list[str]:
    cells = [row["case"], row["policy"]]
    for metric, unit in UNITS.items():
        published = (row["published"] or {}).get(metric)
        printed = "-" if published is None else f"{published / unit:.2f}"
        cells += [f"{row[metric] / unit:.2f}", "<0.01" if published == 0 and metric != "effort_rms" else printed]
    return cells
