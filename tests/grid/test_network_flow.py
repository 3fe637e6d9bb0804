from dataclasses import replace

import numpy as np
import pytest
from network_samples import TURN, meshed, newton, series, unbalanced

from dcvolt_gym import InputError
from dcvolt_gym.grid.network.circuit import Circuit
from dcvolt_gym.grid.network.model import GROUND, Element, Load, Network, Node, Source
from dcvolt_gym.grid.nominal import nominal_flow, nominal_gain_limit
from dcvolt_gym.grid.power_flow import Device
from dcvolt_gym.grid.radial.case33bw import case33bw
from dcvolt_gym.grid.sensitivities import sensitivities_of


def as_network(feeder):
    lines = [
        series(f"line {feeder.buses[parent]}-{feeder.buses[at]}", [parent], [at], complex(feeder.r[at], feeder.x[at]))
        for at, parent in enumerate(feeder.parent.tolist())
        if at
    ]
    lines = [line._replace(ratings=np.full(2, 0.5)) for line in lines]
    loads = [
        Load(at, GROUND, complex(*power)) for at, power in enumerate(zip(feeder.p_load, feeder.q_load, strict=True))
    ]
    nodes = tuple(Node(bus, 0, at) for at, bus in enumerate(feeder.buses))
    return Network("copy", 10.0, nodes, len(nodes), (Source(1, (0,), np.ones(1)),), tuple(lines), tuple(loads))


def test_the_two_solvers_agree_on_the_33_bus_feeder():
    radial, network = nominal_flow(replace(case33bw(), ratings=np.full(33, 0.5))), nominal_flow(as_network(case33bw()))
    assert network.voltages == pytest.approx(radial.voltages, abs=1e-10)
    assert network.losses * 1e4 == pytest.approx(202.68, abs=0.01)
    assert network.loading == pytest.approx(radial.loading, abs=1e-9)
    assert radial.loading["line 1-2"] * 0.5 * 10 / 12.66 / np.sqrt(3) == pytest.approx(0.2104, abs=1e-4)  # kA


@pytest.mark.parametrize("network", [meshed(), meshed(shift_degrees=3), unbalanced()], ids=["ring", "shift", "phases"])
def test_voltages_losses_and_loading_match_a_newton_solver(network):
    bus = network.buses[2]
    rows = network.nodes_at(bus)
    levels = np.array([np.linspace(-0.3, 0.3, 19), np.linspace(0.2, -0.2, 19)])
    flow = Circuit(network, [Device(bus, 1 + 0.3j)]).flow(levels, loading=True)
    for case, (level, drift) in enumerate(levels.T):
        extra = [Load(network.nodes[row].junction, GROUND, level * (1 + 0.3j) / len(rows)) for row in rows]
        voltages, losses, loading = newton(network, extra, drift=drift)
        assert flow.voltages[:, case] == pytest.approx(voltages, abs=1e-9)
        assert flow.losses[case] == pytest.approx(losses, abs=1e-9)
        assert flow.loading[:, case] == pytest.approx(loading, abs=1e-8)


def test_a_case_past_the_nose_has_no_solution_and_leaves_the_others_alone():
    impedance = 0.1 + 0.2j
    nodes, source = (Node(0, 0, 0), Node(1, 0, 1)), Source(0, (0,), np.ones(1))
    circuit = Circuit(
        Network("two", 10.0, nodes, 2, (source,), (series("l", [0], [1], impedance),), ()), [Device(1, 1)]
    )
    nose = 1 / (2 * (abs(impedance) + impedance.real))
    flow = circuit.flow(np.array([[0.5 * nose, 1.02 * nose, 0.98 * nose, 40 * nose], [0, 0, 0, 0]]))
    assert flow.solved.tolist() == [True, False, True, False]
    half = 0.5 - impedance.real * 0.98 * nose
    assert flow.voltages[1, 2] ** 2 == pytest.approx(half + np.sqrt(half**2 - abs(impedance * 0.98 * nose) ** 2))
    assert flow.voltages[1, 0] == circuit.flow(np.array([[0.5 * nose], [0]])).voltages[1, 0]


def test_taps_settle_inside_the_relays_band():
    network = meshed(regulated=True)
    flow = nominal_flow(network)
    assert flow.taps["trafo"] > 0
    assert flow.voltages == pytest.approx(newton(network, taps=[flow.taps["trafo"]])[0], abs=1e-9)
    assert 1.03 - 0.008 < flow.voltages[1] < 1.03 + 0.008 + 0.01  # the compensator adds under 0.01


def test_the_base_changes_nothing():
    network = meshed(regulated=True)
    here, there = nominal_flow(network), nominal_flow(network.on_base(100.0))
    assert there.voltages == pytest.approx(here.voltages, abs=1e-12)
    assert (there.taps, there.loading, there.losses * 10) == (
        here.taps,
        *map(pytest.approx, (here.loading, here.losses)),
    )
    assert nominal_gain_limit(network.on_base(100.0)) == pytest.approx(nominal_gain_limit(network) / 10, rel=1e-5)


def test_sensitivities_are_the_derivatives_at_nominal_load():
    network = unbalanced()
    model = sensitivities_of(network, ["end", "MID.2"])

    def derivative(junctions, power):
        up, down = ([Load(at, GROUND, sign * 1e-4 * power / len(junctions)) for at in junctions] for sign in (-1, 1))
        return (newton(network, up)[0] - newton(network, down)[0]) / 2e-4

    assert model.slope[:, 0] == pytest.approx(derivative([6, 7, 8], 1j), abs=1e-6)
    assert model.x_self == pytest.approx([derivative([6, 7, 8], 1j)[6:9].mean(), derivative([4], 1j)[4]], abs=1e-6)
    assert model.r_self[1] == pytest.approx(derivative([4], 1)[4], abs=1e-6)
    assert model.x_at_nodes[6:9] == pytest.approx(model.x_self[0])


def test_devices_join_an_ungrounded_bus_in_delta():
    delta = np.eye(3) - 1 / 3
    y = delta / (0.01 + 0.1j)
    winding = Element("delta", tuple(range(6)), np.block([[y, -y], [-y, y + 1e-6j * np.eye(3)]]))
    nodes = tuple(Node(bus, phase + 1, 3 * at + phase) for at, bus in enumerate("ab") for phase in range(3))
    network = Network("floating", 10.0, nodes, 6, (Source("a", (0, 1, 2), TURN),), (winding,), ())
    flow = Circuit(network, [Device("b", 0.9 + 0j)]).flow(np.array([[1.0], [0.0]]))
    half = 0.5 - 0.01 * 0.3
    assert flow.voltages[3:, 0] ** 2 == pytest.approx(half + np.sqrt(half**2 - abs(0.3 * (0.01 + 0.1j)) ** 2), abs=1e-6)
    with pytest.raises(InputError, match=r'not grounded.*"b\.1\.2"'):
        Circuit(network, [Device("b.1", 1)])


def test_a_phase_that_the_bus_lacks_is_named():
    with pytest.raises(InputError, match=r'"lat\.1" names no phase of bus lat.*"lat\.2"'):
        unbalanced().nodes_at("lat.1")
