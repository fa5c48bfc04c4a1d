"""The result of `calibrate`."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special

from jaxgrid.core import checks
from jaxgrid.ensemble.simulate import simulate
from jaxgrid.inference.fit import Fit, Report, plain, tails_of
from jaxgrid.inference.gradient.likelihood import MAX_STEPS
from jaxgrid.inference.gradient.misfits import misfits
from jaxgrid.inference.gradient.objective import FORWARD, Local, Objective
from jaxgrid.inference.gradient.optimise import Optimum, drive, gauss_newton
from jaxgrid.inference.gradient.report import summarise
from jaxgrid.inference.gradient.uncertainty import Curvature, process_covariance
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.subject import Subject
from jaxgrid.limits.solve import limit_for
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.problem import Problem
from jaxgrid.samplers.methods import Method, TauLeap

METHODS = ("sandwich", "bootstrap", "curvature")


class LimitFit(Fit):
    """A fit through the deterministic limit."""

    def __init__(self, subject: Subject, objective: Objective, optimum: Optimum) -> None:
        likelihood = float(objective.penalty(optimum.theta) - optimum.loss)
        super().__init__(subject, optimum.theta, likelihood, optimum.converged)
        self._objective, self._steps, self._loss = objective, optimum.steps, optimum.loss
        self._resampled = np.zeros((0, len(optimum.theta)))
        self._problem = self._unknowns.applied(self._theta, objective.problem, subject.noises)[0]

    def _kept(self) -> dict[str, Any]:
        limit = self._objective.limit
        return {
            "optimum": {
                "theta": self._theta,
                "loss": self._loss,
                "converged": bool(self.converged),
                "steps": self._steps,
            },
            "tolerances": {k: float(getattr(limit, k, np.nan)) for k in ("rtol", "atol")},
            "smoothness": float(self._objective.smoothness),
            "resampled": self._resampled,
        }

    @classmethod
    def restored(cls, subject: Subject, kept: Mapping[str, Any]) -> "LimitFit":
        problem, _ = Problem.of(subject.model, subject.start, subject.ts, subject.t0)
        optimum, unknowns = Optimum(**kept["optimum"]), subject.unknowns
        given = {name: value for name, value in kept["tolerances"].items() if value > 0}
        there = unknowns.applied(optimum.theta, problem, subject.noises)[0]
        limit = limit_for(there, max_steps=MAX_STEPS, **given)
        smoothness = np.float64(kept["smoothness"])
        fit = cls(
            subject,
            Objective(problem, limit, subject.data, subject.noises, unknowns, smoothness),
            optimum,
        )
        fit._resampled = kept["resampled"]
        return fit

    @functools.cached_property
    def _local(self) -> Local:
        size = len(self._theta) * (
            len(self._theta) + len(self.ts) * len(self.model.keys) * self.model.cells.size
        )
        checks.fits_in_memory("The intervals", 48 * size, "Fit a field on a coarser grid.")
        return self._objective.local(self._theta)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        return Curvature.of(self._local)

    @property
    def _has_gaussian_limit(self) -> bool:
        return not (self.model.infectivity or self.model.latents or self._problem.is_noisy())

    @functools.cached_property
    def _sandwich(self) -> np.ndarray:
        if not self._has_gaussian_limit:
            raise ValueError(
                "Varying infectivity, noise=, a Switch and a RandomWalk have no Gaussian limit; "
                'use method="bootstrap".'
            )
        inverse = self._curvature.inverse
        return inverse + process_covariance(
            self._objective, self._problem, self._noises, self._local, inverse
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
        checks.one_of("name", name, self.params)
        tails, method = tails_of(level), self._method(method)
        if method == "bootstrap":
            ends = 2 * self._theta - np.quantile(self._resampled, tails[::-1], axis=0)
        else:
            spread = np.sqrt(np.maximum(np.diag(self._covariance(method)), 0))
            ends = self._theta + scipy.special.ndtri(tails)[:, None] * spread
        ends = np.where(self._curvature.identified, ends, [[-np.inf], [np.inf]])
        low, high = self._unknowns.values(ends)[name]
        return plain(low), plain(high)

    def _thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        covariance = self._covariance(self._method(None))
        if vague := self._unidentified():
            raise ValueError(f"The data cannot identify {', '.join(vague)}; fit again without.")
        return rng.multivariate_normal(self._theta, covariance, count, method="eigh")

    @property
    def _noises_for_a_filter(self) -> dict[str, Noise]:
        """The noises, with least squares given the variance that it found."""
        variances = {s.name: self._moments[1][0, s.columns][0] for s in self._objective.data.shares}
        return {
            name: noise.replacing(estimated=np.float64(variances[name])) if noise.signed else noise
            for name, noise in self._subject.noises.items()
        }

    def _replicated(self, replicas: int, seed: int, method: Method) -> np.ndarray:
        """Data sets like the real one, gaps included, from simulated outbreaks."""
        data = self._objective.data
        by_cell = any(part.space.size > 1 for part in data.parts)
        runs = simulate(
            self.model,
            self.start,
            self.ts,
            replicas=replicas,
            seed=seed,
            method=method,
            t0=self.t0,
            keep_fields=by_cell,
        )
        columns = []
        for part in data.parts:
            if by_cell:
                fields = np.asarray((runs.fields or {})[part.key], float)
                counts = part.summed(self.model.cells, fields.reshape(replicas, len(self.ts), -1))
            else:
                counts = runs.totals[part.key][..., None].astype(float)
            is_tally = part.key in self.model.tally_names
            columns.append(np.diff(counts, axis=1, prepend=0) if is_tally else counts)
        noises = self._unknowns.noises(self._theta, self._noises_for_a_filter)
        seen = data.reported(noises, np.concatenate(columns, axis=2), np.random.default_rng(seed))
        return np.where(np.isnan(data.values), np.nan, seen)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self._theta) > FORWARD:
            return self._objective.slope(self._theta)[2:]
        return self._local.mean, self._local.variance

    @functools.cached_property
    def misfits(self) -> list[str]:
        """What in the data keeps this fit from being right, as sentences."""
        data = self._objective.data
        reporting = {
            part.key: float(as_parameter(self._noises[share.name].reporting).extent.high)
            for share in data.shares
            for part in share.parts
        }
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
        return self._objective.data.shaped(self._moments[0])

    def predictive(self, replicas: int = 200, seed: int = 0) -> dict[str, tuple[np.ndarray, ...]]:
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
        if len(self._theta) > FORWARD:
            raise ValueError(
                f'The bootstrap takes at most {FORWARD} unknowns; use method="sandwich".'
            )
        datasets, optima = self._outbreaks(replicas, seed, method), []
        size = int(np.clip(2**12 // (self.model.cells.size * len(self._theta)), 1, 32))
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
        return summarise(self, method)
