"""`dcvolt leaderboard`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcvolt_gym.cli.output import JsonFlag, OverwriteFlag, print_fitting, print_json, print_wrapped, tell

if TYPE_CHECKING:
    from dcvolt_gym.bench.report.standings import Board

TablesFlag = Annotated[bool, typer.Option("--tables", help="Print each task's table too.")]


def leaderboard(
    results: Annotated[
        list[Path] | None, typer.Argument(help="Result files, or folders of them. Default: the published ones.")
    ] = None,
    published: Annotated[bool, typer.Option("--published", help="Put the published results beside them.")] = False,
    against: Annotated[str, typer.Option(metavar="POLICY", help="For the paired differences.")] = "tuned-droop",
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where to write.")] = Path("leaderboard"),
    overwrite: OverwriteFlag = False,
    tables: TablesFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Rank result files, as Markdown, CSV and a page. Nothing that they name is run."""
    from dcvolt_gym.bench.report.leaderboard import CSV, MARKDOWN, PAGE, check_place, locked_folder, write_leaderboard
    from dcvolt_gym.bench.report.standings import standings
    from dcvolt_gym.bench.results.files import PUBLISHED, read_entries
    from dcvolt_gym.bench.results.merge import merge

    entries = merge(read_entries([PUBLISHED] * (published or not results) + (results or [])))
    board = standings(entries, against)
    with locked_folder(out):
        check_place(out, overwrite=overwrite)
        write_leaderboard(out, board, entries)
    if as_json:
        print_json(board)
    else:
        print_board(board, tables=tables)
    (tell if as_json else print_wrapped)(f"The page is {out / PAGE}, beside {MARKDOWN} and {CSV}.")


def print_board(board: "Board", *, tables: bool) -> None:
    """Print each ranking, and a task's own table if it is asked for, is the user's own, or is all that there is."""
    from dcvolt_gym.bench.report import tables as report
    from dcvolt_gym.sim.suites import PUBLISHED_FEEDERS, default_suites

    ranked = [suite for suite in board["suites"] if any(row["suites"][suite]["score"] for row in board["entries"])]
    hidden = [*default_suites(), PUBLISHED_FEEDERS] if ranked and not tables else []
    shown = [name for name, facts in board["tasks"].items() if facts["suite"] not in hidden]
    print_wrapped(report.episodes_line(board) + f" {report.UNITS}" * bool(shown))
    print()
    for task in shown:
        print_fitting([report.task_table(board, task)])
    told: list[str] = []
    for suite in ranked:
        print_fitting(report.ranking_layouts(board, suite))
        for note in (notes := report.unranked_notes(board, suite)):
            print_wrapped(note)
        told += notes
    if not ranked:
        print_wrapped("A rank needs every task of a ranked suite, as in --suite field.")
    for note in report.task_notes(board, told):
        print_wrapped(note)
    unclaimed = [row for row in board["entries"] if not row["track_claimed"] and not row["shipped"]]
    for track in ("local", "central"):
        found = [row["policy"] for row in unclaimed if row["track"] == track]
        if found:
            print_wrapped(f"The check found {track}, with no track claimed: {', '.join(found)}")
    if len(shown) < len(board["tasks"]):
        print_wrapped("--tables prints each task's figures.")
