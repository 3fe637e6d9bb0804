"""Signs of life from long work that has no progress bar, because it runs deep in a call or in another process."""

import logging
import time

from dcvolt_gym.support.paths import PACKAGE

EVERY_S = 15.0


class Ticker:
    """Logs the line that it is called with, if the work has been silent for a while."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def __call__(self, line: str) -> None:
        if time.monotonic() - self._last >= EVERY_S:
            self._last = time.monotonic()
            logging.getLogger(PACKAGE.name).warning(line)
