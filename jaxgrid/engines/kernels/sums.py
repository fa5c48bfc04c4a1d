"""Each sum in a tree as a call of a function in `sums.h`, and each fixed array as a table."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels.arrays import Inputs
from jaxgrid.formula import build
from jaxgrid.formula.cpp import Pass, Read, Routine, varies
from jaxgrid.formula.evaluate import as_a_tree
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
from jaxgrid.formula.tree import Arithmetic, Expression, Fixed, Leaf, Rewriter
from jaxgrid.space.base import GroupAxis, Space
from jaxgrid.space.coupling import Coupling, Pairs, Stencil
from jaxgrid.system.parameters.matrix import Matrix

#: A `Stencil` in C++ has so many axes, of which any spare ones come first.
STENCIL_AXES = 3


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixInKernel(Leaf):
    """A parameter that is a `Matrix`."""

    #: The function of `sums.h` that multiplies by it, and what gives that one's tables.
    function: str
    tables: Callable[[], list[str]]
    entry: Read


class SparseRows(NamedTuple):
    """The entries of a sparse matrix, row after row."""

    #: Where each row's entries begin, and where the last row's end.
    firsts: np.ndarray
    columns: np.ndarray
    #: The index of each entry's weight, or None where the weights lie in this order too.
    order: np.ndarray | None


def at_index(tree: Expression, index: str) -> Expression:
    """A tree that reads each of its arrays at another index than the present cell."""

    def moved(node: Expression) -> Expression | None:
        if isinstance(node, Read):
            return dataclasses.replace(node, index=index)
        return None

    return Rewriter(moved)(tree)


def _weighted(
    function: str, tables: Callable[[], list[str]], weights: Expression, operand: Expression
) -> Expression:
    """A pass whose last argument gives the weight of its entry k."""

    @functools.cache
    def arguments() -> str:
        weight = Routine([("return {};", at_index(weights, "k"))])
        return ", ".join([*tables(), f"[&](int k) {{ {' '.join(weight.at_a_cell)} }}"])

    return Pass(function, arguments, (operand,))


def _is_a_fixed_array(tree: Expression) -> bool:
    """Whether a tree is an array of numbers that are known beforehand."""
    return isinstance(tree, Fixed) and np.ndim(tree.value) > 0


def _line_of(axis: GroupAxis) -> list[str]:
    """The arguments that say where the groups of an axis lie."""
    return [str(axis.stride), str(axis.length)]


def stencil_numbers(stencil: Stencil) -> list[int]:
    """The members of a `Stencil` in C++, in order."""
    spare = STENCIL_AXES - len(stencil.shape)
    shape = [1] * spare + list(stencil.shape)
    low = [0] * spare + list(stencil.low)
    box = [1] * spare + list(stencil.box)
    return [int(number) for number in (*shape, *low, *box, stencil.periodic)]


def _box_of(stencil: Stencil) -> list[str]:
    """The argument that is a `Stencil` in C++."""
    numbers = map(str, stencil_numbers(stencil))
    return [f"{{{', '.join(numbers)}}}"]


class InKernel:
    """Works a node out for `evaluate`, as a tree that `cpp.py` can write.

    Parameters
    ----------
    inputs
        Where the arrays go that the tree comes to read. Each goes there once.
    scatters
        Whether a sparse sum is given its entries by the site that they read, for `spread`.

    Attributes
    ----------
    with_passes
        Gives a tree in which each `total` and each `@` of a formula is a pass too, or needs none.
    """

    def __init__(self, inputs: Inputs, scatters: bool) -> None:
        self._inputs = inputs
        self._scatters = scatters
        self._sparse_sum = "spread" if scatters else "link"
        self.with_passes = Rewriter(self._as_a_pass)
        self._array = functools.cache(self._new_array)
        self._tables_of_pairs = functools.cache(self._new_tables_of_pairs)
        self._fixed_rows = functools.cache(self._new_fixed_rows)
        self._links = functools.cache(self._new_links)

    def __call__(self, node: Expression, values: Sequence[Values]) -> Expression:
        as_written = node.operands
        node = as_a_tree(node, values)
        operands = node.operands
        match node:
            case Fixed() | BySite():
                return self._array(node)
            case Arithmetic(function="positive"):
                return operands[0]
            case SumOverSites(pairs=Pairs() as pairs) if _is_a_fixed_array(as_written[0]):
                tables, weights = self._fixed_rows(pairs, node.is_transposed, as_written[0])
                return _weighted(self._sparse_sum, tables, weights, operands[1])
            case SumOverSites():
                return self._sum_over_sites(node.pairs, node.is_transposed, *operands)
            case SumOverGroups():
                return _weighted("mix", functools.partial(_line_of, node.axis), *operands)
            case PooledSum():
                line = ", ".join(_line_of(node.axis))
                return Pass("pool", lambda: line, node.operands)
            case MatrixProduct():
                return self._matrix_product(node.sign, *operands)
            case Rise():
                return self._rise(node.cells.base, *operands)
            case OverAllCells():
                return self._over_all_cells(node)
            case AlongAxis():
                return self._along_axis(node.axis, *operands)
            case ByRow():  # where `cell` is an entry of the matrix
                return at_index(operands[0], f"cell / {node.axis.length} * {node.axis.stride}")
        return node

    def _as_a_pass(self, node: Expression) -> Expression | None:
        """For `with_passes`."""
        if isinstance(node, MatrixProduct | OverAllCells):
            return self(node, [self.with_passes(operand) for operand in node.operands])
        return None

    def _new_array(self, node: Fixed | BySite) -> Expression:
        """What reads a fixed array. One number stays in the source."""
        if isinstance(node, BySite):
            return self._inputs.read(node.values)
        if np.ndim(node.value):
            return self._inputs.entries(node.value).at("k")
        return node

    def _sparse(
        self, firsts: EitherArray, columns: EitherArray, order: EitherArray | None
    ) -> list[str]:
        """The arguments of `link`: each row's first entry, each entry's column and its weight's.

        Without an `order` the weights are in that of the entries.
        """
        places = [self._inputs.table(firsts), self._inputs.table(columns)]
        return [*map(str, places), "-1" if order is None else str(self._inputs.table(order))]

    def _rows_of(self, pairs: Pairs, is_transposed: bool) -> SparseRows:
        """Some pairs, which lie in order of source, by the site at which a pass takes them."""
        if is_transposed != self._scatters:
            return SparseRows(pairs.first, pairs.targets, None)
        order = np.argsort(pairs.targets, kind="stable")
        firsts = np.searchsorted(pairs.targets[order], np.arange(pairs.size + 1))
        return SparseRows(firsts, pairs.sources[order], order)

    def _new_tables_of_pairs(self, pairs: Pairs, is_transposed: bool) -> list[str]:
        """The arguments of `link` or of `spread` for some pairs."""
        return self._sparse(*self._rows_of(pairs, is_transposed))

    def _new_fixed_rows(
        self, pairs: Pairs, is_transposed: bool, weights: Fixed
    ) -> tuple[Callable[[], list[str]], Expression]:
        """What gives those arguments, and the weight of entry k, stored in the order of the rows.

        A GPU's threads then read neighbouring weights, and a CPU reads them in turn.
        """
        firsts, columns, order = self._rows_of(pairs, is_transposed)
        tables = functools.cache(functools.partial(self._sparse, firsts, columns, None))
        if order is None:
            return tables, self._array(weights)
        return tables, self._inputs.entries(np.asarray(weights.value)[order]).at("k")

    def _sum_over_sites(
        self, pairs: Coupling, is_transposed: bool, weights: Expression, operand: Expression
    ) -> Expression:
        """By a stencil on a grid, which is its own transpose, and otherwise by a list of pairs."""
        if isinstance(pairs, Stencil):
            return _weighted("convolve", functools.partial(_box_of, pairs), weights, operand)
        tables = functools.partial(self._tables_of_pairs, pairs, is_transposed)
        return _weighted(self._sparse_sum, tables, weights, operand)

    def matrix(self, matrix: Matrix) -> MatrixInKernel:
        """What stands for a `Matrix` in a formula."""
        entry = self._inputs.entries(matrix.values).at("k")
        if matrix.rows is None:
            return MatrixInKernel("multiply", list, entry)

        @functools.cache
        def tables() -> list[str]:
            sites = jnp.arange(matrix.sites + 1)
            if not self._scatters:
                return self._sparse(jnp.searchsorted(matrix.rows, sites), matrix.columns, None)
            columns = jnp.asarray(matrix.columns)
            order = jnp.argsort(columns, stable=True)
            firsts = jnp.searchsorted(columns[order], sites)
            return self._sparse(firsts, jnp.asarray(matrix.rows)[order], order)

        return MatrixInKernel(self._sparse_sum, tables, entry)

    def _matrix_product(self, sign: int, matrix: Expression, operand: Expression) -> Expression:
        """With all of a matrix's entries, or those of one `sign`."""
        assert isinstance(matrix, MatrixInKernel)
        weights: Expression = matrix.entry
        if sign > 0:
            weights = build.maximum(weights, 0)
        elif sign < 0:
            weights = build.minimum(weights, 0)
        return _weighted(matrix.function, matrix.tables, weights, operand)

    def _new_links(self, space: Space) -> tuple[Callable[[], list[str]], Read]:
        """What gives the tables of a space's links, and the rate of entry k."""
        hops = space.hops
        tables = functools.partial(self._sparse, hops.indptr, hops.indices, None)
        return functools.cache(tables), self._inputs.entries(hops.data).at("k")

    def _rise(self, space: Space, field: Expression) -> Expression:
        """The sum over each site's links, less its own value for each."""
        exits = self._array(BySite(space.exit_rates.astype(float)))
        return _weighted("link", *self._links(space), field) - exits * field

    def _over_all_cells(self, node: OverAllCells) -> Expression:
        """No pass is needed for one cell, or for the greatest of what is the same in all."""
        (operand,) = node.operands
        is_one_value = node.function == "greatest" and not varies(operand)
        if is_one_value or self._inputs.cells.size == 1:
            return operand
        return node

    def _along_axis(self, axis: GroupAxis, entries: Expression) -> Expression:
        """A list's entry for the present cell's group, and zero in the last group."""
        last = axis.length - 1
        if not last:
            return build.ZERO
        group = f"cell / {axis.stride} % {axis.length}"
        has_next = Read.of(f"{group} < {last} ? 1.f : 0.f", varies=True)
        return build.where(has_next, at_index(entries, f"lesser({group}, {last - 1})"), 0)
