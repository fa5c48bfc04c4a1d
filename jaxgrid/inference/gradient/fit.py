"""The result of `calibrate`."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from jaxgrid.core import checks
from jaxgrid.core.checks import tails_of
from jaxgrid.engines.limits.markov import Markov
from jaxgrid.engines.limits.paths import limit_for
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.inference.data import Data
from jaxgrid.inference.fit import Fit, Report, plain
from jaxgrid.inference.gradient.identification import Curvature
from jaxgrid.inference.gradient.kalman import Kalman
from jaxgrid.inference.gradient.laplace import WithPriors
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.misfits import misfits
from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective
from jaxgrid.inference.gradient.optimise import Optimum, drive, gauss_newton
from jaxgrid.inference.gradient.report import summarise
from jaxgrid.inference.gradient.uncertainty import has_gaussian_limit, process_covariance
from jaxgrid.inference.labels import Derived, FittedNumber
from jaxgrid.inference.noise import Gaussian
from jaxgrid.inference.observations import parts_along
from jaxgrid.inference.patterns import patterns_around_the_limit
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.profiles import Profile, losses_along
from jaxgrid.inference.replicates import counts_in, needs_fields
from jaxgrid.run.simulate import simulate
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.unknowns import Role

METHODS = ("sandwich", "bootstrap", "curvature")


class ReportMoments(NamedTuple):
    """What a fit expects of each report, of shape (times, columns)."""

    mean: np.ndarray
    variance: np.ndarray


def restored_search(
    inference: InferenceProblem, kept: Mapping[str, Any]
) -> tuple[Objective, Optimum]:
    """The objective of a saved fit, and where its search ended."""
    problem = inference.problem()
    optimum = Optimum(**kept["optimum"])
    unknowns = inference.unknowns
    given = {name: value for name, value in kept["tolerances"].items() if value > 0}
    there = unknowns.applied(optimum.theta, problem, inference.noises)[0]
    limit = limit_for(there, max_steps=MAX_STEPS, **given)
    smoothness = np.float64(kept["smoothness"])
    kalman = Kalman(limit.rtol) if kept.get("lna") and isinstance(limit, Markov) else None
    # A file that does not say comes from a release in which every link counted in full.
    weighs_links = bool(kept.get("weighs_links", False))
    subject = problem, limit, inference.data, inference.noises, unknowns
    objective = Objective(*subject, smoothness, kalman, weighs_links).with_the_host()
    return objective, optimum


class LimitFit(Fit):
    """A fit through the deterministic limit."""

    def __init__(
        self,
        inference: InferenceProblem,
        objective: Objective,
        optimum: Optimum,
        joint: Mapping[str, Any] | None = None,
    ) -> None:
        #: For one of several outbreaks, its part of their joint uncertainty.
        self._joint = joint
        likelihood = float(objective.penalty(optimum.theta) - optimum.loss)
        super().__init__(inference, optimum.theta, likelihood, optimum.converged)
        self._objective = objective
        self._steps = optimum.steps
        self._loss = optimum.loss
        self._resampled = np.zeros((0, len(optimum.theta)))
        self._problem = self._unknowns.applied(self.theta, objective.problem, inference.noises)[0]

    def _kept(self) -> dict[str, Any]:
        """What a file needs to make this fit again, beside its problem."""
        limit = self._objective.limit
        return {
            "optimum": {
                "theta": self.theta,
                "loss": self._loss,
                "converged": bool(self.converged),
                "steps": self._steps,
            },
            "tolerances": {k: float(getattr(limit, k, np.nan)) for k in ("rtol", "atol")},
            "smoothness": float(self._objective.smoothness),
            "weighs_links": self._objective.weighs_links,
            "resampled": self._resampled,
            "joint": self._joint,
            "lna": self._objective.kalman is not None,
        }

    @classmethod
    def restored(cls, inference: InferenceProblem, kept: Mapping[str, Any]) -> "LimitFit":
        """The inverse of `_kept`."""
        objective, optimum = restored_search(inference, kept)
        fit = cls(inference, objective, optimum, kept.get("joint"))
        fit._resampled = kept["resampled"]
        return fit

    @property
    def _searched(self) -> Objective | WithPriors:
        """The loss whose least the estimates are."""
        return self._objective

    @functools.cached_property
    def _local(self) -> Local:
        """The loss, its slopes and its curvature at the estimates."""
        size = len(self.theta) * (
            len(self.theta) + len(self.ts) * len(self.model.keys) * self.model.cells.size
        )
        checks.fits_in_memory("The intervals", 48 * size, "Fit a field on a coarser grid.")
        return self._searched.local(self.theta)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        """At the estimates. For one of several outbreaks, it is the joint fit's."""
        if self._joint is not None:
            return Curvature(self._joint["inverse"], self._joint["identified"])
        loss_at = self._searched.loss_at
        return Curvature.of(self._local, self.theta, self._unknowns, self.model, loss_at)

    @property
    def _has_gaussian_limit(self) -> bool:
        return has_gaussian_limit(self._problem)

    @functools.cached_property
    def _sandwich(self) -> np.ndarray:
        """The covariance of θ, from the noise of the reports and the epidemic's own."""
        if not self._has_gaussian_limit:
            raise ValueError(
                "Varying infectivity, noise=, a Switch, a RandomWalk and a Transfer that follows "
                'another have no Gaussian limit; use method="bootstrap".'
            )
        if self._joint is not None:
            return self._joint["sandwich"]
        inverse = self._curvature.inverse
        return inverse + process_covariance(
            self._objective, self._problem, self._noises, self._local, inverse
        )

    def _method(self, method: str | None) -> str:
        """The method of the intervals: the user's, checked, or else the best that serves."""
        if self._objective.kalman is not None:  # whose curvature counts all the randomness
            method = "curvature" if method in (None, "sandwich") else method
        method = method or ("sandwich" if self._has_gaussian_limit else "bootstrap")
        checks.one_of("method", method, METHODS)
        if method == "bootstrap" and not len(self._resampled):
            self.bootstrap()
        return method

    def _covariance(self, method: str) -> np.ndarray:
        """That of θ, by one of the `METHODS`."""
        if method == "bootstrap":
            return np.atleast_2d(np.cov(self._resampled.T))
        return self._sandwich if method == "sandwich" else self._curvature.inverse

    def _interval_of(self, name: str, level: float, method: str | None) -> tuple[Any, Any]:
        tails = tails_of(level)
        method = self._method(method)
        if self._unknowns.are_tied(name):
            if name in self._unidentified():
                return np.zeros(7), np.full(7, 7.0)
            low, high = self._unknowns.spread_of(name, self.theta, self._covariance(method), tails)
            return low, high
        if method == "bootstrap":
            ends = 2 * self.theta - np.quantile(self._resampled, tails[::-1], axis=0)
        else:
            spread = np.sqrt(np.maximum(np.diag(self._covariance(method)), 0))
            ends = self.theta + scipy.special.ndtri(tails)[:, None] * spread
        ends = np.where(self._curvature.identified, ends, [[-np.inf], [np.inf]])
        low, high = self._unknowns.values(ends)[name]
        return plain(low), plain(high)

    def _drawn(self, count: int, rng: np.random.Generator, method: str | None) -> np.ndarray:
        return self._unknowns.drawn(self.theta, self._covariance(self._method(method)), count, rng)

    def _leaves_open(self, derived: Derived) -> np.ndarray:
        return derived.moves_along(self.theta, self._curvature.open_directions(self._unknowns))

    def _is_identified(self, number: FittedNumber, low: float, high: float) -> bool:
        return bool(self._curvature.identified[number.entry])

    def profile(self, name: str) -> Profile:
        if self._joint is not None:
            raise ValueError("One of several outbreaks has no profile.")
        checks.one_of("name", name, self._numbers)
        number = self._numbers[name]
        if self._unknowns.are_tied(number.name):
            raise ValueError(f"The factors of {number.name} average 1, so none can be held alone.")
        entry = number.entry
        error = np.sqrt(self._curvature.inverse[entry, entry])
        error = error if self._curvature.identified[entry] else np.inf
        points, losses = losses_along(self._searched.local, self.theta, entry, error)
        scale = self._unknowns.of_entry(entry)
        estimate = float(scale.flat(self.theta[entry]))
        bounds = float(scale.low), float(scale.high)
        return Profile(name, scale.flat(points), losses.min() - losses, estimate, bounds)

    def thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        thetas = self._drawn(count, rng, None)
        vague = self._unidentified()
        unknowns = self._unknowns
        nuisances = [entry.name for entry in unknowns.entries if entry.role is Role.NOISE]
        if not set(vague) <= set(nuisances):
            raise ValueError(f"The data cannot identify {', '.join(vague)}; fit again without.")
        for name in vague:
            checks.warn(f"The data cannot identify {name}, so every draw holds it at its estimate.")
            thetas[:, unknowns.slices[name]] = self.theta[unknowns.slices[name]]
        return thetas

    @property
    def inference(self) -> InferenceProblem:
        # Least squares is given the variance that it found.
        first_row = self._moments.variance[0]
        variances = {s.name: first_row[s.columns][0] for s in self._objective.data.streams}
        noises = {
            name: noise.replacing(estimated=np.float64(variances[name]))
            for name, noise in self._inference.noises.items()
            if isinstance(noise, Gaussian)
        }
        return self._inference._replace(noises=self._inference.noises | noises)

    def _replicated(self, replicas: int, seed: int, method: Method) -> np.ndarray:
        """Data sets like the real one, gaps included, from simulated outbreaks."""
        data = self._objective.data
        runs = simulate(
            self.model,
            self.start,
            data.steps,
            replicas=replicas,
            seed=seed,
            method=method,
            t0=self.t0,
            keep_fields=needs_fields(data),
            progress=False,
        )
        noises = self._unknowns.noises(self.theta, self.inference.noises)
        true = counts_in(runs, self.model, data)
        seen = data.reported(noises, true, np.random.default_rng(seed))
        return np.where(np.isnan(data.values), np.nan, seen)

    @functools.cached_property
    def _moments(self) -> ReportMoments:
        """The mean and the variance of each report, at the estimates."""
        return ReportMoments(*self._objective.moments(self.theta))

    @functools.cached_property
    def _straightened(self) -> Data:
        """The data in the form that scatters evenly about the fit; see `Noise.straightened`."""
        data = self._objective.data
        values = np.array(data.values, float)
        for stream in data.streams:
            if not self._noises[stream.name].is_of_counts:
                noise = data.noise_throughout(self._noises, stream)
                own = np.s_[:, stream.columns]
                values[own] = noise.straightened(values[own], self._moments.mean[own])
        return data.with_values(values)

    @functools.cached_property
    def misfits(self) -> list[str]:
        inference = self._inference._replace(data=self._straightened)
        patterns = patterns_around_the_limit(inference, *self._moments)
        return self.contradictions + patterns

    @functools.cached_property
    def contradictions(self) -> list[str]:
        """Those of the `misfits` that keep this fit from being right at all."""
        data = self._straightened
        reporting: dict[str, float] = {}
        for stream in data.streams:
            noise = self._noises[stream.name]
            is_a_share = "reporting" in noise.fractions
            most = float(as_parameter(noise.reporting).extent.high) if is_a_share else np.inf
            reporting |= dict.fromkeys((part.key for part in stream.parts), most)
        return misfits(self._problem, data, *self._moments, reporting, len(self.theta))

    def _outbreaks(self, replicas: int, seed: int, method: Method) -> np.ndarray:
        """Simulated outbreaks, less those that died out early where the real one did not."""
        datasets = self._replicated(replicas, seed, method)
        y = self._objective.data.values
        took_off = np.nansum(datasets, axis=(1, 2)) >= 0.2 * min(
            np.nansum(y), self._moments.mean[~np.isnan(y)].sum()
        )
        if took_off.sum() < 2:
            raise ValueError(f"Under 2 of {replicas} simulated outbreaks took off; simulate more.")
        return datasets[took_off]

    def predicted(self) -> dict[str, np.ndarray]:
        data = self._objective.data
        return data.shaped(np.where(data.is_inside, np.nan, self._moments.mean))

    def predictive(
        self, replicas: int = 200, seed: int = 0, *, by: str | None = None
    ) -> dict[str, tuple[np.ndarray, ...]]:
        data = self._objective.data
        parts = data.parts if by is None else parts_along(by, data.parts)
        seen = ~np.isnan(data.values)
        arrays = data.values, self._moments.mean, self._outbreaks(replicas, seed, TauLeap())
        by_key = [data.split(np.where(seen, array, 0)) for array in arrays]
        found = {}
        for part in parts:
            has_a_report = part.by(by, data.split(seen)[part.key]) > 0
            sums = (part.by(by, array[part.key]) for array in by_key)
            found[part.key] = tuple(np.where(has_a_report, own, np.nan) for own in sums)
        return found

    def bootstrap(
        self, replicas: int = 200, seed: int = 0, method: Method = TauLeap()
    ) -> dict[str, np.ndarray]:
        if self._joint is not None:
            raise ValueError('One of several outbreaks has no bootstrap; use method="curvature".')
        if len(self.theta) > FORWARD:
            raise ValueError(
                f'The bootstrap takes at most {FORWARD} unknowns; use method="sandwich".'
            )
        datasets = self._outbreaks(replicas, seed, method)
        optima = []
        size = int(np.clip(2**12 // (self.model.cells.size * len(self.theta)), 1, 32))
        for first in range(0, len(datasets), size):
            batch = np.resize(datasets[first : first + size], (size, *datasets.shape[1:]))
            searches = [gauss_newton(self.theta, 50) for _ in batch]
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
        """The unknowns of which the data cannot pin some entry down."""
        identified = self._curvature.identified
        return [name for name, part in self._unknowns.slices.items() if not identified[part].all()]

    def summary(self, *, method: str | None = None) -> Report:
        return summarise(self, method)
