"""A function of distance, and the weights that it gives the pairs of a space's sites."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.formula import build
from jaxgrid.formula.plain import KernelFormula
from jaxgrid.formula.sums import BySite, SumOverSites
from jaxgrid.formula.tree import Expression, Fixed, Opaque
from jaxgrid.space.base import Space
from jaxgrid.space.coupling import Coupling, Pairs, Stencil
from jaxgrid.space.network import pairs_of
from jaxgrid.system.transmission import OfDistance, WeightOfEachPair


def _between_two_sites(coupling: Coupling) -> tuple[Coupling, np.ndarray | None]:
    """A coupling in which no site is paired with itself.

    A stencil must keep its centre. It then comes with a factor for each entry, which is zero there.
    """
    if isinstance(coupling, Pairs):
        differ = coupling.sources != coupling.targets
        ends = coupling.sources[differ], coupling.targets[differ]
        return Pairs(coupling.size, *ends, coupling.distances[differ]), None
    if not isinstance(coupling, Stencil):
        raise ValueError("normalise=False does not serve a Coupling of your own.")
    centre = np.ravel_multi_index([-low for low in coupling.low], coupling.box)
    distances = coupling.distances.copy()
    distances[centre] = distances.max()  # a kernel need have no value at zero
    box = distances.reshape(*coupling.box, -1)
    factors = 1.0 * (np.arange(len(distances)) != centre)
    return Stencil(coupling.shape, coupling.periodic, coupling.low, box), factors


class Kernel:
    """A function of distance whose keyword arguments become parameters of the model.

    Such a parameter can be changed with `with_params`, varied, differentiated and fitted.

    Parameters
    ----------
    fn
        `fn(distance, **params)`, written with `jax.numpy`; or a formula of the distance `r`.
    reach
        The distance beyond which the kernel is cut to zero. A short reach is faster.
    **params
        The keywords of `fn`, each with its first value, above zero.

    Examples
    --------
    >>> bell = Kernel(lambda r, width: jnp.exp(-0.5 * (r / width) ** 2), width=0.05, reach=0.3)
    """

    def __init__(
        self, fn: Callable[..., Any] | str, *, reach: float | None = None, **params: Any
    ) -> None:
        checks.instance("Kernel's fn", fn, Callable | str, "a function of distance")
        self.fn = KernelFormula(fn) if isinstance(fn, str) else fn
        self.reach = np.inf if reach is None else float(checks.positive("reach", reach))
        self.params = {name: checks.positive(name, value) for name, value in params.items()}


class Weights:
    """A kernel laid on a space: a pattern of pairs, and a weight for each.

    Parameters
    ----------
    kernel
        A `Kernel`, or a sparse matrix.
    space
        The sites.
    normalise
        Whether a function's weights sum to 1 at each site. Otherwise it is used as it is, between
        different sites.

    Attributes
    ----------
    coupling
        The pairs.
    of_distance
        The kernel's function, or None for a matrix.
    fixed
        The weights, unless they depend on the kernel's keywords.
    """

    def __init__(self, kernel: Any, space: Space, normalise: bool = True) -> None:
        self.is_normalised = normalise and not scipy.sparse.issparse(kernel)
        self._factors: np.ndarray | None = None
        self.inside = space.inside.ravel()
        self.coupling: Coupling
        self.of_distance: OfDistance | None = None
        self.fixed: np.ndarray | None = None
        if scipy.sparse.issparse(kernel):
            self._take_a_matrix(kernel, space.size)
        else:
            self._take_a_function(kernel, space)

    def _take_a_matrix(self, matrix: scipy.sparse.csr_array, sites: int) -> None:
        """Its entries are the pairs, and their values the weights."""
        if matrix.shape != (sites, sites):
            raise ValueError(
                f"kernel must have shape ({sites}, {sites}), one row and one column "
                f"for each site, not {matrix.shape}."
            )
        by_source = matrix.T.tocsr().sorted_indices()
        self.coupling = pairs_of(by_source)
        self.fixed = by_source.data

    def _take_a_function(self, kernel: Kernel, space: Space) -> None:
        """The pairs are those within its reach, or without keywords those where it is not zero."""
        self.of_distance = OfDistance(kernel.fn, kernel.reach, tuple(kernel.params))

        def is_reached(distance: np.ndarray) -> np.ndarray:
            is_near = distance <= kernel.reach
            if kernel.params:
                return is_near
            if self.is_normalised:
                return self._on_host(distance, {}) > 0
            is_near[distance > 0] = self._on_host(distance[distance > 0], {}) > 0
            return is_near

        self.coupling = space.coupling_within(kernel.reach, is_reached)
        if not self.is_normalised:
            self.coupling, self._factors = _between_two_sites(self.coupling)
        if checks.is_traced(kernel.params):
            return
        first = self.at(kernel.params)
        if kernel.params:
            return
        if not first.any():
            raise ValueError("kernel is zero at every distance between sites; make it wider.")
        self.fixed = first / first.max() if self.is_normalised else first

    def at(self, params: Mapping[str, Any]) -> np.ndarray:
        """A function's weight for each pair on the host, at some values of its keywords."""
        blocks = np.array_split(self.coupling.distances, self.coupling.first[-1] // 2**21 + 1)
        weights = np.concatenate([self._on_host(block, params).mean(axis=-1) for block in blocks])
        return weights if self._factors is None else weights * self._factors

    def _on_host(self, distance: np.ndarray, params: Mapping[str, Any]) -> np.ndarray:
        """The kernel's values at some distances, checked to be finite and not negative."""
        assert self.of_distance is not None
        with jax.ensure_compile_time_eval():
            values = checks.as_numbers("kernel", self.of_distance.at(distance, params))
        if checks.is_traced(values):
            raise TypeError(
                "kernel depends on a traced value; make that a parameter, "
                "as in jg.Kernel(lambda r, width: ..., width=0.1)."
            )
        at_fault = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        if len(at_fault):
            k = at_fault[0]
            checks.non_negative(f"kernel({distance.flat[k]:g})", values.flat[k])
        return values

    @property
    def keywords(self) -> tuple[str, ...]:
        """The parameters that the weights depend on."""
        return () if self.of_distance is None else self.of_distance.keywords

    @functools.cached_property
    def tree(self) -> Expression:
        """One weight for each pair."""
        if self.fixed is not None:
            return Fixed(self.fixed)
        assert self.of_distance is not None
        weigh = WeightOfEachPair(self.of_distance, self.coupling)
        weights = Opaque(weigh, tuple(map(build.parameter, self.keywords)))
        return weights if self._factors is None else weights * Fixed(self._factors)

    @functools.cached_property
    def scale(self) -> Expression:
        """What makes each site's weights sum to 1. A matrix is used as it is given."""
        if not self.is_normalised:
            return build.ONE
        if self.fixed is None:
            return build.ratio(build.INSIDE, SumOverSites(self.coupling, (self.tree, build.INSIDE)))
        sums = self.coupling.sums(self.fixed, self.inside)
        scale = np.divide(self.inside, sums, out=np.zeros(len(sums)), where=sums > 1e-12)
        if np.allclose(scale, scale[0], rtol=1e-12, atol=0):
            return Fixed(float(scale[0]))
        return BySite(scale)

    @property
    def row_sums(self) -> Expression:
        """The sum of each site's weights, once they are scaled."""
        if self.is_normalised:
            return build.ONE
        if self.fixed is None:
            return SumOverSites(self.coupling, (self.tree, build.INSIDE))
        return BySite(self.coupling.sums(self.fixed, np.ones(len(self.inside))))
