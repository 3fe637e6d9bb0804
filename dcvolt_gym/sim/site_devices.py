"""What a site may have between its load and the feeder: a power floor, a battery and a compensator."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dcvolt_gym.support.settings import NonNegative, Positive, PositiveSpan, Settings

TYPICAL_EDGE = 0.63  # of a site's peak


def _within_peak(share: Any) -> Any:
    if isinstance(share, int | float) and share > 1:
        raise ValueError(f"a floor cannot lie above the site's peak. Give a share of it, such as 0.8, not {share:g}.")
    return share


def _not_a_percentage(share: Any) -> Any:
    if isinstance(share, int | float) and share > 1:
        raise ValueError(f"give the share that is kept each way, such as 0.96, not {share:g}.")
    return share


class Battery(Settings):
    """A battery that an agent steers. Shares and seconds are of the site's peak. With no power, it has the peak's."""

    power_share: PositiveSpan | None = None
    power_mw: PositiveSpan | None = None
    energy_s: PositiveSpan | None = None
    energy_mwh: PositiveSpan | None = None
    energy_edges: PositiveSpan | None = None  # of what following one typical edge at the ramp limit takes
    efficiency: Annotated[float, Field(ge=0.1, le=1), BeforeValidator(_not_a_percentage)] = 0.96  # each way

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = []
        for size in ("power", "energy"):
            given = [name for name, value in self if name.startswith(size) and value is not None]
            if len(given) > 1:
                faults.append(f"{' and '.join(given)} both give its {size}. Keep one of them.")
            elif not given and size == "energy":
                faults.append("it has no energy. Give energy_s, in seconds of the site's peak, or energy_mwh.")
        if faults:
            raise ValueError(" Also, ".join(faults))
        return self


class Compensator(Settings):
    """The site's inverter answers each change of the site's draw in the same sample, within its rating."""

    gain: Annotated[float, Field(gt=0, le=10)] = 0.67  # 1 cancels the change of voltage on the linear model
    washout_s: Positive = 1.5  # the time constant with which it lets go


class Floor(Settings):
    """The load is kept above a share of the site's peak while a job runs, by burning the difference."""

    share: Annotated[float, Field(gt=0, le=1), BeforeValidator(_within_peak)]
    delay_s: NonNegative = 30.0  # for which it holds after the job stops
    ramp_s: NonNegative = 60.0  # in which it then falls to nothing
