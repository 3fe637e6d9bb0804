"""Whatever is done to a file, the reader gives a sound feeder or an InputError."""

import contextlib
import re

import numpy as np
import pytest
from feeder_samples import (
    BUSES,
    CASE,
    LINES,
    MESHED_BUSES,
    MESHED_LINES,
    meshed_net,
    net_device,
    net_json,
    net_tables,
    read,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from dcvolt_gym.grid.feeder import Feeder
from dcvolt_gym.grid.readers.options import APPROXIMATIONS
from dcvolt_gym.support.errors import InputError

seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)
SAMPLES = {"buses.csv": BUSES, "lines.csv": LINES, "small.m": CASE, "net.json": net_json(net_tables())}
SAMPLES |= {"meshed_buses.csv": MESHED_BUSES, "meshed_lines.csv": MESHED_LINES}
SAMPLES["small.m"] += "n = size(mpc.gen, 1); mpc.gencost = ones(n, 7); mpc.bus(:, VMAX) = ones(4, 1);"
SCRAPS = [
    *"0147-.,;:'\"()[]{}%^*/=\n\t\0 é²٣",
    "",
    "1e999",
    "1e-320",
    "9" * 30,
    "NaN",
    "Inf",
    "end",
    "[]",
    "null",
    "...",
]
ODD_VALUES = [None, True, 0, -1, 2, 7, 0.5, 1e-300, 1e14, 10**400, float("nan"), float("inf"), "", "b", [], {"a": 1}]


def check_reading(source, rng):
    with contextlib.suppress(InputError):
        grid, _ = read(source, ignore=rng.choice([list(APPROXIMATIONS), ["islands"]]))
        (check_feeder if isinstance(grid, Feeder) else check_network)(grid)


def check_feeder(feeder):
    assert np.isfinite([feeder.r, feeder.x, feeder.p_load, feeder.q_load]).all()
    assert feeder.parent[0] == -1
    assert all(0 <= parent < at for at, parent in enumerate(feeder.parent) if at)
    assert sorted(feeder.file_order) == list(range(len(set(feeder.buses))))
    assert feeder.ratings is None or (feeder.ratings > 0).all()


def check_network(network):
    assert all(np.isfinite(element.admittance).all() for element in network.elements)
    assert all(element.ratings is None or (element.ratings > 0).all() for element in network.elements)
    assert np.isfinite([load.power for load in network.loads]).all()
    assert {node.junction for node in network.nodes} == set(range(network.junctions))
    assert network.sources


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled")


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(rng=st.randoms(use_true_random=True), noise=st.binary(max_size=4))
def test_mangled_text(folder, name, rng, noise):
    pieces = re.findall(rb"[\w.]+|.", SAMPLES[name].encode(), re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        scrap = rng.choice([rng.choice(SCRAPS).encode(), rng.choice(pieces), noise])
        pieces[at : at + rng.choice([0, 1, 1, 1, 5, 10**6])] = [scrap]
    for other, text in SAMPLES.items():
        write(folder / other, b"".join(pieces) if other == name else text)
    check_reading(folder / name.replace("lines", "buses"), rng)


@seeded
@given(rng=st.randoms(use_true_random=True))
def test_odd_values_in_pandapower_tables(folder, rng):
    tables = rng.choice([net_tables() | {"shunt": {0: net_device(2, 0, 1, vn_kv=10, step=1)}}, meshed_net()])
    for _ in range(rng.randint(1, 3)):
        row = rng.choice([row for rows in tables.values() for row in rows.values()])
        row[rng.choice(list(row))] = rng.choice(ODD_VALUES)
    check_reading(write(folder / "odd.json", net_json(tables, sn_mva=rng.choice([10] * 50 + ODD_VALUES))), rng)


@pytest.mark.parametrize(
    "text", ["." * 10**6, "a = " + "[" * 10**6, "a = {" + "'" * 10**6, "end " * 10**5 + "x"], ids=len
)
def test_long_runs_of_one_token_end_in_a_refusal(folder, text):
    with pytest.raises(InputError):
        read(write(folder / "long.m", text))
