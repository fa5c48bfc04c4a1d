"""Gives each name in a formula its meaning in a model, and writes the definitions out."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxgrid.formula.parse import MOST_DEPTH, nearest, parse, refuse
from jaxgrid.formula.tree import FUNCTIONS, Call, Expression, Kind, Name, Number

#: The most numbers, names and operations in one formula, with its definitions written out.
MOST_PARTS = 10_000
BUILT_IN: dict[str, Expression] = {"t": Name("t", Kind.TIME), "pi": Number(math.pi)}


class _Resolved(NamedTuple):
    """A formula with its definitions written out, and how large that has made it."""

    formula: Expression
    parts: int = 1
    depth: int = 1


class Resolver:
    """The names of one model. The user's own hide the built-in ones, and those hide a tally's."""

    def __init__(
        self,
        parameters: Collection[str],
        compartments: Collection[str],
        define: Mapping[str, str],
        tallies: Collection[str] = (),
    ) -> None:
        self.parameters = parameters
        self.compartments = compartments
        self.define = define
        self.tallies = tallies
        self.own = {*parameters, *compartments, *define}
        self._definitions: dict[str, _Resolved] = {}
        self._open: list[str] = []

    def formula(self, source: str, what: str) -> Expression:
        """The tree of a formula. `what` names it in messages."""
        return self._text(source, what, 0).formula

    def definition(self, name: str) -> Expression:
        """The formula that a name is defined as."""
        return self._definition(name, 0).formula

    def _definition(self, name: str, depth: int) -> _Resolved:
        """A definition's tree, worked out once. One in terms of itself is refused."""
        if name in self._open:
            circle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise ValueError(f"define: {name!r} is defined in terms of itself ({circle}).")
        if name not in self._definitions:
            self._open.append(name)
            self._definitions[name] = self._text(self.define[name], f"define[{name!r}]", depth + 1)
            self._open.pop()
        return self._definitions[name]

    def _text(self, source: str, what: str, depth: int) -> _Resolved:
        """A formula's text, parsed and resolved within the limits of size."""
        if source in self.parameters:
            return _Resolved(Name(source, Kind.PARAMETER))
        if source in self.tallies and not source.isidentifier():
            return _Resolved(Name(source, Kind.TALLY))

        def too_large() -> ValueError:
            return ValueError(
                f"{what} is too large with its definitions written out: the limits are "
                f"{MOST_PARTS:,} parts and {MOST_DEPTH} levels deep."
            )

        def resolved(node: Expression, depth: int) -> _Resolved:
            if depth > MOST_DEPTH:
                raise too_large()
            if isinstance(node, Number):
                return _Resolved(node)
            if isinstance(node, Name):
                return self._name(node, source, what, depth)
            assert isinstance(node, Call)
            if node.operation in FUNCTIONS and node.operation in self.own:
                problem = f"the model's own {node.operation!r} hides that function; rename it."
                refuse(what, source, node.place, problem)
            operands, parts, depths = zip(*(resolved(x, depth + 1) for x in node.operands))
            if sum(parts) >= MOST_PARTS or max(depths) >= MOST_DEPTH:
                raise too_large()
            return _Resolved(Call(node.operation, operands), sum(parts) + 1, max(depths) + 1)

        return resolved(parse(source, what), depth)

    def _name(self, node: Name, source: str, what: str, depth: int) -> _Resolved:
        """What one name stands for, or an error that suggests the nearest known one."""
        name = node.name
        if name in self.parameters and name in self.compartments:
            problem = f"{name!r} is both a parameter and a compartment; rename one."
        elif name in self.parameters:
            return _Resolved(Name(name, Kind.PARAMETER))
        elif name in self.compartments:
            return _Resolved(Name(name, Kind.COUNT))
        elif name in self.define:
            return self._definition(name, depth)
        elif name in BUILT_IN:
            return _Resolved(BUILT_IN[name])
        elif name in self.tallies:
            return _Resolved(Name(name, Kind.TALLY))
        elif name == "mu":
            problem = (
                "'mu' is the rate of migration, which no formula can use. Call a death rate "
                "something else, such as 'death'."
            )
        elif name in FUNCTIONS:
            problem = f"{name!r} is a function; write {name}(...)."
        else:
            problem = (
                f"{name!r} is not a parameter, a compartment or an entry of define. "
                + nearest(name, {*self.own, *BUILT_IN, *self.tallies})
            )
        refuse(what, source, node.place, problem)
