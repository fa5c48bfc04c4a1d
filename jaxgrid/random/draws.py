"""Binomial and Poisson draws from one random word each, with no loop.

Under a mean of `SMALL` a draw inverts the distribution function, term by term. Above it, it
rounds a Cornish-Fisher quantile of fourth order. The total variation from the true law is under
1e-3 either way. The arithmetic is float32 in every mode.

A draw is four short kernels and not one long one: a processor overlaps the passes of a loop only
while they fit its scheduler, and one kernel takes 1.8 times as long. Where every mean is small, a
CPU skips the quantile's two.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence, if_any
from jaxgrid.random.bits import normal, polynomial, uniform

SMALL = 3.5
# A Poisson count of mean SMALL passes this with probability 2e-7.
TERMS = 16
#: The odds of leaving grow up to a hazard of 1.25 × 2^HALVINGS, at which 2^31 leave none behind.
HALVINGS = 5


def _interpolated(function: Callable[[Values], Values], degree: int, end: float) -> list[Values]:
    """The coefficients of a function from 0 to `end`, interpolated at Chebyshev points."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=(0, end))
    return series.convert(kind=np.polynomial.Polynomial).coef.tolist()


# Both are right to 2e-8. A mean under SMALL has -log P(X = 0) under 5, which is four times 1.25.
EXPM1 = _interpolated(lambda y: np.expm1(y) / y, 6, 1.25)
HAZARD = _interpolated(lambda p: -np.log1p(-p) / p, 9, 0.5)


def _rsqrt(x: Array) -> Array:
    """x^-½ to 5e-6: a guess from the bits, and two Newton steps. XLA's own may not vectorise."""
    y = (0x5F375A86 - (x.view(jnp.int32) >> 1)).view(jnp.float32)
    for _ in range(2):
        y *= 1.5 - 0.5 * x * y * y
    return y


def _nearest(x: Array) -> Array:
    """The nearest integer to an x under 2^22: adding 1.5 × 2^23 leaves it in the lowest bits."""
    shift = np.float32(1.5 * 2**23)
    return (x + shift).view(jnp.int32) - shift.view(np.int32)


def _rarer(p: Array) -> Array:
    """The chance of the less likely of two outcomes."""
    return jnp.minimum(p, 1 - p)


def _expm1(y: Array, halvings: int) -> Array:
    """e^y - 1 for y up to 1.25 × 2^halvings, where it stops growing."""
    y = jnp.minimum(y / 2**halvings, 1.25)
    odds = y * polynomial(y, EXPM1)
    for _ in range(halvings):
        odds = odds * (2 + odds)
    return odds


def _excess(word: Array, mean: Array, p: Numbers) -> Array:
    """(P(X > 0) - uniform) / P(X = 0), which stays precise where P(X > 0) is tiny."""
    odds = _expm1(mean * polynomial(p, HAZARD), 2)
    # The factor outweighs rounding, so that the sum of the terms always passes the excess.
    return odds * (1 - 1.5e-6) - uniform(word) * (1 + odds)


def _invert(excess: Array, mean: Array, p: Values) -> Array:
    """How many terms P(X = k) / P(X = 0) it takes to cover the excess."""
    inverse = 1 / (1 - p)
    odds = p * inverse
    first = (mean + p) * inverse
    term = 1.0
    gaps = [-excess]
    for k in range(1, TERMS):
        term = term * (first * (1 / k) - odds)
        gaps.append(gaps[-1] + term)
    return -total(gap.view(jnp.int32) >> 31 for gap in gaps)  # -1 for each negative gap


def _quantile(z: Array, mean: Array, p: Numbers) -> Array:
    """The Cornish-Fisher expansion, with Sheppard's corrections for the rounding that follows."""
    c = p * (1 - p)
    skew = 1 - 2 * p
    w = z * z
    variance = jnp.maximum(mean, 1.0) * (1 - p)
    small = _rsqrt(variance)
    terms = [
        skew / 6 * (w - 1),
        z * polynomial(w, [(7 * c - 1) / 36, -(2 * c + 1) / 72]),
        skew * (c + 2) * polynomial(w, [-4 / 405, 7 / 1620, 1 / 540]),
        z * polynomial(w, [
            polynomial(c, [671 / 38880, -1354 / 38880, -433 / 38880]),
            polynomial(c, [-137 / 38880, 403 / 38880, 256 / 38880]),
            polynomial(c, [-23 / 17280, 52 / 17280, 4 / 17280]),
        ]),
    ]  # fmt: skip
    # The mean's whole part is added as an integer; float32 alone would give multiples of 64.
    whole = jnp.floor(mean)
    rest = variance * z * small + (mean - whole) + polynomial(small, terms)
    return whole.astype(jnp.int32) + _nearest(rest)


def _binomial(
    word: Array, n: Array, rarer_chance: Callable[[], Array], is_likely: Callable[[], Array]
) -> Array:
    """Successes in n trials, from the chance of the rarer outcome and whether success is the other.

    Both are functions, so that each fenced part works them out for itself.
    """

    def law() -> tuple[Array, Array]:
        return n.astype(jnp.float32) * rarer_chance(), rarer_chance()

    def many() -> Array:
        return law()[0] >= SMALL

    def successes(rarer: Array) -> Array:
        return jnp.maximum(jnp.minimum(jnp.where(is_likely(), n - rarer, rarer), n), 0)

    def large(few: Array) -> Array:
        z = fence(normal)(word)
        return fence(lambda: jnp.where(many(), successes(_quantile(z, *law())), few))()

    excess = fence(lambda: _excess(word, *law()))()
    few = fence(lambda: successes(_invert(excess, *law())))()
    return if_any(many(), large, few)


@jax.jit
def binomial(word: UInt32[Array, "..."], n: Int32[Array, "..."], p: Array) -> Int32[Array, "..."]:
    """Successes in n trials of probability p."""
    p = jnp.asarray(p, jnp.float32)
    return _binomial(word, n, lambda: _rarer(p), lambda: p > 0.5)


def _signed_chance(hazard: Array) -> Array:
    """The chance of leaving, or where that is over a half, minus the chance of staying."""
    odds = _expm1(jnp.asarray(hazard, jnp.float32), HALVINGS)
    return jnp.where(odds > 1, -1, jnp.maximum(odds, 0)) / (1 + odds)


@jax.jit
def leavers(word: UInt32[Array, "..."], n: Int32[Array, "..."], hazard: Array) -> Array:
    """How many of n leave, whose rate of leaving integrates to `hazard`.

    No chance is taken from 1, so the few who stay of very many are as precise as the few who go.
    """
    signed = fence(_signed_chance)(hazard)
    return _binomial(word, n, lambda: jnp.abs(signed), lambda: signed < 0)


@jax.jit
def poisson(word: UInt32[Array, "..."], mean: Array) -> Int32[Array, "..."]:
    """A Poisson count. One that would not fit in 32 bits comes out negative."""
    mean = fence(lambda: jnp.broadcast_to(jnp.asarray(mean, jnp.float32), word.shape))()

    def large(few: Array) -> Array:
        z = fence(normal)(word)

        @fence
        def choose() -> Array:
            count = jnp.where(mean < SMALL, few, jnp.maximum(_quantile(z, mean, 0.0), 0))
            return jnp.where(mean < 2.1e9, count, np.iinfo(np.int32).min)

        return choose()

    few = fence(_invert)(fence(_excess)(word, mean, 0.0), mean, 0.0)
    return if_any(~(mean < SMALL), large, few)


@jax.jit
def coin(word: UInt32[Array, "..."], n: Int32[Array, "..."]) -> Int32[Array, "..."]:
    """Heads in n tosses: up to 32 of them are the word's own bits."""

    def large(few: Array) -> Array:
        z = fence(normal)(word)

        @fence
        def choose() -> Array:
            deviation = z * jnp.sqrt(0.25 * n.astype(jnp.float32) + (1 - z * z) * (1 / 24))
            many = (n >> 1) + _nearest(deviation + 0.5 * (n & 1).astype(jnp.float32))
            return jnp.where(n <= 32, few, jnp.clip(many, 0, n))

        return choose()

    few = fence(lambda: lax.population_count(word >> (32 - n).astype(jnp.uint32)).astype(jnp.int32))
    return if_any(n > 32, large, few())


def competing(
    words: Sequence[UInt32[Array, "..."]],
    n: Int32[Array, "..."],
    hazards: Sequence[Array],
) -> list[Int32[Array, "..."]]:
    """How many of n take each of several exits, whose rates integrate to `hazards`.

    This is one multinomial, drawn exit by exit from those who are left.
    """
    if len(hazards) == 1:
        return [leavers(words[0], n, hazards[0])]
    # Capped, so that their sum is finite.
    hazards = [jnp.minimum(jnp.asarray(hazard, jnp.float32), 1e30) for hazard in hazards]
    whole = total(hazards)
    odds = fence(lambda: _expm1(whole, HALVINGS) / jnp.maximum(whole, 1e-30))()
    # Weights against a weight of 1 for staying. Nothing is subtracted, so a rare exit is precise.
    weights = [odds * hazard for hazard in hazards]
    taken = []
    for k, (word, weight) in enumerate(zip(words, weights)):
        rest = total([1.0, *weights[k + 1 :]])
        rarer = binomial(word, n, fence(lambda a, b: jnp.minimum(a, b) / (a + b))(weight, rest))
        taken.append(fence(jnp.where)(weight <= rest, rarer, n - rarer))
        n = n - taken[-1]
    return taken
