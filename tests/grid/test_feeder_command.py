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
        (pickle.dumps({}), [], "a pickle"),
        (b"PK\x03\x04", [], "as CSV"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, content, options, cause):
    outcome = dcvolt("feeder", "info", write(tmp_path / "feeder", content), *options)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
