"""`dcvolt leaderboard`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcvolt_gym.cli.output import JsonFlag, OverwriteFlag, print_json, print_table, tell

if TYPE_CHECKING:
    from dcvolt_gym.bench.report.standings import Board


def leaderboard(
    results: Annotated[
        list[Path] | None, typer.Argument(help="Result files, or folders of them. Default: the published ones.")
    ] = None,
    published: Annotated[bool, typer.Option("--published", help="Put the published results beside them.")] = False,
    against: Annotated[str, typer.Option(metavar="POLICY", help="For the paired differences.")] = "tuned-droop",
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where to write.")] = Path("leaderboard"),
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Rank result files, as Markdown, CSV and a page. Nothing that they name is run."""
    from dcvolt_gym.bench.report.leaderboard import CSV, MARKDOWN, PAGE, check_place, write_leaderboard
    from dcvolt_gym.bench.report.standings import standings
    from dcvolt_gym.bench.results.files import PUBLISHED, read_entries
    from dcvolt_gym.bench.results.merge import merge

    entries = merge(read_entries([PUBLISHED] * (published or not results) + (results or [])))
    board = standings(entries, against)
    check_place(out, overwrite=overwrite)
    write_leaderboard(out, board, entries)
    if as_json:
        print_json(board)
    else:
        print_ranking(board)
    (tell if as_json else print)(f"The page is {out / PAGE}, beside {MARKDOWN} and {CSV}.")


def print_ranking(board: "Board") -> None:
    from dcvolt_gym.bench.report.tables import ranking_table, unranked_notes
    from dcvolt_gym.bench.suites import RANKED

    if any(facts["suite"] == RANKED for facts in board["tasks"].values()):
        print_table(*ranking_table(board, narrow=True))
    for note in unranked_notes(board):
        print(note)
    for track in ("local", "central"):
        found = [row["policy"] for row in board["entries"] if row["track"] == track and not row["track_claimed"]]
        if found:
            print(f"The check found {track}, with no track claimed: {', '.join(found)}")
