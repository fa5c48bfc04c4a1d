"""The covariance of an estimate, with the epidemic's own randomness counted in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.limits.linear_noise import LinearNoise
from jaxgrid.model.problem import Problem

# A parameter is not identified once observation noise alone leaves its logarithm this uncertain.
VAGUE = 1.5


class Curvature(NamedTuple):
    #: The covariance of θ if the only noise were that of observation.
    inverse: np.ndarray
    #: False for entries of θ that the data cannot pin down.
    identified: np.ndarray

    @classmethod
    def of(cls, local: Local) -> "Curvature":
        scale = np.sqrt(np.diag(local.curvature) + 1e-4)
        sizes, axes = np.linalg.eigh(local.curvature / np.outer(scale, scale))
        # Derivatives are good to about 1e-4, so a direction this flat is flat.
        flat = sizes < 1e-7
        inverse = (axes[:, ~flat] / sizes[~flat]) @ axes[:, ~flat].T / np.outer(scale, scale)
        tangled = (axes[:, flat] ** 2).sum(axis=1) > 1e-3
        return cls(inverse, ~tangled & (np.diag(inverse) < VAGUE**2))


@jax.jit
def _over_all_times(noise: LinearNoise, weights: Float[Array, "times keys sums sites"]) -> Array:
    def impulse(step: Array) -> Array:
        output = jnp.searchsorted(noise.stops, step)
        return jnp.where(noise.stops[output] == step, weights[output], 0)

    return noise.covariance(jnp.zeros_like(weights[0]), noise.stops[-1], impulse)


def process_covariance(
    objective: Objective, problem: Problem, reporting: float, local: Local, inverse: np.ndarray
) -> np.ndarray:
    """What the epidemic's randomness adds: the filling of a sandwich, between two `inverse`.

    To first order the estimate moves by a weighted sum of the true counts' deviations, whose
    variance is one adjoint solve of the linear-noise limit.
    """
    model, data = problem.model, objective.data
    influence = np.tensordot(inverse, local.jacobian, 1) * reporting / local.variance
    influence = np.where(np.isnan(data.values), 0, influence)
    shape = len(data.values), len(model.keys), len(inverse), model.space.size
    weights = np.zeros(shape, np.float32)
    for key, part in data.split(np.moveaxis(influence, 0, 1)).items():
        if key in model.event_names:  # an observation is the difference of two running counts
            part = -np.diff(part, axis=0, append=0)
        weights[:, model.keys.index(key)] = part
    return np.asarray(_over_all_times(LinearNoise.of(problem), weights), float)
