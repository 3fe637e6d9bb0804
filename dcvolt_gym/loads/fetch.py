"""Downloading the paper's recordings: each arrives whole and checked, or not at all."""

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pooch

from dcvolt_gym.loads.catalogue import Recording, mismatch, read_recording
from dcvolt_gym.support.errors import InputError, Notice
from dcvolt_gym.support.writing import write_atomically

LARGEST_BYTES = 256 * 2**20
TIMEOUT_S = 30


class _BoundedBuffer(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + len(data) > LARGEST_BYTES:
            raise ValueError(f"it is larger than {LARGEST_BYTES // 2**20} MiB")
        return super().write(data)


def fetch_recording(recording: Recording, folder: Path, base_url: str | None = None) -> Path:
    url, path = recording.url(base_url), folder / recording.file_name
    content = _download(url, path)
    with tempfile.TemporaryDirectory() as scratch:
        write_atomically(Path(scratch, recording.file_name), content)
        if fault := find_fault(recording, Path(scratch)):
            raise InputError(
                f"{url} is not the recording in the catalogue, and was not kept. Try a mirror with --base-url. "
                f"The fault: {fault.replace(str(Path(scratch, recording.file_name)), 'the download')}"
            )
    write_atomically(path, content)
    return path


def _download(url: str, path: Path) -> bytes:
    content = _BoundedBuffer()
    try:
        pooch.HTTPDownloader(timeout=TIMEOUT_S, chunk_size=2**16)(url, content, None)
    except (OSError, ValueError) as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status:
            cause = f"the server answered {status}"
        elif isinstance(error, ValueError):
            cause = str(error).rstrip(".")
        else:
            cause = "the connection failed or broke off. Are you offline? Try again when connected"
        raise InputError(
            f"Cannot download {url}: {cause}. You can also name a mirror with --base-url, or copy the file to {path}."
        ) from error
    return content.getvalue()


def find_fault(recording: Recording, folder: Path) -> str | None:
    try:
        with warnings.catch_warnings(action="ignore", category=Notice):
            return mismatch(recording, read_recording(recording, folder))
    except InputError as error:
        return str(error)
