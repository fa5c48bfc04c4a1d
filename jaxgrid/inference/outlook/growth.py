"""The growth of all places together, and what its past says of the weeks to come."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.inference.outlook.series import TELLING_COUNT, WEEK, YEAR, PastCounts

#: Each of these is the standard deviation of a smoothing, in days. The season is what earlier
#: years did within the first. A holiday is what they did within the last, less their trend.
SEASON_WIDTH = 21.0
TREND_WIDTH = 15.0
HOLIDAY_WIDTH = 3.5
#: A holiday's mean is drawn towards zero as if so many years had shown none.
YEARS_WITHOUT_HOLIDAYS = 0.7
#: A usual holiday's change in a week's growth. Counts whose noise is as large count half.
USUAL_HOLIDAY = 0.08
#: Until the series shows otherwise, holidays are trusted as if a year of them had come again.
EVIDENCE_OF_A_YEAR = 0.04
#: In the data of the tuning this share of a growth, or more, lasted through the next three weeks.
#: It counts as so many weeks of the series' own.
USUALLY_LASTING = 0.45
WEEKS_OF_USUAL_LASTING = 20.0
#: Past surprises are forgotten in so many days, apart from those of the same season.
DAYS_TO_FORGET = 75.0
WIDTH_OF_SURPRISES = 28.0
#: The usual surprise counts as so many weeks of the series' own.
WEEKS_OF_USUAL_SURPRISE = 3.0

ByStep = Float[np.ndarray, " steps"]
Days = float | np.ndarray


def _bell(gaps: np.ndarray, width: float) -> np.ndarray:
    """A normal curve that is 1 at its peak."""
    return np.exp(-0.5 * (gaps / width) ** 2)


class PooledGrowth(NamedTuple):
    """The change in the logarithm of all places' counts, from a week or longer row to the next."""

    #: The days between two steps, and the end of each step's later row.
    step: float
    days: ByStep
    #: Each is scaled to a week.
    growth: ByStep
    #: The lesser of the two counts that are compared. It is zero where no place has both.
    counts: ByStep

    @classmethod
    def of(cls, history: PastCounts) -> "PooledGrowth":
        """From counts that have no weekly pattern left."""
        rows = history.by_the_week()
        rates = (rows.counts + 0.5) / rows.spans[:, None]
        has_both = ~np.isnan(rates[1:] + rates[:-1])
        before = np.where(has_both, rates[:-1], 0).sum(axis=1)
        after = np.where(has_both, rates[1:], 0).sum(axis=1)
        ratios = np.divide(after, before, out=np.ones_like(after), where=before > 0)
        growth = WEEK * np.log(ratios) / np.diff(rows.days)
        counts = np.minimum(before, after) * rows.spacing
        if rows.spacing < WEEK / 2:  # too few days to make weeks of, whose changes are mostly noise
            counts = np.zeros_like(counts)
        return cls(rows.spacing, rows.days[1:], growth, counts)

    @property
    def _weights(self) -> ByStep:
        """Less than 1 where there are too few cases to tell a growth."""
        return self.counts / (self.counts + TELLING_COUNT)

    @property
    def _chance(self) -> ByStep:
        """The variance that Poisson noise in one count gives a growth."""
        return (WEEK / self.step) ** 2 / np.maximum(self.counts, 0.5)

    @property
    def latest(self) -> float:
        """The mean of the last two growths, drawn towards zero where the cases are few."""
        return float((self._weights * self.growth)[-2:].mean())

    @property
    def persistence(self) -> float:
        """A factor of up to 1 on the time in which growth fades, from how long it has lasted.

        Less than a year holds too few turns to tell.
        """
        if np.ptp(self.days) < YEAR or self.step > 2 * WEEK:
            return 1.0
        lately = np.convolve(self.growth[:-3], np.ones(2) / 2, "valid")
        afterwards = np.convolve(self.growth[2:], np.ones(3) / 3, "valid")
        weights = np.minimum(self._weights[:-4], self._weights[1:-3])
        lasting = weights @ (lately * afterwards) / max(weights @ lately**2, 1e-12)
        lasting = np.average(
            [lasting, USUALLY_LASTING], weights=[weights.sum(), WEEKS_OF_USUAL_LASTING]
        )
        return float(np.clip(lasting / USUALLY_LASTING, 0.3, 1) ** 2)

    def _in_earlier_years(self, days: Days, width: float) -> np.ndarray:
        """How near each step lies to the same day of an earlier year, for each of some days."""
        later = np.asarray(days)[..., None]
        gaps = (self.days - later + YEAR / 2) % YEAR - YEAR / 2
        return _bell(gaps, width) * (self.days < later - YEAR / 2)

    def _mean_of_earlier_years(
        self, values: ByStep, weights: ByStep, days: Days, width: float, empty_years: float
    ) -> np.ndarray:
        """Near the day of the year of each interval's middle. `empty_years` count as zeros."""
        nearness = weights * self._in_earlier_years(days + self.step / 2, width)
        one_year = width * np.sqrt(2 * np.pi) / self.step
        return nearness @ values / (nearness.sum(axis=-1) + empty_years * one_year)

    def season(self, values: ByStep, day: float) -> float:
        """The mean of some values in the same season of earlier years, drawn towards zero."""
        return float(self._mean_of_earlier_years(values, self._weights, day, SEASON_WIDTH, 1.0))

    def holidays(self, scatter: float) -> Callable[[float], float]:
        """What gives the growth that earlier years had beyond their trend, in the week of a day.

        It is less, or none, where that has not foretold the series' own later years. `scatter` is
        the variance of the logarithm of the pooled reports, beyond Poisson's.
        """
        nearness = _bell(self.days[:, None] - self.days, TREND_WIDTH) * self._weights
        beyond = self.growth - nearness @ self.growth / np.maximum(nearness.sum(axis=1), 1e-9)
        noise = 2 * (self._chance + scatter)
        weights = USUAL_HOLIDAY**2 / (USUAL_HOLIDAY**2 + noise)

        def expected(days: Days) -> np.ndarray:
            return self._mean_of_earlier_years(
                beyond, weights, days, HOLIDAY_WIDTH, YEARS_WITHOUT_HOLIDAYS
            )

        # Busy weeks count most, as they do in a score.
        matters = self.counts / (self.counts + 0.1 * self.counts.max() + TELLING_COUNT)
        foretold = expected(self.days - self.step / 2)
        came_true = matters @ (foretold * beyond) + EVIDENCE_OF_A_YEAR
        trust = np.clip(came_true / (matters @ foretold**2 + EVIDENCE_OF_A_YEAR), 0, 1)
        return lambda day: float(trust * expected(day))

    def past_errors(self, days_to_revert: float) -> tuple[float, float]:
        """How wrong it has been to expect that growth goes on, and fades in so many days.

        Gives the weighted sum of the squared errors of a week, less what chance explains, and the
        sum of the weights. The latest weeks weigh most, and those of the coming season.
        """
        kept = np.exp(-self.step / days_to_revert)
        errors = self.growth[1:] - kept * self.growth[:-1]
        # Each error is made of three counts.
        chance = (1 + (1 + kept) ** 2 + kept**2) * np.maximum(self._chance[1:], self._chance[:-1])
        today = self.days[-1]
        is_relevant = np.exp((self.days - today) / DAYS_TO_FORGET)
        is_relevant += self._in_earlier_years(today + 2 * WEEK, WIDTH_OF_SURPRISES)
        weights = is_relevant[1:] / (1 + 10 * chance) ** 2
        squares = (errors**2 - chance) * WEEK / self.step
        return float(weights @ squares), float(weights.sum())

    def surprise(self, days_to_revert: float, usual: float) -> float:
        """The standard deviation of those errors, drawn towards the `usual` one."""
        squares, weeks = self.past_errors(days_to_revert)
        squares = max(squares, 0) + WEEKS_OF_USUAL_SURPRISE * usual**2
        return float(np.sqrt(squares / (weeks + WEEKS_OF_USUAL_SURPRISE)))
