"""The inputs of a problem's rates, with terms in place of arrays.

A rate that holds still within a piece is worked out by JAX, and is one of the kernel's values. A
rate that drifts is worked out by the kernel, into an array of its workspace. Within a launch each
`Series` is one straight line, whose ends are values.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula import terms
from jaxgrid.formula.bound import Interval, hull
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import UNIT, Split, evaluate_exactly
from jaxgrid.formula.features import sudden_changes
from jaxgrid.formula.terms import Term
from jaxgrid.formula.tree import Formula, Kind, Name, terms_of
from jaxgrid.model.channels import TIME, Channel, RateInputs
from jaxgrid.samplers.state import State, fields_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.propensities.inputs import Inputs, KernelArray
from jaxgrid.system.propensities.sums import KernelGroups, KernelMatrix, rule_for_terms
from jaxgrid.system.reports import totals_of
from jaxgrid.system.timeline import Piece

#: The kernel's members that hold the time, and the end of a span of time.
NOW = terms.read("time")
LATER = terms.read("time_after")
#: The bits of a count that make the two parts of a `Split`.
SPLIT_MASKS = -UNIT, UNIT - 1


class Lines(NamedTuple):
    """A span of time in which no `Series` bends. An end is infinite where there is no more."""

    begin: Array
    end: Array

    @classmethod
    def around(cls, problem: Problem, time: Numbers) -> "Lines | None":
        """None for a model without a `Series`."""
        names = [name for name, part in problem.model.parts.items() if part.drifts]
        if not names:
            return None
        bends = jnp.concatenate([jnp.asarray(problem.prepared[name]) for name in names])
        return cls(
            bends.max(where=bends <= time, initial=-jnp.inf),
            bends.min(where=bends > time, initial=jnp.inf),
        )


class Extent(NamedTuple):
    """A stretch of the workspace: some plain numbers, and some fields with one for each cell."""

    numbers: int = 0
    fields: int = 0

    def __str__(self) -> str:
        """Its length in C++."""
        return (
            f"{self.numbers} + {self.fields} * CELLS_A_LANE" if self.fields else f"{self.numbers}"
        )


class Drift(NamedTuple):
    """One rate that drifts."""

    #: Where it lies in the workspace's arrays of such rates, and its length.
    offset: Extent
    size: Extent
    #: At `NOW`, and its range from then to `LATER`.
    value: Term
    range: Interval
    #: Where it may do something sudden in that span.
    sudden: list[Values]


class SymbolicInputs:
    """For one piece of the timeline.

    Attributes
    ----------
    model
        The problem's, with contact rules that work on terms.
    counts
        Each compartment's count at a cell.
    drifts
        Each rate that drifts, by name.
    """

    def __init__(self, problem: Problem, piece: Piece, lines: Lines | None) -> None:
        self.problem = problem
        self.piece = piece
        model = problem.model
        self.inputs = inputs = Inputs(model.cells)
        self._steady = problem.rates(piece, piece.begin)
        self._entries = {
            name: KernelMatrix(value, inputs) if self._is_matrix(name) else inputs.entries(value)
            for name, value in self._steady.items()
        }
        self.model = model.with_values(model.values)
        vars(self.model).update(events=tuple(map(self._for_terms, model.events)))

        self.inside: Values = terms.broadcast_to(1.0, model.cells.size)
        if not model.cells.inside.all():
            self.inside = inputs.term(model.space.inside.ravel().astype(float))
        self.rows = {name: row for row, name in enumerate(model.compartments + model.event_names)}
        self.counts = {name: self.in_row(name) for name in model.compartments}
        self._per_site = inputs.term(problem.initial.per_site)
        self._t0 = inputs.term(problem.t0)

        self._lines = {} if lines is None else self._lines_of(lines)
        self.drifts: dict[str, Drift] = {}
        for name in sorted(problem.drifting & set(self._steady)):
            self.drifts[name] = self._drift(name)

    def _is_matrix(self, name: str) -> bool:
        """Whether a parameter links sites, for `@`."""
        return getattr(self._steady[name], "is_matrix", False)

    def _for_terms(self, event: Channel) -> Channel:
        """An event whose contact rule writes its sums as calls of the kernel's."""
        if event.contact is None:
            return event
        changed = copy.copy(event)
        vars(changed).update(contact=rule_for_terms(event.contact, self._steady, self.inputs))
        return changed

    def in_row(self, name: str) -> Term:
        """A compartment's count or an event's tally."""
        return self.at_a_cell(f"to_real(count({self.rows[name]}, cell))")

    def at_a_cell(self, code: str) -> Term:
        """A term that some C++ reads at the present cell."""
        return terms.read(code, varies=self.model.cells.size > 1)

    def steady_term(self, array: Numbers) -> Term:
        """For a number that JAX has worked out."""
        return self.inputs.term(jnp.asarray(array))

    # The rates that drift.

    def _lines_of(self, lines: Lines) -> dict[str, Callable[[Term, str], Term]]:
        """For each parameter that drifts, its value from a time and the C++ of an index."""
        problem = self.problem
        inputs = self.inputs
        # Before the first bend and after the last, every line is flat.
        begin = jnp.where(jnp.isfinite(lines.begin), lines.begin, lines.end)
        end = jnp.where(jnp.isfinite(lines.end), lines.end, begin)
        parts = problem.model.parts
        segment = {
            k: x for k, x in self.piece.segment.items() if not getattr(parts.get(k), "drifts", 0)
        }
        piece = dataclasses.replace(self.piece, segment=segment)
        firsts, lasts = (problem.parameters_at(piece, time) for time in (begin, end))
        origin = inputs.term(begin)
        length = inputs.term(jnp.where(end > begin, end - begin, 1))

        def line(first: KernelArray, last: KernelArray, time: Term, index: str) -> Term:
            share = terms.minimum(terms.maximum((time - origin) / length, 0), 1)
            return first.at(index) + share * (last.at(index) - first.at(index))

        return {
            name: functools.partial(line, inputs.entries(firsts[name]), inputs.entries(lasts[name]))
            for name, parameter in problem.model.parameters.items()
            if parameter.drifts
        }

    @property
    def drifting_extent(self) -> Extent:
        """What the `drifts` take up together."""
        sizes = [drift.size for drift in self.drifts.values()]
        return Extent(sum(size.numbers for size in sizes), sum(size.fields for size in sizes))

    def _drift(self, name: str) -> Drift:
        """A rate that changes with time: its value, its range, and whether it is sudden."""
        model = self.model
        is_time = name == TIME
        tree: Formula = Name(name, Kind.TIME if is_time else Kind.PARAMETER)
        tree = model.formulas.drivers.get(name, tree)
        axis = next((axis for axis in model.groups.axes if axis.contacts == name), None)

        size = np.size(self._steady[name])
        is_by_cell = axis is None and name not in model.tables
        assert not is_by_cell or size in (1, model.cells.size)

        def index_of(read: str) -> str:
            if is_by_cell:
                return "cell_index(cell)"
            if axis is None or read in model.tables:
                return "cell"
            # In a formula of contacts, a value by group scales that group's row.
            return f"cell / {len(axis.groups)} * {model.groups.stride(axis.name)}"

        def at(time: Term, read: Name) -> Values:
            if read.kind is Kind.TIME:
                return self._t0 + time
            if read.name in self._lines:
                return self._lines[read.name](time, index_of(read.name))
            entries = self._entries[read.name]
            return entries.at(index_of(read.name)) if isinstance(entries, KernelArray) else entries

        def over_the_span(read: Name) -> Values:
            if read.kind is Kind.TIME:
                return Interval(at(NOW, read), at(LATER, read))
            if read.name in self._lines:
                return hull(terms, at(NOW, read), at(LATER, read))
            return at(NOW, read)

        inside = self.inside if axis is None else 1.0
        ranges = Scope(over_the_span, inside)
        return Drift(
            offset=self.drifting_extent,
            size=Extent(fields=1) if is_by_cell and size > 1 else Extent(numbers=size),
            value=evaluate(tree, Scope(functools.partial(at, NOW), inside)),
            range=Interval.of(evaluate(tree, ranges)),
            sudden=sudden_changes(tree, ranges),
        )

    # The inputs of the rates.

    def entries(self, name: str, array: str = "rates") -> KernelArray:
        """A rate. One that drifts is read from the workspace's `array`."""
        if name in self.drifts:
            offset = self.drifts[name].offset
            size = np.size(self._steady[name])
            return KernelArray(lambda index: f"space.{array}[{offset} + {index}]", size)
        entries = self._entries[name]
        assert isinstance(entries, KernelArray)
        return entries

    def _rate(self, name: str, array: str) -> Values:
        """A rate as formulas read it: a matrix or a table whole, and any other by cell."""
        model = self.model
        if self._is_matrix(name):
            return self._entries[name]
        if name in model.tables or any(axis.contacts == name for axis in model.groups.axes):
            return self.entries(name, array)
        if name in self.drifts:
            return self.entries(name, array).at("cell")
        return self.inputs.in_cells(self.entries(name))

    def _rate_inputs(self, rates: Mapping[str, Values]) -> RateInputs:
        """The counts as terms, with these rates."""
        groups = KernelGroups(self.model.groups.axes)
        formulas = self.model.formulas
        return RateInputs(self.counts, rates, formulas, self._per_site, self.inside, groups=groups)

    @functools.cached_property
    def present(self) -> RateInputs:
        """With the rates as they were last looked at."""
        return self._rate_inputs({name: self._rate(name, "rates") for name in self._steady})

    @functools.cached_property
    def ranged(self) -> RateInputs:
        """With the range of each rate that drifts, as it was last bounded."""
        ranges = {
            name: Interval(self._rate(name, "low"), self._rate(name, "high"))
            for name in self.drifts
        }
        return self._rate_inputs({**self.present.rates, **ranges})

    def _split_row(self, name: str) -> Split:
        """`in_row`, without rounding."""
        count = f"count({self.rows[name]}, cell)"
        return Split(*(self.at_a_cell(f"to_real({count} & {mask})") for mask in SPLIT_MASKS))

    def _field(self, name: Name, held: Mapping[str, Array], exactly: bool) -> Values:
        """A name in an output, at the time `NOW`. `held` has the rows that no event changes."""
        if name.kind is Kind.TIME:
            return self._t0 + NOW
        if name.kind is Kind.PARAMETER:
            return self.present.rates[name.name]
        if name.name not in self.rows and exactly:
            return Split(*map(self.steady_term, Split.of(held[name.name])))
        if name.name not in self.rows:
            return self.steady_term(held[name.name])
        parts = self.model.parts_of(name.name)
        if exactly:
            return functools.reduce(Split.plus, map(self._split_row, parts))
        return total(map(self.in_row, parts))

    def _total(self, key: str, held: Mapping[str, Array], has_running_totals: bool) -> Term:
        """The total of a compartment, a tally, a latent value or a plain sum of those."""
        tree = self.model.output_trees.get(key)
        if tree is not None:
            return total(self._total(x.name, held, has_running_totals) for x in terms_of(tree))
        if key not in self.rows:  # no event changes it
            return self.steady_term(totals_of(self.problem, {key: held[key]})[key])
        if has_running_totals:
            rows = [self.rows[part] for part in self.model.parts_of(key)]
            return total(terms.read(f"(float)running_totals[{row}]") for row in rows)
        return self._field(Name(key, Kind.COUNT), held, exactly=False).sum()

    def _exact_total(self, key: str, held: Mapping[str, Array], has_running_totals: bool) -> Split:
        """The total of any key, without rounding the counts."""
        model = self.model
        tree = model.output_trees.get(key)
        if tree is not None and terms_of(tree):
            parts = (self._exact_total(x.name, held, has_running_totals) for x in terms_of(tree))
            return functools.reduce(Split.plus, parts)
        if tree is not None:
            lookup = functools.partial(self._field, held=held, exactly=True)
            field = evaluate_exactly(tree, lookup, self.inside)
            return field if key in model.keys_without_field else field.total(self.inside)
        if key in model.latent_sizes:
            return Split.of(self._total(key, held, has_running_totals))
        if key not in self.rows:
            return Split(*map(self.steady_term, Split.of(held[key]).total(self.problem.inside)))
        if not has_running_totals:
            return self._field(Name(key, Kind.COUNT), held, exactly=True).total(self.inside)
        running = " + ".join(f"running_totals[{self.rows[part]}]" for part in model.parts_of(key))
        return Split(*(terms.read(f"(float)(({running}) & {mask})") for mask in SPLIT_MASKS))

    def until(self, state: State, has_running_totals: bool) -> Term:
        """Whether the problem's condition holds, at the time `NOW`."""
        condition = self.problem.until
        assert condition is not None
        held = fields_of(self.problem, state)
        total_of = self._exact_total if condition.needs_exact_counts else self._total
        readings: dict[str, Values] = {TIME: self._t0 + NOW}
        readings |= {key: total_of(key, held, has_running_totals) for key in sorted(condition.keys)}
        readings |= {name: self.entries(name).at("0") for name in sorted(condition.parameters)}
        readings |= {name: self.steady_term(x) for name, x in condition.numbers.items()}

        def lookup(name: Name) -> Values:
            return readings[TIME if name.kind is Kind.TIME else name.name]

        if condition.needs_exact_counts:
            return abs(evaluate_exactly(condition.tree, lookup).value) > 0
        return abs(evaluate(condition.tree, Scope(lookup))) > 0
