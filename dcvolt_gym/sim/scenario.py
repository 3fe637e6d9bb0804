"""A scenario: frozen, validated data that says what is simulated. docs/scenarios.md describes each field."""

from collections import Counter
from collections.abc import Iterator
from itertools import cycle
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, GetPydanticSchema, model_validator

from dcvolt_gym.grid.buses import Bus, BusField
from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.generated.design import check_family
from dcvolt_gym.grid.generated.family import Family
from dcvolt_gym.grid.network.tap_control import TapControl, with_regulators
from dcvolt_gym.grid.radial.case33bw import BASE_MVA, case33bw
from dcvolt_gym.loads.background import Clouds, Drift
from dcvolt_gym.loads.churn import Churn
from dcvolt_gym.loads.storage import Storage
from dcvolt_gym.loads.trace import SAMPLE_S
from dcvolt_gym.sim.band import DEFAULT_BAND, Band
from dcvolt_gym.sim.site_devices import Battery, Compensator, Floor
from dcvolt_gym.sim.sources import FeederField, ProfilesField, TraceField, is_generated
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import AnyCase, NonNegative, Positive, PositiveSpan, Settings, Share, Span

LONGEST_CONTROL_S = 600
LONGEST_DELAY_STEPS = 100
NARROWEST_BAND = 0.002
STEEPEST_RAMP = 1.0
PLANNED = ("planned", "sparing")
DRAWN = "drawn"  # the bus of a site that stands for those of generated feeders


def _all_or_listed(value: Any) -> Any:
    return None if isinstance(value, str) and value.lower() == "all" else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


def _as_band(edges: tuple[float, float]) -> Band:
    if not 0.5 <= edges[0] < edges[1] <= 1.5 or edges[1] - edges[0] < NARROWEST_BAND:
        raise ValueError(f"give [low, high] in p.u., at least {NARROWEST_BAND} apart, such as [0.95, 1.05].")
    return Band(*edges)


class Site(Settings):
    """A data center. Its load's range is from the 5th to the 95th percentile."""

    bus: BusField
    profile: ProfilesField = ()  # one is drawn for each job
    cycle_s: PositiveSpan | None = None  # stretches the profile; drawn log-uniformly
    variety: Annotated[float, Field(ge=0, le=10)] = 0.0
    trace: TraceField = None
    random_start: bool = False
    clip: bool = False  # to the range
    swing: PositiveSpan | None = None  # of the linear voltage at `bus` over the range, p.u.
    peak_mw: PositiveSpan | None = None  # the range's high end
    low_ratio: Annotated[float, Field(ge=0, lt=1)] | None = None  # low end over high end; by default the load's own
    power_factor: Annotated[float, Field(ge=0.1, le=1)] = 1.0  # lagging
    storage: Storage | None = None
    churn: Churn | None = None
    ramp_limit: PositiveSpan | None = None  # of its draw from the grid, as a share of its peak a second
    battery: Battery | None = None
    compensator: Compensator | None = None
    floor: Floor | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = []
        if bool(self.profile) == (self.trace is not None):
            faults.append("Give either a profile to generate from or a trace to play.")
        if (self.swing is None) == (self.peak_mw is None) and (self.swing or self.bus != DRAWN):
            faults.append("Size the site by either swing or peak_mw.")
        if self.swing and self.swing[1] >= 1:
            faults.append("swing is in p.u., so 9% is 0.09.")
        if self.cycle_s and self.trace is not None:
            faults.append("cycle_s stretches a profile. To state a trace's cycle, put it in the trace's table.")
        if self.cycle_s and self.cycle_s[0] < 1:
            faults.append("cycle_s must be at least 1.")
        if self.battery and not self.ramp_limit:
            faults.append("A battery steers the site's draw by its ramp_limit. Add one above it, as ramp_limit = 0.04.")
        if self.ramp_limit and self.ramp_limit[1] > STEEPEST_RAMP:
            faults.append("ramp_limit is a share of the site's peak a second, so 4% a second is 0.04.")
        if faults:
            raise ValueError(" ".join(faults))
        return self

    @property
    def known_cycle_s(self) -> float | None:
        """The cycle, where it is the same in every episode."""
        if self.trace is not None:
            return self.trace.cycle_s
        cycles = set(self.cycle_s or (profile.cycle_s for profile in self.profile))
        return cycles.pop() if len(cycles) == 1 and (self.cycle_s or not self.variety) else None


class Trip(Settings):
    """One of `buses` loses its inverter's reactive power for a while."""

    buses: Annotated[tuple[BusField, ...], Field(min_length=1)] | None = None  # None: any inverter away from the sites
    start_s: Span
    duration_s: PositiveSpan


class Inverters(Settings):
    buses: Annotated[tuple[BusField, ...] | None, BeforeValidator(_all_or_listed)] = None  # None: every primary bus
    ratings_mva: Annotated[tuple[NonNegative, ...] | None, BeforeValidator(_listed)] = None  # None: unlimited
    step_limit: Positive = 0.01  # p.u. per control step
    droop_gain: Positive | None = None  # None: from the stability limit
    start: Annotated[Literal["planned", "sparing", "flat", "zero"], AnyCase] = "planned"
    start_error_mvar: NonNegative = 0.0
    trip: Trip | None = None


class Solar(Settings):
    """A PV plant. An inverter at its bus shares its rating with it."""

    bus: BusField
    peak_mw: Positive


class Sensors(Settings):
    noise_sd: Share = 0.0  # p.u., on each 0.1 s reading
    offset_sd: Share = 0.0  # p.u., drawn once for each meter
    delay_s: Span = (0.0, 0.0)  # drawn once for each meter, in whole control steps
    dropout: Share = 0.0  # the chance that a control step's readings are lost


class Timing(Settings):
    duration_s: Annotated[float, Field(gt=0, le=limits.DURATION_S)] = 1200.0
    control_s: Annotated[float, Field(gt=0, le=LONGEST_CONTROL_S)] = 1.0
    unscored_s: NonNegative | None = None  # None: a quarter of the episode
    unscored_cycles: NonNegative | None = None  # takes unscored_s's place where the cycle is known
    disclose_cycle: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.samples_per_step * SAMPLE_S - self.control_s) > 1e-9 or self.samples_per_step < 1:
            raise ValueError(f"control_s must be a whole number of {SAMPLE_S} s samples, such as 0.5 or 1.")
        if self.steps <= round((self.unscored_s or 0) / self.control_s):
            raise ValueError("nothing would be scored. Make duration_s longer than unscored_s and control_s.")
        return self

    @property
    def samples_per_step(self) -> int:
        return round(self.control_s / SAMPLE_S)

    @property
    def steps(self) -> int:
        return int(self.duration_s / self.control_s + 1e-9)


class Limits(Settings):
    """What `dcvolt study` holds a site to. No episode depends on them."""

    out_of_band_share: Annotated[float, Field(ge=0, lt=1)] = 0.01  # of the time, for the scenario's band
    loading: Annotated[float, Field(gt=0, le=10)] = 1.0  # of the rating
    pst: Positive = 0.9
    lamp: Literal[120, 230] = 120  # volts
    tap_steps_per_hour: NonNegative = 4.0  # of each regulator
    extreme: tuple[Annotated[float, Field(ge=0, lt=1)], Annotated[float, Field(gt=1, le=2)]] = (0.9, 1.1)  # p.u.
    step: Annotated[float, Field(gt=0, lt=1)] = 0.03  # p.u. within a second, at each site
    ramp_mw: Positive | None = None  # of the sites' draw together, within the window
    ramp_window_s: Annotated[float, Field(ge=SAMPLE_S, le=limits.DURATION_S)] = 1.0
    ignore: tuple[Annotated[Literal["loading", "flicker", "taps", "extreme", "step", "ramp"], AnyCase], ...] = ()
    exempt: bool = True  # what the feeder breaks with no site, unless a site worsens it by more than these two
    voltage_tolerance: Annotated[float, Field(gt=0, le=0.1)] = 0.01  # p.u.
    loading_tolerance: Annotated[float, Field(gt=0, le=1)] = 0.05  # of the rating
    primary_only: bool = False  # leaves houses' services unjudged

    @property
    def extreme_deviation(self) -> float:
        """How far a voltage may be from the middle of `extreme`."""
        return round((self.extreme[1] - self.extreme[0]) / 2, 12)


class Scenario(Settings):
    """What is simulated, as frozen data. It works wherever a task's name does, and takes a scenario file's keys.

    Args:
        sites: The data centers. Each has a `bus`, a `profile` or a `trace`, and a size as `peak_mw` or `swing`.
        feeder: "case33bw", a path, a pandapower network, what `read_feeder` returns, or `{"generated": {...}}`.
        inverters: Their `buses`, `ratings_mva`, `step_limit` and `start`. By default, unlimited ones at every bus.
        physics, band, base_mva: "linear" or "ac", the good voltages as `(low, high)`, and the per-unit base.
        timing: `duration_s`, `control_s` and `unscored_s`.
        solar, clouds, drift, sensors, regulators, limits, load_scale, episode_key: See docs/scenarios.md.

    >>> site = {"bus": 22, "profile": "h200", "peak_mw": 5}
    >>> scenario = dcvolt_gym.Scenario(physics="ac", sites=[site], inverters={"buses": [18, 22], "ratings_mva": 3})
    >>> dcvolt_gym.make(scenario).action_space.shape
    (2,)
    """

    name: str = "scenario"
    physics: Annotated[Literal["linear", "ac"], AnyCase] = "linear"
    band: Annotated[
        Band, GetPydanticSchema(lambda _, schema: schema(tuple[float, float])), AfterValidator(_as_band)
    ] = DEFAULT_BAND
    base_mva: Positive = BASE_MVA  # of the scenario's per-unit figures, whichever base the feeder's file uses
    feeder: FeederField = Field(default_factory=case33bw)
    load_scale: NonNegative = 1.0  # of the feeder's own loads
    sites: Annotated[tuple[Site, ...], Field(min_length=1)]
    inverters: Inverters = Inverters()
    solar: tuple[Solar, ...] = ()
    clouds: Clouds | None = None
    drift: Drift | None = None
    sensors: Sensors = Sensors()
    regulators: tuple[TapControl, ...] = ()
    timing: Timing = Timing()
    limits: Limits = Limits()
    episode_key: Annotated[int, Field(ge=0, lt=2**63)] | None = None  # makes every episode this one

    @property
    def family(self) -> Family | None:
        """The ranges that each episode's feeder is generated from, if it is."""
        return self.feeder if isinstance(self.feeder, Family) else None

    @property
    def grid(self) -> Grid:
        """The one feeder of all episodes, with the scenario's regulators on it."""
        if isinstance(self.feeder, Family):
            raise InputError(
                f"{self.name} generates a new feeder for each episode. Write one out with `dcvolt feeder export`, "
                "and use the scenario file that it makes."
            )
        return with_regulators(self.feeder.scaled(self.load_scale), self.regulators, self.base_mva)

    @property
    def possible_sites(self) -> tuple[Site, ...]:
        """The sites, or on generated feeders the table that each site takes its settings from, for the most sites."""
        count = self.feeder.sites[1] if isinstance(self.feeder, Family) else len(self.sites)
        return tuple(self.sites[number % len(self.sites)] for number in range(count))

    @property
    def inverter_buses(self) -> tuple[Bus, ...]:
        """The inverters' buses, or their numbers from 1 where every episode has its own feeder."""
        if isinstance(self.feeder, Family):
            return tuple(range(1, self.feeder.inverters[1] + 1))
        if self.inverters.buses is None and self.inverters_default_to_sites:
            return tuple({self._spelling(site.bus): site.bus for site in self.sites}.values())
        return self.feeder.primary_buses if self.inverters.buses is None else self.inverters.buses

    @property
    def inverters_default_to_sites(self) -> bool:
        """Whether no buses are given, on a feeder with too many to plan a start for. Each site then has an inverter."""
        is_open = "buses" not in self.inverters.model_fields_set and self.inverters.start in PLANNED
        return (
            is_open
            and not isinstance(self.feeder, Family)
            and len(self.feeder.primary_buses) > limits.PLANNED_INVERTERS
        )

    @model_validator(mode="before")
    @classmethod
    def _sites_without_buses(cls, table: Any) -> Any:
        feeder, sites = (table.get(key) for key in ("feeder", "sites")) if isinstance(table, dict) else (None, None)
        if isinstance(sites, list | tuple) and (isinstance(feeder, Family) or is_generated(feeder)):
            return {**table, "sites": [{"bus": DRAWN, **site} if isinstance(site, dict) else site for site in sites]}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = [*(self._generated_faults() if self.family else self._placement_faults()), *self._inverter_faults()]
        if faults:
            raise ValueError("\n    ".join(faults))
        if self.family:
            check_family(self.family, self.band)
        return self

    def _generated_faults(self) -> Iterator[str]:
        inverters, sites = self.inverters, self.sites
        given = {
            "a site's bus": any(site.bus != DRAWN for site in sites),
            "a site's size": any(site.swing or site.peak_mw for site in sites),
            "a site's low_ratio": any(site.low_ratio is not None for site in sites),
            "a site's power_factor": any(site.power_factor != 1 for site in sites),
            "base_mva": self.base_mva != BASE_MVA,
            "load_scale": self.load_scale != 1,
            "solar": self.solar,
            "regulators": self.regulators,
            "inverters.buses": inverters.buses,
            "inverters.ratings_mva": inverters.ratings_mva,
            "inverters.trip.buses": inverters.trip and inverters.trip.buses,
        }
        for name, is_given in given.items():
            if is_given:
                yield f"{name} is drawn with each generated feeder. Remove it, and set its range in [feeder.generated]."

    def _placement_faults(self) -> Iterator[str]:
        try:
            grid = self.grid
        except InputError as error:
            yield f"regulators: {error}"
            return
        placed = {
            "sites": [site.bus for site in self.sites],
            "solar": [plant.bus for plant in self.solar],
            "inverters.buses": list(self.inverters.buses or ()),
        }
        for field, buses in placed.items():
            for bus, count in Counter(map(self._spelling, buses)).items():
                if count > 1 and field != "sites":
                    yield f"{field}: bus {bus} is listed {count} times. List it once, with the sizes added up."
                try:
                    grid.nodes_at(bus)
                except InputError as error:
                    yield f"{field}: {error}"
        if any(site.swing is None and site.peak_mw is None for site in self.sites):
            yield "sites: size each site by either swing or peak_mw."

    def _inverter_faults(self) -> Iterator[str]:
        inverters, count = self.inverters, len(self.inverter_buses)
        if count == 0:
            yield 'inverters.buses is empty. List at least one bus, or write "all".'
        if inverters.ratings_mva is not None and len(inverters.ratings_mva) not in (1, count):
            yield f"inverters.ratings_mva has {len(inverters.ratings_mva)} values. Give 1 for all, or {count}."
        elif inverters.ratings_mva is not None and not any(inverters.ratings_mva):
            yield "inverters.ratings_mva is 0 for every inverter. Give a rating, or leave the key out for no limit."
        if inverters.start == "flat" and (isinstance(self.feeder, Family) or count < len(self.feeder.primary_buses)):
            yield 'inverters.start = "flat" needs an inverter at every bus. Use "planned", or buses = "all".'
        is_sparse = inverters.start == "zero" or (inverters.start == "flat" and isinstance(self.feeder, Feeder))
        if count > limits.PLANNED_INVERTERS and not is_sparse:
            most = limits.PLANNED_INVERTERS
            yield f'a {inverters.start} start takes at most {most} inverters. List fewer, or start "zero".'
        tripping = inverters.trip.buses or () if inverters.trip and not self.family else ()
        if not set(map(self._spelling, tripping)) <= set(map(self._spelling, self.inverter_buses)):
            yield "inverters.trip.buses has a bus with no inverter. Choose among inverters.buses."
        rated = zip(self.inverter_buses, cycle(inverters.ratings_mva or (1,)), strict=False)
        working = {self._spelling(bus) for bus, rating in rated if rating}
        for number, site in enumerate(() if self.family else self.sites, start=1):
            if site.compensator and self._spelling(site.bus) not in working:
                yield (
                    f"sites[{number}].compensator shares the rating of an inverter at bus {site.bus}, and there is "
                    "none. Add that bus to inverters.buses, with a rating above 0."
                )
        if self.sensors.delay_s[1] > LONGEST_DELAY_STEPS * self.timing.control_s:
            yield f"sensors.delay_s is over the limit of {LONGEST_DELAY_STEPS} control steps. Shorten it."

    def _spelling(self, bus: Bus) -> str:
        return str(bus).lower() if self.feeder.three_phase else str(bus)
