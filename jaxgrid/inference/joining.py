"""The rows of several tables of observations, merged into one list of times.

Weekly cases that are joined with daily beds still count a week each. So every key remembers which
of the joined rows lie inside its own intervals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgrid.core.calendars import Cadence

#: Times that differ by less than this share of the shortest gap in any table are one.
SAME_ROW = 1e-3


class OwnRows(NamedTuple):
    """How one key's own table lies among the rows of a joined one."""

    #: Whether each row lies inside one of the key's intervals, and so ends none.
    is_inside: Bool[np.ndarray, " rows"]
    #: The key's own interval, as a multiple of the joined table's.
    interval: float = 1.0
    #: Whether its first interval began in rows that have since been cut off.
    begins_earlier: bool = False

    @classmethod
    def of_all(cls, rows: int) -> "OwnRows":
        """For a key that has every one of so many rows."""
        return cls(np.zeros(rows, bool))

    @property
    def is_plain(self) -> bool:
        """Whether the key is spaced as the whole table is."""
        return not self.is_inside.any() and self.interval == 1

    def first_rows(self) -> Int[np.ndarray, " rows"]:
        """For each row, the first of the rows that its interval covers."""
        rows = np.arange(len(self.is_inside))
        follows_an_end = np.append(True, ~self.is_inside[:-1])
        return np.maximum.accumulate(np.where(follows_an_end, rows, 0))

    def begins(self, ts: np.ndarray, t0: float) -> Float[np.ndarray, " rows"]:
        """When each row's interval begins, given the times of the rows and of the start."""
        return np.append(t0, ts[:-1])[self.first_rows()]

    def of_rows(self, rows: slice) -> "OwnRows":
        """For some of the rows, one after another."""
        first = rows.indices(len(self.is_inside))[0]
        begins_earlier = self.begins_earlier
        if first > 0:
            begins_earlier = bool(self.is_inside[first - 1])
        return OwnRows(self.is_inside[rows], self.interval, begins_earlier)


class JoinedRows(NamedTuple):
    """The rows of a joined table."""

    times: Float[np.ndarray, " rows"]
    #: For each table, where its own rows now lie.
    places: list[Int[np.ndarray, " own"]]
    #: For each table, which rows lie inside one of its intervals.
    is_inside: list[Bool[np.ndarray, " rows"]]


def _inside(
    times: np.ndarray, own: Int[np.ndarray, " own"], cadence: Cadence | None, tolerance: float
) -> Bool[np.ndarray, " rows"]:
    """Which `times` lie inside an interval of the table whose rows are the `own` among them."""
    rows = np.arange(len(times))
    if cadence is None:  # a lone count covers all the time since the start
        return rows < own[0]
    # The first interval begins one interval before its row, and another follows the last.
    has_begun = times > cadence.after(times[own[0]], -1) + tolerance
    has_not_ended = times < cadence.after(times[own[-1]], 1) - tolerance
    return has_begun & has_not_ended & ~np.isin(rows, own)


def joined_rows(tables: Sequence[tuple[np.ndarray, Cadence | None]]) -> JoinedRows:
    """Merge the times of some tables.

    A table that begins later than another gets a row where its own first interval begins.

    Parameters
    ----------
    tables
        Each one's times, and how often they come if that is known.
    """
    earliest = min(ts[0] for ts, _ in tables)
    gaps = np.concatenate([np.diff(ts) for ts, _ in tables])
    tolerance = SAME_ROW * (gaps.min() if len(gaps) else 1e-3)

    wanted = [ts for ts, _ in tables]
    for ts, cadence in tables:
        if cadence is not None and (begin := cadence.after(ts[0], -1)) > earliest:
            wanted.append(np.atleast_1d(begin))
    every = np.sort(np.concatenate(wanted))
    times = every[np.diff(every, prepend=-np.inf) > tolerance]

    places = [np.searchsorted(times, ts - tolerance) for ts, _ in tables]
    cadences = [cadence for _, cadence in tables]
    is_inside = [_inside(times, own, cadence, tolerance) for own, cadence in zip(places, cadences)]
    return JoinedRows(times, places, is_inside)


def on_rows(rows: Int[np.ndarray, " rows"], count: int, values: np.ndarray) -> np.ndarray:
    """Values at some of `count` rows, with NaN at the others."""
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread
