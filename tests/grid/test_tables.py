import gzip
import io
import zipfile

import pytest
import xlsxwriter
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
        (UNMARKED.replace("kvar\n", "kvar\n-,kW,kVAr\n"), LINES + "Total,,3.5931,2.95,"),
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
        (BUSES, LINES.replace("in_service", "b"), "charging under 'b' needs a unit"),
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


def loads_mva(feeder):
    return {
        bus: complex(p, q) * feeder.base_mva
        for bus, p, q in zip(feeder.buses, feeder.p_load, feeder.q_load, strict=True)
    }


@pytest.mark.parametrize(
    "buses",
    [
        "bus,s_kva,pf\n1,0,\n2,500,0.8",
        "Buses,Load (MVA),PF (%)\n1,0,100\n2,0.5,80",
        "NODES,kW,kVA\n1,0,0\n2,400,500",
        "bus,kVA,kVAr\n1,0,0\n2,500,300",
        "bus,Loads (kW),q_kvar,s_kva,pf,Va\n1,0,0,0,1,0\n2,400,300,501,0.8,-3.5",
    ],
)
def test_any_two_of_p_q_s_and_the_power_factor_give_a_load(folder, buses):
    feeder, notices = read(folder(buses, "from,to,r_ohm,x_ohm\n1,2,1,1"), base_kv=10)
    assert loads_mva(feeder)[2] == pytest.approx(0.4 + 0.3j)
    assert "not used" not in notices


@pytest.mark.parametrize(
    ("column", "closed", "opened"),
    [
        ("status", "NC", "NO"),
        ("status", "N.C.", "N/O"),
        ("Switch position", "normally closed", "Normally Open"),
        ("open", "NC", "NO"),
        ("open", "closed", "open"),
        ("normally_open", "no", "yes"),
    ],
)
def test_the_state_of_a_switch_in_any_words(folder, column, closed, opened):
    lines = LINES.replace("in_service", column).replace(",1\n", f",{closed}\n").replace(",0\n", f",{opened}\n")
    assert_holds(read(folder(lines=lines))[0])


def test_a_load_table_may_leave_out_the_buses_with_no_load(folder):
    feeder, notices = read(folder("bus,p_kw,q_kvar\n7,1200,-40\n4,200,100"), base_kv=10)
    assert_holds(feeder, {2: (1, 0.01, 0.02, 0, 0)})
    assert "named only by lines, and have no load: 1, 2" in notices
    assert_holds(read(folder(BUSES.replace("2,load,10,100.5,60\n", "")))[0], {2: (1, 0.01, 0.02, 0, 0)})
    assert "names bus 2" in refusal(folder(BUSES.replace("2,load,10,100.5,60\n", "").replace("200,100", "0,0")))


ONE_TABLE = """\
No,From,To,R (ohm),X (ohm),P (kW),Q (kVAr),Status
1,1,2,0.1,0.2,100.5,60,NC
2,2,7,0.4931,0.25,1200,-40,NC
3,2,4,1,0.5,200,100,NC
4,4,7,2,2,,,NO
"""


def test_one_table_gives_each_line_the_load_of_its_receiving_bus(tmp_path):
    path = write(tmp_path / "feeder.csv", ONE_TABLE + "Total,,,,,1500.5,120,")
    for source in (path, tmp_path):
        feeder, notices = read(source, base_kv=10)
        assert_holds(feeder)
        assert "the load of the bus under 'To'" in notices
    assert "lists bus 7 a second time" in refusal(write(path, ONE_TABLE.replace(",,,", ",1200,-40,")), base_kv=10)


def test_one_table_may_name_the_bus_of_each_load(tmp_path):
    table = "from,to,r_ohm,x_ohm,load bus,kw,kvar\n1,2,.1,.2,4,200,100\n7,2,.4931,.25,7,1200,-40\n2,4,1,.5,2,100.5,60"
    assert_holds(read(write(tmp_path / "feeder.csv", table), base_kv=10, slack_bus=1)[0])


BUS_MATRIX = "".join(
    f"{bus},{3 if bus == 1 else 1},{p},{q},0,0,1,1,0,10,1,1.1,0.9\n"
    for bus, p, q in [(1, 0, 0), (2, 0.1005, 0.06), (7, 1.2, -0.04), (4, 0.2, 0.1)]
)
BRANCH_MATRIX = "".join(
    f"{line},0,5,0,0,0,0,{status},-360,360\n"
    for line, status in [("1,2,.01,.02", 1), ("7,2,.04931,.025", 1), ("2,4,.1,.05", 1), ("4,7,.2,.2", 0)]
)


@pytest.mark.parametrize(
    ("buses", "lines"),
    [
        ("", ""),
        (
            "%bus_i,type,Pd,Qd,Gs,Bs,area,Vm,Va,baseKV,zone,Vmax,Vmin\n",
            "fbus,tbus,r,x,b,rateA,rateB,rateC,ratio,angle,status,angmin,angmax\n",
        ),
        (
            "BUS_I,BUS_TYPE,PD,QD,GS,BS,BUS_AREA,VM,VA,BASE_KV,ZONE,VMAX,VMIN\n",
            "F_BUS,T_BUS,BR_R,BR_X,BR_B,RATE_A,RATE_B,RATE_C,TAP,SHIFT,BR_STATUS,ANGMIN,ANGMAX\n",
        ),
    ],
)
def test_matpowers_columns_have_matpowers_units(folder, buses, lines):
    source = folder(buses + BUS_MATRIX, lines + BRANCH_MATRIX)
    feeder, notices = read(source, base_mva=10)
    assert_holds(feeder)
    assert feeder.ratings[1:].tolist() == [0.5] * 3
    assert "pd (mw)" in notices.lower()
    assert "--base-mva" in refusal(source)


def test_the_faults_of_both_headers_come_in_one_message(folder):
    message = refusal(folder(BUSES.replace("p_kw", "P"), LINES.replace("r_ohm", "R")))
    assert "'P' names no unit" in message
    assert "'R' names no unit" in message


def with_column(table, name, cell):
    return table.replace("\n", f",{cell}\n").replace(f",{cell}\n", f",{name}\n", 1)


@pytest.mark.parametrize(
    ("buses", "lines", "options", "told"),
    [
        (BUSES, with_column(LINES, "length_mi", 3), {}, "not used: 'length_mi'"),
        (with_column(BUSES, "pf", 0.7), LINES, {}, "'pf' disagrees with 'p_kw' and 'q_kvar' at bus 2, 7, 4"),
        (with_column(BUSES, "kVA", 2000), LINES, {}, "'kVA' disagrees"),
        (BUSES.replace("4,load,10", "4,load,0.4"), LINES, {"base_kv": 10}, "'base_kv' of buses.csv has 0.4 kV"),
        (BUSES.replace("4,load", "4,Wind farm"), LINES, {}, "'Wind farm' at bus 4"),
        (BUSES, with_column(LINES, "rating", 400), {}, "not read: 'rating'"),
        (BUSES, with_column(LINES, "rating_a", "ask"), {}, "the ratings of these lines are not used"),
        (BUSES, with_column(LINES, "tap_pos", 2), {}, "Give tap_step_percent too"),
        (BUSES, with_column(LINES, "vk_percent", 6), {}, "not used: 'vk_percent'"),
    ],
)
def test_what_could_change_the_answer_and_is_not_used_is_named(folder, buses, lines, options, told):
    feeder, notices = read(folder(buses, lines), **options)
    assert_holds(feeder)
    assert told in notices


def test_unmarked_ties_and_tables_that_are_left_are_named(folder):
    source = folder(lines=LINES.replace("2,2,0", "2,2,1"))
    write(source / "generators.csv", "bus,p_kw\n4,100")
    notices = read(source)[1]
    assert "solved as closed: lines.csv line 5 (4-7)" in notices
    assert "not read: generators.csv" in notices


def workbook(**sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"strings_to_numbers": True}) as book:
        for name, text in sheets.items():
            sheet = book.add_worksheet(name)
            sheet.write("A1", "Planning study")
            for at, line in enumerate(text.splitlines()):
                sheet.write_row(at + 2, 1, line.split(","))
    return file.getvalue()


def test_tables_in_workbooks(tmp_path):
    feeder, notices = read(write(tmp_path / "all.xlsx", workbook(Notes="by hand", Sheet2=LINES, Sheet3=BUSES)))
    assert_holds(feeder)
    assert "not read: sheet 'Notes'" in notices
    assert_holds(read(write(tmp_path / "one.xlsx", workbook(Feeder=ONE_TABLE)), base_kv=10)[0])
    write(tmp_path / "lines.xlsx", workbook(Sheet1=LINES))
    assert_holds(read(write(tmp_path / "buses.xlsx", workbook(Sheet1=BUSES)))[0])
    assert_holds(read(write(tmp_path / "other.csv", BUSES), lines=tmp_path / "lines.xlsx")[0])


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"Buses": BUSES.replace("1200", "lots"), "Lines": LINES}, "sheet 'Buses' line 6: 'p_kw' is 'lots'"),
        ({"Summer": BUSES, "Winter": BUSES, "Lines": LINES}, "sheet 'Summer', sheet 'Winter'"),
        ({"Buses": BUSES, "Lines": LINES.replace("r_ohm", "other")}, "no column like r_ohm"),
        ({"Buses": BUSES.replace("p_kw", "other"), "Lines": LINES}, "sheet 'Buses' has no column like p_kw"),
        ({"bus": BUSES, "ext_grid": "bus"}, "to_json"),
    ],
)
def test_a_doubtful_workbook_is_refused_with_the_cause(tmp_path, sheets, cause):
    assert cause in refusal(write(tmp_path / "feeder.xlsx", workbook(**sheets)))


def test_an_archive_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "feeder.zip", "w") as archive:
        archive.writestr("buses.csv", BUSES)
    assert "Unpack it" in refusal(tmp_path / "feeder.zip")


BARE_BUSES = "bus,type,base_kv\n1,slack,10\n2,load,10\n7,load,10\n4,load,10\n"
LOADS = "load,bus,p_kw,q_kvar,in_service\nmill,7,1000,-50,1\nschool,2,100.5,60,1\nold,2,900,0,0\nfarm,7,200,10,1\n"
LOADS += "pump,4,200,100,1\nTotal,7,2400.5,120,4\n"


@pytest.mark.parametrize("given", ["", "buses.csv", "loads.csv"])
def test_three_tables(folder, given):
    feeder, notices = read(write(folder(BARE_BUSES) / "loads.csv", LOADS).parent / given)
    assert_holds(feeder)
    assert "its loads from loads.csv" in notices and "tables are not read" not in notices


def test_three_sheets(tmp_path):
    generators = "bus,p_kw,q_kvar\n4,50,0"
    book = workbook(Lines=LINES, Generators=generators, Loads=LOADS, Buses=BARE_BUSES)
    feeder, notices = read(write(tmp_path / "all.xlsx", book))
    assert_holds(feeder)
    assert "not read: sheet 'Generators'." in notices


@pytest.mark.parametrize(
    ("loads", "cause"),
    [
        (LOADS.replace("pump,4", "pump,5"), "loads.csv line 6 names bus 5, which is not in the bus table"),
        (LOADS.replace("p_kw", "p"), "loads.csv, line 1: the column 'p' names no unit"),
        ("bus,p_kw,q_kvar", "loads.csv lists no load"),
        ("bus,p_kw\n2,5", "loads.csv has no column like q_kvar"),
    ],
)
def test_faults_in_a_table_of_loads(folder, loads, cause):
    assert cause in refusal(write(folder(BARE_BUSES) / "loads.csv", loads).parent)


def test_the_loads_at_one_bus_mix_their_dependence_on_voltage(folder):
    loads = "bus,p_kw,q_kvar,const_z_percent\n7,300,10,100\n7,100,30,0\n"
    (load,) = read(write(folder(BARE_BUSES) / "loads.csv", loads).parent)[0].loads
    assert [*load.curve.p[-1], *load.curve.q[-1]] == pytest.approx([0.25, 0, 0.75, 0.75, 0, 0.25])
