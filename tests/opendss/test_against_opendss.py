from typing import NamedTuple

import numpy as np
import pytest
from opendss.oracle import IEEE, OWN, OpenDSS, network_of, path_of

from dcvolt_gym import Scenario
from dcvolt_gym.grid.nominal import nominal_flow
from dcvolt_gym.sim.plant import Plant
from dcvolt_gym.sim.simulator import Simulator

POWER_FACTOR = 0.97
BASE_MVA = 10


class Study(NamedTuple):
    site: str
    peak_mw: float
    inverters: tuple[str, ...]
    rating_mva: float
    ungrounded: tuple[str, ...] = ()
    seconds: int = 1200
    fewest_taps: int = 30


STUDIES = {
    "13": Study("671", 1.5, ("671", "675.2", "645", "634"), 0.1, seconds=400, fewest_taps=6),
    "34": Study("832", 0.6, ("832", "848", "890", "822"), 0.03),
    "123": Study("76", 2.0, ("76", "48", "83.2", "108", "610"), 0.08, ungrounded=("610",)),
    "delta": Study("pump", 2.0, ("pump", "barn.1.3", "shed"), 0.1, ungrounded=("pump", "barn.1.3", "shed")),
    "relays": Study("n3", 3.0, ("n3", "n2.2", "plant"), 0.2, ungrounded=("plant",)),
    "limit": Study("tail", 4.0, ("tail", "mid"), 0.3, seconds=400, fewest_taps=10),
    "town": Study("m3", 7.0, ("m3", "l1", "m2.1"), 0.3, seconds=400, fewest_taps=4),
    "banks": Study(
        "beyond", 2.0, ("beyond", "mill", "tertiary"), 0.1, ("mill", "tertiary"), seconds=100, fewest_taps=0
    ),
}


@pytest.mark.parametrize("name", [*OWN, *IEEE])
def test_nominal_load(name):
    network, theirs = network_of(name), OpenDSS(path_of(name))
    ours = nominal_flow(network)
    live = [node for node, v in zip(theirs.circuit.AllNodeNames, theirs.circuit.AllBusVmag, strict=True) if v > 1e-3]
    assert network.node_names == live
    np.testing.assert_allclose(ours.voltages, theirs.voltages(live), rtol=0, atol=1e-6)
    assert list(ours.taps.values()) == theirs.taps()
    watts = sum(theirs.circuit.ActiveCktElement.Losses[0] for _ in theirs.circuit.PDElements)
    assert ours.losses * network.base_mva * 1e6 == pytest.approx(watts, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "nodes", "lowest", "highest", "losses_kw", "taps"),
    [
        ("13", 41, 0.96084, 1.05605, 112.4, [9, 6, 9]),
        ("34", 95, 0.92310, 1.05000, 273.5, [14, 4, 5, 13, 13, 13]),
        ("123", 278, 0.97921, 1.04996, 96.0, [6, 0, 2, 0, 10, 4, 6]),
    ],
)
def test_the_ieee_feeders_known_figures(name, nodes, lowest, highest, losses_kw, taps):
    network = network_of(name)
    flow = nominal_flow(network)
    assert len(network) == nodes and list(flow.taps.values()) == taps
    assert [flow.voltages.min(), flow.voltages.max()] == pytest.approx([lowest, highest], abs=6e-6)
    assert flow.losses * network.base_mva * 1000 == pytest.approx(losses_kw, abs=0.05)
    assert all(element.startswith("transformer.") for element in flow.loading)  # their lines state no rating


def play_both(name, seed=0):
    """The largest difference in voltage, and the taps of each second here and in OpenDSS."""
    study, network, theirs = STUDIES[name], network_of(name), OpenDSS(path_of(name))
    site = {"bus": study.site, "profile": "h200", "cycle_s": 130, "peak_mw": study.peak_mw, "low_ratio": 0.2}
    scenario = Scenario(
        physics="ac",
        feeder=network,
        base_mva=BASE_MVA,
        sites=[site | {"power_factor": POWER_FACTOR}],
        inverters={"buses": study.inverters, "ratings_mva": study.rating_mva, "start": "zero", "step_limit": 0.002},
        timing={"duration_s": study.seconds},
    )
    ours = Simulator(Plant(scenario), 1, keep_voltages=True)
    ours.start_all(seed)
    site_mva = ours.loads[0, 0] * BASE_MVA * complex(1, np.tan(np.arccos(POWER_FACTOR)))

    theirs.run("batchedit capcontrol..* enabled=no", "batchedit fuse..* enabled=no")
    for number, bus in enumerate((*study.inverters, study.site)):
        theirs.add_device(f"device{number}", bus, delta=bus in study.ungrounded)
    solution, site_name, nodes = theirs.circuit.Solution, f"device{len(study.inverters)}", network.node_names
    theirs.draw(site_name, site_mva[0])
    solution.Solve()
    errors = [np.abs(ours.voltages[0, 0] - theirs.voltages(nodes)).max()]
    taps = [(ours.taps[0].tolist(), theirs.taps())]
    theirs.run("set controlmode=time")
    actions = np.random.default_rng(seed).uniform(-1, 1, (study.seconds, 1, len(study.inverters)))
    for second, action in enumerate(actions, start=1):
        ours.step(action)
        for number, q in enumerate(ours.q[0]):
            theirs.draw(f"device{number}", -1j * q * BASE_MVA)
        solution.Seconds = second
        for sample, solve in ((4, solution.SolveNoControl), (9, solution.Solve)):  # relays act on the second
            theirs.draw(site_name, site_mva[10 * second - 9 + sample])
            solve()
            errors.append(np.abs(ours.voltages[0, sample] - theirs.voltages(nodes)).max())
        taps.append((ours.taps[0].tolist(), theirs.taps()))
    assert np.ptp(site_mva.real) > 0.7 * study.peak_mw and ours.q.any()
    return max(errors), *np.array(taps).transpose(1, 0, 2)


@pytest.mark.parametrize("name", STUDIES)
def test_a_cycling_site_and_moving_inverters(name):
    error, our_taps, their_taps = play_both(name)
    np.testing.assert_array_equal(our_taps, their_taps)
    assert np.abs(np.diff(their_taps, axis=0)).sum() >= STUDIES[name].fewest_taps
    assert error < 1e-5
