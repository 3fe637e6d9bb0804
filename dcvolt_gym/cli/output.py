"""What the commands print with. Results go to standard output, everything else to standard error."""

import functools
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON, in p.u., seconds and watts.")]
OverwriteFlag = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """A table whose first `text_columns` are aligned left. Cells are plain text, and never cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=1000)
    console.print(Text(title, style="bold"))
    console.print(table)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell_once(f"Note: {message}")


@functools.cache
def _tell_once(message: str) -> None:
    tell(message)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function to call with (done, total)."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as progress:
        bar = progress.add_task(escape(label), total=None)
        yield lambda done, total: progress.update(bar, completed=done, total=total)
