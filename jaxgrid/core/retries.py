"""Working on a file that another process may have open."""

import time
from collections.abc import Callable
from typing import TypeVar

#: How long to wait for a reader to let go of a file.
PATIENT_SECONDS = 20.0

Written = TypeVar("Written")


def patiently(write: Callable[[], Written]) -> Written:
    """Write, and try again while that is refused: Windows replaces no file that is open."""
    deadline = time.monotonic() + PATIENT_SECONDS
    pause = 0.005
    while True:
        try:
            return write()
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(pause)
            pause = min(2 * pause, 0.5)
