"""The progress bar of long calls."""

import sys
from typing import Any

import tqdm


def progress_bar(progress: bool | None, **options: Any) -> tqdm.tqdm:
    """A bar that is on, off, or for None shown after two seconds where someone is watching."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    shown = watched if progress is None else progress
    return tqdm.tqdm(disable=not shown, delay=2 if progress is None else 0, **options)
