"""The range of voltages that counts as good."""

from typing import NamedTuple


class Band(NamedTuple):
    """The good voltages, in p.u. Observations put `low` at -1 and `high` at 1."""

    low: float = 0.95
    high: float = 1.05

    @property
    def centre(self) -> float:
        return round((self.low + self.high) / 2, 12)  # rounded, so that the default band gives exactly 1 and 0.05

    @property
    def half_width(self) -> float:
        return round((self.high - self.low) / 2, 12)


DEFAULT_BAND = Band()
