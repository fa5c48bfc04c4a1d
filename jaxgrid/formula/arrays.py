"""The value of each node that the compiler adds to a tree, as an array of JAX's or NumPy's.

Where nothing is traced the arithmetic is NumPy's, so that nothing compiles.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence, get, undifferentiated
from jaxgrid.formula.sums import (
    AlongAxis,
    ByRow,
    BySite,
    MatrixProduct,
    OverAllCells,
    PooledSum,
    Rise,
    SumOverGroups,
    SumOverSites,
)
from jaxgrid.formula.tree import Arithmetic, Expression, Fixed, Kind, Name, Opaque
from jaxgrid.space.base import GroupAxis
from jaxgrid.space.semigroup import matmul
from jaxgrid.space.stratified import spread

#: A larger matrix of contacts is multiplied as a matrix, which rounds by the shape of the batch.
MOST_GROUPS_TERM_BY_TERM = 32


def _term_by_term(columns: Array, x: Array) -> Array:
    """A small matrix times x along its last axis, in sums that round alike in any batch."""
    return sum(columns[b] * x[..., b, None] for b in range(len(columns)))  # type: ignore[return-value]


def _matrix_times(matrix: EitherArray, x: EitherArray) -> EitherArray:
    """matrix @ x, along the last axis of x."""
    if not checks.is_traced(matrix, x):
        return np.asarray(x) @ np.asarray(matrix).T
    if len(matrix) > MOST_GROUPS_TERM_BY_TERM:
        return matmul(x, matrix.T)
    # Fused with what follows, which is flat, each term would find its place by a division.
    product = undifferentiated(fence(_term_by_term), _term_by_term)
    return product(jnp.asarray(matrix.T, float), jnp.asarray(x, float))


def _is_pooled_along(axis: GroupAxis, tree: Expression) -> bool:
    """Whether a tree is sure to have one value in all the groups of an axis."""
    match tree:
        case PooledSum():
            return tree.axis == axis or _is_pooled_along(axis, tree.operands[0])
        case SumOverSites():
            return _is_pooled_along(axis, tree.operands[1])
        case Arithmetic():
            return all(_is_pooled_along(axis, operand) for operand in tree.operands)
        case Name():
            return tree.kind in (Kind.MEAN_POPULATION, Kind.INSIDE)
    return isinstance(tree, Fixed | BySite)


@dataclasses.dataclass(frozen=True)
class InJax:
    """Works out one node from its operands' values, at all sites or at one."""

    sites: int = 1
    axes: tuple[GroupAxis, ...] = ()
    #: The index of the one site whose cells the values are for, if they are not for all.
    site: Array | None = None

    @property
    def cells(self) -> int:
        """How many entries a value has, unless it is one number."""
        groups = int(np.prod([axis.length for axis in self.axes]))
        return groups * (self.sites if self.site is None else 1)

    def __call__(self, node: Expression, operands: Sequence[Values]) -> Values:
        match node:
            case Arithmetic(function="ratio"):
                return ratio(*operands)
            case Arithmetic(function="positive"):
                return operands[0]
            case Arithmetic():
                with np.errstate(all="ignore"):
                    return getattr(checks.namespace(operands), node.function)(*operands)
            case Fixed():
                # A copy, since JAX remembers an array's precision, also once that has been changed.
                return node.value if isinstance(node.value, float) else node.value.copy()
            case BySite():
                return self._by_site(node.values.copy())
            case SumOverSites():
                return self._sum_over_sites(node, *operands)
            case SumOverGroups():
                return self._sum_over_groups(node.axis, *operands)
            case PooledSum():
                return self._pooled(node.axis, *operands)
            case MatrixProduct():
                matrix, field = operands
                return matrix.times(field, node.sign)
            case Rise():
                values = jnp.asarray(self._in_every_cell(*operands))
                return node.cells.laplacian(values, adjoint=True)
            case OverAllCells(function="total"):
                return self._in_every_cell(*operands).sum()
            case OverAllCells():
                return checks.namespace(operands).max(*operands)
            case AlongAxis():
                return self._along_axis(node.axis, *operands)
            case ByRow():
                return self._by_row(node.axis, *operands)
            case Opaque():
                return node.function(*operands)
        raise TypeError(f"{node!r} has no value as an array.")

    def _in_every_cell(self, values: Numbers) -> EitherArray:
        """One number or a flat array, with an entry for each cell."""
        return checks.namespace(values).broadcast_to(values, self.cells)

    def _by_site(self, values: np.ndarray) -> Numbers:
        """Each site's number in each of its cells."""
        if self.site is None:
            return spread(values, self.cells)
        return get(values, self.site)

    def _in_lines(self, axis: GroupAxis, values: Numbers) -> EitherArray:
        """With the groups of an axis along the second of three."""
        return self._in_every_cell(values).reshape(-1, axis.length, axis.stride)

    def _from_lines(self, axis: GroupAxis, lines: EitherArray) -> EitherArray:
        """The inverse of `_in_lines`. Along an axis of length 1 the values are repeated."""
        shape = self.cells // (axis.length * axis.stride), axis.length, axis.stride
        return checks.namespace(lines).broadcast_to(lines, shape).ravel()

    def _pooled(self, axis: GroupAxis, values: Numbers) -> EitherArray:
        """The sum over an axis, in each of its groups."""
        return self._from_lines(axis, self._in_lines(axis, values).sum(axis=1, keepdims=True))

    def _sum_over_groups(self, axis: GroupAxis, weights: Numbers, values: Numbers) -> EitherArray:
        """A matrix's product along one axis of groups."""
        xp = checks.namespace(weights, values)
        matrix = xp.broadcast_to(weights, axis.length**2).reshape(axis.length, axis.length)
        if not np.ndim(values):
            return self._from_lines(axis, values * matrix.sum(axis=1)[:, None])
        groups_last = xp.swapaxes(self._in_lines(axis, values), 1, 2)
        return xp.swapaxes(_matrix_times(matrix, groups_last), 1, 2).ravel()

    def _along_axis(self, axis: GroupAxis, entries: Numbers) -> EitherArray:
        """A list with a zero at its end, laid along its axis."""
        xp = checks.namespace(entries)
        by_group = xp.append(xp.broadcast_to(entries, axis.length - 1), 0)
        return self._from_lines(axis, by_group[:, None])

    def _by_row(self, axis: GroupAxis, values: Values) -> Numbers:
        """Read at the first site, since a matrix of contacts is the same at all."""
        if np.size(values) == 1:
            return values
        by_group = values.reshape(-1, axis.length, axis.stride)[0, :, 0]
        return by_group.repeat(axis.length)

    def _sum_over_sites(self, node: SumOverSites, weights: Values, values: Numbers) -> EitherArray:
        """A coupling's product within each group, and only once where groups have been pooled."""
        if not self.axes:
            return self.product(node, weights, self._in_every_cell(values))
        shape = self.sites, *(axis.length for axis in self.axes)
        fields = self._in_every_cell(values).reshape(shape)
        for index, axis in enumerate(self.axes, start=1):
            if _is_pooled_along(axis, node.operands[1]):
                fields = fields.take(np.arange(1), axis=index)
        xp = checks.namespace(weights, fields)
        sums = self.product(node, weights, xp.moveaxis(fields, 0, -1))
        xp = checks.namespace(sums)
        return xp.broadcast_to(xp.moveaxis(sums, -1, 0), shape).ravel()

    def product(self, node: SumOverSites, weights: Values, fields: EitherArray) -> EitherArray:
        """A sum over sites, along the last axis of some fields."""
        return node.pairs.apply(weights, jnp.asarray(fields, float), node.is_transposed)


class OnHost(InJax):
    """Works a node out in NumPy and float64, with each sum over sites as a sparse matrix."""

    def product(self, node: SumOverSites, weights: Values, fields: EitherArray) -> EitherArray:
        matrix = node.pairs.as_matrix(np.asarray(weights), self.sites)
        if node.is_transposed:
            matrix = matrix.T
        columns = np.reshape(fields, (-1, self.sites)).T
        return (matrix @ columns).T.reshape(fields.shape)
