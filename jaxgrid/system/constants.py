"""A compiled model whose formulas hold no numbers: each has become a parameter.

Compiled code depends on the formulas and not on the parameters' values. So after this, a model that
differs only in a number, such as `"0.02 * I"` for `"0.03 * I"`, compiles nothing.
"""

import copy
import dataclasses

import numpy as np

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula.exact import in_two_parts
from jaxgrid.formula.tree import Call, Formula, Kind, Name, Number
from jaxgrid.model.events import Event
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.model.parameters.by import By
from jaxgrid.model.parameters.latent import Switch
from jaxgrid.system.reactions import ReactionSystem


class _Namer:
    """Names each number by its place, and each formula's text likewise."""

    def __init__(self) -> None:
        self.values: dict[str, Values] = {}
        #: By the node's identity, so that a definition which is used twice stays one formula.
        self._trees: dict[int, Formula] = {}

    def _parameter(self, number: Formula) -> Name:
        """A new parameter with a number's value."""
        assert isinstance(number, Number)
        name = internal(f"constant {len(self.values)}")
        self.values[name] = np.float64(number.value)
        return Name(name, Kind.PARAMETER)

    def tree(self, formula: Formula) -> Formula:
        """A formula with a new parameter in the place of each number."""
        if id(formula) in self._trees or isinstance(formula, Name):
            return self._trees.get(id(formula), formula)
        named: Formula
        if isinstance(formula, Number):
            parts = in_two_parts(formula)
            if isinstance(parts, Call):
                named = Call("+", tuple(map(self._parameter, parts.operands)))
            else:
                named = self._parameter(formula)
        else:
            named = Call(formula.operation, tuple(map(self.tree, formula.operands)))
        self._trees[id(formula)] = named
        return named

    def formulas(self, formulas: Formulas) -> tuple[Formulas, dict[str | None, str]]:
        """Also gives what stands for each text."""
        sources: dict[str, Formula] = {}
        renamed: dict[str | None, str] = {}
        for index, (source, tree) in enumerate(formulas.sources):
            tree = self.tree(tree)
            is_parameter = isinstance(tree, Name) and tree.kind is Kind.PARAMETER
            is_plain = formulas.is_parameter(source) or isinstance(formulas.trees[source], Number)
            if isinstance(tree, Name) and is_parameter and is_plain:
                renamed[source] = tree.name
            else:
                renamed[source] = internal(f"formula {index}")
            sources[renamed[source]] = tree
        return Formulas(tuple(sources.items()), ()), renamed


def _event_with(event: Event, renamed: dict[str | None, str]) -> Event:
    """An event that reads its formulas under their new texts."""
    changed = copy.copy(event)
    vars(changed).update(rate=renamed[event.rate], noise=renamed.get(event.noise))
    return changed


def _parameter_with(value: Values, renamed: dict[str | None, str]) -> Values:
    """The same for a switch, also inside a `By`."""
    if isinstance(value, Switch):
        return value.replacing(on=renamed[value.on], off=renamed[value.off])
    if isinstance(value, By) and isinstance(value.values, list):
        return value.replacing(values=[_parameter_with(each, renamed) for each in value.values])
    return value


def with_numbers_as_parameters(system: ReactionSystem) -> ReactionSystem:
    """The same system, to be run. Its formulas' texts no longer mean anything to a user."""
    namer = _Namer()
    formulas, of_rates = namer.formulas(system.formulas)
    instant_formulas, of_instants = namer.formulas(system.instant_formulas)
    outputs = tuple((name, "", namer.tree(tree)) for name, tree in system.output_trees.items())
    axes = [
        dataclasses.replace(axis, contacts=of_rates.get(axis.contacts))
        for axis in system.groups.axes
    ]
    moves = [
        move.replacing(**{role: of_instants[source] for role, source in move.formulas.items()})
        for move in system.moves
    ]
    values = {name: _parameter_with(value, of_instants) for name, value in system.values.items()}
    changed = system.with_values(values | namer.values)
    vars(changed).update(
        events=tuple(_event_with(event, of_rates) for event in system.events),
        moves=tuple(moves),
        formulas=formulas,
        instant_formulas=instant_formulas,
        output_formulas=Formulas((), outputs),
        groups=Groups(tuple(axes)),
    )
    return changed
