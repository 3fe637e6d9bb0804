"""The names under which bus and line tables give each quantity. Case, spaces and punctuation do not count."""

from dcvolt_gym.grid.readers.sheet import Role

PER_UNIT = "pu"

_MW = {"kw": 1e-3, "mw": 1.0, "w": 1e-6, PER_UNIT: 1.0}
_MVAR = {"kvar": 1e-3, "mvar": 1.0, "var": 1e-6, PER_UNIT: 1.0}
_KM = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "miles": 1.609344, "ft": 0.0003048, "kft": 0.3048}
OHM_PER_LENGTH = {f"ohm{unit}": 1 / _KM[unit] for unit in ("km", "m", "mi", "mile", "kft")}
_OHM = {"ohm": 1.0, "mohm": 1e-3, PER_UNIT: 1.0, **OHM_PER_LENGTH}
_TO_EARTH = {
    f"{unit}{length}": 1.0 for unit in ("", PER_UNIT, "s", "ms", "us", "nf", "uf") for length in ("", "km", "mi")
}

_COMMON = {
    "kv": Role("base vbase basevoltage vn vnom un nominal nominalvoltage voltage v _", {"kv": 1.0}, "base_kv"),
    "in_service": Role("inservice status closed enabled"),
}
BUS_COLUMNS = {
    "bus": Role(
        "bus busid busno busnum busnumber busi node nodeid nodeno nodenumber busname nodename id name number no index",
        example="bus",
    ),
    "p": Role("p pd pl pload load loadp demand pdemand activepower realpower activeload realload _", _MW, "p_kw"),
    "q": Role("q qd ql qload loadq qdemand reactivepower reactiveload _", _MVAR, "q_kvar"),
    "power_factor": Role("pf powerfactor cosphi"),
    "p_generated": Role("pg pgen gen generation", _MW, "pg_kw"),
    "q_generated": Role("qg qgen", _MVAR, "qg_kvar"),
    "capacitor": Role("capacitor cap qc qcap bs", _MVAR, "capacitor_kvar"),
    "type": Role("type bustype nodetype kind"),
    "slack": Role("slack isslack substation issubstation source issource"),
    "voltage": Role("vmpu vpu voltagepu vsetpu vm"),
    **_COMMON,
}
LINE_COLUMNS = {
    "from": Role(
        "from frombus fbus busfrom fromnode fromid bus1 node1 sendingbus sendingnode sendingend sending source start f",
        example="from_bus",
    ),
    "to": Role(
        "to tobus tbus busto tonode toid bus2 node2 receivingbus receivingnode receivingend receiving target end t",
        example="to_bus",
    ),
    "r": Role("r resistance r1 brr", _OHM, "r_ohm"),
    "x": Role("x reactance x1 brx", _OHM, "x_ohm"),
    "length": Role("length len", {"": 1.0, **_KM}, "length_km"),
    "parallel": Role("parallel circuits"),
    "open": Role("open isopen normallyopen"),
    "susceptance": Role("b brb c charging susceptance capacitance", _TO_EARTH),
    "conductance": Role("g conductance", _TO_EARTH),
    "tap": Role("tap ratio tapratio"),
    **_COMMON,
}
NUMERIC = (
    *("p", "q", "power_factor", "p_generated", "q_generated", "capacitor", "voltage", "kv"),
    *("r", "x", "length", "susceptance", "conductance", "tap"),
)
