"""Text that names each value where it stands: Prometheus, InfluxDB, `key=value`, `name: value` and screens."""

import re
from collections import Counter

import polars as pl

from dcvolt_gym.loads.logs import vocabulary
from dcvolt_gym.loads.logs.text_table import LINE, SAMPLE_ROWS, TextTable, lines_of, sample_of
from dcvolt_gym.loads.logs.timestamps import EPOCH_IN_TEXT, STAMP_IN_TEXT, STAMP_LINE

_VALUE = r"(?P<value>[-+]?\d[\d.]*(?:[eE][-+]?\d+)?(?: ?[A-Za-z]+)?|N/A|NaN)"
_LEADING_EPOCH = rf"^\[?({EPOCH_IN_TEXT})\]?:? +"
_SCRAPED = rf"^\W*(?P<metric>[A-Za-z_][\w:.]*(?:\{{.*\}})?) +{_VALUE}(?: +(?P<time>{EPOCH_IN_TEXT}))?\s*$"
_LISTED = rf"^(?P<indent>\s*)(?P<metric>[^#\s][^,;=]{{0,200}}?[:=])\s*{_VALUE}(?: (?P<time>{EPOCH_IN_TEXT}))?\s*$"
_DEVICE_HEADING = r"^\s*(GPU:? [\w:.]*\d[\w:.]*)\s*$"
_SECTION = r"^(?P<margin>\s*)(?P<section>[A-Za-z][A-Za-z ]*):?\s*$"
_PAIR = r'(?:^|[\s,;])({key})=("[^"]*"|[^\s,;]+(?: [umkM]?W\b)?)'
_RAIL = r"\b([A-Za-z]\w*) (\d+(?:\.\d+)?m?W)/\d\S*"
_BARE_RAIL = r"\b((?:VDD|POM|VIN)_\w+ \d+)/"  # older releases of tegrastats leave out the mW
_INFLUX = r"^(?P<name>[^\s,=#]+)(?P<tags>(?:,[^\s,=]+=[^\s,]+)*) (?P<fields>[^\s,=]+=\S+)(?: (?P<time>\d+))?\s*$"
_SCREEN_POWER = r"\|.*?(\d+(?:\.\d+)? ?W?|N/A|ERR!) +/ +\d+ ?W\b"
_SCREEN_GPU = r"^\s*(?:\| +|\[)(\d+)\]? +[A-Za-z]"


def _head(head: str) -> pl.Series:
    lines = lines_of(head.encode())
    return lines.filter(~lines.str.contains(rf"^\s*(#|$)|{STAMP_LINE}"))


def _repeats_a_reading(names: pl.Series) -> bool:
    return any(count > 1 and vocabulary.names_reading(name) for name, count in Counter(names.drop_nulls()).items())


def _stamps(lines: pl.Series) -> pl.Series:
    """Return the time that each line holds, if any."""
    forms = (f"({STAMP_IN_TEXT})", STAMP_LINE, rf"(?i)^\W*time(?:stamp)?\s*[:=]\s*({EPOCH_IN_TEXT})", _LEADING_EPOCH)
    return pl.select(pl.coalesce([lines.str.extract(form) for form in forms])).to_series()


def _unstamped(lines: pl.Series) -> pl.Series:
    return lines.str.replace(_LEADING_EPOCH, "").str.replace(STAMP_IN_TEXT, "")


def _readings(frame: pl.DataFrame, lines: pl.Series) -> TextTable:
    """Keep the rows of `frame` that have a metric. Those with no time of their own take that of a line nearby."""
    frame = frame.with_columns(stamp=_stamps(lines)).with_row_index(LINE, 1)
    is_reading = pl.col("metric").is_not_null()
    # ipmitool prints the time below the reading; other tools, above it.
    marks = frame.filter(is_reading | pl.col("stamp").is_not_null())["stamp"]
    stamp = pl.col("stamp").fill_null(strategy="backward" if marks[0] is None and marks[-1] else "forward")
    frame = frame.with_columns(time=pl.coalesce(pl.selectors.by_name("time", require_all=False), stamp))
    frame = frame.filter(is_reading)
    columns = [name for name in ("time", "device", "metric", "value") if name in frame.columns]
    return TextTable.from_frame(frame.select(columns), frame[LINE])


def is_screen(head: str) -> bool:
    """Whether the text is the screen of `nvidia-smi` with no query, or of `gpustat`."""
    lines = _head(head)
    return bool(lines.str.contains(_SCREEN_POWER).any() and lines.str.contains(_SCREEN_GPU).any())


def read_screen(content: bytes) -> TextTable:
    lines = lines_of(content).str.replace_all(r"\x1b\[[0-9;]*[A-Za-z]", "")
    value = lines.str.extract(_SCREEN_POWER).str.replace("ERR!", "N/A").str.strip_chars(" W")
    frame = pl.DataFrame({"device": "GPU " + lines.str.extract(_SCREEN_GPU).forward_fill(), "value": value})
    return _readings(frame.with_columns(metric=pl.when(value.is_not_null()).then(pl.lit("Pwr:Usage [W]"))), lines)


def is_scrape(head: str) -> bool:
    """Whether the text is in Prometheus's format, or Graphite's."""
    names = _unstamped(_head(head)).str.extract(_SCRAPED)
    has_marks = "# TYPE " in head or names.str.contains("{", literal=True).any()
    return 2 * names.null_count() < len(names) and bool(has_marks or _repeats_a_reading(names))


def read_scrape(content: bytes) -> TextTable:
    lines = lines_of(content)
    samples = _unstamped(lines).str.replace(r"^#.*", "")
    frame = samples.str.extract_groups(_SCRAPED).struct.unnest()
    # A label may hold a date, which is not the time of the scrape.
    return _readings(frame, lines.str.replace(r"\{.*\}", ""))


def is_listing(head: str) -> bool:
    return _repeats_a_reading(_listed(_head(head))["metric"])


def read_listing(content: bytes) -> TextTable:
    lines = lines_of(content)
    frame = _listed(lines).hstack(lines.str.extract_groups(_SECTION).struct.unnest().fill_null(strategy="forward"))
    names = [name for name in frame["metric"].drop_nulls().unique() if vocabulary.names_reading(name)]
    # nvidia-smi -q has a "Power Draw" under "GPU Power Readings", and others under "GPU Memory ..." and "Module ...".
    section = pl.col("section").str.replace_all(r"(?i)\b(gpu|power|readings)\b", "")
    within = pl.col("margin").str.len_chars() < pl.col("indent").str.len_chars()
    metric = pl.concat_str(pl.when(within).then(section), "metric", separator=" ", ignore_nulls=True)
    frame = frame.with_columns(
        metric=pl.when(pl.col("metric").is_in(names)).then(metric.str.replace_all(" +", " ").str.strip_chars()),
        device=lines.str.extract(_DEVICE_HEADING).forward_fill(),
    )
    return _readings(frame, lines)


def _listed(lines: pl.Series) -> pl.DataFrame:
    frame = _unstamped(lines).str.extract_groups(_LISTED).struct.unnest()
    name = pl.col("metric").str.strip_chars(":= \t").str.replace_all(r"\s+", " ")
    # In 'power: 70 sm: 98' the last number is not the power.
    return frame.with_columns(pl.when(~name.str.contains(r"(?i)(power|pwr|watt)[^:{]*: ?\d")).then(name))


def is_influx(head: str) -> bool:
    points = _points(_head(head))
    named = points["name"].str.contains(r"^[A-Za-z_]") & ((points["tags"] != "") | points["time"].is_not_null())
    return 2 * named.sum() > len(points)


def read_influx(content: bytes) -> TextTable:
    points = _points(lines_of(content))
    fields = _pairs(points["fields"].str.replace_all(r"(=-?\d+)[iu](,|$)", "${1}${2}"))
    measurement = points["name"] + "{" + points["tags"].str.strip_prefix(",") + "}"
    return TextTable.from_frame(pl.DataFrame({**fields, "_time": points["time"], "_measurement": measurement}))


def _points(lines: pl.Series) -> pl.DataFrame:
    plain = lines.str.replace_all(r"\\[ ,=]", "_").str.replace_all(r'="(?:[^"\\]|\\.)*"', "=text")
    return plain.str.extract_groups(_INFLUX).struct.unnest()


def is_pairs(head: str) -> bool:
    """Whether lines hold several `key=value`, as opposed to labels in braces or in one cell of a table."""
    lines = [line for line in _head(head).head(SAMPLE_ROWS) if "{" not in line]
    is_header = lines[1:] and "=" not in lines[0] and any(0 < lines[0].count(d) <= lines[1].count(d) for d in ",;\t")
    paired = sum(line.count("=") > 1 and "==" not in line for line in lines)
    return not is_header and 2 * paired > max(len(lines), 2)


def read_pairs(content: bytes) -> TextTable:
    lines = lines_of(content)
    return TextTable.from_frame(pl.DataFrame({"time stamp": _stamps(lines).forward_fill(), **_pairs(lines)}))


def is_rails(head: str) -> bool:
    """Whether lines hold power rails as tegrastats writes them, each with its reading and then its running mean."""
    lines = _head(head)
    return 2 * lines.str.contains(f"{_RAIL}|{_BARE_RAIL}").sum() > len(lines)


def read_rails(content: bytes) -> TextTable:
    lines = lines_of(content)
    plain = lines.str.to_uppercase().str.replace_all(r"(\d)MW\b", "${1}mW").str.replace_all(_BARE_RAIL, "${1}mW/")
    rails = _pairs(plain.str.replace_all(_RAIL, "${1}=${2}"))
    rails = {name: cells.zip_with(lines == "", cells.fill_null("N/A")) for name, cells in rails.items()}
    return TextTable.from_frame(pl.DataFrame({"time stamp": _stamps(lines).forward_fill(), **rails}))


def _pairs(lines: pl.Series) -> dict[str, pl.Series]:
    sample = "\n".join(sample_of(lines.to_frame()).to_series().drop_nulls())
    keys = dict.fromkeys(key for key, _ in re.findall(_PAIR.format(key=r"[A-Za-z][\w.]*"), sample, re.ASCII))
    return {key: lines.str.extract(_PAIR.format(key=re.escape(key)), 2).str.strip_chars('"') for key in keys}


FORMATS = (
    (is_screen, read_screen),
    (is_rails, read_rails),
    (is_influx, read_influx),
    (is_scrape, read_scrape),
    (is_pairs, read_pairs),
    (is_listing, read_listing),
)
