"""Giving several commands one group of options."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

Command = Callable[..., None]
Option = tuple[Any, str, str | None, str]  # type, flag, metavar and help


def option_group(keyword: str, options: Mapping[str, Option]) -> Callable[[Command], Command]:
    """Make a decorator that replaces a command's `keyword` by `options`. It gets a dict of those that were given."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**arguments: Any) -> None:
            values = {name: arguments.pop(name) for name in options}
            command(**arguments, **{keyword: {name: value for name, value in values.items() if value is not None}})

        signature = inspect.signature(command)
        parameters = [parameter for parameter in signature.parameters.values() if parameter.name != keyword]
        for name, (kind, flag, metavar, description) in options.items():
            annotation: Any = Annotated[kind | None, typer.Option(flag, metavar=metavar, help=description)]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        gathered.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gathered

    return decorate
