"""Versioned TOML settings (scenarios, profiles, recipes), validated with every fault named at once."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import InputError, raise_faults, suggest
from dcvolt_gym.support.reading import read_text

_ELSEWHERE = "A power log goes with --trace, and a feeder into a scenario file (see `dcvolt init`)."

Model = TypeVar("Model", bound=BaseModel)
Number = TypeVar("Number")


class Settings(BaseModel):
    """Frozen data that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _as_pair(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("give one number, or a range as [lowest, highest].")
    return value if isinstance(value, list | tuple) else (value, value)


def _in_order(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"the range runs backwards. Write it as [{pair[1]:g}, {pair[0]:g}].")
    return pair


LARGEST = 1e9  # beyond any setting's meaning, and small enough that no product of settings overflows
Positive = Annotated[float, Field(ge=1 / LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Share = Annotated[float, Field(ge=0, le=1)]
# One number, or [lowest, highest] for a value that is drawn from that range.
Range = Annotated[tuple[Number, Number], BeforeValidator(_as_pair), AfterValidator(_in_order)]
Span = Range[NonNegative]
PositiveSpan = Range[Positive]
AnyCase = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


def path_in_file(written: str | Path, info: ValidationInfo) -> Path:
    """Resolve a path that a settings file gives: relative to that file, and with either kind of slash."""
    if isinstance(written, Path) or not info.context:
        return Path(written)
    folder: Path = info.context["folder"]
    return folder / os.path.expanduser(written.replace("\\", "/"))  # noqa: PTH111 (Path's form raises on "~x")


def read_toml(path: Path, kind: str, newest_version: int) -> dict[str, Any]:
    """Read the table in a file of some `kind`, and check and remove its `version` key."""
    text = read_text(path, limits.SETTINGS_BYTES).replace("\u00a0", " ")  # as pasted from a web page
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path} is no {kind} file, which is TOML ({error}). {_ELSEWHERE}") from error
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_mend(text)}") from error
    version = table.pop("version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: a {kind} file needs the line 'version = {newest_version}' at its top.")
    if version > newest_version:
        raise InputError(f"{path} is a version {version} {kind} file, newer than this release. Upgrade dcvolt-gym.")
    return table


def validate(model: type[Model], table: Mapping[str, Any], subject: str, folder: Path | None = None) -> Model:
    """Build `model` from `table`, or raise one error that names every wrong field."""
    try:
        return model.model_validate(table, context={"folder": folder} if folder else None)
    except ValidationError as error:
        faults = [fault for fault in error.errors() if not _is_echo(fault, error.errors())]
        raise_faults(subject, list(dict.fromkeys(_describe(model, fault) for fault in faults)))
        raise


def _is_echo(fault: Mapping[str, Any], faults: Iterable[Mapping[str, Any]]) -> bool:
    """Pydantic drops a list's faulty items, and then finds the list too short."""
    place = fault["loc"]
    return fault["type"] == "too_short" and any(other["loc"][: len(place)] == place != other["loc"] for other in faults)


def _toml_mend(text: str) -> str:
    if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
        return 'Replace its curly quotes with straight ones (").'
    if "\\" in text:
        return "Write paths with forward slashes, or between single quotes."
    return "Mend that line: text goes between double quotes, and decimals take a point."


def _describe(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    location = fault["loc"]
    field = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f"unknown key '{field}'. {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    if fault["type"] == "missing":
        return f"'{field}' is missing. Add it."
    if fault["type"] == "value_error":
        return f"{field}: {fault['ctx']['error']}" if field else str(fault["ctx"]["error"])
    message = fault["msg"].replace("Input should", "it should").replace("tuple", "list")
    return f"{field} is {repr(fault['input'])[:60]}, but {message[0].lower()}{message[1:]}."


def _keys_at(model: type[BaseModel], location: tuple[str | int, ...]) -> list[str]:
    for part in location:
        if isinstance(part, str) and part in model.model_fields:
            model = _model_within(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)
