"""A file for each node, summed on their clocks."""

import numpy as np

from dcvolt_gym.loads.logs import read_trace
from dcvolt_gym.sim.scenario import Site


def node(folder, name, times, watts=lambda t: t):
    (folder / name).write_text("time,power_w\n" + "".join(f"{1_773_739_200 + t},{watts(t)}\n" for t in times))
    return folder / name


def test_files_are_summed_on_their_clocks(tmp_path):
    files = [node(tmp_path, "a.csv", range(20)), node(tmp_path, "b.csv", np.arange(1.5, 21))]
    trace = read_trace(files)
    assert trace.devices == 2
    np.testing.assert_allclose(trace.power, 2 * np.linspace(1.5, 19, 176))
    for given in (files, {"file": [str(file) for file in files], "unit": "W"}):
        np.testing.assert_array_equal(Site(bus=2, peak_mw=1, trace=given).trace.power, trace.power)
