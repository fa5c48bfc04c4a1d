"""The fit of several outbreaks at once."""

import functools
import os
from typing import Any, NoReturn

import numpy as np
import pandas
import scipy.special

from jaxgrid.core import checks
from jaxgrid.core.text import Report
from jaxgrid.inference.fit import Fit, plain
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.inference.gradient.identification import Curvature
from jaxgrid.inference.gradient.optimise import Optimum
from jaxgrid.inference.gradient.outbreaks import JointObjective, Outbreaks
from jaxgrid.inference.gradient.uncertainty import has_gaussian_limit, process_covariance
from jaxgrid.inference.inferred import refuse_for_several
from jaxgrid.inference.labels import Derived, FittedNumber
from jaxgrid.model.model import Model


class JointFit(Fit):
    """Estimates from several outbreaks. Those of `each` have a first axis of outbreaks.

    Attributes
    ----------
    outbreaks
        By name, each one's own `Fit`, with the joint estimates and their uncertainty. Plot,
        forecast, smooth and save those.
    """

    def __init__(self, outbreaks: Outbreaks, objective: JointObjective, optimum: Optimum) -> None:
        self.theta = optimum.theta
        self.converged = optimum.converged
        self._unknowns = outbreaks.unknowns
        self._objective = objective
        self.params = {name: plain(x) for name, x in self._unknowns.values(self.theta).items()}
        self._locals = objective.by_outbreak(self.theta)
        model = next(iter(outbreaks.inferences.values())).model
        self._curvature = Curvature.of(
            objective.local(self.theta), self.theta, self._unknowns, model, objective.loss_at
        )
        self._inferences = outbreaks.inferences
        self._optimum = optimum
        penalties = [x.penalty(self.theta[k]) for x, k in zip(objective.parts, objective.places)]
        self.log_likelihood = float(sum(penalties) - optimum.loss)

    @functools.cached_property
    def _sandwich(self) -> np.ndarray | None:
        """The covariance with the epidemics' own randomness, if that has a Gaussian limit."""
        objective = self._objective
        inverse = self._curvature.inverse
        filling = np.zeros_like(inverse)
        for number, (part, local) in enumerate(zip(objective.parts, self._locals)):
            if part.kalman is not None:  # whose curvature counts all the randomness
                return inverse
            theta = self.theta[objective.places[number]]
            problem, noises = part.unknowns.applied(theta, part.problem, part.noise)
            if not has_gaussian_limit(problem):
                return None
            # On the scale of the errors, which keeps float32 in its range.
            errors = np.diag(local.curvature + 1) ** -0.5
            own = process_covariance(part, problem, noises, local, np.diag(errors))
            filling += objective.widened(number, own / np.outer(errors, errors))
        return inverse + inverse @ filling @ inverse

    def _covariance(self, method: str | None) -> np.ndarray:
        """That of the joint θ, by the sandwich or by the curvature alone."""
        checks.one_of(
            "method, for several outbreaks", method or "sandwich", ("sandwich", "curvature")
        )
        covariance = self._curvature.inverse if method == "curvature" else self._sandwich
        if covariance is None:
            raise ValueError(
                'This model has no Gaussian limit. method="curvature" gives intervals that leave '
                "out the epidemics' own randomness."
            )
        return covariance

    @functools.cached_property
    def outbreaks(self) -> dict[str, LimitFit]:
        """Each outbreak's own fit by name, with the uncertainty of the joint one."""
        fits = {}
        objective = self._objective
        every = zip(self._inferences.items(), objective.parts, objective.places, self._locals)
        for (name, inference), part, own, local in every:
            optimum = self._optimum._replace(theta=self.theta[own], loss=local.loss)
            block = np.ix_(own, own)
            joint = {
                "inverse": self._curvature.inverse[block],
                "identified": self._curvature.identified[own],
                "sandwich": None if self._sandwich is None else self._sandwich[block],
            }
            fits[name] = LimitFit(inference, part, optimum, joint)
        return fits

    def _interval_of(self, name: str, level: float, method: str | None) -> tuple[Any, Any]:
        tails = checks.tails_of(level)
        covariance = self._covariance(method)
        if self._unknowns.are_tied(name):
            return next(iter(self.outbreaks.values())).interval(name, level, method=method)
        ends = self.theta + scipy.special.ndtri(tails)[:, None] * np.sqrt(np.diag(covariance))
        ends = np.where(self._curvature.identified, ends, [[-np.inf], [np.inf]])
        low, high = self._unknowns.values(ends)[name]
        return plain(low), plain(high)

    @property
    def _labelling(self) -> Model:
        return next(iter(self._inferences.values())).model

    def _drawn(self, count: int, rng: np.random.Generator, method: str | None) -> np.ndarray:
        return self._unknowns.drawn(self.theta, self._covariance(method), count, rng)

    def _leaves_open(self, derived: Derived) -> np.ndarray:
        return derived.moves_along(self.theta, self._curvature.open_directions(self._unknowns))

    def _is_identified(self, number: FittedNumber, low: float, high: float) -> bool:
        return bool(self._curvature.identified[number.entry])

    def thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if not self._curvature.identified.all():
            raise ValueError("The data cannot identify every unknown; see summary().")
        return self._drawn(count, rng, None)

    @property
    def misfits(self) -> list[str]:
        return [f"in {name}, {x}" for name, fit in self.outbreaks.items() for x in fit.misfits]

    def summary(self, *, method: str | None = None) -> Report:
        rows = {}
        names = list(self._inferences)
        shared = next(iter(self._inferences.values())).unknowns.entries
        for entry, own in zip(self._unknowns.entries, shared):
            ends = np.array([self.params[entry.name], *self.interval(entry.name, method=method)])
            for index in np.ndindex(entry.shape):
                labels = index if entry.shape == own.shape else (names[index[0]], *index[1:])
                rows[entry.name + "".join(f"[{x}]" for x in labels)] = ends[:, *index]
        table = pandas.DataFrame.from_dict(rows, "index", columns=["estimate", "95% from", "to"])
        doubts = self.misfits + (["the fit did not converge."] if not self.converged else [])
        for name, part in self._unknowns.slices.items():
            if not self._curvature.identified[part].all():
                doubts.append(f"the data cannot identify {name}: its value is not an estimate.")
        parts = [
            f"Fit to {len(names)} outbreaks, log-likelihood {self.log_likelihood:.2f}",
            *(f"WARNING: {sentence}" for sentence in doubts),
            table.to_string(float_format="{:.4g}".format, max_rows=200),
        ]
        return Report("\n\n".join(parts))

    def plot(self, **options: Any) -> np.ndarray:
        """Draw each outbreak's data against its bands; see `jaxgrid.plot.fit`."""
        from jaxgrid.plot import fit

        return fit(self, **options)

    @property
    def inference(self) -> NoReturn:
        refuse_for_several(self._inferences)

    def _kept(self) -> NoReturn:
        refuse_for_several(self._inferences)

    def _needs_the_limit(self, name: str) -> NoReturn:
        refuse_for_several(self._inferences)

    def save(self, path: str | os.PathLike[str]) -> NoReturn:
        """Refused: save each of `outbreaks`."""
        refuse_for_several(self._inferences)
