"""How long a new process takes, with and without compiled kernels. benchmarks/speed.py prints these rows."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from timing import Row, row

MAKEFILE = Path(__file__).parents[1] / "Makefile"


def launch(arguments: list[str], cache: str) -> tuple[float, list[str]]:
    """Run Python with this cache folder. Returns the seconds that it took, and the kernels that were compiled."""
    environment = os.environ | {"DCVOLT_CACHE": cache, "NUMBA_DEBUG_CACHE": "1"}
    for name in ("PYTHONDONTWRITEBYTECODE", "NUMBA_CACHE_DIR"):  # an installed package has its bytecode
        environment.pop(name, None)
    command, began = [sys.executable, *arguments], time.perf_counter()
    run = subprocess.run(command, check=True, capture_output=True, text=True, env=environment, cwd=cache)
    return time.perf_counter() - began, re.findall(r"\[cache] compiling (\S+?\.nbc)", run.stderr)


def first_step() -> Iterator[Row]:
    for task, target in (("FieldSite", 8), ("FieldTaps", 15)):
        code = f"import dcvolt_gym; env = dcvolt_gym.make('{task}'); env.reset(); env.step([0] * 8)"
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (launch(["-c", code], cache)[0] for _ in range(2))
        what = f"First step of `{task}` on a cold cache"
        yield row(what, f"{warm:.1f} s on a warm one", cold, target, " s", at_most=True)


def bench() -> Iterator[Row]:
    (command,) = re.findall(r"dcvolt (bench.*)", MAKEFILE.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as cache:
        # Each run has its own folder, or the second would reuse the first one's results.
        runs = (launch(["-m", "dcvolt_gym", *command.split(), "--out", out], cache) for out in ("cold", "warm"))
        (cold, compiled), (warm, again) = runs
    yield row(
        "`make bench` on a cold cache, over a warm one",
        f"{cold:.0f} against {warm:.0f} s",
        cold / warm,
        2,
        at_most=True,
    )
    compiled += again
    yield row(
        "Times that it compiles a kernel",
        f"{len({*compiled})} kernels",
        len(compiled) / len({*compiled}),
        1,
        "",
        at_most=True,
    )


def imports() -> Iterator[Row]:
    commands = {"import dcvolt_gym": ["-c", "import dcvolt_gym"], "dcvolt --help": ["-m", "dcvolt_gym", "--help"]}
    with tempfile.TemporaryDirectory() as cache:
        for what, arguments in commands.items():
            yield row(f"`{what}`", "", min(launch(arguments, cache)[0] for _ in range(5)), 0.5, " s", at_most=True)
