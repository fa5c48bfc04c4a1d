"""The covariance of an estimate, with the epidemic's own randomness counted in."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.inference.data import Data
from jaxgrid.inference.gradient.likelihood import true_counts
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.noise import Noise
from jaxgrid.limits.linear_noise import LinearNoise
from jaxgrid.limits.paths import rows_for_reports
from jaxgrid.system.engines import FLUCTUATIONS
from jaxgrid.system.features import Feature, features_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import Fields

# A parameter is not identified once observation noise alone leaves its logarithm this uncertain.
VAGUE = 1.5


class Curvature(NamedTuple):
    """What Fisher's information says of an estimate."""

    #: The covariance of θ if the only noise were that of observation.
    inverse: np.ndarray
    #: False for entries of θ that the data cannot pin down.
    identified: np.ndarray

    @classmethod
    def of(cls, local: Local) -> "Curvature":
        """Invert the information at an estimate, along all directions that are not flat."""
        scale = np.sqrt(np.diag(local.curvature) + 1e-4)
        sizes, axes = np.linalg.eigh(local.curvature / np.outer(scale, scale))
        # Derivatives are good to about 1e-4, so a direction this flat is flat.
        flat = sizes < 1e-7
        inverse = (axes[:, ~flat] / sizes[~flat]) @ axes[:, ~flat].T / np.outer(scale, scale)
        tangled = (axes[:, flat] ** 2).sum(axis=1) > 1e-3
        return cls(inverse, ~tangled & (np.diag(inverse) < VAGUE**2))


def has_gaussian_limit(problem: Problem) -> bool:
    """Whether `process_covariance` counts all of a model's randomness."""
    is_served = FLUCTUATIONS.serves(features_of(problem.model) - {Feature.NOISE})
    return is_served and not (problem.model.latents or problem.is_noisy())


@jax.jit
def _over_all_times(noise: LinearNoise, weights: Float[Array, "times keys sums sites"]) -> Array:
    """The covariance of some weighted sums of the counts, over all outputs together."""

    def impulse(step: Array) -> Array:
        output = jnp.searchsorted(noise.stops, step)
        return jnp.where(noise.stops[output] == step, weights[output], 0)

    return noise.covariance(jnp.zeros_like(weights[0]), noise.stops[-1], impulse)


@eqx.filter_jit
def _weights(
    problem: Problem, rows: Fields, data: Data, noise: dict[str, Noise], influence: np.ndarray
) -> Array:
    """From weights on the observations' means to weights on the model's running counts."""
    model = problem.model

    def means(fields: Float[Array, "times keys sites"]) -> Array:
        is_tally = np.array([[key in model.tally_names] for key in model.state_keys])
        path = jnp.where(is_tally, jnp.diff(fields, axis=0, prepend=0), fields)
        return data.compare(noise, true_counts(data, problem, path), 0)[1]

    pull = jax.vjp(means, jnp.stack([rows[key] for key in model.state_keys], axis=1))[1]
    return jax.vmap(pull, 0, 2)(influence)[0]


def process_covariance(
    objective: Objective,
    problem: Problem,
    noise: dict[str, Noise],
    local: Local,
    inverse: np.ndarray,
) -> np.ndarray:
    """What the epidemic's randomness adds: the filling of a sandwich, between two `inverse`.

    To first order the estimate moves by a weighted sum of the true counts' deviations, whose
    variance is one adjoint solve of the linear-noise limit.
    """
    data = objective.data
    influence = np.tensordot(inverse, local.jacobian, 1) / local.variance
    influence = np.where(np.isnan(data.values), 0, influence)
    weights = _weights(problem, rows_for_reports(problem), data, noise, influence)
    return np.asarray(_over_all_times(LinearNoise.of(problem), weights), float)
