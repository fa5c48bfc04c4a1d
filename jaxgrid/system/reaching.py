"""`==` in a condition, which means reaching a value.

The limit passes through `I == 100` in no time, and a step may jump over it. So the comparison
becomes `I >= 100` for a run that starts below 100, and `I <= 100` for one that starts above.
"""

import functools
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import is_whole
from jaxgrid.formula.parse import refuse
from jaxgrid.formula.tree import Call, Expression, Kind, Name, Number, names, nodes, terms_of
from jaxgrid.system.initial import Initial
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.system import System

REMEDY = "Write >= for reaching it from below, or <= from above."


class _Unknowable(Exception):
    """The host cannot tell a value at the start."""


class Reaching:
    """Rewrites the conditions of one run.

    Parameters
    ----------
    model, initial, t0
        What is run, its start, and the time of that.
    event_by_event
        Whether the engine looks at the condition after every single event.
    """

    def __init__(self, system: System, initial: Initial, t0: Values, event_by_event: bool) -> None:
        self.system = system
        self.initial = initial
        self.t0 = t0
        self.event_by_event = event_by_event

    def _is_sum_of_counts(self, formula: Expression) -> bool:
        """Whether it adds up compartments and tallies, also through outputs."""
        outputs = self.system.outputs
        counted = {*self.system.counted, *self.system.tally_names} - set(self.system.real_rows)
        counted |= {key for key, tree in outputs.items() if terms_of(tree)}
        return bool(terms_of(formula)) and names(formula, Kind.COUNT) <= counted

    def _is_met_exactly(self, equality: Call) -> bool:
        """Whether the two sides cannot pass each other without being equal when looked at."""
        for side, other in (equality.operands, equality.operands[::-1]):
            latent = self.system.latents.get(side.name) if isinstance(side, Name) else None
            if latent is not None and latent.conditions:  # a switch, which is 0 or 1
                return True
            if not (isinstance(other, Number) and self._is_sum_of_counts(side)):
                continue
            goes_by_ones = (
                self.event_by_event
                and not (self.system.moves or self.system.movements)
                and isinstance(side, Name)
            )
            if other.value == 0 or (goes_by_ones and other.value.is_integer()):
                return True
        return False

    def _value_at_the_start(self, name: Name, rows: Mapping[str, np.ndarray]) -> Values:
        """A name's value in each cell, where the compartments have some `rows`."""
        system = self.system
        if name.kind is Kind.TIME:
            value = self.t0
        elif name.kind is Kind.PARAMETER:
            is_constant = isinstance(system.parameters[name.name], Constant)
            value = np.ravel(system.values[name.name]) if is_constant else None
        elif name.name in system.tally_names:
            value = np.zeros(system.cells.size)
        else:
            value = rows.get(name.name)
        if value is None or checks.is_traced(value):
            raise _Unknowable
        return value

    def _total_at_the_start(self, name: Name, rows: Mapping[str, np.ndarray]) -> float:
        """A name's total at the start, as a condition reads it."""
        system = self.system
        if name.kind is not Kind.COUNT:
            return float(np.ravel(self._value_at_the_start(name, rows))[0])
        inside = system.cells.inside.ravel()
        scope = Scope(lambda read: self._value_at_the_start(read, rows), inside)
        field = evaluate(system.outputs.get(name.name, name), scope)
        if name.name in system.keys_without_field:
            return float(np.ravel(field)[0])
        return float(np.sum(field * inside))

    def _gaps_at_the_start(self, equality: Call) -> list[float]:
        """How far the left side lies above the right, for each of the start's draws."""
        initial = self.initial
        starts = initial.expected[None] if initial.draws is None else initial.draws
        if checks.is_traced(starts):
            starts = [()]  # a condition that reads no compartment can still be settled
        gaps = []
        for start in starts:
            rows = dict(zip(self.system.named_compartments, np.asarray(start, float)))
            scope = Scope(functools.partial(self._total_at_the_start, rows=rows))
            gaps.append(float(evaluate(Call("-", equality.operands), scope)))
        return gaps

    def _one_sided(self, equality: Call, source: str, what: str) -> Call:
        """`>=` or `<=`, by the side on which the run starts."""
        try:
            gaps = self._gaps_at_the_start(equality)
        except _Unknowable:
            gaps = [np.nan]
        if all(gap <= 0 for gap in gaps):
            return Call(">=", equality.operands)
        if all(gap >= 0 for gap in gaps):
            return Call("<=", equality.operands)
        problem = "== means reaching a value, and the run has no one known side to start from."
        refuse(what, source, equality.place, f"{problem} {REMEDY}")

    def rewritten(self, formula: Expression, source: str, what: str) -> Expression:
        """A condition without any `==` that a run could pass unseen.

        `source` is its text and `what` the argument that holds it, for a refusal.
        """
        if isinstance(formula, Call) and formula.operation == "or":
            parts = tuple(self.rewritten(part, source, what) for part in formula.operands)
            return Call("or", parts, formula.place)
        for node in nodes(formula):
            if not isinstance(node, Call) or node.operation != "==" or self._is_met_exactly(node):
                continue
            if node is formula:
                return self._one_sided(node, source, what)
            if not (self.event_by_event and is_whole(Call("-", node.operands))):
                problem = "the run can pass this value without being seen at it."
                refuse(what, source, node.place, f"{problem} == does not serve here. {REMEDY}")
        return formula
