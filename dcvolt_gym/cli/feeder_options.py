"""The feeder reader's options, declared once for every command that reads a feeder."""

from pathlib import Path
from typing import Any

from dcvolt_gym.cli.option_groups import Option, option_group

FeederArguments = dict[str, Any]

_OPTIONS: dict[str, Option] = {
    "lines": (Path, "--lines", "FILE", "The line table that goes with a bus table."),
    "base_kv": (float, "--base-kv", "KV", "The line-to-line voltage, for tables that give ohms."),
    "frequency_hz": (float, "--frequency-hz", "HZ", "The frequency, for tables that give capacitance."),
    "base_mva": (float, "--base-mva", "MVA", "The power base of gains (10) and of per-unit columns."),
    "slack_bus": (str, "--slack-bus", "BUS", "The substation, in place of the file's own."),
    "slack_voltage": (float, "--slack-voltage", "PU", "The substation's voltage in p.u."),
    "short_circuit_mva": (float, "--short-circuit-mva", "MVA", "The fault level behind each substation (infinite)."),
    "x_over_r": (float, "--x-over-r", "RATIO", "X over R of that source impedance (10)."),
    "ignore": (
        list[str],
        "--ignore",
        "KIND",
        "Make an approximation, such as islands or line-charging. Repeat for several.",
    ),
}

with_feeder_options = option_group("options", _OPTIONS)


def reader_keywords(options: FeederArguments) -> dict[str, Any]:
    """Turn the options into keywords of `read_feeder`. Each `--ignore` may list several kinds with commas."""
    keywords = options | {"ignore": ",".join(options.get("ignore", ())) or None}
    return {name: value for name, value in keywords.items() if value is not None}
