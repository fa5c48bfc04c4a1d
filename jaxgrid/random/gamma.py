"""Gamma draws with no loop, and so at one cost in every lane.

A gamma of shape a is one of shape a + 1 times U^(1/a), for a uniform U (Stuart, 1962). Used three
times, that leaves a shape over 3, where the Cornish-Fisher series for the quantile (Fisher and
Cornish, 1960) is precise. The distribution function is right to 1e-4 at any shape.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxgrid.core.arithmetic import total
from jaxgrid.core.compiler import fence
from jaxgrid.random.bits import exact_normal, polynomial, uniform

BOOSTS = 3
#: The words that one draw takes.
WORDS = BOOSTS + 1


def _log_uniform(word: Array) -> Array:
    """Precise near 1, since a tiny shape gives a draw above zero only from there."""
    return jnp.log1p(-jnp.minimum(uniform(word), 1 - 2.0**-24))


def _quantile_over_shape(z: Array, shape: Array) -> Array:
    """The gamma quantile at a normal one, by the Cornish-Fisher expansion."""
    w = z * z
    terms = [
        1.0,
        z,
        (w - 1) / 3,
        z * (w - 7) / 36,
        polynomial(w, [16, -7, -3]) / 810,
        z * polynomial(w, [-433, 256, 9]) / 38880,
        polynomial(w, [1472, -923, -243, 12]) / 204120,
    ]
    return jnp.maximum(polynomial(1 / jnp.sqrt(shape), terms), 1e-3)


def unit_gamma(words: Sequence[UInt32[Array, "..."]], variance: Array) -> Float[Array, "..."]:
    """A gamma draw of mean 1 and this variance, whose shape is 1 / variance."""
    shape = 1 / jnp.clip(jnp.asarray(variance, jnp.float32), 1e-20, 1e20)
    z = fence(exact_normal)(words[0])
    logs = [fence(_log_uniform)(words[1])]
    for word in words[2:WORDS]:
        logs.append(fence(lambda word: jnp.log(uniform(word)))(word))

    @fence
    def draw() -> Array:
        shrink = total(log / (shape + k) for k, log in enumerate(logs))
        return (1 + BOOSTS / shape) * _quantile_over_shape(z, shape + BOOSTS) * jnp.exp(shrink)

    return draw()
