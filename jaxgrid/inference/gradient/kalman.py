"""The likelihood of the linear noise approximation, by a Kalman filter.

Between two observations the state is Gaussian, about the limit that starts from the last filtered
mean (Fearnhead, Giagos and Sherlock, 2014). Each count is then Gaussian too, with the variance of
the true count and that of its noise added. The counts of one time are taken in one after another.
"""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.inference.data import Data
from jaxgrid.inference.noise import Noise
from jaxgrid.limits import covariances
from jaxgrid.limits.covariances import MOST_WHOLE, Blocks, MeanAndCovariance, contracted
from jaxgrid.limits.equation import Equation, Rows, remembering
from jaxgrid.space.stratified import spread
from jaxgrid.system.engines import FLUCTUATIONS
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import reported
from jaxgrid.system.timeline import Piece

APPROXIMATIONS = ("limit", "lna")
MAX_STEPS = 1024
#: A Gaussian law suits counts from about this many on.
ENOUGH = 10
#: No count's variance is less than that of rounding it.
LEAST_VARIANCE = 1 / 12

#: Each observation's log-density, mean and variance, given all before it.
Compared = tuple[Float[Array, "*times columns"], ...]


def uses_lna(approximation: str | None) -> bool:
    checks.one_of("approximation", approximation or "limit", APPROXIMATIONS)
    return approximation == "lna"


def _refuse_unserved(problem: Problem, noises: dict[str, Noise]) -> None:
    model = problem.model
    FLUCTUATIONS.require(model)
    has_noise = problem.is_noisy()
    if checks.is_traced(has_noise) or has_noise or any(x.wanders for x in model.latents.values()):
        raise ValueError(
            'approximation="lna" does not serve noise= in a rate, nor a RandomWalk. Use a filter.'
        )
    if any(noise.signed or len(noise.lags) > 1 for noise in noises.values()):
        raise ValueError(
            'approximation="lna" takes no noise.Gaussian and no delay. Use noise.RoundedNormal, '
            "and for a delay a compartment that cases pass through before they are reported."
        )
    if any(noise.is_of_a_share for noise in noises.values()):
        raise ValueError('approximation="lna" takes no noise.Survey. Use a filter.')
    if Blocks.of(model).count > 1 and model.timetables and model.movers:
        raise ValueError('At this size, approximation="lna" does not serve links that change.')


def warn_of_small_counts(problem: Problem, data: Data, means: np.ndarray | None = None) -> None:
    """`means` are the counts that a fit expects. Without them, the data themselves are judged."""
    if checks.is_traced(problem.initial, data.values):
        return
    model = problem.model
    first = sum(problem.initial.expected[model.compartments.index(c)].sum() for c in model.infected)
    seen = ~np.isnan(data.values)
    share = np.mean((data.values if means is None else means)[seen] < ENOUGH)
    reasons = [f"only {first:.3g} are infected at the start"] if 0 < first < ENOUGH else []
    reasons += [f"{share:.0%} of the counts are under {ENOUGH}"] if share > 1 / 3 else []
    if reasons:
        checks.warn(
            "The counts are too small for the linear noise approximation: "
            f"{' and '.join(reasons)}. Use jg.iterated_filter, or jg.posterior with particles=."
        )


class Kalman(eqx.Module):
    rtol: Values

    @classmethod
    def of(cls, problem: Problem, data: Data, noises: dict[str, Noise], rtol: float) -> "Kalman":
        _refuse_unserved(problem, noises)
        blocks = Blocks.of(problem.model)
        size = blocks.count * blocks.width * (8 * blocks.width + data.values.shape[1])
        checks.fits_in_memory("The covariances", 64 * size, "Use fewer sites or groups.")
        if blocks.count > 1:
            checks.warn(
                f"The model has over {MOST_WHOLE} compartments and tallies in all its cells, so "
                "the linear noise approximation keeps each site's own covariance only."
            )
        return cls(checks.positive("rtol", rtol))

    def _advanced(
        self,
        equation: Equation,
        moments: MeanAndCovariance,
        adjoint: diffrax.AbstractAdjoint,
    ) -> tuple[MeanAndCovariance, Array]:
        """At the end of a piece, and whether the solver got there."""

        def largest(errors: MeanAndCovariance) -> Array:
            # A covariance needs fewer digits than a mean.
            return jnp.maximum(abs(errors.mean).max(), 0.01 * abs(errors.covariance).max())

        rtol = lax.stop_gradient(self.rtol)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(covariances.slopes),  # type: ignore[arg-type]
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=0.5,
            y0=moments,
            args=equation,
            stepsize_controller=diffrax.PIDController(rtol, rtol, norm=largest),
            adjoint=adjoint,
            max_steps=MAX_STEPS,
            throw=False,
        )
        last = jax.tree.map(lambda path: path[0], solution.ys)
        return last, jnp.asarray(solution.result == diffrax.RESULTS.successful)

    def compare(
        self,
        problem: Problem,
        data: Data,
        noises: dict[str, Noise],
        adjoint: diffrax.AbstractAdjoint,
    ) -> Compared:
        """What `Data.compare` gives around the limit."""
        problem, model = jax.tree.map(jnp.asarray, problem), problem.model
        timeline = problem.timeline
        columns = data.values.shape[1]

        @jax.checkpoint
        def cross(carry: tuple, piece: Piece) -> tuple[tuple, Compared]:
            before, latent, is_sound = carry
            piece = dataclasses.replace(piece, length=jnp.where(is_sound, piece.length, 0))
            equation = Equation(problem.with_latent(latent), piece, ramps_time=True)
            moments, has_arrived = self._advanced(equation, before, adjoint)
            if model.has_instants:
                latent = remembering(problem, latent, moments.mean - before.mean)
                moments, latent = covariances.after_an_instant(problem, piece, moments, latent)
            row = jnp.sum(timeline.stops <= piece.index)
            moments, compared = lax.cond(
                jnp.any(timeline.stops == piece.index + 1),
                lambda: _observed(problem.with_latent(latent), piece, data, noises, row, moments),
                lambda: (moments, (jnp.zeros(columns),) * 3),
            )
            return (moments, latent, is_sound & has_arrived), compared

        first = covariances.first_moments(problem), problem.first_latent(), problem.status() == 0
        (_, _, is_sound), compared = lax.scan(cross, first, timeline.pieces)
        terms, means, variances = (values[timeline.stops - 1] for values in compared)
        return terms * jnp.where(is_sound, 1, jnp.nan), means, variances


def _observed(
    problem: Problem,
    piece: Piece,
    data: Data,
    noises: dict[str, Noise],
    row: Array,
    moments: MeanAndCovariance,
) -> tuple[MeanAndCovariance, Compared]:
    """The state given one row of the data, with its tallies set back to zero."""
    model = problem.model
    blocks = Blocks.of(problem.model)
    own = [(share, data.noise_at(noises, share, row)) for share in data.shares]
    reports = jnp.asarray(data.values, float)[row]

    def expected(y: Rows) -> Float[Array, " columns"]:
        rows = dict(zip(model.state_keys, y))
        for name in model.latent_sizes:
            rows[name] = jnp.broadcast_to(spread(problem.latent[name], y.shape[1]), y.shape[1])
        true = data.select(model, reported(problem, rows, piece))
        return jnp.concatenate([noise.mean(true[share.columns]) for share, noise in own])

    def noise_variances(means: Array) -> Array:
        means = jnp.maximum(means, 0)
        parts = [(noise, means[share.columns]) for share, noise in own]
        return jnp.concatenate([noise.variance(x, x, x >= 0) for noise, x in parts])

    means = expected(moments.mean)
    weights = blocks.gathered(jax.jacrev(expected)(moments.mean))
    spreads = contracted("cbi,bij,cbj->c", weights, moments.covariance, weights)
    # A noise's variance is quadratic in the true count, so two points give its mean.
    deviations = jnp.minimum(jnp.sqrt(jnp.maximum(spreads, 1e-12)), jnp.maximum(means, 0))
    noise = (noise_variances(means + deviations) + noise_variances(means - deviations)) / 2

    def take_in(carry: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[tuple, Compared]:
        (shift, covariance) = carry
        (report, mean, weight, noise) = column
        seen = ~jnp.isnan(report)
        mean += (weight * shift).sum()
        shared = contracted("bij,bj->bi", covariance, weight)
        variance = jnp.maximum(jnp.maximum((weight * shared).sum(), 0) + noise, LEAST_VARIANCE)
        surprise = jnp.where(seen, jnp.nan_to_num(report) - mean, 0)
        gain = jnp.where(seen, shared / variance, 0)
        term = -(jnp.log(2 * np.pi * variance) + surprise**2 / variance) / 2
        after = shift + gain * surprise, covariance - gain[:, :, None] * shared[:, None]
        return after, (jnp.where(seen, term, 0), mean, variance)

    first = jnp.zeros((blocks.count, blocks.width)), moments.covariance
    (shift, covariance), compared = lax.scan(take_in, first, (reports, means, weights, noise))
    is_kept = jnp.zeros_like(moments.mean).at[: len(model.compartments)].set(1)
    mean = jnp.maximum(moments.mean + blocks.scattered(shift), 0) * is_kept
    kept = blocks.gathered(is_kept)
    return MeanAndCovariance(mean, covariance * kept[:, :, None] * kept[:, None]), compared
