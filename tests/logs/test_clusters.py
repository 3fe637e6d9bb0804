"""One generated job as the tools of a cluster log it, with all that they write beside the power."""

import bz2
import io
import json
import lzma
import re
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, Notice

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.support.errors.Notice")

POLLS, EPOCH = 40, 1_780_000_000
LEVELS = np.where(np.arange(POLLS) % 8 < 5, 500, 150)[:, None] + [0, 12, 25, 41]
WATTS = LEVELS + np.random.default_rng(0).integers(-2, 3, LEVELS.shape)  # by poll and device


def fields(poll, late_s=0.0):
    time = datetime.fromtimestamp(EPOCH + poll + late_s, UTC).replace(tzinfo=None)
    stamps = {"smi": f"{time:%Y/%m/%d %H:%M:%S.%f}"[:-3], "date": f"{time:%a %b %e %H:%M:%S %Y}"}
    return {"s": poll, "e": EPOCH + poll, "t": time, "sum": WATTS[poll].sum(), "all": WATTS[poll].tolist(), **stamps}


def device(poll, n, late_s=0.0):
    """Device `n` is GPU `g` of host `h`. `j` is its energy counter."""
    watts = int(WATTS[poll, n])
    own = {"n": n, "h": n // 2, "g": n % 2, "w": watts, "low": watts - 9, "high": watts + 9, "part": watts // 7}
    return fields(poll, late_s) | own | {"job": poll // 15, "util": 100 * (poll % 8 < 5)}


def log(row="", *, header="", before="", after="", node_s=0.0):
    """`before`, a `row` for each device and `after`, in each poll. Host 1 is read `node_s` later than host 0."""
    lines = [header]
    for poll in range(POLLS):
        rows = [row.format(**device(poll, n, node_s * (n // 2))) for n in range(4)]
        lines += [before.format(**fields(poll)), *rows, after.format(**fields(poll))]
    return "\n".join(filter(None, lines)) + "\n"


def wide(header, row):
    return log(
        header=header,
        before=row.replace("{a}", "{all[0]}")
        .replace("{b}", "{all[1]}")
        .replace("{c}", "{all[2]}")
        .replace("{d}", "{all[3]}"),
    )


def prometheus(kind, results):
    return {"status": "success", "data": {"resultType": kind, "result": results}}


def matrix(*series):
    """Each of `series` is a template for the labels and one for the value."""
    return prometheus(
        "matrix",
        [
            {
                "metric": {key: label.format(**device(0, n)) for key, label in labels.items()},
                "values": [[EPOCH + poll, value.format(**device(poll, n))] for poll in range(POLLS)],
            }
            for labels, value in series
            for n in range(4)
        ],
    )


def lines(record):
    return "".join(json.dumps(record(poll, WATTS[poll].tolist())) + "\n" for poll in range(POLLS))


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def workbook(**sheets):
    def save(file):
        with xlsxwriter.Workbook(file, {"default_date_format": "dd.mm.yyyy hh:mm:ss"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for at, row in enumerate(rows):
                    sheet.write_row(at, 1, row)

    return saved(save)


def archive(**members):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
            for name, text in members.items():
                packed.writestr(name, text)

    return saved(save)


def sheet(*devices):
    return [["Time", *(f"GPU {n} (W)" for n in devices)], *([fields(p)["t"], *WATTS[p, devices]] for p in range(POLLS))]


SMI_HEADER, SMI_ROW = "timestamp, index, power.draw [W]", "{smi}, {g}, {w}.00 W"
PLAIN = log("{smi}, {n}, {w}.00 W", header=SMI_HEADER)
DCGM = (
    'DCGM_FI_DEV_{0}{{{{gpu="{{g}}",UUID="GPU-5fd4c1a{{n}}-aa01-77b2",modelName="NVIDIA H100",Hostname="n{{h}}"{1}}}}}'
)
POWER, PROM = (
    DCGM.format("POWER_USAGE", ""),
    {"__name__": "DCGM_FI_DEV_POWER_USAGE", "gpu": "{g}", "instance": "n{h}:9400"},
)
FRAME = pl.DataFrame(
    [{"time": (d := device(p, n))["t"], "gpu": n, "power_w": d["w"]} for p in range(POLLS) for n in range(4)]
)
SCREEN_TOP = """{date}       
+-----------------------------------------------------------------------------------------+
| NVIDIA-SMI 550.54.15              Driver Version: 550.54.15      CUDA Version: 12.4     |
|-----------------------------------------+------------------------+----------------------+
| GPU  Name                 Persistence-M | Bus-Id          Disp.A | Volatile Uncorr. ECC |
| Fan  Temp   Perf          Pwr:Usage/Cap |           Memory-Usage | GPU-Util  Compute M. |
|=========================================+========================+======================|"""  # noqa: W291
SCREEN_GPU = """|   {n}  NVIDIA H100 80GB HBM3          On  |   00000000:1{n}:00.0 Off |                    0 |
| 30%   41C    P0            {w}W /  700W |   71234MiB /  81559MiB |     98%      Default |
|                                         |                        |             Disabled |
+-----------------------------------------+------------------------+----------------------+"""
SCREEN_END = """| Processes:                                                                              |
|  GPU   GI   CI        PID   Type   Process name                              GPU Memory |
|    0   N/A  N/A     41234      C   python                                      71000MiB |"""
QUERY_TOP = "\n==============NVSMI LOG==============\n\nTimestamp       : {date}\nDriver Version  : 570.86.15\n"
QUERY_GPU = """GPU 00000000:1{n}:00.0
    GPU Power Readings
        Average Power Draw                : {low}.00 W
        Instantaneous Power Draw          : {w}.00 W
        Current Power Limit               : 700.00 W
        Min Power Limit                   : 200.00 W
    Power Samples
        Duration                          : 2.36 sec
        Number of Samples                 : 119
        Max                               : {high}.00 W
        Avg                               : {low}.00 W
    GPU Memory Power Readings 
        Average Power Draw                : {part}.00 W
        Instantaneous Power Draw          : N/A
    Module Power Readings
        Average Power Draw                : 9{part}.00 W
        Instantaneous Power Draw          : 9{part}.00 W
"""  # noqa: W291

FOUR_DEVICES = {
    # Other metrics
    "long, any value name": log("{e},{n},power_usage,{w}\n{e},{n},sm_clock,1400", header="ts,gpu,what,amount"),
    "long, a limit and energy": log(
        "{e},{n},power_limit,700\n{e},{n},power,{w}\n{e},{n},energy_j,{s}000", header="ts,gpu,Field,Values"
    ),
    "long, one metric after another": log("{e},{n},temp,{part}", header="ts,gpu,metric,value") * 9
    + log("{e},{n},power_draw,{w}"),
    "long, told by units": log("{e},PSU{n},{w},Watts\n{e},PSU{n},230,Volts", header="time,sensor,reading,unit"),
    "long, device in the metric": log("{e},PS{n} Input Power,{w}\n{e},Fan{n},3000", header="time,name,value"),
    "long, field beside measurement": log(
        ",_result,{n},{t:%FT%TZ},{w},watts,pdu,o{n}\n,_result,{n},{t:%FT%TZ},230,volts,pdu,o{n}",
        header="#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
        ",result,table,_time,_value,_field,_measurement,outlet",
    ),
    "long, hosts only among the labels": log(
        '{e},DCGM_FI_DEV_POWER_USAGE,{w},"gpu=""{g}"",Hostname=""n{h}"",pod=""p{job}"""',
        header="timestamp,metric_name,value,labels",
    ),
    "labels with no quotes": log("{e},{w},gpu={g};host=n{h}", header="time,power,tags"),
    "utilisation called gpu_util": log("{e},{n},{util},{w}", header="time,index,gpu_util,power"),
    "a stage beside the GPU": log("{e},{n},stage{job},{w}", header="time,gpu,stage,power"),
    "module and memory": log(
        "{smi}, {n}, {w} W, 9{part} W, {part} W",
        header="timestamp, index, power.draw.average [W], module.power.draw.instant [W], memory.power.draw [W]",
    ),
    "dcgmi with limits": log(
        "GPU {n}   700.000  {w}.000  700.000  10{s}00", header="#Entity  EPLMT  POWER  PMMAX  TOTEC\nID  W  W  W  mJ"
    ),
    "dcgmi with units in brackets": log(
        "GPU {n}  {w}.0  700.0", header="# Entity  POWER  PMLMT\n  Id  (Watts)  (Watts)"
    ),
    "a status called stat": log("{e},{n},{w},ok", header="time,gpu,power,stat").replace("ok", "hot", 9),
    "a header in capitals": log("{n},{e}000000,POWER,{w}", header="GPUID,TIMESTAMPUS,FIELD,VALUES"),
    # Slices and pods
    "slices by instance": log("{e},{n},1,{w}\n{e},{n},2,{w}", header="time,gpu,instance_id,power_w"),
    "dcgmi with slices": log(
        "GPU {n}     {w}.000  0.9\nGPU-I {n}   {w}.000  0.5\nGPU-CI {n}  N/A  0.5",
        header="#Entity   POWER   GRACT\nID  W",
    ),
    "dcgmi with only slices": log("GPU-I {n}0   {w}.000\nGPU-I {n}1   {w}.000", header="#Entity   POWER\nID  W"),
    "slices in a table": log("{e},{n},1,{w}\n{e},{n},2,{w}", header="time,gpu,gpu_instance_id,power_w"),
    "pods in a table": log("{e},{n},train-a,{w}\n{e},{n},train-b,{w}", header="time,gpu,pod,power_w"),
    "each rank logs every GPU": log("{e},0,{n},{w}\n{e},1,{n},{w}", header="time,rank,gpu,power_w"),
    "ranks on their own nodes": log("{e},{h},{g},{w}", header="time,rank,gpu,power_w"),
    "pods that share and change": log(
        "\n".join(DCGM.format("POWER_USAGE", f',pod="{pod}{{job}}",namespace="ml"') + " {w} {e}000" for pod in "ab")
    ),
    "two scrapers": log(
        "\n".join(DCGM.format("POWER_USAGE", f',job="{job}"') + " {w} {e}000" for job in ("dcgm", "k8s"))
    ),
    "an exporter that moves": log('gpu_power_watts{{uuid="GPU-{n}",instance="10.0.0.{job}:9400"}} {w} {e}000'),
    "grafana with pods": wide(
        "Time," + ",".join(f'"POWER{{gpu=""{n}"", pod=""{pod}""}}"' for n in range(4) for pod in "ab"),
        "{e},{a},{a},{b},{b},{c},{c},{d},{d}",
    ),
    # Totals and statistics
    "an input with losses": log("{e},Outlet {n},{w}", header="time,name,power")
    + "".join(f"{EPOCH + p},Input,{1.06 * WATTS[p].sum()}\n" for p in range(POLLS)),
    "a total as device -1": log("{e},{n},{w}", header="time,gpu,power", after="{e},-1,{sum}"),
    "inlet, banks and outlets": log("{e},Outlet {n},{w}", header="time,sensor,power_w", before="{e},Inlet 1,{sum}")
    + "".join(f"{EPOCH + p},Bank {b},{WATTS[p, 2 * b : 2 * b + 2].sum()}\n" for p in range(POLLS) for b in (0, 1)),
    "a parent with any name": log("{e},server-{n},{w}", header="time,meter,watts", before="{e},Row East,{sum}"),
    "an inlet column": wide(
        "Time,Inlet [W],Outlet 1 [W],Outlet 2 [W],Outlet 3 [W],Outlet 4 [W]", "{e},{sum},{a},{b},{c},{d}"
    ),
    "a total with no word for it": wide("Time,kW,kW 1,kW 2,kW 3,kW 4", "{e},{sum}e-3,{a}e-3,{b}e-3,{c}e-3,{d}e-3"),
    "a total metric": log("{e},gpu{n}_power,{w}", header="time,metric,value", before="{e},total_power,{sum}"),
    "a total in a label": log(
        'pdu_watts{{outlet="{n}"}} {w} {e}000', before='pdu_watts{{outlet="total"}} {sum} {e}000'
    ),
    "mean and max rows": log("{e},{n},{w}", header="time,gpu,power", after="{e},mean,300\n{e},max,700"),
    "percentile columns": log("{e},{n},{low},{w},{high}", header="time,gpu,power_p25,power_p50,power_p75"),
    "quartile columns": log("{e},{n},{low},{w},{high}", header="time,gpu,power_q1,power_mean,power_q3"),
    "statistic rows": log("{e},{n},min,{low}\n{e},{n},avg,{w}\n{e},{n},p95,{high}", header="time,gpu,stat,power_w"),
    "a summary's quantiles": log(
        'power_watts{{gpu="{n}",quantile="0.5"}} {w} {e}000\npower_watts{{gpu="{n}",quantile="0.99"}} {high} {e}000\n'
        'power_watts_count{{gpu="{n}"}} {s} {e}000\npower_watts_sum{{gpu="{n}"}} {s}000 {e}000'
    ),
    "a limit in a label": log(
        'gpu_watts{{gpu="{n}",type="draw"}} {w} {e}\ngpu_watts{{gpu="{n}",type="limit"}} 700 {e}'
    ),
    # Loads that must not be dropped
    "lettered halls": wide("Time,Hall A,Hall B,Hall C,Hall D", "{e},{a},{b},{c},{d}"),
    "lettered supplies": wide("Time,PSU A (W),PSU B (W),PSU C (W),PSU D (W),Inlet (C)", "{e},{a},{b},{c},{d},24"),
    "ports up to P25": wide("Time,P22 (W),P23 (W),P24 (W),P25 (W)", "{e},{a},{b},{c},{d}"),
    "phases in rows": log("{e},{h},L{g},{w}", header="time,meter,phase,power"),
    "an unknown label with numbers": log('rapl_watts{{package="{n}"}} {w} {e}000'),
    # Prefixes
    "pdsh by address": log("10.0.0.{h}: " + SMI_ROW, header=f"10.0.0.0: {SMI_HEADER}\n10.0.0.1: {SMI_HEADER}"),
    "hosts in brackets": log("[node{h}] " + SMI_ROW, header=SMI_HEADER),
    "srun": log("{h}: " + SMI_ROW, header=f"srun: job 41 queued and waiting\n1: {SMI_HEADER}\n0: {SMI_HEADER}")
    + "srun: Job step aborted: Waiting up to 32 seconds.\n0: slurmstepd: error: *** STEP 41.0 CANCELLED ***\n",
    "srun, padded, no header": log("{h:2}: " + SMI_ROW),
    "srun, no index": log(
        "{h}: {smi}, {w}.25 W", header="0: timestamp, power.draw [W]\n1: timestamp, power.draw [W]"
    ).replace(".25 W", " W"),
    "pdsh": log("gpu-0{h}.hpc: " + SMI_ROW, header=f"gpu-00.hpc: {SMI_HEADER}\ngpu-01.hpc: {SMI_HEADER}")
    + "gpu-02.hpc: ssh: connect to host gpu-02.hpc port 22: No route to host\npdsh@login: gpu-02.hpc: ssh exited\n",
    "pdsh in a loop with date": log("node{n}:     Instantaneous power reading:   {w} Watts", before="{e}"),
    "pdsh dmon": log(
        "n{h}:  {t:%H:%M:%S}   {g}   {w}   41", header="n0: #Time  gpu  pwr  gtemp\nn1: #Time  gpu  pwr  gtemp"
    ),
    "mpirun": log("[1,{h}]<stdout>:" + SMI_ROW, header=SMI_HEADER),
    "srun mllog": log('{n}: :::MLLOG {{"time_ms": {e}000, "key": "power_reading", "value": {w}}}'),
    "srun with no label, at one time": log(SMI_ROW, header=f"{SMI_HEADER}\n{SMI_HEADER}"),
    # Prometheus and InfluxDB
    "scrapes under date": log(
        f"{POWER} {{w}}\n{DCGM.format('GPU_TEMP', '')} 41\n{DCGM.format('TOTAL_ENERGY_CONSUMPTION', '')} 1.2e+11",
        before="{t:%a %b %e %H:%M:%S UTC %Y}\n# HELP DCGM_FI_DEV_POWER_USAGE Power draw (in W).\n# TYPE x gauge",
    ),
    "scrapes under a comment": log(POWER + " {w}", before="# {e}.250"),
    "scrapes through ts": log("{e} " + POWER + " {w}"),
    "openmetrics": log(POWER + " {w}.0 {e}.000", after="") + "# EOF\n",
    "graphite": log("dc.n{h}.gpu{g}.power_watts {w} {e}\ndc.n{h}.gpu{g}.temp 41 {e}"),
    "range query": json.dumps(matrix((PROM, "{w}"), (PROM | {"__name__": "DCGM_FI_DEV_GPU_TEMP"}, "41"))),
    "range query through jq": json.dumps(
        matrix((PROM | {"GPU_I_ID": "1"}, "{w}"), (PROM | {"GPU_I_ID": "2"}, "{w}")), indent=2
    ),
    "range query of a sum": json.dumps(matrix(({"Hostname": "n{n}"}, "{w}"))),
    "only the result": json.dumps(matrix((PROM, "{w}"))["data"]["result"]),
    "instant queries": lines(
        lambda p, w: prometheus(
            "vector",
            [{"metric": {"__name__": "gpu_power", "gpu": str(n)}, "value": [EPOCH + p, str(w[n])]} for n in range(4)],
        )
    ),
    "victoriametrics": "\n".join(
        json.dumps(
            {
                "metric": {"__name__": "power", "gpu": str(n)},
                "values": WATTS[:, n].tolist(),
                "timestamps": [1000 * (EPOCH + p) for p in range(POLLS)],
            }
        )
        for n in range(4)
    ),
    "telegraf": log(
        'nvidia_smi,host=n{h},index={g},name=NVIDIA\\ H100\\ 80GB,pstate=P{job} driver="550, open",power_draw={w}i,'
        "power_limit=700,temperature_gpu=41i {e}000000000",
        before="cpu,cpu=cpu-total,host=n0 usage_idle=93.5,usage_user=4 {e}000000000",
    ),
    "telegraf ipmi": log(
        "ipmi_sensor,name=pwr_consumption,server=n{n},unit=watts status=1i,value={w} {e}000\n"
        "ipmi_sensor,name=inlet_temp,server=n{n},unit=degrees_c status=1i,value=21 {e}000"
    ),
    "influx with one field": log("power,rack={n} value={w} {e}\ntemperature,rack={n} value=21 {e}", header="# DML"),
    "influx query": json.dumps(
        {
            "results": [
                {
                    "series": [
                        {
                            "name": "nvidia_smi",
                            "tags": {"index": str(n)},
                            "columns": ["time", "power_draw"],
                            "values": [[EPOCH + p, int(WATTS[p, n])] for p in range(POLLS)],
                        }
                        for n in range(4)
                    ]
                }
            ]
        }
    ),
    # JSON with lists
    "objects with no index": lines(lambda p, w: {"t": p, "cpu_power_w": 95, "gpus": [{"power_w": each} for each in w]}),
    "hosts of GPUs": lines(
        lambda p, w: {
            "time": p,
            "nodes": [
                {"host": f"n{h}", "gpus": [{"id": g, "power": {"value": w[2 * h + g], "unit": "W"}} for g in (0, 1)]}
                for h in (0, 1)
            ],
        }
    ),
    "gpustat json": "\n".join(
        json.dumps(
            {
                "hostname": "n1",
                "query_time": fields(p)["t"].isoformat(),
                "gpus": [
                    {
                        "index": n,
                        "name": "H100",
                        "temperature.gpu": 41,
                        "utilization.gpu": 98,
                        "power.draw": int(WATTS[p, n]),
                        "enforced.power.limit": 700,
                        "processes": [{"pid": 7, "gpu_memory_usage": 9}],
                    }
                    for n in range(4)
                ],
            },
            indent=4,
        )
        for p in range(POLLS)
    ),
    "a list of samples": json.dumps(
        {"run": "a", "samples": [{"t": p, "watts": WATTS[p].tolist()} for p in range(POLLS)]}
    ),
    "a list for each column": json.dumps(
        {"time": [*range(POLLS)], **{f"gpu{n}_w": WATTS[:, n].tolist() for n in range(4)}}
    ),
    # Screens
    "nvidia-smi -l": log(SCREEN_GPU, before=SCREEN_TOP, after=SCREEN_END),
    "nvidia-smi -q": log(QUERY_GPU, before=QUERY_TOP),
    "gpustat": log("[{n}] NVIDIA H100 | 41°C,  98 %,  {w} / 700 W | 71234 / 81559 MB |", before="n1   {date}  550.54"),
    "date before each table": log("{n}, {w}.00 W", before="{date}\nindex, power.draw [W]"),
    "date before bare rows": log("{n}, {w}.00", before="{e}"),
    # Containers
    "parquet": saved(FRAME.write_parquet),
    "parquet with a zone": saved(
        FRAME.with_columns(
            pl.col("time").dt.replace_time_zone("Asia/Tokyo"), pl.col("power_w").cast(pl.Float32)
        ).write_parquet
    ),
    "parquet with lists": saved(FRAME.group_by("time", maintain_order=True).agg("power_w").write_parquet),
    "parquet with durations": saved(FRAME.with_columns(pl.col("time") - pl.col("time").min()).write_parquet),
    "arrow": saved(FRAME.write_ipc),
    "xlsx": workbook(Notes=[["Job", "llama"], ["Nodes", 2]], Log=[["Power report"], [], *sheet(0, 1, 2, 3)]),
    "xlsx, a sheet for each node": workbook(n0=sheet(0, 1), n1=sheet(2, 3), Total=sheet(0, 1, 2, 3)),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": archive(a=wide("time,w0,w1", "{e},{a},{b}"), b=wide("time,w0,w1", "{e},{c},{d}"), README="Two nodes."),
}
ONE_DEVICE = {
    "a node beside one of its GPUs": wide("time,device,power", "{e},node,{sum}\n{e},gpu0,{a}"),
    "dcmi beside a supply": wide(
        "", 'ipmi_dcmi_power_consumption_watts {sum} {e}000\nipmi_power_watts{{name="PS1"}} {a} {e}000'
    ),
    "pairs of time and value": json.dumps([[EPOCH + p, int(WATTS[p].sum())] for p in range(POLLS)]),
    "ptdaemon": wide("", "Time,{t:%m-%d-%Y %H:%M:%S}.170,Watts,{sum}.0,Volts,230.{s},Amps,4.{s},PF,0.98,Mark,run_1"),
    "ptdaemon with channels": wide(
        "",
        "Time,{t:%m-%d-%Y %H:%M:%S}.170,Watts,{sum},Volts,-1,Amps,-1,PF,-1,Mark,x,"
        "Ch1,Watts,{a},Volts,230,Ch2,Watts,{b},Volts,230",
    ),
    "an inlet that feeds more": wide("time,sensor,watts", "{e},Main,{sum}\n{e},Outlet 1,{a}\n{e},Outlet 2,{b}"),
    "bmc sensors": wide("time,sensor,value", "{e},Total Power,{sum}\n{e},CPU Power,{a}\n{e},MEM Power,{b}"),
    "consumption as negative": wide("time;Active power (kW)", "{e};-{sum}e-3"),
    "a time by its unit": wide("sim [s],P [W]", "{s},{sum}"),
    "energy beside power": wide("time,Energy (kWh),Power (W)", "{e},15{s:02},{sum}"),
    "a sum in Prometheus": json.dumps(
        prometheus("matrix", [{"metric": {}, "values": [[EPOCH + p, str(WATTS[p].sum())] for p in range(POLLS)]}])
    ),
}


def total(time_s, node_s=0.0):
    return sum(np.interp(time_s, np.arange(POLLS) + node_s * (n // 2), WATTS[:, n]) for n in range(4))


@pytest.mark.parametrize("name", [*FOUR_DEVICES, *ONE_DEVICE])
def test_each_load_is_counted_once(read, name):
    trace = read((FOUR_DEVICES | ONE_DEVICE)[name])
    assert trace.devices == (4 if name in FOUR_DEVICES else 1), trace.notes
    np.testing.assert_allclose(trace.power, total(np.arange(10 * POLLS - 9) / 10), rtol=1e-5)


@pytest.mark.parametrize(
    "names",
    [
        "kW A,kW B,kW C",
        "kWa,kWb,kWc",
        "k_w_a,k_w_b,k_w_c",
        "Pa (kW),Pb (kW),Pc (kW)",
        "kW AN,kW BN,kW CN",
        "kW U,kW V,kW W",
        "kW R,kW S,kW T",
        "P_a [kW],P_b [kW],P_c [kW]",
        "kW L1,kW L2,kW L3",
    ],
)
def test_every_phase_counts(read, names):
    trace = read(wide(f"Time,{names},kVAR C,Amps C,PF C", "{e},{a},{b},{c},5.{s},6.{s},0.98"))
    np.testing.assert_allclose(trace.power[::10], 1000 * WATTS[:, :3].sum(axis=1))


def one_node_after_the_other(text):
    rows = text.splitlines()[1:]
    return (
        "\n".join(
            line for h in (0, 2) for line in [SMI_HEADER, *(r for at, r in enumerate(rows) if at % 4 in (h, h + 1))]
        )
        + "\n"
    )


@pytest.mark.parametrize("node_s", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("form", ["headers", "cat", "no index", "unknown label"])
def test_nodes_that_nothing_names(read, form, node_s):
    text = {
        "headers": log(SMI_ROW, header=f"{SMI_HEADER}\n{SMI_HEADER}", node_s=node_s),
        "cat": one_node_after_the_other(log(SMI_ROW, header=SMI_HEADER, node_s=node_s)),
        "no index": log("{smi}, {w} W", header="timestamp, power.draw [W]\ntimestamp, power.draw [W]", node_s=node_s),
        "unknown label": log("{smi},rig-{h},{g},{w}", header="time,box,gpu,power", node_s=node_s),
    }[form]
    trace = read(text)
    assert trace.devices == 4, trace.notes
    np.testing.assert_allclose(trace.power, total(node_s + np.arange(len(trace.power)) / 10, node_s), rtol=1e-5)


def test_nodes_with_no_header_either(read):
    with pytest.warns(Notice, match="several nodes"):
        assert read(log(SMI_ROW, node_s=0.3)).mean_w == pytest.approx(WATTS.sum(axis=1).mean(), rel=0.03)


def test_one_node_with_its_header_twice_is_not_doubled(read):
    with pytest.warns(Notice, match="2 headers, but was read as one"):
        assert read(f"{SMI_HEADER}\n{PLAIN}").devices == 4


@pytest.mark.parametrize(("runs", "polls", "period_s"), [(2, 30, 1), (3, 200, 0.02), (5, 40, 0.1), (30, 20, 1)])
@pytest.mark.parametrize("gpus", [1, 4])
def test_appended_runs_are_not_devices(read, runs, polls, period_s, gpus):
    text = "".join(
        "timestamp, power.draw [W]\n"
        + "".join(
            f"{fields(0, 100 * run + poll * period_s + n / 1000)['smi']}, {WATTS[poll % POLLS, n]} W\n"
            for poll in range(polls)
            for n in range(gpus)
        )
        for run in range(runs)
    )
    with pytest.warns(Notice, match="gap"):
        trace = read(text)
    assert trace.devices == gpus and trace.power.max() <= WATTS[:, :gpus].max(axis=0).sum()


@pytest.mark.parametrize("header", ["time,run,power", "time,remark,power"])
def test_runs_that_each_start_at_zero_are_not_summed(read, header):
    label = "r{}" if "run" in header else ""
    with pytest.raises(InputError, match=r"line 42.*one run alone"):
        read(
            header
            + "\n"
            + "".join(f"{p},{label.format(run)},{WATTS[p, run]}\n" for run in (0, 1) for p in range(POLLS))
        )


@pytest.mark.parametrize(
    ("name", "joules"),
    [("energy_uj", 1e-6), ("DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION", 1e-3), ("node_rapl_package_joules_total", 1),
     ("Power Consumption (kW-h)", 3.6e6), ("Watt Hours", 3600), ("Energy [MWh]", 3.6e9), ("kWh", 3.6e6)],
)  # fmt: skip
@pytest.mark.parametrize("options", [{}, {"power_column": "2"}])
def test_an_energy_counter_is_differentiated(read, name, joules, options):
    counter = 1e6 + np.cumsum(WATTS[:, 0])
    with pytest.warns(Notice, match="energy counter"):
        trace = read(f"time,{name}\n" + "".join(f"{p},{counter[p] / joules}\n" for p in range(POLLS)), **options)
    np.testing.assert_allclose(trace.power[5::10], WATTS[1:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    "joules",
    [lambda t: 300 * t % 7000, lambda t: 300 * (t - t % 3), lambda t: -300 * t, lambda t: 300 + (-1) ** t / 100],
    ids=["wraps", "moves every third reading", "negative", "for each interval"],
)
def test_other_forms_of_energy(read, joules):
    trace = read("time,energy_j\n" + "".join(f"{t},{joules(t)}\n" for t in range(61)))
    np.testing.assert_allclose(trace.power, np.full(601, 300), rtol=1e-4)


@pytest.mark.parametrize(
    ("content", "advice", "options", "mean_w"),
    [
        (wide("time,energy", "{e},{s}"), "energy in no clear unit.*--unit", {"unit": "Wh"}, 3600),
        (wide("time,Power Consumption", "{e},{s}"), "energy counter.*--unit kWh", {"unit": "kWh"}, 3.6e6),
        (wide("time,power", "{e},{a}000"), "--unit mW", {"unit": "mW"}, WATTS[:, 0].mean()),
        (wide("time,power1_average", "{e},{a}000000"), "--unit uW", {"unit": "uW"}, WATTS[:, 0].mean()),
        (wide("", "{e},{a}.5,230.{s},4.{s}"), r"column 2 starts at 502\.5", {"power_column": "2"}, WATTS[:, 0].mean()),
        (
            log("{e},{n},{util},{w}", header="time,index,gpu,power"),
            "--device-column 'index'",
            {"device_column": "index"},
            WATTS.sum(axis=1).mean(),
        ),
        (
            log("{e},{n},temp,{w}", header="time,gpu,metric,value"),
            "none of 'temp'",
            {"power_column": "temp"},
            WATTS.sum(axis=1).mean(),
        ),
    ],
    ids=range(7),
)
def test_advice_leads_to_the_right_reading(read, content, advice, options, mean_w):
    try:
        said = " ".join(read(content).notes)
    except InputError as error:
        said = str(error)
    assert re.search(advice, said), said
    assert read(content, **options).mean_w == pytest.approx(mean_w, rel=0.02)


def test_dcgmi_counts_energy_in_millijoules(read):
    assert read(log("GPU {n}   1{s:03}00000", header="#Entity   TOTEC\nID        mJ")).mean_w == pytest.approx(400)


def test_one_damaged_row_does_not_change_how_a_log_is_read(read):
    assert read(wide("time,gpu,power", "{e},0,{a}").replace(",0,", ",N/A,", 1)).devices == 1
    ptdaemon = ONE_DEVICE["ptdaemon"].replace(f"{WATTS[0].sum()}.0", "nan", 1) + "Total,,,5,,,,,,,,\n"
    assert read(ptdaemon).duration_s == pytest.approx(POLLS - 2)


def wall_clock(change, hours, seconds, form="%Y/%m/%d %H:%M:%S"):
    """Stamps for `seconds` counted from a change of the clock by `hours`."""
    return [f"{change + timedelta(seconds=s, hours=hours * (s >= 0)):{form}}" for s in seconds]


@pytest.mark.parametrize(
    ("change", "hours"),
    [
        (datetime(2026, 3, 8, 2), 1),
        (datetime(2026, 11, 1, 2), -1),
        (datetime(2026, 3, 29, 1), 1),
        (datetime(2026, 4, 5, 3), -1),
    ],
)
@pytest.mark.parametrize(
    ("step_s", "form", "order"), [(1, "%F %T", 1), (900, "%d.%m.%Y %H:%M", 1), (2, "%T", 1), (1, "%F %T", -1)]
)
def test_daylight_saving(read, change, hours, step_s, form, order):
    stamps = wall_clock(change, hours, range(-20 * step_s, 20 * step_s, step_s), form)
    rows = [f"{stamp},{n},{WATTS[p, n]}\n" for n in range(4) for p, stamp in enumerate(stamps)]
    with pytest.warns(Notice, match="daylight saving"):
        trace = read("time,gpu,power\n" + "".join(rows[::order]))
    np.testing.assert_allclose(trace.power[:: 10 * step_s], WATTS.sum(axis=1))


@pytest.mark.parametrize(
    ("change", "form"),
    [
        (datetime(2026, 3, 29, 14), "%F %T"),
        (datetime(2026, 7, 5, 2), "%F %T"),
        (datetime(2026, 3, 29, 2), "%FT%TZ"),
        (datetime(2026, 3, 29, 2, 10), "%F %T"),
    ],
    ids=["by day", "in summer", "in UTC", "off the hour"],
)
def test_a_pause_of_an_hour_stays_a_gap(read, change, form):
    with pytest.warns(Notice, match="gap"):
        trace = read("time,power\n" + "".join(f"{stamp},5\n" for stamp in wall_clock(change, 1, range(-20, 20), form)))
    assert trace.duration_s == pytest.approx(3639)


@pytest.mark.parametrize("hours", [1, -1])
def test_a_node_that_starts_after_the_clock_changed(read, hours):
    def node(seconds):
        stamps = wall_clock(datetime(2026, 10, 25, 3), hours, seconds)
        return "time,power\n" + "".join(f"{stamp},{100 + s}\n" for stamp, s in zip(stamps, seconds, strict=True))

    np.testing.assert_allclose(
        read(archive(a=node(range(-9, 21)), b=node(range(5, 21)))).power[::10], range(210, 241, 2)
    )


def test_an_idle_tail_comes_with_the_end_that_cuts_it(read):
    watts = [40] * 30 + [*WATTS[:, 0]] * 2 + [40] * 50
    content = "t,w\n" + "".join(f"{t},{each}\n" for t, each in enumerate(watts))
    with pytest.warns(Notice, match=r"--end (\S+)") as caught:
        read(content, trim_idle=True, start_s=10)
    end_s = float(re.search(r"--end (\S+)", str(caught[0].message))[1])
    assert 106 <= end_s <= 110
    job = read(content, trim_idle=True, end_s=end_s)
    assert job.power.min() > 140 and not any("--end" in note for note in job.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
        ("<!DOCTYPE html>\n<html>Sign in</html>", "web page"),
        (bz2.compress(PLAIN.encode())[:-9], "damaged bzip2"),
        (archive(a=PLAIN)[:40] + archive(a=PLAIN)[44:], "damaged workbook or zip"),
        (workbook(a=sheet(0))[:40] + workbook(a=sheet(0))[44:], "cannot be read as a workbook"),
        (log("{n},{e}.0,{w}\n{n},{e}.1,41", header="gpu,time,value"), "nothing says that all are power"),
        (log("{e},{n}", header="time,gpu"), "no column is left"),
        (saved(FRAME.write_parquet)[:-9], "damaged Parquet"),
        (archive(mimetype="spreadsheet"), "no .xlsx workbook"),
        (workbook(Notes=[["Job", "llama"]]), r"sheet Notes.*no rows of numbers"),
        (json.dumps(prometheus("matrix", [])), "no readings"),
        (workbook(Raw=sheet(0, 1), Chart=[["Time", "Sum (W)"], *sheet(0)[1:]]), "could be nodes, runs or copies"),
        (log("<{h}> " + SMI_ROW, header=SMI_HEADER), "other text beside its times"),
        (
            log('power{{gpu="{n}",quantile="0.9"}} {w} {e}\npower{{gpu="{n}",quantile="0.99"}} {high} {e}'),
            "are quantiles",
        ),
    ],
    ids=range(14),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, lambda content: archive(a=content)])
def test_the_size_limit_applies_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "LOG_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(pack(b"0,5\n" * 2**19))
