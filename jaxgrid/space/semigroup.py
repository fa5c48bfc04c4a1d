"""The heat semigroup exp(z Δ), without transforms.

Ahead of a front the healthy state is unstable, so the rounding noise that an FFT spreads over
the whole domain would grow into an outbreak. Every method here errs in proportion to the values
nearby instead.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import i0e
from jaxtyping import Array, Float

Operator = Callable[[Array], Array]

# GPUs multiply float32 matrices with 10 bits of mantissa unless told otherwise.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

# A one-way network of at most this many sites squares a dense matrix when it is stiff.
DENSE_SITES = 512
# A walk of at most so many hops to each side passes this many cells with a chance under 2e-7.
NARROW_HOPS = 17.5
BAND = 32


def _double(x: Array) -> bool:
    """Whether an array is in float64."""
    return x.dtype == jnp.float64


def _bessel_ratio(k: Array, x: Array) -> Array:
    """I_k(x) / I_{k-1}(x), by Perron's continued fraction, which is short for every k and x."""

    tail: Any = 0.0
    for j in range(48 if _double(x) else 14, 0, -1):
        tail = (2 * k + 2 * j - 1) * x / (2 * k + j + 2 * x - tail)
    return x / (2 * k + x - tail)


def _ring_kernel(period: int, x: Array) -> Float[Array, " period"]:
    """Where on a ring a walker stands after a Poisson(x) number of steps to either side."""
    # While the walk is narrow, fold e^-x I_k(x) around the ring: each entry keeps its precision.
    turns = 2 + 32 // period
    ratios = _bessel_ratio(jnp.arange(1, turns * period, dtype=x.dtype), x)
    one_side = jnp.concatenate([jnp.full(1, 0.5, x.dtype), jnp.cumprod(ratios)])
    folded = one_side.reshape(turns, period).sum(axis=0)
    narrow = folded + jnp.roll(folded[::-1], 1)
    # Once it is wide, no entry is small and a few Fourier modes are exact.
    modes = np.arange(period) if period <= 33 else np.arange(-16, 17)
    angles = 2 * np.pi * modes / period
    decay = jnp.exp(-x * (2 * np.sin(angles / 2) ** 2))
    wide = matmul(decay, np.cos(np.outer(angles, np.arange(period))))
    kernel = jnp.where(x < (period / 4) ** 2, narrow, wide)
    return kernel / kernel.sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def heat_matrix(n: int, periodic: bool, hops: Array) -> Float[Array, "n n"]:
    """The semigroup along one axis, after `hops` expected tries to each side.

    Entry (i, j) is what site i gains for each unit of u[j + 1] - u[j]. Acting on differences,
    rounding errs in proportion to the change, and an even population does not drift.
    """
    period = n if periodic else 2 * n
    ahead = np.arange(1, period + 1)
    within_half = (2 * ahead < period) + 0.5 * (2 * ahead == period)
    tails = lax.cumsum(jnp.roll(_ring_kernel(period, 2 * hops), -1) * within_half, reverse=True)
    gains = jnp.tile(tails - tails[::-1], 2)
    rows = jax.vmap(lambda first: lax.dynamic_slice(gains, (first,), (n,)))
    direct = rows(period - jnp.arange(n))
    # A closed edge is a mirror: add the gain from each difference's image.
    return direct if periodic else direct + rows(jnp.arange(n) + 1)


def along_middle(
    matrix: Float[Array, "m n"], lines: Float[Array, "before n after"]
) -> Float[Array, "before m after"]:
    """A matrix applied along the second of three axes."""
    if lines.shape[2] == 1:
        return matmul(lines[..., 0], matrix.T)[..., None]
    return matmul(matrix, lines)


def within_band(matrix: Float[Array, "n n"], lines: Float[Array, "before n after"]) -> Array:
    """`along_middle` for a narrow `heat_matrix`. Those who would pass the band stop at its edge."""
    n = len(matrix)
    firsts = np.arange(0, len(matrix), BAND)[:, None]
    rows = firsts + np.arange(BAND)
    columns = firsts + np.arange(-BAND, 2 * BAND)
    # Difference j lies between the cells j and j + 1.
    near = np.abs(rows[0, :, None] - columns[0] - 0.5) < BAND
    blocks = matrix[rows[:, :, None] % n, columns[:, None, :] % n] * near
    ring = jnp.concatenate([lines[:, -BAND:], lines, lines[:, : BAND + -n % BAND]], axis=1)
    ring = ring.reshape(len(lines), -1, BAND, lines.shape[2])
    windows = jnp.concatenate([ring[:, :-2], ring[:, 1:-1], ring[:, 2:]], axis=2)
    gains = jnp.einsum("bij,kbjl->kbil", blocks, windows, precision=lax.Precision.HIGHEST)
    return gains.reshape(len(lines), -1, lines.shape[2])[:, :n]


def heat_factors(
    n: int, periodic: bool, rank: int, hops: Array
) -> tuple[Float[Array, "rank n"], Float[Array, "n rank"]]:
    """Two thin matrices whose product is the semigroup along one axis, where `is_smooth`.

    Half way through its walk a walker's law is smooth, so the sum over where it then stands needs
    only `rank` evenly spaced points. Every entry is positive and keeps its relative precision.
    """
    points = (np.arange(rank)[:, None] + 0.5) * n / rank
    cells = np.arange(n) + 0.5
    gap = np.abs(points - cells)
    mirrored = points + cells
    # Along the direct way, and round the ring or off each closed edge.
    ways = [gap, n - gap] if periodic else [gap, mirrored, 2 * n - mirrored]
    distances, which = np.unique(np.round(ways, 9), return_inverse=True)
    # e^-x I_k(x) up to a factor, for any real k, by Debye's expansion (DLMF 10.41.3).
    k = distances.astype(hops.dtype)
    radius = jnp.sqrt(k * k + hops * hops)
    q = (k / radius) ** 2
    series = 1 + ((3 - 5 * q) / 24 + (81 - (462 - 385 * q) * q) / (1152 * radius)) / radius
    density = jnp.exp(k * k / (radius + hops) - k * jnp.arcsinh(k / hops)) * series
    half = (density * lax.rsqrt(radius))[which.reshape(len(ways), rank, n)].sum(axis=0)
    return half / half.sum(axis=0), (half / half.sum(axis=1, keepdims=True)).T


def is_smooth(n: int, rank: int, hops: Array) -> Array:
    """Whether `heat_factors` are right to 1e-6: the walk spans their gaps, and not the axis."""
    return (hops >= 1.5 * (n / rank) ** 2 + 4) & (hops <= (n / 12) ** 2)


def _chebyshev(change: Operator, x: Array, u: Array) -> Array:
    """exp(x C) u for symmetric C with spectrum in [-2, 0], in about √x products."""

    # `offset` is T_k(1 + C) u - u. Carrying differences keeps smooth fields and totals exact.
    def term(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weight, offset, difference, total = carry
        weight = weight * _bessel_ratio(k.astype(x.dtype), x)
        offset = offset + difference
        return weight, offset, difference + 2 * change(u + offset), total + weight * offset

    deviations, spare = (9, 16) if _double(x) else (6, 8)
    terms = (deviations * jnp.sqrt(x) + spare).astype(int)
    zero = jnp.zeros_like(u)
    return u + lax.fori_loop(1, terms, term, (2 * i0e(x), zero, change(u), zero))[-1]


def _uniformised(change: Operator, x: Array, u: Array) -> Array:
    """exp(x C) u as a Poisson mixture of powers of the stochastic matrix 1 + C."""
    parts = jnp.ceil(x / 32)
    y = x / jnp.maximum(parts, 1)
    deviations, spare = (9, 14) if _double(x) else (6, 6)
    terms = (y + deviations * jnp.sqrt(y) + spare).astype(int)

    def part(_: Array, v: Array) -> Array:
        def term(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            weight, power, weights, total = carry
            weight = weight * y / k
            power = power + change(power)
            return weight, power, weights + weight, total + weight * power

        one = jnp.ones_like(y)
        _, _, weights, total = lax.fori_loop(1, terms, term, (one, v, one, v))
        return total / weights

    return lax.fori_loop(0, parts.astype(int), part, u)


class HasLaplacian(Protocol):
    """What these series need of a space."""

    @property
    def size(self) -> int:
        """The number of sites."""

    @property
    def symmetric(self) -> bool:
        """Whether hops go both ways at one rate."""

    @property
    def exit_rates(self) -> np.ndarray:
        """Each site's rate of leaving, for μ = 1."""

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        """Δ u, or with `adjoint` its transpose's."""


def _squared(space: HasLaplacian, x: Array, u: Array, adjoint: bool) -> Array:
    """exp(x C) u by squaring the matrix of one short step, in about log x products."""
    halvings = jnp.ceil(jnp.log2(jnp.maximum(x, 1)))
    fastest = float(space.exit_rates.max())
    identity = jnp.eye(space.size, dtype=u.dtype)
    short = _uniformised(lambda v: space.laplacian(v) / fastest, x / 2**halvings, identity)

    def square(_: Array, matrix: Array) -> Array:
        matrix = matmul(matrix, matrix)
        return matrix / matrix.sum(axis=1, keepdims=True)

    matrix = lax.fori_loop(0, halvings.astype(int), square, short)
    return matmul(u, matrix.T if adjoint else matrix)


def series_flow(space: HasLaplacian, z: Array, u: Array, adjoint: bool) -> Array:
    """The semigroup of any space, from products with its Laplacian alone."""
    fastest = float(space.exit_rates.max())
    if fastest == 0:
        return u
    x = z * fastest

    def apply(transposed: bool, _: Operator, v: Array) -> Array:
        def change(w: Array) -> Array:
            return space.laplacian(w, transposed) / fastest

        if space.symmetric:
            return _chebyshev(change, x, v)
        series = functools.partial(_uniformised, change, x, v)
        if space.size > DENSE_SITES:
            return series()
        return lax.cond(x > space.size, lambda: _squared(space, x, v, transposed), series)

    # JAX cannot transpose a loop of unknown length; this tells it what the transpose is.
    forward, backward = (functools.partial(apply, t) for t in (adjoint, not adjoint))
    return lax.custom_linear_solve(lambda v: v, u, forward, backward)


def follow_derivative(
    flow: Callable[..., Array], laplacian: Callable[..., Array], z: Array, u: Array, *fixed: Array
) -> Array:
    """`flow(z, u)`, whose first two derivatives in z come from the heat equation itself.

    Both functions also get `fixed`, in which there is no derivative.
    """

    @jax.custom_jvp
    def nudged(z: Array, v: Array, *fixed: Array) -> Array:
        return v

    @nudged.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        (z, v, *fixed) = primals
        (dz, dv, *_) = tangents
        v = nudged(z, v, *fixed)
        # Through jvp, since a sparse product has a transpose only in its derivative.
        spreading, its_change = jax.jvp(lambda w: laplacian(w, *fixed), (v,), (dv,))
        # z - stop_gradient(z) is zero, but carries the mixed term of a second derivative.
        return v, dv + dz * spreading + (z - lax.stop_gradient(z)) * its_change

    z = jnp.asarray(z, u.dtype)
    return nudged(z, flow(lax.stop_gradient(z), u, *fixed), *fixed)
