"""Dates and times of day, as seconds."""

import re

import numpy as np
import polars as pl

from dcvolt_gym.support.arrays import Floats

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
STAMP_IN_TEXT = (
    rf"\d{{4}}[-/]\d\d[-/]\d\d[T _]{_CLOCK}(?:Z|[-+]\d\d:?\d\d)?"
    rf"|\b\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)? {_CLOCK}(?: [AP]M)?"
    rf"|[A-Z][a-z]{{2}} {_MONTH} +\d\d? {_CLOCK}(?: [AP]M)?(?: [A-Z]{{3,4}})? \d{{4}}"
)
EPOCH_IN_TEXT = r"[1-3]\d{9}(?:\d{3}){0,3}(?:\.\d+)?"
# A line that holds only the output of `date`, perhaps as a comment or between dashes.
STAMP_LINE = rf"^[#=\-\[\s]*({STAMP_IN_TEXT}|{EPOCH_IN_TEXT})[=\-\]\s]*$"

# Each form of date, and the formats that it may stand for, with `-` for its separator.
_DATES = {
    r"\d{4}([-/.])\d\d?\1\d\d?": ("%Y-%m-%d",),
    r"\d\d?([-/.])\d\d?\1\d{4}": ("%d-%m-%Y", "%m-%d-%Y"),
    r"\d\d?([-/.])\d\d?\1\d\d": ("%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    r"(?:19|20)\d\d()[01]\d[0-3]\d": ("%Y-%m-%d",),
    rf"\d\d?([- /]){_MONTH}\1\d{{4}}": ("%d-%b-%Y",),
    rf"{_MONTH}( +)\d\d?, \d{{4}}": ("%b %d, %Y",),
}
_TIME = r"\d\d?(?P<colon>[:-])\d\d(?P<seconds>[:-]\d\d(?:[.,]\d+)?)?(?P<half> ?[AP]M)?"
_ZONE = r"(?P<offset> ?(?:Z|[-+]\d\d(?::?\d\d)?))?(?P<zone> [A-Z]{3,4})?"
_DATE_AND_TIME = re.compile(rf"(?P<date>.{{6,13}}?)(?P<gap>[T_-]|,? +| @ ){_TIME}{_ZONE}", re.IGNORECASE)
_UNIX_DATE = re.compile(rf"[A-Z]{{3}} {_MONTH} +\d\d? {_TIME}{_ZONE} \d{{4}}", re.IGNORECASE)
_COMPACT = re.compile(r"20\d\d[01]\d[0-3]\d([T_-]?)[0-2]\d[0-5]\d[0-5]\d(?:\.\d+)?")
# A time of day, or a span of time, which pandas and Python begin with its days.
_TIME_OF_DAY = r"^(?:(\d{1,5})[\s_]days?,?[\s_])?(?:(\d{1,4}):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([AaPp][Mm])?$"
_FORMS_TRIED = 12


def is_stamp(cell: str) -> bool:
    return len(cell) < 50 and (is_time_of_day(cell) or bool(_formats(cell)))


def is_time_of_day(cell: str) -> bool:
    return bool(re.match(_TIME_OF_DAY, cell, re.ASCII))


def has_offset(cell: str) -> bool:
    """Whether a stamp says how far it is from UTC."""
    return any("%#z" in form or "UTC" in form for form in _formats(cell))


def is_date(cell: str) -> bool:
    return any(re.fullmatch(form, cell, re.IGNORECASE) for form in _DATES)


def parse_dates(cells: pl.Series, sample: list[str]) -> Floats:
    """Return seconds since 1970, NaN for what is no date. Forms may mix, as when whole seconds lose their '.0'."""
    if any(re.search(r":\d\d,\d", cell) for cell in sample):
        cells = cells.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    if any(cell.islower() for cell in sample):
        cells = cells.str.to_uppercase()
        sample = [cell.upper() for cell in sample]
    seconds = np.full(len(cells), np.nan)
    rows, tried = np.arange(len(cells)), set[tuple[str, ...]]()
    while len(rows) and len(tried) < _FORMS_TRIED:
        formats = next((found for found in map(_formats, sample) if found and found not in tried), None)
        if formats is None:
            break
        tried.add(formats)
        # Day and month in the wrong order either fail or stretch a night into a month.
        parsed = min((_parse(cells, form) for form in formats), key=_failures_and_span)
        seconds[rows] = parsed
        failed = np.isnan(parsed)
        rows, cells = rows[failed], cells.filter(failed)
        sample = cells.drop_nulls().unique(maintain_order=True).head(200).to_list()
    return seconds


def parse_times_of_day(cells: pl.Series, *, minutes_first: bool) -> Floats:
    """Return seconds since the first midnight. With `minutes_first`, 12:34 is minutes and seconds, and wraps."""
    parts = cells.str.extract_groups(_TIME_OF_DAY).struct.unnest()
    days, hours, minutes, seconds = (
        parts[:, index].str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy() for index in range(4)
    )
    short = np.isnan(hours)
    if minutes_first:
        hours = np.where(short, 0, hours)
    else:
        hours, minutes, seconds = np.where(short, [minutes, seconds, 0 * seconds], [hours, minutes, seconds])
    half = parts[:, 4].str.to_lowercase().fill_null("")
    hours = np.where((half == "").to_numpy(), hours, hours % 12 + 12 * (half == "pm").to_numpy())
    clock: Floats = 86_400 * np.nan_to_num(days) + 3600 * hours + 60 * minutes + seconds
    known = ~np.isnan(clock)
    turn = 3600 if minutes_first and short.all() else 86_400
    if known.any() and clock[known].max() < turn:
        clock[known] = np.unwrap(clock[known], period=turn)
    return clock


def _formats(cell: str) -> tuple[str, ...]:
    if not cell.isascii():
        return ()
    if compact := _COMPACT.fullmatch(cell):
        return (f"%Y%m%d{compact[1]}%H%M%S%.f",)
    if match := _UNIX_DATE.fullmatch(cell):
        return (f"%a %b %e {_time_format(match)} %Y",)
    if match := _DATE_AND_TIME.fullmatch(cell):
        for form, formats in _DATES.items():
            if date := re.fullmatch(form, match["date"], re.IGNORECASE):
                return tuple(each.replace("-", date[1]) + match["gap"] + _time_format(match) for each in formats)
    return ()


def _time_format(match: re.Match[str]) -> str:
    decimals = len(match["seconds"] or "") - len(":00.")
    fraction = f"%.{decimals}f" if decimals in (3, 6, 9) else "%.f"  # Polars reads fixed widths faster
    parts = ["%I" if match["half"] else "%H", "%M", *([f"%S{fraction}"] if match["seconds"] else [])]
    half = re.sub(r"\S+", "%p", match["half"] or "")
    offset = re.sub(r"\S+", "%#z", match["offset"] or "")
    return match["colon"].join(parts) + half + offset + (match["zone"] or "")


def _parse(cells: pl.Series, form: str) -> Floats:
    microseconds = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False).dt.epoch("us")
    return np.asarray(microseconds.to_numpy() / 1e6)


def _failures_and_span(seconds: Floats) -> tuple[int, float]:
    known = seconds[~np.isnan(seconds)]
    return len(seconds) - len(known), float(np.ptp(known)) if len(known) else 0.0
