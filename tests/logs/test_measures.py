"""Logs with several measures of one load, and with unusual times, give that load once."""

import json
import warnings
from datetime import datetime, timedelta

import numpy as np
import pytest

from dcvolt_gym import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dcvolt_gym.support.errors.Notice")

WATTS = [200 + 40 * (poll % 5) + poll for poll in range(14)]
START = datetime(2025, 11, 3, 23, 59, 54)


def log(header, row):
    """Each row has its second `s`, its time `t`, the load `w`, and shares of it like `p30`."""
    rows = [
        row.format(s=s, t=START + timedelta(seconds=s), w=w, **{f"p{n}": w * n / 100 for n in range(5, 200, 5)})
        for s, w in enumerate(WATTS)
    ]
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


def redfish(second, watts):
    supplies = [
        {"MemberId": str(n), "PowerInputWatts": watts * share, "PowerOutputWatts": watts * share * 0.9}
        for n, share in enumerate((0.4, 0.6))
    ]
    control = {"MemberId": "0", "PowerConsumedWatts": watts, "PowerMetrics": {"IntervalInMin": 5}}
    return {"Time": f"{START + timedelta(seconds=second)}", "PowerControl": [control], "PowerSupplies": supplies}


def lines_of(records):
    return "".join(json.dumps(record) + "\n" for record in records)


POLLS = [redfish(*poll) for poll in enumerate(WATTS)]
IPMI = " Instantaneous power reading: {w} Watts\n IPMI timestamp: {t:%s}  Sampling period: 00000005 Seconds.\n"
LOGS = {
    "abbreviated apparent power": log("time_s,Real Pwr,Appar Pwr,Reac Pwr", "{s},{w},{p110},{p45}"),
    "P, Q and S are no phases": log("time_s,Power P,Power Q,Power S", "{s},{w},{p45},{p110}"),
    "R, S and T are": log("time_s,Power R,Power S,Power T", "{s},{p20},{p30},{p50}"),
    "an app server in watts": log("time_s,app server [W],db server [W]", "{s},{p30},{p70}"),
    "interval data": log("time_s,Interval Demand (W)", "{s},{w}"),
    "board and chip": log("time_s,GPU Core Power [W],GPU Rail X Power [W],Board Power [W]", "{s},{p60},{p10},{w}"),
    "boards in rows": log("time_s,gpu,asic_power_w,board_power_w", "{s},0,{p20},{p30}\n{s},1,{p50},{p70}"),
    "turbostat": log("time_s\tPkgWatt\tCorWatt\tGFXWatt\tRAMWatt", "{s}\t{p80}\t{p50}\t{p5}\t{p20}"),
    "two packages": log(
        "time_s,package-0 power,core-0 power,dram-0 power,package-1 power,core-1 power,dram-1 power",
        "{s},{p40},{p30},{p5},{p45},{p35},{p10}",
    ),
    "domains in rows": log("time_s,domain,power_w", "{s},package-0,{p85}\n{s},core,{p60}\n{s},dram,{p15}"),
    "a platform above them": log("time_s,psys_w,package_w,dram_w,core_w", "{s},{w},{p60},{p10},{p40}"),
    "rails": log("", "{t:%m-%d-%Y %H:%M:%S} RAM 9/70MB CPU [3%@729] VDD_IN {w}000mW/5mW VDD_SOC {w}00mW/4mW"),
    "rails with no unit": log("", "{t:%m-%d-%Y %H:%M:%S} RAM 9/70MB POM_5V_IN {w}000/5 POM_5V_GPU {w}00/4"),
    "rails with no input": log("", "{t} VDD_GPU_SOC {w}00mW/5mW VDD_CPU_CV {p90}W/4W"),
    "a server and its supplies": lines_of(POLLS),
    "supplies alone": lines_of({key: poll[key] for key in ("Time", "PowerSupplies")} for poll in POLLS),
    "a year of two digits": log("", IPMI % "%m/%d/%y %H:%M:%S UTC"),
    "a dotted date": log("", IPMI % "%d.%m.%y %H:%M:%S"),
    "a clock of twelve hours": log("", IPMI % "%m/%d/%Y %I:%M:%S %p"),
    "a pandas Timedelta past a day": log("elapsed,power_w", "{t:%-d} days {t:%H:%M:%S},{w}"),
    "an aligned Timedelta": log("elapsed  power_w", "0 days 00:00:{s:02}  {w}"),
    "a Python timedelta": "time,power_w\n"
    + "".join(f'"{timedelta(seconds=86_395 + s)}",{w}\n' for s, w in enumerate(WATTS)),
}


@pytest.mark.parametrize("name", LOGS)
def test_the_load_is_counted_once(read, name):
    np.testing.assert_allclose(read(LOGS[name]).power[::10], WATTS)


def test_energy_counters_of_nested_domains(read):
    rows = "".join(f"{s},{900 + 50 * s},{300 + 35 * s},{70 + 6 * s}\n" for s in range(12))
    np.testing.assert_allclose(read("time_s,pkg_energy_j,pp0_energy_j,dram_energy_j\n" + rows).power, 56)


def test_parts_that_the_user_chooses_are_summed(read):
    trace = read(LOGS["turbostat"], power_column="PkgWatt,CorWatt")
    np.testing.assert_allclose(trace.power[::10], 1.3 * np.array(WATTS))


@pytest.mark.parametrize(
    ("content", "notice"),
    [(LOGS["domains in rows"], "'core' were taken as parts"), (log("time_s,App Pwr", "{s},{w}"), "may be apparent")],
)
def test_a_guess_from_names_is_a_notice(read, content, notice):
    with warnings.catch_warnings(record=True, action="always") as notices:
        read(content)
    assert any(notice in str(each.message) for each in notices)


@pytest.mark.parametrize("header", ["t,gpu0,gpu1", "time_s,power_w\n# by hand", "time_s,power_w,,,,"])
def test_numbers_that_commas_cut_up_are_refused(read, header):
    with pytest.raises(InputError, match="if the numbers hold commas"):
        read(log(header, "{s},5,{w},25,{w},75"))
