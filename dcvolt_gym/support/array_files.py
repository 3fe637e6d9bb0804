"""Named arrays of numbers in an .npz file, with no pickle either way."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes
from dcvolt_gym.support.writing import write_atomically

_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    SyntaxError,
    RuntimeError,
    MemoryError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    write_atomically(path, content.getvalue())


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    content = read_bytes(path, limits.WEIGHTS_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.WEIGHTS_BYTES:
                raise ValueError(f"it unpacks to more than {limits.WEIGHTS_BYTES / 2**20:,.0f} MiB")
            read = np.lib.format.read_array
            arrays = {name.removesuffix(".npy"): read(archive.open(name), False) for name in archive.namelist()}
        if any(array.dtype.kind not in "fiu" for array in arrays.values()):
            raise ValueError("it holds something other than numbers")
    except _DAMAGE as error:
        raise InputError(f"{path} is not a file of plain arrays ({error}). Copy it again.") from error
    return arrays
