"""`compare_fits`: which of several models explains the same data best."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.filters.filtering import filtered
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.inference.inferred import USUAL_PARTICLES, Inferred, check_source
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.executor import Executor

if TYPE_CHECKING:
    import pandas

#: The passes of the filter behind each score.
REPEATS = 4


def _check_same_data(fits: Mapping[str, Inferred]) -> None:
    """Refuse fits to different reports. The order of the keys does not matter."""

    def reports(fit: Inferred) -> np.ndarray:
        data = fit.inference.data
        return np.sort(data.values[~np.isnan(data.values).all(axis=1)], axis=1)

    (first_name, first), *others = fits.items()
    for name, fit in others:
        if not np.array_equal(reports(fit), reports(first), equal_nan=True):
            raise ValueError(
                f"{name!r} and {first_name!r} were fitted to different data, so their likelihoods "
                "cannot be compared."
            )


def _log_scores(fit: Inferred, particles: int | None, seed: int) -> np.ndarray:
    """For each time with a report, its log-chance given those before, by a filter."""
    inference = fit.inference.at(fit.theta)
    setup = Filter.of(inference, particles or fit.particles or USUAL_PARTICLES)
    by_time = filtered(inference, setup, seed, REPEATS, Executor.of(), False).by_time.sum(axis=1)
    return by_time[~np.isnan(inference.data.values).all(axis=1)]


@on_its_devices
def compare_fits(
    fits: Mapping[str, Inferred], *, particles: int | None = None, seed: int = 0
) -> "pandas.DataFrame":
    """Rank models that were held against the same data, with the best first.

    Parameters
    ----------
    fits
        By name, each a `Fit`, a `Posterior` or a `Filtered`.
    particles, seed
        Of the filters that give the scores. By default each fit's own particles, or 1,000.

    Returns
    -------
    pandas.DataFrame
        A row for each name, in the order of the AIC.

        - `log score` sums the log-chance of each report given those before it, under the stochastic
          model at the estimates.
        - `difference` is that less the first row's. Its `standard error` comes from how the
          difference scatters over the times, and twice it is that of `ΔAIC`. Within two standard
          errors the data do not choose.
        - `log-likelihood` and `AIC` are the fits' own if all come from `calibrate`. Otherwise they
          rest on the log score, since the limit's likelihood leaves out the epidemic's randomness.
          A fit with priors counts its effective number of `parameters`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> data = jg.Observations([4, 8, 12, 16], {"I": [26, 60, 112, 160]})
    >>> names = {"transmission": ["beta"], "both": ["beta", "alpha"]}
    >>> fits = {k: jg.calibrate(model, start, data, fit=x) for k, x in names.items()}
    >>> compare_fits(fits).index[0]
    'transmission'
    """
    import pandas

    from jaxgrid.core.summaries import SummaryTable

    checks.instance("fits", fits, Mapping, 'a mapping such as {"sir": a, "seir": b}')
    if not fits:
        raise ValueError("fits must hold at least one fit.")
    for name, fit in fits.items():
        check_source(f"fits[{name!r}]", fit)
    _check_same_data(fits)
    scores = {name: _log_scores(fit, particles, seed) for name, fit in fits.items()}
    totals = pandas.Series({name: own.sum() for name, own in scores.items()})
    own = {name: fit.log_likelihood for name, fit in fits.items() if isinstance(fit, LimitFit)}

    table = pandas.DataFrame({"log-likelihood": own if len(own) == len(fits) else totals})
    table["parameters"] = [fit.effective_parameters for fit in fits.values()]
    table["AIC"] = 2 * table["parameters"] - 2 * table["log-likelihood"]
    table = table.sort_values("AIC", kind="stable")
    best = table.index[0]
    table["ΔAIC"] = table["AIC"] - table["AIC"][best]
    table["log score"] = totals
    table["difference"] = totals - totals[best]
    with np.errstate(invalid="ignore"):  # a model that cannot give a report scores -inf
        gaps = [scores[name] - scores[best] for name in table.index]
        table["standard error"] = [np.sqrt(len(gap) * np.var(gap)) for gap in gaps]
    return SummaryTable(table)
