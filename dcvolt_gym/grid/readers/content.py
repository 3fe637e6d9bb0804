"""Telling a feeder's text from the binary files that people offer in its place."""

from pathlib import Path

from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import to_utf8

ARCHIVE = b"PK\x03\x04"  # as an .xlsx workbook is
_BINARY_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an .xls workbook, or one with a password. Save it as a plain .xlsx, or as CSV files.",
    (b"MATLAB 7",): "a MAT-file of version 7.3. Save it again with save(..., '-v7'), or with MATPOWER's savecase.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code. Use pandapower.to_json.",
}


def as_text(path: Path, content: bytes) -> str:
    for signatures, description in _BINARY_FORMATS.items():
        if content.startswith(signatures):
            raise InputError(f"{path} is {description}")
    return to_utf8(content).decode(errors="replace")
