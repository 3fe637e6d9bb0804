import pytest

from dcvolt_gym.support.table import WHITESPACE, find_decimal_mark, find_delimiter, parse_number, split_rows


@pytest.mark.parametrize(
    ("text", "delimiter"),
    [
        ("0,470\n1,471", ","),
        ("Report, March\na;b\n1,5;2\n2,5;3", ";"),
        ('a,b\n"x;y",2\n"z;w",3', ","),
        ("sep=|\na|b,c\n1|2,3", "|"),
        ("power\n470,5\n471,5", WHITESPACE),
        ("0,1  470,5\n0,2  471,5", WHITESPACE),
    ],
)
def test_delimiter(text, delimiter):
    assert find_delimiter(text) == delimiter


def test_rows_keep_their_line_numbers():
    rows = split_rows('sep=;\n;\na;"b\nc"\n\n \uff11 ;2\u00a0\n', ";", "table")
    assert list(rows) == [(3, ["a", "b\nc"]), (6, ["1", "2"])]


@pytest.mark.parametrize(
    ("cells", "delimiter", "mark"),
    [
        (["1.234", "0,5"], ";", ","),
        (["1,234", "0.125"], ";", "."),
        (["1,234"], ",", "."),
        (["1,234"], "\t", None),
        (["1.234"], ";", None),
    ],
)
def test_decimal_mark(cells, delimiter, mark):
    assert find_decimal_mark(cells, delimiter) == mark


def test_numbers():
    assert [parse_number(cell, ",") for cell in ("1.234,5", "1 234,5", "-,5", "1,5e3")] == [1234.5, 1234.5, -0.5, 1500]
    assert {parse_number(cell) for cell in ("", "12,5", "inf", "1e999", "1_0", "5 W")} == {None}
