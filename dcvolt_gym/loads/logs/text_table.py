"""A log of any format as columns of text: a sample to decide from, and a way to load whole columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.timestamps import is_stamp
from dcvolt_gym.support.table import is_missing, parse_number, split_quantity

LINE = "line"
CHUNK_BYTES = 2**24
SAMPLE_ROWS = 400


@dataclass(eq=False)
class Column:
    index: int
    name: str  # empty where the log has no header
    sample: list[str]
    is_label: bool = False  # the format says so, even if it holds numbers

    @property
    def label(self) -> str:
        return self.name or f"column {self.index + 1}"

    @property
    def key(self) -> str:
        """This is the column's name in a loaded frame."""
        return str(self.index)

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.sample if not is_missing(cell)]

    @cached_property
    def quantities(self) -> list[tuple[str, str]]:
        return [quantity for cell in self.filled if (quantity := split_quantity(cell))]

    @cached_property
    def numbers(self) -> list[float]:
        """These are the sample's numbers, near enough for comparing columns."""
        return [parse_number(digits) or parse_number(digits, ",") or 0.0 for digits, _ in self.quantities]

    def answers_to(self, choice: str) -> bool:
        return choice.strip().lower() in (self.name.lower(), str(self.index + 1))

    @property
    def holds_numbers(self) -> bool:
        return 2 * len(self.quantities) > len(self.filled)

    @cached_property
    def holds_stamps(self) -> bool:
        return 2 * sum(map(is_stamp, self.filled)) > len(self.filled)

    @property
    def holds_text(self) -> bool:
        return bool(self.filled) and not (self.holds_numbers or self.holds_stamps)

    @property
    def holds_labels(self) -> bool:
        in_braces = any(cell.endswith("}") and re.search(r"\{(\w+=|\})", cell) for cell in self.filled)
        return in_braces or 2 * sum(bool(re.match(r"[\w.]+=[^=]", cell)) for cell in self.filled) > len(self.filled)

    @cached_property
    def suffix(self) -> str:
        """This is the unit that most of the column's numbers carry."""
        counts = Counter(suffix for _, suffix in self.quantities)
        return max(counts, key=counts.__getitem__, default="")


@dataclass(frozen=True)
class TextTable:
    columns: list[Column]
    load: Callable[[list[Column]], pl.DataFrame]  # those columns by `key`, and LINE
    delimiter: str = ","
    headers: tuple[int, ...] = ()  # the lines that hold the header, which each logger writes once

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, lines: pl.Series | None = None) -> "TextTable":
        """Wrap a data frame. `lines` are the rows' line numbers, if those are not 1, 2, 3 and so on."""
        line = pl.int_range(1, len(frame) + 1, dtype=pl.UInt32, eager=True) if lines is None else lines
        columns = [
            Column(index, series.name, series.cast(pl.String).fill_null("").to_list())
            for index, series in enumerate(sample_of(frame))
        ]
        rows = pl.DataFrame({LINE: line})
        return cls(columns, lambda wanted: rows.with_columns(**{c.key: frame[c.name].cast(pl.String) for c in wanted}))


def sample_of(frame: pl.DataFrame) -> pl.DataFrame:
    """Sample the first rows and some later runs of rows, since a log's start may be idle or one device's alone."""
    if len(frame) <= 2 * SAMPLE_ROWS:
        return frame
    starts = (SAMPLE_ROWS + (len(frame) - SAMPLE_ROWS) * quarter // 4 for quarter in range(1, 5))
    return pl.concat([frame.head(SAMPLE_ROWS), *(frame[end - SAMPLE_ROWS // 4 : end] for end in starts)])


def with_label_columns(table: TextTable) -> TextTable:
    """Cells like `POWER{gpu="0",pod="a"}` keep the name, and each of their labels gets a column."""
    packed = next((column for column in table.columns if column.holds_labels), None)
    if packed is None:
        return table
    sample = [vocabulary.split_labels(cell) for cell in packed.sample]
    taken = {column.name.lower() for column in table.columns if column is not packed}
    keys = dict.fromkeys(key for _, labels in sample for key in labels if key.lower() not in taken)
    names = replace(packed, sample=[name for name, _ in sample])
    added = [
        Column(index, key, [labels.get(key, "") for _, labels in sample], is_label=True)
        for index, key in enumerate(keys, len(table.columns))
    ]

    def load(wanted: list[Column]) -> pl.DataFrame:
        frame = table.load([packed, *(column for column in wanted if column not in added)])
        cells = frame[packed.key].drop_nulls().unique()
        split = [vocabulary.split_labels(cell) for cell in cells]
        new = {c.key: [labels.get(c.name, "") for _, labels in split] for c in added if c in wanted}
        new[packed.key] = [name for name, _ in split]
        unpack = pl.col(packed.key).replace_strict
        return frame.with_columns(**{key: unpack(cells, texts, return_dtype=pl.String) for key, texts in new.items()})

    return replace(table, columns=[names if c is packed else c for c in table.columns] + added, load=load)


def chunks(content: bytes, start: int = 0, *, quoted: bool = False) -> Iterator[bytes]:
    """Yield whole lines, a few megabytes at a time, so that the copies made in parsing stay small."""
    while start < len(content):
        end = content.find(b"\n", start + CHUNK_BYTES) + 1 or len(content)
        if quoted and content.count(b'"', start, end) % 2 and (closing := content.find(b'"', end)) >= 0:
            end = content.find(b"\n", closing) + 1 or len(content)
        yield content[start:end]
        start = end


def lines_of(content: bytes) -> pl.Series:
    pieces = chunks(content) if content else [b""]
    return pl.concat([pl.Series("text", each.decode().removesuffix("\n").split("\n")) for each in pieces])
