"""The statistics of a two-phase training job, from which workloads are generated."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.paths import shipped
from dcvolt_gym.support.settings import NonNegative, Positive, PositiveSpan, Settings, Span, read_toml, validate
from dcvolt_gym.support.toml_text import toml_text

FORMAT_VERSION = 1

PhaseSeconds = Annotated[float, Field(ge=0.1, le=1e6)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]


class Pulses(Settings):
    """Brief excursions at random moments of the compute phase."""

    per_minute: Annotated[float, Field(ge=0, le=600)]
    level: Span  # that the excursion reaches
    width_s: PositiveSpan  # at its base


class Stall(Settings):
    """A dip at the same moment of every compute phase."""

    after_s: NonNegative  # from the rising edge to the dip's lowest point
    width_s: Positive  # at its base
    level: NonNegative = 0.0


class Surge(Settings):
    """Extra power as each compute phase begins, which fades in a straight line."""

    level: Annotated[float, Field(ge=1, le=10)]
    duration_s: Positive


class Profile(Settings):
    """Levels and ripple are in steps: 0 is the communication level and 1 the compute level."""

    name: str = "profile"
    compute_s: PhaseSeconds
    compute_sd_s: NonNegative = 0.0
    communication_s: PhaseSeconds
    communication_sd_s: NonNegative = 0.0
    low_ratio: Annotated[float, Field(ge=0, lt=1)]  # communication power over compute power
    rise_s: NonNegative = 0.5  # from 10% to 90% of the step
    fall_s: NonNegative = 0.5
    ripple_sd: NonNegative = 0.0  # in the compute phase, without spikes, dips, stall and surge
    ripple_correlation: tuple[Correlation, Correlation] = (0.9, 0.35)  # at lags of 0.1 s and 1 s
    communication_ripple_sd: NonNegative = 0.0
    spikes: Pulses | None = None
    dips: Pulses | None = None
    stall: Stall | None = None
    surge: Surge | None = None

    @property
    def cycle_s(self) -> float:
        return self.compute_s + self.communication_s


def profile_names() -> list[str]:
    return sorted(path.stem for path in shipped("traces", "profiles").glob("*.toml"))


def load_profile(source: str | Path) -> Profile:
    """Load a shipped profile by its name, or a profile file."""
    path = Path(source)
    if isinstance(source, str) and source.lower() in profile_names():
        path = shipped("traces", "profiles", f"{source.lower()}.toml")
    elif not path.suffix:
        raise InputError(f"there is no profile '{path.name}'. {suggest(path.name, profile_names())}")
    return validate(Profile, {"name": path.stem, **read_toml(path, "profile", FORMAT_VERSION)}, str(path))


def profile_to_toml(profile: Profile) -> str:
    return toml_text({"version": FORMAT_VERSION, **profile.model_dump(exclude_none=True)})
