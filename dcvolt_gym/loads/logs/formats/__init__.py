"""Opens every format as a `TextTable` of named columns. Nothing here decides what is power or what is a device."""

from dcvolt_gym.loads.logs.formats import binary, json_logs, key_value
from dcvolt_gym.loads.logs.formats.delimited import head_of, read_delimited
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.text_table import TextTable


def open_table(content: bytes, decimal_mark: str | None, report: Report) -> TextTable:
    """Open one part of a file: an array, a Parquet or Arrow table, or text in UTF-8."""
    if content.startswith(binary.MAGICS):
        return binary.read_binary(content, report)
    if not content or content.isspace():
        raise report.error("it is empty. Give a log with at least two power readings.")
    head = head_of(content)
    if json_logs.is_json(head):
        return json_logs.read_json(content, report)
    for recognises, read in key_value.FORMATS:
        if recognises(head):
            return read(content)
    return read_delimited(content, decimal_mark, report)
