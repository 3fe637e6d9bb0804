"""Drawing the settings that a scenario fixes for all its episodes, so that a policy cannot tell a family by them."""

from typing import Annotated, Literal

from pydantic import Field

from dcvolt_gym.control.learned.wide_features import HALF_BANDS
from dcvolt_gym.sim.band import DEFAULT_BAND, Band
from dcvolt_gym.sim.scenario import Scenario
from dcvolt_gym.support.draws import Draws
from dcvolt_gym.support.settings import Positive, PositiveSpan, Settings, validate

Start = Literal["zero", "sparing", "planned"]


class Variety(Settings):
    """A task's swings and source voltage are written for the default band, and follow the one that is drawn."""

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
