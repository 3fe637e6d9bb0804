"""Reading never runs a program, loads a library or writes a file. Every script here is harmless if it were obeyed."""

import os
import sys

import pytest
from opendss.oracle import SMALL, OpenDSS, saved
from opendss.test_script import passed_on

from dcvolt_gym import InputError, Notice, read_feeder
from dcvolt_gym.grid.readers.opendss.engine import compile_circuit
from dcvolt_gym.grid.readers.opendss.script import Command
from dcvolt_gym.support import limits

DEVICES = """New Transformer.t buses=[m n] kvs=[12.47 4.16]
New RegControl.r transformer=t winding=2 ptratio=20
New Generator.g bus1=m kw=10
New Loadshape.s npts=2 mult=[1 2] useactual=yes
New EnergyMeter.e Line.a 1
Solve
"""
WRITING = [
    "Show voltages",
    "sh taps",
    "Export voltages out.csv",
    "ex y",
    "Save circuit dir=saved",
    "sa",
    "Dump Line.a debug",
    "Plot profile",
    "AlignFile master.dss",
    "FileEdit master.dss",
    "CvrtLoadshapes",
    "Set editor=true",
    "Set tracecontrol=yes recorder=yes querylog=yes log=yes",
    "Set demandinterval=yes overloadreport=yes casename=case",
    "RegControl.r.debugtrace=yes",
    "Edit RegControl.r tapdelay=2 yes",  # debugtrace by its position
    "BatchEdit Generator..* debug=true",
    "Loadshape.s.action=dblsave",
    "Edit Loadshape.s act=s",
    "New TShape.t npts=1 temp=[20] action=sngsave",
    "EnergyMeter.e.action=zonedump",
    "New Monitor.m Line.a 1 action=save",
]
RUNNING = [
    "DOScmd echo hello > ran.txt",
    "dos echo hello > ran.txt",
    '"doscmd" echo hello > ran.txt',
    "var @c=doscmd\n@c echo hello > ran.txt",
    "Generator.g.usermodel=absent.so",
    "Edit Generator.g shaftm=absent.so",
    "Edit Generator.g d=1 absent.so",  # usermodel by its position
    "Select Generator.g\n~ u=absent.so",
    "BatchEdit Generator..* usermodel=absent.so",
    "New Storage.b bus1=m dynadll=absent.so",
    "New PVSystem.p bus1=m usermodel=absent.so",
    "New CapControl.c usermodel=absent.so",
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Also the working folder and the home, which is where OpenDSS would write."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_lines_that_write_are_skipped_with_a_notice(folder):
    path = saved(folder, SMALL + DEVICES + "\n".join(WRITING) + "\nSolve")
    before = contents(folder)
    with pytest.warns(Notice, match=r"skipped: show \(master.dss line 10\), export \(master.dss line 12\), save"):
        assert len(read_feeder(path)) == 9
    assert contents(folder) == before
    kept = passed_on(path)[len(passed_on(saved(folder, SMALL + DEVICES))) :]
    assert kept == [
        'edit "regcontrol.r"',
        'edit "regcontrol.r" tapdelay=2',
        'batchedit "generator..*"',
        'edit "loadshape.s"',
        'edit "loadshape.s"',
        'new "tshape.t"',
        'edit "energymeter.e"',
        "solve",
    ]


def test_opendss_itself_would_have_written(folder):
    OpenDSS(saved(folder, f'Set datapath="{folder}"\n{SMALL}{DEVICES}Edit RegControl.r tapdelay=2 yes'))
    assert len(contents(folder)) > 1


@pytest.mark.parametrize("lines", RUNNING)
def test_programs_and_libraries_are_refused(folder, lines):
    path = saved(folder, SMALL + DEVICES + lines)
    with pytest.raises(InputError, match=r"line 1[01]: \w+ (runs a program|loads a library), which reading .* never"):
        read_feeder(path)
    assert list(contents(folder)) == [path]


@pytest.mark.parametrize(
    "lines",
    [
        "New 'Generator.h\" debugtrace=yes \"' bus1=m",
        "var @v=[1) debugtrace yes]\nGenerator.g.kw=(@v)",
        "var @v=[m yes]\nGenerator.g.bus1=@v.1",
        "Generator.g.bus1=(m debugtrace=yes)",
        "Line.a.rmatrix=(dbl=master.dss)",
        "Generator.g.bus1=m\x00debugtrace",
    ],
)
def test_one_value_cannot_become_two(folder, lines):
    with pytest.raises(InputError, match="is not understood as one value"):
        read_feeder(saved(folder, SMALL + DEVICES + lines))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_pipe_is_not_waited_for(folder):
    os.mkfifo(folder / "pipe.dss")
    with pytest.raises(InputError, match=r"there is no file 'pipe\.dss'"):
        read_feeder(saved(folder, SMALL + "Redirect pipe.dss"))


def test_the_child_would_run_no_program_either(folder, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    commands = [Command(line, "here") for line in (*SMALL.splitlines(), "doscmd echo hello > ran.txt")]
    with pytest.raises(InputError, match="here: OpenDSS says: DOScmd is disabled"):
        compile_circuit("it", commands, None)
    assert not contents(folder)


def test_a_slow_circuit_is_stopped(folder, monkeypatch):
    monkeypatch.setattr(limits, "OPENDSS_S", 0.01)
    with pytest.raises(InputError, match=r"did not finish within the limit of 0\.01 s"):
        read_feeder(saved(folder, SMALL + "Load.d.kw=901"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps a process's memory")
def test_a_circuit_that_wants_too_much_memory_is_an_error(folder):
    with pytest.raises(InputError, match="OpenDSS"):
        read_feeder(saved(folder, SMALL + "New Linecode.huge nphases=30000"))
