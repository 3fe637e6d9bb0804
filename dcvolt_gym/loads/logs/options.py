"""The options for reading a log, in Python, on the command line or in a scenario file."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from dcvolt_gym.support import limits
from dcvolt_gym.support.settings import Settings

Period = Annotated[float, Field(gt=0, le=limits.DURATION_S)]


class LogOptions(Settings):
    """A column is given by its name or its number from 1; several, by a list with commas or a pattern with `*`."""

    time_column: str | None = None
    power_column: str | None = None  # several are summed
    device_column: str | None = None  # several together name a device, like host and GPU
    devices: PositiveInt | None = None  # rows in each poll, where no column names the device
    unit: Literal["uW", "mW", "W", "kW", "MW", "uJ", "mJ", "J", "kJ", "Wh", "kWh", "MWh"] | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    period_s: Period | None = None  # between one device's readings; replaces the time stamps
    trim_idle: bool = False
    start_s: NonNegativeFloat | None = None  # from the log's first sample
    end_s: PositiveFloat | None = None
    cycle_s: PositiveFloat | None = None

    @field_validator("time_column", "power_column", "device_column", mode="before")
    @classmethod
    def _accept_column_number(cls, column: object) -> object:
        return str(column) if type(column) is int else column

    @field_validator("unit", mode="before")
    @classmethod
    def _accept_any_clear_case(cls, unit: object) -> object:
        return {"uw": "uW", "w": "W", "kw": "kW", "uj": "uJ", "j": "J", "kj": "kJ", "wh": "Wh", "kwh": "kWh"}.get(
            str(unit).lower(), unit
        )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.end_s is not None and self.end_s <= (self.start_s or 0):
            raise ValueError("the end must come after the start.")
        if self.period_s is not None and self.time_column is not None:
            raise ValueError("give a period or a time column, not both.")
        return self
