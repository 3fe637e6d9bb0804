"""The fields of a scenario that name other files. Each is read when the scenario is built, so a scenario is data."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, InstanceOf, ValidationInfo

from dcvolt_gym.grid.feeder import Feeder, Grid
from dcvolt_gym.grid.generated.family import Family
from dcvolt_gym.grid.network.model import Network
from dcvolt_gym.grid.radial.case33bw import NAME
from dcvolt_gym.grid.readers import read_feeder
from dcvolt_gym.grid.readers.options import FeederOptions
from dcvolt_gym.loads.logs import read_trace
from dcvolt_gym.loads.logs.options import LogOptions
from dcvolt_gym.loads.profile import Profile, load_profile, profile_names
from dcvolt_gym.loads.trace import Trace
from dcvolt_gym.support.errors import InputError
from dcvolt_gym.support.settings import Settings, path_in_file, validate


class FeederTable(FeederOptions):
    file: str | Path = NAME


class TraceTable(LogOptions):
    file: str | Path | list[str | Path]  # several are summed on their clocks


class GeneratedTable(Settings):
    generated: Family


def is_generated(table: Any) -> bool:
    return isinstance(table, dict) and "generated" in table


def _feeder(value: Any, info: ValidationInfo) -> Grid | Family:
    if isinstance(value, Grid | Family):
        return value
    if is_generated(value):
        return validate(GeneratedTable, value, "its table").generated
    if hasattr(value, "ext_grid"):  # a pandapower network, which is a dict too
        return read_feeder(value)
    table = validate(FeederTable, _as_table(value), "its table")
    options = table.model_dump(exclude={"file"})
    if table.lines is not None:
        options["lines"] = path_in_file(_as_table(value)["lines"], info)
    source = NAME if table.file == NAME else path_in_file(table.file, info)
    return read_feeder(source, **options)


def _trace(value: Any, info: ValidationInfo) -> Trace | None:
    if value is None or isinstance(value, Trace):
        return value
    table = validate(TraceTable, {"file": value} if isinstance(value, list | tuple) else _as_table(value), "its table")
    files = table.file if isinstance(table.file, list) else [table.file]
    return read_trace([path_in_file(file, info) for file in files], **table.model_dump(exclude={"file"}))


def _profiles(value: Any, info: ValidationInfo) -> list[Any]:
    def load(source: Any) -> Any:
        if not isinstance(source, str | Path):
            return source
        return load_profile(source if str(source).lower() in profile_names() else path_in_file(source, info))

    return [load(source) for source in (value if isinstance(value, list | tuple) else [value])]


def _as_table(value: Any) -> dict[str, Any]:
    if isinstance(value, str | Path):
        return {"file": value}
    if not isinstance(value, dict):
        raise InputError("give a file's path in quotes, or a table with a 'file' key.")
    return value


FeederField = Annotated[InstanceOf[Feeder] | InstanceOf[Network] | InstanceOf[Family], BeforeValidator(_feeder)]
TraceField = Annotated[InstanceOf[Trace] | None, BeforeValidator(_trace)]
ProfilesField = Annotated[tuple[Profile, ...], BeforeValidator(_profiles)]
