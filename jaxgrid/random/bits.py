"""Random words from a key and a counter, and uniform and normal numbers from words."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence

Key = tuple[UInt32[Array, ""], UInt32[Array, ""]]

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Two keys with nothing special about them: the first hexadecimal digits of π's fraction.
TURNS = np.array([[0x243F6A88, 0x85A308D3], [0x13198A2E, 0x03707344]], np.uint32)
# Least-squares fit of z / x against -log2(1 - x²), where x = erf(z / √2).
QUANTILE = (1.253498, 0.2263413, 9.275295e-3, -1.809373e-3, 1.158674e-4, -3.445148e-6, 3.923563e-8)
# Least-squares fit of (log2(1 + m) - m) / (m - m²) for m from 0 to 1.
LOG = (0.43807325, -0.23669342, 0.0803073)


def polynomial(x: Numbers, coefficients: Sequence[Values]) -> Numbers:
    """Σ coefficients[k] x^k by Estrin's scheme, whose products can run side by side."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2])]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


@jax.jit
def threefry(key: Key, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al., 2011), JAX's own generator, with its 20 rounds written out.

    JAX runs the rounds as a loop on the CPU, which cannot fuse.
    """
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a = lax.convert_element_type(first, jnp.uint32) + keys[0]
    b = lax.convert_element_type(second, jnp.uint32) + keys[1]
    for group in range(1, 6):
        for r in ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(r)) | (b >> np.uint32(32 - r))) ^ a
        a = a + keys[group % 3]
        b = b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def _both(pair: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Both words of `threefry` for the price of one.

    A CPU kernel has one output, so XLA would run the rounds once for each word. Packed as one
    complex number they leave together.
    """

    @fence
    def as_one_number() -> Array:
        first, second = pair()
        return lax.complex(first.view(jnp.float32), second.view(jnp.float32))

    packed = as_one_number()
    return packed.real.view(jnp.uint32), packed.imag.view(jnp.uint32)


def derive(key: Key, first: Values, second: Numbers = 0) -> Key:
    """Two words, or an independent key, for each pair of numbers."""
    return _both(lambda: threefry(key, first, second))


def words(key: Key, count: int, tick: Numbers) -> tuple[Array, Array]:
    """Two arrays of `count` words for each tick. A column of ticks gives a row for each."""
    shape = (*np.shape(tick)[:-1], count)
    return _both(
        lambda: threefry(key, lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1), tick)
    )


def quick(key: Key, counter: EitherArray) -> Array:
    """A word for each counter, in a quarter of the operations that Threefry takes for one.

    It is Wellons's hash `triple32`. The key's halves enter different rounds, so that keys do not
    share one sequence. The counter is added at the end, so that words repeat as random ones do.
    The key must itself be random, as from `derive`: three rounds do not also hide likeness in keys.
    """
    x = counter + key[0]
    x = (x ^ (x >> 17)) * np.uint32(0xED5AD4BB)
    x = ((x ^ (x >> 11)) + key[1]) * np.uint32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * np.uint32(0x31848BAB)
    return (x ^ (x >> 14)) + counter


def turned(key: Key, tick: Array) -> Key:
    """Another key for `quick` for each tick. It costs nothing where the tick is a constant."""
    first, second = (half + quick(fixed, jnp.uint32(tick)) for half, fixed in zip(key, TURNS))
    return first, second


@functools.partial(jax.jit, static_argnames="count")
def quick_words(key: Key, count: int, tick: Array) -> Array:
    """`count` words for each tick. A column of ticks gives a row for each."""
    shape = (*np.shape(tick)[:-1], count)
    own = fence(turned)(key, tick) if count > 1 else turned(key, tick)
    return quick(own, lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1))


def uniform(word: Array) -> Array:
    """A float32 in (0, 1] that resolves 2^-31 near zero, where rare events are looked for."""
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def normal(word: Array) -> Array:
    """A standard normal by inversion, right to 5e-4 up to 3. It ends at ±5.4."""
    x = word.view(jnp.int32).astype(jnp.float32) * 2.0**-31
    # Read as an integer, a float is its own logarithm, but for a term in its mantissa m.
    bits = jnp.maximum((1 - x * x).view(jnp.int32), np.float32(2.0**-23).view(np.int32))
    m = (bits & (2**23 - 1)).astype(jnp.float32) * 2.0**-23
    w = 127 - bits.astype(jnp.float32) * 2.0**-23 - (m - m * m) * polynomial(m, LOG)
    return x * polynomial(w, QUANTILE)


def exact_normal(word: Array) -> Array:
    """A standard normal by inversion, right to float32's precision."""
    centred = ((word.view(jnp.int32) >> 8).astype(jnp.float32) + 0.5) * 2.0**-23
    return math.sqrt(2) * lax.erf_inv(centred)
