"""A user's table as counts by place, with a row for every interval."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import SITE_LIMIT
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.outlook.series import WEEK, YEAR, Counts, PastCounts, total_among
from jaxgrid.space import labels

DAYS_IN = {"day": 1.0, "week": WEEK, "month": YEAR / 12, "year": YEAR}
#: Values up to this, most of which are not whole, are shares or rates and not counts.
LARGEST_RATE = 100.0
#: These do not say how many cases lie behind them. It is taken to be so many a person and year.
CASES_BEHIND_A_RATE = 0.005


def _by_place(data: Observations, population: Values) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The places' names, their counts and their people."""
    if len(data.values) != 1:
        raise ValueError(f"data must hold one key, not {list(data.values)}.")
    (counts,) = data.values.values()
    people = labels.kept("population", population)
    named = [x.labels for x in (counts, people) if isinstance(x, labels.Labelled)]
    names = [str(name) for name in named[0]] if named else None
    table = np.asarray(counts.values if isinstance(counts, labels.Labelled) else counts, float)
    table = table.reshape(len(table), -1)
    sizes = np.ravel(people.values if isinstance(people, labels.Labelled) else people)
    sizes = checks.non_negative("population", sizes)
    if len(named) == 2:
        directory = labels.Directory([str(name) for name in named[1]])
        rows = [directory.find(name) for name in named[0]]
        if None in rows:
            raise ValueError(f"population lacks the place {named[0][rows.index(None)]!r}.")
        sizes = sizes[rows]
    if len(sizes) != table.shape[1]:
        raise ValueError(
            f"population must have one number for each of the {table.shape[1]:,} places of the "
            f"data, not {len(sizes):,}."
        )
    checks.require(
        "population", sizes, (sizes >= 1) & (sizes <= SITE_LIMIT), f"from 1 to {SITE_LIMIT:,}"
    )
    checks.require("the counts", table, ~(table < 0), "zero or more")
    usual = [str(number) for number in range(len(sizes))]
    if len(sizes) == 1:
        usual = ["total"]
    return names or usual, table, np.asarray(sizes).round()


def in_days(data: Observations, ts: np.ndarray) -> np.ndarray:
    """With dates, days since 1970, so that they do not depend on where a table begins."""
    if data.calendar is not None:
        return (data.calendar.dates_of(ts) - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    unit = data.unit or "day"
    return ts * (DAYS_IN[unit] if isinstance(unit, str) else unit)


def _are_rates(table: Counts) -> bool:
    """Whether some values are shares, percentages or rates."""
    positive = table[table > 0]
    return bool(
        len(positive) and positive.max() <= LARGEST_RATE and np.mean(positive % 1 > 0) > 0.5
    )


def _with_skipped_rows(data: Observations, table: Counts) -> tuple[np.ndarray, Counts]:
    """The times and the table, with a blank row for each interval that the data skip.

    A count after a gap is left to cover all of it where that fits the count before it better.
    """
    cadence = data.cadence(t0=0.0)
    ts = np.asarray(data.ts, float)
    lengths = cadence.whole_intervals(ts[:-1], ts[1:])
    for row in 1 + np.flatnonzero(lengths > 1)[::-1]:
        length = lengths[row - 1]
        before, after = np.nansum(table[row - 1 : row + 1], axis=1)
        earlier_length = max(lengths[row - 2], 1) if row > 1 else 1
        if after <= before / earlier_length * np.sqrt(length) or _are_rates(table):
            table = np.insert(table, [row] * (length - 1), np.nan, axis=0)
            ts = np.insert(ts, row, cadence.after(ts[row - 1], np.arange(1, length)))
    return ts, table


class PlaceReports(NamedTuple):
    """What was reported of each place, on the user's own scale."""

    places: list[str]
    ts: np.ndarray
    table: Counts
    #: The place that is the others' total, if there is one.
    total: int | None
    #: For shares or rates, the cases that a value of 1 stands for in each place. Otherwise None.
    scale: Float[np.ndarray, " places"] | None
    #: The same as counts, without the total.
    history: PastCounts

    @classmethod
    def of(cls, data: Observations, population: Values) -> "PlaceReports":
        """From the arguments of `outlook`."""
        places, table, people = _by_place(data, population)
        if (~np.isnan(table)).any(axis=1).sum() < 3:
            raise ValueError("A forecast needs at least three counts.")
        ts, table = _with_skipped_rows(data, table)
        history = PastCounts(in_days(data, ts), table, people)
        scale = None
        if _are_rates(table):
            in_a_year = np.nanmean(table) * YEAR / history.spacing
            scale = people * CASES_BEHIND_A_RATE / in_a_year
        counts = table if scale is None else np.round(table * scale)
        total = total_among(counts)
        is_part = np.arange(len(places)) != total
        history = history._replace(counts=counts[:, is_part], people=people[is_part])
        return cls(places, ts, table, total, scale, history)

    @property
    def are_rates(self) -> bool:
        """Whether they are shares, percentages or rates, and not counts."""
        return self.scale is not None

    @property
    def are_shares(self) -> bool:
        """Whether they are parts of a whole, and so cannot pass 1."""
        return self.are_rates and bool(np.nanmax(self.table) <= 1)

    @property
    def parts(self) -> list[str]:
        """The places without their total."""
        return [place for index, place in enumerate(self.places) if index != self.total]

    def as_given(self, counts: np.ndarray) -> np.ndarray:
        """Counts whose last axis has the `parts`, on the user's scale and with their total."""
        if self.total is not None:
            counts = np.insert(counts, self.total, counts.sum(axis=-1), axis=-1)
        if self.scale is None:
            return counts
        return np.minimum(counts / self.scale, 1 if self.are_shares else np.inf)
