"""The feeder at one load scale, ready to be played: its exact and reduced models, and what is exempt on each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.scenario import PLANNED
from dcvolt_gym.study.exemptions import Exemption, find_exemptions
from dcvolt_gym.study.judging import Allowances, Episodes, Judge
from dcvolt_gym.study.meters import Meter, Stretch, scored_samples
from dcvolt_gym.study.screening import WholeFeederPlanner, reduced_plant
from dcvolt_gym.study.sizing import changed, loadability_mw
from dcvolt_gym.support.progress import Ticker


@dataclass(frozen=True, eq=False)
class LoadCase:
    exact: Plant
    screen: Plant  # the reduced model of a large feeder, or else the same
    loadability_mw: float
    allowances: Mapping[tuple[bool, Episodes], Allowances]  # by whether the model is the exact one
    exemptions: Sequence[Exemption]  # on the exact model and the test episodes
    _planners: dict[Any, WholeFeederPlanner] = field(default_factory=dict)

    @property
    def is_screened(self) -> bool:
        return self.screen is not self.exact

    def judge(self, like: Plant, episodes: Episodes, *, exact: bool = False) -> Judge:
        """Return a judge of this feeder, with the sites and the inverters of the plant `like`."""
        exact, inverters = exact or not self.is_screened, like.scenario.inverters
        plant = changed(self.exact if exact else self.screen, sites=like.scenario.sites, inverters=inverters)
        if not exact and inverters.start in PLANNED:
            if inverters not in self._planners:
                self._planners[inverters] = WholeFeederPlanner(changed(self.exact, inverters=inverters))
            plant.planner = self._planners[inverters]
        return Judge(plant, self.allowances[exact, episodes], episodes)


class ProgressMeter(Meter):
    """Says now and then what is being played, and how far it has come."""

    def __init__(self, ticker: Ticker, what: str, plant: Plant) -> None:
        self._ticker, self._what, self._plant = ticker, what, plant

    def record(self, stretch: Stretch) -> None:
        self._ticker(f"{self._what}: {1 - (scored_samples(self._plant) - stretch.first) / self._plant.samples:.0%}")


def load_case(plant: Plant, test: Episodes, others: Sequence[Episodes]) -> LoadCase:
    """Prepare a plant for its test episodes, and for those others that the study will play."""
    is_steady = not (plant.scenario.drift or plant.scenario.clouds)  # then the feeder alone has only one episode
    progress = ProgressMeter(Ticker(), "Playing the feeder with no site", plant)
    allowances, exemptions = find_exemptions(plant, test._replace(number=1) if is_steady else test, progress)
    most_mw = loadability_mw(plant)
    screen = reduced_plant(plant, allowances, most_mw) or plant
    found = {(True, test): allowances}
    for episodes in (test, *others):
        if (screen is plant, episodes) in found:
            continue
        if is_steady and episodes != test:
            found[screen is plant, episodes] = found[screen is plant, test]
        else:
            played = episodes._replace(number=1) if is_steady else episodes
            found[screen is plant, episodes] = find_exemptions(screen, played, progress)[0]
    return LoadCase(plant, screen, most_mw, found, exemptions)
