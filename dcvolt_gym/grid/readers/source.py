"""Telling what kind of source a feeder is in, and handing it to its reader."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.grid import case33bw
from dcvolt_gym.grid.feeder import Bus, Feeder
from dcvolt_gym.grid.readers.csv_files import find_bus_table
from dcvolt_gym.grid.readers.csv_tables import read_tables
from dcvolt_gym.grid.readers.matpower import read_matpower
from dcvolt_gym.grid.readers.network import Line, Network
from dcvolt_gym.grid.readers.opendss import is_opendss, read_opendss
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.grid.readers.pandapower import read_pandapower
from dcvolt_gym.grid.readers.pandapower_tables import tables_of_json, tables_of_object
from dcvolt_gym.grid.readers.tree import build_feeder
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes, to_utf8
from dcvolt_gym.support.settings import validate

_MATLAB_CODE = re.compile(r"^[ \t]*+(?:function[ \t\[]|mpc\.\w++[ \t]*+=)", re.MULTILINE)
_BINARY_FORMATS = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive. Save the bus and line tables as CSV files.",
    (b"MATLAB 5", b"MATLAB 7"): "a MAT-file. Write it as a .m file with MATPOWER's savecase.",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code. Use pandapower.to_json.",
}


def read_feeder(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    lines: str | os.PathLike[str] | None = None,
    base_kv: float | None = None,
    base_mva: float | None = None,
    slack_bus: Bus | None = None,
    slack_voltage: float | None = None,
    ignore: Sequence[str] = (),
) -> Feeder:
    """Read a radial feeder, or raise one `InputError` that names all that is wrong with it.

    Args:
        source: "case33bw"; the path of a MATPOWER case, a pandapower JSON, a bus table or a folder that holds both
            tables; or a pandapower network.
        lines: the line table that goes with a bus table. By default, lines.csv beside buses.csv.
        base_kv: the line-to-line voltage, for tables that give ohms.
        base_mva: the power base of the result, and of a table's per-unit columns. By default the source's own, or 10.
        slack_bus: the substation, in place of the source's own.
        slack_voltage: its voltage in p.u., in place of the source's own.
        ignore: the approximations to accept, from `options.APPROXIMATIONS`. Each one made gives a notice.
    """
    keywords = {"lines": lines, "base_kv": base_kv, "base_mva": base_mva, "slack_bus": slack_bus}
    options = validate(FeederOptions, keywords | {"slack_voltage": slack_voltage, "ignore": ignore}, "feeder options")
    path = Path(source) if isinstance(source, str | os.PathLike) and os.path.isfile(source) else None  # noqa: PTH113
    if path and is_opendss(path, text := _read_text(path)):
        return read_opendss(path, text, options)  # type: ignore[return-value]
    feeder = build_feeder(_read_network(source, options), options)
    return feeder.on_base(options.base_mva) if options.base_mva else feeder


def _read_network(source: object, options: FeederOptions) -> Network:
    if isinstance(source, Mapping):
        network = read_pandapower(tables_of_object(source), str(source.get("name") or "pandapower"))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A feeder cannot be read from a {type(source).__name__}. Give a path or a pandapower network."
        )
    elif source == case33bw.NAME:
        network = _as_network(case33bw.case33bw())
    else:
        path = find_bus_table(Path(source)) if os.path.isdir(source) else Path(source)  # noqa: PTH112 (never raises)
        text = _read_text(path)
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix == ".json" or text.lstrip().startswith("{"):
            network = read_pandapower(tables_of_json(path, text), path.name.split(".")[0])
        elif suffix == ".m" or _MATLAB_CODE.search(text):
            network = read_matpower(path, text)
        else:
            return read_tables(path, text, options)
    if needless := [name for name in ("lines", "base_kv") if getattr(options, name)]:
        network.faults.append(
            f"only a bus table takes {' and '.join(needless)}; this source has its own. Leave it out."
        )
    return network


def _read_text(path: Path) -> str:
    content = read_bytes(path, limits.FEEDER_BYTES)
    for signatures, description in _BINARY_FORMATS.items():
        if content.startswith(signatures):
            raise InputError(f"{path} is {description}")
    return to_utf8(content).decode(errors="replace")


def _as_network(feeder: Feeder) -> Network:
    """So that the options mean for the built-in feeder what they mean for a file."""
    network = Network(feeder.name, feeder.name, feeder.base_mva, slack_voltages={feeder.buses[0]: feeder.slack_voltage})
    for at, bus in enumerate(feeder.buses):
        network.demand_mva[bus] = complex(feeder.p_load[at], feeder.q_load[at]) * feeder.base_mva
        if at:
            parent = feeder.buses[feeder.parent[at]]
            network.lines.append(Line(f"line {parent}-{bus}", parent, bus, complex(feeder.r[at], feeder.x[at])))
    return network
