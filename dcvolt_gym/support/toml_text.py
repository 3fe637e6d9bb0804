"""Writing settings as TOML that reads as if typed: short lists on one line, and a heading for each table."""

import json
from typing import Any


def toml_text(table: dict[str, Any]) -> str:
    """Keys must be plain words, and values numbers, text, lists of those, tables or lists of tables."""
    return "\n".join(_lines(table, "")) + "\n"


def _lines(table: dict[str, Any], path: str) -> list[str]:
    plain, nested = [], []
    for key, value in table.items():
        if isinstance(value, dict):
            nested += ["", f"[{path}{key}]", *_lines(value, f"{path}{key}.")]
        elif isinstance(value, list | tuple) and value and isinstance(value[0], dict):
            nested += [line for each in value for line in ("", f"[[{path}{key}]]", *_lines(each, f"{path}{key}."))]
        else:
            plain.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return plain + nested
