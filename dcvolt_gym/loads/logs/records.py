"""Logs that name each value where it stands: JSON lines such as MLLOG, `key=value` pairs and `name: value` listings."""

import json
import re
from collections import Counter
from collections.abc import Iterator

import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.report import Report, counted
from dcvolt_gym.loads.logs.sheet import LINE, SAMPLE_ROWS, Column, Sheet, lines_of
from dcvolt_gym.loads.logs.stamps import STAMP_IN_TEXT

_JSON_LINE = r'^[^{",;]{0,80}(\{\s*".*\}),?\s*$'
_VALUE = r"(?P<value>-?\d[\d.]*(?:[eE][-+]?\d+)?(?: ?[A-Za-z]+)?|N/A)"
_LISTED = rf"^\s*(?P<name>\w+\{{.*\}} |[^#\s][^,;=]{{0,200}}?[:=])\s*{_VALUE}(?: (?P<time>\d{{10,}}))?\s*$"
_PAIR = r"(?:^|[\s,;])({key})=([^\s,;]+(?: [umkM]?W\b)?)"
_DEVICE_HEADING = r"^\s*(GPU:? [\w:.]+)\s*$"
_DEEPEST = 4


def is_json(head: str) -> bool:
    return bool(re.match(r"\s*\[\s*\{", head) or re.search(_JSON_LINE.replace("[^{", "[^\\n{"), head, re.MULTILINE))


def is_listing(head: str) -> bool:
    names = Counter(_listed(lines_of(head.encode()))["name"].drop_nulls())
    return any(count > 1 and vocabulary.names_power(name) for name, count in names.items())


def is_pairs(head: str) -> bool:
    """Whether lines hold several `key=value`, as opposed to labels in braces."""
    lines = [line for line in head.split("\n")[:SAMPLE_ROWS] if line and "{" not in line]
    return 2 * sum(line.count("=") > 1 and "==" not in line for line in lines) > max(len(lines), 2)


def read_pairs(content: bytes) -> Sheet:
    lines = lines_of(content)
    sample = "\n".join(lines.head(SAMPLE_ROWS))
    keys = dict.fromkeys(key for key, _ in re.findall(_PAIR.format(key=r"[A-Za-z][\w.]*"), sample, re.ASCII))
    fields = {key: lines.str.extract(_PAIR.format(key=re.escape(key)), 2) for key in keys if key != LINE}
    frame = pl.DataFrame({"time stamp": lines.str.extract(f"({STAMP_IN_TEXT})"), **fields})
    return Sheet.from_frame(frame.with_row_index(LINE, 1))


def read_json(content: bytes, report: Report) -> Sheet:
    lines = _lines_of_array(content, report) if re.match(rb"\s*\[\s*\{", content) else lines_of(content)
    frame = lines.str.extract(_JSON_LINE).alias("text").to_frame().with_row_index(LINE, 1).drop_nulls()
    texts = frame["text"]
    sample = [_fields(text) for text in (*texts[:SAMPLE_ROWS], *texts[SAMPLE_ROWS:].tail(SAMPLE_ROWS))]
    paths = list(dict.fromkeys(path for record in sample for path in record))
    columns = [
        Column(index, ".".join(path), [record.get(path, "") for record in sample]) for index, path in enumerate(paths)
    ]

    def load(wanted: list[Column]) -> pl.DataFrame:
        # Python writes NaN, and people a last comma, neither of which is JSON.
        text = texts.str.replace_all(r":\s*-?(NaN|Infinity)\b", ": null").str.replace_all(r",\s*\}", "}")
        whole = frame[LINE].filter(text.str.json_path_match("$").is_not_null())
        if broken := lines.str.contains(r'\{\s*"').sum() - len(whole):
            report.warn(f"Left out {counted(int(broken), 'line')} of cut or invalid JSON.")
        queries = {column.key: "$" + "".join(f"['{key}']" for key in paths[column.index]) for column in wanted}
        return frame.select(LINE, **{key: text.str.json_path_match(query) for key, query in queries.items()})

    return Sheet(columns, load)


def read_listing(content: bytes) -> Sheet:
    lines = lines_of(content)
    frame = _listed(lines).with_columns(
        heading=lines.str.extract(f"({STAMP_IN_TEXT})"),
        device=lines.str.extract(_DEVICE_HEADING).forward_fill(),
    )
    frame = frame.with_row_index(LINE, 1)
    names = [name for name in frame["name"].drop_nulls().unique() if vocabulary.names_power(name)]
    is_reading = pl.col("name").is_in(names)
    # ipmitool prints the time below the reading; other tools, above it.
    stamps_follow = frame.filter(is_reading | pl.col("heading").is_not_null())["heading"][0] is None
    stamp = pl.col("heading").fill_null(strategy="backward" if stamps_follow else "forward")
    frame = frame.with_columns(time=pl.coalesce("time", stamp)).filter(is_reading)
    return Sheet.from_frame(frame.select(LINE, "time", "device", "name", "value"))


def _listed(lines: pl.Series) -> pl.DataFrame:
    frame = lines.str.replace(STAMP_IN_TEXT, "").str.extract_groups(_LISTED).struct.unnest()
    name = pl.col("name").str.strip_chars(":= \t").str.replace_all(r"\s+", " ")
    # In 'power: 70 sm: 98' the last number is not the power.
    return frame.with_columns(pl.when(~name.str.contains(r"(?i)(power|pwr|watt)[^:{]*: ?\d")).then(name))


def _lines_of_array(content: bytes, report: Report) -> pl.Series:
    try:
        return pl.Series([json.dumps(record) for record in json.loads(content)], dtype=pl.String)
    except (ValueError, RecursionError) as error:
        raise report.error(f"it is not valid JSON ({error}). Mend it, or write one object to a line.") from error


def _fields(text: str) -> dict[tuple[str, ...], str]:
    try:
        return dict(_flatten(json.loads(text), ()))
    except (ValueError, RecursionError):
        return {}


def _flatten(value: object, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, dict) and len(path) < _DEEPEST:
        for key, inner in value.items():
            if re.fullmatch(r"[\w ./:%()\[\]-]+", key):
                yield from _flatten(inner, (*path, key))
    elif isinstance(value, str | int | float):
        yield path, str(value)
