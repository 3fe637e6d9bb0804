"""The element tables of a pandapower network, from its JSON or from the object, as plain data.

pandapower's own loader imports and calls whatever a file names. Here only names and numbers are taken from it.
"""

import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcvolt_gym.grid.readers.network import LARGEST_NUMBER, SMALLEST_DIVISOR, refuse_oversize
from dcvolt_gym.support.errors import InputError

_SAVE_AGAIN = "Save the network again with pandapower.to_json."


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
        """False for a missing column, and for each of the ways in which pandas leaves a cell empty."""
        value = self.fields.get(name)
        return not (value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and value != value))

    def number(self, name: str, default: float | None = None) -> float:
        value = self.fields[name] if self.has(name) else default
        if isinstance(value, numbers.Real | np.bool_) and -LARGEST_NUMBER < value < LARGEST_NUMBER:  # type: ignore[operator]
            return float(value)
        found = "missing" if value is None else repr(value)[:40]
        self.faults.append(f"{self.label}: {name} is {found}. Give it a number.")
        return 1.0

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
    elements: dict[str, list[Element]]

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
    frames = {name: value.to_dict("split") for name, value in net.items() if _is_input(name) and _is_frame(value)}
    return _tables("the pandapower network", net, frames)


def _is_input(name: object) -> bool:
    return isinstance(name, str) and not name.startswith(("res_", "_"))


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_dict")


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
    elements = {}
    for name, frame in frames.items():
        columns = [str(column) for column in frame["columns"]]
        if name == "bus" or {"in_service", "closed", "bus", "from_bus", "hv_bus"}.intersection(columns):
            rows = zip(frame["index"], frame["data"], strict=True)
            elements[name] = [
                Element(name, _index(subject, name, index), dict(zip(columns, row, strict=True)), faults)
                for index, row in rows
            ]
    settings = {name: _plain_number(content.get(name)) for name in ("sn_mva", "name")}
    return Tables(subject, Element("network", 0, settings, faults), elements)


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
    if not isinstance(value, dict):
        return value
    try:
        return float(value["_object"])
    except (KeyError, TypeError, ValueError, OverflowError):
        return value
