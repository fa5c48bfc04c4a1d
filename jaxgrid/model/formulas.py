"""A model's formulas, by their text."""

import dataclasses
import functools
from collections.abc import Collection, Mapping

from jaxgrid.formula.resolve import Resolver
from jaxgrid.formula.tree import Call, Expression, Kind, Name, names, nodes, text


@dataclasses.dataclass(frozen=True)
class Formulas:
    """Each formula's text with its tree, and the named definitions that they may use."""

    #: Each rate and noise by its text, with the definitions written out.
    sources: tuple[tuple[str, Expression], ...]
    #: The entries of `define`: name, text and tree.
    definitions: tuple[tuple[str, str, Expression], ...]

    def __hash__(self) -> int:
        """That of the texts alone, which is quick."""
        return hash(tuple(self.trees))

    @classmethod
    def of(
        cls, sources: Mapping[str, str], resolver: Resolver, define: Mapping[str, str]
    ) -> "Formulas":
        """`sources` maps each text to the words that name it in a message."""
        definitions = tuple((name, define[name], resolver.definition(name)) for name in define)
        trees = tuple((text, resolver.formula(text, what)) for text, what in sources.items())
        return cls(trees, definitions)

    @functools.cached_property
    def trees(self) -> dict[str, Expression]:
        """Each formula's tree, by its text."""
        return dict(self.sources)

    def is_parameter(self, source: str) -> bool:
        """Whether a text is exactly a parameter's name."""
        return self.trees[source] == Name(source, Kind.PARAMETER)

    def counts_in(self, source: str) -> set[str]:
        """The compartments that a formula reads."""
        return names(self.trees[source], Kind.COUNT)

    @property
    def _every_tree(self) -> list[Expression]:
        """Those of the formulas and of the definitions."""
        return [*self.trees.values(), *(tree for *_, tree in self.definitions)]

    @property
    def parameters(self) -> set[str]:
        """The parameters that some formula or definition names."""
        return {name for tree in self._every_tree for name in names(tree, Kind.PARAMETER)}

    def check_matrices(self, matrices: Collection[str]) -> None:
        """Refuse a `Matrix` anywhere but on the left of `@`, and anything else there."""

        def is_matrix(formula: Expression) -> bool:
            return getattr(formula, "kind", None) is Kind.PARAMETER and text(formula) in matrices

        for tree in self._every_tree:
            numbers = [tree]
            for call in (node for node in nodes(tree) if isinstance(node, Call)):
                if call.operation == "@" and not is_matrix(call.operands[0]):
                    raise ValueError(
                        f"In {text(call)!r}, the left of @ must be a parameter that is a "
                        "jg.Matrix(...). In a product, bracket it: g * (M @ x)."
                    )
                numbers += call.operands[1:] if call.operation == "@" else call.operands
            misplaced = [operand for operand in numbers if is_matrix(operand)]
            if misplaced:
                name = text(misplaced[0])
                raise ValueError(f"{name} is a Matrix, so a formula can use it only as {name} @ x.")
