"""When a kernel's work can follow a small outbreak among many sites; see `headers/outbreak.h`.

A site is *at rest* while nobody there is in a *lively* compartment, such as E or I. It must then
add nothing to any sum over sites, and nothing may happen there while those sums are zero too.
"""

from collections.abc import Collection

import numpy as np

from jaxgrid.core import checks
from jaxgrid.engines.kernels import instants
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.sums import OverAllCells, SumOverSites
from jaxgrid.formula.tree import (
    Arithmetic,
    Call,
    Expression,
    Fixed,
    Keyed,
    Kind,
    Name,
    Number,
    in_order,
    is_local,
    names,
    with_operands,
)
from jaxgrid.space.coupling import Pairs
from jaxgrid.space.points import Points
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: With fewer sites, or with more of them lively at the start, replicas side by side are faster.
FEWEST_SITES = 1024
MOST_LIVELY_SHARE = 1 / 64
#: A network's sites are taken for farms, and not for towns, if they hold at most so many each.
MOST_AT_A_FARM = 4


class _AtRest:
    """The values of trees where all sites are at rest. None is a value that is not known."""

    def __init__(self, system: System, lively: Collection[str]) -> None:
        self._system = system
        self._lively = lively
        #: Whether every sum so far can be scattered from the lively sites.
        self.sums_are_sparse = True

    def _is_sparse(self, node: Expression) -> bool:
        """Whether a sum over sites has a list of its pairs."""
        if isinstance(node, SumOverSites):
            return isinstance(node.pairs, Pairs)
        matrix = node.operands[0]
        return isinstance(matrix, Name) and self._system.values[matrix.name].rows is not None

    def _of_a_node(self, node: Expression, operands: list[float | None]) -> float | None:
        """From the values of its operands."""
        match node:
            case Number() | Fixed() if not np.ndim(node.value):
                return float(node.value)
            case Name(kind=Kind.COUNT):
                parts = self._system.parts_of(node.name)
                return 0.0 if all(part in self._lively for part in parts) else None
            case Keyed():
                return operands[0] if operands else None
            case SumOverSites() | Call(operation="@"):
                self.sums_are_sparse &= operands[1] == 0 and self._is_sparse(node)
                return 0.0
            case OverAllCells() | Call(operation="total"):
                self.sums_are_sparse = False
                return None
            case Call(operation=function) | Arithmetic(function=function):
                if None not in operands:
                    known = with_operands(node, [Fixed(value) for value in operands])  # type: ignore[arg-type]
                    with np.errstate(all="ignore"):
                        return float(evaluate(known, Scope(lambda name: 0.0)))
                if function == "where" and operands[0] is not None:
                    return operands[1] if operands[0] else operands[2]
                is_a_product = function in ("*", "multiply", "and") and 0 in operands
                is_a_quotient = function in ("/", "divide", "ratio") and operands[0] == 0
                return 0.0 if is_a_product or is_a_quotient else None
        self.sums_are_sparse &= not node.operands
        return None

    def is_zero(self, tree: Expression) -> bool:
        """Whether a tree is known to be."""

        def is_worked_out_ahead(node: Expression) -> bool:
            return isinstance(node, Keyed) and not names(node, Kind.COUNT)

        values: dict[int, float | None] = {}
        for node in in_order([tree], is_worked_out_ahead):
            operands = () if is_worked_out_ahead(node) else node.operands
            values[id(node)] = self._of_a_node(node, [values[id(each)] for each in operands])
        return values[id(tree)] == 0


def _all_can_rest(system: System, lively: Collection[str]) -> bool:
    """Whether sites can be at rest, with these as the lively compartments."""
    at_rest = _AtRest(system, lively)
    are_still = [at_rest.is_zero(event.propensity) for event in system.events]
    for transfer in system.moves if instants.are_simple(system) else ():
        ((_, amount),) = transfer.amounts
        if transfer.source is not None:
            amount = Call("*", (amount, Name(transfer.source, Kind.COUNT)))
        are_still.append(at_rest.is_zero(amount))
    return all(are_still) and at_rest.sums_are_sparse


def _is_of_a_suitable_kind(system: System, leaps: bool) -> bool:
    """Whether it has many sites, nobody moves between them, and no draw needs every one."""
    table = system.table
    if system.space.size < FEWEST_SITES or system.cells.strata or system.continuous:
        return False
    if system.hops or table.travels or system.movements:
        return False
    if system.drifts and not all(map(is_local, table.drivers.values())):
        return False
    # The leap asks how a formula answers to one more case at every site.
    if leaps and not all(map(is_local, table.of_counts.values())):
        return False
    return all(event.noise is None for event in system.events)


def lively_compartments(problem: Problem, leaps: bool) -> tuple[str, ...]:
    """As few as will do, or none if the work should not follow the outbreak.

    The replicas are the same either way. `leaps` says whether the method is `TauLeap`.
    """
    system = problem.system
    first = problem.initial.expected
    if not _is_of_a_suitable_kind(system, leaps) or checks.is_traced(first):
        return ()
    is_of_farms = isinstance(system.space, Points) or first.sum(axis=0).max() <= MOST_AT_A_FARM
    lively = set(system.compartments)
    if not is_of_farms or not _all_can_rest(system, lively):
        return ()
    occupied = dict(zip(system.compartments, np.minimum(first, 1).sum(axis=1)))
    for name in sorted(system.compartments, key=lambda name: -occupied[name]):
        if _all_can_rest(system, lively - {name}):
            lively.remove(name)
    if sum(occupied[name] for name in lively) > MOST_LIVELY_SHARE * system.space.size:
        return ()
    return tuple(sorted(lively))
