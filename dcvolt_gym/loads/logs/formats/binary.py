"""Parquet, Arrow and `numpy.save`. Arrays of objects, which would have to be unpickled, are refused."""

import io
import math
import tokenize
import warnings
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.text_table import TextTable
from dcvolt_gym.support import limits

_NPY, _PARQUET, _ARROW = MAGICS = b"\x93NUMPY", b"PAR1", b"ARROW1"
_LONGEST_LIST = 10_000
_NUMBER_KINDS = "fiu"


def read_binary(content: bytes, report: Report) -> TextTable:
    if content.startswith(_NPY):
        return _read_npy(content, report)
    try:
        table = (pl.scan_parquet if content.startswith(_PARQUET) else pl.scan_ipc)(io.BytesIO(content))
        if 8 * table.select(pl.len()).collect().item() * len(table.collect_schema()) > limits.LOG_BYTES:
            raise report.error(f"it holds more than the limit of {limits.LOG_BYTES / 2**20:,.0f} MiB. Cut it up.")
        columns = [flat for column in table.collect() for flat in _flattened(column)]
        if not columns:
            raise report.error("it has no column of numbers or text. Save a time and a power column.")
        return TextTable.from_frame(pl.DataFrame(columns))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise report.error(f"it is a damaged Parquet or Arrow file ({cause}). Copy or save it again.") from error


def _flattened(column: pl.Series) -> list[pl.Series]:
    """Flatten a column into ones that can be written as text. A list of numbers gives one for each device."""
    if isinstance(column.dtype, pl.Array):
        column = column.arr.to_list()
    if isinstance(column.dtype, pl.List) and column.dtype.inner.is_numeric():
        longest = max(column.list.len().drop_nulls().unique(), default=0)
        places = range(longest if longest <= _LONGEST_LIST else 0)
        return [column.list.get(at, null_on_oob=True).alias(f"{column.name}.{at}") for at in places]
    if isinstance(column.dtype, pl.Struct):
        fields = (field.alias(f"{column.name}.{field.name}") for field in column.struct.unnest())
        return [flat for field in fields for flat in _flattened(field)]
    if isinstance(column.dtype, pl.Duration):
        return [(column.dt.total_microseconds() / 1e6).cast(pl.String) + " s"]
    if column.dtype == pl.Time:
        return [column.dt.to_string("%H:%M:%S%.6f")]
    return [] if column.dtype.is_nested() or column.dtype == pl.Binary else [column]


def _read_npy(content: bytes, report: Report) -> TextTable:
    array = _array(content, report)
    fields, columns = array.dtype.names, {}
    if fields and array.ndim == 1:
        columns = {name: array[name] for name in fields if array.dtype[name].kind in _NUMBER_KINDS}
    elif array.dtype.kind in _NUMBER_KINDS and array.ndim in (1, 2):
        series = np.atleast_2d(array)
        columns = _named(list(series.T if len(series) > series.shape[1] else series), report)
    if not columns:
        raise report.error(f"it holds {array.dtype} of shape {array.shape}. Save a vector or a table of numbers.")
    with np.errstate(all="ignore"):
        frame = pl.DataFrame({name: column.astype(np.float64) for name, column in columns.items()})
    return TextTable.from_frame(frame)


def _array(content: bytes, report: Report) -> NDArray[Any]:
    """Read an .npy array. Unlike `numpy.load`, this never allocates what a damaged header asks for."""
    file = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            first = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            shape, fortran_order, dtype = read_header(file)
        if math.prod(shape) < 2:
            raise ValueError("fewer than two values")
        values = np.frombuffer(content, dtype, math.prod(shape), file.tell())
        return values.reshape(shape, order="F" if fortran_order else "C")
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise report.error(f"it is not an array of numbers ({error}). Save it again with numpy.save.") from error


def _named(series: list[NDArray[Any]], report: Report) -> dict[str, NDArray[Any]]:
    first = series[0]
    timed = len(series) > 1 and bool(np.all(first[1:] >= first[:-1]) and first[-1] > first[0])
    if len(series) > 1 + timed:
        report.warn("The array's columns were taken as the power of one device each. --power-column picks among them.")
    return {"time" if timed and index == 0 else f"power {index + 1}": values for index, values in enumerate(series)}
