import pickle

import pytest
from feeder_samples import BUSES, CASE, LINES, write
from helpers import dcvolt


def test_the_table_gives_both_voltages_the_losses_and_the_limit():
    out = dcvolt("feeder", "info", "case33bw").out
    for figure in ("0.919468 at bus 18", "0.913090 at bus 18", "202.68 kW", "0.5835"):
        assert figure in out


def test_json_follows_the_files_order(tmp_path):
    header, *rows = BUSES.splitlines()
    buses, lines = write(tmp_path / "a.csv", "\n".join([header, *rows[::-1]])), write(tmp_path / "b.csv", LINES)
    facts = dcvolt("feeder", "info", buses, "--lines", lines, "--slack-voltage", 1.03, "--json").json
    at_bus_2 = 1.03 - 0.01 * 0.15005 - 0.02 * 0.012
    assert facts["buses"] == [4, 7, 2, 1]
    assert facts["v_linear"] == pytest.approx([at_bus_2 - 0.0025, at_bus_2 - 0.0058172, at_bus_2, 1.03])
    assert facts["v_ac"] == pytest.approx(facts["v_linear"], abs=5e-4)


def test_the_gain_limit_is_on_a_scenarios_base_whatever_the_files(tmp_path):
    paths = [write(tmp_path / f"{base}.m", CASE.replace("baseMVA = 10", f"baseMVA = {base}")) for base in (1, 10)]
    first, second = (dcvolt("feeder", "info", path, "--json").json["gain_limit"] for path in paths)
    assert first == pytest.approx(second)


def test_no_ac_solution_is_said_plainly(tmp_path):
    path = write(tmp_path / "heavy.m", CASE + "mpc.bus(:, PD) = mpc.bus(:, PD) * 1000;")
    assert dcvolt("feeder", "info", path, "--json").json["v_ac"] is None
    assert "no solution" in dcvolt("feeder", "info", path).err


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CASE, ["--ignore", "line-chargin"], "Did you mean 'line-charging'"),
        (CASE, ["--slack-bus", "99"], "slack_bus is 99"),
        (CASE, ["--slack-voltage", "12.66"], "slack_voltage"),
        (CASE, ["--base-kv", "11"], "only a bus table takes base_kv"),
        (CASE, ["--x-over-r", "5"], "short_circuit_mva"),
        (pickle.dumps({}), [], "a pickle"),
        (b"PK\x03\x04", [], "as CSV"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, content, options, cause):
    outcome = dcvolt("feeder", "info", write(tmp_path / "feeder", content), *options)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_a_network_shows_its_loading_and_taps(tmp_path):
    lines = "from,to,sn_mva,vk_percent,tap_pos,tap_step_percent\n1,2,5,10,-2,2.5"
    write(tmp_path / "lines.csv", lines)
    path = write(tmp_path / "buses.csv", "bus,type,base_kv,p_mw,q_mvar\n2,load,20,0,2\n1,slack,110,0,0")
    facts, out = dcvolt("feeder", "info", path, "--json").json, dcvolt("feeder", "info", path).out
    unloaded = 1 / 0.95
    voltage = (unloaded + (unloaded**2 - 4 * 0.1 * 0.4) ** 0.5) / 2
    assert (facts["buses"], facts["substation"]) == ([2, 1], 1)
    assert facts["v_ac"] == facts["v_linear"] == pytest.approx([voltage, 1])
    assert facts["loading_peak"] == pytest.approx(0.4 / voltage / 0.95)
    assert "nodes" not in facts
    assert f"Most loaded: transformer 1-2, at {facts['loading_peak']:.1%}" in out
    assert "transformer 1-2 -2" in out


def test_a_network_with_no_solution_has_no_linear_model():
    flags = ("feeder", "info", "case33bw", "--short-circuit-mva", 2, "--x-over-r", 3)
    facts = dcvolt(*flags, "--json").json
    assert [facts[key] for key in ("v_ac", "v_linear", "gain_limit", "loading_peak", "losses_w")] == [None] * 5
    assert "no solution" in dcvolt(*flags).err


def test_a_three_phase_feeder_lists_its_nodes(tmp_path):
    pytest.importorskip("dss")
    script = """New Circuit.small basekv=12.47 bus1=Head
    New Line.trunk bus1=Head bus2=Mid length=2
    New Line.spur bus1=Mid.2 bus2=End.2 phases=1 length=1
    New Load.farm bus1=End.2 phases=1 kv=7.2 kw=900
    Set voltagebases=[12.47]
    Calcvoltagebases
    """
    path = write(tmp_path / "small.dss", script)
    facts = dcvolt("feeder", "info", path, "--json").json
    nodes = dict(zip(facts["nodes"], facts["v_nodes"], strict=True))
    assert list(nodes) == ["head.1", "head.2", "head.3", "mid.1", "mid.2", "mid.3", "end.2"]
    assert facts["buses"] == ["head", "mid", "end"]
    assert facts["v_ac"][1:] == pytest.approx([sum(facts["v_nodes"][3:6]) / 3, nodes["end.2"]])
    assert f"Lowest AC voltage: {nodes['end.2']:.6f} at node end.2" in dcvolt("feeder", "info", path).out
