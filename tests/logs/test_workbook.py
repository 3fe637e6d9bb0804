"""Workbooks as rows of text."""

import io
from datetime import datetime, time

import pytest
import xlsxwriter

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.workbook import is_workbook, read_workbook


def workbook(fill):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        fill(book)
    return file.getvalue()


def test_cells_are_text_and_rows_keep_their_numbers():
    def fill(book):
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("Lines")
        sheet.write_row(1, 1, ["007", 5, 1.23456789012e-7, 1234.5, None, datetime(2026, 3, 17, 9, 20, 0, 100_000)])
        sheet.write_row(2, 1, [time(9, 20, 1), 0])
        sheet.write_formula(2, 3, "=1+1", None, 2)
        sheet.write_formula(2, 4, "=1/0", None, "#DIV/0!")
        hidden = book.add_worksheet("Old")
        hidden.write(0, 0, 1)
        hidden.hide()

    content = workbook(fill)
    assert is_workbook(content) and not is_workbook(b"t,w\n")
    first = ["007", "5", "1.23456789012e-7", "1234.5", "", "2026-03-17 09:20:00.100"]
    assert read_workbook(content, "a.xlsx") == [("Lines", [[""] * 6, first, ["09:20:01", "0", "2", "", "", ""]])]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(lambda book: book.add_worksheet()), "no visible sheet"),
        (workbook(lambda book: book.add_worksheet().write(1_000_000, 16_000, 1)), "spans 16,001,016,001 cells"),
        (workbook(lambda book: book.add_worksheet().write(0, 0, 1))[:-200], "cannot be read as a workbook"),
    ],
    ids=["empty", "a far cell", "cut"],
)
def test_refusals(content, message):
    with pytest.raises(InputError, match=f"a.xlsx.*{message}"):
        read_workbook(content, "a.xlsx")


def test_the_size_limit_applies_after_unpacking(monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 2**20)
    content = workbook(lambda book: book.add_worksheet().write_column(0, 0, [1] * 30_000))
    assert len(content) < 2**20
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_workbook(content, "a.xlsx")
