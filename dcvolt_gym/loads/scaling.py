"""The range of a load, by which sites are sized."""

from dcvolt_gym.support.arrays import Floats

TAIL = 0.05
SIGNED_LOW_RATIO = 0.46  # for a trace that goes below zero, and so gives only a shape


def load_range(power: Floats) -> tuple[float, float]:
    """Return the 5th and 95th percentiles, as `numpy.percentile` gives them, in a fraction of its time."""
    whole, part = divmod(TAIL * (len(power) - 1), 1)
    rank = int(whole) + 1
    values = power.copy()
    values.partition(rank)
    lowest, inner_low = values[:rank].max(), values[rank]
    values.partition(-rank - 1)
    highest, inner_high = values[-rank:].min(), values[-rank - 1]
    return float(lowest + part * (inner_low - lowest)), float(highest + part * (inner_high - highest))
