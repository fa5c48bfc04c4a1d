"""The space with one site."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from jaxgrid.core.arrays import Description
from jaxgrid.space.base import Route, Space
from jaxgrid.space.coupling import Pairs


class WellMixed(Space):
    """One site, where everyone meets everyone. Its fields have shape `()`.

    Examples
    --------
    >>> WellMixed().size
    1
    """

    shape: tuple[int, ...] = ()
    dims = ()

    def contents(self) -> tuple[Any, ...]:
        return ()

    def describe(self) -> Description:
        return {}

    def __repr__(self) -> str:
        return "WellMixed()"

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        return ()

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def hops(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((1, 1))

    @property
    def routes(self) -> list[Route]:
        return []

    def laplacian(self, u: Array, adjoint: bool = False) -> Array:
        return jnp.zeros_like(u)

    def coupling(self, support: Callable[[np.ndarray], np.ndarray]) -> Pairs:
        return Pairs(1, np.zeros(1), np.zeros(1), distances=[0.0])


class Entries(WellMixed):
    """Stands in for the space, for a parameter that has no sites: a contact matrix, say."""

    def __init__(self, shape: tuple[int, ...], labels: tuple[str, ...] | None = None) -> None:
        self.shape = shape
        self.names = labels  # type: ignore[assignment]
