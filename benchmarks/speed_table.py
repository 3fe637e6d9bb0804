"""The processor that benchmarks/speed.py runs on, and its rows as a table for the terminal or the manual."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
from llvmlite import binding
from timing import Row

from dcvolt_gym.cli.output import print_table

PAGE = Path(__file__).parents[1] / "docs/speed.md"
WIDTHS = {
    "avx512f": "512-bit vectors (AVX-512)",
    "avx2": "256-bit vectors (AVX2, no AVX-512)",
    "avx": "256-bit vectors (AVX)",
}


def has_avx512() -> bool:
    return bool(binding.get_host_cpu_features().get("avx512f"))


def without_avx512() -> dict[str, str]:
    """Return an environment in which neither Numba nor NumPy uses AVX-512."""
    own = re.sub(r"\+(avx512|avx10|evex512)", r"-\1", binding.get_host_cpu_features().flatten())
    numpys = [name for name in np.show_config("dicts")["SIMD Extensions"]["found"] if re.match("AVX512|X86_V4", name)]
    return os.environ | {"NUMBA_CPU_FEATURES": own, "NPY_DISABLE_CPU_FEATURES": " ".join(numpys)}


def machine() -> str:
    features = binding.get_host_cpu_features()
    width = next((words for name, words in WIDTHS.items() if features.get(name)), "no AVX")
    return (
        f"Release {version('dcvolt-gym')} on {os.cpu_count()} {platform.machine()} cores "
        f"(`{binding.get_host_cpu_name()}`) with {width}, {platform.system()} and Python {platform.python_version()}."
    )


def show(rows: list[Row], narrow: list[Row], write_as: str | None) -> None:
    """Print the rows, beside any that were measured without AVX-512. `write_as` names the page's table to replace."""
    results = {"Result": rows} | ({"Without AVX-512": narrow} if narrow else {})
    columns = [
        {each.what: each.result if each.met else f"**{each.result}**" for each in own} for own in results.values()
    ]
    header = ["What", "Measured", *results, "Target"]
    cells = [[each.what, each.measured, *(own.get(each.what, "") for own in columns), each.target] for each in rows]
    plain = [[cell.replace("`", "").replace("**", "missed: ", 1).removesuffix("**") for cell in line] for line in cells]
    print_table(machine().replace("`", ""), header, plain, text_columns=2)
    if write_as:
        from publish import with_table

        table = "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *cells))
        PAGE.write_text(with_table(PAGE.read_text("utf-8"), write_as, f"{machine()}\n\n{table}"), "utf-8")
