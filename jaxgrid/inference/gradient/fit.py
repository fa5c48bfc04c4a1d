"""The result of `calibrate`."""

import functools
import warnings
from typing import Any

import numpy as np
import scipy.special

from jaxgrid.core import checks
from jaxgrid.ensemble.simulate import simulate
from jaxgrid.inference.gradient.misfits import misfits
from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective
from jaxgrid.inference.gradient.optimise import Optimum, drive, gauss_newton
from jaxgrid.inference.gradient.report import Report, summarise
from jaxgrid.inference.gradient.uncertainty import Curvature, process_covariance
from jaxgrid.model.model import Model
from jaxgrid.model.starts import Counts, Densities, Draws, Start
from jaxgrid.samplers.methods import Method, TauLeap

METHODS = ("sandwich", "bootstrap", "curvature")


def _plain(value: np.ndarray) -> Any:
    return value if value.ndim else float(value)


class Fit:
    """Estimates, and how far they can be trusted.

    Attributes
    ----------
    params
        The estimates by name.
    model, start, noise
        As given, with the estimates in place.
    converged
        Whether the optimiser ended at a stationary point.
    log_likelihood
        At the estimates, without a field's penalty.
    ts, dates
        The times of the observations, and their dates or None.
    """

    def __init__(
        self,
        model: Model,
        objective: Objective,
        optimum: Optimum,
        ts: Any,
        t0: float,
        dates: np.ndarray | None,
    ) -> None:
        self._objective, self._theta, self._steps = objective, optimum.theta, optimum.steps
        self._unknowns, self._resampled = objective.unknowns, np.zeros((0, len(optimum.theta)))
        self._problem, self.noise = self._unknowns.applied(
            self._theta, objective.problem, objective.noise
        )
        self.model = self._unknowns.applied_to(model, self._theta)
        self.converged, self.ts, self.t0, self.dates = optimum.converged, ts, t0, dates
        self.params = {name: _plain(v) for name, v in self._unknowns.values(self._theta).items()}
        self.log_likelihood = float(objective.penalty(self._theta) - optimum.loss)

    @functools.cached_property
    def start(self) -> Start:
        initial, model = self._problem.initial, self.model
        if initial.draws is not None:
            draws = np.moveaxis(initial.draws, 1, 0).reshape(
                len(model.compartments), -1, *model.space.shape
            )
            return Draws(dict(zip(model.compartments, draws)), initial.per_site)
        expected = np.maximum(initial.expected, 0).reshape(-1, *model.space.shape)
        if initial.draw == "fixed" and np.all(expected == np.round(expected)):
            return Counts(dict(zip(model.compartments, expected)))
        densities = dict(zip(model.compartments, expected / initial.per_site))
        return Densities(
            densities, initial.per_site, "round" if initial.draw == "fixed" else initial.draw
        )

    @functools.cached_property
    def _local(self) -> Local:
        size = len(self._theta) * (
            len(self._theta) + len(self.ts) * len(self.model.keys) * self.model.space.size
        )
        checks.fits_in_memory("The intervals", 48 * size, "Fit a field on a coarser grid.")
        return self._objective.local(self._theta)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature.of(self._local)

    @property
    def _has_gaussian_limit(self) -> bool:
        return not (self.model.infectivity or self._problem.is_noisy())

    @functools.cached_property
    def _sandwich(self) -> np.ndarray:
        if not self._has_gaussian_limit:
            raise ValueError(
                'Varying infectivity and noise= have no Gaussian limit; use method="bootstrap".'
            )
        inverse, reporting = self._curvature.inverse, float(self.noise.reporting)
        return inverse + process_covariance(
            self._objective, self._problem, reporting, self._local, inverse
        )

    def _method(self, method: str | None) -> str:
        method = method or ("sandwich" if self._has_gaussian_limit else "bootstrap")
        checks.one_of("method", method, METHODS)
        if method == "bootstrap" and not len(self._resampled):
            self.bootstrap()
        return method

    def _covariance(self, method: str) -> np.ndarray:
        if method == "bootstrap":
            return np.atleast_2d(np.cov(self._resampled.T))
        return self._sandwich if method == "sandwich" else self._curvature.inverse

    def interval(
        self, name: str, level: float = 0.95, *, method: str | None = None
    ) -> tuple[Any, Any]:
        """A confidence interval `(low, high)`; the whole range where the data cannot tell.

        Parameters
        ----------
        method
            `"sandwich"`, the default, counts the epidemic's own randomness through the Gaussian
            limit. `"bootstrap"` simulates and refits, and is the default with varying infectivity
            or `noise=`.
            `"curvature"` counts observation noise only, and is far too narrow for one outbreak.
        """
        checks.one_of("name", name, self.params)
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        method, tails = self._method(method), np.array([1 - level, 1 + level]) / 2
        if method == "bootstrap":
            ends = 2 * self._theta - np.quantile(self._resampled, tails[::-1], axis=0)
        else:
            spread = np.sqrt(np.maximum(np.diag(self._covariance(method)), 0))
            ends = self._theta + scipy.special.ndtri(tails)[:, None] * spread
        ends = np.where(self._curvature.identified, ends, [[-np.inf], [np.inf]])
        low, high = self._unknowns.values(ends)[name]
        return _plain(low), _plain(high)

    def draws(self, count: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Values that spread as the default intervals do. For rates, pass them as `vary=`."""
        rng, covariance = np.random.default_rng(seed), self._covariance(self._method(None))
        if vague := self._unidentified():
            raise ValueError(f"The data cannot identify {', '.join(vague)}; fit again without.")
        return self._unknowns.values(
            rng.multivariate_normal(self._theta, covariance, count, method="eigh")
        )

    def _replicated(self, replicas: int, seed: int, method: Method) -> np.ndarray:
        """Data sets like the real one, gaps included, from simulated outbreaks."""
        data = self._objective.data
        runs = simulate(
            self.model,
            self.start,
            self.ts,
            replicas=replicas,
            seed=seed,
            method=method,
            t0=self.t0,
            keep_fields=any(n > 1 for _, n in data.parts),
        )
        parts = []
        for key, columns in data.parts:
            counts = np.asarray((columns > 1 and runs.fields or runs.totals)[key], float)
            counts = np.diff(counts, axis=1, prepend=0) if key in self.model.event_names else counts
            parts.append(counts.reshape(replicas, len(self.ts), columns))
        mean = self.noise.mean(np.concatenate(parts, axis=2))
        seen = self.noise.draw(np.random.default_rng(seed), mean, self._moments[1])
        return np.where(np.isnan(data.values), np.nan, seen)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self._theta) > FORWARD:
            return self._objective.slope(self._theta)[2:]
        return self._local.mean, self._local.variance

    @functools.cached_property
    def misfits(self) -> list[str]:
        """What in the data keeps this fit from being right, as sentences."""
        data, reporting = self._objective.data, float(self.noise.reporting)
        return misfits(self._problem, data, *self._moments, reporting, len(self._theta))

    def _outbreaks(self, replicas: int, seed: int, method: Method) -> np.ndarray:
        """The same, less those that died out early where the real outbreak did not."""
        datasets, y = self._replicated(replicas, seed, method), self._objective.data.values
        took_off = np.nansum(datasets, axis=(1, 2)) >= 0.2 * min(
            np.nansum(y), self._moments[0][~np.isnan(y)].sum()
        )
        if took_off.sum() < 2:
            raise ValueError(f"Under 2 of {replicas} simulated outbreaks took off; simulate more.")
        return datasets[took_off]

    def predicted(self) -> dict[str, np.ndarray]:
        """The mean of each observation under the fit, in the data's shape."""
        parts = self._objective.data.split(self._moments[0])
        return {
            k: v.reshape(-1, *self.model.space.shape) if v.shape[1] > 1 else v[:, 0]
            for k, v in parts.items()
        }

    def predictive(self, replicas: int = 200, seed: int = 0) -> dict[str, tuple[np.ndarray, ...]]:
        """By key, totals over the observed sites of the data, the fit and simulated data sets."""
        data = self._objective.data
        seen = ~np.isnan(data.values)
        arrays = data.values, self._moments[0], self._outbreaks(replicas, seed, TauLeap())
        parts = [data.split(np.where(seen, array, 0)) for array in arrays]
        return {
            key: tuple(
                np.where(there.any(axis=1), part[key].sum(axis=-1), np.nan) for part in parts
            )
            for key, there in data.split(seen).items()
        }

    def bootstrap(
        self, replicas: int = 200, seed: int = 0, method: Method = TauLeap()
    ) -> dict[str, np.ndarray]:
        """Simulate outbreaks from the fit, observe them, and refit them in batches.

        Gives the estimates, which `interval(..., method="bootstrap")` then uses. Outbreaks that
        die out early are left out.
        """
        if len(self._theta) > FORWARD:
            raise ValueError(
                f'The bootstrap takes at most {FORWARD} unknowns; use method="sandwich".'
            )
        datasets, optima = self._outbreaks(replicas, seed, method), []
        size = int(np.clip(2**12 // (self.model.space.size * len(self._theta)), 1, 32))
        for first in range(0, len(datasets), size):
            batch = np.resize(datasets[first : first + size], (size, *datasets.shape[1:]))
            searches = [gauss_newton(self._theta, 50) for _ in batch]
            optima += drive(searches, functools.partial(self._objective.locals, datasets=batch))
        thetas = [optimum.theta for optimum in optima[: len(datasets)] if optimum.converged]
        if len(thetas) < 2:
            raise ValueError(
                "The bootstrap's refits did not converge; see summary() for the cause."
            )
        if len(thetas) < 0.95 * len(datasets):
            warnings.warn(f"Only {len(thetas)} of {len(datasets)} refits converged.", stacklevel=2)
        self._resampled = np.array(thetas)
        return self._unknowns.values(self._resampled)

    def _unidentified(self) -> list[str]:
        identified = self._curvature.identified
        return [name for name, part in self._unknowns.slices.items() if not identified[part].all()]

    def summary(self, *, method: str | None = None) -> Report:
        """Estimates, 95% intervals, correlations and R0, with a warning where one is due.

        `method` is as in `interval`.
        """
        return summarise(self, method)

    def plot(self, **options: Any) -> Any:
        """Draw the data against predictive bands; see `jaxgrid.plot.fit`."""
        from jaxgrid.plot import fit

        return fit(self, **options)

    def __repr__(self) -> str:
        shown = [
            f"{k}={v:.4g}" if np.ndim(v) == 0 else f"{k}=<{v.size} values>"
            for k, v in self.params.items()
        ]
        return f"Fit({', '.join(shown)}; {'converged' if self.converged else 'NOT converged'})"

    def _repr_html_(self) -> str:
        return Report(repr(self))._repr_html_()
