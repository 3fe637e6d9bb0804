"""Putting a relay on a feeder's transformer: a scenario's `[[regulators]]`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from dcvolt_gym.grid.buses import Bus, BusField
from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.network.model import GROUND, Element, Network, Regulator
from dcvolt_gym.support.errors import InputError, suggest
from dcvolt_gym.support.settings import NonNegative, Range, Settings


class TapControl(Settings):
    transformer: str | tuple[BusField, BusField]  # its name, or its two buses
    bus: BusField | None = None  # whose voltage the relay reads; None: the transformer's far side
    target: Annotated[float, Field(ge=0.8, le=1.2)] = 1.0
    band: Annotated[float, Field(gt=0, le=0.2)] = 0.0167
    delay_s: NonNegative = 30.0
    tap_delay_s: NonNegative = 2.0
    compensation: tuple[float, float] = (0.0, 0.0)  # R and X, p.u.
    taps: Range[Annotated[int, Field(ge=-100, le=100)]] | None = None
    step: Annotated[float, Field(gt=0, le=0.05)] | None = None  # these two default to the file's


def with_regulators(grid: Grid, controls: Sequence[TapControl], base_mva: float) -> Grid:
    """The feeder with these relays, each in place of any that its file has on the same transformer."""
    if not controls:
        return grid
    network = grid.network if isinstance(grid, Feeder) else grid
    if network is None or not any(element.tap_changer for element in network.elements):
        raise InputError(f"feeder {grid.name} has no transformer. Remove the table, or add one to the feeder.")
    network = network.on_base(base_mva)
    elements, distances = list(network.elements), _distances(network)
    added: dict[int, Regulator] = {}
    for control in controls:
        at = _find(network, control.transformer)
        if at in added:
            raise InputError(f"{elements[at].name} has two regulators. Keep one.")
        elements[at], added[at] = _regulate(network, at, control, distances)
    kept = [regulator for regulator in network.regulators if regulator.element not in added]
    return replace(network, elements=tuple(elements), regulators=(*kept, *added.values()))


def _regulate(network: Network, at: int, control: TapControl, distances: np.ndarray) -> tuple[Element, Regulator]:
    element = network.elements[at]
    changer = element.tap_changer
    assert changer is not None
    if control.step:
        changer = changer._replace(step=control.step, position=changer.position * changer.step / control.step)
    if control.taps:
        changer = changer._replace(lowest=control.taps[0], highest=control.taps[1])
    if not changer.step or changer.lowest == changer.highest or 1 + abs(changer.step) * changer.lowest <= 0:
        raise InputError(f"{element.name} has no range of taps to move in. Give the regulator taps and step.")
    if control.band < abs(changer.step):
        raise InputError(f"one tap of {element.name} is {abs(changer.step):g} p.u. Make band wider than that.")
    live = [terminal for terminal, junction in enumerate(element.junctions) if junction != GROUND]
    phases = {node.junction: node.phase for node in network.nodes}
    far = min(live, key=lambda end: (-distances[element.junctions[end]], phases.get(element.junctions[end], 0)))
    junction = (
        element.junctions[far] if control.bus is None else network.nodes[network.nodes_at(control.bus)[0]].junction
    )
    per_tap = changer.step if far in changer.terminals else -changer.step
    # A balanced impedance in p.u. drops three times as much with one phase's share of the current.
    compensation = complex(*control.compensation) * (3 if network.three_phase else 1)
    timing = (control.delay_s, control.tap_delay_s)
    regulator = Regulator(at, junction, GROUND, far, control.target, control.band, per_tap, compensation, *timing)
    return element._replace(tap_changer=changer), regulator


def _find(network: Network, transformer: str | tuple[Bus, Bus]) -> int:
    transformers = {at: element for at, element in enumerate(network.elements) if element.tap_changer}
    if isinstance(transformer, str):
        wanted = transformer.lower()
        found = [
            at
            for at, each in transformers.items()
            if wanted in (each.name.lower(), each.name.lower().partition(".")[2])
        ]
    else:
        ends = [
            {node.junction for node in network.nodes if str(node.bus).lower() == str(bus).lower()}
            for bus in transformer
        ]
        found = [at for at, each in transformers.items() if all(end.intersection(each.junctions) for end in ends)]
    if len(found) != 1:
        names = [transformers[at].name for at in found or transformers]
        count = f"{len(found)} transformers are" if found else "no transformer is"
        raise InputError(f"{count} {transformer!r}. {suggest('' if found else str(transformer), names[:20])}")
    return found[0]


def _distances(network: Network) -> np.ndarray:
    """The number of elements between each junction and a source."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    ends = [[junction for junction in element.junctions if junction != GROUND] for element in network.elements]
    pairs = np.array([(first, second) for own in ends for first in own for second in own], np.int32)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (network.junctions,) * 2)
    sourced = [junction for source in network.sources for junction in source.junctions]
    return np.asarray(dijkstra(graph, indices=sourced, unweighted=True, min_only=True))
