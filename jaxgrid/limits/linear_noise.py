"""The linear-noise approximation, by differentiating one step of the limit.

A step is half a step of migration, a step of the events, and half a step of migration. Each event
adds its rate times the square of its jump to a variance. Migration adds the exact variance of
independent walkers, which holds however fast they are.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import largest, ratio
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.limits.equation import Equation, Rows, combined, first_rows
from jaxgrid.model.pace import fastest_event, rough_pace, speed_for_unlike_sites
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece, Steps
from jaxgrid.results.solution import REMEDIES
from jaxgrid.space.semigroup import matmul

# The step, times the sum of the rates for each individual. Variances are then right to 0.5%.
FINENESS = 0.12
MOST_STEPS = 2**20
# A sampled path migrates in parts of at most this many expected hops.
SAMPLED_HOPS = 0.15

#: The sensitivity of several weighted sums to each count.
Adjoint = Float[Array, "keys sums sites"]


def _reacted(equation: Equation, y: Rows) -> Rows:
    """One classical Runge-Kutta step of the events, on separate rows, whose adjoint fuses well."""
    rows = result = list(y)
    slopes = [jnp.zeros_like(row) for row in rows]
    for t, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        slopes = equation.changes(t, [row + t * slope for row, slope in zip(rows, slopes)])
        result = [row + weight * slope for row, slope in zip(result, slopes)]
    return jnp.stack(result)


def _gram(mass: Float[Array, "rows sites"], values: Float[Array, "rows sums sites"]) -> Array:
    """Σ mass × values_p × values_q for each pair of sums."""
    return jnp.einsum(
        "kpx,kqx->pq", mass[:, None] * values, values, precision=lax.Precision.HIGHEST
    )


def _centred(mass: Array, values: Array, axes: Any) -> Array:
    """Less the mean over the sites, or over compartments and sites, weighted by mass."""
    sums = jnp.einsum("kx,kpx->kp", mass, values, precision=lax.Precision.HIGHEST)[..., None]
    return values - ratio(sums.sum(axes, keepdims=True), mass[:, None].sum(axes, keepdims=True))


@jax.jit
def _trajectory(problem: Problem, steps: Piece) -> Array:
    def step(y: Rows, piece: Piece) -> tuple[Rows, Array]:
        equation = Equation(problem, piece)
        to_middle, to_end = equation.flows(0.0, 0.5, 1.0)
        (before,) = equation.carried(to_middle, y)
        after = _reacted(equation, before)
        (end,) = equation.carried(to_end, after)
        return end, jnp.stack([y, before, after, end])[:, : len(problem.model.compartments)]

    return lax.scan(step, first_rows(problem), steps)[1]


@jax.jit
def _parts_needed(problem: Problem, steps: Piece, counts: Array) -> Array:
    """Into how many parts each step should be cut, on the path that these steps gave."""
    model, start = problem.model, problem.initial.expected

    def parts(step: Piece, counts: Array) -> Array:
        equation, rates = Equation(problem, step), problem.likely(step, step.begin, step.end)
        ends = (0.0, counts[0]), (1.0, counts[3])
        pace = largest(
            fastest_event(model, problem.scene(jnp.maximum(y, 0), rates)) for _, y in ends
        )
        speed = jnp.maximum(
            pace / FINENESS, 2 * speed_for_unlike_sites(model, problem.scene(start, rates))
        )
        needed = 0.8 * speed * step.length
        if any(model.formulas.jumps_with_counts(event.rate) for event in model.events):
            crossed = zip(*(equation.progress(t, y) for t, y in ends))
            steep = largest(sum(equation.paces(t, y)) for t, y in ends) * step.length
            needed = largest([needed, steep, 8 * largest(abs(b - a) for a, b in crossed)])
        needed = jnp.where(
            problem.is_calm(step, step.begin, step.end), needed, jnp.maximum(needed, 4)
        )
        # A path from steps that are too long says little of what comes later, so cut by degrees.
        needed = jnp.where(
            needed < jnp.inf, jnp.minimum(needed, 16), 2 * jnp.isfinite(counts[0]).all()
        )
        return jnp.where(step.length > 16 * problem.finest(step.end), needed, 1)

    return lax.map(lambda pair: parts(*pair), (steps, counts))


class LinearNoise(eqx.Module):
    problem: Problem
    steps: Piece
    #: Output k is due after `stops[k]` steps.
    stops: Values
    #: The mean counts at each step's beginning, before and after its events, and at its end.
    counts: Float[Array, "steps 4 compartments sites"]

    @staticmethod
    def refuse_unfit(problem: Problem) -> None:
        if problem.model.infectivity:
            raise ValueError(
                "fluctuations needs a Markov model, and varying infectivity has memory. "
                "Use jg.simulate, whose ensembles carry the variance."
            )
        if checks.is_traced(problem):
            raise TypeError(
                "fluctuations chooses its steps on the host; call it outside jit and grad."
            )
        if problem.is_noisy():
            raise ValueError(REMEDIES[Failure.NOISE])

    @classmethod
    def of(cls, problem: Problem) -> "LinearNoise":
        model, remedy = problem.model, "Shorten ts, or use jg.simulate."
        pace = max(rough_pace(problem), 4 / (float(problem.timeline.span) or 1.0))

        def along(steps: Steps) -> "LinearNoise":
            pieces = steps.padded()
            memory = 32 * len(pieces.length) * len(model.compartments) * model.space.size
            checks.fits_in_memory("The limit's path", memory, remedy)
            return cls(problem, pieces, steps.stops, _trajectory(problem, pieces))

        latest: list[LinearNoise] = []

        def parts_needed(steps: Steps) -> Values:
            latest[:] = [along(steps)]
            parts = _parts_needed(problem, latest[0].steps, latest[0].counts)
            return np.asarray(parts)[: len(steps.pieces.length)]

        problem.timeline.steps(FINENESS / pace, MOST_STEPS, remedy).refined(
            parts_needed, MOST_STEPS, remedy
        )
        return latest[0]

    def _step(self, index: Array) -> tuple[Equation, list[Rows]]:
        piece = jax.tree.map(lambda leaf: leaf[index], self.steps)
        counts = jnp.pad(self.counts[index], [(0, 0), (0, len(self.problem.model.events)), (0, 0)])
        return Equation(self.problem, piece), list(counts)

    def covariance(
        self, last: Adjoint, stop: Values, impulse: Callable[[Array], Adjoint] | None = None
    ) -> Float[Array, "sums sums"]:
        """The covariance of weighted sums after `stop` steps, by the adjoint equation.

        `impulse(step)` adds weights on the state after that many steps.
        """
        model = self.problem.model
        people = len(model.compartments)

        def migrated(flow: Any, before: Rows, after: Rows, w: Adjoint) -> Any:
            if not model.movers:
                return w, 0.0
            # Migration ignores a constant, and without it the two sums cancel less.
            varying = _centred(after[:people], w[:people], 2)
            earlier = flow(varying, adjoint=True)
            noise = _gram(after[:people], varying) - _gram(before[:people], earlier)
            return w.at[:people].add(earlier - varying), noise

        def half_noise(equation: Equation, t: float, y: Rows, w: Adjoint) -> Array:
            if not model.events:
                return jnp.zeros(())
            jumps = combined(self.problem.model.jumps, list(w), w[0] * 0)
            return _gram(jnp.stack(equation.propensities(t, list(y))), jnp.stack(jumps)) / 2

        def back(k: Array, carry: tuple[Adjoint, Array]) -> tuple[Adjoint, Array]:
            w, result = carry
            w = w if impulse is None else w + impulse(stop - k)
            equation, (begin, before, after, end) = self._step(stop - 1 - k)
            to_middle, to_end = equation.flows(0.0, 0.5, 1.0)
            w, late = migrated(to_end, after, end, w)
            result += late + half_noise(equation, 1.0, after, w)
            pull = jax.vjp(functools.partial(_reacted, equation), before)[1]
            (w,) = jax.vmap(pull, 1, 1)(w)
            result += half_noise(equation, 0.0, before, w)
            w, early = migrated(to_middle, begin, before, w)
            return w, result + early

        last = jnp.asarray(last, float)
        w, result = lax.fori_loop(0, stop, back, (last, jnp.zeros((last.shape[1],) * 2)))
        expected, w = self.counts[0, 0], w[:people]
        if self.problem.initial.draw == "multinomial":
            result += _gram(expected, _centred(expected, w, (0, 2)))
        elif self.problem.initial.draw == "one_per_site":
            mean = (expected[:, None] * w).sum(axis=0, keepdims=True)
            vacant = jnp.maximum(1 - expected.sum(axis=0, keepdims=True), 0)
            result += _gram(expected, w - mean) + _gram(vacant, mean)
        elif self.problem.initial.draws is not None:
            sums = jnp.einsum("dkx,kpx->dp", self._spread, w, precision=lax.Precision.HIGHEST)
            result += matmul(sums.T, sums) / len(sums)
        return result

    @property
    def _spread(self) -> Float[Array, "draws compartments sites"]:
        """How each of a start's draws differs from their mean."""
        return jnp.asarray(self.problem.initial.draws - self.problem.initial.expected)

    def _first_deviation(self, key: Array) -> Rows:
        if self.problem.initial.draws is not None:
            weights = jax.random.normal(key, (len(self._spread), 1, 1)) / np.sqrt(len(self._spread))
            return jnp.pad(
                (weights * self._spread).sum(axis=0), [(0, len(self.problem.model.events)), (0, 0)]
            )
        expected, draw = self.counts[0, 0], self.problem.initial.draw
        vacant = jnp.maximum(1 - expected.sum(axis=0, keepdims=True), 0) * (draw == "one_per_site")
        cells = jnp.concatenate([expected, vacant])
        noise = jnp.sqrt(cells) * jax.random.normal(key, cells.shape)
        axis = 0 if draw == "one_per_site" else None
        noise -= cells * ratio(noise.sum(axis), cells.sum(axis))
        noise *= draw in ("multinomial", "one_per_site")
        return jnp.pad(noise[:-1], [(0, len(self.problem.model.events)), (0, 0)])

    def _wander(self, z: dict[str, Values], mean: Rows, deviation: Rows, key: Array) -> Rows:
        """Migration with a Gaussian flow along each edge, in parts short enough to be explicit."""
        model, space = self.problem.model, self.problem.model.space
        if not model.movers:
            return deviation
        edges, people = space.hops.tocoo(), len(model.compartments)
        hops = jnp.stack([z.get(model.mu_name(c), jnp.zeros(())) for c in model.compartments])
        parts = jnp.ceil(hops.max() * space.exit_rates.max() / SAMPLED_HOPS)
        each = hops[:, None] / jnp.maximum(parts, 1)

        def half(u: Array) -> Array:
            return u + each / 2 * space.laplacian(u + each / 4 * space.laplacian(u))

        def part(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, deviation = map(half, carry)
            spread = jnp.sqrt(jnp.maximum(each * edges.data * mean[:, edges.row], 0))
            flow = spread * jax.random.normal(jax.random.fold_in(key, k), spread.shape)
            return half(mean), half(
                deviation.at[:, edges.col].add(flow).at[:, edges.row].add(-flow)
            )

        _, moved = lax.fori_loop(0, parts.astype(int), part, (mean[:people], deviation[:people]))
        return deviation.at[:people].set(moved)

    def deviation(self, key: Array) -> Float[Array, "times keys sites"]:
        """One Gaussian path, less the limit."""

        def kick(equation: Equation, t: float, y: Rows, key: Array) -> Rows:
            rates = equation.propensities(t, list(y))
            noise = jax.random.normal(key, (len(rates), y.shape[1]))
            events = [jnp.sqrt(rate / 2) * z for rate, z in zip(rates, noise)]
            return jnp.stack(combined(self.problem.model.jumps.T, events, y[0] * 0))

        def step(index: Array, deviation: Rows) -> Rows:
            equation, (begin, before, after, _) = self._step(index)
            keys = jax.random.split(jax.random.fold_in(key, index + 1), 4)
            deviation = self._wander(equation.hops(0.0, 0.5), begin, deviation, keys[0])
            deviation += kick(equation, 0.0, before, keys[1])
            _, deviation = jax.jvp(functools.partial(_reacted, equation), (before,), (deviation,))
            deviation += kick(equation, 1.0, after, keys[2])
            return self._wander(equation.hops(0.5, 1.0), after, deviation, keys[3])

        def output(deviation: Rows, span: tuple[Array, Array]) -> tuple[Rows, Rows]:
            deviation = lax.fori_loop(*span, step, deviation)
            return deviation, deviation

        spans = jnp.append(0, self.stops[:-1]), self.stops
        return lax.scan(output, self._first_deviation(jax.random.fold_in(key, 0)), spans)[1]
