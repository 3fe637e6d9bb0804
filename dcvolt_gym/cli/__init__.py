"""The `dcvolt` command. Each command parses, calls and prints, and imports what it calls only when it runs."""

import errno
import sys
import warnings
from typing import NoReturn

from dcvolt_gym.support.errors import InputError, Notice


def main() -> None:
    from dcvolt_gym.cli.app import app
    from dcvolt_gym.cli.output import own_standard_output, show_warning

    warnings.showwarning = show_warning
    warnings.simplefilter("always", Notice)
    try:
        with own_standard_output():
            app(prog_name="dcvolt")
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory for this. Use fewer envs, episodes or --jobs, or a shorter duration.")
    except BrokenPipeError:  # the reader has seen enough
        sys.exit(1)
    except OSError as error:
        if error.filename is not None:
            _fail(f"Cannot use {error.filename}: {error.strerror}. Check the path, or choose another place.")
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            _fail(f"Cannot write the output: {error.strerror}. Make room, or send it elsewhere.")
        raise


def _fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
