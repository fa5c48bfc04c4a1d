"""All of a model's formulas, sorted by what they depend on.

A part of a formula that reads no count is a *driver*: a season, say. It is worked out once for a
step, and then stands beside the parameters. What is left of a formula reads counts, and is
evaluated wherever its rate is needed.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping

from jaxgrid.core.names import internal
from jaxgrid.formula.features import JUMPS
from jaxgrid.formula.resolve import Resolver
from jaxgrid.formula.tree import Call, Formula, Kind, Name, names, nodes, text, uses


@dataclasses.dataclass(frozen=True)
class Formulas:
    """Each formula's text with its tree, and the named definitions that they may use."""

    #: Each rate and noise by its text, with the definitions written out.
    sources: tuple[tuple[str, Formula], ...]
    #: The entries of `define`: name, text and tree.
    definitions: tuple[tuple[str, str, Formula], ...]

    @classmethod
    def of(
        cls, sources: Mapping[str, str], resolver: Resolver, define: Mapping[str, str]
    ) -> "Formulas":
        """`sources` maps each text to the words that name it in a message."""
        definitions = tuple((name, define[name], resolver.definition(name)) for name in define)
        trees = tuple((text, resolver.formula(text, what)) for text, what in sources.items())
        return cls(trees, definitions)

    @functools.cached_property
    def trees(self) -> dict[str, Formula]:
        """Each formula's tree, by its text."""
        return dict(self.sources)

    @functools.cached_property
    def _sorted(self) -> tuple[dict[str, Formula], dict[str, Formula]]:
        """The drivers, which read no count, and the formulas that do.

        A part of the second kind that reads no count becomes a driver too, so that it is worked out
        once and not at every event.
        """
        drivers: dict[str, Formula] = {}

        def with_drivers_named(formula: Formula) -> Formula:
            if not isinstance(formula, Call):
                return formula
            if names(formula, Kind.COUNT):
                return Call(formula.operation, tuple(map(with_drivers_named, formula.operands)))
            name = internal(text(formula))
            drivers[name] = formula
            return Name(name, Kind.PARAMETER)

        of_counts = {}
        for source, formula in self.sources:
            if names(formula, Kind.COUNT):
                of_counts[source] = with_drivers_named(formula)
            elif not self.is_parameter(source):
                drivers[source] = formula
        return drivers, of_counts

    @property
    def drivers(self) -> dict[str, Formula]:
        """The formulas and parts of formulas that read no count."""
        return self._sorted[0]

    @property
    def of_counts(self) -> dict[str, Formula]:
        """The formulas that do, in terms of counts, parameters, drivers and the time."""
        return self._sorted[1]

    def is_parameter(self, source: str) -> bool:
        """Whether a text is exactly a parameter's name."""
        return self.trees[source] == Name(source, Kind.PARAMETER)

    def counts_in(self, source: str) -> set[str]:
        """The compartments that a formula reads."""
        return names(self.trees[source], Kind.COUNT)

    @functools.cached_property
    def tallies(self) -> set[str]:
        """The tallies that any of the sources reads."""
        return {name for tree in self.trees.values() for name in names(tree, Kind.TALLY)}

    def jumps_in(self, source: str) -> bool:
        """Whether a formula has an operation whose value can jump, such as a comparison."""
        return uses(self.trees[source], *JUMPS)

    def jumps_with_counts(self, source: str) -> bool:
        """Whether a formula has a threshold in the counts."""
        return source in self.of_counts and uses(self.of_counts[source], *JUMPS)

    def feeding_jumps(self, source: str) -> set[str]:
        """The parameters that decide where a formula jumps."""
        found: set[str] = set()
        for node in nodes(self.trees[source]):
            if isinstance(node, Call) and node.operation in JUMPS:
                found |= names(node, Kind.PARAMETER)
        return found

    @property
    def _every_tree(self) -> list[Formula]:
        """Those of the formulas and of the definitions."""
        return [*self.trees.values(), *(tree for *_, tree in self.definitions)]

    @property
    def parameters(self) -> set[str]:
        """The parameters that some formula or definition names."""
        return {name for tree in self._every_tree for name in names(tree, Kind.PARAMETER)}

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether any formula has `t` in it."""
        return any(names(tree, Kind.TIME) for tree in self.trees.values())

    def check_matrices(self, matrices: Collection[str]) -> None:
        """Refuse a `Matrix` anywhere but on the left of `@`, and anything else there."""

        def is_matrix(formula: Formula) -> bool:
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
