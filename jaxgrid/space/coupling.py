"""Weighted sums over pairs of sites: a stencil on a grid, a list of pairs anywhere else.

A coupling is only the pattern. Its weights, one for each entry, are passed in, so that they can
depend on fitted parameters.
"""

import abc
import functools
import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts when they are first used
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import fits_in_memory, namespace
from jaxgrid.space.semigroup import matmul
from jaxgrid.space.sparse import Pattern
from jaxgrid.space.static import Static

# Stencils with more entries than this go through the FFT.
DIRECT_ENTRIES = 4225
# The last axis is folded into this many channels, which turns the stencil into matrix products.
CHANNELS = 16
# An entry of a sparse product costs about as much as this many of a dense one.
SPARSE_COST = 16
# Up to this many sites a dense product is quick whatever the pattern, and quicker to compile.
FEWEST_SPARSE = 64


class Coupling(Static):
    """Entries that each link an infectious site, the source, to an exposed one, the target."""

    #: Distances at which a kernel is evaluated, of shape (entries, points); their mean is used.
    distances: np.ndarray
    #: Entries `first[row]` to `first[row + 1]` leave the sources that read `row`.
    first: np.ndarray

    @abc.abstractmethod
    def apply(self, weights: Array, f: Float[Array, "... sites"], adjoint: bool = False) -> Array:
        """Σ_source weight × f(source) at each target, or the transpose."""

    @abc.abstractmethod
    def sums(self, weights: np.ndarray, f: np.ndarray) -> np.ndarray:
        """`apply` for one field on the host, in float64."""

    @property
    def written_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every pair on the host: its source, its target, and the entry that holds its weight."""
        raise ValueError(f"A {type(self).__name__} of your own cannot be written out as pairs.")

    def products(self, sites: int) -> int:
        """The multiplications in one sum, for one field on so many sites."""
        return int(self.first[-1])

    def as_matrix(self, weights: np.ndarray, sites: int) -> "scipy.sparse.csr_array":
        """With a row for each target and a column for each source, on the host."""
        sources, targets, entries = self.written_out
        weights = np.broadcast_to(weights, self.first[-1])
        return scipy.sparse.csr_array((weights[entries], (targets, sources)), (sites, sites))

    @abc.abstractmethod
    def row(self, source: Any) -> Any:
        """The row of `first` that holds a source's entries."""

    @abc.abstractmethod
    def target(self, source: Int[Array, ""], entry: Int[Array, ""]) -> Int[Array, ""]:
        """The site that an entry reaches from `source`, or -1 past a closed edge."""


class Pairs(Coupling):
    """An explicit list of (source, target) pairs, sorted by source."""

    def __init__(
        self, size: int, sources: np.ndarray, targets: np.ndarray, distances: ArrayLike = ()
    ) -> None:
        self.size = size
        self.sources = sources.astype(np.int32, copy=False)
        self.targets = targets.astype(np.int32, copy=False)
        self.distances = np.reshape(distances, (-1, 1))
        self.first = np.searchsorted(sources, np.arange(size + 1)).astype(np.int32)

    def contents(self) -> tuple[Any, ...]:
        return self.size, self.sources, self.targets, self.distances

    @functools.cached_property
    def _forward(self) -> Pattern:
        """The pattern that sums each pair's source into its target."""
        return Pattern(self.size, self.targets, self.sources)

    @functools.cached_property
    def _backward(self) -> Pattern:
        """The pattern of the transpose."""
        return Pattern(self.size, self.sources, self.targets)

    def apply(self, weights: Array, f: Array, adjoint: bool = False) -> Array:
        read, write = (self.targets, self.sources) if adjoint else (self.sources, self.targets)
        if self.size**2 > max(SPARSE_COST * len(read), FEWEST_SPARSE**2):
            return (self._backward if adjoint else self._forward).times(weights, f)
        slots = np.full((self.size, self.size), len(read))
        slots[read, write] = np.arange(len(read))
        matrix = namespace(weights).append(weights, 0)[slots]
        return matmul(f, matrix.astype(f.dtype))

    def sums(self, weights: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.bincount(self.targets, weights * f[self.sources], self.size)

    @property
    def written_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.sources, self.targets, np.arange(len(self.sources))

    def row(self, source: EitherArray) -> Any:
        return source

    def target(self, source: Array, entry: Array) -> Array:
        return lax.dynamic_index_in_dim(self.targets, entry, keepdims=False)


class Stencil(Coupling):
    """A box of offsets from `low` to `high` along each axis, the same at every site.

    The weights depend on distance alone, so the operator is its own transpose.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        periodic: bool,
        low: tuple[int, ...],
        distances: Float[np.ndarray, "*box points"],
    ) -> None:
        self.shape = shape
        self.periodic = periodic
        self.low = low
        self.box = distances.shape[:-1]
        self.high = tuple(lo + n - 1 for lo, n in zip(low, self.box))
        self.distances = distances.reshape(math.prod(self.box), -1)
        self.first = np.array([0, len(self.distances)], np.int32)

    def contents(self) -> tuple[Any, ...]:
        return self.shape, self.periodic, self.low, self.box, self.distances

    def apply(self, weights: Array, f: Array, adjoint: bool = False) -> Array:
        fields = f.reshape(-1, *self.shape)
        direct = len(self.distances) <= DIRECT_ENTRIES
        convolve = self._direct if direct else self._transformed
        return convolve(weights.astype(f.dtype).reshape(self.box), fields).reshape(f.shape)

    def products(self, sites: int) -> int:
        return min(len(self.distances), sites) * sites

    def _direct(self, stencil: Array, fields: Array) -> Array:
        """Sums of products of non-negative numbers: right to rounding at every site."""
        margins = [(0, 0)] + [(-lo, hi) for lo, hi in zip(self.low, self.high)]
        padded = jnp.pad(fields, margins, mode="wrap" if self.periodic else "constant")
        n = self.shape[-1]
        width = self.box[-1]
        blocks = -(-n // CHANNELS)
        window = (width + 2 * CHANNELS - 2) // CHANNELS
        spare = (blocks + window - 1) * CHANNELS - padded.shape[-1]
        padded = jnp.pad(padded, [(0, 0)] * (padded.ndim - 1) + [(0, spare)])
        tap = np.arange(window * CHANNELS)[:, None] - np.arange(CHANNELS)
        banded = stencil[..., np.clip(tap, 0, width - 1)] * ((tap >= 0) & (tap < width))
        axes = "XYZ"[: len(self.shape)]
        result = lax.conv_general_dilated(
            padded.reshape(*padded.shape[:-1], -1, CHANNELS),
            banded.reshape(*self.box[:-1], window, CHANNELS, CHANNELS),
            window_strides=(1,) * len(axes),
            padding="VALID",
            dimension_numbers=(f"N{axes}C", f"{axes}IO", f"N{axes}C"),
            precision=lax.Precision.HIGHEST,
        )
        return result.reshape(*fields.shape[:-1], -1)[..., :n]

    def _transformed(self, stencil: Array, fields: Array) -> Array:
        """The FFT, with everything under its rounding noise set to zero.

        The field is split into bands of magnitude, each with a noise floor of its own, so that a
        large outbreak does not drown a small one.
        """
        axes = tuple(range(-len(self.shape), 0))
        magnitude = jnp.abs(lax.stop_gradient(fields))
        peak = magnitude.max(axes, keepdims=True)
        band = sum((magnitude < peak * 2.0 ** (-10 * k)).astype(int) for k in (1, 2, 3))
        bands = jnp.stack([jnp.where(band == k, fields, 0) for k in range(4)])
        sums = self._by_fft(jnp, stencil, bands)
        floor = 8 * jnp.finfo(sums.dtype).eps * jnp.abs(sums).max(axes, keepdims=True)
        return jnp.where(jnp.abs(sums) >= floor, sums, 0).sum(axis=0)

    def _by_fft(self, xp: ModuleType, stencil: EitherArray, fields: Any) -> Any:
        """The stencil's sums by the convolution theorem, padded so that no closed edge wraps."""
        sizes = [
            n if self.periodic else scipy.fft.next_fast_len(n + hi, real=True)
            for n, hi in zip(self.shape, self.high)
        ]
        axes = tuple(range(-len(sizes), 0))
        transform = functools.partial(xp.fft.rfftn, s=sizes, axes=axes)
        spare = [(0, size - n) for size, n in zip(sizes, self.box)]
        spectrum = transform(xp.roll(xp.pad(stencil, spare), self.low, axes))
        sums = xp.fft.irfftn(transform(fields) * spectrum, sizes, axes)
        return sums[(..., *(slice(n) for n in self.shape))]

    def sums(self, weights: np.ndarray, f: np.ndarray) -> np.ndarray:
        return self._by_fft(np, weights.reshape(self.box), f.reshape(self.shape) * 1.0).ravel()

    @functools.cached_property
    def written_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pairs = math.prod(self.shape) * math.prod(self.box)
        fits_in_memory(f"A kernel of {pairs:,} pairs", 100 * pairs, "Give it a shorter reach.")
        axes = len(self.shape)
        sites = np.indices(self.shape).reshape(axes, -1, 1)
        offsets = np.indices(self.box).reshape(axes, 1, -1) + np.reshape(self.low, (axes, 1, 1))
        reached = sites + offsets
        is_within = ((reached >= 0) & (reached < np.reshape(self.shape, (axes, 1, 1)))).all(axis=0)
        sources, entries = np.nonzero(is_within | self.periodic)
        targets = np.ravel_multi_index(tuple(reached[:, sources, entries]), self.shape, mode="wrap")
        return sources, targets, entries

    def row(self, source: EitherArray) -> Any:
        return source * 0

    def target(self, source: Array, entry: Array) -> Array:
        site = jnp.int32(0)
        within = jnp.bool_(True)
        stride = 1
        for n, width, low in reversed(list(zip(self.shape, self.box, self.low))):
            index = lax.rem(source, np.int32(n)) + lax.rem(entry, np.int32(width)) + low
            source = lax.div(source, np.int32(n))
            entry = lax.div(entry, np.int32(width))
            if self.periodic:
                index = lax.rem(index + n, np.int32(n))
            within &= (index >= 0) & (index < n)
            site = site + index * stride
            stride = stride * n
        return jnp.where(within, site, -1)
