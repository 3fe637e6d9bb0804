"""One line to one site whose load is a square wave, and its closed forms."""

import math

import numpy as np
from scipy.optimize import brentq

R, X, RATING, BASE_MVA = 0.04, 0.08, 1.2, 10  # p.u.
TAN, LOW_RATIO, PHASE_S = math.tan(math.acos(0.95)), 0.5, 30

CASE = """function mpc = two
mpc.baseMVA = {base};
mpc.bus = [1 3 0 0 0 0 1 {source} 0 12.47 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 12.47 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 {source} 10 1 99 0];
mpc.branch = [1 2 {r} {x} 0 {rating_mva} 0 0 0 0 1];
"""
SCENARIO = """version = 1
feeder = "two.m"
[[sites]]
bus = 2
trace = {{ file = "square.csv", cycle_s = 60 }}
peak_mw = {peak_mw}
power_factor = 0.95
[inverters]
buses = [2]
{inverters}
[timing]
duration_s = {duration_s}
unscored_s = 120
{more}
"""
FULL = "class Full:\n def reset(self, context): print('hello')\n def act(self, seen): return seen[..., 0] * 0 + 1\n"


def square(times):
    return np.where((times + 15) // PHASE_S % 2, 1000, 1000 * LOW_RATIO)


def write_log(folder, times, watts):
    np.savetxt(folder / "square.csv", np.c_[times, watts], "%.2f", ",", header="time_s,power_w", comments="")


def two_buses(
    folder, peak_mw=5, source=1.0, rating=RATING, inverters="ratings_mva = 1", duration_s=240, more="", watts=None
):
    """Writes the files, with full.py for a policy that gives all the reactive power it can. Returns the scenario's."""
    times = np.arange(10 * duration_s + 1) / 10
    write_log(folder, times, (watts or square)(times))
    (folder / "two.m").write_text(CASE.format(base=BASE_MVA, source=source, r=R, x=X, rating_mva=rating * BASE_MVA))
    (folder / "full.py").write_text(FULL)
    path = folder / "two.toml"
    path.write_text(SCENARIO.format(peak_mw=peak_mw, inverters=inverters, duration_s=duration_s, more=more))
    return path


def voltage(mw, mvar=0.0, source=1.0):
    """At the site, with `mvar` from its inverter: the root of the two-bus biquadratic."""
    p, q = mw / BASE_MVA, (mw * TAN - mvar) / BASE_MVA
    half = source**2 / 2 - R * p - X * q
    return math.sqrt(half + math.sqrt(half**2 - (R**2 + X**2) * (p**2 + q**2)))


def loading(mw):
    return mw / BASE_MVA * math.hypot(1, TAN) / voltage(mw) / RATING


def solve(function, level, most=25):
    return brentq(lambda amount: function(amount) - level, 0, most)
