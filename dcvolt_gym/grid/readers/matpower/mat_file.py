"""The numeric matrices in a MAT-file.

SciPy's reader runs nothing that a file holds, but a damaged file can crash it or ask it for any amount of memory. So it
runs in a child process, as this script, which hands back plain arrays.
"""

import contextlib
import io
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_SECONDS = 120
MOST_BYTES = 4 * 2**30


def matrices_in(content: bytes, subject: str) -> dict[str, NDArray[np.float64]]:
    """Return a MAT-file's matrices by name, with the fields of a struct under names such as "mpc.bus"."""
    import subprocess

    from dcvolt_gym.support.errors import InputError

    try:
        command = [sys.executable, "-P", __file__]  # -P keeps this folder's modules from shadowing others
        child = subprocess.run(command, input=content, capture_output=True, timeout=MOST_SECONDS, check=True)
    except subprocess.SubprocessError as error:
        raise InputError(f"{subject} is a damaged or oversized MAT-file. Save it again with savecase.") from error
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        return {name: arrays[f"arr_{at}"] for at, name in enumerate(arrays["names"].tolist())}


def _convert() -> None:
    from scipy.io import loadmat

    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    found: dict[str, Any] = {}
    for name, value in loadmat(io.BytesIO(sys.stdin.buffer.read())).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            found |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        else:
            found[name] = value
    matrices = {name: value.astype(np.float64) for name, value in found.items() if _is_matrix(value)}
    packed = io.BytesIO()
    np.savez(packed, *matrices.values(), names=np.array(list(matrices), dtype=str))
    sys.stdout.buffer.write(packed.getbuffer())


def _is_matrix(value: object) -> bool:
    if not (isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "biufc"):
        return False
    return not value.imag.any()  # pandapower exports real tables with a complex type


if __name__ == "__main__":
    _convert()
