"""A regular grid of one to three axes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.space.base import Space
from jaxgrid.space.coupling import Stencil
from jaxgrid.space.semigroup import (
    NARROW_HOPS,
    along_middle,
    heat_factors,
    heat_matrix,
    is_smooth,
    within_band,
)

MOST_SITES = 2**24
# Along a longer axis the semigroup is a series in the Laplacian, not a matrix.
DENSE_AXIS = 1024
# Where all axes are this long, a walk that is wide enough is summed over one cell in so many.
FINE_AXIS = 256
THINNINGS = (3, 4, 5, 7)


@dataclasses.dataclass
class _Axis:
    """Hops along one axis. Sites stay flat, so that the shifts run over contiguous memory."""

    rate: float
    stride: int
    length: int
    periodic: bool
    #: True where the site and the next along the axis are joined.
    linked: np.ndarray
    linked_back: np.ndarray

    def _moved(self, x: Array, steps: int) -> Array:
        """`x` carried one site up or down the axis. Only values on links are meaningful."""
        if not self.periodic:
            by = steps * self.stride
            return lax.pad(x, np.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(by, -by, 0)])
        lines = x.reshape(*x.shape[:-1], -1, self.length * self.stride)
        return jnp.roll(lines, steps * self.stride, -1).reshape(x.shape)

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """Of shape (3, 2, sites): where those come from who jump 1, 2 or 3 cells to a site.

        An index under `sites` is of those who set out forwards, and the others of those who set
        out backwards. A closed edge is a mirror, as it is for a walk of single hops.
        """
        sites = len(self.linked)
        lines = np.arange(sites, dtype=np.int32).reshape(-1, self.length, self.stride)
        here, behind, ahead = (np.roll(lines, steps, axis=1).ravel() for steps in (0, 1, -1))
        one = np.concatenate(
            [
                np.where(self.linked_back, behind, sites + here),
                np.where(self.linked, sites + ahead, here),
            ]
        )
        return np.stack([one, one[one], one[one[one]]]).reshape(3, 2, sites)

    def rise(self, u: Array) -> Array:
        """The next site's value less each one's own, and zero where they are not linked."""
        return jnp.where(self.linked, self._moved(u, -1) - u, 0)

    def second_difference(self, u: Array) -> Array:
        """This axis's part of the Laplacian: the differences to both neighbours, summed."""
        return self.rise(u) + jnp.where(self.linked_back, self._moved(u, 1) - u, 0)


class Frame(NamedTuple):
    """Where a grid lies on the map that it was read from, in that map's own coordinates."""

    x: tuple[float, float]
    y: tuple[float, float]
    labels: tuple[str, str] = ("x", "y")


class Grid(Space):
    """Sites at the centres of equal cells. An individual hops to each neighbour at μ / mesh².

    Parameters
    ----------
    shape
        Cells along each of 1 to 3 axes. Array axis 0 is the first coordinate.
    boundary
        `"neumann"` (closed edges) or `"periodic"`.
    extent
        The domain's length, one number or one for each axis.
    mask
        True inside the domain. Its rim is a closed edge.

    Examples
    --------
    >>> Grid((4, 8), extent=(1.0, 4.0)).mesh
    (0.25, 0.5)
    """

    #: Set by `read_raster`, and read by plots alone.
    frame: Frame | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        boundary: str = "neumann",
        extent: float | Sequence[float] = 1.0,
        mask: ArrayLike | None = None,
    ) -> None:
        lengths: Any = shape if np.ndim(shape) else [shape]
        self.shape = tuple(checks.whole("each entry of shape", n) for n in lengths)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"shape must have 1 to 3 axes, not {self.shape}.")
        if self.size > MOST_SITES:
            raise ValueError(
                f"shape {self.shape} has over {MOST_SITES:,} sites; use a coarser mesh."
            )
        checks.one_of("boundary", boundary, ("neumann", "periodic"))
        extents = checks.as_numbers("extent", extent)
        if extents.shape not in ((), (len(self.shape),)):
            raise ValueError(f"extent must be one number or one for each axis, not {extent}.")
        checks.require("extent", extents, np.isfinite(extents) & (extents > 0), "above zero")
        self.boundary = boundary
        self.periodic = boundary == "periodic"
        self.extent = tuple(np.broadcast_to(extents, len(self.shape)).tolist())
        self.mesh = tuple(length / n for length, n in zip(self.extent, self.shape))
        self.dims = ("x", "y", "z")[: len(self.shape)]
        self.mask = None if mask is None else self._checked(mask)

    def _checked(self, mask: ArrayLike) -> np.ndarray:
        """The mask as booleans that cannot be changed."""
        values = checks.as_numbers("mask", checks.unmasked(mask))
        if values.shape != self.shape:
            raise ValueError(f"mask must have the grid's shape {self.shape}, not {values.shape}.")
        checks.require("mask", values, (values == 0) | (values == 1), "True or False")
        if not values.any():
            raise ValueError("mask is False everywhere; it must be True inside the domain.")
        inside = values.astype(bool)
        inside.flags.writeable = False
        return inside

    def contents(self) -> tuple[Any, ...]:
        return self.shape, self.boundary, self.extent, self.mask

    def describe(self) -> Description:
        mask = None if self.mask is None else self.mask.astype(int).tolist()
        return {"shape": self.shape, "boundary": self.boundary, "extent": self.extent, "mask": mask}

    def __repr__(self) -> str:
        mask = "" if self.mask is None else f", mask=<{self.mask.sum()} sites inside>"
        return f"Grid({self.shape}, boundary={self.boundary!r}, extent={self.extent}{mask})"

    @property
    def inside(self) -> np.ndarray:
        return super().inside if self.mask is None else self.mask

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {d: (np.arange(n) + 0.5) * h for d, n, h in zip(self.dims, self.shape, self.mesh)}

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        return tuple(np.meshgrid(*self.labels.values(), indexing="ij"))

    def average(self, function: Callable[..., Any]) -> Any:
        # Coarse cells get more Gauss points, so that a narrow spark is not missed.
        resolution = {1: 4096, 2: 512, 3: 64}[len(self.shape)]
        points = []
        weights = []
        layout = []
        for centres, n, h in zip(self.labels.values(), self.shape, self.mesh):
            nodes, weight = np.polynomial.legendre.leggauss(int(np.clip(resolution // n, 3, 128)))
            points.append((centres[:, None] + nodes * h / 2).ravel())
            weights.append(weight / 2)
            layout += [n, len(nodes)]
        mesh = np.meshgrid(*points, indexing="ij")
        values = checks.as_numbers("a density", function(*mesh))
        values = (values + np.zeros(mesh[0].shape)).reshape(layout)
        for axis, weight in enumerate(weights, start=1):
            values = (checks.namespace(values).moveaxis(values, axis, -1) * weight).sum(axis=-1)
        return values

    def _linked(self, axis: int) -> np.ndarray:
        """For each site, whether one can hop from it to the next along an axis."""
        linked = self.inside & np.roll(self.inside, -1, axis)
        if not self.periodic:
            np.moveaxis(linked, axis, 0)[-1] = False
        return linked

    @property
    def _long_axes(self) -> list[int]:
        """Those with more than one site."""
        return [axis for axis, n in enumerate(self.shape) if n > 1]

    @functools.cached_property
    def routes(self) -> list[Any]:
        return [
            _Axis(
                rate=2 / self.mesh[axis] ** 2,
                stride=math.prod(self.shape[axis + 1 :]),
                length=self.shape[axis],
                periodic=self.periodic,
                linked=self._linked(axis).ravel(),
                linked_back=np.roll(self._linked(axis), 1, axis).ravel(),
            )
            for axis in self._long_axes
        ]

    @functools.cached_property
    def hops(self) -> scipy.sparse.csr_array:
        sites = np.arange(self.size).reshape(self.shape)
        forward = scipy.sparse.csr_array((self.size, self.size))
        for axis in self._long_axes:
            linked = self._linked(axis)
            pairs = sites[linked], np.roll(sites, -1, axis)[linked]
            rates = np.full(linked.sum(), self.mesh[axis] ** -2)
            forward += scipy.sparse.csr_array((rates, pairs), shape=forward.shape)
        return (forward + forward.T).tocsr()

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        change = jnp.zeros_like(u)
        for axis in self.routes:
            change += axis.rate / 2 * axis.second_difference(u)
        return change

    def prepared(self, z: Array) -> dict[tuple[int, float], Array] | None:
        if not self.inside.all() or max(self.shape) > DENSE_AXIS:
            return None
        axes = {(self.shape[axis], self.mesh[axis]) for axis in self._long_axes}
        z = lax.stop_gradient(jnp.asarray(z, float))
        return {(n, h): heat_matrix(n, self.periodic, z / h**2) for n, h in axes}

    def _flow(self, z: Array, u: Array, adjoint: bool, prepared: PyTree) -> Array:
        if prepared is None:
            return super()._flow(z, u, adjoint, prepared)

        def spread(product: Callable[[Array, Array], Array], field: Array) -> Array:
            for axis, route in zip(self._long_axes, self.routes):
                rise = route.rise(field).reshape(-1, route.length, route.stride)
                field += product(prepared[route.length, self.mesh[axis]], rise).reshape(u.shape)
            return field

        axes = [(self.shape[axis], z / self.mesh[axis] ** 2) for axis in self._long_axes]
        # The last way that holds is the cheapest.
        ways: list[tuple[Any, Callable[[Array], Array]]]
        ways = [(True, lambda field: field), (z > 0, functools.partial(spread, along_middle))]
        if u.dtype == jnp.float32 and len(axes) > 1 and min(n for n, _ in axes) >= FINE_AXIS:
            narrow = jnp.stack([hops <= NARROW_HOPS for _, hops in axes]).all()
            ways.append((narrow & (z > 0), functools.partial(spread, within_band)))
            for every in THINNINGS:
                smooth = jnp.stack([is_smooth(n, -(-n // every), hops) for n, hops in axes]).all()
                ways.append((smooth, functools.partial(self._thinned_flow, z, every)))
        way = jnp.max(jnp.arange(len(ways)) * jnp.array([holds for holds, _ in ways]))
        return lax.switch(way, [function for _, function in ways], u)

    def _thinned_flow(self, z: Array, every: int, u: Array) -> Array:
        """Down to a coarser mesh along each axis, and up again."""

        @functools.cache
        def factors(n: int, mesh: float) -> tuple[Array, Array]:
            return heat_factors(n, self.periodic, -(-n // every), z / mesh**2)

        field = u.reshape(-1, *self.shape)
        order = [(axis, 0) for axis in reversed(self._long_axes)]
        for axis, side in order + [(axis, 1) for axis in self._long_axes]:
            before = field.shape[: axis + 1]
            after = field.shape[axis + 2 :]
            lines = field.reshape(math.prod(before), -1, math.prod(after))
            matrix = factors(self.shape[axis], self.mesh[axis])[side]
            field = along_middle(matrix, lines).reshape(*before, -1, *after)
        return field.reshape(u.shape)

    def _spread_in_cell(self) -> np.ndarray:
        """Offsets, in cells, over which a kernel is averaged: on a grid, only the site itself."""
        return np.zeros(1)

    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Stencil:
        offsets = []
        for length in self.shape:
            if self.periodic:
                offsets.append(np.arange(-((length - 1) // 2), length // 2 + 1))
            else:
                offsets.append(np.arange(1 - length, length))
        axes = len(self.shape)
        squares = np.zeros((1,) * 2 * axes)
        for axis, offset in enumerate(offsets):
            gap = np.abs(offset[:, None] + self._spread_in_cell())
            if self.periodic:
                gap = np.minimum(gap, np.abs(self.shape[axis] - gap))
            others = [k for k in range(2 * axes) if k not in (axis, axis + axes)]
            squares = squares + np.expand_dims((gap * self.mesh[axis]) ** 2, others)
        distances = np.sqrt(squares).reshape(*squares.shape[:axes], -1)
        reached = np.nonzero(support(distances).any(axis=-1))
        kept = []
        for along_axis, within_reach in zip(offsets, reached):
            farthest = np.abs(along_axis[within_reach]).max(initial=0)
            kept.append(np.abs(along_axis) <= farthest)
        low = tuple(int(o[k][0]) for o, k in zip(offsets, kept))
        return Stencil(self.shape, self.periodic, low, distances[np.ix_(*kept)])
