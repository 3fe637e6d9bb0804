"""A log of any format as columns of text: a sample to decide from, and a way to load whole columns."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from dcvolt_gym.loads.logs.stamps import is_stamp
from dcvolt_gym.support.table import is_missing, split_quantity

LINE = "line"
CHUNK_BYTES = 2**24
SAMPLE_ROWS = 400


@dataclass(eq=False)
class Column:
    index: int
    name: str  # empty where the log has no header
    sample: list[str]

    @property
    def label(self) -> str:
        return self.name or f"column {self.index + 1}"

    @property
    def key(self) -> str:
        """Its name in a loaded frame."""
        return str(self.index)

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.sample if not is_missing(cell)]

    @cached_property
    def quantities(self) -> list[tuple[str, str]]:
        return [quantity for cell in self.filled if (quantity := split_quantity(cell))]

    @property
    def holds_numbers(self) -> bool:
        return 2 * len(self.quantities) > len(self.filled)

    @cached_property
    def holds_stamps(self) -> bool:
        return 2 * sum(map(is_stamp, self.filled)) > len(self.filled)

    @property
    def holds_text(self) -> bool:
        return bool(self.filled) and not (self.holds_numbers or self.holds_stamps)

    @cached_property
    def suffix(self) -> str:
        """The unit that most of its numbers carry."""
        counts = Counter(suffix for _, suffix in self.quantities)
        return max(counts, key=counts.__getitem__, default="")


@dataclass(frozen=True)
class Sheet:
    columns: list[Column]
    load: Callable[[list[Column]], pl.DataFrame]  # those columns by `key`, and LINE
    delimiter: str = ","

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> "Sheet":
        """From a frame of LINE and named columns."""
        cells = frame.drop(LINE)
        sample = pl.concat([cells.head(SAMPLE_ROWS), cells[SAMPLE_ROWS:].tail(SAMPLE_ROWS)])
        columns = [
            Column(index, series.name, series.cast(pl.String).fill_null("").to_list())
            for index, series in enumerate(sample)
        ]
        return cls(columns, lambda wanted: frame.select(LINE, **{c.key: cells[c.name].cast(pl.String) for c in wanted}))


def chunks(content: bytes, start: int = 0, *, quoted: bool = False) -> Iterator[bytes]:
    """Whole lines, a few megabytes at a time, so that the copies made in parsing stay small."""
    while start < len(content):
        end = content.find(b"\n", start + CHUNK_BYTES) + 1 or len(content)
        if quoted and content.count(b'"', start, end) % 2 and (closing := content.find(b'"', end)) >= 0:
            end = content.find(b"\n", closing) + 1 or len(content)
        yield content[start:end]
        start = end


def lines_of(content: bytes) -> pl.Series:
    return pl.concat([pl.Series("text", chunk.decode().removesuffix("\n").split("\n")) for chunk in chunks(content)])
