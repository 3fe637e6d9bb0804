"""A recipe's `[options]` for `bptt` and `adjoint`."""

from typing import Annotated, Literal

from pydantic import AliasChoices, Field

from dcvolt_gym.control.learned.wide_features import HALF_BANDS
from dcvolt_gym.learn.recipe import Count
from dcvolt_gym.sim.band import DEFAULT_BAND, Band
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.settings import NonNegative, Positive, PositiveSpan, Settings, Share, validate

Start = Literal["zero", "sparing", "planned"]


class Variety(Settings):
    """These tasks draw the settings that a scenario fixes, so that a policy cannot tell a family by them.

    A task's swings and source voltage are written for the default band, and follow the one that is drawn.
    """

    tasks: tuple[str, ...] = ()
    centre: PositiveSpan = (0.99, 1.02)
    half_band: PositiveSpan = HALF_BANDS
    step_limit: PositiveSpan = (0.003, 0.025)
    control_s: Annotated[tuple[Positive, ...], Field(min_length=1)] = (0.5, 1.0, 1.0, 1.0, 2.0)
    starts: Annotated[tuple[Start, ...], Field(min_length=1)] = ("zero", "zero", "sparing", "planned")

    def draw(self, scenario: Scenario, draws: Draws) -> Scenario:
        centre, half = draws.uniform(*self.centre), draws.log_uniform(*self.half_band)
        inverters = {"step_limit": draws.log_uniform(*self.step_limit), "start": draws.choice(self.starts)}
        timing = scenario.timing.model_dump() | {"control_s": draws.choice(self.control_s)}
        changes = {
            "band": Band(centre - half, centre + half),
            "inverters": scenario.inverters.model_copy(update=inverters),
            "timing": validate(type(scenario.timing), timing, "The recipe's [options.variety]"),
        }
        if family := scenario.family:
            scale = half / DEFAULT_BAND.half_width
            ranges = {
                name: tuple(centre + scale * (each - DEFAULT_BAND.centre) for each in getattr(family, name))
                for name in ("source_voltage", "regulator_target")
            }
            ranges["swing"] = tuple(scale * each for each in family.swing)
            changes["feeder"] = family.model_copy(update=ranges)
        return scenario.model_copy(update=changes)


class Options(Settings):
    window: Count = 60  # control steps that a gradient flows through
    discount: Share = 1.0
    unscored_weight: Share = 0.2
    unscored_memory: Share = 0.25  # of the cost so far, after each unscored window, so that a bad start is forgotten
    cost_floor: Positive = 1.5e-4  # keeps nearly perfect episodes from taking all the weight
    power: Share = 0.65  # of an episode's mean square, by which its gradient is divided
    relay_price: NonNegative = 0.3  # for each second, of a relay's squared error past `relay_margin`
    relay_margin: NonNegative = 0.005
    # The most that one env's gradient may be, over the batch's root mean square. Release 0.2 had the second name.
    gradient_cap: Positive = Field(4.0, validation_alias=AliasChoices("gradient_cap", "largest_pull"))
    envs: dict[str, Count] = Field(default_factory=dict)  # by task, in place of the recipe's
    weights: dict[str, Positive] = Field(default_factory=dict)  # by task, of each of its envs
    variety: Variety = Variety()


DEFAULTS = {"adjoint": {}, "bptt": {"window": 96, "unscored_weight": 0.1, "cost_floor": 3e-4, "power": 0.5}}
