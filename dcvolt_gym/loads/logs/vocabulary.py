"""What the name of a column or of a metric says about it."""

import re
from collections.abc import Callable
from functools import lru_cache

WATTS = {"uW": 1e-6, "mW": 1e-3, "W": 1.0, "kW": 1e3, "MW": 1e6}
JOULES = {"uJ": 1e-6, "mJ": 1e-3, "J": 1.0, "kJ": 1e3, "Wh": 3600.0, "kWh": 3.6e6, "MWh": 3.6e9}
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
_ENERGY_UNITS = _spellings(
    uJ="uj microjoule microjoules",
    mJ="mj millijoule millijoules totec",  # TOTEC is dcgmi's name for the counter
    J="j joule joules",
    kJ="kj kilojoule kilojoules",
    Wh="wh watthour watthours",
    kWh="kwh kilowatthour kilowatthours",
    MWh="mwh megawatthour megawatthours",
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
_POWER = _set("power pwr pow powinst wattage powerdraw powerusage gpupower leistung puissance potencia")
_MAYBE_POWER = _set("p dp load demand draw consumption value reading")
_NOT_A_READING = _set(
    "limit limits lim cap capacity pwrcap powercap powerlimit max maximum min minimum peak tdp default enforced budget "
    "rated threshold setpoint target headroom std stddev state status mode management violation pviol throttle reasons "
    "factor reactive apparent efficiency per count samples bucket var variance stdev sd "
    "pmlmt eplmt pmmin pmmax pmdef"
)
_OTHER_QUANTITY = _set(
    "% percent pct percentage util utilization utilisation energy j mj joules wh kwh mwh temp temperature c celsius "
    "clock clocks mhz hz fan rpm mib mb gb gib bytes voltage volts v mv amps va kva kvar mvar loss"
)
_TIME = _set("time timestamp timestamps t ts date datetime stamp epoch unix unixtime elapsed runtime walltime zeit")
_TIME_QUALIFIERS = _set("utc iso local wall relative rel process sample unixtime since start yyyymmdd hh mm ss")
_DURATION = _set("step reading duration latency delta interval period iter iteration batch compute")
_DEVICE = _set(
    "gpu gpus gpuid device dev card index idx id uuid host hostname node nodename server machine instance entity "
    "serial pci bus bdf minor rank socket psu pdu outlet rack accelerator chip meter sensor channel"
)
_DEVICE_QUALIFIERS = _set("name number num no local metadata labels tags metric")
_TOTAL = _set("total sum all overall aggregate sys system node chassis platform dcmi")
_FEED = _set("inlet main mains incomer")
_ENCLOSURE = _set("node host server rack pdu ups input")
_TENANT = _set("pod container namespace pid process user mig gi ci vgpu")
_VALUE = _set("value values val reading")
_METRIC = _set("metric field measurement quantity parameter variable")
_STATISTIC = _set("quantile percentile stat statistic aggregation")
_PERCENTILES = {1, 5, 10, 20, 25, 50, 75, 80, 90, 95, 99, 999}
INSTANT = _set("instant instantaneous current powinst")
MEAN = _set("avg average mean")
BESIDE_THE_GPU = _set("module memory mem")  # nvidia-smi also reports a GPU's memory, and the module around it
BOARD = _set("board tbp tgp")  # a whole graphics card
CPU_DOMAINS = _set("package pkg dram ram")  # RAPL counts the memory apart from the package, so they add up
_NOT_ACTIVE = _set("app appt appar apprnt rea reac react reactv rctv")  # short for apparent and reactive
# What takes in what, as patterns for the words of two names.
_NESTED = {
    r"\b(package|pkg)\b": r"^(?!.*\bgpu).*\b(pp|cores?|cor|uncore|gfx|ia|gt)\b",
    r"\bpsys\b": r"\b(package|pkg|dram|ram)\b",
    r"\b(board|tbp|tgp)\b": r"\b(chip|asic|core|memory|vram|mvddc|src|slot|pin)\b",
    r"\b(vdd|pom \d+ v) in\b": r"\b(vdd|pom)",  # a Jetson module's input, and its rails
    r"\bvin sys\b": r"\bvddq\b",
    r"(^|control |system |server )(power|pwr) consum": r"\b(psu?|supply|supplies)\b",
    r"\b(psu?|supply|supplies)\b.* (in|input)\b": r"\b(psu?|supply|supplies)\b.* (out|output)\b",
}
NOT_TYPICAL = 3
_LABEL = re.compile(r"""([A-Za-z_][\w.]*) ?= ?(?:"((?:[^"\\]|\\.)*)"|([^,;\s}]*))""")


def split_run(name: str) -> tuple[str, str]:
    """Split 'run-3 - system/gpu.0.powerWatts' into the run and the metric, about which the run says nothing."""
    run, _, metric = name.rpartition(" - ")
    return (run, metric) if re.search(r"[./]", metric) else ("", name)


def split_labels(name: str) -> tuple[str, dict[str, str]]:
    """Split 'POWER{gpu="0"}' into ('POWER', {'gpu': '0'})."""
    if not (first := re.search(r"\{(?=\}|\s*[\w.]+ ?=)|^(?=[\w.]+=)", name)):
        return name, {}
    labels = {key: quoted or bare for key, quoted, bare in _LABEL.findall(name[first.end() :])}
    return labels.pop("__name__", name[: first.start()].strip()), labels


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name into words: 'gpu.0.powerWatts{job="a"}' gives ('gpu', '0', 'power', 'watts')."""
    name = split_run(split_labels(name)[0] or name)[1]
    name = re.sub(r"(\bkW|^P(?=[abc]))([A-Ca-c])\b", r"\1 \2", name)  # phases
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    # "kW-h" and "watt hours" are one word.
    name = re.sub(r"(?i)(?<![a-z])([km]?w|(?:kilo|mega)?watt)[-_ .*·](?:(h)r?|(hour)s?)(?![a-z\d])", r"\1\2\3", name)
    return tuple(re.findall(r"[^\W\d_]+|\d+|%", name.lower()))


def power_unit(name: str) -> str | None:
    """Return the unit of power in a name: a key of WATTS, MILLI_OR_MEGA, or None."""
    joined = re.sub(r"\b(micro|milli|kilo|mega|k(?= w\b)) ", r"\1", " ".join(words(name)))
    found = [word for word in reversed(joined.split()) if word in _POWER_UNITS]
    unit = _POWER_UNITS[min(found, key="w".__eq__)] if found else None  # in "kW W", W is a phase
    if unit == MILLI_OR_MEGA:
        return "mW" if "mW" in name else "MW" if "MW" in name and not name.isupper() else unit
    return unit


def is_power_unit(text: str) -> bool:
    return text.strip("[]() ").lower() in _POWER_UNITS


def time_unit(name: str) -> str | None:
    return next((_TIME_UNITS[word] for word in reversed(words(name)) if word in _TIME_UNITS), None)


def energy_unit(name: str) -> str | None:
    """Return the unit of energy in a name: a key of JOULES, or None."""
    said = words(name)
    if "total energy consumption" in " ".join(said) and {"dcgm", "nvml"} & set(said):
        return "mJ"
    unit = next((_ENERGY_UNITS[word] for word in reversed(said) if word in _ENERGY_UNITS), None)
    unclear = (unit == "MWh" and "mWh" in name) or (unit == "mJ" and "MJ" in name and not name.isupper())
    return None if unclear or (unit == "J" and power_unit(name)) else unit


def names_energy(name: str) -> bool:
    said = set(words(name))
    is_energy = energy_unit(name) or (said & {"energy", "mwh", "mj"} and not power_unit(name))
    return bool(is_energy) and not said & _NOT_A_READING


def rules_out_power(name: str) -> bool:
    """Whether the name is that of a limit, a statistic or another quantity."""
    said = set(words(name))
    if power_unit(name):  # so a letter is a phase or a supply
        said -= {"c", "v", "j", "energy"}
    elif said & _POWER:
        said.discard("c")
    other = said & _OTHER_QUANTITY and not (said & _POWER and power_unit(name))
    # A path may begin with power and end in something else, as PowerControl.MemberId does.
    is_label = re.search(r"\b(id|index|interval( in\w+)?)$", " ".join(words(name))) and not power_unit(name)
    return bool(said & _NOT_A_READING or other or is_label or energy_unit(name))


def not_active(names: list[str]) -> set[str]:
    """Return the names that are short for apparent or reactive power. Beside Q, S is apparent power and no phase."""
    marks = _NOT_ACTIVE | ({"q", "s"} if any("q" in words(name) and not quantiles([name]) for name in names) else set())
    return {name for name in names if marks.intersection(words(name))}


def nested(names: list[str]) -> set[str]:
    """Return the names of parts whose power another of the names takes in, as a CPU's package does its cores'."""
    spelt, parts = {name: " ".join(words(name)) for name in names}, set[str]()
    for whole, part in _NESTED.items():
        if wholes := {name for name in spelt if re.search(whole, spelt[name])}:
            parts |= {name for name in spelt.keys() - wholes if re.search(part, spelt[name])}
    return parts


def names_reading(name: str) -> bool:
    return names_power(name) or names_energy(name)


def names_power(name: str) -> bool:
    return bool(_POWER.intersection(words(name)) or power_unit(name)) and not rules_out_power(name)


def may_name_power(name: str) -> bool:
    return bool(_MAYBE_POWER.intersection(words(name))) and not rules_out_power(name)


def names_value(name: str) -> bool:
    said = set(words(name))
    return bool(said & _VALUE) and said <= _VALUE | _set("metric sensor field double float numeric")


def names_metric(name: str) -> bool:
    said = set(words(name))
    return name == "__name__" or (bool(said & _METRIC) and said <= _METRIC | {"name", "id"})


def names_time(name: str) -> bool:
    said = set(words(name))
    return bool(said & _TIME and not said & _DURATION) or (len(said) == 1 and said <= _TIME_UNITS.keys())


def names_only_time(name: str) -> bool:
    return names_time(name) and set(words(name)) <= _TIME | _TIME_QUALIFIERS | _TIME_UNITS.keys()


def names_device(name: str) -> bool:
    said = set(words(name))
    return bool(said & _DEVICE) and said <= _DEVICE | _DEVICE_QUALIFIERS and not names_tenant(name)


def _names_any(keywords: str) -> Callable[[str], bool]:
    return lambda name: not set(keywords.split()).isdisjoint(words(name))


names_host = _names_any("host hostname node nodename server machine instance")
names_activity = _names_any("phase stage step event state status mode op tag label action pstate")
names_run = _names_any("run trial experiment attempt seed")
names_reporter = _names_any("instance rank")  # the program that read a device, which may be the only sign of its node


def names_total(name: str) -> bool:
    said = words(name)
    return bool((_TOTAL | _FEED).intersection(said)) and not any(word.isdigit() for word in said)


def names_whole(label: str) -> bool:
    """Whether a device with this label takes in others, like "Total", "Inlet 1" or "Rack" with no number."""
    said = {word for word in words(label) if word not in _POWER_UNITS} - _POWER - _MAYBE_POWER - {"active"}
    whole = _FEED | (_TOTAL - {"node"}) | {"totals"}
    unnumbered = {word for word in said if not word.isdigit()}
    return bool(said) and (said <= _ENCLOSURE or (bool(said & whole) and unnumbered <= whole | _DEVICE | _ENCLOSURE))


def names_tenant(name: str) -> bool:
    """Whether a label names a user or a slice of a device, like `pod` or `GPU_I_ID`."""
    said = words(name)
    is_slice = re.search(r"\b(gpu i|gpu instance|compute instance)\b", " ".join(said))
    return bool(is_slice or _TENANT.intersection(said)) and not names_reading(name)


def names_slice(label: str) -> bool:
    return bool(re.search(r"\b(gpu-c?i|mig)(?![a-z])", label))


def names_statistic(name: str) -> bool:
    return bool(words(name)) and set(words(name)) <= _STATISTIC


def names_one_gpu(metric: str, labels: dict[str, str]) -> bool:
    own = words(metric)
    return any("gpu" in words(key) for key in labels) or ("gpu" in own and any(word.isdigit() for word in own))


def statistic_rank(key: str, label: str) -> int:
    """Rank a label: 0 for a device's readings, 1 for a mean, 2 for a median, NOT_TYPICAL for limits and the rest."""
    said = set(words(label)) - _DEVICE - _POWER - _POWER_UNITS.keys()
    if key == "metric" or names_host(key) or not said:
        return 0
    if said <= MEAN:
        return 1
    if said == {"median"} or (names_statistic(key) and label in ("0.5", "0.50", "50", "p50", "q50")):
        return 2
    return NOT_TYPICAL if said <= _NOT_A_READING or (names_statistic(key) and not said <= INSTANT) else 0


def quantiles(names: list[str]) -> dict[str, int]:
    """Return the percentile of each name that is one. Among P1, P2 and so on up to P25, none is."""
    pattern = r"(?<![a-z])(p|q|quantile|percentile|pctl?)[ _]?(?:0\.)?(\d+)|(\d+)(?:th|[ _]?(?:percentile|pctl))"
    found = {name: match for name in names if (match := re.search(pattern, split_labels(name)[0].lower()))}
    numbers = {
        name: int(match[2] or match[3]) * (10 if re.search(r"0\.\d$", match[0]) else 1) for name, match in found.items()
    }
    ports = [numbers[name] for name, match in found.items() if match[1] == "p"]
    are_ports = not (set(ports) <= _PERCENTILES and max(ports, default=0) >= 25)
    return {name: number for name, number in numbers.items() if not (are_ports and found[name][1] == "p")}


def is_next_letter(name: str, others: list[str]) -> bool:
    """Whether `name` follows one of `others` as "Hall C" follows "Hall B"."""
    said = words(name)
    earlier = ((*said[:at], chr(ord(w) - 1), *said[at + 1 :]) for at, w in enumerate(said) if w in ("c", "j", "v"))
    return any(each in map(words, others) for each in earlier)


def family(name: str) -> tuple[str, ...]:
    """Return the words that like metrics of different devices share: all but their numbers, letters and UUIDs."""
    # A number that is an averaging time tells two measures of one device apart.
    as_letters = str.maketrans("0123456789", "abcdefghij")
    name = re.sub(r"(?i)\d+ ?(?:ms|s|min)(?![a-z])", lambda time: f" of{time[0].lower().translate(as_letters)} ", name)
    return tuple(word for word in shape(name).split() if word != "#" and word not in _POWER_UNITS)


def shape(name: str) -> str:
    """Return the words of a name, with # for each number, lone letter, phase or UUID."""
    name = re.sub(r"[0-9a-f]{8}(-[0-9a-f]{4,12})+", "0", name, flags=re.IGNORECASE)
    said = words(re.sub(r"^-(?=\d)", "minus ", name))
    return " ".join("#" if re.fullmatch(r"\d+|[a-vx-z]|[abc]n", word) else word for word in said)
