"""The rows of several tables of observations, merged into one list of times."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxgrid.core.calendars import Cadence

#: Times that differ by less than this share of the shortest gap in any table are one.
SAME_ROW = 1e-3


def joined_times(
    tables: Sequence[tuple[np.ndarray, Cadence | None]],
) -> tuple[np.ndarray, list[Int[np.ndarray, " rows"]], list[float | None]]:
    """All the times; each table's rows among them; and any time that splits one of its intervals.

    A table that begins later than another gets a row where its own first interval begins.

    Parameters
    ----------
    tables
        Each one's times, and how often they come if that is known.
    """
    earliest = min(ts[0] for ts, _ in tables)
    gaps = np.concatenate([np.diff(ts) for ts, _ in tables])
    tolerance = SAME_ROW * (gaps.min() if len(gaps) else 1e-3)
    edges = []
    for ts, cadence in tables:
        has_a_begin = cadence is not None and ts[0] > earliest + tolerance
        begin = [cadence.after(ts[0], -1)] if cadence and has_a_begin else []
        edges.append(np.concatenate([begin, ts]))
    begins = [own[:1] for own in edges if own[0] > earliest]
    every = np.sort(np.concatenate([*begins, *(ts for ts, _ in tables)]))
    times = every[np.diff(every, prepend=-np.inf) > tolerance]

    rows = []
    splits = list[float | None]()
    for (ts, _), own in zip(tables, edges):
        rows.append(np.searchsorted(times, ts - tolerance))
        within = times[(times > own[0]) & (times < own[-1])]
        nearest_edge = own[np.searchsorted(own, within - tolerance)]
        strangers = within[nearest_edge > within + tolerance]
        splits.append(float(strangers[0]) if len(strangers) else None)
    return times, rows, splits


def on_rows(rows: Int[np.ndarray, " rows"], count: int, values: np.ndarray) -> np.ndarray:
    """Values at some of `count` rows, with NaN at the others."""
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread
