"""The ranges that feeders are generated from: a scenario's `[feeder.generated]`. docs/scenarios.md describes them."""

from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from dcvolt_gym.support.settings import NonNegative, Positive, PositiveSpan, Range, Settings, Share, Span

MOST_OTHER_FEEDERS = 9
MOST_SPANS = 99  # of a lateral, whose buses are numbered in hundreds

Counts = Range[Annotated[int, Field(ge=1, le=512)]]
Factors = Range[Annotated[float, Field(ge=0.1, le=1)]]
Voltages = Range[Annotated[float, Field(ge=0.8, le=1.2)]]


class Conductor(NamedTuple):
    r_ohm_per_km: NonNegative
    x_ohm_per_km: Positive
    amperes: Positive


Conductors = Annotated[tuple[Conductor, ...], Field(min_length=1)]


class Family(Settings):
    """A trunk with laterals, behind a substation transformer. Shares are of the trunk's rating, the per-unit base."""

    three_phase: bool = False
    kv: Annotated[tuple[Positive, ...], Field(min_length=1)] = (12.47, 13.8, 24.9, 34.5)
    source_voltage: Voltages = (1.01, 1.04)
    transformer_percent: PositiveSpan = (6.0, 9.0)
    transformer_share: Positive = 1.6

    buses: Range[Annotated[int, Field(ge=3)]] = (20, 70)
    trunk_km: PositiveSpan = (7.0, 14.0)  # lengths are at 12.47 kV, and in proportion at other voltages
    trunk_spans: Range[Annotated[int, Field(ge=2, le=500)]] = (8, 12)
    trunk_conductors: Conductors = (Conductor(0.073, 0.35, 900), Conductor(0.12, 0.37, 670), Conductor(0.19, 0.39, 530))
    lateral_spans: Range[Annotated[int, Field(ge=0, le=MOST_SPANS)]] = (0, 5)
    lateral_span_km: PositiveSpan = (0.2, 0.8)
    lateral_conductors: Conductors = (Conductor(0.19, 0.39, 530), Conductor(0.37, 0.43, 340), Conductor(0.7, 0.46, 230))
    load_share: Span = (0.12, 0.25)
    load_power_factor: Factors = (0.93, 0.98)
    unbalance: Annotated[float, Field(ge=0, lt=1)] = 0.15  # how far a phase's load can be from the mean
    other_feeders: Range[Annotated[int, Field(ge=0, le=MOST_OTHER_FEEDERS)]] = (0, 0)  # from the same substation
    generation_share: Span = (0.0, 0.0)  # on each feeder, of steady generators that no agent controls
    charging_share: Span = (0.0, 0.0)  # on each feeder, the reactive power that its cables give

    regulators: Range[Annotated[int, Field(ge=0, le=4)]] = (0, 0)
    regulator_target: Voltages = (1.0, 1.03)
    regulator_band: PositiveSpan = (0.0125, 0.0167)
    regulator_delay_s: Span = (15.0, 45.0)
    compensated_share: Range[Share] = (0.0, 0.0)

    sites: Counts = (1, 1)
    sites_anywhere: bool = False  # on the laterals and the near half too
    site_share: PositiveSpan = (0.4, 0.65)
    peak_spread: Annotated[float, Field(ge=0, lt=1)] = 0.0  # how far a job's peak can be from the site's, as a share
    site_power_factor: Factors = (0.95, 0.99)
    low_ratio: Range[Annotated[float, Field(ge=0, lt=1)]] = (0.25, 0.5)
    swing: Span = (0.055, 0.095)
    most_stress: Positive = 0.22
    buildable: bool = True  # False: a stress test of the linear model, kept on its linear swing alone

    inverters: Counts = (8, 8)
    rated: bool = True
    site_inverter_share: PositiveSpan = (0.5, 0.8)  # of its site
    pv_share: PositiveSpan = (0.05, 0.3)
    daylight: Share = 0.5

    @model_validator(mode="after")
    def _check(self) -> Self:
        (fewest_trunk, most_trunk), (fewest_lateral, most_lateral) = self.trunk_spans, self.lateral_spans
        fewest, most = 2 + fewest_trunk * (1 + fewest_lateral), 2 + most_trunk * (1 + most_lateral)
        faults = {
            f"trunk_spans and lateral_spans give {fewest} to {most} buses. Widen them, or buses.": (
                self.buses[0] > most or self.buses[1] < fewest
            ),
            "each inverter needs a bus of its own. Lower inverters, or raise buses and the spans.": (
                self.inverters[1] > min(most, self.buses[1]) - 2
            ),
            "each site has an inverter. Raise inverters, or lower sites.": self.sites[1] > self.inverters[0],
            "each site needs a bus in the trunk's far half. Raise trunk_spans, or lower sites.": (
                self.sites[1] > fewest_trunk // 2
            ),
            "sites need three phases, so sites_anywhere needs three_phase = false.": self.sites_anywhere
            and self.three_phase,
            "regulators need three_phase = true.": self.regulators[1] > 0 and not self.three_phase,
            "each regulator needs two spans in the trunk's near half. Raise trunk_spans.": (
                4 * self.regulators[1] > fewest_trunk
            ),
            "with rated = false, give one number for inverters.": not self.rated and len(set(self.inverters)) > 1,
        }
        if found := [fault for fault, holds in faults.items() if holds]:
            raise ValueError(" Also, ".join(found))
        return self
