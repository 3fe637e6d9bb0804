"""How the package tells a user that something is wrong, or worth knowing."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

FAULTS_SHOWN = 20


class InputError(ValueError):
    """Something that the user supplied cannot be used. The message names the cause and the mend.

    >>> try:
    ...     dcvolt_gym.load_scenario("Overswong")
    ... except dcvolt_gym.InputError as error:
    ...     print(error)
    There is no task or scenario file 'Overswong'. Did you mean 'Overswing'?
    """


class Notice(UserWarning):
    """The input was used, in a way that the user should know about. It is issued as a warning.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=dcvolt_gym.Notice):
    ...     feeder = dcvolt_gym.read_feeder("case33bw", slack_bus=2)
    """


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


def raise_faults(subject: str, faults: Sequence[str]) -> None:
    """Raise one error that lists all of `faults`, if there are any."""
    if len(faults) == 1:
        raise InputError(f"{subject}: {faults[0]}")
    if faults:
        lines = [f"  - {fault}" for fault in faults[:FAULTS_SHOWN]]
        if len(faults) > FAULTS_SHOWN:
            lines.append(f"  - and {len(faults) - FAULTS_SHOWN} more")
        raise InputError("\n".join([f"{subject} has {len(faults)} faults:", *lines]))


def suggest(word: str, choices: Iterable[str]) -> str:
    """Write a sentence that offers the nearest of `choices`, or all of them if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}."
