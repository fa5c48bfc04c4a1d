"""The covariance of an estimate, with the epidemic's own randomness counted in."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.engines.limits.kernel.covariance import covariance_of_sums
from jaxgrid.engines.limits.kernel.on_host import directions_for
from jaxgrid.engines.limits.linear_noise import LinearNoise
from jaxgrid.engines.limits.paths import rows_for_reports
from jaxgrid.inference.data import Data
from jaxgrid.inference.gradient.likelihood import true_counts
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.gradient.on_host import HostLikelihood, compared
from jaxgrid.inference.gradient.sightings import Sightings
from jaxgrid.inference.noise import Noise
from jaxgrid.system.engines import FLUCTUATIONS
from jaxgrid.system.features import Feature, features_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import Fields


def has_gaussian_limit(problem: Problem) -> bool:
    """Whether `process_covariance` counts all of a model's randomness."""
    is_served = FLUCTUATIONS.serves(features_of(problem.system) - {Feature.NOISE})
    return is_served and not (problem.system.latents or problem.is_noisy())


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
    model = problem.system

    def means(fields: Float[Array, "times keys sites"]) -> Array:
        is_tally = np.array([[key in model.tally_names] for key in model.state_keys])
        path = jnp.where(is_tally, jnp.diff(fields, axis=0, prepend=0), fields)
        return data.compare(noise, true_counts(data, problem, path), 0)[1]

    pull = jax.vjp(means, jnp.stack([rows[key] for key in model.state_keys], axis=1))[1]
    return jax.vmap(pull, 0, 2)(influence)[0]


def _on_the_host(
    host: HostLikelihood, problem: Problem, noise: dict[str, Noise], influence: np.ndarray
) -> np.ndarray | None:
    """The covariance of weighted sums of the observations' means, by the fit's own kernel."""
    run = host.limit.on_the_host(problem, for_derivative=True)
    run.load(host.moving, directions_for(run.program, len(influence)))
    records, _ = run.values()
    sightings = Sightings(problem, host.data, run.inputs, records)
    with np.errstate(all="ignore"):
        gain = compared(host.data, noise, sightings.due).gain
    weights, _ = sightings.weights(gain * influence, {})
    return covariance_of_sums(problem, host.limit, weights, host.moving)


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
    if (host := objective.on_host) is not None:
        covariance = _on_the_host(host, problem, noise, influence)
        if covariance is not None:
            return covariance
    rows = rows_for_reports(problem, as_shares=bool(data.surveyed))
    weights = _weights(problem, rows, data, noise, influence)
    return np.asarray(_over_all_times(LinearNoise.of(problem), weights), float)
