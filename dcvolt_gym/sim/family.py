"""From a scenario that generates its feeders to the ordinary scenario of one episode."""

from dcvolt_gym.grid.generated.design import Design, draw_design, largest_design
from dcvolt_gym.grid.generated.grids import as_grid
from dcvolt_gym.sim.scenario import Scenario, Solar
from dcvolt_gym.support.draws import Draws


def design_of(scenario: Scenario, key: int) -> Design:
    assert scenario.family is not None
    return draw_design(scenario.family, Draws(key).fork("feeder"), scenario.band)


def draw_scenario(scenario: Scenario, key: int) -> Scenario:
    """Return the ordinary scenario that, played with the same key, gives that episode of `scenario`."""
    return _with_design(scenario, design_of(scenario, key))


def skeleton_scenario(scenario: Scenario) -> Scenario:
    """Return a scenario with room for every feeder of the family, and for as many sources as any has."""
    assert scenario.family is not None
    return _with_design(scenario, largest_design(scenario.family))


def _with_design(scenario: Scenario, design: Design) -> Scenario:
    """Put a design into the scenario. Validating it again would take as long as an episode, so that is skipped."""
    assert scenario.family is not None
    base_mva, workloads, spread = design.trunk.base_mva, scenario.sites, scenario.family.peak_spread
    sites = tuple(
        workloads[number % len(workloads)].model_copy(
            update={
                "bus": site.bus,
                "peak_mw": (site.peak * base_mva * (1 - spread), site.peak * base_mva * (1 + spread)),
                "power_factor": site.power_factor,
                "low_ratio": site.low_ratio,
            }
        )
        for number, site in enumerate(design.sites)
    )
    ratings = tuple(rating * base_mva for rating in design.ratings.values()) if scenario.family.rated else None
    return scenario.model_copy(
        update={
            "feeder": as_grid(design),
            "base_mva": base_mva,
            "sites": sites,
            "inverters": scenario.inverters.model_copy(update={"buses": tuple(design.ratings), "ratings_mva": ratings}),
            "solar": tuple(Solar(bus=bus, peak_mw=peak * base_mva) for bus, peak in design.pv.items()),
        }
    )
