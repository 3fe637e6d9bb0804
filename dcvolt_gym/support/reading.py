"""The one place where a user's file is opened, unpacked and decoded."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from dcvolt_gym.support.errors import InputError

_CHUNK_BYTES = 2**17
_STRAY_BYTES = 1000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file, unpack it if it is gzipped, and refuse it past `limit` bytes."""
    too_large = InputError(f"{path} holds more than the limit of {limit / 2**20:,.0f} MiB. Cut it into parts.")
    try:
        if (size_on_disk := path.stat().st_size) > limit:
            raise too_large
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            chunks, size = [], 0
            # A plain file comes in one piece, which spares the copy that joining makes.
            while chunk := stream.read(max(_CHUNK_BYTES, size_on_disk - size)):
                size += len(chunk)
                if size > limit:
                    raise too_large
                chunks.append(chunk)
            return b"".join(chunks)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy or compress it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def to_utf8(content: bytes) -> bytes:
    """Text in any common encoding as UTF-8, with no byte-order mark and with \\n line ends."""
    encoding = _wide_encoding(content)
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    elif not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            content = _from_code_page(content.removeprefix(codecs.BOM_UTF8)).encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")


def read_text(path: Path, limit: int) -> str:
    return to_utf8(read_bytes(path, limit)).decode()


def _from_code_page(content: bytes) -> str:
    """Code pages agree on digits and separators, so a wrong guess can only misspell a name."""
    if content.decode(errors="replace").count("\ufffd") > _STRAY_BYTES:
        return content.decode("cp1252", errors="replace")
    # It may be UTF-8 with a few letters from another editor, and a name must then read the same in both spellings.
    text = content.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    even, odd = content[0:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
