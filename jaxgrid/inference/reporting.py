"""The reporting process: when cases come in, and what share of them has so far.

A delay spreads each interval's cases over later ones; see `coverage.py`. The day of the week and an
unfinished interval each multiply the share that is reported in one row of the data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.calendars import DAY, Calendar
from jaxgrid.system.variation import is_distribution, quantiles_of

#: The chances of being 0, 1, ... intervals late, or a frozen SciPy distribution of the time.
Delay = Sequence[float] | Any
MOST_DELAY = 1000
#: A distribution of delays is kept as this many equally likely waits.
WAITS = 4000
#: The weekday of 1 January 1970, counted from Monday.
THURSDAY = 3
NO_DATES = (
    "weekday needs data with dates. Give Observations its dates=, or read them from a table that "
    "has them."
)


class Waits(NamedTuple):
    """A distribution of delays, as equally likely times in order."""

    times: np.ndarray

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles, as a SciPy distribution gives them."""
        return self.times[(levels * len(self.times)).astype(int)]


def waits_of(delay: Delay) -> Float[np.ndarray, " waits"] | None:
    """The quantiles of a delay that is a distribution, and otherwise None."""
    if not is_distribution(delay):
        return None
    waits = quantiles_of("delay", delay, (np.arange(WAITS) + 0.5) / WAITS)
    if waits.shape != (WAITS,) or not (np.isfinite(waits) & (waits >= 0)).all():
        raise ValueError(
            "delay must be one distribution of times from zero up, such as "
            "scipy.stats.gamma(4, scale=2)."
        )
    return waits


def checked_lags(delay: Delay) -> EitherArray | None:
    """The chances of a delay that is a list, and otherwise None."""
    if delay is None or is_distribution(delay):
        return None
    chances = checks.non_negative("delay", delay)
    if chances.ndim != 1 or not 0 < len(chances) <= MOST_DELAY:
        raise ValueError(
            "delay must list the chances of being 0, 1, ... intervals late, at most "
            f"{MOST_DELAY:,} of them, not {checks.brief(delay)}."
        )
    if not checks.is_traced(chances) and abs(chances.sum() - 1) > 0.02:
        raise ValueError(
            f"delay must sum to 1, not {chances.sum():g}. Cases that are never reported belong in "
            "reporting."
        )
    return chances / chances.sum()


def lags_of(waits: np.ndarray, interval: float) -> Float[np.ndarray, " lags"]:
    """The chances of being 0, 1, ... intervals late, of a case at any time in its own interval.

    A wait of 2.3 intervals ends two later with the chance 0.7, and three later with the chance 0.3.
    So the mean delay is the same whatever the interval.
    """
    whole, fraction = np.divmod(waits / interval, 1)
    if whole.max() + 2 > MOST_DELAY:
        raise ValueError(
            f"delay reaches {waits.max():g} units of time, which is over {MOST_DELAY:,} of the "
            f"data's intervals of {interval:g}. Is it in the model's unit of time?"
        )
    lags = np.concatenate([whole, whole + 1]).astype(int)
    chances = np.bincount(lags, np.concatenate([1 - fraction, fraction])) / len(waits)
    return np.trim_zeros(chances, "b")


def checked_weekday(weekday: Sequence[float] | None) -> EitherArray | None:
    """The seven factors, scaled to average exactly 1, or None."""
    if weekday is None:
        return None
    factors = checks.non_negative("weekday", weekday)
    if factors.shape != (7,):
        raise ValueError(
            f"weekday must hold seven factors, from Monday on, not {checks.brief(weekday)}."
        )
    if not checks.is_traced(factors) and abs(factors.mean() - 1) > 0.02:
        raise ValueError(
            f"weekday must average 1, not {factors.mean():g}. The share of all cases that is "
            "reported belongs in reporting."
        )
    return factors / factors.mean()


def checked_complete(complete: Sequence[float] | None) -> EitherArray | None:
    """The shares that have come in, the last interval's first, or None."""
    if complete is None:
        return None
    shares = checks.non_negative("complete", np.atleast_1d(complete))
    if shares.ndim != 1 or not shares.all() or (np.diff(shares, append=1) < 0).any():
        raise ValueError(
            "complete must list the shares of the latest intervals that have come in, the last "
            "interval first, rising to at most 1, such as [0.6, 0.9], not "
            f"{checks.brief(complete)}."
        )
    return shares


def weekdays_of(
    begins: np.ndarray, ts: np.ndarray, calendar: Calendar
) -> Float[np.ndarray, "times 7"]:
    """The share of each row that falls on each weekday. One that begins at its end has one day."""
    ends = calendar.dates_of(ts)
    last_day = (ends.astype("datetime64[D]").astype(int) + THURSDAY) % 7
    days_before = (last_day[:, None] - np.arange(7)) % 7
    lengths = (ends - calendar.dates_of(begins)) / DAY
    days = np.maximum(np.round(lengths), 1)[:, None]
    whole_weeks, rest = np.divmod(days, 7)
    return (whole_weeks + (days_before < rest)) / days


def completeness_of(
    shares: np.ndarray, is_observed: Bool[np.ndarray, " times"], widths: np.ndarray
) -> Float[np.ndarray, " times"]:
    """The share of each row that has come in, counting back from the last that has a count.

    Parameters
    ----------
    shares
        A noise's `complete`.
    is_observed
        Whether a row has any count.
    widths
        How many of its key's intervals end in each row.
    """
    completeness = np.ones(len(widths))
    age = 0
    for row in range(np.flatnonzero(is_observed).max(initial=-1), -1, -1):
        if age >= len(shares):
            break
        if not widths[row]:
            continue
        missing = np.sum(1 - shares[age : age + widths[row]])
        completeness[row] -= missing / widths[row]
        age += widths[row]
    return completeness
