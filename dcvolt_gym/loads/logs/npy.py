"""Logs saved by `numpy.save`. Arrays of objects, which would have to be unpickled, are refused."""

import io
import math
import tokenize
import warnings
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.sheet import LINE, Sheet

MAGIC = b"\x93NUMPY"
_NUMBER_KINDS = "fiu"


def read_npy(content: bytes, report: Report) -> Sheet:
    array = _array(content, report)
    fields = array.dtype.names
    if fields and array.ndim == 1:
        columns = {name: array[name] for name in fields if name != LINE and array.dtype[name].kind in _NUMBER_KINDS}
    elif array.dtype.kind in _NUMBER_KINDS and array.ndim in (1, 2):
        series = np.atleast_2d(array)
        columns = _named(list(series.T if len(series) > series.shape[1] else series), report)
    else:
        columns = {}
    if not columns:
        raise report.error(f"it holds {array.dtype} of shape {array.shape}. Save a vector or a table of numbers.")
    with np.errstate(all="ignore"):
        frame = pl.DataFrame({name: column.astype(np.float64) for name, column in columns.items()})
    return Sheet.from_frame(frame.with_row_index(LINE, 1))


def _array(content: bytes, report: Report) -> NDArray[Any]:
    """Unlike `numpy.load`, this never allocates what a damaged header asks for."""
    file = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            first = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(file)
        if math.prod(shape) < 2:
            raise ValueError("fewer than two values")
        return np.frombuffer(content, dtype, math.prod(shape), file.tell()).reshape(
            shape, order="F" if fortran_order else "C"
        )
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise report.error(f"it is not an array of numbers ({error}). Save it again with numpy.save.") from error


def _named(series: list[NDArray[Any]], report: Report) -> dict[str, NDArray[Any]]:
    first = series[0]
    timed = len(series) > 1 and bool(np.all(first[1:] >= first[:-1]) and first[-1] > first[0])
    if len(series) > 1 + timed:
        report.warn("The array's columns were taken as the power of one device each. --power-column picks among them.")
    return {"time" if timed and index == 0 else f"power {index + 1}": values for index, values in enumerate(series)}
