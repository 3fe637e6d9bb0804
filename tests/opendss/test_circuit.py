"""What a circuit becomes: loads, ratings, base voltages, dead nodes, options, and what the model refuses."""

import itertools
import warnings

import numpy as np
import pytest
from helpers import shared
from opendss.oracle import SMALL, OpenDSS, network_of, path_of, quietly, saved

from dcvolt_gym import InputError, Notice, read_feeder
from dcvolt_gym.grid.network.model import GROUND
from dcvolt_gym.grid.nominal import nominal_flow
from dcvolt_gym.grid.readers.opendss.curves import power_at

REGULATED = SMALL + "New Transformer.t buses=[m n] xhl=1\nNew RegControl.r transformer=t winding=2 vreg=124 band=2\n"
CONNECTIONS = (
    "bus1={} kv=12.47",
    "bus1={} kv=13.2 conn=delta",
    "bus1={}.2 phases=1 kv=7.2",
    "bus1={}.3.1 phases=1 kv=12.47 conn=delta",
    "bus1={}.1.3 phases=2 kv=12.47",
    "bus1={}.1.2.3 phases=2 kv=12.47 conn=delta",
)
UNITS = (
    *(f"load kw=100 kvar=40 model={model}" for model in range(1, 8)),
    "load kw=100 kvar=40 vlowpu=0.7 vminpu=0.85 vmaxpu=1.1 status=exempt",
    "load kw=100 kvar=40 vlowpu=0 vminpu=0 status=fixed",
    "load kw=100 kvar=40 vlowpu=0.9 vminpu=0.6",
    "load kva=100 pf=-0.9 model=4 cvrwatts=0.8 cvrvars=3",
    "load kw=100 kvar=40 model=4 cvrwatts=0.6 cvrvars=4.5 vminpu=0.8 vmaxpu=1.15",
    "load kw=100 kvar=40 model=8 zipv=[0.3 0.5 0.2 1.4 -0.9 0.5 0]",
    "load kw=100 kvar=40 model=8 zipv=[0.3 0.5 0.2 1.4 -0.9 0.5 0.7] vlowpu=0.3",
    *(f"generator kw=100 kvar=40 model={model}" for model in (1, 2, 4, 5, 7)),
    "generator kw=100 pf=-0.9 status=fixed vminpu=0.7",
    "pvsystem pmpp=100 kva=105 pf=0.9",
    "pvsystem pmpp=100 irradiance=0.6 kvar=-20 model=2",
    "pvsystem pmpp=100 kvar=20 limitcurrent=yes",
    "storage kwrated=100 state=discharging %discharge=70 pf=0.95",
    "storage kwrated=100 %stored=40 state=charging",
    "storage kwrated=100",
)


def test_every_model_draws_what_it_draws_in_opendss_at_any_voltage(tmp_path):
    lines, units = ["New Circuit.stiff basekv=12.47 bus1=s mvasc3=1e8 mvasc1=1e8"], {}
    for number, (unit, connection) in enumerate(itertools.product(UNITS, CONNECTIONS)):
        kind, settings = unit.split(" ", 1)
        units[f"b{number}"] = f"{kind}.u{number}"
        lines += [
            f"New Line.l{number} s b{number} length=1e-4",
            f"New {kind}.u{number} {connection.format(f'b{number}')} {settings}",
        ]
    path = saved(tmp_path, "\n".join([*lines, "Set loadmult=0.8 genmult=0.6 voltagebases=[12.47]", "CalcV"]))
    with warnings.catch_warnings(action="error"):
        network = read_feeder(path)
    theirs = OpenDSS(path)
    for level in (0.35, 0.55, 0.65, 0.78, 0.87, 0.93, 0.97, 1.0, 1.04, 1.08, 1.13, 1.3):
        theirs.run(f"vsource.source.pu={level}", "solve")
        phasors = [level * np.exp(-2j * np.pi * (node.phase - 1) / 3) for node in network.nodes] + [0]
        ours = dict.fromkeys(units, 0j)
        for load in network.loads:
            u = abs(phasors[load.junction] - phasors[load.other]) / load.nominal_voltage
            ours[network.nodes[load.junction].bus] += power_at(load.curve, load.power, u) * network.base_mva * 1000
        for bus, name in units.items():
            assert ours[bus] == pytest.approx(complex(*theirs.element(name).TotalPowers), abs=4e-3), (name, level)
    assert all(load.drifts == units[network.nodes[load.junction].bus].startswith("load") for load in network.loads)


def test_only_stated_ratings_count(tmp_path):
    text = """New Linecode.rated normamps=400
New Linecode.bare r1=0.3
New Line.own m n1 normamps=250
New Line.coded m n2 rated
New Line.copy like=coded bus1=m bus2=n3
New Line.bare m n4 bare
New Line.switch m n5 switch=yes
New Transformer.t buses=[n1 low] kvs=[12.47 0.48] kvas=[500 500]
New Load.low bus1=low kv=0.48 kw=300 pf=0.8 vminpu=0.5
New Load.n2 bus1=n2.2 phases=1 kv=7.2 kw=300
"""
    path = saved(tmp_path, SMALL + text)
    loading, theirs = nominal_flow(read_feeder(path)).loading, OpenDSS(path)
    amperes = {"line.own": 250, "line.coded": 400, "line.copy": 400, "transformer.t": 500 / 3**0.5 / 12.47}
    ends = {name: theirs.element(name).CurrentsMagAng[: 12 if "line" in name else 6 : 2] for name in amperes}
    expected = {name: max(ends[name]) / rating for name, rating in amperes.items()}
    assert loading == pytest.approx(expected, abs=1e-5) and 0.75 < loading["transformer.t"] < 0.85


def test_wires_rate_their_lines():
    rated = {name for name in nominal_flow(network_of("town")).loading if name.startswith("line.")}
    assert rated == {"line.m1", "line.m2", "line.m3", "line.loop", "line.drop1", "line.drop2"}


@pytest.mark.parametrize("bases", ["", "Set voltagebases=[115 12.47]\nCalcV"], ids=["none", "one missing"])
def test_base_voltages_that_the_file_lacks_come_from_its_transformers(tmp_path, bases):
    town = path_of("town")
    text = town.read_text().replace("Set VoltageBases=[115, 12.47, 0.208]\nCalcVoltageBases", bases)
    with pytest.warns(Notice) as notices:
        network = read_feeder(saved(tmp_path, f'CD "{town.parent}"\n{text}'))
    assert any("VoltageBases does not fit" in str(notice.message) for notice in notices) == bool(bases)
    # 208 V between lines is 120.09 V to neutral, where the windings say 120.
    np.testing.assert_allclose(nominal_flow(network).voltages, nominal_flow(network_of("town")).voltages, rtol=8e-4)


def test_dead_nodes_are_left_out_and_the_rest_is_exact(tmp_path):
    text = """New Line.b m n length=20 c1=300 c0=100
Open Line.b 1 2
New Load.n bus1=n kv=12.47 kw=900
New Load.back bus1=n.1.2 phases=1 conn=delta kv=12.47 kw=200
New Line.spur m.1 one.1 phases=1
New Load.astray bus1=one.3 phases=1 kv=7.2 kw=50
New Load.across bus1=one.1.2 phases=1 conn=delta kv=12.47 kw=50
New Line.island x y
New Transformer.island buses=[y z]
New RegControl.island transformer=island winding=2
Set voltagebases=[12.47]
CalcV
"""
    path = saved(tmp_path, SMALL + text)
    with pytest.warns(Notice, match=r"no source feeds are left out, with their loads: n\.2, one\.3, one\.2, x\.1"):
        network = read_feeder(path)
    assert network.node_names[6:] == ["n.1", "n.3", "one.1"] and not network.regulators
    theirs = OpenDSS(path).voltages(network.node_names)
    np.testing.assert_allclose(nominal_flow(network).voltages, theirs, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "device", ["Load.wye kw=300 model=2", "Storage.wye kwrated=250 kva=250", "PVSystem.wye pmpp=90 kva=90"]
)
def test_a_wye_device_behind_a_delta_winding(device, tmp_path):
    text = f"""New Transformer.t buses=[m n] conns=[wye delta] kvs=[12.47 0.48] kvas=[750 750] xhl=5
New Load.delta bus1=n kv=0.48 kw=200 conn=delta
New {device} bus1=n kv=0.48
Set voltagebases=[12.47 0.48]
CalcV
"""
    path = saved(tmp_path, SMALL + text)
    with pytest.warns(Notice, match="on ungrounded buses keep their impedance: n"):
        network = read_feeder(path)
    theirs = OpenDSS(path).voltages(network.node_names)
    np.testing.assert_allclose(nominal_flow(network).voltages, theirs, atol=1e-5, rtol=0)


def test_capacitor_controls_are_held_where_they_settle():
    with pytest.warns(Notice) as notices:
        network = read_feeder(path_of("town"))
    assert any("held as OpenDSS settles them: capcontrol.on, capcontrol.off" in str(each.message) for each in notices)
    closed = {
        each.name
        for each in network.elements
        if each.name.startswith("capacitor") and abs(each.admittance).max() > 1e-6
    }
    assert closed == {"capacitor.on"}  # the reverse of how the file leaves them


def test_a_relay_in_per_unit(tmp_path):
    network = read_feeder(
        saved(tmp_path, REGULATED + "~ ptratio=60 ctprim=300 r=3 x=6 delay=45 tapdelay=4 maxtapchange=1")
    )
    (relay,) = network.regulators
    volts = 12470 / 3**0.5 / 60
    assert (network.nodes[relay.junction].name, relay.other) == ("n.1", GROUND)
    assert (relay.target, relay.band, relay.per_tap) == pytest.approx((124 / volts, 2 / volts, 0.00625))
    assert relay.compensation == pytest.approx((3 + 6j) / volts * (10e6 / (60 * volts)) / 300)
    assert (relay.delay_s, relay.tap_delay_s, relay.most_at_once) == (45, 4, 1)


@pytest.mark.parametrize("lock", ["Set controlmode=off", "RegControl.r.maxtapchange=0"])
def test_a_file_may_lock_its_taps(tmp_path, lock):
    with pytest.warns(Notice, match="regulators stay on their taps"):
        network = read_feeder(saved(tmp_path, f"{REGULATED}Transformer.t.taps=[1 0.99]\n{lock}"))
    assert not network.regulators and network.elements[1].tap_changer.position == pytest.approx(-1.6)


def test_controls_that_hunt_give_a_notice(tmp_path):
    text = "New Capacitor.c bus1=m kvar=3000\nNew CapControl.c capacitor=c element=line.a type=kvar ptratio=1 ctratio=1"
    with pytest.warns(Notice) as notices:
        read_feeder(saved(tmp_path, f"{SMALL}{text} on=100 off=-100 deadtime=0"))
    assert any("the controls hunt" in str(each.message) for each in notices)


def test_controls_that_are_not_modelled_are_refused_or_held(tmp_path):
    kinds = {
        "reversible=yes": "is reversible",
        "inversetime=yes": "has an inverse-time delay",
        "vlimit=127 bus=m": "has both a VLimit and a remote bus",
        "ptphase=max": "follows the highest or lowest phase",
        "ldc_z=2": "compensates by LDC_Z",
        "cogen=yes": "has Cogen=yes",
    }
    text = SMALL + "".join(
        f"New Transformer.t{k} buses=[m n{k}] xhl=1\nNew RegControl.r{k} transformer=t{k} winding=2 vreg=124 {kind}\n"
        for k, kind in enumerate(kinds)
    )
    text += """New Generator.g bus1=m kw=200 kvar=50 model=3
New PVSystem.p bus1=m pmpp=100
New InvControl.i mode=voltvar
New InvControl.off mode=voltvar enabled=no
"""
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match="has 8 faults") as refusal:
        read_feeder(path)
    for k, reason in enumerate(kinds.values()):
        assert f"line {5 + 2 * k}: regcontrol.r{k} is not modelled, since it {reason}." in str(refusal.value)
    assert "generator.g is not modelled, since it holds its voltage" in str(refusal.value)
    assert "line 18: invcontrol.i is" in str(refusal.value) and "add 'voltage-control' to ignore" in str(refusal.value)

    with pytest.warns(Notice, match="controls that are not modelled are held"):
        network = read_feeder(path, ignore="voltage-control")
    assert not network.regulators and all(each.tap_changer.position > 0 for each in network.elements[1:])
    assert sum(load.power for load in network.loads) * network.base_mva == pytest.approx(0.6 + 0.25j)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("New Load.y bus1=m.1.2.3.4", r"line 4: load.y is fed through node m.4, which only loads reach"),
        ("New PVSystem.p bus1=m balanced=yes", "line 4: pvsystem.p keeps its currents balanced"),
        ("Vsource.source.bus2=x", "line 1: vsource.source is not between a bus and the ground"),
        ("Vsource.source.frequency=50", "runs at another frequency"),
        ("Set loadmodel=admittance", "only loadmodel=powerflow is modelled"),
        ("Load.d.kw=nan", "line 3: load.d has no finite kw"),
        ("Open Vsource.source 1", "vsource.source is open"),
        ("Line.a.length=0", "on solving: OpenDSS says: .*Line.*a"),
        ("New Transformer.t buses=[m n]\nNew RegControl.r t tapwinding=5", "line 5: regcontrol.r taps a winding that"),
        ("Set allowduplicates=yes\nNew Load.d bus1=m", "load.d is defined 2 times"),
        ("Line.a.bus1=typo", "nothing in service leaves the source's bus"),
    ],
)
def test_what_the_model_cannot_express_is_refused_by_name(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read_feeder(saved(tmp_path, SMALL + lines))


def test_a_feeder_at_50_hz(tmp_path):
    path = saved(tmp_path, f"Set DefaultBaseFrequency=50\n{SMALL}Line.a.c1=9000\nSet voltagebases=[12.47]\nCalcV")
    network = read_feeder(path)
    np.testing.assert_allclose(nominal_flow(network).voltages, OpenDSS(path).voltages(network.node_names), rtol=1e-7)


def test_options(tmp_path):
    path = saved(tmp_path, REGULATED)
    ours = nominal_flow(read_feeder(path, slack_voltage=0.96, base_mva=2, slack_bus="S", ignore="islands"))
    edited = nominal_flow(read_feeder(saved(tmp_path, REGULATED + "Vsource.source.pu=0.96", "edited.dss")))
    np.testing.assert_allclose(ours.voltages, edited.voltages, rtol=1e-10)
    assert ours.taps == edited.taps != nominal_flow(read_feeder(path)).taps
    assert ours.load == pytest.approx(5 * edited.load)
    with pytest.raises(InputError, match=r"(?s)3 faults.*takes base_kv.*slack_bus cannot.*'taps' cannot be ignored"):
        read_feeder(path, base_kv=11, slack_bus="m", ignore="taps")


def test_the_shared_case_with_no_voltage_bases():
    voltages = nominal_flow(quietly(shared("cases", "feeders", "opendss_a.dss"))).voltages
    np.testing.assert_allclose(voltages, np.repeat([1.0, 0.98779415, 0.97820563, 0.97013994], 3), atol=1e-6, rtol=0)
