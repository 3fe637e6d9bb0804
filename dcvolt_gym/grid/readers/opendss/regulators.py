"""A circuit's tap changers, and the RegControls that move them."""

import math
from collections import Counter

from dcvolt_gym.grid.network.model import GROUND, Element, Regulator, TapChanger
from dcvolt_gym.grid.readers.opendss.engine import Circuit, Part
from dcvolt_gym.grid.readers.opendss.junctions import Junctions, phase_kv
from dcvolt_gym.grid.readers.opendss.messages import Messages

ROUNDING = 1e-6  # of a tap position, which OpenDSS keeps as a ratio


def check_windings(circuit: Circuit, messages: Messages) -> None:
    counts = {part.name: len(part.windings) for part in circuit.of_kind("transformer")}
    for relay in circuit.of_kind("regcontrol"):
        count = counts.get(_controlled(relay))
        if count and relay.settings["tapwinding"] not in map(str, range(1, count + 1)):
            messages.refuse(relay.name, f"taps a winding that its transformer lacks. Give TapWinding 1 to {count}.")


def tapped_windings(circuit: Circuit) -> dict[str, int]:
    """Return the winding, counted from 0, of each transformer that a RegControl taps."""
    return {_controlled(relay): int(relay.number("tapwinding")) - 1 for relay in circuit.of_kind("regcontrol")}


def tap_changer(transformer: Part, index: int) -> TapChanger:
    winding, terminals = transformer.windings[index], tuple(transformer.terminal(index))
    if winding.steps <= 0 or winding.highest <= winding.lowest:
        return TapChanger(terminals, (winding.tap - 1) / TapChanger(()).step, lowest=0, highest=0)
    step = (winding.highest - winding.lowest) / winding.steps
    position, lowest, highest = ((ratio - 1) / step for ratio in (winding.tap, winding.lowest, winding.highest))
    if abs(position - round(position)) < ROUNDING:
        position = float(round(position))
    return TapChanger(terminals, position, step, math.ceil(lowest - ROUNDING), math.floor(highest + ROUNDING))


def read_regulators(
    circuit: Circuit, junctions: Junctions, elements: tuple[Element, ...], messages: Messages
) -> tuple[Regulator, ...]:
    transformers = {part.name: part for part in circuit.of_kind("transformer")}
    index = {element.name: at for at, element in enumerate(elements)}
    relays = circuit.of_kind("regcontrol")
    sharing = Counter(_controlled(relay) for relay in relays)
    regulators = []
    for relay in relays:
        name = _controlled(relay)
        if name not in index and name.replace("transformer", "autotrans", 1) not in index:
            continue  # disabled, or not energised
        if not circuit.controls_act or relay.number("maxtapchange") == 0:
            messages.note("regulators stay on their taps, as ControlMode=off or MaxTapChange=0 asks", relay.name)
        elif reason := _unmodelled(relay, transformers.get(name), sharing[name]):
            messages.hold(relay.name, reason, "keeps the tap where OpenDSS settles it")
        elif min(relay.number(each) for each in ("vreg", "band", "ptratio", "remoteptratio", "ctprim")) <= 0:
            messages.refuse(relay.name, "has a VReg, Band, PTRatio or CTPrim that is not above zero. Mend that.")
        elif regulator := _regulator(relay, transformers[name], index[name], circuit, junctions):
            regulators.append(regulator)
        else:
            messages.note("regulators that measure a node that no source feeds stay on their taps", relay.name)
    return tuple(regulators)


def _controlled(relay: Part) -> str:
    return f"transformer.{relay.settings['transformer']}"


def _unmodelled(relay: Part, transformer: Part | None, relays: int) -> str | None:
    if transformer is None:
        return "taps an AutoTrans"
    reasons = {
        "is reversible": relay.is_set("reversible"),
        "has Cogen=yes": relay.is_set("cogen"),
        "has an inverse-time delay": relay.is_set("inversetime"),
        "has both a VLimit and a remote bus": relay.number("vlimit") > 0 and relay.settings["bus"],
        "compensates by LDC_Z": relay.number("ldc_z") != 0,
        "follows the highest or lowest phase": not relay.settings["ptphase"].isdigit() and transformer.phases > 1,
        "measures a remote bus in delta": relay.settings["bus"] and transformer.windings[_measured(relay)].delta,
        "shares its transformer with another RegControl": relays > 1,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def _measured(relay: Part) -> int:
    return int(relay.number("winding")) - 1


def _regulator(
    relay: Part, transformer: Part, element: int, circuit: Circuit, junctions: Junctions
) -> Regulator | None:
    measured, tapped = _measured(relay), int(relay.number("tapwinding")) - 1
    winding, conductors = transformer.windings[measured], transformer.terminal(measured)
    phase = int(relay.number("ptphase")) - 1 if transformer.phases > 1 else 0
    terminal = conductors[phase]
    node, ratio = transformer.nodes[terminal], relay.number("ptratio")
    # Which way round a delta is wound depends on the other windings, so the voltage across it tells.
    returns = [k for k in conductors if k != terminal] if winding.delta else conductors[-1:]
    ends = [transformer.nodes[k] for k in returns]
    other = min(ends, key=lambda end: abs(circuit.volts[node] - circuit.volts[end] - winding.volts[phase]))
    ohms = complex(relay.number("r"), relay.number("x")) * ratio / relay.number("ctprim")
    if relay.settings["bus"]:
        node, other, ratio, ohms = relay.nodes[0], GROUND, relay.number("remoteptratio"), 0j
    if node not in junctions.index or node in junctions.dead:
        return None
    kv = float(junctions.kv[node])
    per_volt = ratio / 1000 / kv  # of the relay's own scale
    winding_volts = 1000 * phase_kv(transformer.numbers("kvs")[measured], transformer.phases, delta=winding.delta)
    per_tap = tap_changer(transformer, tapped).step * winding_volts / relay.number("ptratio") * per_volt
    start, end = junctions.of((node, other))
    return Regulator(
        element,
        start,
        end,
        terminal,
        target=relay.number("vreg") * per_volt,
        band=relay.number("band") * per_volt,
        per_tap=per_tap if tapped == measured else -per_tap,
        compensation=ohms * junctions.base_mva / kv**2,
        delay_s=max(relay.number("delay"), 0.0),
        tap_delay_s=max(relay.number("tapdelay"), 0.0),
        most_at_once=int(relay.number("maxtapchange")),
        limit=relay.number("vlimit") * per_volt if relay.number("vlimit") > 0 else math.inf,
    )
