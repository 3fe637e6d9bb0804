"""The language: files as people write them read alike, and what is not understood is refused where it stands."""

import gzip
import importlib.util
import warnings

import numpy as np
import pytest
from opendss.oracle import SMALL, OpenDSS, dss, quietly, saved

from dcvolt_gym import InputError, Notice, read_feeder
from dcvolt_gym.grid.nominal import nominal_flow
from dcvolt_gym.grid.readers.opendss import vocabulary
from dcvolt_gym.grid.readers.opendss.messages import Messages
from dcvolt_gym.grid.readers.opendss.script import read_script
from dcvolt_gym.support import limits


def passed_on(path):
    """What OpenDSS would be given."""
    return [command.text for command in read_script(path, path.read_text(), Messages(str(path), False)).commands]


def voltages(path, **options):
    return nominal_flow(quietly(path, **options)).voltages


def test_the_vocabulary_is_in_opendss_order():
    engine = dss.DSS.NewContext()
    engine.Text.Command = "new circuit.words"
    executive = engine.Executive
    assert tuple(executive.Command(k + 1).lower() for k in range(executive.NumCommands)) == vocabulary.COMMANDS
    assert tuple(executive.Option(k + 1).lower() for k in range(executive.NumOptions)) == vocabulary.OPTIONS
    assert {name.lower() for name in engine.Classes} <= {*vocabulary.CLASSES, *vocabulary.UNMODELLED_CLASSES}
    for kind, names in vocabulary.PROPERTIES.items():
        with pytest.raises(dss.DSSException):  # the object is made all the same
            engine.Text.Command = f"new {kind}.x unknown=1"
        engine.SetActiveClass(kind)
        assert engine.ActiveClass.First
        assert tuple(name.lower() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames) == names


def test_every_way_of_writing_means_what_it_means_to_opendss(tmp_path):
    saved(tmp_path, "hour,kw\n1,90\n2,180\n", "data/night.csv")
    saved(tmp_path, "0.1,0.8\n0.5,0.9\n1.0,0.95\n", "data/efficiency.csv")
    saved(tmp_path, "100,30\n350,90\n200,50\n", "data/day.csv")
    np.array([60, 120, 90], "<f4").tofile(tmp_path / "data/day.sng")
    path = saved(
        tmp_path,
        """/* a block
New Load.never bus1=m kw=9000
*/
var @kv=12.47 @far=end @pair=[12.47 4.16]
new object = "circuit.Ways", bus1=S  base=@kv   // `base` is the first property that begins so
N Linecode.c 1 rmatrix=(0.7) xmatrix={0.9} ! a comment
New Line.a s m len=(1 2 + 2 /) r1=0.6,0.9,1.2 2.5
more c1=0
M c0=0
New Line.b m.2 @far.2 c
New Transformer.t buses="m, low" kvs=@pair kvas='900 800' ppm=0 %load=1
New Load.one 3 m @kv 500 0.9
New Load.two like=one bus1=low kv=4.16
New Load.three phases=1 bus1=end.2 kv=(@kv 3 sqrt /) kw=200 pf=0.9 '' kw=5000
Load.one.kw=700 pf=0.8
two.kw=300
kvar=100
Select Line.a
~ x0=2.8
Set object=Load.two
~ model=2
BatchEdit Load.^t vmin=0.99
New Load.gone bus1=m kw=4000
Disable Load.gone
Edit Load.absent kw=1
New Spectrum.s numharm=1 harmonic=[1] %mag=[100] angle=[0]
New GrowthShape.g npts=1 year=[1] mult=[1.1]
New Loadshape.pq npts=3 interval=1 pqcsvfile=data/day.csv useactual=yes
New Loadshape.sng npts=3 interval=1 mult=(sngfile=data/day.sng) useactual=yes
New Loadshape.csv npts=2 interval=1 mult=(file=data/night.csv, col=2, header=yes) useactual=yes
New Load.csv bus1=m yearly=csv
New Load.pq bus1=m yearly=pq spectrum=s growth=g
New Load.sng bus1=m daily=sng
New XYcurve.e npts=3 csvfile=data/efficiency.csv
New PVSystem.pv bus1=m pmpp=400 irrad=0.7 effcurve=e
set voltagebases=[12.47 4.16] loadmu=1.1
calcv
so
""",
    )
    with pytest.warns(Notice) as notices:
        network = read_feeder(path)
    theirs = OpenDSS(path)
    np.testing.assert_allclose(nominal_flow(network).voltages, theirs.voltages(network.node_names), atol=1e-7, rtol=0)
    empty, absent = (str(notice.message) for notice in notices)
    assert "empty value ends its line" in empty and "line 14" in empty and "load.absent (master.dss line 25)" in absent


def test_a_curve_given_as_points(tmp_path):
    text = "New XYcurve.e 3 [0.1,0.8  0.5,0.9  1,0.95]\nNew PVSystem.p bus1=m kva=100 pmpp=100 irrad=0.75 effcurve=e"
    network = read_feeder(saved(tmp_path, SMALL + text))
    generated = sum(load.power for load in network.loads if not load.drifts) * network.base_mva
    assert generated == pytest.approx(-0.075 * 0.925)


def test_redirects_as_windows_finds_them(tmp_path):
    circuit, line, load = SMALL.splitlines()
    saved(tmp_path, f"{line}\nRedirect ..\\other.DSS", "Parts/Lines.dss")
    saved(tmp_path, "Set loadmult=1", "Other.dss")
    saved(tmp_path, load, "Parts/my loads.txt")
    saved(tmp_path, "Set genmult=1", "Parts/last.dss")
    text = f'{circuit}\nRedirect PARTS\\lines\nCompile "C:\\Users\\me\\parts\\My Loads.txt"\nRedirect (LAST.dss)'
    plain = passed_on(saved(tmp_path, SMALL, "plain.dss"))
    assert passed_on(saved(tmp_path, text)) == [*plain[:2], "set loadmult=1", plain[2], "set genmult=1"]
    with pytest.warns(Notice, match="paths of another machine .*my loads.txt for C:"):
        read_feeder(tmp_path / "master.dss")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("MASTER.DSS", SMALL.replace("\n", "\r\n").encode("utf-8-sig")),
        ("master.dss", SMALL.replace(" ", "\t").encode("utf-16")),
        ("master.dss", ("! Zürich\n" + SMALL.replace(" ", "\xa0")).encode("cp1252")),
        ("master.txt", SMALL.encode()),
        ("master.dss.gz", gzip.compress(SMALL.encode(), mtime=0)),
    ],
    ids=["windows", "utf-16", "code page", "txt", "gzip"],
)
def test_files_as_editors_save_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert np.array_equal(voltages(tmp_path / name), voltages(saved(tmp_path, SMALL, "plain.dss")))


def test_names_in_other_alphabets(tmp_path):
    network = quietly(saved(tmp_path, SMALL.replace("=m ", "=Éstraße_ΟΔΟΣ ")))
    assert network.buses == ("s", "éstraße_οδοσ") and len(network.loads) == 3


def test_a_load_shape_that_a_snapshot_does_not_read_may_be_missing(tmp_path):
    path = saved(tmp_path, SMALL + "New Loadshape.y npts=8760 mult=(file=gone.csv)\nLoad.d.yearly=y\nSolve mode=yearly")
    with pytest.warns(Notice, match=r"read as a snapshot.*mode \(master.dss line 6\)"):
        network = read_feeder(path)
    assert sum(load.power for load in network.loads) * network.base_mva == pytest.approx(0.9 + 0.3j)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Frobnicate all", "'Frobnicate' is no OpenDSS command"),
        ("New Lien.b bus1=m", "'lien' is no class of OpenDSS. Did you mean 'line'"),
        ("New Line.b lenght=2", "'lenght' is no property of a line. Did you mean 'length'"),
        ("New Load.e like=d 7", "'7' belongs to no property of a load"),
        ("New Isource.i bus1=m amps=10", "the class isource is not modelled"),
        ("Reduce", "the command reduce is not supported"),
        ("Set lodemult=2", "'lodemult' is no option of Set"),
        ("Set class=load", "Set class is not supported"),
        ("Redirect nowhere.dss", "there is no file 'nowhere.dss'"),
        ("Redirect .", "there is no file '.'"),
        ("Redirect", "redirect names nothing"),
        ("Redirect master.dss", "master.dss is already being read, so the redirects loop"),
        ("Open Line.z 1", "there is no 'line.z' to open"),
        ("Load.d.kw=@size", "the variable '@size' has no value"),
        ("Line.a.rmatrix=(file=master.dss)", "line 1 of .*master.dss lacks a number"),
        ("New Line.b bus1=m bus2=n linecode=none_such", "OpenDSS says: .*none_such"),
        ("Load.d.kw=9OO", "OpenDSS says: .*9OO"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_file_and_line(tmp_path, line, message):
    saved(tmp_path, f"! one\n\n{line}\n", "parts.dss")
    with pytest.raises(InputError, match=f"master.dss: parts.dss line 3: {message}"):
        read_feeder(saved(tmp_path, SMALL + "Redirect parts.dss"))


def test_all_faults_are_named_at_once_and_none_twice(tmp_path):
    with pytest.raises(InputError, match=r"(?s)has 2 faults.*line 4: 'lien'.*line 6: 'kww'"):
        read_feeder(saved(tmp_path, SMALL + "New Lien.b\n~ bus1=m\nLoad.d.kww=1"))


def test_a_file_that_is_no_master(tmp_path):
    with pytest.raises(InputError, match=r"no `New Circuit` line. Give the master file"):
        read_feeder(saved(tmp_path, SMALL.partition("\n")[2]))


def test_two_files_that_differ_only_in_case(tmp_path):
    if saved(tmp_path, "", "a.dss").samefile(saved(tmp_path, "", "A.DSS")):
        pytest.skip("this file system ignores case")
    with pytest.raises(InputError, match="could be"):
        read_feeder(saved(tmp_path, SMALL + "Redirect A.dss"))


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("SCRIPT_FILES", 100, "more than the limit of 100 files"),
        ("FEEDER_BYTES", 5000, "its files pass the limit"),
        ("REDIRECT_DEPTH", 5, "deeper than the limit of 5"),
    ],
)
def test_redirects_that_multiply_meet_a_limit(tmp_path, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    for level in range(20):
        saved(tmp_path, f"Redirect {level + 1}.dss\n" * 10, f"{level}.dss")
    saved(tmp_path, "", "20.dss")
    with pytest.raises(InputError, match=message):
        read_feeder(saved(tmp_path, SMALL + "Redirect 0.dss"))


def test_variables_that_multiply_meet_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FEEDER_BYTES", 100_000)
    with pytest.raises(InputError, match="pass the limit"):
        read_feeder(saved(tmp_path, SMALL + "var @a=1\n" + "var @a=[@a @a]\n" * 60))


def test_too_many_buses(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BUSES", 1)
    with pytest.raises(InputError, match="has 2 buses, past the limit of 1"):
        read_feeder(saved(tmp_path, SMALL))


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == "dss" else find(name, *rest))
    with pytest.raises(InputError, match=r'pip install "\.\[opendss\]"'):
        read_feeder(saved(tmp_path, SMALL))


def test_a_plain_file_gives_no_notice(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert len(read_feeder(saved(tmp_path, SMALL))) == 6
