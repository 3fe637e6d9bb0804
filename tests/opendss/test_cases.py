"""Scripts whose meaning lies in OpenDSS's side effects, against OpenDSS's own reading of them."""

import json

import numpy as np
import pytest
from helpers import dcvolt, shared
from opendss.oracle import SMALL, OpenDSS, quietly, saved

from dcvolt_gym import InputError
from dcvolt_gym.grid.network.grounding import ungrounded_buses
from dcvolt_gym.grid.nominal import nominal_flow
from dcvolt_gym.grid.readers.opendss import engine

BASES = "Set VoltageBases=[12.47 4.16]\nCalcV\n"
TWO_LOADS = "New Line.b bus1=m bus2=n\nNew Load.e bus1=n kv=12.47 kw=200\n"
TIE = f"New Line.tie s m r1=0.3 x1=0.4\nNew SwtControl.tie Line.tie 1 normal=open state=close\n{BASES}Solve\n"
SHAPE = "New LoadShape.s {} useactual=yes\nEdit Load.d daily=s\n"
OFF = "New Line.gate m far switch=yes\nOpen Line.gate 1\n"
OPEN_DELTA = """New Transformer.a phases=1 buses=[m.2.0 y.1.2] kvs=[7.2 4.16] kvas=[400 400] xhl=2
New Transformer.b phases=1 buses=[m.3.0 y.2.3] kvs=[7.2 4.16] kvas=[250 250] xhl=2
New Line.y y z length=0.05
New Load.z bus1=z conn=delta kv=4.16 kw=300
"""
SCRIPTS = {
    "a query selects": TWO_LOADS + "? Load.d.kw\n~ kw=3000\n? e.kvar\nMore kvar=700\n",
    "so does a dump": TWO_LOADS + "Dump Load.d\n~ kw=3000\n",
    "stray NULs": "New Line.b m n switch=y\0\nNew Load.e bus1=n kv=12.47 conn=delta\n",
    "reset": TIE + "Reset Controls\n",
    "a reset of meters": TIE + "Reset Meters\n",
    "a mode resets": TIE + "Solve mode=snap\n",
    "a fixed interval": SHAPE.format("npts=3 minterval=15 csvfile=shape.csv"),
    "P and Q at a fixed interval": SHAPE.format("npts=3 pqcsvfile=shape.csv"),
    "hours, P and Q": SHAPE.format("npts=3 sinterval=0 pqcsvfile=shape.csv"),
    "binary hours": SHAPE.format("npts=3 hour=[1 2 3] dblfile=shape.dbl"),
    "controllers of what is off": OFF
    + """New PVSystem.far bus1=far pmpp=300 balanced=yes
New PVSystem.near bus1=m pmpp=300
New XYCurve.c npts=2 xarray=[0.9 1.1] yarray=[1 -1]
New InvControl.i derlist=[PVSystem.far] mode=voltvar vvc_curve1=c
New Isource.i bus1=m amps=40
Disable Isource.i
""",
}


def assert_agree(path, nodes=None):
    network = quietly(path)
    ours = dict(zip(network.node_names, nominal_flow(network).voltages, strict=True))
    nodes = nodes or list(ours)
    np.testing.assert_allclose([ours[node] for node in nodes], OpenDSS(path).voltages(nodes), rtol=0, atol=1e-6)
    return network


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_means_what_it_does_to_opendss(tmp_path, name):
    saved(tmp_path, "1100,1900,300\n1400,2600,700\n1500,2100,100\n", "shape.csv")
    np.array([0, 1000, 5, 1200, 9, 2400.0]).tofile(tmp_path / "shape.dbl")
    output = f'Set DataPath="{tmp_path}"\n'  # for OpenDSS's dump
    assert_agree(saved(tmp_path, SMALL + output + SCRIPTS[name] + BASES))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("Save Circuit\n~ kw=5", "line 5: no object comes before"),
        (f"{OFF}New Storage.a bus1=far\nNew Storage.b bus1=m\nNew InvControl.i derlist=[a b]", "invcontrol.i is not"),
        ("New Storage.b bus1=m\nNew StorageController.c elementlist=(file=list.txt)", "storagecontroller.c is not"),
        ("New Isource.i bus1=m enabled=no\nEnable Isource.*", "line 4: the class isource is not modelled"),
    ],
)
def test_what_may_act_is_still_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        quietly(saved(tmp_path, SMALL + lines))


def test_a_generator_that_is_cut_off_holds_no_voltage(tmp_path):
    assert len(quietly(saved(tmp_path, f"{SMALL}{OFF}New Generator.far bus1=far kw=100 model=3")).loads) == 3


def test_an_open_delta_bank_feeds_ungrounded_buses(tmp_path):
    path = saved(tmp_path, SMALL + OPEN_DELTA + BASES)
    assert ungrounded_buses(assert_agree(path, ["m.1", "m.2", "m.3"])) == {"y", "z"}
    assert dcvolt("feeder", "info", path, "--json").json["gain_limit"] > 0


@pytest.mark.parametrize("error", ["", "Y matrix build aborted. Previous error message follows.\n"])
def test_an_error_with_no_cause_still_says_what_to_check(monkeypatch, error):
    monkeypatch.setattr(engine, "_ask", lambda _: b"0\n" + json.dumps({"error": error}).encode())
    with pytest.raises(InputError, match=r"on solving: OpenDSS stopped without naming an element.*Check the imped"):
        engine.compile_circuit("a.dss", [], None)


def test_every_shared_case():
    for expected in json.loads(shared("cases", "opendss", "expected.json").read_text()).values():
        file, *flags = expected["arguments"]
        facts = dcvolt("feeder", "info", shared("cases", "opendss", file), *flags, "--json").json
        ours = dict(zip(facts["nodes"], facts["v_nodes"], strict=True))
        assert {node: ours[node] for node in expected["v_nodes"]} == pytest.approx(expected["v_nodes"], abs=1e-5), file


def test_epris_ckt5_as_published():
    voltages = nominal_flow(quietly(shared("feeders", "ckt5", "Master_ckt5.dss"))).voltages
    assert [len(voltages), voltages.min(), voltages.max()] == pytest.approx([3437, 0.94293, 1.05], abs=6e-6)
