"""Whole individuals from a start's expected counts."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.failures import SITE_LIMIT
from jaxgrid.core.pytrees import Module
from jaxgrid.formula.exact import FIRST_SKIP
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.random.draws import binomial
from jaxgrid.system.problem import Problem

# A multinomial is drawn in parts of at most this many individuals, and in at most so many parts.
PART = 2**30
MOST_PARTS = 2**12


def _apportioned(shares: EitherArray, total: Numbers) -> EitherArray:
    """Whole numbers near `shares` that sum to `total`: the largest remainders are rounded up."""
    xp = checks.namespace(shares, total)
    floors = xp.floor(shares)
    rank = xp.argsort(xp.argsort(floors - shares, axis=-1, stable=True), axis=-1)
    return floors + (rank < (total - floors.sum(axis=-1))[..., None])


class Seeding(Module):
    """Draws one replica's first counts."""

    draw: str = eqx.field(static=True)
    #: The counts themselves where they are fixed, and otherwise their expected values.
    values: Values
    #: A multinomial's total is `parts` times PART, plus `rest`.
    parts: Values = 0
    rest: Values = 0
    #: For a restart, its `t0` as two words.
    origin: Values = None

    @classmethod
    def of(cls, problem: Problem) -> "Seeding":
        """From a problem's start, checked against what a sampler can count."""
        system = problem.system
        initial = problem.initial
        expected = initial.expected if initial.draws is None else initial.draws
        xp = checks.namespace(expected)
        most = SITE_LIMIT
        if system.continuous:  # which `levels` gives
            is_counted = np.isin(system.compartments, system.counted)
            expected = xp.where(is_counted[:, None], expected, 0)
            if expected.dtype == np.float32:  # beside them, larger counts have been rounded
                most = FIRST_SKIP
        if xp is np and (crowd := expected.sum(axis=-2, dtype=float).max()) > SITE_LIMIT:
            raise ValueError(
                f"start puts {crowd:,.0f} individuals at one site, past the samplers' limit of "
                f"{SITE_LIMIT:,}. Spread them over more sites, or use jg.solve."
            )
        if initial.draw == "one_per_site":
            return cls(initial.draw, expected)
        total = xp.round(expected.astype(float).sum())
        if initial.draw == "multinomial":
            if xp is np and total > PART * MOST_PARTS:
                raise ValueError(
                    f"start has {total:.3g} individuals, and a multinomial start takes at most "
                    f'{PART * MOST_PARTS:.3g}. Use draw="round".'
                )
            parts, rest = (part.astype(np.int32) for part in xp.divmod(total, PART))
            return cls(initial.draw, expected, parts, rest)
        if initial.draw == "round":
            expected = _apportioned(expected, _apportioned(expected.sum(axis=1), total))
        # A traced count that is fractional or too large becomes negative, which is reported.
        sound = (expected == xp.floor(expected)) & (expected <= most)
        counts = xp.where(sound, expected, -1).astype(np.int32)
        if initial.draw != "draws":
            return cls("fixed", counts)
        xp = checks.namespace(problem.t0)
        origin = xp.stack(Instant.of(problem.t0).narrowed()).astype(np.float32).view(np.uint32)
        return cls("draws", counts, origin=origin)

    def own_key(self, key: Key) -> Key:
        """For a restart another key, or it would repeat the numbers that made its start."""
        return (
            key if self.origin is None else derive(derive(key, 2), self.origin[0], self.origin[1])
        )

    def number(self, key: Key, replica: Array | None = None) -> Array:
        """Which of the draws a replica starts from."""
        return (key[0] if replica is None else replica) % np.uint32(len(self.values))

    def counts(self, key: Key, replica: Array | None = None) -> Int32[Array, "compartments sites"]:
        """One replica's first counts, with a row for each compartment."""
        if self.draw == "draws":
            return jnp.asarray(self.values)[self.number(key, replica)]
        if self.draw == "fixed":
            return jnp.asarray(self.values)
        if self.draw == "multinomial":
            return self._multinomial(key)
        chance = uniform(words(key, self.values.shape[1], 0)[0])
        bounds = jnp.cumsum(self.values, axis=0)
        # Chances that sum to 1 up to rounding leave no site empty.
        bounds /= jnp.where(bounds[-1] > 1 - 1e-5, bounds[-1] * (1 - 2e-7), 1)
        return jnp.diff((chance < bounds).astype(jnp.int32), axis=0, prepend=np.int32(0))

    def levels(self, problem: Problem, key: Key, replica: Array | None = None) -> dict[str, Array]:
        """One replica's first value of each continuous variable, which is never rounded."""
        system = problem.system
        levels = {}
        for name in system.continuous:
            row = system.compartments.index(name)
            levels[name] = jnp.asarray(problem.initial.expected[row], float)
            if problem.initial.draws is not None:
                draws = jnp.asarray(problem.initial.draws[:, row], float)
                levels[name] = draws[self.number(key, replica)]
        return levels

    def _multinomial(self, key: Key) -> Array:
        """Share the total between the halves of the list of cells, then their halves, and so on."""
        levels = max(1, (self.values.size - 1).bit_length())
        size = 2**levels
        weights = jnp.pad(jnp.ravel(self.values), (0, size - self.values.size))

        def merge(low: Array, level: Array) -> tuple[Array, tuple[Array, ...]]:
            high = jnp.roll(low, -(1 << level))
            both = low + high
            # The lighter half is the one drawn, since float32 is precise near 0 and not near 1.
            return both, (level, jnp.minimum(low, high) / jnp.where(both > 0, both, 1), low < high)

        _, plan = lax.scan(merge, weights, jnp.arange(levels), reverse=True)

        def part(index: Array, counts: Array) -> Array:
            def halve(n: Array, step: tuple[Array, ...]) -> tuple[Array, None]:
                level, share, flip = step
                drawn = binomial(words(key, size, index * levels + level)[0], n, share)
                high = jnp.where(flip, n - drawn, drawn)
                return n - high + jnp.roll(high, 1 << level), None

            total = jnp.where(index < self.parts, PART, self.rest).astype(jnp.int32)
            return counts + lax.scan(halve, jnp.zeros(size, jnp.int32).at[0].set(total), plan)[0]

        counts = lax.fori_loop(0, self.parts + 1, part, jnp.zeros(size, jnp.int32))
        return counts[: self.values.size].reshape(self.values.shape)
