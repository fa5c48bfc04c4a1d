"""The result of `calibrate` with priors."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.inference.bayes.priors import POINTS, Priors
from jaxgrid.inference.gradient.fit import LimitFit, restored_search
from jaxgrid.inference.gradient.identification import Curvature
from jaxgrid.inference.gradient.laplace import Laplace, WithPriors
from jaxgrid.inference.gradient.objective import Objective
from jaxgrid.inference.gradient.optimise import Optimum
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.profiles import Profile

#: A spread's profile is shown while its log-likelihood is within so much of the best.
SHOWN = 8.0


class ModeFit(LimitFit):
    """The posterior's mode around the deterministic limit, and its curvature there."""

    def __init__(
        self, inference: InferenceProblem, objective: Objective, optimum: Optimum, tables: Priors
    ) -> None:
        super().__init__(inference, objective, optimum)
        self._posterior = WithPriors(objective, tables, inference.levels)
        self.log_likelihood -= self._posterior.log_prior(self.theta)

    def _kept(self) -> dict[str, Any]:
        tables = self._posterior.tables
        rows = np.flatnonzero(tables.logs.any(axis=1))
        priors = {
            "names": list(self._objective.with_a_prior),
            "rows": rows,
            "points": tables.points[rows],
            "logs": tables.logs[rows],
            "spreads": tables.spreads,
        }
        return super()._kept() | {"priors": priors}

    @classmethod
    def restored(cls, inference: InferenceProblem, kept: Mapping[str, Any]) -> "ModeFit":
        """The inverse of `_kept`."""
        objective, optimum = restored_search(inference, kept)
        priors = kept["priors"]
        points = np.tile(POINTS, (len(optimum.theta), 1))
        logs = np.zeros_like(points)
        points[priors["rows"]] = priors["points"]
        logs[priors["rows"]] = priors["logs"]
        objective = dataclasses.replace(objective, with_a_prior=tuple(priors["names"]))
        return cls(inference, objective, optimum, Priors(points, logs, priors["spreads"]))

    @property
    def _searched(self) -> WithPriors:
        return self._posterior

    @functools.cached_property
    def _laplace(self) -> Laplace:
        return Laplace(self._posterior, self.theta)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        curvature = super()._curvature
        if not self._posterior.levels:
            return curvature
        return curvature._replace(inverse=self._laplace.covariance())

    @property
    def effective_parameters(self) -> float:
        information = self._objective.local(self.theta).curvature
        shares = np.linalg.lstsq(self._local.curvature, information, rcond=None)[0]
        return float(np.trace(shares)) + len(self._posterior.levels)

    def _method(self, method: str | None) -> str:
        checks.one_of("method, with priors", method or "curvature", ("curvature", "sandwich"))
        return super()._method(method or "curvature")

    def _interval_of(self, name: str, level: float, method: str | None) -> tuple[Any, Any]:
        if any(name == own.spread for own in self._posterior.levels):
            return self._laplace.profiles[name].interval(level)
        return super()._interval_of(name, level, method)

    def _drawn(self, count: int, rng: np.random.Generator, method: str | None) -> np.ndarray:
        thetas = super()._drawn(count, rng, method)
        if not self._posterior.levels:
            return thetas
        # Near zero, a spread's logarithm is far from normal.
        spreads = self._laplace.spreads_at(rng.random((count, len(self._posterior.levels))))
        return self._laplace.with_spreads(thetas, spreads)

    def profile(self, name: str) -> Profile:
        if all(name != own.spread for own in self._posterior.levels):
            return super().profile(name)
        spreads, losses, _ = self._laplace.profiles[name]
        is_shown = losses < SHOWN
        return Profile(name, spreads[is_shown], -losses[is_shown], self.params[name], (0, np.inf))

    def bootstrap(self, *arguments: Any, **options: Any) -> dict[str, np.ndarray]:
        raise ValueError("A fit with priors has no bootstrap. Use jg.posterior for exact draws.")
