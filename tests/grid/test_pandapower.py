import sys

import pytest
from feeder_samples import assert_holds, net_device, net_json, net_line, net_tables, read, refusal, split_layout, write

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.network.model import Network

TRANSFORMER = {"hv_bus": 4, "lv_bus": 9, "sn_mva": 0.5, "vn_hv_kv": 10.0, "vn_lv_kv": 0.4, "vk_percent": 5.0}
TRANSFORMER |= {"vkr_percent": 3.0, "pfe_kw": 0.0, "shift_degree": 150.0, "tap_pos": None, "in_service": True}
TAP_CHANGER = {"tap_side": "hv", "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}


class Frame:
    """As much of a DataFrame as the reader uses."""

    def __init__(self, rows):
        self.layout = split_layout(rows)
        self.columns = self.layout["columns"]

    def to_dict(self, orient):
        assert orient == "split"
        return self.layout


@pytest.fixture(params=["json", "object"])
def net(request, tmp_path):
    def build(**changes):
        tables = net_tables()
        for name, rows in changes.items():
            tables[name] = tables.get(name, {}) | rows
        if request.param == "json":
            return write(tmp_path / "net.json", net_json(tables))
        return {"sn_mva": 10, **{name: Frame(rows) for name, rows in tables.items()}}

    return build


def test_a_plain_network(net):
    feeder, notices = read(net())
    assert_holds(feeder)
    assert not notices
    assert "pandapower" not in sys.modules


def test_devices_add_up_with_their_signs_and_scaling(net):
    motor = {"bus": 4, "pn_mech_mw": 0.9, "loading_percent": 40, "efficiency_percent": 90, "cos_phi": 0.8}
    source = net(
        load={8: net_device(4, 1, 1, scaling=0.5), 9: net_device(4, 7, 7, in_service=False)},
        sgen={0: net_device(4, 0.3, 0.1)},
        storage={0: net_device(4, 0.05, 0)},
        motor={0: motor},
        xward={0: {"bus": 2, "in_service": False}},
    )
    assert_holds(read(source)[0], {4: (2, 0.1, 0.05, 0.085, 0.08)})


def test_parallel_lines_halve_the_impedance(net):
    feeder, notices = read(net(line={0: net_line(1, 2, 0.2, 0.4, parallel=2), 9: net_line(4, 2, 1, 0.5)}))
    assert_holds(feeder, {4: (2, 0.05, 0.025, 0.02, 0.01)})
    assert "parallel" in notices


def test_switches_and_buses_out_of_service(net):
    coupler = {"bus": 4, "element": 9, "et": "b", "closed": True}
    buses = {9: {"vn_kv": 10, "in_service": True}, 11: {"vn_kv": 10, "in_service": False}}
    switches = {1: coupler, 2: coupler, 3: coupler | {"bus": 7, "closed": False}}
    feeder, notices = read(net(bus=buses, switch=switches, line={9: net_line(7, 11, 1, 1)}))
    assert_holds(feeder, {9: (4, 0, 0, 0, 0)})
    assert "out of service are left out: 11" in notices


def test_a_plain_transformer_is_an_impedance(net):
    assert_holds(read(net(bus={9: {"vn_kv": 0.4}}, trafo={0: TRANSFORMER}))[0], {9: (4, 0.6, 0.8, 0, 0)})


@pytest.mark.parametrize(
    ("kind", "element", "changes"),
    [
        ("taps", "trafo 0", {"trafo": {0: TRANSFORMER | {"tap_pos": -2, "tap_neutral": 0} | TAP_CHANGER}}),
        ("taps", "trafo 0", {"trafo": {0: TRANSFORMER | {"vn_lv_kv": 0.42}}}),
        ("magnetising", "trafo 0", {"trafo": {0: TRANSFORMER | {"pfe_kw": 1}}}),
        ("line-charging", "line 3", {"line": {3: net_line(4, 7, 2, 2, c_nf_per_km=200)}}),
        ("voltage-dependence", "load 5", {"load": {5: net_device(2, 1, 0, const_z_p_percent=30)}}),
        ("voltage-dependence", "shunt 0", {"shunt": {0: net_device(2, 0, -1, step=2)}}),
        ("voltage-control", "gen 0", {"gen": {0: net_device(2, 1, None, vm_pu=1, slack=False)}}),
        ("voltage-control", "controller 0", {"controller": {0: {"object": {}, "in_service": True}}}),
        ("islands", "bus 20", {"bus": {9: {"vn_kv": 0.4}, 20: {"vn_kv": 10}}}),
        (
            "unbalance",
            "asymmetric_load 0",
            {"asymmetric_load": {0: {"bus": 2} | {f"p_{p}_mw": 1 for p in "abc"} | {f"q_{p}_mvar": 0 for p in "abc"}}},
        ),
    ],
)
def test_ignoring_gives_a_radial_feeder_and_a_notice(net, kind, element, changes):
    source = net(**{"bus": {9: {"vn_kv": 0.4}}, "trafo": {0: TRANSFORMER}} | changes)
    if kind in ("voltage-control", "islands", "unbalance"):
        assert element in refusal(source)
    else:
        assert isinstance(read(source)[0], Network)
    feeder, notices = read(source, ignore=[kind])
    assert isinstance(feeder, Feeder)
    assert element in notices
    assert f"Ignoring '{kind}'" in notices


def test_all_faults_are_named_at_once(net):
    loads = {0: net_device(99, 1, 0), 1: net_device(2, None, 0)}
    message = refusal(net(load=loads, trafo3w={3: {"hv_bus": 1}}, future_device={0: {"bus": 2, "in_service": True}}))
    for fault in ("load 0 names bus 99", "load 1: p_mw is missing", "trafo3w 3", "future_device 0"):
        assert fault in message


def test_a_module_that_the_file_names_is_not_imported(tmp_path, monkeypatch):
    write(tmp_path / "named_by_the_file.py", "Thing = dict")
    monkeypatch.syspath_prepend(tmp_path)
    text = net_json(net_tables(), extra={"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"})
    assert_holds(read(write(tmp_path / "net.json", text))[0])
    assert "named_by_the_file" not in sys.modules
