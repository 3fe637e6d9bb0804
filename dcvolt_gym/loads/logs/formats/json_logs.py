"""Logs in JSON: an object to a line as in MLLOG, or documents with lists as from Prometheus's query API."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.loads.logs.text_table import LINE, Column, TextTable, lines_of, sample_of

Record = dict[str, str]

_JSON_LINE = r'^[^{",;]{0,80}(\{\s*".*\}),?\s*$'
_DOCUMENT = r'\s*(\[\s*[{\[]|\{[ \t]*\n\s*")'
_DEEPEST = 8
_ROWS_AT_ONCE = 50_000
_MOST_COLUMNS = 10_000
_CONTAINERS = {"data", "result", "results", "series", "samples", "records", "labels", "tags", "fields"}


def is_json(head: str) -> bool:
    return bool(re.match(_DOCUMENT, head) or re.search(_JSON_LINE.replace("[^{", "[^\\n{"), head, re.MULTILINE))


def read_json(content: bytes, report: Report) -> TextTable:
    lines = _lines_of_documents(content, report) if re.match(_DOCUMENT.encode(), content) else lines_of(content)
    frame = lines.str.extract(_JSON_LINE).alias("text").to_frame().with_row_index(LINE, 1).drop_nulls()
    # Python writes NaN, and people a last comma, neither of which is JSON.
    text = pl.col("text").str.replace_all(r":\s*-?(NaN|Infinity)\b", ": null").str.replace_all(r",\s*\}", "}")
    frame = frame.with_columns(text).filter(pl.col("text").str.json_path_match("$").is_not_null())
    if broken := lines.str.contains(r'\{\s*"').sum() - len(frame):
        report.warn(f"Left out {counted(int(broken), 'line')} of cut or invalid JSON.")
    if frame.is_empty():
        raise report.error("it holds no whole JSON object. Copy it again, or write one object to a line.")
    sample = [dict(_leaves(_parsed(text), ())) for text in sample_of(frame)["text"]]
    if any(_holds_readings(path, leaf) for record in sample for path, leaf in record.items()):
        return _exploded(frame, report)
    paths = list(dict.fromkeys(path for record in sample for path, leaf in record.items() if _is_cell(leaf)))
    columns = [
        Column(index, ".".join(path), [str(cell) if _is_cell(cell := record.get(path)) else "" for record in sample])
        for index, path in enumerate(paths)
    ]

    def load(wanted: list[Column]) -> pl.DataFrame:
        queries = {column.key: "$" + "".join(f"['{key}']" for key in paths[column.index]) for column in wanted}
        return frame.select(LINE, **{key: pl.col("text").str.json_path_match(query) for key, query in queries.items()})

    return TextTable(columns, load)


def _lines_of_documents(content: bytes, report: Report) -> pl.Series:
    text, decoder, space, at, records = content.decode(), json.JSONDecoder(), re.compile(r"\s*"), 0, list[str]()
    try:
        while (at := space.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            if isinstance(document, list) and document and isinstance(document[0], list):  # pairs of time and value
                document = {"value": document}
            records += map(json.dumps, document if isinstance(document, list) else [document])
    except (ValueError, RecursionError) as error:
        raise report.error(f"it is not valid JSON ({error}). Mend it, or write one object to a line.") from error
    return pl.Series(records, dtype=pl.String)


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return {}


def _is_cell(value: object) -> bool:
    return isinstance(value, str | int | float)


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, dict) and len(path) < _DEEPEST:
        for key, inner in value.items():
            if re.fullmatch(r"[\w ./:%()\[\]-]+", key):
                yield from _leaves(inner, (*path, key))
    else:
        yield path, value


def _holds_readings(path: tuple[str, ...], leaf: Any) -> bool:
    """Whether there is a list that must be spread over rows or columns."""
    if not (isinstance(leaf, list) and leaf):
        return False
    return isinstance(leaf[0], dict | list) or vocabulary.names_reading(".".join(path)) or path[-1:] == ("values",)


def _exploded(frame: pl.DataFrame, report: Report) -> TextTable:
    records = ({LINE: str(line), **row} for line, text in frame.iter_rows() for row in _rows(_parsed(text), "", {}, 0))
    batches, names = [], dict[str, None]()
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        names |= dict.fromkeys(name for record in batch for name in record)
        if len(names) > _MOST_COLUMNS:
            raise report.error("its lists have no times beside them. Write each reading as an object with its time.")
        batches.append(pl.from_dicts(batch, dict.fromkeys(names, pl.String)))
    rows = pl.concat(batches, how="diagonal")
    return TextTable.from_frame(rows.drop(LINE), rows[LINE].cast(pl.UInt32))


def _rows(item: Any, prefix: str, above: Record, depth: int) -> Iterator[Record]:
    """Yield a row for an object and for each member of its lists, which inherits its time and labels."""
    if not isinstance(item, dict) or depth > _DEEPEST:
        return
    own, lists = Record(), dict[str, list[Any]]()
    for path, leaf in _leaves(_simplified(item), ()):
        name = ".".join(key for key in path if key not in _CONTAINERS)
        if isinstance(leaf, list) and leaf:
            lists[name] = leaf
        elif _is_cell(leaf):
            plain = (vocabulary.names_device(name) or vocabulary.names_value(name)) and name not in above
            own[name if plain or not prefix else f"{prefix}.{name}"] = str(leaf)
    series = {name: cells for name, cells in lists.items() if not isinstance(cells[0], dict | list)}
    if not any(map(vocabulary.names_time, series)):  # one value for each device
        own |= {f"{name}.{at}": str(cell) for name, cells in series.items() for at, cell in enumerate(cells)}
        series = {}
    labels = above | {name: cell for name, cell in own.items() if not vocabulary.names_reading(name)}
    if not lists or any(map(vocabulary.names_reading, own)):
        yield above | own
    yield from _table(list(series), zip(*series.values(), strict=False), labels)
    for name, members in lists.items():
        if isinstance(members[0], list):
            yield from _table(lists.get("columns", ["time", name or "value"]), members, labels)
        elif isinstance(members[0], dict):
            keys = [path[-1] for path, _ in _leaves(members[0], ()) if path]
            named = any(vocabulary.names_device(k) or vocabulary.names_time(k) or k in ("name", "metric") for k in keys)
            for at, member in enumerate(members):
                place = {} if named or "__name__" in keys or not name else {"device" + " id" * depth: str(at)}
                yield from _rows(member, name, labels | place, depth + 1)


def _table(names: list[Any], rows: Iterable[Any], labels: Record) -> Iterator[Record]:
    for row in rows:
        if isinstance(row, list | tuple) and len(row) == len(names):
            yield labels | {str(name): str(cell) for name, cell in zip(names, row, strict=True)}


def _simplified(item: dict[str, Any]) -> dict[str, Any]:
    """Prometheus's labels become the text that it gives them elsewhere, and its single sample a list of one."""
    if not isinstance(labels := item.get("metric"), dict):
        return item
    pairs = ",".join(f"{key}={json.dumps(str(label), ensure_ascii=False)}" for key, label in labels.items())
    single = {"value": [item["value"]]} if isinstance(item.get("value"), list) else {}
    return item | {"metric": f"{{{pairs}}}"} | single
