"""The options by which a user adds to, or overrides, what a feeder's file says."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from dcvolt_gym.grid.buses import BusField
from dcvolt_gym.support.errors import suggest
from dcvolt_gym.support.settings import Settings

SLACK_VOLTAGES = (0.5, 1.5)  # p.u.; a figure outside is in kV or percent
X_OVER_R = 10.0  # of a source impedance, by default

Base = Annotated[float, Field(ge=1e-6, le=1e6, strict=True)]
SlackVoltage = Annotated[float, Field(ge=SLACK_VOLTAGES[0], le=SLACK_VOLTAGES[1], strict=True)]


# Each value of `ignore`: what it is about, and what ignoring it does.
APPROXIMATIONS = {
    "line-charging": ("line charging (capacitance or leakage to earth)", "leaves it out"),
    "magnetising": ("a transformer's no-load current", "leaves it out"),
    "taps": ("a transformer off its nominal ratio", "takes the nominal ratio"),
    "voltage-dependence": ("a shunt or voltage-dependent load", "keeps the power that it draws at nominal voltage"),
    "voltage-control": ("a PV bus or controller", "holds it at the file's set-point"),
    "unbalance": ("a load or generator given by phase", "spreads it evenly over the phases"),
    "islands": ("an island (cut off from the substation)", "leaves it out"),
}


class FeederOptions(Settings):
    """The keywords of `read_feeder`. docs/feeders.md describes them."""

    lines: Path | None = None
    base_kv: Base | None = None
    frequency_hz: Base | None = None
    base_mva: Base | None = None
    slack_bus: BusField | None = None
    slack_voltage: SlackVoltage | None = None
    short_circuit_mva: Base | None = None
    x_over_r: Annotated[float, Field(ge=0, le=1e6, strict=True)] | None = None
    ignore: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _ratio_needs_a_size(self) -> Self:
        if self.x_over_r is not None and self.short_circuit_mva is None:
            raise ValueError("x_over_r describes a source impedance. Give its size too, with short_circuit_mva.")
        return self

    @field_validator("ignore", mode="before")
    @classmethod
    def _one_or_several(cls, kinds: Any) -> Any:
        return [kind.strip() for kind in kinds.split(",") if kind.strip()] if isinstance(kinds, str) else kinds

    @field_validator("ignore")
    @classmethod
    def _known_kinds(cls, kinds: tuple[str, ...]) -> tuple[str, ...]:
        for kind in kinds:
            if kind not in APPROXIMATIONS:
                raise ValueError(f"'{kind}' is not something to ignore. {suggest(kind, APPROXIMATIONS)}")
        return kinds
