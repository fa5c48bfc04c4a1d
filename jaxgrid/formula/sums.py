"""The nodes of a tree that read other cells than their own.

A *cell* is one group at one site. A value is one number for all cells, or a flat array with the
groups of a site side by side. The weights of a sum are flat too, with one entry for each pair.
"""

import dataclasses

import numpy as np

from jaxgrid.formula.tree import Expression, Leaf
from jaxgrid.space.base import GroupAxis, Space
from jaxgrid.space.coupling import Coupling
from jaxgrid.space.static import Static


@dataclasses.dataclass(frozen=True, eq=False)
class BySite(Static, Leaf):
    """A number for each site that is part of a system's form, such as the rate of leaving it."""

    values: np.ndarray

    def contents(self) -> tuple[object, ...]:
        return (self.values,)


@dataclasses.dataclass(frozen=True)
class SumOverSites(Expression):
    """At each target of some pairs of sites, Σ weight × the value at the pair's source.

    Its operands are the weights and the value. Groups are kept apart.
    """

    pairs: Coupling
    operands: tuple[Expression, Expression]
    #: Whether the sum goes the other way, from the targets to the sources.
    is_transposed: bool = False


@dataclasses.dataclass(frozen=True)
class SumOverGroups(Expression):
    """In each group a of an axis, Σ_b weights[a, b] × the value in group b of the same site.

    Its operands are the weights and the value.
    """

    axis: GroupAxis
    operands: tuple[Expression, Expression]


@dataclasses.dataclass(frozen=True)
class PooledSum(Expression):
    """In each group of an axis, the plain sum of its operand over that axis."""

    axis: GroupAxis
    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class MatrixProduct(Expression):
    """A parameter that is a `Matrix`, times a value. Those two are its operands."""

    operands: tuple[Expression, Expression]
    #: 1 to take only the entries above zero, and -1 for those below. A range needs them apart.
    sign: int = 0


@dataclasses.dataclass(frozen=True)
class Rise(Expression):
    """Σ_j hops[i, j] (x[j] - x[i]): how far a value rises along the links of some cells."""

    cells: Space
    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class OverAllCells(Expression):
    """One number from its operand in every cell: their "total", or the "greatest"."""

    function: str
    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class AlongAxis(Expression):
    """In each cell, its group's entry of a list. That has none for the last group, which gets 0."""

    axis: GroupAxis
    operands: tuple[Expression]


@dataclasses.dataclass(frozen=True)
class ByRow(Expression):
    """For each entry of an axis's contact matrix, the value that the group of its row has."""

    axis: GroupAxis
    operands: tuple[Expression]
