"""A power recording on the simulator's clock."""

from dataclasses import dataclass

from dcvolt_gym.support.arrays import Floats

SAMPLE_S = 0.1


@dataclass(frozen=True, eq=False)
class Trace:
    """Power summed over devices, one value every 0.1 s."""

    power: Floats  # watts, or the file's own numbers where it has no unit
    name: str
    devices: int = 1
    cycle_s: float | None = None  # None where the trace has no cycle
    notes: tuple[str, ...] = ()  # what the reader chose and found, a sentence each
    period_s: float = SAMPLE_S  # between the log's own readings

    @property
    def duration_s(self) -> float:
        return (len(self.power) - 1) * SAMPLE_S

    @property
    def mean_w(self) -> float:
        return float(self.power.mean())
