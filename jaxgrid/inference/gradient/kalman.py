"""The likelihood of the linear noise approximation, by a Kalman filter.

Between two observations the state is Gaussian, about the limit that starts from the last filtered
mean (Fearnhead, Giagos and Sherlock, 2014). Each count is then Gaussian too, with the variance of
the true count and that of its noise added. The counts of one time are taken in one after another.

Where a report is of earlier counts too, as with a delay, those stay in the Gaussian state.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits import covariances
from jaxgrid.engines.limits.covariances import MOST_WHOLE, Blocks, MeanAndCovariance, contracted
from jaxgrid.engines.limits.equation import Equation, remembering
from jaxgrid.inference.data import Data
from jaxgrid.inference.noise import Noise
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
#: The most earlier counts that the state may hold.
MOST_EARLIER = 512

#: Each observation's log-density, mean and variance, given all before it.
Compared = tuple[Float[Array, "*times columns"], ...]


def uses_lna(approximation: str | None) -> bool:
    """Whether the user's `approximation=` asks for the linear noise likelihood."""
    checks.one_of("approximation", approximation or "limit", APPROXIMATIONS)
    return approximation == "lna"


def _refuse_unserved(problem: Problem, data: Data, noises: dict[str, Noise]) -> None:
    """Raise for a model or a noise that has no such likelihood here."""
    model = problem.system
    FLUCTUATIONS.require(model)
    has_noise = problem.is_noisy()
    if checks.is_traced(has_noise) or has_noise or any(x.wanders for x in model.latents.values()):
        raise ValueError(
            'approximation="lna" does not serve noise= in a rate, nor a RandomWalk. Use a filter.'
        )
    unserved = [type(noise).__name__ for noise in noises.values() if not noise.is_of_counts]
    if unserved:
        raise ValueError(
            f'approximation="lna" takes no noise.{unserved[0]}. Use a noise of counts, '
            "such as noise.RoundedNormal."
        )
    is_small = Blocks.of(model).count == 1 and data.depth * data.values.shape[1] <= MOST_EARLIER
    if data.looks_back and not is_small:
        raise ValueError(
            'With a delay, or with joined keys whose intervals differ, approximation="lna" serves '
            f"up to {MOST_WHOLE} compartments and tallies in all cells, and up to {MOST_EARLIER} "
            "earlier counts that a report may be of. Use a filter."
        )
    if Blocks.of(model).count > 1 and model.table.open_shares and model.movers:
        raise ValueError('At this size, approximation="lna" does not serve links that change.')


def warn_of_small_counts(problem: Problem, data: Data, means: np.ndarray | None = None) -> None:
    """`means` are the counts that a fit expects. Without them, the data themselves are judged."""
    if checks.is_traced(problem.initial, data.values):
        return
    model = problem.system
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


class Kalman(Module):
    """The filter. `rtol` is the tolerance of its solves between two reports."""

    rtol: Values

    @classmethod
    def of(cls, problem: Problem, data: Data, noises: dict[str, Noise], rtol: float) -> "Kalman":
        """Check that it serves a problem, and warn if it will keep only each site's covariance."""
        _refuse_unserved(problem, data, noises)
        blocks = Blocks.of(problem.system)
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
        model = problem.system
        problem = jax.tree.map(jnp.asarray, problem)
        timeline = problem.timeline
        nothing_compared = (jnp.zeros(data.values.shape[1]),) * 3

        @jax.checkpoint
        def cross(carry: tuple, piece: Piece) -> tuple[tuple, Compared]:
            before, latent, is_sound = carry
            piece = dataclasses.replace(piece, length=jnp.where(is_sound, piece.length, 0))
            equation = Equation(problem.with_latent(latent), piece, ramps_time=True)
            moments, has_arrived = self._advanced(equation, before.moments, adjoint)
            if model.has_instants:
                latent = remembering(problem, latent, moments.mean - before.moments.mean)
                moments, latent = covariances.after_an_instant(problem, piece, moments, latent)
            belief = before._replace(moments=moments)
            step = jnp.sum(timeline.stops <= piece.index)
            belief, compared = lax.cond(
                jnp.any(timeline.stops == piece.index + 1),
                lambda: _observed(problem.with_latent(latent), piece, data, noises, step, belief),
                lambda: (belief, nothing_compared),
            )
            return (belief, latent, is_sound & has_arrived), compared

        first = Belief.first(problem, data), problem.first_latent(), problem.status() == 0
        (_, _, is_sound), compared = lax.scan(cross, first, timeline.pieces)
        last_pieces = timeline.stops[data.last_step(jnp.arange(len(data.times)))] - 1
        terms, means, variances = (values[last_pieces] for values in compared)
        return terms * jnp.where(is_sound, 1, jnp.nan), means, variances


class Belief(NamedTuple):
    """The Gaussian law of the model's rows and of the latest cohorts, given the reports so far."""

    moments: MeanAndCovariance
    #: The true counts of each cohort in turn, the oldest first. None if no report looks back.
    cohorts: Float[Array, " counts"] | None = None
    of_cohorts: Float[Array, "counts counts"] | None = None

    @classmethod
    def first(cls, problem: Problem, data: Data) -> "Belief":
        """At the start, when every cohort is empty."""
        moments = covariances.first_moments(problem)
        if not data.looks_back:
            return cls(moments)
        counts = data.depth * data.values.shape[1]
        with_earlier = jnp.zeros((*moments.covariance.shape[:2], counts))
        moments = moments._replace(with_earlier=with_earlier)
        return cls(moments, jnp.zeros(counts), jnp.zeros((counts, counts)))

    def joint(self, blocks: Blocks) -> "JointLaw":
        """This law as one block, with the cohorts after its rows."""
        mean = blocks.gathered(self.moments.mean)
        if self.cohorts is None or self.of_cohorts is None or self.moments.with_earlier is None:
            return JointLaw(mean, self.moments.covariance)
        (of_rows,) = self.moments.covariance
        (between,) = self.moments.with_earlier
        covariance = jnp.block([[of_rows, between], [between.T, self.of_cohorts]])
        return JointLaw(jnp.append(mean, self.cohorts)[None], covariance[None])

    @classmethod
    def of(cls, joint: "JointLaw", blocks: Blocks) -> "Belief":
        """The inverse of `joint`."""
        rows = slice(blocks.width)
        cohorts = slice(blocks.width, None)
        moments = MeanAndCovariance(
            blocks.scattered(joint.mean[:, rows]), joint.covariance[:, rows, rows]
        )
        if joint.mean.shape[1] == blocks.width:
            return cls(moments)
        moments = moments._replace(with_earlier=joint.covariance[:, rows, cohorts])
        return cls(moments, joint.mean[0, cohorts], joint.covariance[0, cohorts, cohorts])


class JointLaw(NamedTuple):
    """A Gaussian law of independent blocks of values."""

    mean: Float[Array, "blocks values"]
    covariance: Float[Array, "blocks values values"]

    def with_a_cohort(self, true_of: Callable[[Array], Array], rows: int) -> "JointLaw":
        """Of one block: with the present true counts as its newest cohort, and without the oldest.

        `true_of` gives those counts from its values, of which the first so many are the `rows`.
        """
        true = true_of(self.mean)
        slopes = jax.jacrev(true_of)(self.mean)[:, 0]

        def shifted(values: Array, newest: Array) -> Array:
            return jnp.concatenate([values[:rows], values[rows + len(true) :], newest])

        (covariance,) = self.covariance
        for _ in range(2):  # along each of its axes
            covariance = shifted(covariance, contracted("ci,ij->cj", slopes, covariance)).T
        return JointLaw(shifted(self.mean[0], true)[None], covariance[None])

    def given(
        self,
        reports: Float[Array, " columns"],
        expected: Callable[[Array], Array],
        noise_variances: Callable[[Array], Array],
    ) -> tuple["JointLaw", Compared]:
        """Kalman's update, by one report after another. A report that is NaN changes nothing.

        Parameters
        ----------
        reports
            One row of the data.
        expected
            The reports' means, from the values.
        noise_variances
            The variances of the reports' noise, from those means.
        """
        means = expected(self.mean)
        weights = jax.jacrev(expected)(self.mean)
        spreads = contracted("cbi,bij,cbj->c", weights, self.covariance, weights)
        # A noise's variance is quadratic in the true count, so two points give its mean.
        deviations = jnp.minimum(jnp.sqrt(jnp.maximum(spreads, 1e-12)), jnp.maximum(means, 0))
        noise = (noise_variances(means + deviations) + noise_variances(means - deviations)) / 2

        def take_in(so_far: JointLaw, column: tuple[Array, ...]) -> tuple[JointLaw, Compared]:
            shift, covariance = so_far
            report, mean, weight, noise = column
            seen = ~jnp.isnan(report)
            mean += (weight * shift).sum()
            shared = contracted("bij,bj->bi", covariance, weight)
            variance = jnp.maximum(jnp.maximum((weight * shared).sum(), 0) + noise, LEAST_VARIANCE)
            surprise = jnp.where(seen, jnp.nan_to_num(report) - mean, 0)
            gain = jnp.where(seen, shared / variance, 0)
            term = -(jnp.log(2 * np.pi * variance) + surprise**2 / variance) / 2
            narrower = covariance - gain[:, :, None] * shared[:, None]
            after = JointLaw(shift + gain * surprise, narrower)
            return after, (jnp.where(seen, term, 0), mean, variance)

        deviation = JointLaw(jnp.zeros_like(self.mean), self.covariance)
        deviation, compared = lax.scan(take_in, deviation, (reports, means, weights, noise))
        return JointLaw(self.mean + deviation.mean, deviation.covariance), compared

    def keeping(self, is_kept: Float[Array, "blocks values"]) -> "JointLaw":
        """With the other values set to zero for certain, and no mean below zero."""
        covariance = self.covariance * is_kept[:, :, None] * is_kept[:, None]
        return JointLaw(jnp.maximum(self.mean, 0) * is_kept, covariance)


def _observed(
    problem: Problem,
    piece: Piece,
    data: Data,
    noises: dict[str, Noise],
    step: Array,
    belief: Belief,
) -> tuple[Belief, Compared]:
    """The state given any reports at the end of a step, with its tallies set back to zero."""
    model = problem.system
    blocks = Blocks.of(model)
    row = jnp.searchsorted(jnp.cumsum(data.widths), step, side="right")
    reports = jnp.where(step == data.last_step(row), jnp.asarray(data.values, float)[row], jnp.nan)
    own = [(stream, data.noise_at(noises, stream, row)) for stream in data.streams]

    def true_of(values: Float[Array, "blocks values"]) -> Float[Array, " columns"]:
        rows = dict(zip(model.state_keys, blocks.scattered(values[:, : blocks.width])))
        cells = model.cells.size
        for name in model.latent_sizes:
            rows[name] = jnp.broadcast_to(spread(problem.latent[name], cells), cells)
        return data.select(model, reported(problem, rows, piece))

    def expected(values: Float[Array, "blocks values"]) -> Float[Array, " columns"]:
        if data.looks_back:
            cohorts = values[0, blocks.width :].reshape(data.depth, -1)
            due = [(data.shares_due(x, row) * cohorts[:, x.columns]).sum(axis=0) for x, _ in own]
        else:
            true = true_of(values)
            due = [true[stream.columns] for stream, _ in own]
        return jnp.concatenate([noise.mean(count) for (_, noise), count in zip(own, due)])

    def noise_variances(means: Array) -> Array:
        means = jnp.maximum(means, 0)
        parts = [(noise, means[stream.columns]) for stream, noise in own]
        return jnp.concatenate([noise.variance(x, x, x >= 0) for noise, x in parts])

    law = belief.joint(blocks)
    if data.looks_back:
        law = law.with_a_cohort(true_of, blocks.width)
    law, compared = law.given(reports, expected, noise_variances)

    is_a_count = jnp.zeros_like(belief.moments.mean).at[: len(model.compartments)].set(1)
    cohorts = law.mean.shape[1] - blocks.width
    is_kept = jnp.pad(blocks.gathered(is_a_count), [(0, 0), (0, cohorts)], constant_values=1)
    return Belief.of(law.keeping(is_kept), blocks), compared
