import gzip

import pytest
from feeder_samples import BUSES, LINES, assert_holds, read, refusal, write

from dcvolt_gym.support import limits

UNMARKED = "bus,p_kw,q_kvar\n1,0,0\n2,100.5,60\n7,1200,-40\n4,200,100\n"


@pytest.fixture
def folder(tmp_path):
    def save(buses=BUSES, lines=LINES):
        write(tmp_path / "buses.csv", buses)
        return write(tmp_path / "lines.csv", lines).parent

    return save


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Netz Süd;;\n\n" + text.replace(",", ";").replace(".", ",")).encode("cp1252"),
        lambda text: text.replace("1200", '"1,200"').replace("\n", ",\n,,,\n") + "Exported by the planning office\n",
        lambda text: text.replace("_", " ").title(),
        lambda text: text.replace(",", "   "),
        lambda text: text.replace("\n2,", "\n2.0,"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_ways_of_saving_give_one_feeder(folder, save):
    assert_holds(read(folder(save(BUSES), save(LINES)))[0])


@pytest.mark.parametrize(
    ("buses", "lines"),
    [
        ("Node,P (MW),Q [kVAr]\n1,,\n2,.1005,60\n7,1.2,-40\n4,.2,100\nTotal,1.5005,120", LINES),
        ("bus,P,Q\n,kW,kVAr\n1,0,0\n2,100.5 kW,60\n7,1200,-40\n4,200,100", LINES.replace("r_ohm", "R in Ω")),
        ("bus,p_pu,q_pu\n1,0,0\n2,.01005,.006\n7,.12,-.004\n4,.02,.01", LINES.replace("x_ohm", "Reactance (ohms)")),
        (UNMARKED, "to,from,r_pu,x_pu\n2,1,.01,.02\n7,2,.04931,.025\n4,2,.1,.05"),
        (UNMARKED, "from,to,length_m,r_ohm_per_km,X (ohm/km)\n1,2,100,1,2\n2,7,1000,.4931,.25\n2,4,500,2,1"),
    ],
)
def test_units_come_from_column_names(folder, buses, lines):
    assert_holds(read(folder(buses, lines), base_kv=10, base_mva=10)[0])


def test_a_power_factor_gives_the_reactive_load(folder):
    feeder, _ = read(folder("bus,p_kw,pf\n1,0,\n2,800,0.8\n7,5,1\n4,0,1"), base_kv=10)
    assert feeder.q_load.tolist() == pytest.approx([0, 0.06, 0, 0])


@pytest.mark.parametrize(
    ("buses", "lines", "cause"),
    [
        (BUSES.replace("p_kw", "P"), LINES, "'P' names no unit"),
        (BUSES.replace("base_kv", "p_mw"), LINES, "give the same thing"),
        (BUSES.replace("base_kv", "solar_kw"), LINES, "'solar_kw' holds a power"),
        (BUSES.replace("q_kvar", "other"), LINES, "no column like q_kvar"),
        (UNMARKED, LINES, "base_kv"),
        (BUSES, LINES.replace("_ohm", "_pu"), "base_mva"),
        (BUSES, LINES.replace("_ohm", "_ohm_per_km"), "length_km"),
        (BUSES.replace("100.5", "100,5"), LINES, "buses.csv line 3 has 6 cells"),
        (BUSES.removesuffix(",100\n"), LINES, "buses.csv line 5 has 4 cells"),
        (BUSES.replace("100.5", "0.1 MW"), LINES, "line 3: 'p_kw' is '0.1 MW'"),
        (BUSES.replace("100.5", "N/A"), LINES, "line 3: 'p_kw' is 'N/A'"),
        (BUSES.replace(",", ";").replace("100.5", "1.005"), LINES, "'1.005' stands for decimals or thousands"),
        (BUSES.replace("4,load,10", "4,load,0.4"), LINES, "voltage levels 0.4, 10.0"),
        (BUSES + "7,load,10,1,1", LINES, "line 6 lists bus 7 a second time"),
        (BUSES, LINES + "4,8,1,1,1", "lines.csv line 6 names bus 8"),
        (BUSES, LINES + "4,4,1,1,1", "joins bus 4 to itself"),
        (BUSES, LINES.replace("0.1,", "-0.1,"), "negative resistance"),
        (BUSES, LINES.replace("in_service", "b_us"), "line charging"),
        (LINES, BUSES, "no column like bus or p_kw"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(folder, buses, lines, cause):
    assert cause in refusal(folder(buses, lines))


def test_choices_and_unread_columns_are_told(folder):
    _, notices = read(folder(UNMARKED, LINES.replace("\n", ",note\n")), base_kv=10)
    for told in ("read from lines.csv", "bus 1 is taken as the substation", "not read: 'note'"):
        assert told in notices


def test_named_buses_keep_the_files_order_and_an_unclear_substation_is_asked_for(folder):
    source = folder(
        "name,kw,kvar\nMill,5,1\nOld yard,,\nFarm,3,1", "from,to,r_ohm,x_ohm\nmill,Old yard,1,1\nFarm,Mill,2,2"
    )
    assert "slack_bus" in refusal(source, base_kv=10)
    feeder, _ = read(source, base_kv=10, slack_bus="Old yard")
    assert feeder.buses == ("Old yard", "Mill", "Farm")
    assert [feeder.buses[at] for at in feeder.file_order] == ["Mill", "Old yard", "Farm"]


def test_only_the_matching_line_table_is_taken(tmp_path):
    buses = write(tmp_path / "north_buses.csv", BUSES)
    write(tmp_path / "south_lines.csv", LINES)
    assert "--lines" in refusal(buses)
    write(tmp_path / "North_Branches.CSV", LINES)
    assert read(buses)[0].name == "north"


def test_a_long_chain_listed_from_its_far_end_reads(folder):
    buses = "bus,p_kw,q_kvar\n" + "".join(f"{bus},1,0\n" for bus in range(9999, -1, -1))
    lines = "from,to,r_ohm,x_ohm\n" + "".join(f"{bus - 1},{bus},1e-4,1e-4\n" for bus in range(9999, 0, -1))
    feeder, _ = read(folder(buses, lines), base_kv=10)
    assert feeder.parent.tolist() == list(range(-1, 9999))


def test_too_many_buses_are_refused(folder, monkeypatch):
    monkeypatch.setattr(limits, "BUSES", 3)
    assert "4 buses, past the limit of 3" in refusal(folder())
