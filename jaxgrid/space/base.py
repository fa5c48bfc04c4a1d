"""The interface that every space offers to the engines.

Engines see a field as a flat last axis of `size` sites; users see it in the space's `shape`.
"""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, PyTree

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray
from jaxgrid.space.coupling import Coupling
from jaxgrid.space.semigroup import follow_derivative, series_flow
from jaxgrid.space.static import Static

# split(n, p) draws how many of n individuals take a branch of probability p (None: one half).
Split = Callable[[Array, Any], Array]


AnyArray = TypeVar("AnyArray", bound=EitherArray)


class Route(Protocol):
    """One way of hopping, such as along one axis. Everyone tries it at `mu * rate`.

    A grid's axis has `origins` in place of `deliver`, and so takes several hops in one draw.
    """

    rate: float

    def deliver(
        self, movers: Int[Array, "kinds sites"], split: Split, opened: Array | None = None
    ) -> Int[Array, "kinds sites"]:
        """Where the movers are after one try. Those with nowhere to go stay.

        `opened` is the present row of the space's `timetable`.
        """
        ...


class GroupAxis(NamedTuple):
    """Where the groups of one axis lie among the cells, in a flat array of those."""

    name: str
    #: How many groups it has.
    length: int
    #: How many cells further on the next group lies.
    stride: int

    def onward(self, values: AnyArray, steps: int = 1) -> AnyArray:
        """Each value in the next group, along the last axis. Those of the last group must be 0."""
        return checks.namespace(values).roll(values, steps * self.stride, axis=-1)

    def has_next(self, cells: int) -> np.ndarray:
        """For each of so many cells, whether there is a group after its own."""
        return np.arange(cells) // self.stride % self.length < self.length - 1


class Space(Static):
    """A finite set of sites, and the rates at which individuals hop between them."""

    shape: tuple[int, ...]
    #: The names of the axes in `to_xarray()`.
    dims: tuple[str, ...]
    #: Whether individuals have positions of their own, finer than the sites.
    continuous = False
    #: The sites' names, where they have any.
    names: tuple[str, ...] | None = None
    #: The groups along each axis of a `Stratified` space.
    strata: Mapping[str, tuple[str, ...]] = {}
    #: Where links open and close, a schedule of the share of each entry of `hops` that is open.
    timetable: Any = None

    @property
    def base(self) -> "Space":
        """The sites alone, without groups."""
        return self

    @property
    def groups(self) -> int:
        """How many groups there are at a site."""
        return self.size // self.base.size

    @property
    def group_shape(self) -> tuple[int, ...]:
        """The number of groups along each axis."""
        return tuple(map(len, self.strata.values()))

    @property
    def group_axes(self) -> dict[str, GroupAxis]:
        """Each axis of groups, by its name."""
        shape = self.group_shape
        axes = {}
        for index, name in enumerate(self.strata):
            axes[name] = GroupAxis(name, shape[index], math.prod(shape[index + 1 :]))
        return axes

    def opened(self, shares: Array | None) -> "Space":
        """The space while these shares of its links are open, for `laplacian` and `flow`."""
        return self

    @property
    def size(self) -> int:
        """The number of sites, masked ones included."""
        return math.prod(self.shape)

    @property
    def inside(self) -> np.ndarray:
        """True at the sites that belong to the domain."""
        return np.ones(self.shape, bool)

    @property
    @abc.abstractmethod
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The sites' positions, one array of the space's shape for each axis."""

    @property
    @abc.abstractmethod
    def labels(self) -> dict[str, np.ndarray]:
        """The tick values along each of `dims`."""

    @property
    @abc.abstractmethod
    def hops(self) -> scipy.sparse.csr_array:
        """`hops[i, j]` is the rate of moving from site i to site j when μ = 1."""

    @property
    @abc.abstractmethod
    def routes(self) -> Sequence[Route]:
        """The `hops`, in the form that the leap draws them."""

    @abc.abstractmethod
    def laplacian(self, u: Float[Array, "... sites"], adjoint: bool = False) -> Array:
        """Arrivals minus departures when μ = 1, or the transpose of that operator."""

    @abc.abstractmethod
    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Coupling:
        """The pairs of sites at whose distance `support` is true."""

    def coupling_within(
        self, reach: float, support: Callable[[np.ndarray], np.ndarray]
    ) -> Coupling:
        """`coupling`, where `support` is known to be false beyond some distance."""
        return self.coupling(support)

    def distances(self) -> Float[np.ndarray, "sites sites"]:
        """From each site to each other."""
        pairs = self.coupling(lambda distance: distance >= 0)
        return pairs.as_matrix(pairs.distances.mean(axis=-1), self.size).toarray()

    @abc.abstractmethod
    def describe(self) -> Description:
        """The constructor's arguments as JSON values."""

    @functools.cached_property
    def exit_rates(self) -> np.ndarray:
        """The rate of leaving each site when μ = 1."""
        return np.asarray(self.hops.sum(axis=1)).ravel()

    @functools.cached_property
    def symmetric(self) -> bool:
        """Whether every hop has the same rate as its reverse."""
        return bool((self.hops != self.hops.T).nnz == 0)

    def average(self, function: Callable[..., Any]) -> Any:
        """A function of the coordinates, averaged over each site's cell."""
        return function(*self.coordinates)

    def prepared(self, z: Array) -> PyTree:
        """The part of `flow` that depends on z alone. A solver makes it for several z at once."""
        return None

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def flow(
        self,
        z: Array,
        u: Float[Array, "... sites"],
        adjoint: bool = False,
        prepared: PyTree | None = None,
    ) -> Array:
        """The semigroup exp(z Δ) u, where z is μ times the time that passes."""
        prepared = self.prepared(z) if prepared is None else prepared
        flow = functools.partial(self._flow, adjoint=adjoint, prepared=prepared)
        return follow_derivative(flow, functools.partial(self.laplacian, adjoint=adjoint), z, u)

    def _flow(self, z: Array, u: Array, adjoint: bool, prepared: PyTree) -> Array:
        """exp(z Δ) u, or with `adjoint` its transpose's, from what `prepared` gave."""
        return series_flow(self, z, u, adjoint)
