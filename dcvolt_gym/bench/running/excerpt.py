"""A few minutes of one episode, small enough to keep in a result file."""

from collections.abc import Sequence

import numpy as np

from dcvolt_gym.bench.results.files import Excerpt, Sketch
from dcvolt_gym.control.policy import Policy, Privileged
from dcvolt_gym.control.rollout import Recorder, nearest_agents
from dcvolt_gym.grid.drawing import draw_tree
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator
from dcvolt_gym.support.arrays import Floats

STEPS = 240


def make_excerpt(plant: Plant, split: str, seed: int, policy: Policy, actions: Sequence[Floats]) -> Excerpt | None:
    """Make the excerpt from the actions taken in the first episode, so that the policy need not run again."""
    simulator = Simulator(plant, 1, split, keep_voltages=True)
    recorder, first = Recorder(simulator), plant.unscored_steps
    simulator.start_all(seed)
    if isinstance(policy, Privileged) and (simulator.taps.size or plant.has_site_devices):  # it may change their rules
        policy.foresee(simulator)
    recorder()
    for action in actions[: first + STEPS]:
        simulator.step(action[None])
        recorder()
    trajectory = recorder.trajectory()
    if len(trajectory.dq) <= first:
        return None
    load, draw, voltage = (
        series[1:, 0].reshape(-1, plant.samples_per_step)[first:]
        for series in (trajectory.load_mw, trajectory.draw_mw, trajectory.voltage)
    )
    own, scenario = trajectory.plant, trajectory.plant.scenario
    return Excerpt(
        bus=str(scenario.sites[0].bus),
        inverter_bus=str(scenario.inverter_buses[nearest_agents(own)[0]]),
        start_s=first * scenario.timing.control_s,
        step_s=scenario.timing.control_s,
        load_10kw=_levels(load.mean(axis=1) * 100),
        lowest=_levels((voltage.min(axis=1) - 1) * 1e4),
        highest=_levels((voltage.max(axis=1) - 1) * 1e4),
        dq_percent=_levels(trajectory.dq[first:, 0] / scenario.inverters.step_limit * 100),
        draw_10kw=_levels(draw.mean(axis=1) * 100) if plant.has_site_devices else None,
        band=plant.band,
        feeder=_sketch(own) if plant.varied else None,
    )


def _sketch(plant: Plant) -> Sketch:
    tree, sites = draw_tree(plant.feeder), plant.scenario.sites
    peak_mw = sum(max(site.peak_mw or ()) for site in sites)
    return Sketch(
        about=f"{len(tree.buses)} buses, rated {plant.feeder.base_mva:.1f} MVA, with {peak_mw:.1f} MW of data centers",
        places=tree.places.astype(int).tolist(),
        links=tree.links.tolist(),
        regulators=tree.links[tree.regulated, 1].tolist(),
        sites=[int(tree.bus_of_node[nodes[0]]) for nodes in plant.site_nodes],
        inverters=[int(tree.bus_of_node[nodes[0]]) for nodes in plant.model.meters],
    )


def _levels(values: Floats) -> list[int]:
    return [round(value) for value in np.nan_to_num(values).clip(-1e15, 1e15).tolist()]
