"""pandapower's transformers and their tap changers."""

import cmath
import math
from typing import NamedTuple

from dcvolt_gym.grid.network.model import TapChanger
from dcvolt_gym.grid.readers.admittances import no_load_admittance, open_ended, series_impedance, star
from dcvolt_gym.grid.readers.netlist import SMALLEST_DIVISOR, Line, Netlist, Part
from dcvolt_gym.grid.readers.pandapower.tables import Element, Tables

_TAP_TABLE = "trafo_characteristic_table"
_LEAST_LEG = 1e-9  # p.u. on a transformer's rating; a star's leg may come out as exactly nothing


class Taps(NamedTuple):
    """Where a transformer's tap changers stand."""

    turns: dict[str, complex]  # by side, over the rated turns; the angle is that by which the winding leads
    impedances: Element  # the row that holds vk and vkr at this position
    applied: bool


def two_winding(
    netlist: Netlist, tables: Tables, transformer: Element, bus_kv: dict[int, float], live: list[bool]
) -> Line | None:
    high, low = transformer.whole("hv_bus"), transformer.whole("lv_bus")
    label = f"{transformer.label} ({high}-{low})"
    no_load_mva = _no_load_mva(netlist, transformer, label, "sn_mva")
    if not (all(live) or no_load_mva):
        return None
    rated = {side: transformer.positive(f"vn_{side}_kv") / bus_kv[bus] for side, bus in (("hv", high), ("lv", low))}
    taps = _taps(netlist, tables, transformer, label, rated)
    units = transformer.positive("parallel", default=1)
    rating_mva = transformer.positive("sn_mva") * units
    # The section is in p.u. of the low side's bus, so at the nominal ratio it is the whole transformer.
    impedance = _short_circuit(taps.impedances, label, "") * (rated["lv"] ** 2 * netlist.base_mva / rating_mva)
    current = rating_mva * transformer.optional("df", 1) / netlist.base_mva
    first, second = (current / ratio if current > 0 else math.inf for ratio in rated.values())
    shift = _vector_group(tables, transformer, "shift_degree") + _degrees(taps.turns["hv"] / taps.turns["lv"])
    line = Line(
        label,
        transformer.label,
        high,
        low,
        impedance,
        turns=(abs(taps.turns["hv"]) * rated["hv"] / rated["lv"], abs(taps.turns["lv"])) if taps.applied else (1, 1),
        shift_degrees=shift,
        ratings=(first, second),
        tap_changer=_tap_changer(transformer, taps, ["hv", "lv"]),
    )
    if not no_load_mva:
        return line
    shares = (transformer.optional(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    near = complex(impedance.real * next(shares), impedance.imag * next(shares))
    return _with_no_load(tables, line, no_load_mva * units / netlist.base_mva / rated["lv"] ** 2, near)


def three_winding(
    netlist: Netlist, tables: Tables, transformer: Element, bus_kv: dict[int, float], live: list[bool]
) -> list[Part]:
    """Model a transformer as a star between its connected windings. The list is empty if it draws nothing."""
    buses = {side: transformer.whole(f"{side}_bus") for side in ("hv", "mv", "lv")}
    label = f"{transformer.label} ({'-'.join(map(str, buses.values()))})"
    rated = {side: transformer.positive(f"vn_{side}_kv") / bus_kv[bus] for side, bus in buses.items()}
    ratings = {side: transformer.positive(f"sn_{side}_mva") / netlist.base_mva for side in buses}
    taps = _taps(netlist, tables, transformer, label, rated)
    impedances = _star_impedances(taps.impedances, label, ratings)
    loss_side = transformer.text("loss_side") or tables.options.text("trafo3w_losses").lower() or "hv"
    no_load = _no_load_mva(netlist, transformer, label, f"sn_{loss_side if loss_side in buses else 'hv'}_mva")
    no_load /= netlist.base_mva
    connected = [side for side, is_live in zip(buses, live, strict=True) if is_live]
    if len(connected) == 1 and not no_load:
        return []

    legs, at_star_point = [], no_load if loss_side == "star" else 0j
    for side, bus in buses.items():
        tap, ratio = abs(taps.turns[side]), rated[side] if taps.applied else 1.0
        turns = (1 / tap, ratio) if transformer.optional("tap_at_star_point", 0) else (1.0, ratio * tap)
        leg = Line(label, label, bus, bus, impedances[side], turns=turns)
        if side == loss_side and no_load:
            leg = _with_no_load(tables, leg, no_load, None)
        if side in connected:
            legs.append(leg)
        elif bus in netlist.demand_mva and not tables.options.optional("neglect_open_switch_branches", 0):
            at_star_point += open_ended(leg, 0).admittance.item()
    lags = (
        _vector_group(tables, transformer, f"shift_{side}_degree") - _degrees(taps.turns[side]) for side in connected
    )
    ends = tuple(buses[side] for side in connected)
    currents = tuple(ratings[side] / rated[side] for side in connected)
    changer = _tap_changer(transformer, taps, connected) if len(connected) > 1 else None
    return [Part(transformer.label, ends, star(legs, at_star_point), tuple(lags), currents, changer)]


def _short_circuit(row: Element, label: str, side: str) -> complex:
    """Return a transformer's short-circuit impedance, in p.u. on its rating."""
    size, resistance = row.number(f"vk{side}_percent") / 100, row.number(f"vkr{side}_percent") / 100
    if size < resistance:
        row.faults.append(f"{label}: vkr{side}_percent is above vk{side}_percent, of which it is a part. Mend one.")
    return series_impedance(size, resistance)


def _star_impedances(row: Element, label: str, ratings: dict[str, float]) -> dict[str, complex]:
    """vk_hv is measured from hv to mv, vk_mv from mv to lv and vk_lv from lv to hv, each on the smaller rating."""
    following = {"hv": "mv", "mv": "lv", "lv": "hv"}
    pairs = {
        side: _short_circuit(row, label, f"_{side}") / min(ratings[side], ratings[other])
        for side, other in following.items()
    }
    half = sum(pairs.values()) / 2
    least = 1j * _LEAST_LEG / ratings["hv"]
    return {side: max(half - pairs[other], least, key=abs) for side, other in following.items()}


def _no_load_mva(netlist: Netlist, transformer: Element, label: str, rating: str) -> complex:
    """Return a transformer's no-load admittance, in p.u. on 1 MVA."""
    losses_mw, current = transformer.number("pfe_kw", default=0) / 1e3, transformer.number("i0_percent", 0) / 100
    if (losses_mw or current) and netlist.keeps("magnetising", label):
        return no_load_admittance(current * transformer.positive(rating), losses_mw)
    return 0j


def _with_no_load(tables: Tables, line: Line, admittance: complex, near: complex | None) -> Line:
    if tables.options.text("trafo_model") == "pi":
        return line._replace(shunts=(admittance / 2, admittance / 2))
    return line._replace(no_load=admittance, before_no_load=near)


def _vector_group(tables: Tables, transformer: Element, name: str) -> float:
    return transformer.number(name, default=0) if tables.options.optional("calculate_voltage_angles", 1) else 0.0


def _degrees(turns: complex) -> float:
    return math.degrees(cmath.phase(turns))


def _taps(netlist: Netlist, tables: Tables, transformer: Element, label: str, rated: dict[str, float]) -> Taps:
    """Work out a transformer's turns. `applied` is False where it is at its nominal ratio, or is taken to be."""
    turns = dict.fromkeys(rated, 1 + 0j)
    nominal = Taps(dict(turns), transformer, applied=False)
    by_table, by_spline = (transformer.number(name, 0) for name in ("tap_dependency_table", "tap_dependent_impedance"))
    for tap in ("tap2",) if by_table else ("tap", "tap2"):
        side, steps = transformer.text(f"{tap}_side"), _steps(transformer, tap)
        if side in turns and (factor := _turns_at(transformer, tap, steps)) != 1:
            turns[side] *= factor
        elif steps or (transformer.optional(f"{tap}_pos", 0) and not transformer.has(f"{tap}_neutral")):
            lacks = f"{tap}_changer_type, {tap}_side, {tap}_neutral and a step"
            netlist.notices.append(f"as in runpp, the {tap}_pos of {label} has no effect, since that needs {lacks}.")
    at_ratio = all(math.isclose(ratio, rated["hv"], rel_tol=1e-9) for ratio in rated.values())
    if (at_ratio and turns == nominal.turns and not (by_table or by_spline)) or not netlist.keeps("taps", label):
        return nominal
    if by_spline and not by_table:
        mend = "Save it from pandapower 3 with a tap table, or add 'taps' to ignore (--ignore)"
        netlist.faults.append(f"{label} takes its impedance from a spline, which is not read. {mend}.")
    row = tables.characteristic(transformer, _TAP_TABLE, "tap_pos") if by_table else None
    if row and (side := transformer.text("tap_side")) in turns:
        turns[side] *= cmath.rect(row.positive("voltage_ratio"), math.radians(row.number("angle_deg", default=0)))
    if not all(abs(each) > SMALLEST_DIVISOR for each in turns.values()):
        netlist.faults.append(f"{label}: its tap leaves a winding with no turns. Check tap_pos and the step.")
        return nominal
    return Taps(turns, row or transformer, applied=True)


def _steps(transformer: Element, tap: str) -> float:
    """Return how many steps a tap changer stands from its neutral position."""
    if not (transformer.has(f"{tap}_pos") and transformer.has(f"{tap}_neutral")):
        return 0.0
    return transformer.number(f"{tap}_pos") - transformer.number(f"{tap}_neutral")


def _changer_type(transformer: Element, tap: str) -> str:
    if f"{tap}_changer_type" in transformer.fields:
        return transformer.text(f"{tap}_changer_type")
    return "Ideal" if transformer.optional(f"{tap}_phase_shifter", 0) else "Ratio"  # before pandapower 3


def _turns_at(transformer: Element, tap: str, steps: float) -> complex:
    share = steps * transformer.optional(f"{tap}_step_percent", 0) / 100
    angle, kind = math.radians(transformer.optional(f"{tap}_step_degree", 0)), _changer_type(transformer, tap)
    if kind == "Ideal":
        return cmath.rect(1, steps * angle if angle else 2 * math.asin(min(max(share / 2, -1), 1)))
    return 1 + cmath.rect(share, angle) if kind in ("Ratio", "Symmetrical") else 1 + 0j


def _tap_changer(transformer: Element, taps: Taps, sides: list[str]) -> TapChanger:
    """Return the file's tap changer, counted from neutral, if it changes the ratio, and otherwise the default."""
    side, step = transformer.text("tap_side"), transformer.optional("tap_step_percent", 0) / 100
    step *= math.cos(math.radians(transformer.optional("tap_step_degree", 0)))
    if side not in sides or abs(step) < SMALLEST_DIVISOR or _changer_type(transformer, "tap") == "Ideal":
        return TapChanger((1,))
    default, neutral = TapChanger(()), transformer.optional("tap_neutral", 0)
    position = _steps(transformer, "tap") if taps.turns[side] != 1 else 0.0
    lowest = transformer.optional("tap_min", neutral + default.lowest) - neutral
    highest = transformer.optional("tap_max", neutral + default.highest) - neutral
    reach = (lowest, highest, position)
    return TapChanger((sides.index(side),), position, step, math.floor(min(reach)), math.ceil(max(reach)))
