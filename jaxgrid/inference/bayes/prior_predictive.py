"""`prior_predictive`: the reports that the priors expect, before any data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.bayes.priors import Stated
from jaxgrid.inference.data import Noises, by_key, noise_for
from jaxgrid.inference.noise import Gaussian, Noise
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.replicates import check_method, reports_at, true_counts_at
from jaxgrid.model.model import Model
from jaxgrid.random.streams import key_of
from jaxgrid.run.backends import on_its_devices
from jaxgrid.run.devices import Client, Devices
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False)
class PriorPredictive:
    """Reports drawn from the priors.

    Attributes
    ----------
    ts, dates
        The times, and their dates or None.
    reported
        For each key, of shape `(replicas, times, ...)`. A transition's are of each interval.
    params
        Each replica's value of each unknown.
    """

    ts: np.ndarray
    dates: np.ndarray | None
    reported: dict[str, np.ndarray]
    params: dict[str, np.ndarray]

    def totals(self, key: str) -> np.ndarray:
        """One key's reports, added up over any sites and groups."""
        checks.one_of("key", key, self.reported)
        reports = self.reported[key]
        return reports.reshape(*reports.shape[:2], -1).sum(axis=-1)

    def quantiles(self, key: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Of the reported totals, of shape `(levels, times)`."""
        return np.quantile(self.totals(key), np.asarray(levels), axis=0)

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw each key's bands; see `jaxgrid.plot.prior_bands`."""
        from jaxgrid.plot import prior_bands

        return prior_bands(self, **options)

    def __repr__(self) -> str:
        replicas = len(next(iter(self.reported.values())))
        keys = ", ".join(self.reported)
        return f"PriorPredictive({keys}; {replicas:,} replicas of {len(self.ts)} times)"


def refuse_least_squares(noises: Mapping[str, Noise]) -> None:
    """It has no law to draw from until it has been fitted."""
    if any(isinstance(noise, Gaussian) for noise in noises.values()):
        raise ValueError(
            "noise.Gaussian takes its variance from a fit's residuals, so it cannot be drawn from "
            "here. Use noise.RoundedNormal, noise.LogNormal or a jg.extend.Noise."
        )


def _blank(model: Model, start: Start, ts: Times, t0: Times, noise: Noises) -> Observations:
    """Data that only give the times and the shapes: each key in every cell."""
    model, times, origin = without_dates(model, start, ts, t0)
    times = checks.increasing("ts", times)
    keys = list(noise) if isinstance(noise, Mapping) else list(model.infections)
    if not keys:
        raise ValueError('Say what is reported, as in noise={"I": jg.noise.Poisson()}.')
    values = {}
    for key in keys:
        checks.one_of("a key of noise", key, model.keys)
        shape = () if key in model.system.keys_without_field else model.cells.shape
        is_of_counts = getattr(noise_for(key, by_key(noise)), "is_of_counts", True)
        values[key] = np.full((len(times), *shape), 0.0 if is_of_counts else 0.5)
        if key in model.system.event_keys:
            values[key][times <= origin] = np.nan
    return Observations(times, values)


@on_its_devices
def prior_predictive(
    model: Model,
    start: Start,
    ts: Times | Observations,
    priors: Mapping[str, Any],
    *,
    noise: Noises,
    replicas: int = 1000,
    seed: int = 0,
    method: Method | str = TauLeap(),
    devices: Devices = None,
    client: Client | None = None,
    t0: Times = 0.0,
) -> PriorPredictive:
    """Draw the unknowns from their priors, run the model at each draw, and report it.

    Parameters
    ----------
    model, start, t0
        What to run, who is where at the start, and its time or date.
    ts
        The times to report, in every site and group. Or `Observations`, of which only the times,
        the keys and the shapes are used.
    priors
        As in `posterior`. A pool's centre that has no prior, and a smooth parameter's first knot,
        keep the model's value.
    noise
        A mapping from each key that is reported to its noise. One noise alone serves the keys of
        the `Observations`, or else the model's infections.
    replicas
        How many draws.
    seed
        A whole number that decides every random number.
    method
        The sampler, or `"limit"` for the deterministic limit.
    devices, client
        Where to run, as in `simulate`.

    Returns
    -------
    PriorPredictive
        The `reported` values by key and each replica's `params`, with `quantiles` and `plot`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> import scipy.stats
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> priors = {"beta": scipy.stats.lognorm(0.3, scale=0.5)}
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> drawn = prior_predictive(model, start, [7, 14, 21], priors, noise=jg.noise.Poisson(0.5))
    >>> drawn.reported["infection"].shape
    (1000, 3)
    """
    stated = Stated.of(priors, model)
    check_method(method)
    replicas = checks.whole("replicas", replicas)
    data = ts if isinstance(ts, Observations) else _blank(model, start, ts, t0, noise)
    unknown = stated.names, stated.bounds, stated.medians, stated.levels
    inference, guess = InferenceProblem.of(model, start, data, noise, t0, TauLeap(), None, *unknown)
    refuse_least_squares(inference.noises)
    laid = inference.data
    size = 48 * replicas * len(laid.steps) * laid.values.shape[1]
    checks.fits_in_memory("The reports", size, "Ask for fewer replicas.")

    rng = np.random.default_rng(key_of(seed, 31))
    unknowns = inference.unknowns
    thetas = stated.drawn(unknowns, guess, replicas, rng)
    true = true_counts_at(inference, thetas, method, seed, devices, client)
    reports = reports_at(laid, inference.noises, unknowns, thetas, true, rng)
    reports *= np.concatenate([part.space.inside.ravel() for part in laid.parts])
    params = unknowns.values(thetas)
    return PriorPredictive(inference.ts, inference.dates, laid.shaped(reports), params)
