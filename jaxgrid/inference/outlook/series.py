"""The counts of some places over time, and what they show before any model is run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

WEEK = 7.0
YEAR = 365.25
#: The filter sees the latest rows: at least so many, and at least so many days.
FILTERED_ROWS = 12
FILTERED_DAYS = 56.0
#: A place is the others' total if its counts are within this share of their sum.
NEARLY_THE_TOTAL = 0.03
#: Counts of about this size say as much about a rate of growth as chance and noise leave to say.
TELLING_COUNT = 50.0
#: A week's factor is learnt from so many of the latest weeks.
WEEKS_FOR_WEEKDAYS = 6
#: Cases that have grown by more than this factor since the first rows are of a new outbreak.
USUAL_SWING = 3.0
LEAST_MATURITY = 0.2
#: Nothing is reported on a day of the week that has less than this share of a usual day's cases.
CLOSED = 0.02
#: A zero that follows a count so large means that nothing was reported, unless zeros go on for
#: longer than a row and so many days.
NEVER_FOLLOWED_BY_ZERO = 30.0
LONGEST_CLOSURE = 4.0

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
    def latest_rows(self) -> int:
        """How many rows make the recent past, which the filter sees."""
        return min(max(FILTERED_ROWS, int(FILTERED_DAYS / self.spacing)), len(self.days))

    @property
    def has_a_year(self) -> bool:
        """Whether the rows reach back a year, and so hold every season."""
        return bool(np.ptp(self.days) >= YEAR)

    @property
    def maturity(self) -> float:
        """How far the cases so far show what a year can bring, from `LEAST_MATURITY` up to 1.

        Cases that have grown from next to none are of an outbreak that has only begun, until their
        growth has slowed to half of its mean.
        """
        if self.has_a_year:
            return 1.0
        rows = self.by_the_week()
        rates = rows.filled.sum(axis=1) / rows.spans + 1
        by_size = USUAL_SWING * rates[:2].mean() / rates.max()
        growth = np.diff(np.log(rates))
        if growth.mean() <= 0:
            return 1.0
        by_slowing = 2 * (1 - growth[-2:].mean() / growth.mean())
        return float(np.clip(max(by_size, by_slowing), LEAST_MATURITY, 1))

    def _bridged(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """One value for each row, with straight lines across those that are missing."""
        is_seen = ~np.isnan(values)
        if not is_seen.any():
            return np.full(len(values), otherwise)
        return np.interp(self.days, self.days[is_seen], values[is_seen])

    @property
    def filled(self) -> Counts:
        """Where a place has no count, it keeps the ratio to all places that it had nearby."""
        people = np.where(np.isnan(self.counts), 0, self.people).sum(axis=1)
        per_head = np.nansum(self.counts, axis=1) / np.where(people > 0, people, np.nan)
        usual = self._bridged(per_head, 0.0)[:, None] * self.people
        # A few cases are added, so that a place whose counts are small keeps near the others.
        ratios = [self._bridged(own, 1.0) for own in ((self.counts + 5) / (usual + 5)).T]
        return np.where(np.isnan(self.counts), usual * np.transpose(ratios), self.counts)

    @property
    def worst_years(self) -> np.ndarray:
        """For each place, the most that was counted within a year."""
        running = np.vstack([np.zeros(len(self.people)), np.cumsum(self.filled, axis=0)])
        year_before = np.searchsorted(self.days, self.days - YEAR, side="right")
        return (running[1:] - running[year_before]).max(axis=0)

    def weekday_factors(self) -> np.ndarray:
        """For daily counts, a factor for each day modulo 7: its ratio to the week around it.

        It is zero for a day on which nothing is ever reported.
        """
        recent = slice(-7 * WEEKS_FOR_WEEKDAYS, None)
        days = self.days[recent]
        totals = self.filled[recent].sum(axis=1)
        if len(days) < 14 or not np.allclose(np.diff(days), 1):
            return np.ones(7)
        around = np.exp(np.convolve(np.log(totals + 1), np.ones(7) / 7, "valid"))
        weekdays = np.round(days[3:-3]).astype(int) % 7
        counted = np.bincount(weekdays, totals[3:-3], 7)
        is_closed = (counted < CLOSED * counted.mean()) & (counted.mean() > NEVER_FOLLOWED_BY_ZERO)
        # A few cases are added to each day, so that small counts show no pattern.
        seen = np.bincount(weekdays, totals[3:-3] + 1, 7) + 10
        usual = np.bincount(weekdays, around, 7) + 10 * around.mean() / (totals.mean() + 1)
        factors = np.where(is_closed, 0, seen / usual)
        return factors / factors.mean()

    def over(self, factors: np.ndarray) -> "PastCounts":
        """With each row divided by its factor. It is missing where that is zero."""
        return self._replace(counts=self.counts / np.where(factors > 0, factors, np.nan)[:, None])

    def without(self, is_blank: Bool[np.ndarray, "times #places"]) -> "PastCounts":
        """With some counts missing."""
        return self._replace(counts=np.where(is_blank, np.nan, self.counts))

    def unreported(self) -> Bool[np.ndarray, "times places"]:
        """Where a zero stands for a holiday or a lost report, and not for the end of the cases."""
        longest = max(int(LONGEST_CLOSURE / self.spacing), 1)
        found = np.zeros(self.counts.shape, bool)
        for place, counts in enumerate(self.counts.T):
            rows = np.flatnonzero(~np.isnan(counts))
            own = counts[rows]
            falls = (own[1:] == 0) & (own[:-1] >= NEVER_FOLLOWED_BY_ZERO)
            for first in 1 + np.flatnonzero(falls):
                zeros = np.append(own[first : first + longest + 1] > 0, True).argmax()
                if zeros <= longest:
                    found[rows[first : first + zeros], place] = True
        return found

    def by_the_week(self) -> "PastCounts":
        """With rows of a few days added up to weeks, back from the last, where there are three."""
        rows = round(WEEK / self.spacing)
        weeks = len(self.days) // max(rows, 1)
        if rows < 2 or weeks < 3:
            return self
        counts = self.counts[-weeks * rows :].reshape(weeks, rows, -1)
        seen = (~np.isnan(counts)).sum(axis=1)
        sums = rows * np.nansum(counts, axis=1) / np.where(seen > 0, seen, np.nan)
        return PastCounts(self.days[-weeks * rows :][rows - 1 :: rows], sums, self.people)

    def roughness(self, rows: int) -> tuple[float, float, float]:
        """From the second differences of the logarithms of the last rows, over all places.

        Gives the weighted sums of the variance that they imply, of the part of it that Poisson
        noise explains, and of the weights.
        """
        counts = self.counts[-rows:] + 0.5
        bends = np.diff(np.log(counts), 2, axis=0)
        is_seen = ~np.isnan(bends)
        chance = 1 / counts[1:-1][is_seen]
        weights = (1 + TELLING_COUNT * chance) ** -2
        variances = np.minimum(bends[is_seen] ** 2 / 6, 0.7)
        return float(weights @ variances), float(weights @ chance), float(weights.sum())

    def dispersion(self, rows: int, share: float) -> float:
        """Of negative binomial reports that account for a `share` of the last rows' roughness."""
        variances, chance, weights = self.roughness(rows)
        # A guess of 20 counts as two rows would.
        variance = (share * variances - chance + 2 / 20) / (weights + 2)
        return 1 / float(np.clip(variance, 1 / 400, 1))
