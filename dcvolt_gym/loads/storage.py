"""A battery that smooths a site's load."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.support.arrays import Floats
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.jit import kernel
from dcvolt_gym.support.settings import AnyCase, Positive, Settings, Share, Span


class Storage(Settings):
    """Supplies `gain * (load - its trailing mean)` for as long as its charge stays within bounds."""

    gain: Share = 0.6
    window_s: Positive = 100.0
    capacity_s: Positive = 60.0  # seconds of peak load
    charge: Share = 0.95  # at the start
    lowest_charge: Share = 0.93
    highest_charge: Share = 0.97
    starts: Annotated[Literal["on", "off", "either"], AnyCase] = "on"
    switch_s: Span | None = None  # when it goes from off to on, or from on to off

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.lowest_charge <= self.charge <= self.highest_charge:
            raise ValueError("charge must lie between lowest_charge and highest_charge.")
        return self


def smooth(storage: Storage, draws: Draws, load: Floats) -> Floats:
    """Turn `load` into what the feeder supplies, in place. Returns the state of charge after each sample."""
    starts_on = draws.below(2) == 0 if storage.starts == "either" else storage.starts == "on"
    switch = round(draws.uniform(*storage.switch_s) / SAMPLE_S) if storage.switch_s else len(load)
    charge = np.empty_like(load)
    _dispatch(
        load.copy(),
        load,
        charge,
        (0, switch) if starts_on else (switch, len(load)),
        storage.gain,
        max(round(storage.window_s / SAMPLE_S), 1),
        max(float(load.max()), 1e-12) * storage.capacity_s / SAMPLE_S,
        (storage.lowest_charge, storage.charge, storage.highest_charge),
    )
    return charge


@kernel
def _dispatch(
    load: Floats,
    net: Floats,
    charges: Floats,
    running: tuple[int, int],
    gain: float,
    window: int,
    capacity: float,
    bounds: tuple[float, float, float],
) -> None:
    lowest, charge, highest = bounds
    total = 0.0
    for sample in range(len(load)):
        total += load[sample] - (load[sample - window] if sample >= window else 0.0)
        if running[0] <= sample < running[1]:
            wanted = gain * (load[sample] - total / min(sample + 1, window))
            after = min(max(charge - wanted / capacity, lowest), highest)
            net[sample] = load[sample] - (charge - after) * capacity
            charge = after
        charges[sample] = charge
