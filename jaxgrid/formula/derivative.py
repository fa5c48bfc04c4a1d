"""A tree's derivative as another tree, by the chain rule from its leaves up."""

import enum
from collections.abc import Callable, Mapping, Sequence

from jaxgrid.formula import build
from jaxgrid.formula.evaluate import Scope, as_a_tree, evaluate
from jaxgrid.formula.sums import MatrixProduct, OverAllCells
from jaxgrid.formula.tree import (
    Arithmetic,
    Expression,
    Keyed,
    Kind,
    Name,
    Operand,
    in_order,
    is_a_test,
    names,
    nodes,
    with_operands,
)

#: For each function, its derivative in each operand, from its result y and its operands.
SLOPES: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "subtract": lambda y, a, b: (1.0, -1.0),
    "negative": lambda y, a: (-1.0,),
    "positive": lambda y, a: (1.0,),
    "absolute": lambda y, a: (build.where(a < 0, -1.0, 1.0),),
    "minimum": lambda y, a, b: (_chosen(a < b, a, b), _chosen(b < a, a, b)),
    "maximum": lambda y, a, b: (_chosen(a > b, a, b), _chosen(b > a, a, b)),
}
#: Those of the functions that have no finite derivative somewhere. There it counts as zero: an
#: empty site gives 0 / 0 or √0, and must not spoil the slope at every other.
STEEP_SLOPES: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "multiply": lambda y, a, b: (b, a),
    "divide": lambda y, a, b: (1 / b, -y / b),
    "ratio": lambda y, a, b: (build.ratio(1.0, b), -y * build.ratio(1.0, b)),
    "power": lambda y, a, b: (b * a ** (b - 1), y * build.log(a)),
    "mod": lambda y, a, b: (1.0, -build.floor(a / b)),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (build.cos(a),),
    "cos": lambda y, a: (-build.sin(a),),
    "tanh": lambda y, a: (1 - y * y,),
}


def _chosen(wins: Expression, a: Expression, b: Expression) -> Expression:
    """The slope of `min` or `max` in one operand: 1 where it `wins`, and a half at a tie."""
    return build.where(build.equal(a, b), 0.5, wins)


def slopes_of(node: Arithmetic) -> Sequence[Operand]:
    """A function's derivative in each of its operands."""
    if node.function in SLOPES:
        return SLOPES[node.function](node, *node.operands)
    slopes = STEEP_SLOPES[node.function](node, *node.operands)
    return [build.where(build.isfinite(slope), slope, 0.0) for slope in slopes]


def has_no_slope(node: Expression) -> bool:
    """Whether a node stays as it is when its operands change a little, or is taken to."""
    return is_a_test(node) or isinstance(node, Arithmetic) and node.function in ("floor", "held")


def change_through(node: Expression, changes: Sequence[Expression | None]) -> Expression | None:
    """A node's change, from the change in each of its operands. None stands for no change."""
    if all(change is None for change in changes) or has_no_slope(node):
        return None
    or_zero = [build.ZERO if change is None else change for change in changes]
    if isinstance(node, MatrixProduct | OverAllCells):  # which are linear in their last operand
        return with_operands(node, [*node.operands[:-1], or_zero[-1]])
    assert isinstance(node, Arithmetic)
    if node.function == "where":
        return build.where(node.operands[0], *or_zero[1:])
    terms = []
    for slope, change in zip(slopes_of(node), changes):
        if change is not None:
            terms.append(slope * change)
    return build.added(terms)


def _in_plain_arithmetic(formula: Expression) -> Expression:
    """A formula written out, with whatever reads no count at the top of its range."""

    def lookup(name: Name) -> Expression:
        return name if name.kind is Kind.COUNT else build.highest(name)

    drivers = {}
    for node in nodes(formula):
        if isinstance(node, Keyed) and not names(node, Kind.COUNT):
            drivers[node.key] = build.highest(node)
    return build.asarray(evaluate(formula, Scope(lookup, build.INSIDE, drivers, as_a_tree)))


class Moving(enum.Enum):
    """In which cells the counts move, for a formula with `total` or `@` in it."""

    ALL_CELLS = enum.auto()
    #: Only in the cell where the formula is read. Its sums count as fixed.
    OWN_CELL = enum.auto()
    #: In each cell one way or the other, so that the change is as large as it can be.
    AT_THE_MOST = enum.auto()


def _largest_change(node: Expression, changes: Sequence[Expression | None]) -> Expression | None:
    """As `change_through`, with every term taken by its size."""
    terms = []
    for index, change in enumerate(changes):
        if change is None:
            continue
        if isinstance(node, MatrixProduct):
            rising, falling = (MatrixProduct((node.operands[0], change), sign) for sign in (1, -1))
            return rising - falling
        alone = [change if other == index else None for other in range(len(changes))]
        term = change_through(node, alone)
        if term is not None:
            terms.append(abs(term))
    return build.added(terms) if terms else None


def slope_along(
    formula: Expression, jump: Mapping[str, float], reach: Moving = Moving.ALL_CELLS
) -> Expression:
    """How fast a formula changes as the counts move in one direction.

    Parameters
    ----------
    formula
        Of counts, parameters and the time.
    jump
        The direction: the change in some compartments, by name.
    reach
        The cells in which they move.
    """
    tree = _in_plain_arithmetic(formula)
    through = _largest_change if reach is Moving.AT_THE_MOST else change_through
    changes: dict[int, Expression | None] = {}
    for node in in_order([tree]):
        if isinstance(node, Name) and node.kind is Kind.COUNT and jump.get(node.name):
            changes[id(node)] = build.asarray(jump[node.name])
        elif reach is Moving.OWN_CELL and isinstance(node, MatrixProduct | OverAllCells):
            changes[id(node)] = None
        else:
            changes[id(node)] = through(node, [changes[id(x)] for x in node.operands])
    change = changes[id(tree)]
    return build.ZERO if change is None else change
