import pytest

from dcvolt_gym.loads.logs import read_trace


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(tmp_path / "log.csv", **options)

    return read
