"""The nodes of the limit's equations, beside plain arithmetic.

Each node has an *extent*: one number, or a flat array. Arithmetic goes entry by entry, and one
number stands for all. Whatever reads another cell is a matrix's `Product`, so that derivatives and
C++ each need but one rule for it.
"""

import dataclasses
from typing import NamedTuple

from jaxgrid.formula.tree import Expression, Leaf, in_order


@dataclasses.dataclass(frozen=True, eq=False)
class KernelData(Leaf):
    """Some numbers that lie side by side in the kernel."""

    #: The C++ of a pointer to the first.
    pointer: str
    extent: int
    #: Whether they are derivatives, with a lane for each direction.
    is_a_change: bool = False


class Terms(NamedTuple):
    """The terms of a sparse matrix. Each has a row, a column, and an entry among the weights."""

    number: int
    #: The C++ of a pointer to each of the three tables.
    rows: str
    columns: str
    entries: str
    #: How many weights there are.
    weights: int


class MatrixLayout(NamedTuple):
    """How a matrix acts: along the middle axis of a box of (outer, columns, inner) numbers."""

    outer: int
    rows: int
    columns: int
    inner: int
    #: Without any it is dense.
    terms: Terms | None = None
    #: Whether a dense one's weights come column by column, and not row by row.
    is_by_column: bool = False
    #: How far apart those columns lie, where that is further than their length.
    column_step: int | None = None

    @property
    def transposed(self) -> "MatrixLayout":
        """That of the transpose, with the same weights."""
        terms = self.terms
        if terms is not None:
            terms = terms._replace(rows=terms.columns, columns=terms.rows)
        return MatrixLayout(
            self.outer, self.columns, self.rows, self.inner, terms, not self.is_by_column
        )

    @property
    def code(self) -> str:
        """A `Dense` or a `Sparse` of `limit_sums.h`."""
        box = f"{self.outer}, {self.rows}, {self.columns}, {self.inner}"
        if self.terms is None:
            steps = (
                f"1, {self.column_step or self.rows}" if self.is_by_column else f"{self.columns}, 1"
            )
            return f"Dense<{box}, {steps}>{{}}"
        number, rows, columns, entries, weights = self.terms
        return f"Sparse<{box}, {number}, {weights}>{{{rows}, {columns}, {entries}}}"


@dataclasses.dataclass(frozen=True, eq=False)
class Product(Expression):
    """A matrix times some values. Its operands are the matrix's weights and those values."""

    layout: MatrixLayout
    operands: tuple[Expression, Expression]
    #: For a fixed square matrix, the weights of its transpose in the same layout.
    flipped: Expression | None = None

    def transpose_times(self, values: Expression) -> "Product":
        """The product of the same matrix's transpose with other values."""
        if self.flipped is None:
            return Product(self.layout.transposed, (self.operands[0], values))
        return Product(self.layout, (self.flipped, values))


@dataclasses.dataclass(frozen=True, eq=False)
class ByWeight(Expression):
    """For each weight of a matrix, Σ its first operand in that row × its second in that column."""

    layout: MatrixLayout
    operands: tuple[Expression, Expression]


@dataclasses.dataclass(frozen=True, eq=False)
class Greatest(Expression):
    """The greatest entry of its operand."""

    operands: tuple[Expression]


class Extents:
    """Gives the extent of any node, and remembers it."""

    def __init__(self) -> None:
        # By identity. Each entry holds the node too, so that its identity is not used again.
        self._known: dict[int, tuple[Expression, int]] = {}

    def __call__(self, tree: Expression) -> int:
        for node in in_order([tree], lambda node: id(node) in self._known):
            if id(node) not in self._known:
                self._known[id(node)] = node, self._from_its_operands(node)
        return self._known[id(tree)][1]

    def _from_its_operands(self, node: Expression) -> int:
        """That of one node, whose operands' are known."""
        match node:
            case KernelData():
                return node.extent
            case Product(layout=layout):
                return layout.outer * layout.rows * layout.inner
            case ByWeight(layout=layout):
                return layout.terms.weights if layout.terms else layout.rows * layout.columns
            case Greatest():
                return 1
        return max((self._known[id(operand)][1] for operand in node.operands), default=1)
