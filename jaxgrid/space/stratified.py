"""A space whose people are split into groups. Each pair of a site and a group is a *cell*.

To an engine the cells are sites like any others, with the groups of a site side by side.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PyTree

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.core.checks import Values
from jaxgrid.space.base import Route, Space
from jaxgrid.space.coupling import Coupling


def spread(values: Values, cells: int) -> Values:
    """One number as it is, and flat values by site repeated for each of the site's groups."""
    if np.ndim(values) == 0 or values.shape[-1] == cells:
        return values
    return checks.namespace(values).repeat(values, cells // values.shape[-1], axis=-1)


def by_group(x: Float[Array, "... cells"], groups: int) -> Float[Array, "... groups sites"]:
    """Values by cell, with a last axis of sites after one of groups."""
    return jnp.swapaxes(x.reshape(*x.shape[:-1], -1, groups), -1, -2)


def by_cell(x: Float[Array, "... groups sites"]) -> Float[Array, "... cells"]:
    """The inverse of `by_group`."""
    return jnp.swapaxes(x, -1, -2).reshape(*x.shape[:-2], -1)


class Stratified(Space):
    """`Model.stratify` makes one. Everyone hops within their own group."""

    def __init__(self, base: Space, strata: Mapping[str, Sequence[str]]) -> None:
        self._base = base
        self.strata = {name: tuple(groups) for name, groups in strata.items()}
        self.shape = (*base.shape, *map(len, self.strata.values()))
        self.dims = (*base.dims, *self.strata)
        self.continuous = base.continuous
        self.timetable = base.timetable

    @property
    def base(self) -> Space:
        return self._base

    def contents(self) -> tuple[Any, ...]:
        return self.base.digest, self.strata

    def describe(self) -> Description:
        base = {"kind": type(self.base).__name__, "arguments": self.base.describe()}
        return {"base": base, "strata": self.strata}

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(groups)} of {name}" for name, groups in self.strata.items())
        return f"{self.base!r} × {axes}"

    def _in_each_group(self, values: np.ndarray) -> np.ndarray:
        """Values by site, repeated for each of a site's groups."""
        return np.repeat(np.ravel(values), self.groups).reshape(self.shape)

    @property
    def inside(self) -> np.ndarray:
        return self._in_each_group(self.base.inside)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        return tuple(map(self._in_each_group, self.base.coordinates))

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return self.base.labels | {name: np.array(groups) for name, groups in self.strata.items()}

    @functools.cached_property
    def hops(self) -> scipy.sparse.csr_array:
        return scipy.sparse.kron(self.base.hops, scipy.sparse.eye_array(self.groups), format="csr")

    @functools.cached_property
    def exit_rates(self) -> np.ndarray:
        return np.repeat(self.base.exit_rates, self.groups)

    @functools.cached_property
    def symmetric(self) -> bool:
        return self.base.symmetric

    @property
    def routes(self) -> Sequence[Route]:
        """The base's: the leap moves each group as it does a compartment."""
        return self.base.routes

    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Coupling:
        return self.base.coupling(support)

    def opened(self, shares: Array | None) -> Space:
        return self if shares is None else Stratified(self.base.opened(shares), self.strata)

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        return by_cell(self.base.laplacian(by_group(u, self.groups), adjoint))

    def prepared(self, z: Array) -> PyTree:
        return jax.vmap(self.base.prepared)(z[: self.groups]) if z.ndim else self.base.prepared(z)

    def flow(  # type: ignore[override]
        self, z: Array, u: Array, adjoint: bool = False, prepared: PyTree | None = None
    ) -> Array:
        """z is one number, or one for each cell where μ differs by group."""

        def of_sites(z: Array, u: Array, prepared: PyTree) -> Array:
            return self.base.flow(z, u, adjoint, prepared)

        u = by_group(u, self.groups)
        if jnp.ndim(z):
            return by_cell(jax.vmap(of_sites, (0, -2, 0), -2)(z[: self.groups], u, prepared))
        return by_cell(of_sites(z, u, prepared))
