"""What the commands print with. Results go to standard output, everything else to standard error."""

import functools
import json
import os
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON, in p.u., seconds and watts.")]
OverwriteFlag = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]

USUAL_WIDTH, NARROWEST = 80, 40
LINE_EVERY_S = 10.0  # of progress, where there is no terminal to draw a bar on


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1, width: int = 1000
) -> None:
    """Print a table whose first `text_columns` are aligned left. Cells are plain text, folded past `width`."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=width)
    console.print(Text(title, style="bold"))
    console.print(table)


def print_fitting(layouts: Iterable[tuple[str, Sequence[str], Sequence[Sequence[str]], int]]) -> None:
    """Print the first of a table's layouts that fits the terminal, or else the last with its cells folded."""
    from rich.cells import cell_len

    for layout in layouts:
        _, header, rows, _ = layout
        if sum(max(map(cell_len, column)) + 2 for column in zip(header, *rows, strict=True)) <= terminal_width():
            break
    print_table(*layout, terminal_width())


def print_wrapped(text: str) -> None:
    """Print text wrapped for a terminal. For a pipe it stays one line, which can be searched."""
    wraps = sys.stdout.isatty() or "COLUMNS" in os.environ
    print(textwrap.fill(text, terminal_width(), subsequent_indent="  ", break_on_hyphens=False) if wraps else text)


def terminal_width() -> int:
    with suppress(KeyError, ValueError):
        return max(int(os.environ["COLUMNS"]), NARROWEST)
    with suppress(OSError, ValueError):
        return max(os.get_terminal_size(sys.stdout.fileno()).columns or USUAL_WIDTH, NARROWEST)
    return USUAL_WIDTH


@contextmanager
def own_standard_output() -> Iterator[None]:
    """Keep standard output for what the command prints.

    What a library writes to descriptor 1, or prints as the process ends, goes to standard error.
    """
    usual = sys.stdout
    if id(usual) != id(sys.__stdout__) or not usual:  # the caller has redirected or closed it
        yield
        return
    usual.flush()
    with os.fdopen(os.dup(1), "w", buffering=1, encoding=usual.encoding, errors="replace") as own:
        os.dup2(2, 1)
        sys.stdout = own
        try:
            yield
        finally:
            sys.stdout = usual


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell_once(f"Note: {message}")


@functools.cache
def _tell_once(message: str) -> None:
    tell(message)


@contextmanager
def progress_bar(label: str, after_s: float = 0.0) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with (done, total). Nothing shows until it is called, `after_s` from now or later."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console, began = Console(stderr=True), time.monotonic()
    progress = Progress(console=console, redirect_stdout=False)
    bar, next_line = progress.add_task(escape(label), total=None), began + (after_s or LINE_EVERY_S)

    def show(done: int, total: int) -> None:
        nonlocal next_line
        now = time.monotonic()
        if console.is_terminal:
            progress.update(bar, completed=done, total=total)
            if now >= began + after_s:
                progress.start()
        elif now >= next_line:
            tell(f"{label}: {done / max(total, 1):.0%}")
            next_line = now + LINE_EVERY_S

    try:
        yield show
    finally:
        if progress.live.is_started:
            progress.stop()
