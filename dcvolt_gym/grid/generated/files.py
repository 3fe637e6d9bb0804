"""A generated design as a file that other tools read: a MATPOWER case if it is balanced, or else an OpenDSS script."""

import math

import numpy as np

from dcvolt_gym.grid.generated.design import SOURCE, SUBSTATION, Bank, Design, Span, Trunk
from dcvolt_gym.grid.generated.grids import REGULATOR_IMPEDANCE, TAP_DELAY_S, as_feeder, ohms_per_km
from dcvolt_gym.grid.network.model import PHASES

SOURCE_KV = 115.0
RELAY_VOLTS = 120.0
ABOUT = "A generated feeder from dcvolt-gym. Its sites, PV plants and inverters are in the scenario file beside it."


def feeder_file(design: Design) -> tuple[str, str]:
    """Return the name and the text of the design's file."""
    return ("feeder.dss", _opendss(design)) if design.three_phase else ("feeder.m", _matpower(design))


def _matpower(design: Design) -> str:
    feeder, base = as_feeder(design), design.trunk.base_mva
    assert feeder.ratings is not None
    buses, branches = [], []
    for at in feeder.file_order.tolist():
        load, kind, kv = (feeder.p_load[at] * base, feeder.q_load[at] * base), 1 if at else 3, design.trunk.kv
        buses.append((feeder.buses[at], kind, *load, 0, 0, 1, 1, 0, kv if at else SOURCE_KV, 1, 1.1, 0.9))
        if at:
            ends, rating = (feeder.buses[feeder.parent[at]], feeder.buses[at]), feeder.ratings[at] * base
            branches.append((*ends, feeder.r[at], feeder.x[at], 0, rating, 0, 0, int(at == 1), 0, 1, -360, 360))
    generators = [(SOURCE, 0, 0, 999, -999, feeder.slack_voltage, base, 1, 999, -999)]
    lines = ["function mpc = feeder", f"% {ABOUT}", "mpc.version = '2';", f"mpc.baseMVA = {base!r};"]
    for name, columns, rows in (
        ("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses),
        ("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", generators),
        ("branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches),
    ):
        lines += ["", f"% {columns}", f"mpc.{name} = [", *(f"  {' '.join(map(_number, row))};" for row in rows), "];"]
    return "\n".join(lines) + "\n"


def _opendss(design: Design) -> str:
    trunk = design.trunk
    kva, percent = 1000 * trunk.base_mva * trunk.transformer_rating, 100 * trunk.transformer * trunk.transformer_rating
    lines = [
        f"! {ABOUT}",
        "Clear",
        f"New Circuit.generated bus1={SOURCE} basekv={SOURCE_KV} pu={trunk.source_voltage!r} r1=0 x1=1e-6 r0=0 x0=1e-6",
        f"New Transformer.substation phases=3 windings=2 buses=[{SOURCE} {SUBSTATION}] conns=[wye wye]",
        f"~ kvs=[{SOURCE_KV} {trunk.kv!r}] {_winding_data(kva, percent)}",
        *(_line(span) for span in (*trunk.spans, *design.laterals)),
        *(line for bank in trunk.banks for phase in PHASES for line in _regulator(trunk, bank, phase)),
    ]
    for (bus, phase), power in design.loads.items():
        kilo = 1000 * trunk.base_mva * power
        lines.append(
            f"New Load.{bus}_{phase} phases=1 bus1={bus}.{phase} kv={trunk.kv / math.sqrt(3)!r} kw={kilo.real!r} "
            f"kvar={kilo.imag!r} model=1 vlowpu=0 vminpu=0.01 vmaxpu=2"
        )
    return "\n".join([*lines, f"Set VoltageBases=[{SOURCE_KV} {trunk.kv!r}]", "CalcVoltageBases", "Solve", ""])


def _winding_data(kva: float, percent: complex) -> str:
    return f"kvas=[{kva!r} {kva!r}] normhkva={kva!r} xhl={percent.imag!r} %loadloss={percent.real!r} ppm_antifloat=0"


def _line(span: Span) -> str:
    impedance, phases = ohms_per_km(span), f".{span.phase}" if span.phase else ""
    r, x, c = (
        " | ".join(" ".join(map(_number, row[: at + 1])) for at, row in enumerate(matrix))
        for matrix in (impedance.real, impedance.imag, np.zeros(impedance.shape))
    )
    return (
        f"New Line.{span.end} phases={len(impedance)} bus1={span.start}{phases} bus2={span.end}{phases}\n"
        f"~ rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] units=km length={span.km!r} normamps={span.conductor.amperes!r}"
    )


def _regulator(trunk: Trunk, bank: Bank, phase: int) -> list[str]:
    name, kv, kva = f"reg{bank.end}_{phase}", trunk.kv / math.sqrt(3), 1000 * trunk.base_mva / 3
    drop = RELAY_VOLTS * bank.compensation
    return [
        f"New Transformer.{name} phases=1 windings=2 buses=[{bank.end - SUBSTATION}.{phase} {bank.end}.{phase}]",
        f"~ kvs=[{kv!r} {kv!r}] {_winding_data(kva, 100 * REGULATOR_IMPEDANCE)}",
        f"New RegControl.{name} transformer={name} winding=2 vreg={RELAY_VOLTS * bank.target!r}",
        f"~ band={RELAY_VOLTS * bank.band!r} ptratio={1000 * kv / RELAY_VOLTS!r} ctprim={kva / kv!r}",
        f"~ r={drop.real!r} x={drop.imag!r} delay={bank.delay_s!r} tapdelay={TAP_DELAY_S!r}",
    ]


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
