"""The posterior's mode, with the spreads of pooled and smooth unknowns from Laplace's method.

As in TMB (Kristensen and others, 2016), those unknowns are integrated out under a normal
approximation, and the spreads maximise what is left: the marginal likelihood. The search takes
turns. Gauss-Newton steps find the mode at the present spreads. There the likelihood is replaced by
a quadratic, under which the marginal likelihood of any spreads costs no further solve.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.optimize
import scipy.stats
from jaxtyping import Bool, Float

from jaxgrid.inference.bayes.priors import Priors
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.gradient.optimise import Optimum, held
from jaxgrid.inference.levels import Level
from jaxgrid.inference.unknowns import Unknowns

#: A spread stays within these multiples of its usual size. The least is as good as zero.
NARROWEST = 1e-3
WIDEST = 10.0
#: The turns end once new spreads would gain less than this much log-likelihood.
SETTLED = 1e-3
MOST_TURNS = 30
#: The uncertainty of the spreads is averaged over so many values of them.
SPREADS_AVERAGED = 64


class Penalty(NamedTuple):
    """One level's half sum of squared differences near a θ, before it is divided by the spread²."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    #: How many differences it has.
    size: int

    @classmethod
    def of(cls, level: Level, unknowns: Unknowns, theta: np.ndarray) -> "Penalty":
        """The curvature is Gauss and Newton's, which is exact where θ is the logarithm."""
        entries, matrix, offset = level.differences(unknowns)
        values = unknowns.flat(theta)[entries]
        differences = matrix @ level.normal_scale(unknowns, values) - offset
        slopes = unknowns.flat_slopes(theta)[entries]
        rows = np.zeros((len(matrix), len(theta)))
        rows[:, entries] = matrix * (slopes / values if level.is_positive(unknowns) else slopes)
        return cls(differences @ differences / 2, differences @ rows, rows.T @ rows, len(rows))


class WithPriors(NamedTuple):
    """Minus the logarithm of the posterior, for a search that leaves the spreads as they are."""

    likelihood: Objective
    tables: Priors
    levels: Sequence[Level]

    @property
    def unknowns(self) -> Unknowns:
        """What θ stands for."""
        return self.likelihood.unknowns

    @property
    def spreads(self) -> np.ndarray:
        """The entry of θ that is each level's spread."""
        return np.array([self.unknowns.slices[level.spread].start for level in self.levels], int)

    def log_prior(self, theta: np.ndarray) -> float:
        """Up to a constant."""
        flat = self.unknowns.flat(theta)
        of_levels = sum(level.log_density(self.unknowns, flat) for level in self.levels)
        return float(self.tables.near(theta)[0] + of_levels)

    def loss_at(self, theta: np.ndarray) -> float:
        """The loss alone."""
        return self.likelihood.loss_at(theta) - self.log_prior(theta)

    def without_levels(self, theta: np.ndarray) -> Local:
        """The loss near θ, of the likelihood and the distributions."""
        local = self.likelihood.local(theta)
        value, slope = self.tables.near(theta)
        return local.plus(-value, -slope, np.diag(self.tables.bends(theta)))

    def local(self, theta: np.ndarray) -> Local:
        """The whole loss near θ."""
        local = self.without_levels(theta)
        for level, spread in zip(self.levels, self.unknowns.flat(theta)[self.spreads]):
            value, gradient, curvature, size = Penalty.of(level, self.unknowns, theta)
            loss = value / spread**2 + size * np.log(spread)
            local = local.plus(loss, gradient / spread**2, curvature / spread**2)
        return held(local, self.spreads)


class SpreadProfile(NamedTuple):
    """Minus the log marginal likelihood along one spread, over its least."""

    spreads: Float[np.ndarray, " points"]
    losses: Float[np.ndarray, " points"]
    #: Whether the first point stands for a spread of zero.
    begins_at_zero: bool

    def interval(self, level: float) -> tuple[float, float]:
        """Where the likelihood ratio does not reject it."""
        within = np.flatnonzero(self.losses <= scipy.stats.chi2.ppf(level, 1) / 2)
        low = 0.0 if within[0] == 0 and self.begins_at_zero else self.spreads[within[0]]
        high = np.inf if within[-1] == len(self.spreads) - 1 else self.spreads[within[-1]]
        return float(low), float(high)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Of the spread's own posterior, under a flat prior where it was given none."""
        masses = scipy.integrate.cumulative_trapezoid(np.exp(-self.losses), self.spreads, initial=0)
        return np.interp(levels, masses / masses[-1], self.spreads)


class Laplace:
    """The posterior near one θ, as a function of the spreads.

    Parameters
    ----------
    objective, theta
        The posterior, and where its likelihood is made a quadratic.
    """

    def __init__(self, objective: WithPriors, theta: np.ndarray) -> None:
        self.objective = objective
        self.theta = theta
        unknowns = objective.unknowns
        self._local = held(objective.without_levels(theta), objective.spreads)
        self._penalties = [Penalty.of(level, unknowns, theta) for level in objective.levels]
        self._is_integrated: Bool[np.ndarray, " entries"] = unknowns.among(
            unknowns.entry(level.name) for level in objective.levels
        )
        usual = np.array([level.usual_spread(unknowns) for level in objective.levels])
        #: For each spread, the logarithms of the least and of the most that it may be.
        self._bounds = np.log(
            [
                np.maximum(NARROWEST * usual, unknowns.low[objective.spreads] * (1 + 1e-6)),
                np.minimum(WIDEST * usual, unknowns.high[objective.spreads] * (1 - 1e-6)),
            ]
        ).T
        self._log_spreads = np.log(unknowns.flat(theta)[objective.spreads])

    def with_spreads(self, theta: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """A θ with other spreads. Both may have a first axis."""
        theta = np.array(theta)
        entries = self.objective.spreads
        theta[..., entries] = self.objective.unknowns.of_entry(entries).theta_of(spreads)
        return theta

    def _given(self, log_spreads: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log marginal likelihood, the step to the mode, and the curvature there."""
        gradient = self._local.gradient
        # The ridge keeps a direction on which the data are silent from having no inverse.
        ridge = 1e-7 * np.diag(self._local.curvature) + 1e-6
        curvature = self._local.curvature + np.diag(ridge)
        theta = self.with_spreads(self.theta, np.exp(log_spreads))
        loss = -self.objective.tables.near(theta)[0]
        for penalty, log_spread in zip(self._penalties, log_spreads):
            precision = np.exp(-2 * log_spread)
            loss += precision * penalty.value + penalty.size * log_spread
            gradient = gradient + precision * penalty.gradient
            curvature += precision * penalty.curvature
        step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(curvature), gradient)
        integrated = curvature[np.ix_(self._is_integrated, self._is_integrated)]
        log_volume = np.log(np.diag(np.linalg.cholesky(integrated))).sum()
        return loss + gradient @ step / 2 + log_volume, step, curvature

    def _loss(self, log_spreads: np.ndarray) -> float:
        """Minus the log marginal likelihood."""
        return self._given(log_spreads)[0]

    def _along(self, k: int, log_spreads: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The loss where one of the spreads takes the logarithms `points`."""
        is_moved = np.arange(len(log_spreads)) == k
        return np.array([self._loss(np.where(is_moved, point, log_spreads)) for point in points])

    def best_spreads(self) -> tuple[np.ndarray, float]:
        """θ with the likeliest spreads, and how much likelier they are."""
        # The loss is flat towards a spread of zero, where a search by slopes alone would stay.
        first = np.clip(self._log_spreads, *self._bounds.T)
        for k, (low, high) in enumerate(self._bounds):
            points = np.append(np.linspace(low, high, 9), first[k])
            first[k] = points[np.argmin(self._along(k, first, points))]
        options = {"eps": 1e-4, "ftol": 1e-10}
        found = scipy.optimize.minimize(self._loss, first, bounds=self._bounds, options=options)
        gain = self._loss(self._log_spreads) - found.fun
        return self.with_spreads(self.theta, np.exp(found.x)), gain

    @functools.cached_property
    def profiles(self) -> dict[str, SpreadProfile]:
        """For each spread by name, with the others at their estimates."""
        profiles = {}
        lows = self.objective.unknowns.low[self.objective.spreads]
        for k, (level, penalty) in enumerate(zip(self.objective.levels, self._penalties)):
            # Close together within the least error that so many differences can leave.
            near = np.sinh(np.linspace(-3.5, 3.5, 21)) / np.sqrt(2 * penalty.size)
            low, high = self._bounds[k]
            points = np.append(self._log_spreads[k] + near, np.linspace(low, high, 21))
            points = np.unique(np.clip(points, low, high).round(6))
            losses = self._along(k, self._log_spreads, points)
            fine = np.interp(np.arange(0, len(points) - 0.99, 0.02), np.arange(len(points)), points)
            smooth = scipy.interpolate.PchipInterpolator(points, losses)(fine)
            profiles[level.spread] = SpreadProfile(np.exp(fine), smooth - smooth.min(), not lows[k])
        return profiles

    def spreads_at(self, levels: Float[np.ndarray, "draws spreads"]) -> np.ndarray:
        """Each spread's quantiles."""
        columns = [own.quantiles(x) for own, x in zip(self.profiles.values(), levels.T)]
        return np.stack(columns, axis=1)

    def covariance(self) -> np.ndarray:
        """Of θ about its estimate, averaged over what the spreads may be.

        The curvature at the likeliest spreads alone is too sure, above all where one is zero.
        """
        levels = scipy.stats.qmc.Sobol(len(self._penalties), seed=0).random(SPREADS_AVERAGED)
        entries = self.objective.spreads
        total = np.zeros((len(self.theta),) * 2)
        for spreads in self.spreads_at(levels):
            _, step, curvature = self._given(np.log(spreads))
            inverse = np.linalg.inv(curvature)
            inverse[entries, entries] = 0
            shift = self.with_spreads(self.theta + step, spreads) - self.theta
            total += inverse + np.outer(shift, shift)
        return total / SPREADS_AVERAGED


def with_best_spreads(
    objective: WithPriors, optimum: Optimum, descend: Callable[[np.ndarray], Optimum]
) -> Optimum:
    """From the mode at some spreads, that at the likeliest. `descend` finds a mode from a θ."""
    steps = optimum.steps
    for _ in range(MOST_TURNS):
        if not (objective.levels and np.isfinite(optimum.loss)):
            return optimum
        theta, gain = Laplace(objective, optimum.theta).best_spreads()
        optimum = descend(theta)
        steps += optimum.steps
        if gain < SETTLED:
            return optimum._replace(steps=steps)
    return optimum._replace(converged=False, steps=steps)
