"""The derivatives of the limit's equations as trees: forwards from the leaves, and back to them."""

from collections.abc import Iterator, Mapping, Sequence

from jaxgrid.engines.limits.kernel.nodes import ByWeight, Extents, MatrixLayout, Product
from jaxgrid.formula import build
from jaxgrid.formula.derivative import change_through, has_no_slope, slopes_of
from jaxgrid.formula.tree import Arithmetic, Expression, in_order


def total_of(values: Expression, extent: int) -> Expression:
    """The sum of so many entries."""
    if extent == 1:
        return values
    return Product(MatrixLayout(1, 1, extent, 1), (build.ONE, values))


def _change_in_a_product(node: Product, changes: Sequence[Expression | None]) -> Expression:
    """By the product rule, from the changes in its weights and in its values."""
    weights, values = node.operands
    of_weights, of_values = changes
    terms = []
    if of_weights is not None:
        terms.append(Product(node.layout, (of_weights, values)))
    if of_values is not None:
        terms.append(Product(node.layout, (weights, of_values)))
    return build.added(terms)


def pushed(trees: Sequence[Expression], changes: Mapping[int, Expression]) -> list[Expression]:
    """The change in each of some trees, from the `changes` in some leaves, by their identity."""
    found: dict[int, Expression | None] = dict(changes)
    for node in in_order(trees):
        if id(node) in found:
            continue
        of_operands = [found[id(operand)] for operand in node.operands]
        if isinstance(node, Product) and any(change is not None for change in of_operands):
            found[id(node)] = _change_in_a_product(node, of_operands)
        else:
            found[id(node)] = change_through(node, of_operands)
    in_trees = [found[id(tree)] for tree in trees]
    return [build.ZERO if change is None else change for change in in_trees]


def _to_operands(node: Expression, weight: Expression) -> Iterator[Expression]:
    """What a node of some weight adds to the weight of each of its operands."""
    if isinstance(node, Product):
        yield ByWeight(node.layout, (weight, node.operands[1]))
        yield node.transpose_times(weight)
        return
    assert isinstance(node, Arithmetic)
    if node.function == "where":
        condition = node.operands[0]
        yield build.ZERO
        yield build.where(condition, weight, 0)
        yield build.where(condition, 0, weight)
        return
    for slope in slopes_of(node):
        yield slope * weight


def pulled(
    trees: Sequence[Expression], weights: Sequence[Expression], leaves: Sequence[Expression]
) -> list[Expression]:
    """The slope of Σ `weights` × `trees` in each of some leaves."""
    extent_of = Extents()
    order = list(in_order(trees))
    dependent = set(map(id, leaves))
    for node in order:
        if not has_no_slope(node) and any(id(x) in dependent for x in node.operands):
            dependent.add(id(node))

    parts: dict[int, list[Expression]] = {identity: [] for identity in dependent}

    def weight_of(node: Expression) -> Expression:
        """The sum of its parts. One number that stood for many entries gets those of all."""
        by_extent: dict[int, list[Expression]] = {}
        for part in parts[id(node)]:
            by_extent.setdefault(extent_of(part), []).append(part)
        sums = []
        for extent, alike in by_extent.items():
            added = build.added(alike)
            sums.append(added if extent == extent_of(node) else total_of(added, extent))
        return build.added(sums)

    for tree, weight in zip(trees, weights):
        if id(tree) in dependent:
            parts[id(tree)].append(weight)
    for node in reversed(order):
        if not node.operands or not parts.get(id(node)):
            continue
        for operand, part in zip(node.operands, _to_operands(node, weight_of(node))):
            if id(operand) in dependent:
                parts[id(operand)].append(part)
    return [weight_of(leaf) for leaf in leaves]
