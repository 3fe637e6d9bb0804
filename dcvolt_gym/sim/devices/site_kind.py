"""What the kinds of device that belong to a site share."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from dcvolt_gym.sim.devices.base import DeviceKind

if TYPE_CHECKING:
    from dcvolt_gym.sim.plant import Plant
    from dcvolt_gym.sim.scenario import Site


class SiteKind(DeviceKind):
    """A kind with a unit for some of the sites. The unit of a site that a generated feeder lacks does nothing."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.sites = {number: site for number, site in enumerate(plant.scenario.possible_sites) if self.serves(site)}
        self.site_numbers = np.array([*self.sites], np.int64)

    @classmethod
    def is_in(cls, plant: Plant) -> bool:
        """Say whether any site has any device. The site kinds come together, so that the step compiles once for all."""
        return any(site.ramp_limit or site.floor or site.compensator for site in plant.scenario.sites)

    @abstractmethod
    def serves(self, site: Site) -> bool:
        """Say whether a site has a unit of this kind."""

    def present(self, plant: Plant) -> list[tuple[int, int, Site]]:
        """Return the unit's number, the site's number and the site, for each unit that an episode's plant has."""
        sites = plant.scenario.sites
        return [(unit, number, sites[number]) for unit, number in enumerate(self.sites) if number < len(sites)]
