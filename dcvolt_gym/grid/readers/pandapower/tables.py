"""The element tables of a pandapower network, from its JSON or from the object, as plain data.

pandapower's own loader imports and calls whatever a file names. Here only names and numbers are taken from it.
"""

import json
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcvolt_gym.grid.readers.netlist import LARGEST_NUMBER, SMALLEST_DIVISOR, refuse_oversize
from dcvolt_gym.support.errors import InputError

_SAVE_AGAIN = "Save the network again with pandapower.to_json."
_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")


@dataclass(frozen=True)
class Element:
    """One row. A field that cannot be used adds to `faults` and reads as 1, so that reading can go on."""

    table: str
    index: int
    fields: Mapping[str, Any]
    faults: list[str]

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}"

    def has(self, name: str) -> bool:
        """Whether a field has a value: its column exists, and the cell is not empty in any of pandas's ways."""
        value = self.fields.get(name)
        return not (value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and value != value))

    def number(self, name: str, default: float | None = None) -> float:
        value = self.fields[name] if self.has(name) else default
        if not math.isnan(number := _number(value, math.nan)):
            return number
        found = "missing" if value is None else repr(value)[:40]
        self.faults.append(f"{self.label}: {name} is {found}. Give it a number.")
        return 1.0

    def optional(self, name: str, default: float) -> float:
        """Read a field that a network solves without, such as a rating. One that holds no number gives `default`."""
        return _number(self.fields.get(name), default)

    def text(self, name: str) -> str:
        return str(self.fields[name]) if self.has(name) else ""

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value > SMALLEST_DIVISOR:
            return value
        self.faults.append(f"{self.label}: {name} is {value:g}. Give it a positive number.")
        return 1.0

    def whole(self, name: str) -> int:
        value = self.number(name)
        if not value.is_integer():
            self.faults.append(f"{self.label}: {name} is {value:g}. Give it a whole number.")
        return int(value)

    def is_on(self, name: str = "in_service") -> bool:
        return self.number(name, default=1) != 0


@dataclass(frozen=True)
class Tables:
    subject: str
    settings: Element  # the network's own fields, such as sn_mva
    options: Element  # the arguments of runpp that it saves as user_pf_options
    elements: dict[str, list[Element]]
    characteristics: dict[tuple[str, float, float], Element]  # by table, id and step

    def characteristic(self, element: Element, table: str, step: str) -> Element | None:
        """Return the row of `table` for the step at which a transformer or shunt stands. Having none is a fault."""
        key = (table, element.number("id_characteristic_table"), element.number(step))
        if key not in self.characteristics:
            element.faults.append(f"{element.label}: {table} has no row for id {key[1]:g} at step {key[2]:g}. Add it.")
        return self.characteristics.get(key)

    def in_service(self, table: str) -> list[Element]:
        return [element for element in self.elements.get(table, []) if element.is_on()]


def tables_of_json(path: Path, text: str) -> Tables:
    content = _unwrap(_parse(text, str(path)), str(path))
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no pandapower network. {_SAVE_AGAIN}")
    frames = {
        name: _unwrap(value, f"{path}, table '{name}',")
        for name, value in content.items()
        if _is_input(name) and isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")
    }
    # Tables of coordinates are saved as GeoJSON, and have no bearing on a power flow.
    return _tables(str(path), content, {name: frame for name, frame in frames.items() if "geodata" not in name})


def tables_of_object(net: Mapping[str, Any]) -> Tables:
    frames = {name: value for name, value in net.items() if hasattr(value, "columns") and hasattr(value, "to_dict")}
    frames = {name: value.to_dict("split") for name, value in frames.items() if _is_input(name)}
    return _tables("the pandapower network", net, frames)


def _number(value: Any, default: float) -> float:
    is_real: bool = isinstance(value, numbers.Real | np.bool_)
    return float(value) if is_real and -LARGEST_NUMBER < value < LARGEST_NUMBER else default


def _is_input(name: object) -> bool:
    return isinstance(name, str) and not name.startswith(("res_", "_"))


def _parse(text: str, subject: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{subject} is not valid JSON: {error}. {_SAVE_AGAIN}") from error


def _unwrap(value: Any, subject: str) -> Any:
    """pandapower saves an object as its class and its content, and the content may be JSON within a string."""
    content = value.get("_object", value) if isinstance(value, dict) else value
    return _parse(content, subject) if isinstance(content, str) else content


def _tables(subject: str, content: Mapping[str, Any], frames: Mapping[str, Any]) -> Tables:
    if "bus" not in frames:
        raise InputError(f"{subject} has no bus table in pandapower's layout. {_SAVE_AGAIN}")
    for name, frame in frames.items():
        if not _is_split_layout(frame):
            raise InputError(f"{subject}: the table '{name}' is damaged. {_SAVE_AGAIN}")
    refuse_oversize(subject, len(frames["bus"]["data"]), len(frames["line"]["data"]) if "line" in frames else 0)
    faults: list[str] = []
    elements, characteristics = {}, {}
    for name, frame in frames.items():
        columns = [str(column) for column in frame["columns"]]
        if name in _CHARACTERISTICS:
            for at, cells in enumerate(frame["data"]):
                row = Element(name, at, dict(zip(columns, cells, strict=True)), faults)
                characteristics[name, row.optional("id_characteristic", -1), row.optional("step", 0)] = row
        elif name == "bus" or {"in_service", "closed", "bus", "from_bus", "hv_bus"}.intersection(columns):
            rows = zip(frame["index"], frame["data"], strict=True)
            elements[name] = [
                Element(name, _index(subject, name, index), dict(zip(columns, row, strict=True)), faults)
                for index, row in rows
            ]
    settings = {name: _plain_number(content.get(name)) for name in ("sn_mva", "f_hz")}
    saved = content.get("user_pf_options")
    options = {str(name): _plain_number(value) for name, value in saved.items()} if isinstance(saved, dict) else {}
    own = (Element("network", 0, settings, faults), Element("user_pf_options", 0, options, faults))
    return Tables(subject, *own, elements, characteristics)


def _is_split_layout(frame: Any) -> bool:
    return (
        isinstance(frame, dict)
        and all(isinstance(frame.get(part), list) for part in ("columns", "index", "data"))
        and len(frame["index"]) == len(frame["data"])
        and all(isinstance(row, list) and len(row) == len(frame["columns"]) for row in frame["data"])
    )


def _index(subject: str, table: str, index: Any) -> int:
    if isinstance(index, numbers.Integral) or (isinstance(index, float) and index.is_integer()):
        return int(index)
    raise InputError(f"{subject}: the table '{table}' has the index {repr(index)[:40]}. Number its rows.")


def _plain_number(value: Any) -> Any:
    """A NumPy scalar is saved with its class, and in some releases as text."""
    try:
        return float(value["_object"]) if isinstance(value, dict) else value
    except (KeyError, TypeError, ValueError, OverflowError):
        return value
