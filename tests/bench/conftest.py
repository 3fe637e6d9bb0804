import sys

import pytest
from bench_samples import DROOP, SHORT

from dcvolt_gym.control.rules import tuning


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A working folder with short.toml and mine.py, and no search for tuned-droop, which is slow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tuning, "tune", lambda *_: tuning.Tuning(gain=1.0, deadband=0.05))
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "short.toml").write_text(SHORT)
    (tmp_path / "mine.py").write_text(DROOP)
    return tmp_path
