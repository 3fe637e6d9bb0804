"""Logs that are tables of text, with a delimiter or aligned by spaces."""

import re
from dataclasses import replace
from itertools import islice

import polars as pl

from dcvolt_gym.loads.logs.formats.header import Layout, find_layout, has_decimal_points
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.loads.logs.text_table import LINE, SAMPLE_ROWS, Column, TextTable, chunks, lines_of
from dcvolt_gym.loads.logs.timestamps import STAMP_LINE
from dcvolt_gym.support.table import WHITESPACE, Row, find_delimiter, split_rows

HEAD_BYTES = 2**18
_LATER_BLOCKS = 4
_MOST_HEADERS = 10_000
_SURPLUS = "surplus"

# Spaces that lie inside a cell of an aligned table.
_JOINS = (
    (r"^#\s+", "#"),
    (r"(?i)(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[/.]\d\d?[/.]\d{4}|\b\d{8})\s+(\d\d?:\d\d)", "${1}_${2}"),
    (r"(\d) (days?,?) (\d\d?:\d\d)", "${1}_${2}_${3}"),
    (r"(?i)\b(date|yyyymmdd)\s+(time|hh:mm:ss)\b", "${1}_${2}"),
    (r"\b[A-Z][a-z]{2} ([A-Z][a-z]{2}) +(\d\d?) ([\d:.]{8,})(?: [A-Z]{3,4})? (\d{4})", "${2}-${1}-${4}_${3}"),
    (r"(\d) ((?:[umkM]?W|[Ww]atts|°?C|[KMG]i?B|MHz|[AP]M)\b|%)", "${1}${2}"),
    (r"(?i)^(gpu|gpu-c?i|cpu|core|switch) +(\d)", "${1}${2}"),
    (r"([\w.]) ([\[(][\w%°]+[\])])", "${1}${2}"),
)


def read_delimited(content: bytes, decimal_mark: str | None, report: Report) -> TextTable:
    """Read a table of text. Where a loop runs `date` before each poll, a row has the time of the line above it."""
    head = lines_of(head_of(content).encode())
    if not 2 <= int(head.str.contains(STAMP_LINE).sum()) <= 0.6 * int((head != "").sum()):
        return _read_table(content, decimal_mark, report)
    lines = lines_of(content)
    times = lines.str.extract(STAMP_LINE).forward_fill()
    table = _read_table(lines.str.replace(STAMP_LINE, "").str.join("\n").item().encode() + b"\n", decimal_mark, report)
    if any(column.holds_stamps for column in table.columns):
        return table
    name = "time" if any(column.name for column in table.columns) else ""
    time = Column(len(table.columns), name, times.drop_nulls().head(SAMPLE_ROWS).to_list())

    def load(wanted: list[Column]) -> pl.DataFrame:
        frame = table.load([column for column in wanted if column is not time])
        return frame.with_columns(times.gather(frame[LINE] - 1, null_on_oob=True).alias(time.key))

    return replace(table, columns=[*table.columns, time], load=load)


def _read_table(content: bytes, decimal_mark: str | None, report: Report) -> TextTable:
    head = head_of(content)
    delimiter = find_delimiter(head)
    top = head.lstrip().partition("\n")[0]
    if "," in top and delimiter not in top and re.search(rf"=[^,=\n]*{re.escape(delimiter)}\w+=", head):
        delimiter = ","  # the other mark only separates the labels within a cell
    if delimiter == decimal_mark and '"' not in head:
        delimiter = WHITESPACE
    aligned = head.split("\n") if delimiter == WHITESPACE else None
    if aligned:
        content, delimiter = b"".join(map(_tabulate, chunks(content))), "\t"
    if not delimiter.isascii() or delimiter == '"':
        raise report.error(f"'{delimiter}' cannot separate cells. Save the table with commas, semicolons or tabs.", 1)
    head = head_of(content)
    if f'{delimiter} "' in head:
        content = re.sub(rb"(?<=%b) +\"" % re.escape(delimiter.encode()), b'"', content)
    rows = list(islice(split_rows(head, delimiter, str(report)), SAMPLE_ROWS))
    layout = find_layout(rows, report, aligned)
    _check_width(layout, delimiter, report)
    width = max(layout.width, len(layout.names))
    sample = [row.cells for row in layout.data] + _later_rows(content, delimiter, layout, rows[-1].line)
    columns = [
        Column(index, "".join(layout.names[index : index + 1]), ["".join(cells[index : index + 1]) for cells in sample])
        for index in range(width)
    ]
    start = _offset_of_line(content, layout.first_line)
    intact_cells = _intact_cells_of_last_line(content, delimiter)

    def load(wanted: list[Column]) -> pl.DataFrame:
        keys = list(dict.fromkeys(column.key for column in wanted))
        frame = _parse(content, start, delimiter, width, keys, report).with_row_index(LINE, layout.first_line)
        if intact_cells is not None and any(column.index >= intact_cells for column in wanted):
            report.note("The last line is cut short, and was left out.")
            frame = frame[:-1]
        return _without_overlong_rows(frame, report)

    return TextTable(columns, load, delimiter, _lines_like(content, layout.header_line) if layout.header_line else ())


def _lines_like(content: bytes, line: int) -> tuple[int, ...]:
    start = _offset_of_line(content, line)
    text, found, at, number = content[start : content.find(b"\n", start) + 1], list[int](), 0, 1
    while text and len(found) < _MOST_HEADERS and (offset := content.find(text, at + bool(found))) >= 0:
        number, at = number + content.count(b"\n", at, offset), offset
        found.append(number)
    return tuple(found)


def head_of(content: bytes) -> str:
    return content[: content.find(b"\n", HEAD_BYTES) + 1 or 8 * HEAD_BYTES].decode(errors="ignore")


def _tabulate(chunk: bytes) -> bytes:
    lines = lines_of(chunk).str.replace_all(r'["\x00]|\x1b\[[0-9;]*m', "").str.strip_chars()
    lines = lines.str.replace(r"^(===|---).*", "")  # banners and rules
    for pattern, joined in _JOINS:
        lines = lines.str.replace_all(pattern, joined)
    text: str = lines.str.replace_all(r"\s+", "\t").str.join("\n").item()
    return text.encode() + (b"\n" if chunk.endswith(b"\n") else b"")


def _check_width(layout: Layout, delimiter: str, report: Report) -> None:
    named = len(layout.names)
    if delimiter == "," and not has_decimal_points(layout.data):
        # Decimal commas may have cut the numbers up, and a spreadsheet then pads the header with blanks.
        while named and not layout.names[named - 1] and "".join(layout.data[-1].cells[named - 1 : named]).isdigit():
            named -= 1
    overlong = [row for row in layout.data if any(row.cells[named:])]
    if layout.names and len(overlong) > max(1, len(layout.data) // 10):
        raise report.error(
            f"it has {len(overlong[0].cells)} cells under a header of {named}. Name every column; "
            "if the numbers hold commas, separate the cells with semicolons.",
            overlong[0].line,
        )


def _later_rows(content: bytes, delimiter: str, layout: Layout, lines_seen: int) -> list[list[str]]:
    """Sample rows from further on, since a log's start may be idle, empty or one device's alone."""
    start = _offset_of_line(content, lines_seen + 1)
    stride = max((len(content) - start) // _LATER_BLOCKS, HEAD_BYTES // 32)
    rows = []
    for offset in range(start, len(content), stride):
        for line in content[offset : offset + min(stride, HEAD_BYTES // 8)].split(b"\n")[1:-1][:100]:
            if line.count(b'"') % 2 == 0:
                rows += _cells_of(line, delimiter)
    return [row.cells for row in rows if len(row.cells) == layout.width and not row.is_comment]


def _cells_of(line: bytes, delimiter: str) -> list[Row]:
    return list(split_rows(line[: HEAD_BYTES // 4].decode(errors="ignore"), delimiter, "The log"))


def _offset_of_line(content: bytes, line: int) -> int:
    offset = 0
    for _ in range(line - 1):
        offset = content.find(b"\n", offset) + 1 or len(content)
    return offset


def _intact_cells_of_last_line(content: bytes, delimiter: str) -> int | None:
    """Count the cells to trust in a last line that stops early, or return None if it looks like those before it."""
    *before, last = content[-HEAD_BYTES // 16 :].split(b"\n")
    rows = [row.cells for line in before[-200:] for row in _cells_of(line, delimiter)]
    cut = [cell for row in _cells_of(last, delimiter) for cell in row.cells]
    if not (cut and rows):
        return None
    index = len(cut) - 1
    shapes = {re.sub(r"\d", "0", cells[index]) for cells in rows if index < len(cells)}
    shape = re.sub(r"\d", "0", cut[index])
    if len(cut) < len(rows[-1]) or (shape not in shapes and any(other.startswith(shape) for other in shapes)):
        return index
    return None


def _parse(content: bytes, start: int, delimiter: str, width: int, keys: list[str], report: Report) -> pl.DataFrame:
    header = delimiter.join([*map(str, range(width)), _SURPLUS]).encode() + b"\n"
    frames = []
    for chunk in chunks(content, start, quoted=True):
        quoted = b'"' in chunk
        if quoted:
            chunk = _without_stray_quotes(chunk, delimiter)
        try:
            frame = pl.read_csv(
                header + chunk,
                separator=delimiter,
                columns=[*keys, _SURPLUS],
                infer_schema=False,
                truncate_ragged_lines=True,
                quote_char='"' if quoted else None,
            )
        except pl.exceptions.PolarsError as error:
            raise report.error("its quotes do not pair up. Mend them, or save it again as CSV.") from error
        surplus = pl.col(_SURPLUS).str.strip_chars().fill_null("") != ""
        frames.append(frame.select(*(pl.col(key).str.strip_chars() for key in keys), surplus))
    return pl.concat(frames)


def _without_stray_quotes(chunk: bytes, delimiter: str) -> bytes:
    """A quote that does not enclose a cell, as in a comment or a cut line, would swallow the lines after it."""
    mark = re.escape(delimiter.encode())
    enclosed = rb'(?<![^%b\n])("(?:[^"]|"")*+") *(?=[%b\n]|\Z)' % (mark, mark)
    return re.sub(enclosed + rb'|"', rb"\1", chunk)


def _without_overlong_rows(frame: pl.DataFrame, report: Report) -> pl.DataFrame:
    """Two lines run together, as when a logger restarts, put their cells under the wrong names."""
    lines = frame[LINE].filter(frame[_SURPLUS])
    if len(lines):
        report.warn(f"Left out {counted(len(lines), 'line')} with too many cells, the first being line {lines[0]}.")
        frame = frame.filter(~pl.col(_SURPLUS))
    return frame.drop(_SURPLUS)
