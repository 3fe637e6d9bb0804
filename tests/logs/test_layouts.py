"""One small job, written in many layouts and saved in many ways, reads as the same trace."""

import gzip
import io
import json
import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcvolt_gym.loads.logs import read_trace
from dcvolt_gym.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.support.errors.Notice")

POLLS = 12
WATTS = [(300.25 + 17 * (poll % 5), 1120.5 - 31 * (poll % 3)) for poll in range(POLLS)]
TOTAL = np.interp(np.arange(10 * POLLS - 9) / 10, range(POLLS), np.sum(WATTS, axis=1))
START = datetime(2025, 3, 4, 23, 59, 55)  # the log crosses midnight, on a day that could be a month
EPOCH = 1_741_132_795


def long(header, row):
    """A row for each GPU in each poll."""
    rows = [
        row.format(s=poll, e=EPOCH + poll, t=START + timedelta(seconds=poll), g=gpu, w=watts, mw=round(watts * 1000))
        for poll in range(POLLS)
        for gpu, watts in enumerate(WATTS[poll])
    ]
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


def wide(header, row):
    """A row for each poll."""
    rows = [
        row.format(s=poll, e=EPOCH + poll, t=START + timedelta(seconds=poll), a=a, b=b, w=a + b, kw=(a + b) / 1000)
        for poll, (a, b) in enumerate(WATTS)
    ]
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


SMI = "{t:%Y/%m/%d %H:%M:%S}.000"
TWO_DEVICES = {
    "smi": long("timestamp, index, name, power.draw [W]", SMI + ", {g}, NVIDIA H100 80GB HBM3, {w:.2f} W"),
    "smi without index": long("timestamp, power.draw [W], utilization.gpu [%]", SMI + ", {w:.2f} W, 98 %"),
    "smi uuid": long("timestamp, uuid, power.draw [W]", SMI + ", GPU-5fd4c1a{g}-aa01-77b2, {w:.2f} W"),
    "smi limit": long("timestamp, power.limit [W], power.draw [W]", SMI + ", 700.00 W, {w:.2f} W"),
    "smi three measures": long(
        "timestamp, index, power.draw.average [W], power.draw [W], power.draw.instant [W]", SMI + ", {g}, 1, {w}, 2"
    ),
    "smi noheader": long("", SMI + ", {g}, 700.00 W, {w:.2f} W, 9{g} %"),
    "smi noheader nounits": long("", SMI + ", {g}, {w:.2f}, 9{s}, 71234"),
    "smi noheader index first": long("", "{g}, " + SMI + ", {w:.2f}"),
    "smi noheader no index": long("", SMI + ", {w:.2f}"),
    "dmon": long("# gpu   pwr gtemp mtemp\n# Idx     W     C     C", "    {g}  {w}    41     -"),
    "dmon -o DT": long(
        "#Date       Time        gpu   pwr gtemp\n#YYYYMMDD   HH:MM:SS    Idx     W     C",
        " {t:%Y%m%d   %H:%M:%S}      {g}   {w}    41",
    ),
    "dmon -o T": long("#Time        gpu   pwr\n#HH:MM:SS    Idx     W", " {t:%H:%M:%S}      {g}   {w}"),
    "dcgmi dmon": long("#Entity   TMPTR   POWER   GPUTL\nID        C       W", "GPU {g}     41      {w:.3f}     98"),
    "dcgm exporter": long("", 'DCGM_FI_DEV_POWER_USAGE{{gpu="{g}",modelName="NVIDIA H100"}} {w} {e}000'),
    "dcgm table": long(
        "ts,Hostname,gpu,DCGM_FI_DEV_POWER_MGMT_LIMIT,DCGM_FI_DEV_POWER_USAGE", "{e}000000,n1,{g},700,{w}"
    ),
    "amd-smi monitor": long("TIMESTAMP  GPU  POWER  GPU_TEMP", "{e}    {g}  {w} W     41 °C"),
    "amd-smi csv": long("timestamp,gpu,socket_power,gfx_voltage,power_management", "{e},{g},{w},800,ENABLED"),
    "rocm-smi csv": long("time,device,Average Graphics Package Power (W)", "{e},card{g},{w}"),
    "rocm-smi text": wide(
        "",
        "{t:%a %b %e %H:%M:%S UTC %Y}\n==== Power ====\nGPU[0]\t\t: Current Socket Graphics Package Power (W): {a}\n"
        "GPU[1]\t\t: Current Socket Graphics Package Power (W): {b}",
    ),
    "nvidia-smi -q": wide(
        "",
        "Timestamp   : {t:%a %b %e %H:%M:%S %Y}\nGPU 00000000:18:00.0\n    Power Draw  : {a} W\n"
        "    Power Limit : 700.00 W\nGPU 00000000:2A:00.0\n    Power Draw  : {b} W\n    Power Limit : 700.00 W",
    ),
    "two hosts": long("time,host,gpu,power_w", "{s},node{g},0,{w}"),
    "hosts under an unknown name": long("time,box,gpu,power_w", "{s},rig-{g},0,{w}"),
    "a row counter called index": long("index,t,card,watts", "{s}{g},{s},{g},{w}"),
    "milliwatts": long("time_ns,gpu_id,power_mW", "{e}000000000,{g},{mw}"),
    "total rows": wide("time,gpu,power", "{s},0,{a}\n{s},1,{b}\n{s},Total,{w}"),
    "a total on every row": long("time,gpu,power_w,total_power_w", "{s},{g},{w},1500"),
    "one host, no index": long("time,host,power", "{s},n1,{w}"),
    "pairs": long("", "{t:%Y-%m-%d %H:%M:%S} INFO gpu={g} power={w} W sm=98"),
    "metric rows": long(
        "_time,_value,_field,gpu", "{t:%Y-%m-%dT%H:%M:%SZ},{w},power_draw,{g}\n{t:%Y-%m-%dT%H:%M:%SZ},41,temp,{g}"
    ),
    "json lines": long("", '{{"ts": {e}, "labels": {{"gpu": "{g}"}}, "power_w": {w}, "loss": NaN}}'),
    "json array": json.dumps([{"t": s, "gpu0_w": a, "gpu1_w": b} for s, (a, b) in enumerate(WATTS)], indent=1),
    "wandb history": wide(
        ",_runtime,_timestamp,system.gpu.0.powerWatts,system.gpu.0.powerPercent,system.gpu.1.powerWatts,"
        "system.gpu.0.enforcedPowerLimitWatts,system.gpu.process.0.powerWatts",
        "{s},{s},{e},{a},55,{b},700,{a}",
    ),
    "wandb panel": wide(
        '"Relative Time (Process)","max-run-3 - system/gpu.0.powerWatts","max-run-3 - system/gpu.0.powerWatts__MIN",'
        '"max-run-3 - system/gpu.1.powerWatts","max-run-3 - system/gpu.1.powerWatts__MAX"',
        '"{s}","{a}","{a}","{b}","{b}"',
    ),
    "grafana": wide('sep=,\n"Time","GPU 0","GPU 1"', "{t:%Y-%m-%d %H:%M:%S},{a} W,{b} W"),
    "grafana hosts": wide("Time,alpha,beta", "{e}000,{a} W,{b} W"),
    "grafana unformatted": wide("Time,GPU 0,GPU 1", "{e}000,{a},{b}"),
    "grafana labels": wide('Time,"{__name__=""POWER"", gpu=""0""}","{__name__=""POWER"", gpu=""1""}"', "{e},{a},{b}"),
    "total column": wide("elapsed,gpu0_power,gpu1_power,total_power", "{s},{a},{b},{w}"),
    "total beside plain names": wide("time,gpu0_w,gpu1_w,total_w", "{s},{a},{b},{w}"),
    "gpus beside a cpu": wide("time,cpu_w,gpu0_w,gpu1_w", "{s},95,{a},{b}"),
    "sparse columns": wide("time,psu_a_watts,psu_b_watts", "{s},{a},\n{s},,{b}"),
    "phases": wide("time,power_b,power_c", "{s},{a},{b}"),
    "units row": wide("time,P1,P2,T1\ns,W,W,C", "{s},{a},{b},41"),
    "aligned with spaced names": wide("Time (s)   GPU 0 power (W)   GPU 1 power (W)", "{s}    {a}    {b}"),
    "markdown": wide("| time | gpu0 (W) | gpu1 (W) |\n|---|---|---|", "| {s} | {a} | {b} |"),
}
ONE_DEVICE = {
    "two columns": wide("t,pwr", "{s},{w}"),
    "no header": wide("", "{s},{w}"),
    "no header, spaces": wide("", "{e} {w}"),
    "commented header": wide("# run 7\n# time power_kW", "{s} {kw}"),
    "kilowatts": wide("Time (min),step_time,epoch,Load (kW)", "{s},0.4,1,{kw}").replace("(min)", "(s)"),
    "mixed units": wide("Time,Rack", "{s},{w} W").replace(",1420.75 W", ",1.42075 kW"),
    "unit column": wide("time,sensor,value,unit", "{s},Total Power,{kw},kW\n{s},Fan 1,3000,RPM"),
    "a system total above its parts": wide("time,sys_power_w,gpu0_power_w,gpu1_power_w", "{s},{w},100,100"),
    "redfish": wide("Timestamp,PowerConsumedWatts,PowerCapacityWatts,AverageConsumedWatts", "{e},{w},9000,1400"),
    "offset": wide("time,power", "{t:%Y-%m-%dT%H:%M:%S}.000000+02:00,{w}"),
    "day first": wide("Datum;Zeit;Leistung", "{t:%d.%m.%Y;%H:%M:%S};{w}"),
    "month first": wide("when,power", "{t:%m/%d/%Y %I:%M:%S %p},{w}"),
    "compact": wide("stamp,power", "{t:%Y%m%d%H%M%S},{w}"),
    "spreadsheet minutes": wide("timestamp,power", "{t:%M:%S}.0,{w}"),
    "mllog": wide(
        ':::MLLOG {"time_ms": 1741132795000, "key": "power_measurement_start", "value": null}',
        ':::MLLOG {{"time_ms": {e}000, "key": "power_reading", "value": {w}, "metadata": {{"lineno": 3}}}}\n'
        ':::MLLOG {{"time_ms": {e}000, "key": "conversion_eff", "value": 0.9}}',
    ),
    "ipmitool dcmi": wide(
        "",
        "    Instantaneous power reading:   {w} Watts\n    Minimum during sampling period:   70 Watts\n"
        "    Average power reading over sample period:  900 Watts\n    IPMI timestamp:   {t:%a %b %e %H:%M:%S %Y}\n",
    ),
    "ipmitool sdr": wide("", "{e} | Fan1 | 3000 RPM | ok\n{e} | Pwr Consumption | {w} Watts | ok"),
    "text with stamps": wide("", "[{t:%Y-%m-%d %H:%M:%S}] node power: {w} W"),
}


def with_rows(text, change):
    header, *rows = text.splitlines()
    return "\n".join([header, *change(rows)]) + "\n"


def german(text):
    text = re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))
    return re.sub(r";(1)(\d{3}),", r";\1.\2,", text)


SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: ("Messung für Gerät 3\n\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "capitals": lambda text: text.upper().encode(),
    "decimal commas": lambda text: german(text).encode(),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
    "title rows": lambda text: ("Power report,,\nInterval,1,\n,,\n" + text + ",,\n\n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank rows": lambda text: text.replace("\n", "\n\n").encode(),
    "comments": lambda text: with_rows(text, lambda rows: [*rows[:4], '# a 19" rack, 5, 6', *rows[4:]]).encode(),
    "repeated header": lambda text: with_rows(text, lambda r: [*r[:4], text.split("\n")[0], *r[4:]]).encode(),
    "newest first": lambda text: with_rows(text, reversed).encode(),
    "shuffled": lambda text: with_rows(text, np.random.default_rng(0).permutation).encode(),
    "cut last line": lambda text: (text + text.splitlines()[-1][:-10]).encode(),
}


def read(folder, content, **options):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_trace(path, **options)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("name", [*TWO_DEVICES, *ONE_DEVICE])
def test_layout(tmp_path, name):
    trace = read(tmp_path, (TWO_DEVICES | ONE_DEVICE)[name])
    assert trace.devices == 1 + (name in TWO_DEVICES)
    np.testing.assert_allclose(trace.power, TOTAL)


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("name", ["smi", "smi without index", "milliwatts", "total column"])
def test_saved_again(tmp_path, name, save):
    trace = read(tmp_path, SAVES[save](TWO_DEVICES[name]))
    assert trace.devices == 2
    np.testing.assert_allclose(trace.power, TOTAL)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (wide("", "{w}"), {"period_s": 1}),
        (wide("Power draw (kW)", "{kw}").replace(".", ","), {"period_s": 1}),
        (wide("", "{w}").replace(".", ","), {"period_s": 1, "decimal_mark": ","}),
        (long("power.draw [W]", "{w} W"), {"period_s": 1, "devices": 2}),
        (wide("", "=== SMI ===\nGPU  AvgPwr  PwrCap\n0  {a}W  300W\n1  {b}W  300W\n=== End Log ==="), {"period_s": 1}),
        (long("", "{g}, {w}"), {"period_s": 1}),
        (long("device,Average Graphics Package Power (W)", "card{g},{w}\n"), {"period_s": 1}),
        (wide("time,power", "{s}0,{w}"), {"period_s": 1}),
        (wide("time,power", "{s}000,{kw}"), {"time_unit": "ms", "unit": "kW"}),
        (wide("", "{s},{a},{b}"), {"power_column": "2,3"}),
        (wide("x,in_a,in_b,out_w", "{s},{a},{b},5"), {"time_column": "X", "power_column": "in_*"}),
        (long("t,slot,w", "{s},{g},{w}"), {"device_column": "slot"}),
        (npy(np.sum(WATTS, axis=1)), {"period_s": 1}),
        (npy(np.array(WATTS, ">f4")), {"period_s": 1}),
        (npy(np.column_stack([range(POLLS), WATTS])), {}),
        (gzip.compress(npy(np.column_stack([range(POLLS), WATTS]).T)), {}),
    ],
    ids=range(16),
)
def test_with_options(tmp_path, content, options):
    np.testing.assert_allclose(read(tmp_path, content, **options).power, TOTAL)


ORIGINALS = [text.encode() for text in (TWO_DEVICES | ONE_DEVICE).values()] + [npy(np.array(WATTS))]
INSERTS = [b"", b"\n", b",", b";", b'"', b"\t", b" ", b"#", b"-", b"0", b"99", b"e99", b".", b":", b"N/A", b"inf", b"{"]
EDITS = st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(INSERTS) | st.binary(max_size=4))
OPTIONS = [{}, {}, {"period_s": 0.5}, {"devices": 3}, {"trim_idle": True}, {"power_column": "*"}, {"time_column": "2"}]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(ORIGINALS), st.lists(EDITS, min_size=1, max_size=5), st.floats(0, 3), st.sampled_from(OPTIONS))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_mangled_input_gives_a_trace_or_our_error(tmp_path_factory, content, edits, kept, options):
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content = content[:at] + inserted + content[at + removed :]
    try:
        trace = read(tmp_path_factory.getbasetemp(), content[: int(kept * len(content))], end_s=600, **options)
    except InputError as error:
        assert "log.csv" in str(error)
    else:
        assert len(trace.power) > 1 and np.isfinite(trace.power).all()
