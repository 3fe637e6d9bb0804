"""What the readers make of equipment that no radial feeder has, against power-grid-model and closed forms."""

import cmath
import math

import numpy as np
import power_grid_model as pgm
import pytest
from feeder_samples import CASE, MESHED_BUSES, MESHED_LINES, meshed_net, net_device, net_json, read, refusal, write

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.network.model import Network, TapChanger
from dcvolt_gym.grid.network.tap_control import TapControl, with_regulators
from dcvolt_gym.grid.nominal import nominal_flow

PI_MODEL = {"trafo_model": "pi"}  # as power-grid-model has it
THREE_WINDINGS = {"hv_bus": 1, "mv_bus": 4, "lv_bus": 5, "vn_hv_kv": 112, "vn_mv_kv": 20.5, "vn_lv_kv": 10}
THREE_WINDINGS |= {"sn_hv_mva": 40, "sn_mv_mva": 25, "sn_lv_mva": 15, "shift_mv_degree": 150, "shift_lv_degree": 0}
THREE_WINDINGS |= {"vk_hv_percent": 10, "vk_mv_percent": 7, "vk_lv_percent": 12}
THREE_WINDINGS |= {"vkr_hv_percent": 0.3, "vkr_mv_percent": 0.32, "vkr_lv_percent": 0.35}
THREE_WINDINGS |= {"tap_side": "hv", "tap_pos": -2, "tap_neutral": 0, "tap_step_percent": 1.25}


@pytest.fixture
def net(tmp_path):
    """The meshed sample, with fields changed or rows added."""

    def save(options=None, **changes):
        tables = meshed_net()
        for name, rows in changes.items():
            for index, fields in rows.items():
                tables.setdefault(name, {}).setdefault(index, {}).update(fields)
        return write(tmp_path / "net.json", net_json(tables, user_pf_options=options or {}))

    return save


def solved(source, **options):
    grid = read(source, **options)[0]
    flow = nominal_flow(grid)
    assert flow.solved
    return dict(zip(grid.buses, flow.voltages.tolist(), strict=True))


def by_power_grid_model(changes=None, **added):
    """The meshed sample's voltages by bus, and the loading of its transformer and then its lines."""
    cable = [(2, 3, 4), (3, 4, 2), (2, 4, 7)]
    both_ends = {"from_status": 1, "to_status": 1}
    rows = {
        "node": [{"u_rated": 110e3}, *[{"u_rated": 20e3}] * 3],
        "source": [{"node": 1, "status": 1, "u_ref": 1.02, "sk": 1e30}],
        "transformer": [
            {"from_node": 1, "to_node": 2, **both_ends, "u1": 110e3, "u2": 21e3, "sn": 25e6, "uk": 0.12, "pk": 1e5}
            | {"i0": 0.003, "p0": 2e4, "winding_from": 2, "winding_to": 1, "clock": 5}
            | {"tap_side": 0, "tap_pos": 2, "tap_min": -9, "tap_max": 9, "tap_nom": 0, "tap_size": 1650}
        ],
        "line": [
            {"from_node": a, "to_node": b, **both_ends, "r1": 0.2 * km, "x1": 0.12 * km, "c1": 280e-9 * km}
            | {"tan1": 0, "i_n": 300}
            for a, b, km in cable
        ],
        "sym_load": [pgm_load(2, 1, 0.3), pgm_load(3, 4, 1.5), pgm_load(4, 3, 1)],
        "shunt": [{"node": 3, "status": 1, "g1": 0, "b1": 1.2 / 20**2}],
    }
    for (kind, at), fields in (changes or {}).items():
        rows[kind][at] = rows[kind][at] | fields
    data, ids = {}, iter(range(1, 100))
    for kind in rows | added:
        listed = rows.get(kind, []) + added.get(kind, [])
        data[kind] = pgm.initialize_array("input", kind, len(listed))
        for at, row in enumerate(listed):
            for name, value in (row | {"id": next(ids)}).items():
                data[kind][name][at] = value
    result = pgm.PowerGridModel(data).calculate_power_flow(error_tolerance=1e-12)
    voltages = dict(enumerate(result["node"]["u_pu"].tolist(), start=1))
    return pytest.approx(voltages, abs=1e-9), result


def pgm_load(node, p_mw, q_mvar, kind=pgm.LoadGenType.const_power):
    return {"node": node, "status": 1, "type": kind, "p_specified": p_mw * 1e6, "q_specified": q_mvar * 1e6}


def test_taps_cables_a_capacitor_and_a_loop(net):
    expected, result = by_power_grid_model()
    network, notices = read(net(PI_MODEL))
    flow = nominal_flow(network)
    assert solved(net(PI_MODEL)) == expected
    assert [flow.loading[f"line {at}"] for at in range(3)] == pytest.approx(result["line"]["loading"])
    assert flow.loading["trafo 0"] == pytest.approx(result["transformer"]["i_to"][0] * 3**0.5 * 21e3 / 25e6)
    lost = sum((result[kind]["p_from"] + result[kind]["p_to"]).sum() for kind in ("line", "transformer"))
    assert flow.losses * 10e6 == pytest.approx(lost)
    assert not notices


def test_the_no_load_current_flows_in_the_middle_of_a_t(net):
    switches = {0: {"bus": 2, "element": 1, "et": "t", "closed": False}}
    spare = meshed_net()["trafo"][0] | {"i0_percent": 20, "pfe_kw": 0, "tap_pos": 10, "vkr_percent": 0}
    network, _ = read(net(trafo={1: spare}, switch=switches))
    element = next(element for element in network.elements if element.name == "trafo 1")
    assert element.admittance.item() == pytest.approx(2.5 / (0.06j + 1j / 0.2))


def test_a_transformer_with_iron_losses_needs_no_resistance(net):
    network, _ = read(net(trafo={0: {"vkr_percent": 0, "i0_percent": 0, "tap_pos": 10, "vn_lv_kv": 20}}))
    element = next(element for element in network.elements if element.name == "trafo 0")
    half, iron = 0.06j / 2.5, 10 / 0.02
    assert np.linalg.inv(element.admittance) == pytest.approx(np.array([[half + iron, iron], [iron, half + iron]]))


def test_tables_say_the_same_as_pandapower(net, tmp_path):
    write(tmp_path / "lines.csv", MESHED_LINES)
    buses = write(tmp_path / "buses.csv", MESHED_BUSES)
    assert solved(buses) == pytest.approx(solved(net()), abs=1e-12)
    flows = [nominal_flow(read(source)[0]) for source in (buses, net())]
    assert sorted(flows[0].loading.values()) == pytest.approx(sorted(flows[1].loading.values()))
    assert "taken at 50 Hz" in read(buses)[1]
    at_60_hz = {at: {"c_nf_per_km": 280 * 1.2} for at in range(3)}
    assert solved(buses, frequency_hz=60) == pytest.approx(solved(net(line=at_60_hz)), abs=1e-12)
    kinds = ["taps", "magnetising", "line-charging", "voltage-dependence"]
    assert solved(buses, ignore=kinds) == pytest.approx(solved(net(), ignore=kinds), abs=1e-12)


def test_transformers_may_have_a_table_of_their_own(net, tmp_path):
    header, transformer, *cables = MESHED_LINES.splitlines()
    write(tmp_path / "lines.csv", "\n".join([header, *cables]))
    columns = ["hv_bus", "lv_bus", *header.split(",")[7:]]
    write(tmp_path / "transformers.csv", ",".join(columns) + "\n" + transformer.replace(",,,,,,", ","))
    assert solved(write(tmp_path / "buses.csv", MESHED_BUSES)) == pytest.approx(solved(net()), abs=1e-12)


def test_a_cable_that_is_open_at_one_end_still_charges(net):
    expected, _ = by_power_grid_model({("line", 2): {"to_status": 0}})
    assert solved(net(PI_MODEL, switch={0: {"bus": 4, "element": 2, "et": "l", "closed": False}})) == expected
    assert solved(net(PI_MODEL, line={2: {"to_bus": 9}}, bus={9: {"vn_kv": 20, "in_service": False}})) == expected


def test_a_tap_on_the_low_side(net):
    expected, _ = by_power_grid_model({("transformer", 0): {"tap_side": 1, "tap_size": 315}})
    assert solved(net(PI_MODEL, trafo={0: {"tap_side": "lv"}})) == expected


def test_a_three_winding_transformer_in_a_loop(net):
    windings = {"node_1": 1, "node_2": 4, "node_3": 5, "status_1": 1, "status_2": 1, "status_3": 1, "i0": 0, "p0": 0}
    windings |= {"u1": 112e3, "u2": 20.5e3, "u3": 10e3, "sn_1": 40e6, "sn_2": 25e6, "sn_3": 15e6}
    windings |= {"uk_12": 0.1, "uk_23": 0.07, "uk_13": 0.12, "pk_12": 0, "pk_23": 0, "pk_13": 0}
    windings |= {"winding_1": 1, "winding_2": 2, "winding_3": 1, "clock_12": 5, "clock_13": 0}
    windings |= {"tap_side": 0, "tap_pos": 0, "tap_min": -9, "tap_max": 9, "tap_nom": 0, "tap_size": 1400}
    more = {"node": [{"u_rated": 10e3}], "sym_load": [pgm_load(5, 6, 2)]}
    expected, _ = by_power_grid_model(**more, three_winding_transformer=[windings | {"u1": 112e3 * 0.975}])
    lossless = {f"vkr_{side}_percent": 0 for side in ("hv", "mv", "lv")}
    source = net(
        PI_MODEL, bus={5: {"vn_kv": 10}}, load={5: net_device(5, 6, 2)}, trafo3w={0: THREE_WINDINGS | lossless}
    )
    assert solved(source) == expected


def test_substations_at_different_voltages_and_angles(net):
    source = {"node": 4, "status": 1, "u_ref": 1.01, "u_ref_angle": math.radians(-151), "sk": 1e30}
    expected, _ = by_power_grid_model(source=[source])
    assert solved(net(PI_MODEL, ext_grid={1: {"bus": 4, "vm_pu": 1.01, "va_degree": -151}})) == expected


def test_a_source_impedance_is_applied_only_when_asked_for(net):
    network, _ = read(net(PI_MODEL), short_circuit_mva=400, x_over_r=4)
    assert network.sources[0].admittance.item() == pytest.approx(40 * 17**0.5 / (1 + 4j))
    expected, _ = by_power_grid_model({("source", 0): {"sk": 400e6, "rx_ratio": 0.25}})
    assert solved(net(PI_MODEL), short_circuit_mva=400, x_over_r=4) == expected
    assert read(net())[0].sources[0].admittance is None


def test_a_shift_is_kept_only_where_it_drives_a_current(net):
    def is_symmetric(network):
        return all(np.array_equal(element.admittance, element.admittance.T) for element in network.elements)

    second = meshed_net()["trafo"][0] | {"lv_bus": 4}
    assert is_symmetric(read(net(trafo={1: second | {"shift_degree": -210}}))[0])
    source = net(PI_MODEL, trafo={1: second | {"shift_degree": 120, "vk_percent": 90, "vkr_percent": 0}})
    assert not is_symmetric(read(source)[0])
    twin = {"from_node": 1, "to_node": 4, "from_status": 1, "to_status": 1, "u1": 113.3e3, "u2": 21e3, "sn": 25e6}
    twin |= {"uk": 0.9, "pk": 0, "i0": 0.003, "p0": 2e4, "winding_from": 1, "winding_to": 1, "clock": 4}
    twin |= dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)
    assert solved(source) == by_power_grid_model(transformer=[twin])[0]


def test_zip_shares_are_averaged_over_a_bus_as_runpp_does(net):
    impedance = {"const_z_p_percent": 100, "const_z_q_percent": 100}
    source = net(PI_MODEL, load={2: impedance, 3: net_device(4, 2, 0.4)}, sgen={0: net_device(4, 1, 0)})
    halves = {"p_specified": 2e6, "q_specified": 0.7e6}
    expected, _ = by_power_grid_model(
        {("sym_load", 2): halves}, sym_load=[pgm_load(4, 2, 0.7, pgm.LoadGenType.const_impedance)]
    )
    assert solved(source) == expected
    network, notices = read(source)
    assert "at each of these buses: 4" in notices
    assert [load.power for load in network.loads if not load.drifts] == [-0.1]
    expected, _ = by_power_grid_model({("sym_load", 2): {"type": pgm.LoadGenType.const_current}})
    assert solved(net(PI_MODEL, load={2: {"const_i_percent": 100}})) == expected


TAP_ROW = {
    "id_characteristic": 4,
    "step": 12,
    "voltage_ratio": 1.03,
    "angle_deg": 0,
    "vk_percent": 12,
    "vkr_percent": 0.4,
}
BY_TABLE = {"tap_dependency_table": True, "id_characteristic_table": 4, "vk_percent": 5, "tap_step_percent": None}
STEP_ROW = {"id_characteristic": 0, "step": 2, "q_mvar": -1.2, "p_mw": 0}


@pytest.mark.parametrize(
    "changes",
    [
        {
            "trafo": {0: BY_TABLE},
            "trafo_characteristic_table": {0: TAP_ROW | {"step": 11, "voltage_ratio": 2}, 1: TAP_ROW},
        },
        {"trafo": {0: {"tap_step_percent": 50 * (1.03**2 - 1) ** 0.5, "tap_step_degree": 90}}},
        {"trafo": {0: {"tap_changer_type": "Ideal", "vn_hv_kv": 113.3}}},
        {"trafo": {0: {"tap_changer_type": None, "vn_hv_kv": 113.3}}},
        {"trafo": {0: {"sn_mva": 12.5, "pfe_kw": 10, "parallel": 2}}},
        {
            "trafo": {
                0: {"tap_pos": 10, "tap2_pos": 1, "tap2_neutral": 0, "tap2_side": "hv", "tap2_step_percent": 3},
            }
        },
        {
            "shunt": {0: {"q_mvar": 9, "step_dependency_table": True, "id_characteristic_table": 0}},
            "shunt_characteristic_table": {0: STEP_ROW},
        },
        {"shunt": {0: {"q_mvar": -0.6 * 1.1**2, "vn_kv": 22, "scaling": 0.1}}},
        {
            "shunt": {0: {"in_service": False}},
            "load": {1: {"in_service": False}},
            "ward": {0: {"bus": 3, "ps_mw": 4, "qs_mvar": 1.5, "pz_mw": 0, "qz_mvar": -1.2, "scaling": 0.1}},
        },
        {
            "line": {1: {"in_service": False}},
            "impedance": {
                0: {"from_bus": 3, "to_bus": 4, "sn_mva": 400, "rft_pu": 0.4, "xft_pu": 0.24, "rtf_pu": 0.4}
                | {"xtf_pu": 0.24, "bf_pu": math.pi * 2.8e-5, "bt_pu": math.pi * 2.8e-5}
            },
        },
        {"controller": {0: {"object": {"_class": "ConstControl"}, "in_service": True}}},
    ],
)
def test_other_ways_to_describe_the_sample(net, changes):
    assert solved(net(PI_MODEL, **changes)) == by_power_grid_model()[0]


def test_saved_options_are_followed_or_named(net):
    warm = {at: {"r_ohm_per_km": 0.2 / 1.24, "temperature_degree_celsius": 80} for at in range(3)}
    options = PI_MODEL | {"consider_line_temperature": True, "distributed_slack": True, "tdpf": False, "numba": True}
    assert solved(net(options, line=warm)) == by_power_grid_model()[0]
    assert read(net(options, line=warm))[1].endswith("runpp may differ: distributed_slack.")


def test_coupled_buses_share_a_junction(net):
    coupler = {"bus": 3, "element": 5, "et": "b", "closed": True}
    source = net(PI_MODEL, bus={5: {"vn_kv": 20}}, switch={0: coupler}, line={1: {"from_bus": 5}}, load={1: {"bus": 5}})
    voltages = solved(source)
    assert voltages.pop(5) == voltages[3]
    assert voltages == by_power_grid_model()[0]
    assert read(source)[0].junctions == 4


def test_a_cable_beside_a_closed_coupler_only_charges(net):
    expected, _ = by_power_grid_model(shunt=[{"node": 3, "status": 1, "g1": 0, "b1": 100 * math.pi * 560e-9}])
    cable = meshed_net()["line"][1] | {"to_bus": 5}
    coupler = {"bus": 3, "element": 5, "et": "b", "closed": True}
    voltages = solved(net(PI_MODEL, bus={5: {"vn_kv": 20}}, switch={0: coupler}, line={3: cable}))
    del voltages[5]
    assert voltages == expected


def test_the_files_tap_changer_moves_as_the_file_would(net):
    network, _ = read(net())
    assert [each.tap_changer for each in network.elements if each.tap_changer] == [TapChanger((0,), 2, 0.015, -9, 9)]
    flow = nominal_flow(with_regulators(network, [TapControl(transformer="trafo 0", target=1.06, band=0.02)], 10))
    assert flow.taps["trafo 0"] < 2
    moved = solved(net(trafo={0: {"tap_pos": 10 + flow.taps["trafo 0"]}}))
    assert flow.voltages.tolist() == pytest.approx(list(moved.values()), abs=1e-9)


def test_a_radial_feeder_with_a_transformer_keeps_a_network_for_regulators(tmp_path):
    feeder, _ = read(write(tmp_path / "small.m", CASE + "mpc.bus(1, BASE_KV) = 110;"), base_mva=100)
    assert isinstance(feeder, Feeder)
    assert [each.tap_changer for each in feeder.network.elements] == [TapChanger((1,)), None, None]
    assert nominal_flow(feeder.network).voltages == pytest.approx(nominal_flow(feeder).voltages[feeder.file_order])


def test_matpowers_branch_has_its_tap_outside_its_charging(tmp_path):
    case = """mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 10 20; 2 1 0 0 30 -8 1 1 0 20];
    mpc.gen = [1 0 0 0 0 1.03 100 1];
    mpc.branch = [2 1 0.02 0.1 0.06 0 0 0 0.96 5 1; 1 2 0.1 0.3 0 0 0 0 0 0 1];"""
    tap, tapped, plain = cmath.rect(0.96, math.radians(5)), 1 / (0.02 + 0.1j), 1 / (0.1 + 0.3j)
    voltage = 1.03 * (tapped / tap.conjugate() + plain) / ((tapped + 0.03j) / 0.96**2 + plain + 0.3 - 0.08j)
    path = write(tmp_path / "two.m", case)
    assert isinstance(read(path)[0], Network)
    assert solved(path)[2] == pytest.approx(abs(voltage), abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"gen": {0: net_device(3, 1, None, vm_pu=1)}}, "gen 0 at bus 3"),
        ({"xward": {0: {"bus": 3}}}, "xward 0"),
        ({"trafo": {0: BY_TABLE}}, "trafo_characteristic_table has no row for id 4 at step 12"),
        ({"trafo": {0: {"tap_dependent_impedance": True}}}, "takes its impedance from a spline"),
        ({"trafo": {0: {"vn_hv_kv": 110e3}}}, "times the ratio of its buses' nominal voltages"),
        ({"trafo": {0: {"vk_percent": 0, "vkr_percent": 0}}}, "but no impedance"),
        (
            {
                "bus": {5: {"vn_kv": 110}},
                "ext_grid": {1: {"bus": 5, "vm_pu": 1}},
                "switch": {0: {"bus": 1, "element": 5, "et": "b", "closed": True}},
            },
            "slack buses 1 and 5 are joined without impedance",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(net, changes, cause):
    assert cause in refusal(net(**changes))


def test_a_coupler_between_voltage_levels_and_an_idle_tap_are_named(net):
    coupler = {"bus": 3, "element": 5, "et": "b", "closed": True}
    _, notices = read(net(bus={5: {"vn_kv": 10}}, switch={0: coupler}, trafo={0: {"tap_changer_type": None}}))
    assert "switch 0 (3-5) joins 20 kV to 10 kV" in notices
    assert "the tap_pos of trafo 0 (1-2) has no effect" in notices
