"""The sheets of an .xlsx workbook as text, so that a reader can treat each like a CSV file."""

import io
import re
import zipfile
import zlib
from typing import NamedTuple

import fastexcel
import polars as pl

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError

_CELL_ADDRESS = re.compile(rb"""\sr=["']([A-Za-z]{1,3})(\d{1,9})["']""")
_DAY_ZERO = "1899-12-31 "  # the date of a cell that holds only a time of day


class Worksheet(NamedTuple):
    name: str
    rows: list[list[str]]  # `rows[0]` is the sheet's row 1. All are as wide, and start at the first column in use.


def is_workbook(content: bytes) -> bool:
    """Say whether a file's content is that of an .xlsx or .xlsm workbook, whatever its name."""
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def read_workbook(content: bytes, subject: str) -> list[Worksheet]:
    """Read the visible sheets that hold something, in order. `subject` names the file in errors.

    An empty cell or an error like #DIV/0! is "", a formula gives its saved result, a number has a decimal point and
    no thousands marks, and a date reads like "2026-03-17 09:20:00.100".

    Example: `for name, rows in read_workbook(read_bytes(path, limit), str(path)): ...`
    """
    try:
        _check_size(content, subject)
        book = fastexcel.read_excel(content)
        sheets = [Worksheet(name, _rows(book, name)) for name in book.sheet_names]
    except InputError:
        raise
    except (
        ValueError,
        fastexcel.FastExcelError,
        pl.exceptions.PanicException,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,  # a password, or an unknown compression
    ) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{subject} cannot be read as a workbook ({cause}). Save it again as .xlsx or CSV.") from error
    if not any(sheet.rows for sheet in sheets):
        raise InputError(f"{subject} has no visible sheet with anything in it. Unhide or fill one.")
    return [sheet for sheet in sheets if sheet.rows]


def _check_size(content: bytes, subject: str) -> None:
    """A sheet is loaded as one rectangle, so a single far cell could ask for more memory than there is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{subject} unpacks to more than the limit of {limits.WORKBOOK_BYTES / 2**20:,.0f} MiB. Save it as CSV."
            )
        cells = 0
        for part in archive.infolist():
            height, letters = 0, {b"A"}
            for address in _CELL_ADDRESS.finditer(archive.read(part)):
                height = max(height, int(address[2]))
                letters.add(address[1])
            cells += height * max(map(_column_number, letters))
    if cells > limits.WORKBOOK_CELLS:
        raise InputError(
            f"{subject} spans {cells:,} cells, past the limit of {limits.WORKBOOK_CELLS:,}. "
            "Delete the rows and columns beyond its tables, or save it as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def _rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    if sheet.visible != "visible" or not sheet.width:
        return []
    numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(sheet.to_polars(), numbers, strict=True):
        # As text a number keeps nine decimals, too few for a small impedance.
        rounded = ((number.abs() < 1) & text.str.contains(r"^-?0(\.\d+)?$") & (number != 0)).fill_null(False)
        cells = number.cast(pl.String).zip_with(rounded, text)
        columns.append(cells.str.strip_prefix(_DAY_ZERO).fill_null("").to_list())
    return [list(row) for row in zip(*columns, strict=True)] if any(map(any, columns)) else []
