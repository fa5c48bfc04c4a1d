"""The counts of some places over time, and what they show before any model is run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

YEAR = 365.25
#: A place is the others' total if its counts are within this share of their sum.
NEARLY_THE_TOTAL = 0.03
#: Counts of about this size say as much about a rate of growth as chance and noise leave to say.
TELLING_COUNT = 50.0
#: A week's factor is learnt from so many of the latest weeks.
WEEKS_FOR_WEEKDAYS = 6
#: The season is smoothed over this many days either way, as a standard deviation.
SEASON_WIDTH = 21.0
#: The share of the counts' roughness that is put down to the reports, and not to transmission.
ROUGHNESS_OF_REPORTS = 0.7

Counts = Float[np.ndarray, "times places"]


def total_among(counts: Counts) -> int | None:
    """The place whose counts are the sum of all the others', or nearly so, if there is one."""
    if counts.shape[1] < 3:
        return None
    largest = int(np.nansum(counts, axis=0).argmax())
    own = counts[:, largest]
    others = np.nansum(np.delete(counts, largest, axis=1), axis=1)
    seen = ~np.isnan(own)
    gap = np.abs(own - others)[seen].sum()
    return largest if gap < NEARLY_THE_TOTAL * own[seen].sum() else None


class PastCounts(NamedTuple):
    """Counts that each cover the time since the row before. NaN is missing."""

    #: The end of each row's interval, in days.
    days: Float[np.ndarray, " times"]
    counts: Counts
    people: Float[np.ndarray, " places"]

    @property
    def spacing(self) -> float:
        """The usual days between two rows."""
        return float(np.median(np.diff(self.days)))

    @property
    def spans(self) -> np.ndarray:
        """The days that each row covers."""
        return np.diff(self.days, prepend=self.days[0] - self.spacing)

    @property
    def per_head(self) -> np.ndarray:
        """For each row, the count a person over the places that have one."""
        people = np.where(np.isnan(self.counts), 0, self.people).sum(axis=1)
        return np.nansum(self.counts, axis=1) / np.where(people > 0, people, np.nan)

    @property
    def filled(self) -> Counts:
        """With the other places' count a person where a place has none, and else zero."""
        usual = np.nan_to_num(self.per_head)[:, None] * self.people
        return np.where(np.isnan(self.counts), usual, self.counts)

    @property
    def worst_years(self) -> np.ndarray:
        """For each place, the most that was counted within a year."""
        running = np.vstack([np.zeros(len(self.people)), np.cumsum(self.filled, axis=0)])
        year_before = np.searchsorted(self.days, self.days - YEAR, side="right")
        return (running[1:] - running[year_before]).max(axis=0)

    def weekday_factors(self) -> np.ndarray:
        """For daily counts, a factor for each day modulo 7: its ratio to the week around it."""
        recent = slice(-7 * WEEKS_FOR_WEEKDAYS, None)
        days = self.days[recent]
        totals = self.filled[recent].sum(axis=1)
        if len(days) < 14 or not np.allclose(np.diff(days), 1):
            return np.ones(7)
        around = np.exp(np.convolve(np.log(totals + 1), np.ones(7) / 7, "valid"))
        weekdays = np.round(days[3:-3]).astype(int) % 7
        # A few cases are added to each day, so that small counts show no pattern.
        seen = np.bincount(weekdays, totals[3:-3] + 1, 7) + 10
        usual = np.bincount(weekdays, around, 7) + 10
        return seen / usual / np.mean(seen / usual)

    def dispersion(self, rows: int, factors: np.ndarray) -> float:
        """Of negative binomial reports, from the second differences of the last logarithms."""
        counts = (self.counts / factors[:, None])[-rows:] + 0.5
        bends = np.diff(np.log(counts), 2, axis=0)
        chance = 1 / counts[1:-1]
        weights = np.where(np.isnan(bends), 0, (1 + TELLING_COUNT * chance) ** -2)
        excess = np.nan_to_num(np.minimum(ROUGHNESS_OF_REPORTS * bends**2 / 6, 0.5) - chance)
        # A guess of 20 counts as two rows would.
        variance = (np.nansum(weights * excess) + 2 / 20) / (np.nansum(weights) + 2)
        return 1 / float(np.clip(variance, 1 / 400, 1))

    def growth(self) -> tuple[np.ndarray, np.ndarray]:
        """The daily growth of all places together between each two rows, and a weight for each."""
        rates = (self.counts + 0.5) / self.spans[:, None]
        both = ~np.isnan(rates[1:] + rates[:-1])
        before = np.where(both, rates[:-1], 0).sum(axis=1)
        after = np.where(both, rates[1:], 0).sum(axis=1)
        seen = both.any(axis=1)
        growth = np.log(np.where(seen, after, 1) / np.where(seen, before, 1)) / np.diff(self.days)
        counts = np.minimum(before, after) * self.spacing
        return growth, counts / (counts + TELLING_COUNT) * np.diff(self.days)

    def seasonal_mean(self, values: np.ndarray, weights: np.ndarray, day: float) -> float:
        """The mean of what earlier years had near a day of the year, drawn towards zero.

        `values` and `weights` lie between the rows, as `growth` gives them.
        """
        middles = self.days[:-1]
        gaps = (middles - day + YEAR / 2) % YEAR - YEAR / 2
        nearness = np.exp(-0.5 * (gaps / SEASON_WIDTH) ** 2) * (middles < day - YEAR / 2)
        one_year = SEASON_WIDTH * np.sqrt(2 * np.pi)
        return float((nearness * weights) @ values / (nearness @ weights + one_year))
