"""Patterns in residuals that chance does not explain: long runs, and the day of the week."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy  # which loads its parts when they are first used

from jaxgrid.core.dates import moment_in_words
from jaxgrid.inference.problem import InferenceProblem

#: A pattern is reported where a right model would show it less often than this.
RARE = 1e-3
#: Around the limit, a run must also miss by this share of at least so many. The epidemic's own
#: randomness makes smaller runs.
LARGE_MISS = 0.2
MANY = 200
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


def _long_runs(residuals: np.ndarray) -> list[np.ndarray]:
    """The indices of each stretch of one sign that is too long for chance, the longest first."""
    stretches = itertools.groupby(range(len(residuals)), lambda k: residuals[k] > 0)
    runs = sorted((np.array(list(run)) for _, run in stretches), key=len, reverse=True)
    return [run for run in runs if len(residuals) * 0.5 ** len(run) < RARE]


def _weekly_pattern(residuals: np.ndarray, dates: np.ndarray) -> tuple[int, int] | None:
    """The lowest and the highest weekday, if they differ beyond chance, with trends taken out."""
    days = dates.astype("datetime64[D]").astype(int)
    if len(days) < 27 or np.median(np.diff(days)) != 1:
        return None
    detrended = residuals[3:-3] - np.convolve(residuals, np.ones(7) / 7, "valid")
    weekday = (days[3:-3] + 3) % 7
    groups = [detrended[weekday == day] for day in range(7)]
    if min(map(len, groups)) < 2 or not np.ptp(detrended):
        return None
    # Taking out the trend narrows the residuals and not their pattern, hence the stricter level.
    if scipy.stats.kruskal(*groups).pvalue > RARE / 3:
        return None
    medians = [np.median(group) for group in groups]
    return int(np.argmin(medians)), int(np.argmax(medians))


def patterns_in(
    key: str,
    residuals: np.ndarray,
    ts: np.ndarray,
    dates: np.ndarray | None,
    matters: Callable[[np.ndarray], bool] = lambda _: True,
) -> list[str]:
    """A sentence for the longest run that `matters` in a key's residuals, and for its weekdays."""
    found = []
    run = next(filter(matters, _long_runs(residuals)), None)
    if run is not None:
        first = moment_in_words(ts, dates, run[0])
        last = moment_in_words(ts, dates, run[-1])
        side = "above" if residuals[run[0]] > 0 else "below"
        found.append(
            f"the reports of {key!r} lie {side} the model {len(run)} times in a row, from {first} "
            f"to {last}. A rate, a delay or the share reported may differ there."
        )
    if dates is not None and (extremes := _weekly_pattern(residuals, dates)):
        low, high = (WEEKDAYS[day] for day in extremes)
        found.append(
            f"the reports of {key!r} follow the week, low on {low}s and high on {high}s. Give its "
            'noise weekday=, or fit "weekday".'
        )
    return found


def patterns_around_the_limit(
    inference: InferenceProblem, mean: np.ndarray, variance: np.ndarray
) -> list[str]:
    """Patterns in each key's totals about a fit's `mean`, which is in the shape of the data."""
    data = inference.data
    found = []
    is_seen = ~np.isnan(data.values)
    columns = [data.split(np.where(is_seen, x, 0)) for x in (data.values, mean, variance)]
    for key, seen in data.split(is_seen).items():
        rows = seen.any(axis=1)
        observed, expected, spread = (own[key][rows].sum(axis=1) for own in columns)

        def matters(run: np.ndarray, y: np.ndarray = observed, m: np.ndarray = expected) -> bool:
            larger = max(y[run].sum(), m[run].sum())
            return bool(larger > MANY and abs((y - m)[run].sum()) > LARGE_MISS * larger)

        residuals = (observed - expected) / np.sqrt(spread + 1e-30)
        dates = None if inference.dates is None else inference.dates[rows]
        found += patterns_in(key, residuals, inference.ts[rows], dates, matters)
    return found
