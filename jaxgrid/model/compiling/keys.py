"""Gives keys to the parts of trees that engines work out ahead, or put other values for."""

from collections.abc import Collection

from jaxgrid.core.names import internal
from jaxgrid.formula.sums import ByRow
from jaxgrid.formula.tree import (
    Call,
    Expression,
    Keyed,
    Kind,
    Name,
    Number,
    Rewriter,
    names,
)
from jaxgrid.model.formulas import Formulas
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.table import calls_python


class Keys:
    """The keyed parts of one table. A key says only how many came before it.

    Parameters
    ----------
    formulas
        The model's, with its stages written out.
    """

    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas
        self._parts: dict[Expression, Keyed] = {}

    def _keyed(self, tree: Expression) -> Keyed:
        """A tree under a key. Equal trees have one key, and so are worked out once."""
        if tree not in self._parts:
            self._parts[tree] = Keyed(internal(f"part {len(self._parts)}"), (tree,))
        return self._parts[tree]

    def _driver(self, node: Expression) -> Expression | None:
        """For `Rewriter`: each largest part of a formula that reads no count gets a key."""
        if isinstance(node, Call) and not names(node, Kind.COUNT):
            return self._keyed(node)
        return None

    def formula(self, source: str) -> Expression:
        """The tree of a rate or a noise: a bare parameter or number, or else a part with a key."""
        tree = self._formulas.trees[source]
        if self._formulas.is_parameter(source) or isinstance(tree, Number):
            return tree
        if names(tree, Kind.COUNT):
            tree = Rewriter(self._driver)(tree)
        return self._keyed(tree)

    def ahead_unless_of_counts(self, tree: Expression) -> Expression:
        """Any tree, under a key if it reads no count, so that engines work it out ahead."""
        return tree if names(tree, Kind.COUNT) else self._keyed(tree)

    def contacts(self, source: str, axis: GroupAxis, matrices: Collection[str]) -> Expression:
        """The entries of an axis's matrix of contacts, from a formula of some `matrices`.

        Any other parameter in it scales each row by the value that the row's group has.
        """

        def by_row(node: Expression) -> Expression | None:
            if isinstance(node, Call) and node.operation == "total":  # which is one number
                return node
            if isinstance(node, Name) and node.kind is Kind.PARAMETER and node.name not in matrices:
                return ByRow(axis, (node,))
            return None

        tree = self._formulas.trees[source]
        if self._formulas.is_parameter(source) and source in matrices:
            return tree
        # Under a key of its own, since the same formula as a rate would have a value for each cell.
        return Keyed(internal(f"contacts of {axis.name}"), (Rewriter(by_row)(tree),))

    def with_python_apart(self, tree: Expression) -> Expression:
        """A tree in which each largest part that calls Python and reads no count has a key.

        Those are a kernel's weights and their scale. C++ is given their values.
        """

        def apart(node: Expression) -> Expression | None:
            if isinstance(node, Keyed) or not calls_python(node):
                return node
            return None if names(node, Kind.COUNT) else self._keyed(node)

        return Rewriter(apart)(tree)
