"""Formulas of the counts and the tallies as trees for C++, with no count rounded."""

import functools
from collections.abc import Mapping

from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels.leaves import NOW, Leaves
from jaxgrid.engines.state import State, fields_of
from jaxgrid.formula import build
from jaxgrid.formula.exact import UNIT, Split, evaluate_exactly
from jaxgrid.formula.tree import Expression, Kind, Name

#: The bits of a count that make the two parts of a `Split`.
SPLIT_MASKS = -UNIT, UNIT - 1


class Exactly:
    """Works formulas out at a cell, at the time `NOW`.

    Parameters
    ----------
    leaves
        The problem's.
    state
        The replica, for the rows that the kernel does not change.
    """

    def __init__(self, leaves: Leaves, state: State) -> None:
        self.leaves = leaves
        self.held = fields_of(leaves.problem, state)

    def _row(self, name: str) -> Split:
        """One of the kernel's rows."""
        leaves = self.leaves
        if name in leaves.system.real_rows:
            return Split.of(leaves.in_row(name))
        parts = [f"to_real(count({leaves.rows[name]}, cell) & {mask})" for mask in SPLIT_MASKS]
        return Split(*map(leaves.at_a_cell, parts))

    def field(self, name: Name) -> Values:
        """The value of a name in a formula."""
        leaves = self.leaves
        if name.kind is Kind.TIME:
            return leaves.on_the_clock(NOW)
        if name.kind is Kind.PARAMETER:
            return leaves.present.rates[name.name]
        if name.name not in leaves.rows:
            return Split(*map(leaves.from_jax, Split.of(self.held[name.name])))
        return functools.reduce(Split.plus, map(self._row, leaves.system.parts_of(name.name)))

    def value(self, formula: Expression, numbers: Mapping[str, Values] = {}) -> Expression:
        """A formula, which is zero outside the domain. `numbers` has any further parameters."""

        def lookup(name: Name) -> Values:
            if name.name in numbers:
                return self.leaves.from_jax(numbers[name.name])
            return self.field(name)

        inside = self.leaves.inside
        value = build.asarray(evaluate_exactly(formula, lookup, inside).value)
        return value if inside == build.ONE else build.where(inside, value, 0)
