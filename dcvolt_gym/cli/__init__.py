"""The `dcvolt` command. Each command parses, calls and prints, and imports what it calls only when it runs."""

import sys
import warnings

from dcvolt_gym.support.errors import InputError, Notice


def main() -> None:
    from dcvolt_gym.cli.app import app
    from dcvolt_gym.cli.output import show_warning

    warnings.showwarning = show_warning
    warnings.simplefilter("always", Notice)
    try:
        app(prog_name="dcvolt")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
