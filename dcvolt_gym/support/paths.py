"""Where shipped data and the user's cache are."""

import functools
import os
import site
import sysconfig
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


def shipped(*parts: str) -> Path:
    """Locate data under baselines/, benchmarks/ or traces/: inside the package in a wheel, beside it in a checkout."""
    packed = PACKAGE / "data"
    return (packed if packed.is_dir() else PACKAGE.parent).joinpath(*parts)


def cache_dir() -> Path:
    """Return the folder for downloads and compiled kernels. DCVOLT_CACHE moves it."""
    from platformdirs import user_cache_path

    return Path(os.environ.get("DCVOLT_CACHE") or user_cache_path("dcvolt-gym"))


def task_names() -> list[str]:
    """List the shipped tasks, with their versions, such as `SingleDC-v0`."""
    return sorted(path.stem for path in shipped("benchmarks", "tasks").glob("*.toml"))


def is_library(path: str) -> bool:
    """Say whether a path belongs to Python, to an installed package or to this one, and so not to the user."""
    return f"{path}{os.sep}".startswith(_library_folders())


@functools.cache
def _library_folders() -> tuple[str, ...]:
    standard = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders = [*standard, *site.getsitepackages(), site.getusersitepackages(), PACKAGE, Path(__file__).parents[1]]
    return tuple(f"{folder}{os.sep}" for folder in folders)
