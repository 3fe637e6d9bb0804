"""One small feeder in each format: 10 kV, so that 10 ohms are 1 p.u. on 10 MVA."""

import json
import warnings

import pytest

from dcvolt_gym.grid.readers import read_feeder
from dcvolt_gym.support.errors import InputError

# bus: (parent, r, x, p, q) in p.u. on 10 MVA
EXPECTED = {
    1: (None, 0, 0, 0, 0),
    2: (1, 0.01, 0.02, 0.01005, 0.006),
    7: (2, 0.04931, 0.025, 0.12, -0.004),
    4: (2, 0.1, 0.05, 0.02, 0.01),
}

BUSES = """\
bus,type,base_kv,p_kw,q_kvar
1,slack,10,0,0
2,load,10,100.5,60
7,load,10,1200,-40
4,load,10,200,100
"""
LINES = """\
from_bus,to_bus,r_ohm,x_ohm,in_service
1,2,0.1,0.2,1
7,2,0.4931,0.25,1
2,4,1,0.5,1
4,7,2,2,0
"""

CASE = """\
function mpc = small
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % kW; it's converted below
    1 3 0 0 0 0 1 1 0 10;
    2 1 100.5 60 0 0 1 1 0 10;
    7 1 1200 -40 0 0 1 1 0 10;
    4 1 200 100 0 0 1 1 0 10;
];
mpc.gen = [1 0 0 Inf -Inf 1 100 1];
mpc.branch = [
    1 2 0.1 0.2 0 0 0 0 0 0 1;
    7 2 0.4931 0.25 0 0 0 0 0 0 1;
    2 4 1 0.5 0 0 0 0 0 0 1;
    4 7 2 2 0 0 0 0 0 0 0;
];
define_constants;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / ohms;
mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) / 1e3;
"""


def net_line(start, end, r, x, **fields):
    impedance = {"length_km": 2.0, "r_ohm_per_km": r / 2, "x_ohm_per_km": x / 2, "c_nf_per_km": 0.0, "parallel": 1}
    return {"from_bus": start, "to_bus": end, **impedance, "in_service": True, **fields}


def net_device(bus, p_mw, q_mvar, **fields):
    return {"bus": bus, "p_mw": p_mw, "q_mvar": q_mvar, "scaling": 1.0, "in_service": True, **fields}


def net_tables():
    """pandapower's tables, as {table: {index: row}}."""
    lines = [net_line(1, 2, 0.1, 0.2), net_line(7, 2, 0.4931, 0.25), net_line(2, 4, 1, 0.5), net_line(4, 7, 2, 2)]
    return {
        "bus": {bus: {"name": None, "vn_kv": 10.0, "in_service": True} for bus in EXPECTED},
        "ext_grid": {0: {"bus": 1, "vm_pu": 1.0, "in_service": True}},
        "line": dict(enumerate(lines)),
        "switch": {0: {"bus": 4, "element": 3, "et": "l", "closed": False}},
        "load": dict(enumerate([net_device(2, 0.1005, 0.06), net_device(7, 1.2, -0.04), net_device(4, 0.2, 0.1)])),
        "trafo3w": {},
        "res_bus": {1: {"vm_pu": None}},
    }


# A second sample, with a loop, cables, a capacitor and a tapped 110/21 kV transformer on a 20 kV bus.
MESHED_BUSES = """\
bus,type,base_kv,vm_pu,p_mw,q_mvar,capacitor_mvar
1,slack,110,1.02,0,0,0
2,load,20,,1,0.3,0
3,load,20,,4,1.5,1.2
4,load,20,,3,1,0
"""
MESHED_LINES = """\
from,to,length_km,r_ohm_per_km,x_ohm_per_km,c_nf_per_km,rating_a,sn_mva,vk_percent,vkr_percent,pfe_kw,i0_percent,\
vn_hv_kv,vn_lv_kv,tap_pos,tap_step_percent
1,2,,,,,,25,12,0.4,20,0.3,110,21,2,1.5
2,3,4,0.2,0.12,280,300,,,,,,,,,
3,4,2,0.2,0.12,280,300,,,,,,,,,
2,4,7,0.2,0.12,280,300,,,,,,,,,
"""


def meshed_net():
    cable = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.12, "c_nf_per_km": 280.0, "max_i_ka": 0.3}
    spans = [(2, 3, 4), (3, 4, 2), (2, 4, 7)]
    transformer = {"hv_bus": 1, "lv_bus": 2, "sn_mva": 25, "vn_hv_kv": 110, "vn_lv_kv": 21, "shift_degree": 150}
    transformer |= {"vk_percent": 12, "vkr_percent": 0.4, "pfe_kw": 20, "i0_percent": 0.3, "tap_changer_type": "Ratio"}
    transformer |= {"tap_side": "hv", "tap_pos": 12, "tap_neutral": 10, "tap_min": 1, "tap_max": 19}
    return {
        "bus": {bus: {"vn_kv": 110 if bus == 1 else 20} for bus in (1, 2, 3, 4)},
        "ext_grid": {0: {"bus": 1, "vm_pu": 1.02, "s_sc_max_mva": 100}},
        "trafo": {0: transformer | {"tap_step_percent": 1.5}},
        "line": {at: {"from_bus": a, "to_bus": b, "length_km": km, **cable} for at, (a, b, km) in enumerate(spans)},
        "load": dict(enumerate([net_device(2, 1, 0.3), net_device(3, 4, 1.5), net_device(4, 3, 1)])),
        "shunt": {0: net_device(3, 0, -0.6, step=2)},
    }


def split_layout(rows):
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    return {"columns": columns, "index": list(rows), "data": [list(map(row.get, columns)) for row in rows.values()]}


def net_json(tables, **entries):
    frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    frames = {name: {**frame, "_object": json.dumps(split_layout(rows))} for name, rows in tables.items()}
    content = {**frames, "sn_mva": 10, "name": "", **entries}
    return json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content})


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(source, **options):
    """The feeder, and its notices as one text."""
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        feeder = read_feeder(source, **options)
    return feeder, "\n".join(str(notice.message) for notice in notices)


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        read(source, **options)
    return str(caught.value)


def assert_holds(feeder, changes=None):
    """That `feeder` is the sample, but for the buses in `changes`."""
    feeder, expected = feeder.on_base(10), EXPECTED | (changes or {})
    assert set(feeder.buses) == set(expected)
    for at, bus in enumerate(feeder.buses):
        assert feeder.parent[at] < at
        assert (feeder.buses[feeder.parent[at]] if at else None) == expected[bus][0]
        assert [feeder.r[at], feeder.x[at], feeder.p_load[at], feeder.q_load[at]] == pytest.approx(expected[bus][1:])
