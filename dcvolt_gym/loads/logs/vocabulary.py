"""What the name of a column or of a metric says about it."""

import re

WATTS = {"uW": 1e-6, "mW": 1e-3, "W": 1.0, "kW": 1e3, "MW": 1e6}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
MILLI_OR_MEGA = "mw"  # in a name written all in one case


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _spellings(**units: str) -> dict[str, str]:
    return {spelling: unit for unit, spellings in units.items() for spelling in spellings.split()}


_POWER_UNITS = _spellings(
    uW="uw microwatt microwatts",
    mW="milliwatt milliwatts mwatt mwatts",
    W="w watt watts",
    kW="kw kilowatt kilowatts kwatt kwatts",
    MW="megawatt megawatts",
    mw="mw",
)
_TIME_UNITS = _spellings(
    ns="ns nsec nanos nanoseconds",
    us="us usec micros microseconds",
    ms="ms msec millis milliseconds",
    s="s sec secs second seconds",
    min="min mins minute minutes",
    h="h hr hrs hour hours",
    d="days",
)
_POWER = _set("power pwr pow wattage powerdraw powerusage gpupower leistung puissance potencia")
_MAYBE_POWER = _set("p dp load demand draw consumption value reading")
_NOT_A_READING = _set(
    "limit limits lim cap capacity pwrcap powercap powerlimit max maximum min minimum peak tdp default enforced budget "
    "rated threshold setpoint target headroom std stddev state status mode management violation pviol throttle reasons "
    "factor reactive apparent efficiency per count samples"
)
_OTHER_QUANTITY = _set(
    "% percent pct percentage util utilization utilisation energy j mj joules wh kwh mwh temp temperature c celsius "
    "clock clocks mhz hz fan rpm mib mb gb gib bytes voltage volts v mv amps va kva var kvar mvar loss"
)
_TIME = _set("time timestamp timestamps t ts date datetime stamp epoch unix unixtime elapsed runtime walltime zeit")
_TIME_QUALIFIERS = _set("utc iso local wall relative rel process sample unixtime since start yyyymmdd hh mm ss")
_DURATION = _set("step reading duration latency delta interval period iter iteration batch compute")
_DEVICE = _set(
    "gpu gpus gpuid device dev card index idx id uuid host hostname node nodename server machine instance entity "
    "serial pci bus bdf minor rank socket psu pdu outlet rack accelerator chip meter sensor channel"
)
_DEVICE_QUALIFIERS = _set("name number num no local metadata labels tags metric")
_TOTAL = _set("total sum all overall aggregate sys system node chassis platform")
_SUMMARY = _set("total totals sum all overall average avg mean min max")
_LETTERS = frozenset("abcdefgh")
_HOST = _set("host hostname node nodename server machine instance")
_INSTANT = _set("instant instantaneous current")


def split_run(name: str) -> tuple[str, str]:
    """'run-3 - system/gpu.0.powerWatts' as the run and the metric. A run's name says nothing about the metric."""
    run, _, metric = name.rpartition(" - ")
    return (run, metric) if re.search(r"[./]", metric) else ("", name)


def words(name: str) -> list[str]:
    """'gpu.0.powerWatts{job="a"}' as ['gpu', '0', 'power', 'watts']."""
    name = split_run(re.sub(r"\{.*\}", "", name) or name)[1]
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W\d_]+|\d+|%", name.lower())


def power_unit(name: str) -> str | None:
    """A key of WATTS, MILLI_OR_MEGA, or None."""
    joined = re.sub(r"\b(micro|milli|kilo|mega) ", r"\1", " ".join(words(name)))
    unit = next((_POWER_UNITS[word] for word in reversed(joined.split()) if word in _POWER_UNITS), None)
    if unit == MILLI_OR_MEGA:
        return "mW" if "mW" in name else "MW" if "MW" in name and not name.isupper() else unit
    return unit


def is_power_unit(text: str) -> bool:
    return text.strip("[]() ").lower() in _POWER_UNITS


def time_unit(name: str) -> str | None:
    return next((_TIME_UNITS[word] for word in reversed(words(name)) if word in _TIME_UNITS), None)


def rules_out_power(name: str) -> bool:
    """Whether the name is that of a limit, a statistic or another quantity."""
    said = set(words(name))
    if said & _POWER:
        said.discard("c")  # the third phase or supply
    return bool(said & _NOT_A_READING or (said & _OTHER_QUANTITY and not (said & _POWER and power_unit(name))))


def names_power(name: str) -> bool:
    return bool(_POWER.intersection(words(name)) or power_unit(name)) and not rules_out_power(name)


def may_name_power(name: str) -> bool:
    return bool(_MAYBE_POWER.intersection(words(name))) and not rules_out_power(name)


def names_value(name: str) -> bool:
    return words(name) in (["value"], ["val"], ["reading"], ["metric", "value"])


def names_time(name: str) -> bool:
    said = set(words(name))
    return bool(said & _TIME and not said & _DURATION) or (len(said) == 1 and said <= _TIME_UNITS.keys())


def names_only_time(name: str) -> bool:
    return names_time(name) and set(words(name)) <= _TIME | _TIME_QUALIFIERS | _TIME_UNITS.keys()


def names_device(name: str) -> bool:
    said = set(words(name))
    return bool(said & _DEVICE) and said <= _DEVICE | _DEVICE_QUALIFIERS


def names_host(name: str) -> bool:
    return bool(_HOST.intersection(words(name)))


def names_total(name: str) -> bool:
    said = words(name)
    return bool(_TOTAL.intersection(said)) and not any(word.isdigit() for word in said)


def names_summary(label: str) -> bool:
    """Whether a row with this device label sums up other rows."""
    said = set(words(label))
    return bool(said & _SUMMARY) and said <= _SUMMARY | _DEVICE


def names_instant(name: str) -> bool:
    return bool(_INSTANT.intersection(words(name)))


def family(name: str) -> tuple[str, ...]:
    """The words that like columns of different devices share: all but their numbers, letters and UUIDs."""
    name = re.sub(r"[0-9a-f]{8}(-[0-9a-f]{4,12})+", "0", name, flags=re.IGNORECASE)
    # A number that is an averaging time or a percentile tells two measures of one device apart.
    name = re.sub(r"(?i)\d+ ?(?:ms|s|min)(?![a-z])|(?<![a-z])p(?:50|9[059])(?!\d)", _spelt_out, name)
    return tuple(word for word in words(name) if not (word.isdigit() or word in _LETTERS or word in _POWER_UNITS))


def _spelt_out(measure: re.Match[str]) -> str:
    return f" of{measure[0].lower().translate(str.maketrans('0123456789', 'abcdefghij'))} "
