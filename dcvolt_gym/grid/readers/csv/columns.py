"""The names under which bus and line tables give each quantity. Case, spaces and punctuation do not count."""

from dcvolt_gym.grid.readers.csv.table import Role, Schema

PER_UNIT = "pu"

_MW = {"kw": 1e-3, "mw": 1.0, "w": 1e-6, PER_UNIT: 1.0}
_MVAR = {"kvar": 1e-3, "mvar": 1.0, "var": 1e-6, PER_UNIT: 1.0}
_KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344, "ft": 0.0003048, "kft": 0.3048}
OHM_PER_LENGTH = {f"ohm{unit}": 1 / _KM[unit] for unit in ("km", "m", "mi", "mile", "kft")}
_OHM = {"ohm": 1.0, "mohm": 1e-3, PER_UNIT: 1.0, **OHM_PER_LENGTH}
_MVA = {"kva": 1e-3, "mva": 1.0}
_KA = {"a": 1e-3, "amp": 1e-3, "amps": 1e-3, "amperes": 1e-3, "ka": 1.0}
_PERCENT = {"percent": 0.01, "pct": 0.01}
_DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "degrees": 1.0}
_SIEMENS, _FARADS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}, {"pf": 1e-12, "nf": 1e-9, "uf": 1e-6}
_LENGTHS = {"": 1.0, **{length: _KM[length] for length in ("km", "mi", "mile", "kft")}}
# By each unit of a line's admittance to earth: the length that it is for, if any, and whether it is a capacitance.
TO_EARTH = {
    unit + length: (length, unit in _FARADS) for unit in ("", PER_UNIT, *_SIEMENS, *_FARADS) for length in _LENGTHS
}
_TO_EARTH = {
    unit + length: scale / km
    for unit, scale in {"": 1.0, PER_UNIT: 1.0, **_SIEMENS, **_FARADS}.items()
    for length, km in _LENGTHS.items()
}

_COMMON = {
    "kv": Role("base vbase basevoltage vn vnom un nominal nominalvoltage voltage v _", {"kv": 1.0}, "base_kv"),
    "in_service": Role("inservice status closed enabled brstatus branchstatus linestatus"),
}
BUS_COLUMNS = {
    "bus": Role(
        "bus busid busno busnum busnumber busi node nodeid nodeno nodenumber busname nodename id name number no index",
        example="bus",
    ),
    "p": Role("p pd pl pload load loadp demand pdemand activepower realpower activeload realload _", _MW, "p_kw"),
    "q": Role("q qd ql qload loadq qdemand reactivepower reactiveload _", _MVAR, "q_kvar"),
    "s": Role("s sd sl sload load demand apparentpower apparentload _", _MVA, "s_kva", if_clear=True),
    "power_factor": Role("pf powerfactor cosphi", {"": 1.0, **_PERCENT}, if_clear=True),
    "p_generated": Role("pg pgen gen generation", _MW, "pg_kw"),
    "q_generated": Role("qg qgen", _MVAR, "qg_kvar"),
    "capacitor": Role("capacitor cap qc qcap bs", _MVAR, "capacitor_kvar"),
    "shunt": Role("gs", _MW, if_clear=True),
    "constant_impedance": Role("constz constantimpedance", _PERCENT, if_clear=True),
    "constant_current": Role("consti constantcurrent", _PERCENT, if_clear=True),
    "angle": Role("va", _DEGREES, if_clear=True),
    "type": Role("type bustype nodetype kind"),
    "slack": Role("slack isslack substation issubstation source issource"),
    "voltage": Role("vmpu vpu voltagepu vsetpu vm"),
    **_COMMON,
}
LINE_COLUMNS = {
    "from": Role(
        "from frombus fbus busfrom fromnode fromid bus1 node1 sendingbus sendingnode sendingend sending source start f"
        " hvbus",
        example="from_bus",
    ),
    "to": Role(
        "to tobus tbus busto tonode toid bus2 node2 receivingbus receivingnode receivingend receiving target end t"
        " lvbus",
        example="to_bus",
    ),
    "r": Role("r resistance r1 brr", _OHM, "r_ohm"),
    "x": Role("x reactance x1 brx", _OHM, "x_ohm"),
    "length": Role("length len", {"": 1.0, **_KM}, "length_km"),
    "parallel": Role("parallel circuits"),
    "open": Role("open isopen normallyopen"),
    "susceptance": Role("b brb c charging susceptance capacitance", _TO_EARTH),
    "conductance": Role("g conductance", _TO_EARTH),
    "half_susceptance": Role("b2 bhalf halfb", _TO_EARTH, if_clear=True),
    "max_current": Role(
        "rating ratedcurrent currentrating ampacity imax maxi maxcurrent irated inom limit currentlimit thermallimit"
        " capacity",
        _KA,
        if_clear=True,
    ),
    "max_power": Role(
        "sn rating rated ratedpower ratea rate smax maxs limit thermallimit capacity", _MVA, if_clear=True
    ),
    "tap": Role("tap ratio tapratio"),
    "shift": Role("shift phaseshift angle", _DEGREES, if_clear=True),
    "vk": Role("vk uk z impedance", _PERCENT, "vk_percent", if_clear=True),
    "vkr": Role("vkr ukr ur r", _PERCENT, "vkr_percent", if_clear=True),
    "no_load_current": Role("i0 noloadcurrent", _PERCENT, if_clear=True),
    "no_load_losses": Role("pfe p0 noloadloss noloadlosses", {"kw": 1e-3, "w": 1e-6}, if_clear=True),
    "high_kv": Role("vnhv hv", {"kv": 1.0}, if_clear=True),
    "low_kv": Role("vnlv lv", {"kv": 1.0}, if_clear=True),
    "tap_position": Role("tappos tapposition", if_clear=True),
    "tap_step": Role("tapstep", _PERCENT, "tap_step_percent", if_clear=True),
    "tap_neutral": Role("tapneutral", if_clear=True),
    "tap_lowest": Role("tapmin", if_clear=True),
    "tap_highest": Role("tapmax", if_clear=True),
    "tap_side": Role("tapside", if_clear=True),
    **_COMMON,
}
# One table for both: each line carries the load of its receiving bus, or of the bus that a column names.
LOAD_COLUMNS = {
    "bus": Role("loadbus loadnode bus busid busno busnumber node nodeid nodeno nodenumber", if_clear=True),
    **{role: BUS_COLUMNS[role] for role in ("p", "q", "s", "power_factor", "p_generated", "q_generated", "capacitor")},
}

BUSES = Schema(BUS_COLUMNS, (("bus", "p"), ("bus", "s")))
# Three tables: the buses with no loads, the loads, of which a bus may have several, and the lines.
BARE_BUSES = Schema(BUS_COLUMNS, (("bus",),))
_OF_A_LOAD = ("in_service", "constant_impedance", "constant_current")
LOADS = Schema(
    LOAD_COLUMNS
    | {"bus": Role(f"{LOAD_COLUMNS['bus'].stems} busname nodename bus1", example="bus")}
    | {role: BUS_COLUMNS[role] for role in _OF_A_LOAD},
    BUSES.needs,
)
LINES = Schema(LINE_COLUMNS, (("from", "to", "r", "x"), ("from", "to", "vk")))
LINES_WITH_LOADS = Schema(LINE_COLUMNS | LOAD_COLUMNS, (("from", "to", "r", "x", "p"), ("from", "to", "r", "x", "s")))

_WORDS = ("bus", "from", "to", "type", "slack", "in_service", "open", "parallel", "tap_side")
NUMERIC = tuple(role for role in BUS_COLUMNS | LINE_COLUMNS if role not in _WORDS)
