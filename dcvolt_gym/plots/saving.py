"""Saving a Matplotlib figure."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.writing import write_atomically

FORMATS = ("png", "svg", "pdf")


def save_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"Cannot tell the picture format of {path}. End its name in .png, .svg or .pdf.")
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=120)
    write_atomically(path, picture.getvalue())
