"""The progress bar of long calls."""

import contextvars
import sys
from typing import Any

import tqdm

#: Whether a bar that nobody watches writes a line now and then. The command sets it, for its logs.
LOGGED = contextvars.ContextVar("logged", default=False)
LOG_SECONDS = 10


class _Lines:
    """Each state of a bar on a line of its own."""

    def write(self, text: str) -> None:
        """Print a bar's text as a line of its own, for a log."""
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Each line is flushed as it is written."""


def progress_bar(progress: bool | None, **options: Any) -> tqdm.tqdm:
    """A bar that is on, off, or for None shown after two seconds where someone is watching."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if progress is None and not watched and LOGGED.get():
        pace = {"delay": LOG_SECONDS, "mininterval": LOG_SECONDS, "maxinterval": LOG_SECONDS}
        return tqdm.tqdm(file=_Lines(), ncols=0, **pace, **options)
    shown = watched if progress is None else progress
    return tqdm.tqdm(disable=not shown, delay=2 if progress is None else 0, **options)
