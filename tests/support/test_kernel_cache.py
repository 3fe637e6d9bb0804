"""A cached kernel is used exactly as long as nothing that was compiled into it has changed."""

import importlib
import subprocess
import sys

import pytest

from dcvolt_gym.support import kernel_cache

FILES = {
    "constants": "SCALE = 2\nOFFSET = 100",
    "reader": "def read(): return 1",
    "helper": """
from dcvolt_gym.support.jit import inlined_kernel
@inlined_kernel
def add(x): return x + 1""",
    "part": """
from typing import NamedTuple
from toy_constants import SCALE
from toy_helper import add
class Part(NamedTuple):
    size: int
    def toy_method(self): return SCALE * add(self.size)""",
    "lowered": """
from numba.extending import overload
from toy_inner import inner
def special(): raise NotImplementedError
@overload(special)
def _special(): return lambda: inner()""",
    "inner": """
from dcvolt_gym.support.jit import kernel
@kernel
def inner(): return 1000""",
    "step": """
import toy_constants
from toy_lowered import special
from toy_reader import read
from dcvolt_gym.support.jit import kernel
@kernel
def step(part): return part.toy_method() + toy_constants.OFFSET + special()""",
}


class Toy:
    """Kernels in several files. The step knows its part only as an argument, as the simulator's knows a solver."""

    def __init__(self, folder):
        self.folder = folder
        for name, text in FILES.items():
            (folder / f"toy_{name}.py").write_text(text)

    def edit(self, name, old, new):
        (self.folder / f"toy_{name}.py").write_text(FILES[name].replace(old, new))

    def load(self):
        """Import all anew, as another process would."""
        for name in FILES:
            sys.modules.pop(f"toy_{name}", None)
        importlib.invalidate_caches()
        kernel_cache._file_digest.cache_clear()
        return importlib.import_module("toy_step").step, importlib.import_module("toy_part").Part

    def run(self):
        """The result, and whether it had to be compiled."""
        step, part = self.load()
        return step(part(3)), bool(step._cache.compilations)


@pytest.fixture(scope="module", autouse=True)
def _declare_the_method():
    from dcvolt_gym.support.jit import kernel_method

    @kernel_method
    def toy_method(self):
        pass

    yield
    kernel_cache.METHODS.discard("toy_method")


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setenv("DCVOLT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    toy = Toy(tmp_path)
    assert toy.run() == (1108, True)
    return toy


@pytest.mark.parametrize(
    ("name", "old", "new", "result"),
    [
        ("part", "SCALE *", "SCALE +", 1106),
        ("helper", "x + 1", "x + 2", 1110),
        ("constants", "SCALE = 2", "SCALE = 3", 1112),
        ("constants", "OFFSET = 100", "OFFSET = 200", 1208),
        ("lowered", "inner()", "2 * inner()", 2108),
        ("inner", "1000", "3000", 3108),
    ],
)
def test_an_edit_of_anything_in_a_kernel_compiles_it_again(toy, name, old, new, result):
    toy.edit(name, old, new)
    assert toy.run() == (result, True)
    toy.edit(name, old, old)
    assert toy.run() == (1108, False)


def test_an_edit_of_what_is_compiled_into_nothing_does_not(toy):
    toy.edit("reader", "1", "2")
    assert toy.run() == (1108, False)


def test_a_process_that_imported_the_old_source_does_not_store_it_as_the_new(toy):
    step, part = toy.load()
    toy.edit("helper", "x + 1", "x + 2")
    assert step(part(3)) == 1108
    assert toy.run() == (1110, True)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes(9) + b[108:]])
def test_a_damaged_file_is_compiled_again_and_replaced(toy, damage):
    for path in (toy.folder / "cache").rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [toy.run(), toy.run()] == [(1108, True), (1108, False)]


def test_kernels_run_with_nowhere_to_keep_them(toy, monkeypatch):
    monkeypatch.setenv("DCVOLT_CACHE", str(toy.folder / "toy_step.py"))
    assert toy.run() == (1108, True)


def test_processes_that_start_together_compile_a_kernel_once(toy):
    toy.edit("helper", "x + 1", "x + 2")
    code = "from toy_step import step; from toy_part import Part; import dcvolt_gym.support.jit as jit\n"
    code += "@jit.kernel_method\ndef toy_method(self): pass\n"
    code += "print(flush=True); input(); print(step(Part(3)), step._cache.compilations)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    runs = [subprocess.Popen([sys.executable, "-B", "-c", code], cwd=toy.folder, **pipes) for _ in range(2)]
    for run in runs:
        run.stdout.readline()
    for run in runs:
        print(file=run.stdin, flush=True)
    assert sorted(run.communicate()[0] for run in runs) == ["1110 0\n", "1110 1\n"]


def test_another_process_finds_the_simulators_kernels():
    code = "import dcvolt_gym; envs = dcvolt_gym.make_vec('FieldTaps', 2); envs.reset(seed=0)"
    exec(code)
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "compiling" not in run.stderr
