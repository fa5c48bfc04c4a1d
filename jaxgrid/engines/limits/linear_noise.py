"""The linear-noise approximation, by differentiating one step of the limit.

A step is half a step of migration, a step of the events, and half a step of migration. Each event
adds its rate times the square of its jump to a variance. Migration adds the exact variance of
independent walkers, which holds however fast they are.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import largest, ratio
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import REMEDIES, Failure
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits.equation import Equation, Rows, acted, combined, first_rows, remembering
from jaxgrid.system.engines import FLUCTUATIONS
from jaxgrid.system.initial import Initial
from jaxgrid.system.lots import Means
from jaxgrid.system.moving import draws_of
from jaxgrid.system.pace import fastest_event, rough_pace, speed_for_unlike_sites
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece, Steps
from jaxgrid.system.transfers import given_of

# The step, times the sum of the rates for each individual. Variances are then right to 0.5%.
FINENESS = 0.12
MOST_STEPS = 2**20
# A sampled path migrates in parts of at most this many expected hops.
SAMPLED_HOPS = 0.15

#: The sensitivity of several weighted sums to each count.
Adjoint = Float[Values, "keys sums sites"]


def _reacted(equation: Equation, y: Rows) -> Rows:
    """One classical Runge-Kutta step of the events, on separate rows, whose adjoint fuses well."""
    rows = result = list(y)
    slopes = [jnp.zeros_like(row) for row in rows]
    for t, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        slopes = equation.changes(t, [row + t * slope for row, slope in zip(rows, slopes)])
        result = [row + weight * slope for row, slope in zip(result, slopes)]
    return jnp.stack(result)


def _einsum(subscripts: str, *arrays: Values) -> Values:
    """In NumPy, or in JAX with all of a GPU's precision."""
    if checks.is_traced(arrays):
        return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)
    return np.einsum(subscripts, *arrays)


def _gram(mass: Float[Values, "rows sites"], values: Float[Values, "rows sums sites"]) -> Values:
    """Σ mass × values_p × values_q for each pair of sums."""
    return _einsum("kpx,kqx->pq", mass[:, None] * values, values)


def _centred(mass: Values, values: Values, axes: Any) -> Values:
    """Less the mean over the sites, or over compartments and sites, weighted by mass."""
    sums = _einsum("kx,kpx->kp", mass, values)[..., None]
    return values - ratio(sums.sum(axes, keepdims=True), mass[:, None].sum(axes, keepdims=True))


def covariance_of_the_start(initial: Initial, weights: Adjoint) -> Values:
    """That of some weighted sums of the start's counts. It is zero unless those are drawn."""
    expected = initial.expected
    if initial.draw == "multinomial":
        return _gram(expected, _centred(expected, weights, (0, 2)))
    if initial.draw == "one_per_site":
        mean = (expected[:, None] * weights).sum(axis=0, keepdims=True)
        vacant = checks.namespace(expected).maximum(1 - expected.sum(axis=0, keepdims=True), 0)
        return _gram(expected, weights - mean) + _gram(vacant, mean)
    if initial.draws is None:
        return 0.0
    sums = _einsum("dkx,kpx->dp", initial.draws - expected, weights)
    return _einsum("dp,dq->pq", sums, sums) / len(sums)


@dataclasses.dataclass
class Jittered(Means):
    """Transfers that miss their means by so many standard deviations."""

    misses: dict[str, Array]

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        variance = n * chance * (1 - chance)
        deviation = jnp.where(variance > 1e-12, jnp.sqrt(jnp.maximum(variance, 1e-12)), 0)
        return n * chance + self.misses[name] * deviation

    def rounded(self, name: str, amount: Array) -> Array:
        fraction = lax.stop_gradient(amount - jnp.floor(amount))
        return amount + self.misses.get(name, 0) * jnp.sqrt(fraction * (1 - fraction))


@jax.jit
def _trajectory(problem: Problem, steps: Piece, closes: Array) -> tuple[Array, dict[str, Array]]:
    """The limit at the stages of every step, along which the deviations are linearised."""

    def step(carry: tuple[Rows, dict[str, Array]], now: tuple[Piece, Array]) -> tuple[tuple, tuple]:
        (y, latent) = carry
        (piece, is_last) = now
        equation = Equation(problem.with_latent(latent), piece)
        to_middle, to_end = equation.flows(0.0, 0.5, 1.0)
        (before,) = equation.carried(to_middle, y)
        after = _reacted(equation, before)
        (end,) = equation.carried(to_end, after)
        latent = remembering(problem, latent, end - y)
        carry = end, latent
        if problem.system.has_instants:
            carry = acted(problem, piece, end, latent, acts=is_last)[:2]
        counts = jnp.stack([y, before, after, end])[:, : len(problem.system.compartments)]
        return carry, (counts, latent)

    return lax.scan(step, (first_rows(problem), problem.first_latent()), (steps, closes))[1]


@jax.jit
def _parts_needed(whole: Problem, steps: Piece, counts: Array, latent: dict[str, Array]) -> Array:
    """Into how many parts each step should be cut, on the path that these steps gave."""
    system = whole.system
    start = whole.initial.expected

    def parts(step: Piece, counts: Array, latent: dict[str, Array]) -> Array:
        problem = whole.with_latent(latent)
        equation = Equation(problem, step)
        rates = problem.likely(step, step.begin, step.end)
        ends = (0.0, counts[0]), (1.0, counts[3])
        pace = largest(
            fastest_event(system)(problem.rate_inputs(jnp.maximum(y, 0), rates)) for _, y in ends
        )
        speed = jnp.maximum(
            pace / FINENESS, 2 * speed_for_unlike_sites(system)(problem.rate_inputs(start, rates))
        )
        needed = 0.8 * speed * step.length
        if any(event.jumps_with_counts for event in system.events):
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

    return lax.map(lambda each: parts(*each), (steps, counts, latent))


class LinearNoise(Module):
    """The limit's path on fixed steps, from which covariances and Gaussian paths follow."""

    problem: Problem
    steps: Piece
    #: Output k is due after `stops[k]` steps.
    stops: Values
    #: Whether a step is the last of its piece.
    closes: Values
    #: The mean counts at each step's beginning, before and after its events, and at its end.
    counts: Float[Array, "steps 4 compartments sites"]
    latent: dict[str, Array]

    @staticmethod
    def refuse_unfit(problem: Problem) -> None:
        """Raise for a problem that has no Gaussian limit here."""
        FLUCTUATIONS.require(problem.system)
        if checks.is_traced(problem):
            raise TypeError(
                "fluctuations chooses its steps on the host; call it outside jit and grad."
            )
        if problem.is_noisy():
            raise ValueError(REMEDIES[Failure.NOISE])

    @classmethod
    def of(cls, problem: Problem) -> "LinearNoise":
        """Solve the limit, on steps that are short enough for its rates along the way."""
        system = problem.system
        remedy = "Shorten ts, or use jg.simulate."
        pace = max(rough_pace(problem), 4 / (float(problem.timeline.span) or 1.0))

        def along(steps: Steps) -> "LinearNoise":
            pieces = steps.padded()
            memory = 32 * len(pieces.length) * len(system.compartments) * system.cells.size
            checks.fits_in_memory("The limit's path", memory, remedy)
            closes = np.diff(steps.pieces.index, append=-1) != 0
            closes = np.pad(closes, (0, len(pieces.length) - len(closes)))
            return cls(problem, pieces, steps.stops, closes, *_trajectory(problem, pieces, closes))

        latest: list[LinearNoise] = []

        def parts_needed(steps: Steps) -> np.ndarray:
            latest[:] = [along(steps)]
            parts = _parts_needed(problem, latest[0].steps, latest[0].counts, latest[0].latent)
            return np.asarray(parts)[: len(steps.pieces.length)]

        problem.timeline.steps(FINENESS / pace, MOST_STEPS, remedy).refined(
            parts_needed, MOST_STEPS, remedy
        )
        return latest[0]

    def _step(self, index: Array) -> tuple[Equation, list[Rows]]:
        """One step's equation, and the limit's rows at its stages."""
        piece = jax.tree.map(lambda leaf: leaf[index], self.steps)
        counts = jnp.pad(
            self.counts[index], [(0, 0), (0, len(self.problem.system.tally_names)), (0, 0)]
        )
        latent = {name: values[index] for name, values in self.latent.items()}
        return Equation(self.problem.with_latent(latent), piece), list(counts)

    def _transferred(self, index: Array, equation: Equation, y: Rows, misses: Array) -> Rows:
        """After a step's transfers. `misses` has a row for each of their draws."""
        problem = equation.problem
        lots = Jittered(dict(zip(draws_of(problem.system), misses)))
        # A supply is spent as its transfer's tally grows. Here the tallies are zero, and stand for
        # their deviations, so adding them carries those into what is left of the supply.
        latent = remembering(problem, problem.latent, y)
        for name, transfer in problem.system.transfers.items():
            if transfer.has_a_supply:
                latent[given_of(name)] += y[problem.system.state_keys.index(name)]
        return acted(problem, equation.piece, y, latent, None, lots, self.closes[index])[0]

    def covariance(
        self, last: Adjoint, stop: Array, impulse: Callable[[Array], Adjoint] | None = None
    ) -> Float[Array, "sums sums"]:
        """The covariance of weighted sums after `stop` steps, by the adjoint equation.

        `impulse(step)` adds weights on the state after that many steps.
        """
        system = self.problem.system
        people = len(system.compartments)
        rows = people + len(system.tally_names)  # the latent values follow the limit

        def migrated(flow: Any, before: Rows, after: Rows, w: Adjoint) -> Any:
            if not system.movers:
                return w, 0.0
            # Migration ignores a constant, and without it the two sums cancel less.
            varying = _centred(after[:people], w[:people], 2)
            earlier = flow(varying, adjoint=True)
            noise = _gram(after[:people], varying) - _gram(before[:people], earlier)
            return w.at[:people].add(earlier - varying), noise

        def half_noise(equation: Equation, t: float, y: Rows, w: Adjoint) -> Array:
            jumps = combined(self.problem.system.jumps, list(w), w[0] * 0)
            rates = equation.propensities(t, list(y))
            for row, axis, flow in equation.ageing(t, list(y)):
                jumps.append(axis.onward(w[row], -1) - w[row])
                rates.append(flow)
            return _gram(jnp.stack(rates), jnp.stack(jumps)) / 2 if rates else jnp.zeros(())

        def back(k: Array, carry: tuple[Adjoint, Array]) -> tuple[Adjoint, Array]:
            w, result = carry
            w = w if impulse is None else w + impulse(stop - k)[:rows]
            equation, (begin, before, after, end) = self._step(stop - 1 - k)
            to_middle, to_end = equation.flows(0.0, 0.5, 1.0)
            if system.moves:
                moved = functools.partial(self._transferred, stop - 1 - k, equation)
                none = jnp.zeros((len(draws_of(system)), system.cells.size))
                w, by_chance = jax.vmap(jax.vjp(moved, end, none)[1], 1, 1)(w)
                result += _gram(none + 1, by_chance)
            w, late = migrated(to_end, after, end, w)
            result += late + half_noise(equation, 1.0, after, w)
            pull = jax.vjp(functools.partial(_reacted, equation), before)[1]
            (w,) = jax.vmap(pull, 1, 1)(w)
            result += half_noise(equation, 0.0, before, w)
            w, early = migrated(to_middle, begin, before, w)
            return w, result + early

        last = jnp.asarray(last, float)[:rows]
        w, result = lax.fori_loop(0, stop, back, (last, jnp.zeros((last.shape[1],) * 2)))
        return result + covariance_of_the_start(self.problem.initial, w[:people])

    @property
    def _spread(self) -> Float[Array, "draws compartments sites"]:
        """How each of a start's draws differs from their mean."""
        return jnp.asarray(self.problem.initial.draws - self.problem.initial.expected)

    def _first_deviation(self, key: Array) -> Rows:
        """A Gaussian draw with the covariance of the start."""
        if self.problem.initial.draws is not None:
            weights = jax.random.normal(key, (len(self._spread), 1, 1)) / np.sqrt(len(self._spread))
            return jnp.pad(
                (weights * self._spread).sum(axis=0),
                [(0, len(self.problem.system.tally_names)), (0, 0)],
            )
        expected = self.counts[0, 0]
        draw = self.problem.initial.draw
        vacant = jnp.maximum(1 - expected.sum(axis=0, keepdims=True), 0) * (draw == "one_per_site")
        cells = jnp.concatenate([expected, vacant])
        noise = jnp.sqrt(cells) * jax.random.normal(key, cells.shape)
        axis = 0 if draw == "one_per_site" else None
        noise -= cells * ratio(noise.sum(axis), cells.sum(axis))
        noise *= draw in ("multinomial", "one_per_site")
        return jnp.pad(noise[:-1], [(0, len(self.problem.system.tally_names)), (0, 0)])

    def _wander(
        self, equation: Equation, t: float, mean: Rows, deviation: Rows, key: Array
    ) -> Rows:
        """Migration with a Gaussian flow along each edge, in parts short enough to be explicit."""
        system = self.problem.system
        space = self.problem.system.cells
        if not system.movers:
            return deviation
        edges = space.base.hops.tocoo()
        people = len(system.compartments)
        z = equation.hops(t, t + 0.5)
        opened = self.problem.open_links(equation.piece)
        hops = jnp.stack([system.migration_rate(c, z) + 0 * mean[0] for c in system.compartments])
        weights = jnp.repeat(edges.data * (1 if opened is None else opened), space.groups)
        sources, targets = (
            (ends[:, None] * space.groups + np.arange(space.groups)).ravel()
            for ends in edges.coords
        )
        laplacian = space.opened(opened).laplacian
        parts = jnp.ceil(hops.max() * space.exit_rates.max() / SAMPLED_HOPS)
        each = hops / jnp.maximum(parts, 1)

        def half(u: Array) -> Array:
            return u + each / 2 * laplacian(u + each / 4 * laplacian(u))

        def part(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, deviation = map(half, carry)
            spread = jnp.sqrt(jnp.maximum(weights * (each * mean)[:, sources], 0))
            flow = spread * jax.random.normal(jax.random.fold_in(key, k), spread.shape)
            return half(mean), half(deviation.at[:, targets].add(flow).at[:, sources].add(-flow))

        _, moved = lax.fori_loop(0, parts.astype(int), part, (mean[:people], deviation[:people]))
        return deviation.at[:people].set(moved)

    def deviation(self, key: Array) -> Float[Array, "times keys sites"]:
        """One Gaussian path, less the limit."""
        system = self.problem.system

        def kick(equation: Equation, t: float, y: Rows, key: Array) -> Rows:
            rates = equation.propensities(t, list(y))
            noise = jax.random.normal(key, (len(rates), y.shape[1]))
            events = [jnp.sqrt(rate / 2) * z for rate, z in zip(rates, noise)]
            changes = combined(system.jumps.T, events, y[0] * 0)
            for k, (row, axis, flow) in enumerate(equation.ageing(t, list(y))):
                n = jnp.sqrt(flow / 2) * jax.random.normal(jax.random.fold_in(key, k), flow.shape)
                changes[row] += axis.onward(n) - n
            return jnp.stack(changes)

        def step(index: Array, deviation: Rows) -> Rows:
            equation, (begin, before, after, end) = self._step(index)
            keys = jax.random.split(jax.random.fold_in(key, index + 1), 5)
            deviation = self._wander(equation, 0.0, begin, deviation, keys[0])
            deviation += kick(equation, 0.0, before, keys[1])
            _, deviation = jax.jvp(functools.partial(_reacted, equation), (before,), (deviation,))
            deviation += kick(equation, 1.0, after, keys[2])
            deviation = self._wander(equation, 0.5, after, deviation, keys[3])
            if not system.moves:
                return deviation
            misses = jax.random.normal(keys[4], (len(draws_of(system)), system.cells.size))
            moved = functools.partial(self._transferred, index, equation)
            return jax.jvp(moved, (end, 0 * misses), (deviation, misses))[1]

        def output(deviation: Rows, span: tuple[Array, Array]) -> tuple[Rows, Rows]:
            deviation = lax.fori_loop(*span, step, deviation)
            return deviation, deviation

        spans = jnp.append(0, self.stops[:-1]), self.stops
        return lax.scan(output, self._first_deviation(jax.random.fold_in(key, 0)), spans)[1]
