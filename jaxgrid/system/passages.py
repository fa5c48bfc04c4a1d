"""First passages: when some formulas first hold at each site."""

from collections.abc import Mapping

import equinox as eqx

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import Module
from jaxgrid.formula.resolve import Resolver
from jaxgrid.formula.tree import Call, Expression, Kind, Name, is_local, names, nodes, text
from jaxgrid.system.constants import NumberNamer
from jaxgrid.system.system import System


def _check_matrices(tree: Expression, what: str, system: System) -> None:
    """Refuse a `Matrix` anywhere but on the left of `@`, and anything else there."""
    matrices = {name for name, parameter in system.parameters.items() if parameter.is_matrix}
    for node in nodes(Call("total", (tree,))):
        for place, operand in enumerate(node.operands):
            is_a_matrix = isinstance(operand, Name) and operand.name in matrices
            if is_a_matrix != (isinstance(node, Call) and node.operation == "@" and place == 0):
                raise ValueError(f"In {what}, a jg.Matrix must stand on the left of @, alone.")


class Passages(Module):
    """Some formulas by name. Their numbers are leaves, so another threshold compiles nothing."""

    labels: tuple[str, ...] = eqx.field(static=True)
    trees: tuple[Expression, ...] = eqx.field(static=True)
    numbers: dict[str, Values]

    @classmethod
    def of(
        cls, system: System, first: Mapping[str, str] | None, define: Mapping[str, str]
    ) -> "Passages | None":
        """From `simulate`'s `first`, which may use the model's definitions and outputs."""
        example = 'a mapping such as {"arrival": "infection > 0"}'
        checks.instance("first", first, Mapping | None, example)
        if not first:
            return None
        parameters = [name for name in system.values if name not in system.tables]
        known = {**define, **{key: text(tree) for key, tree in system.outputs.items()}}
        tallies = list(filter(is_usable, system.tally_names))
        resolver = Resolver(parameters, system.named_compartments, known, tallies)
        namer = NumberNamer("constant of a passage")
        trees = []
        for label, source in first.items():
            what = f"first[{label!r}]"
            if not is_usable(label):
                raise ValueError(f"first: {label!r} cannot be a name; use a word.")
            checks.instance(what, source, str, 'a formula such as "infection > 0"')
            tree = resolver.formula(source, what)
            _check_matrices(tree, what, system)
            trees.append(namer.rewrite(tree))
        return cls(tuple(first), tuple(trees), dict(namer.values))

    @property
    def change_with_own_counts_alone(self) -> bool:
        """Whether none reads the time or another site."""
        return all(is_local(tree) and not names(tree, Kind.TIME) for tree in self.trees)
