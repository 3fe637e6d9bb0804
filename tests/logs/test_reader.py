"""Damaged, uneven and ambiguous logs: what is mended, what is reported and what is refused."""

import gzip
import inspect
import io
import warnings

import numpy as np
import pytest
from helpers import shared

from dcvolt_gym.loads.logs import LogOptions, read_trace, text_table
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.support.errors.Notice")


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def polls(count=60, gpus=4):
    """Rows as nvidia-smi writes them with no index: GPU g draws 100 (g + 1) W."""
    return [
        (f"2025/07/01 10:00:{poll / 10 + gpu / 500:06.3f}", f" {100 * (gpu + 1)}.00 W")
        for poll in range(count)
        for gpu in range(gpus)
    ]


@pytest.mark.parametrize(
    ("name", "devices", "duration_s", "period_s", "mean_w", "cycle_s"),
    [
        ("nvidia_smi_8xh100.csv", 8, 698.7, 0.1, 1897, 28.0),
        ("nvidia_smi_2gpu.csv", 2, 20.7, 0.1, 94.7, None),
        ("nvidia_smi_dmon.txt", 2, 1, 1, 131, None),
        ("dcgm_long.csv", 8, 4.8, 0.1, 898, None),
        ("bmc_node.csv", 1, 318.4, 2, 5178, None),
        ("amd_mi300x.csv", 8, 220, 5, 1238, None),
        ("wattameter.log", 4, 14.1, 0.1, 932, None),
        ("mlperf_gpt3_node.txt", 1, 3409, 2, 6889, 10.95),  # one node of the run below
        ("mlperf_gpt3_512xh100.csv", 1, 3359.5, 0.5, 438_555, 10.95),
        ("llama2_64xh100_deviation.csv", 1, 2075, 0.2, 0, 10.5),
    ],
)
def test_real_logs(name, devices, duration_s, period_s, mean_w, cycle_s):
    trace = read_trace(shared("logs", name))
    assert trace.devices == devices
    assert trace.duration_s == pytest.approx(duration_s, abs=period_s + 1e-9)
    assert trace.mean_w == pytest.approx(mean_w, rel=0.01, abs=1e-4)
    assert trace.cycle_s == (cycle_s and pytest.approx(cycle_s, rel=0.05))


def test_options_are_the_keywords():
    assert list(inspect.signature(read_trace).parameters)[1:] == list(LogOptions.model_fields)


@pytest.mark.parametrize("first_s", [0, 150, 1_775_008_997.162])
def test_even_samples_come_back_exactly_and_without_a_notice(read, first_s):
    watts = np.random.default_rng(0).normal(500, 50, 3000)
    with warnings.catch_warnings(action="error"):
        trace = read(table("t,pwr", [(f"{first_s + index / 10:.3f}", value) for index, value in enumerate(watts)]))
    np.testing.assert_array_equal(trace.power, watts)


def test_uneven_samples_are_interpolated_and_repeats_averaged(read):
    trace = read("t,w\n0,0\n0.25,40\n0.25,60\n0.3,N/A\n0.5,0\n")
    np.testing.assert_allclose(trace.power, [0, 20, 40, 40, 20, 0])


def test_fast_ripple_is_averaged_not_aliased(read):
    time_s = np.arange(2001) / 200
    trace = read(table("t,w", zip(time_s, 500 + 100 * np.cos(2 * np.pi * 20 * time_s), strict=True)))
    np.testing.assert_allclose(trace.power, 500, atol=1)


def test_a_coarse_clock_keeps_the_readings_apart(read):
    trace = read(table("time,gpu,w", [(i // 10, gpu, i) for i in range(50) for gpu in (0, 1)]))
    np.testing.assert_allclose(trace.power, 2 * np.arange(50))


def test_unnamed_devices_on_a_coarse_clock_are_not_multiplied(read):
    content = table("t,w", [(i // 10, 100 * gpu + i) for i in range(50) for gpu in (1, 2, 3)])
    with pytest.raises(InputError, match="--devices 3 or --devices 30"):
        read(content)
    np.testing.assert_allclose(read(content, devices=3).power, 600 + 3 * np.arange(50))


def test_window(read):
    trace = read(table("t,w", [(100 + i, i) for i in range(20)]), start_s=5, end_s=7, cycle_s=3)
    np.testing.assert_allclose(trace.power, np.linspace(5, 7, 21))
    assert trace.cycle_s == 3


@pytest.mark.parametrize("lost", [0, 41, 122, 238])
def test_a_lost_row_does_not_mix_up_unnamed_devices(read, lost):
    rows = polls()
    del rows[lost]
    trace = read(table("timestamp, power.draw [W]", rows))
    assert trace.devices == 4
    np.testing.assert_allclose(trace.power, 1000)


def test_each_host_may_have_unnamed_devices(read):
    trace = read(table("host,timestamp, power.draw [W]", [(host, *row) for host in "ab" for row in polls()]))
    assert (trace.devices, trace.mean_w) == (8, 2000)


def test_a_name_is_the_same_in_utf8_and_in_a_code_page(read):
    content = table("t,host,w", [(t, host, 5) for t in range(9) for host in ("Zürich", "Bern")]).encode()
    assert read(content.replace("ü".encode(), "ü".encode("cp1252"), 1)).duration_s == 8


def test_a_number_cut_short_is_not_a_reading(read):
    assert read("t,w\n0,471.5\n1,472.5\n2,473.5\n3,47").duration_s == 2


def test_chunks_join_up_even_inside_quotes(read, monkeypatch):
    monkeypatch.setattr(text_table, "CHUNK_BYTES", 50)
    trace = read(table("t,remark,w", [(i / 10, '"one,\ntwo"', i) for i in range(200)]))
    np.testing.assert_array_equal(trace.power, np.arange(200))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (table("t,w", [(t, 5) for t in [*range(10), *range(40, 50)]]), r"1 gap.* 31.0 s, from 9.0 s"),
        ('{"t": 0, "w": 5}\n{"t": 1, "w": 6}\n{"t": 2, "w": ', "1 line of cut or invalid JSON"),
        ("# gpu pwr\n0 60\n1 61\n0 62\n1 63\n", "default of 1 s"),
        (table("t,w", [(t, "#REF!" if t == 4 else 5) for t in range(9)]), "'#REF!' in 'w' on line 6"),
        (table("t,w", [(t, "53,7,6" if t == 4 else 5) for t in range(30)]), "too many cells, the first being line 6"),
        (table("t,gpu,w", [(t, g, 5) for t in range(30) for g in (0, 1) if t < 10 or g]), "'0' stops first"),
        (table("t,gpu,w", [(t, g, "[N/A]" if g else 5) for t in range(9) for g in (0, 1)]), "Left out '1'"),
        (table("t,w", [(t, 65535 if t == 9 else 300) for t in range(40)]), "reading of 65535"),
        (table("t,w", [(t / 10, 100 + 200 * (t % 3)) for t in range(40)]), "--devices 3"),
        ("t,a - gpu.0.powerWatts,b - gpu.0.powerWatts\n0,1,2\n1,1,2\n", "runs 'a', 'b' were summed"),
    ],
    ids=range(10),
)
def test_doubts_are_reported(read, content, notice):
    with pytest.warns(Notice, match=notice) as caught:
        trace = read(content)
    assert str(caught[0].message).removeprefix("log.csv: ") in trace.notes


@pytest.mark.parametrize(
    ("content", "mend", "options", "mean_w"),
    [
        ("5\n6\n7\n", "--period", {"period_s": 1}, 6),
        ("t,input_w,output_w\n0,5,4\n1,7,6\n", "--power-column", {"power_column": "input_w"}, 6),
        ("t,alpha,beta\n0,5,4\n1,7,6\n", "--power-column", {"power_column": "alpha,beta"}, 11),
        ("t,power_mw\n0,900\n1,1100\n", "--unit mW or --unit MW", {"unit": "mW"}, 1),
        ("t,gpu,power\n0,0,70000\n1,0,90000\n", "--unit mW", {"unit": "mW"}, 80),
        ("t;w\n0;1,200\n1;1,400\n", "--decimal-mark", {"decimal_mark": "."}, 1300),
        ("t;w\n0.5;1.200\n1.5;1.400\n", "--decimal-mark", {"decimal_mark": "."}, 1.3),
        ("t,value\n0,5\n0,9\n1,5\n1,9\n", "rows of power", {"devices": 2}, 14),
        ("time,w\n0,5\n100,6\n200,7\n", "--time-unit", {"time_unit": "ms"}, 6),
        ("time,w\n10:00,5\n10:01,6\n10:02,7\n", "--time-unit min", {"time_unit": "min"}, 6),
        (table("t,w", [(t // 2, 5) for t in range(20)]), "--devices 2 or --devices 1", {"devices": 2}, 10),
        (
            table("t,k,w", [(t, k, 5 + k) for k in (1, 2) for t in range(30)]),
            "line 32.*--device-column",
            {"device_column": "k"},
            13,
        ),
        (
            table("t,power.draw [W]", [(t // 5, 90) for t in range(50)]),
            "--devices 5 or --devices 1",
            {"devices": 1},
            90,
        ),
        (table("t,gpu,w", [(t, 95 + t * t % 7, 300) for t in range(60)]), "as a reading would", {"devices": 1}, 300),
    ],
    ids=range(14),
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, mend, options, mean_w):
    with pytest.raises(InputError, match=mend):
        read(content)
    assert read(content, **options).mean_w == pytest.approx(mean_w)


def pickled():
    file = io.BytesIO()
    np.save(file, np.array([{}, {}]), allow_pickle=True)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,w\n", {}, "no rows"),
        ("t,w\n0,5\n", {}, "two different times"),
        ("t,w\n0,N/A\n1,N/A\n", {}, "no numbers"),
        ("t,temp_c\n0,41\n1,42\n", {}, "named as power"),
        ("t,w\n0,5,5\n1,6,5\n2,7,5\n", {}, "line 2.*semicolons"),
        ("t,w,c\n0,5,1\n1,6,1\n2,6,1\nt,c,w\n3,1,7\n", {}, "line 5.*another order"),
        ("t,w\n0,5\n1,6\n2,6\n9000000,7\n", {}, "past the limit of 31"),
        ("t,power\n0,5\n1,6\n", {"power_column": "powr"}, "Did you mean 'power'"),
        ("t,w\n0,5\n1,6\n", {"start_s": 4}, "lasts 1.0 s"),
        ("t,w\n0,5\n1,6\n", {"unit": "hp"}, "unit is 'hp'"),
        (b"PK\x03\x04", {}, "workbook"),
        (pickled(), {}, "not an array of numbers"),
    ],
    ids=range(13),
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_the_size_limit_applies_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(limits, "LOG_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(gzip.compress(b"0,5\n" * 2**20))
