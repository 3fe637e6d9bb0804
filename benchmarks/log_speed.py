"""Time and peak memory of reading a day of 8 GPUs at 10 Hz, and a tenth of it: python benchmarks/log_speed.py"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

GPUS = 8
DAY_S = 86_400
POLLS_PER_WRITE = 50_000

# The read runs in a process of its own, so that its peak memory is not the writer's.
READ = """
import json, resource, sys, time
started = time.perf_counter()
from dcvolt_gym.loads.logs import read_trace
trace = read_trace(sys.argv[1])
seconds = time.perf_counter() - started
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([seconds, peak, trace.devices, trace.duration_s]))
"""


class LogSpeed(NamedTuple):
    rows: int
    file_mb: float
    seconds: float
    peak_mb: float


def write_log(path: Path, duration_s: float) -> int:
    """A generated job with a 30 s cycle, as nvidia-smi logs it with no index column. Returns the number of rows."""
    rng, polls = np.random.default_rng(0), round(duration_s * 10)
    with path.open("wb") as file:
        file.write(b"timestamp, power.draw [W], utilization.gpu [%], memory.used [MiB]\n")
        for first in range(0, polls, POLLS_PER_WRITE):
            poll = np.arange(first, min(first + POLLS_PER_WRITE, polls)).repeat(GPUS)
            milliseconds = 1_750_000_000_000 + 100 * poll + np.arange(len(poll)) % GPUS
            watts = np.where(poll % 300 < 200, 620, 280) + rng.normal(0, 10, len(poll))
            pl.DataFrame({"ms": milliseconds, "watts": watts}).select(
                pl.format(
                    "{}, {} W, 100 %, 71234 MiB",
                    pl.col("ms").cast(pl.Datetime("ms")).dt.strftime("%Y/%m/%d %H:%M:%S%.3f"),
                    pl.col("watts").round(2),
                )
            ).write_csv(file, include_header=False, quote_style="never")
    return polls * GPUS


def measure_log_speed(duration_s: float = DAY_S) -> LogSpeed:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "power.csv")
        rows = write_log(path, duration_s)
        reply = subprocess.run([sys.executable, "-c", READ, str(path)], check=True, stdout=subprocess.PIPE)
        seconds, peak_bytes, devices, read_s = json.loads(reply.stdout)
        if devices != GPUS or abs(read_s - duration_s) > 1:
            raise RuntimeError(f"the log was misread as {devices} devices over {read_s} s")
        return LogSpeed(rows, path.stat().st_size / 1e6, seconds, peak_bytes / 1e6)


if __name__ == "__main__":
    print(f"{'Rows':>10} {'File (MB)':>10} {'Read (s)':>10} {'Peak (MB)':>10}")
    for share in (0.1, 1):
        speed = measure_log_speed(share * DAY_S)
        print(f"{speed.rows:>10,} {speed.file_mb:>10.0f} {speed.seconds:>10.1f} {speed.peak_mb:>10.0f}")
    print("The target for the day is 15 s and 2000 MB.")
