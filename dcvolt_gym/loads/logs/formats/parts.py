"""A file unpacked into its parts: the members of an archive, the sheets of a workbook, or each node's lines."""

import bz2
import csv
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from typing import IO, NamedTuple

import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.formats import binary
from dcvolt_gym.loads.logs.formats.delimited import head_of
from dcvolt_gym.loads.logs.formats.header import is_value
from dcvolt_gym.loads.logs.report import Report
from dcvolt_gym.loads.logs.text_table import chunks, lines_of
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes, to_utf8
from dcvolt_gym.support.workbook import is_workbook, read_workbook

_NOT_LOGS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the log itself. Get the log with 'git lfs pull'",
    rb"(?i)\s*<(!doctype )?html": "a web page. Download the raw file",
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password. Save it as .xlsx or CSV",
    rb"\x89HDF": "an HDF5 file. Save the log as CSV or Parquet",
    rb"SQLite": "a database. Save the log as CSV or Parquet",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it with 'zstd -d'",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive. Unpack it, and give its logs together",
}
# What srun --label, pdsh and clush, mpirun --tag-output, torchrun and kubectl logs --prefix put before each line.
_PREFIX = (
    r"^ *(?:([A-Za-z][\w.@-]*|\d{1,6}|\d+\.\d+\.\d+\.\d+):(?:[ \t]|$)"
    r"|\[(\d+,\d+)\]<std\w+>: ?|\[([A-Za-z][\w.-]*\d|pod/\S+)\](?:: ?| ))"
)
_LOG_LEVELS = {"debug", "info", "warn", "warning", "error"}
_STRAY_LINES = 10


class Part(NamedTuple):
    name: str  # empty if it is the whole file
    content: bytes
    optional: bool = False  # it may hold something else, like notes or a launcher's messages
    is_sheet: bool = False


def split_file(report: Report) -> list[Part]:
    content = read_bytes(report.path, limits.LOG_BYTES)
    if is_workbook(content):
        sheets = read_workbook(content, str(report.path))
        return [Part(f"sheet {sheet.name}", _as_text(sheet.rows), optional=True, is_sheet=True) for sheet in sheets]
    parts = []
    for member in _unpacked(content, report):
        for start, cause in _NOT_LOGS.items():
            if re.match(start, member.content):
                raise report.about(member.name).error(f"it is {cause}.")
        is_text = not member.content.startswith(binary.MAGICS)
        parts += _by_node(member._replace(content=to_utf8(member.content))) if is_text else [member]
    return parts


def _as_text(rows: list[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows([" ".join(c.split()) for c in row] for row in rows)
    return text.getvalue().encode()


def _unpacked(content: bytes, report: Report) -> list[Part]:
    room = limits.LOG_BYTES

    def read(stream: IO[bytes]) -> bytes:
        nonlocal room
        pieces = []
        while piece := stream.read(2**20):
            pieces.append(piece)
            if (room := room - len(piece)) < 0:
                raise report.error(f"it holds more than the limit of {limits.LOG_BYTES / 2**20:,.0f} MiB. Cut it up.")
        return b"".join(pieces)

    kind = ""
    try:
        if re.match(rb"BZh\d1AY", content):
            kind = "bzip2 file"
            return [Part("", read(bz2.BZ2File(io.BytesIO(content))))]
        if content.startswith(b"\xfd7zXZ"):
            kind = "xz file"
            return [Part("", read(lzma.LZMAFile(io.BytesIO(content))))]
        if content.startswith(b"PK\x03\x04"):
            kind = "workbook or zip archive"
            archive = zipfile.ZipFile(io.BytesIO(content))
            if {"mimetype", "[Content_Types].xml"} & set(archive.namelist()):
                raise report.error("it is a document, but no .xlsx workbook. Save it as .xlsx or CSV.")
            names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            return [Part(name, read(archive.open(name)), optional=True) for name in names] or [Part("", b"")]
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise report.error(f"it is a damaged {kind} ({error}). Copy or compress it again.") from error
    return [Part("", content)]


def _by_node(whole: Part) -> list[Part]:
    """Split a log into each node's lines. A line with no prefix, like the output of `date`, belongs to them all."""
    if not _has_prefixes(head_of(whole.content)):
        return [whole]
    frame = pl.concat([_prefixed(lines_of(chunk)) for chunk in chunks(whole.content)]).with_row_index("line")
    shared, parts = frame.filter(pl.col("node").is_null()), []
    for (node,), own in frame.drop_nulls("node").partition_by("node", as_dict=True).items():
        text = own.merge_sorted(shared, "line")["text"].str.join("\n").item()
        stray = len(own) <= _STRAY_LINES or node.startswith(("srun", "slurm", "pdsh", "clush"))
        parts.append(Part(f"{whole.name} node {node}".strip(), text.encode() + b"\n", optional=stray))
    return parts


def _prefixed(lines: pl.Series) -> pl.DataFrame:
    node = lines.str.extract_groups(_PREFIX).struct.unnest().select(node=pl.coalesce(pl.all()))
    return node.with_columns(text=lines.str.replace(_PREFIX, ""))


def _has_prefixes(head: str) -> bool:
    """Whether lines begin with a node's name, as opposed to the likes of `power: 70` and `INFO: ...`."""
    lines = lines_of(head.encode())
    rows = _prefixed(lines).drop_nulls().rows()
    counts = Counter(node for node, _ in rows)
    if 2 * len(rows) < (lines != "").sum() or not 0 < 2 * len(counts) <= len(rows):
        return False
    named = [node for node in counts if not re.search(r"\d", node)]
    if len(named) == len(counts) == 1 or any(vocabulary.names_power(n) or n.lower() in _LOG_LEVELS for n in named):
        return False
    bare = 2 * sum(is_value(text.strip()) for _, text in rows[:200]) > len(rows[:200])
    return not bare or not (named or any(map(vocabulary.names_power, counts)))
