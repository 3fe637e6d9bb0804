"""The site's sidebar. It stands here so that the Markdown holds nothing that a repository browser cannot show."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

# A page that is missing here fails the build.
SECTIONS = {
    "Tutorials": "tutorial-agent own-data",
    "How-to": "environments policies training libraries leaderboard study stability upgrading",
    "Background": "tasks batteries model limits speed glossary",
    "Reference": "api commands scenarios feeders opendss logs results",
    "Development": "../CONTRIBUTING architecture",
}
SUBPAGES = {
    "docs/training": ["/baselines/**"],
    "docs/leaderboard": ["Published results </benchmarks/results/leaderboard>"],
}


def _toctree(entries: list[str], option: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", option, *entries, "```", ""])


def _add_toctrees(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, names in SECTIONS.items():
            source[0] += _toctree([f"docs/{name}" for name in names.split()], f":caption: {caption}")
    elif page in SUBPAGES:
        source[0] += _toctree(SUBPAGES[page], ":glob:")


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copyfile(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_toctrees)
    app.connect("build-finished", _write_index)
