"""Telling what kind of source a feeder is in, and handing it to its reader."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcvolt_gym.grid.feeder import Bus, Feeder, Grid
from dcvolt_gym.grid.radial import case33bw
from dcvolt_gym.grid.readers.assembly import assemble
from dcvolt_gym.grid.readers.content import ARCHIVE, as_text
from dcvolt_gym.grid.readers.csv.files import find_bus_table
from dcvolt_gym.grid.readers.csv.reader import read_tables
from dcvolt_gym.grid.readers.matpower.reader import read_mat_case, read_matpower
from dcvolt_gym.grid.readers.netlist import Line, Netlist
from dcvolt_gym.grid.readers.opendss.reader import is_opendss, read_opendss
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.grid.readers.pandapower.reader import read_pandapower
from dcvolt_gym.grid.readers.pandapower.tables import tables_of_json, tables_of_object
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.reading import read_bytes
from dcvolt_gym.support.settings import validate

_MATLAB_CODE = re.compile(r"^[ \t]*+(?:function[ \t\[]|mpc\.\w++[ \t]*+=)", re.MULTILINE)


def read_feeder(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    lines: str | os.PathLike[str] | None = None,
    base_kv: float | None = None,
    base_mva: float | None = None,
    slack_bus: Bus | None = None,
    slack_voltage: float | None = None,
    frequency_hz: float | None = None,
    short_circuit_mva: float | None = None,
    x_over_r: float | None = None,
    ignore: Sequence[str] = (),
) -> Grid:
    """Read a feeder, or raise one `InputError` that names all that is wrong with it.

    Args:
        source: "case33bw"; the path of a MATPOWER case, a pandapower JSON, an OpenDSS script, a bus table, a
            workbook or a folder that holds both tables; or a pandapower network.
        lines: the line table that goes with a bus table. By default, lines.csv beside buses.csv.
        base_kv: the line-to-line voltage, for tables that give ohms.
        base_mva: the power base of the result, and of a table's per-unit columns. By default the source's own, or 10.
        slack_bus: the substation, in place of the source's own.
        slack_voltage: its voltage in p.u., in place of the source's own.
        frequency_hz: for tables that give capacitance. By default 50, or 60 where it is per mile or kft.
        short_circuit_mva: puts each substation behind an impedance with this three-phase fault level.
        x_over_r: that impedance's reactance over its resistance. By default, 10.
        ignore: the approximations to make, from `options.APPROXIMATIONS`. Each one made gives a notice.

    Returns:
        A `Feeder` where a balanced tree of series impedances and constant powers describes the source exactly, and
        otherwise a `Network`. A scenario takes either.

    Example:
        >>> len(read_feeder("case33bw", short_circuit_mva=250))
        33
    """
    keywords = {name: value for name, value in locals().items() if name in FeederOptions.model_fields}
    options = validate(FeederOptions, keywords, "feeder options")
    found = _read(source, options)
    if not isinstance(found, Netlist):
        return found
    grid = assemble(found, options)
    return grid.on_base(options.base_mva) if options.base_mva else grid


def _read(source: object, options: FeederOptions) -> Netlist | Grid:
    if isinstance(source, Mapping):
        netlist = read_pandapower(tables_of_object(source), str(source.get("name") or "pandapower"), options.ignore)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A feeder cannot be read from a {type(source).__name__}. Give a path or a pandapower network."
        )
    elif source == case33bw.NAME:
        netlist = _as_netlist(case33bw.case33bw())
    else:
        path = find_bus_table(Path(source)) if os.path.isdir(source) else Path(source)  # noqa: PTH112 (never raises)
        content = read_bytes(path, limits.FEEDER_BYTES)
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if content.startswith(ARCHIVE):
            return read_tables(path, content, options)
        if content.startswith(b"MATLAB 5.0 MAT-file"):
            netlist = read_mat_case(path, content, options.ignore)
        elif is_opendss(path, text := as_text(path, content)):
            if needless := [name for name in ("short_circuit_mva", "frequency_hz") if getattr(options, name)]:
                raise InputError(f"{path}: an OpenDSS circuit has its own {' and '.join(needless)}. Set it there.")
            return read_opendss(path, text, options)
        elif suffix == ".json" or text.lstrip().startswith("{"):
            netlist = read_pandapower(tables_of_json(path, text), path.name.split(".")[0], options.ignore)
        elif suffix == ".m" or _MATLAB_CODE.search(text):
            netlist = read_matpower(path, text, options.ignore)
        else:
            return read_tables(path, content, options)
    if needless := [name for name in ("lines", "base_kv", "frequency_hz") if getattr(options, name)]:
        netlist.faults.append(
            f"only a bus table takes {' and '.join(needless)}; this source has its own. Leave it out."
        )
    return netlist


def _as_netlist(feeder: Feeder) -> Netlist:
    """Turn the built-in feeder into a netlist, so that the options mean for it what they mean for a file."""
    netlist = Netlist(feeder.name, feeder.name, feeder.base_mva, slack_voltages={feeder.buses[0]: feeder.slack_voltage})
    for at, bus in enumerate(feeder.buses):
        netlist.demand_mva[bus] = complex(feeder.p_load[at], feeder.q_load[at]) * feeder.base_mva
        if at:
            parent = feeder.buses[feeder.parent[at]]
            name = f"line {parent}-{bus}"
            netlist.lines.append(Line(name, name, parent, bus, complex(feeder.r[at], feeder.x[at])))
    return netlist
