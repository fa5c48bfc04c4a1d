"""The loss as a function of θ, with its gradient and its curvature."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Structure
from jaxgrid.engines.limits.kernel.limit import KernelLimit
from jaxgrid.engines.limits.paths import Limit, in_reverse
from jaxgrid.inference.data import Data
from jaxgrid.inference.gradient.input_slopes import Multiples
from jaxgrid.inference.gradient.kalman import Kalman
from jaxgrid.inference.gradient.likelihood import true_counts
from jaxgrid.inference.gradient.on_host import HostLikelihood, multiples_if_served
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.system import mean_curves
from jaxgrid.system.problem import Problem

# Forward derivatives are taken for at most this many unknowns at once.
FORWARD = 24


class Local(NamedTuple):
    """The loss near one θ. Sums over the observations are made in float64, on the host."""

    loss: float
    gradient: np.ndarray
    #: Fisher's information, with the penalty's curvature.
    curvature: np.ndarray
    #: The same, with more weight on counts far above their mean: safer for a long step.
    cautious: np.ndarray
    #: Of shape (times, columns), and (unknowns, times, columns) for the means' derivatives.
    mean: np.ndarray
    variance: np.ndarray
    jacobian: np.ndarray
    #: Whether the loss has a corner here, which the gradient rounds off; see `Objective._blur`.
    is_at_a_corner: bool = False

    def plus(self, loss: float, gradient: np.ndarray, curvature: np.ndarray) -> "Local":
        """With a further term, such as a prior's."""
        return self._replace(
            loss=self.loss + loss,
            gradient=self.gradient + gradient,
            curvature=self.curvature + curvature,
            cautious=self.cautious + curvature,
        )


class Objective(Structure):
    """Minus the log-likelihood, plus ½ smoothness × Σ weight (θ_x - θ_y)² over a field's links."""

    problem: Problem
    limit: Limit
    data: Data
    noise: dict[str, Noise]
    unknowns: Unknowns
    smoothness: Numbers
    #: With one, the likelihood is the linear noise approximation's.
    kalman: Kalman | None = None
    #: Whether a link weighs by its strength. Otherwise each has the weight 1.
    weighs_links: bool = eqx.field(static=True, default=True)
    #: How the kernel's inputs follow from the unknowns, where a search needs no program of XLA's.
    multiples: dict[str, Multiples] | None = None
    #: The unknowns that have a prior, which takes the place of the penalty.
    with_a_prior: tuple[str, ...] = eqx.field(static=True, default=())

    def with_the_host(self) -> "Objective":
        """The objective, with its `multiples` if the host can serve it."""
        if self.kalman is not None:
            return self
        subject = self.problem, self.limit, self.data, self.noise, self.unknowns
        return dataclasses.replace(self, multiples=multiples_if_served(*subject))

    @property
    def on_host(self) -> HostLikelihood | None:
        """Its likelihood without XLA, where there is one."""
        if self.multiples is None or not isinstance(self.limit, KernelLimit):
            return None
        subject = self.problem, self.limit, self.data, self.noise, self.unknowns
        return HostLikelihood(*subject, self.multiples)

    def with_values(self, values: EitherArray) -> "Objective":
        """The objective for other counts, as a bootstrap draws them."""
        return dataclasses.replace(self, data=self.data.with_values(values))

    def compare(self, theta: Array, adjoint: diffrax.AbstractAdjoint) -> tuple[Array, ...]:
        """What `Data.compare` gives, and whether a compartment fell too far to be followed."""
        problem, noise = self.unknowns.applied(theta, self.problem, self.noise)
        if self.kalman is not None:
            return *self.kalman.compare(problem, self.data, noise, adjoint), jnp.bool_(False)
        path = self.limit.path(problem, adjoint)
        true = true_counts(self.data, problem, path.values)
        return *self.data.compare(noise, true, path.status), jnp.asarray(path.lost)

    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of θ at the two ends of each link, and its weight."""
        first, second, weights = self.unknowns.neighbours(self.with_a_prior)
        return first, second, weights if self.weighs_links else np.ones_like(weights)

    def penalty(self, theta: EitherArray) -> Values:
        """The cost of a rough field."""
        first, second, weights = self._links()
        return self.smoothness / 2 * (weights * (theta[first] - theta[second]) ** 2).sum()

    def roughness(self) -> PyTree:
        """The penalty's second derivative, a sparse matrix."""
        first, second, weights = self._links()
        identity = scipy.sparse.eye_array(len(self.unknowns.low), format="csr")
        differences = identity[first] - identity[second]
        weighted = scipy.sparse.diags_array(weights) @ differences
        return float(self.smoothness) * (differences.T @ weighted)

    def loss(self, theta: Array) -> tuple[Array, tuple[Array, ...]]:
        """For reverse-mode derivatives. Also gives what `compare` does."""
        compared = self.compare(theta, in_reverse())
        return self.penalty(theta) - compared[0].sum(), compared

    def slope(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The loss, its gradient, and the means and variances, at the cost of a few solves."""
        if (host := self.on_host) is not None:
            (terms, mean, variance, *_), of_the_likelihood = host.backwards(theta)
            gradient = self.roughness() @ theta - of_the_likelihood
        else:
            (_, (terms, mean, variance, _)), gradient = jax.device_get(_reverse(self, theta))
        loss = self.penalty(theta) - terms.sum(dtype=float)
        return (
            loss if np.isfinite(loss + gradient.sum()) else np.inf,
            gradient.astype(float),
            mean,
            variance,
        )

    def _without_slopes(self, theta: np.ndarray) -> tuple[Any, ...]:
        """What `compare` gives, through the program that the fit has compiled already."""
        are_many = len(theta) > FORWARD
        if (host := self.on_host) is not None:
            here, is_lost = host.alone(theta, lanes=1 if are_many else None)
            return here.terms, here.mean, here.variance, is_lost
        if are_many:
            return jax.device_get(_reverse(self, theta)[0][1])
        return jax.device_get(_forward(self, theta, np.eye(len(theta)))[0])

    def loss_at(self, theta: np.ndarray) -> float:
        """The loss alone. It is infinite where the limit cannot be solved."""
        terms, *_ = self._without_slopes(theta)
        loss = self.penalty(theta) - terms.sum(dtype=float)
        return loss if np.isfinite(loss) else np.inf

    def moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each report."""
        _, mean, variance, _ = self._without_slopes(theta)
        return mean.astype(float), variance.astype(float)

    def loses_a_compartment(self, theta: np.ndarray) -> bool:
        """Whether one falls too far to be followed."""
        return bool(self._without_slopes(theta)[-1])

    def local(self, theta: np.ndarray) -> Local:
        """By forward derivatives, at the cost of one solve for each unknown."""
        if (host := self.on_host) is not None:
            here, slopes_there = host.forwards(theta)
            return self._assembled(theta, self.data.values, here, slopes_there)
        size = len(theta)
        directions = np.eye(size) if size <= FORWARD else np.eye(size + -size % FORWARD, size)
        parts = [
            jax.device_get(_forward(self, theta, directions[k : k + FORWARD]))
            for k in range(0, size, FORWARD)
        ]
        slopes_by_part = [part[1] for part in parts]
        slopes = [np.concatenate(pieces)[:size] for pieces in zip(*slopes_by_part)]
        return self._assembled(theta, self.data.values, parts[0][0], slopes)

    def locals(self, thetas: np.ndarray, datasets: np.ndarray) -> list[Local]:
        """What `local` gives, for several data sets in one compiled call."""
        if self.on_host is not None:
            return [self.with_values(y).local(theta) for theta, y in zip(thetas, datasets)]
        outputs = jax.device_get(_forward_many(self, thetas, datasets))
        return [
            self._assembled(thetas[k], datasets[k], *jax.tree.map(lambda x, k=k: x[k], outputs))
            for k in range(len(thetas))
        ]

    def _blur(self, jacobian: np.ndarray) -> np.ndarray:
        """The least variance that each count is given in the curvature.

        The slope in a constant of an infectivity curve is a difference over a step. So just after
        a latent period a mean can be zero though its slope is not, and the information endless.
        """
        constants = self.problem.system.curve_constants
        own = [self.unknowns.slices[e.name] for e in self.unknowns.entries if e.target in constants]
        slopes = sum(np.abs(jacobian[part]).sum(axis=0) for part in own)
        return mean_curves.STEP * np.asarray(slopes)

    def _assembled(self, theta: np.ndarray, y: np.ndarray, values: Any, slopes: Any) -> Local:
        """The loss near θ for the counts y, from the `values` and `slopes` of `_forward`."""
        terms, mean, variance, *_ = values
        scores, jacobian = slopes
        scores = scores.reshape(len(theta), -1)
        mean = mean.astype(float)
        variance = variance.astype(float)
        rows = jacobian.reshape(len(theta), -1).astype(float)
        spatial = any(entry.spatial for entry in self.unknowns.entries)
        roughness = self.roughness().toarray() if spatial else np.zeros((len(theta),) * 2)
        # A dispersion moves no mean. Its information is the sum of its squared scores.
        extra = roughness.copy()
        is_read = self.unknowns.among(self.unknowns.read_by(self.noise))
        widths = np.flatnonzero(is_read & ~rows.any(axis=1))
        extra[np.ix_(widths, widths)] += scores[widths].astype(float) @ scores[widths].T
        with np.errstate(all="ignore"):
            blur = np.where(np.isnan(y), 0, self._blur(jacobian))
            weights = np.where(np.isnan(y), 0, 1 / np.maximum(variance, blur)).ravel()
            # With the logarithmic mean of y and its mean as weight, a step aims at log(y / mean).
            excess = np.where(y > 2 * mean, y / mean, 2)
            are_counts = all(noise.is_of_counts for noise in self.noise.values())
            caution = ((excess - 1) / np.log(excess) * np.log(2)).ravel() if are_counts else 1
            curvature, cautious = (
                (rows * w) @ rows.T + extra for w in (weights, weights * caution)
            )
            loss = theta @ roughness @ theta / 2 - terms.sum(dtype=float)
            gradient = roughness @ theta - scores.sum(axis=-1, dtype=float)
            sound = np.isfinite(loss + gradient.sum() + cautious.sum())
        return Local(
            loss if sound else np.inf,
            gradient,
            curvature,
            cautious,
            mean,
            variance,
            jacobian,
            bool((blur > variance).any()),
        )


@eqx.filter_jit
def _reverse(objective: Objective, theta: Values) -> PyTree:
    """The loss with what `compare` gives, and its gradient."""
    return jax.value_and_grad(objective.loss, has_aux=True)(theta)


@eqx.filter_jit
def _forward(objective: Objective, theta: EitherArray, directions: Values) -> PyTree:
    """What `compare` gives, and its slopes along some directions in θ.

    The slopes are those of each report's log-density, and of its mean.
    """

    def along(direction: Array) -> PyTree:
        values, (scores, means, *_) = jax.jvp(
            lambda theta: objective.compare(theta, diffrax.ForwardMode()), (theta,), (direction,)
        )
        return values, (scores, means)

    return jax.vmap(along, out_axes=(None, 0))(directions)


@eqx.filter_jit
def _forward_many(objective: Objective, thetas: Values, datasets: Values) -> PyTree:
    """Forward derivatives along every axis of θ, for several pairs of a θ and a data set."""

    def one(theta: Array, values: Array) -> PyTree:
        return _forward(objective.with_values(values), theta, jnp.eye(len(theta)))

    return jax.vmap(one)(thetas, datasets)
