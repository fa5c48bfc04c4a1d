"""From a system's trees to the limit's own nodes, in which every sum is a matrix's product."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.differentiation import total_of
from jaxgrid.engines.limits.kernel.nodes import (
    Extents,
    Greatest,
    KernelData,
    MatrixLayout,
    Product,
    Terms,
)
from jaxgrid.formula import build
from jaxgrid.formula.sums import (
    AlongAxis,
    ByRow,
    BySite,
    MatrixProduct,
    OverAllCells,
    PooledSum,
    SumOverGroups,
    SumOverSites,
)
from jaxgrid.formula.tree import Arithmetic, Expression, Fixed, in_order, with_operands
from jaxgrid.space.base import GroupAxis, Space
from jaxgrid.space.stratified import spread

#: A term of a sparse product costs about as much as this many of a dense one.
SPARSE_COST = 8
#: A CPU reads so many doubles at once, and twice as fast from an address that is a multiple.
VECTOR = 8
#: A power up to this whole exponent is written as products.
MOST_FACTORS = 8
#: The values that the solver itself reads, by the names that it has for them.
NAMED = {values.BEGIN: "BEGIN", values.LENGTH: "LENGTH", values.T0: "T0", values.START: "START"}


class Argument(NamedTuple):
    """An array that the kernel is given, and how it is taken from one of the inputs."""

    #: Its name in the struct `Values`.
    member: str
    #: The name of the input.
    name: str
    size: int
    is_by_leg: bool
    #: The input's entry for each of its own, where one past the last stands for zero; or None.
    order: np.ndarray | None = None

    def shape(self, legs: int) -> tuple[int, ...]:
        """That of its entries, in a run of so many legs."""
        return (legs, self.size) if self.is_by_leg else (self.size,)

    def taken(self, inputs: values.Inputs) -> Values:
        """Its entries."""
        given = inputs[self.name]
        if self.order is None:
            return given
        xp = checks.namespace(given)
        return xp.concatenate([given, xp.zeros_like(given[..., :1])], axis=-1)[..., self.order]

    def returned(self, slopes: np.ndarray, size: int) -> np.ndarray:
        """The slopes in an input of this size, from those in its own entries."""
        if self.order is None:
            return slopes
        of_the_input = np.zeros((*slopes.shape[:-1], size + 1))
        np.add.at(of_the_input.T, self.order, slopes.T)
        return of_the_input[..., :size]


class Lowering:
    """Rewrites trees, and gathers the arrays that they come to read.

    Parameters
    ----------
    cells
        The system's.
    shapes
        Each input's size, and whether it has a row for each leg.

    Attributes
    ----------
    arguments
        Each leaf that reads an input, with its `Argument`.
    constants
        The fixed numbers, in the order of the kernel's one array of those.
    tables
        Likewise the whole numbers. A name stands for an input.
    """

    def __init__(self, cells: Space, shapes: Mapping[str, tuple[int, bool]]) -> None:
        self._cells = cells
        self._shapes = shapes
        self.arguments: dict[KernelData, Argument] = {}
        self.constants: list[np.ndarray] = []
        self.tables: list[np.ndarray | str] = []
        self._constant_count = 0
        self._table_count = 0
        self._fixed: dict[KernelData, np.ndarray] = {}
        self.extent_of = Extents()
        # By identity. Each entry holds the old node too, so that its identity is not used again.
        self._done: dict[int, tuple[Expression, Expression]] = {}
        self._distinct: dict[tuple[object, ...], Expression] = {}
        self.input = functools.cache(self._new_input)
        self._matrices: dict[tuple[object, int], Product] = {}

    # Arrays.

    def _new_input(self, name: str, order: np.ndarray | None = None) -> KernelData:
        """The leaf that reads an input, in its own order or in another."""
        size, is_by_leg = self._shapes[name]
        member = NAMED.get(name, f"value_{len(self.arguments)}")
        leaf = KernelData(f"values.{member}", size if order is None else len(order))
        self.arguments[leaf] = Argument(member, name, leaf.extent, is_by_leg, order)
        return leaf

    def constant(self, numbers: Values) -> KernelData:
        """The leaf that reads some fixed numbers."""
        flat = np.ravel(np.asarray(numbers, float))
        leaf = KernelData(f"values.constants + {self._constant_count}", len(flat))
        self.constants.append(flat)
        self._constant_count += len(flat)
        self._fixed[leaf] = flat
        return leaf

    def _table(self, numbers: np.ndarray | str) -> str:
        """The C++ of a pointer to some whole numbers, or to those of an input."""
        pointer = f"values.tables + {self._table_count}"
        self.tables.append(numbers)
        self._table_count += self._shapes[numbers][0] if isinstance(numbers, str) else len(numbers)
        return pointer

    # Matrices.

    def _fixed_matrix(self, layout: MatrixLayout, columns: np.ndarray) -> Product:
        """A square matrix and its transpose, with each column at the beginning of a vector."""
        spare = -layout.rows % VECTOR
        self.constant(np.zeros(-self._constant_count % VECTOR))
        padded = [np.pad(matrix, [(0, 0), (0, spare)]) for matrix in (columns, columns.T)]
        weights, flipped = map(self.constant, padded)
        layout = layout._replace(column_step=layout.rows + spare)
        return Product(layout, (weights, build.ZERO), flipped)

    def _sparse(
        self, layout: MatrixLayout, terms: tuple[np.ndarray, ...], weights: Expression
    ) -> Product:
        """A matrix from the row, the column and the entry of each term. It has no values yet."""
        rows, columns, entries = terms
        # Along the diagonals, no term waits for the one before it, in the transpose too.
        order = np.lexsort((rows, rows - columns))
        listed = Terms(
            len(rows),
            self._table(rows[order]),
            self._table(columns[order]),
            self._table(entries[order]),
            weights=max(int(entries.max(initial=0)) + 1, self.extent_of(weights)),
        )
        return Product(layout._replace(terms=listed), (weights, build.ZERO))

    def _matrix(
        self, layout: MatrixLayout, terms: tuple[np.ndarray, ...], weights: Expression
    ) -> Product:
        """As `_sparse`, but dense where that is faster."""
        rows, columns, entries = terms
        count = self.extent_of(weights)
        is_full = layout.rows * layout.columns <= SPARSE_COST * len(rows)
        if is_full and len(np.unique(columns * layout.rows + rows)) == len(rows):
            places = np.full((layout.columns, layout.rows), count)
            places[columns, rows] = entries if count > 1 else 0
            by_column = layout._replace(is_by_column=True)
            if isinstance(weights, KernelData) and weights in self._fixed:
                return self._fixed_matrix(by_column, np.append(self._fixed[weights], 0)[places])
            if isinstance(weights, KernelData):
                reordered = self._new_input(self.arguments[weights].name, places.ravel())
                return Product(by_column, (reordered, build.ZERO))
        return self._sparse(layout, terms, weights)

    @staticmethod
    def _applied(matrix: Product, operand: Expression) -> Expression:
        """A matrix times some values."""
        return with_operands(matrix, [matrix.operands[0], operand])

    def between_sites(
        self, pattern: object, terms: tuple[np.ndarray, ...], weights: Expression, x: Expression
    ) -> Expression:
        """A matrix's product within each group. Its `terms` are the same for one `pattern`."""
        sites = self._cells.base.size
        if (pattern, id(weights)) not in self._matrices:
            layout = MatrixLayout(1, sites, sites, self._cells.groups)
            self._matrices[pattern, id(weights)] = self._matrix(layout, terms, weights)
        return self._applied(self._matrices[pattern, id(weights)], x)

    def _along(self, axis: GroupAxis, rows: int, columns: int) -> MatrixLayout:
        """The layout of a matrix that acts along an axis of groups."""
        lines = self._cells.size // (axis.length * axis.stride)
        return MatrixLayout(lines, rows, columns, axis.stride)

    def _full(self, layout: MatrixLayout, weights: Expression, x: Expression) -> Expression:
        """The product of a square matrix that has all its weights, row by row."""
        if self.extent_of(weights) == 1 or not isinstance(weights, KernelData):
            return Product(layout, (weights, x))
        if (layout, id(weights)) not in self._matrices:
            entries = np.arange(layout.rows**2)
            terms = *np.divmod(entries, layout.rows), entries
            self._matrices[layout, id(weights)] = self._matrix(layout, terms, weights)
        return self._applied(self._matrices[layout, id(weights)], x)

    def _picked(
        self, layout: MatrixLayout, rows: np.ndarray, columns: np.ndarray, x: Expression
    ) -> Expression:
        """In each of some rows the value in its column, and zero in the others."""
        key = (layout, rows.tobytes(), columns.tobytes()), id(build.ONE)
        if key not in self._matrices:
            self._matrices[key] = self._sparse(layout, (rows, columns, 0 * rows), build.ONE)
        return self._applied(self._matrices[key], x)

    def onward(self, axis: GroupAxis, x: Expression) -> Expression:
        """Each value in the next group of an axis."""
        earlier = np.arange(axis.length - 1)
        return self._picked(self._along(axis, axis.length, axis.length), earlier + 1, earlier, x)

    def _matrix_product(self, sign: int, matrix: Expression, x: Expression) -> Expression:
        """That of a parameter that is a `Matrix`, with all its entries or those of one sign."""
        assert isinstance(matrix, KernelData)
        name = self.arguments[matrix].name
        weights: Expression = matrix
        if sign:
            weights = build.maximum(matrix, 0) if sign > 0 else build.minimum(matrix, 0)
        sites = self._cells.base.size
        layout = MatrixLayout(1, sites, sites, self._cells.groups)
        if values.rows_of(name) not in self._shapes:
            return self._full(layout, weights, x)
        rows = self._table(values.rows_of(name))
        columns = self._table(values.columns_of(name))
        entries = self._table(np.arange(matrix.extent))
        terms = Terms(matrix.extent, rows, columns, entries, matrix.extent)
        return Product(layout._replace(terms=terms), (weights, x))

    # Nodes.

    def _fixed_array(self, node: Fixed | BySite) -> Expression:
        """What reads a fixed array. One number stays in the source."""
        if isinstance(node, BySite):
            return self.constant(spread(node.values, self._cells.size))
        return self.constant(node.value) if np.ndim(node.value) else node

    def _power(self, base: Expression, exponent: Expression) -> Expression:
        """As products, if the exponent is a small whole number."""
        is_whole = isinstance(exponent, Fixed) and exponent.value in range(1, MOST_FACTORS + 1)
        if not is_whole:
            return build.power(base, exponent)
        assert isinstance(exponent, Fixed)
        return functools.reduce(build.multiply, [base] * int(exponent.value))

    def _rewritten(self, node: Expression) -> Expression:
        """One node, whose operands have been rewritten."""
        operands = node.operands
        cells = self._cells.size
        match node:
            case Fixed() | BySite():
                return self._fixed_array(node)
            case Arithmetic(function="positive"):
                return operands[0]
            case Arithmetic(function="power"):
                return self._power(*operands)
            case SumOverSites(pairs=pairs, is_transposed=is_transposed):
                sources, targets, entries = pairs.written_out
                ends = (sources, targets) if is_transposed else (targets, sources)
                return self.between_sites((pairs, is_transposed), (*ends, entries), *operands)
            case SumOverGroups(axis=axis):
                return self._full(self._along(axis, axis.length, axis.length), *operands)
            case PooledSum(axis=axis):
                sums = Product(self._along(axis, 1, axis.length), (build.ONE, operands[0]))
                return Product(self._along(axis, axis.length, 1), (build.ONE, sums))
            case MatrixProduct():
                return self._matrix_product(node.sign, *operands)
            case OverAllCells(function="total"):
                return total_of(operands[0], cells)
            case OverAllCells():
                return Greatest(node.operands)
            case AlongAxis(axis=axis):
                rows = np.flatnonzero(axis.has_next(cells))
                layout = MatrixLayout(1, cells, max(axis.length - 1, 1), 1)
                return self._picked(layout, rows, rows // axis.stride % axis.length, *operands)
            case ByRow(axis=axis) if self.extent_of(operands[0]) > 1:
                rows = np.arange(axis.length**2)
                layout = MatrixLayout(1, len(rows), cells, 1)
                return self._picked(layout, rows, rows // axis.length * axis.stride, *operands)
            case ByRow():
                return operands[0]
        return node

    def __call__(self, tree: Values) -> Expression:
        """A tree of plain arithmetic and of sums, in the limit's nodes. Equal parts become one."""
        tree = tree if isinstance(tree, Expression) else build.asarray(tree)
        for node in in_order([tree], lambda node: id(node) in self._done):
            if id(node) in self._done:
                continue
            operands = [self._done[id(operand)][1] for operand in node.operands]
            form = {key: field for key, field in vars(node).items() if key != "operands"}
            is_its_own_form = not node.operands or isinstance(node, Product)
            identity = node if is_its_own_form else (type(node), *form.values()), *map(id, operands)
            if identity not in self._distinct:
                self._distinct[identity] = self._rewritten(with_operands(node, operands))
            self._done[id(node)] = node, self._distinct[identity]
        return self._done[id(tree)][1]
