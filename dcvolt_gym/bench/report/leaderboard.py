"""Writing a leaderboard: Markdown, CSV, and one page that needs no network."""

import base64
import hashlib
import re
import tomllib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from jinja2 import Environment, StrictUndefined

from dcvolt_gym.bench.report.standings import Board
from dcvolt_gym.bench.report.tables import board_csv, board_markdown, episodes_line
from dcvolt_gym.bench.results.files import Entry
from dcvolt_gym.sim.suites import short_name
from dcvolt_gym.support.locking import locked
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.writing import refuse_to_overwrite, write_atomically

PAGE, MARKDOWN, CSV = "index.html", "leaderboard.md", "leaderboard.csv"
_PARTS = Path(__file__).with_name("page")
_MARKS = {
    PAGE: b'name="generator" content="dcvolt-gym"',
    MARKDOWN: rb"# Leaderboard\n\n(Seed|Means of) \d",
    CSV: b'"policy","track"',
}


def locked_folder(folder: Path) -> AbstractContextManager[None]:
    """Whoever writes results or a leaderboard holds the folder from the first read to the last write."""
    return locked(folder / ".dcvolt.lock", folder)


def check_place(folder: Path, *, overwrite: bool) -> None:
    """An earlier leaderboard is replaced freely, since results make it again. Any other file is not."""
    for name, mark in _MARKS.items():
        path = folder / name
        if not path.is_file() or not re.search(mark, path.read_bytes()):
            refuse_to_overwrite(path, overwrite=overwrite)


def write_leaderboard(folder: Path, board: Board, entries: Sequence[Entry]) -> None:
    write_atomically(folder / MARKDOWN, board_markdown(board))
    write_atomically(folder / CSV, board_csv(board))
    write_atomically(folder / PAGE, _page(board, entries))


def _page(board: Board, entries: Sequence[Entry]) -> str:
    template, style, *scripts = (
        (_PARTS / name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "charts.js", "page.js")
    )
    script = "\n".join(scripts)
    excerpts = {
        entry.policy: {name: t.outcome.excerpt.model_dump() for name, t in entry.tasks.items() if t.outcome.excerpt}
        for entry in entries
    }
    data = {"order": list(board["tasks"]), "ranked": list(board["suites"]), "excerpts": excerpts}
    environment = Environment(autoescape=True, undefined=StrictUndefined, keep_trailing_newline=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "sort_keys": True}
    return environment.from_string(template).render(
        episodes=episodes_line(board),
        glossary=_glossary(board, entries),
        data={**board, **data, "costs": {entry.policy: _episode_costs(entry) for entry in entries}},
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _episode_costs(entry: Entry) -> dict[str, list[float]]:
    """List each task's episode costs in 1e-4 p.u., as means over the training seeds."""
    runs = {name: [run["cost"] for run in entry.tasks[name].outcome.runs] for name in entry.with_status("ok")}
    return {name: (1e4 * np.mean(costs, axis=0)).round(2).tolist() for name, costs in runs.items()}


def _glossary(board: Board, entries: Sequence[Entry]) -> dict[str, dict[str, str]]:
    """Write a line for each task and each policy on the board."""
    known = tomllib.loads(shipped("benchmarks", "glossary.toml").read_text(encoding="utf-8"))
    tasks = {}
    for name in board["tasks"]:
        base, mark, variant = re.split("([:@]|$)", name, maxsplit=1)
        varied = {":": f" Variant: {variant}.", "@": f" Driven by the recording {variant}.", "": ""}[mark]
        tasks[short_name(name)] = known["tasks"].get(base, "A scenario supplied by the user.") + varied
    lines = {
        each.policy: known["policies"].get(each.shipped, f"A user's policy, from: {each.command.split(' --split ')[0]}")
        for each in entries
    }
    return {"Tasks": tasks, "Policies": {row["policy"]: lines[row["policy"]] for row in board["entries"]}}
