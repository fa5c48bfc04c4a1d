"""What each name in a problem's trees reads in a kernel.

A rate that holds still within a piece is worked out by JAX, and is one of the kernel's values. A
rate that drifts is worked out by the kernel, into an array of its workspace. Within a launch each
`Series` is one straight line, whose ends are values.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.engines.jumps import kept_rows
from jaxgrid.engines.kernels.arrays import AT_THE_CELL, Inputs, KernelArray
from jaxgrid.engines.kernels.sums import InKernel
from jaxgrid.formula import build
from jaxgrid.formula.bound import Interval, hull
from jaxgrid.formula.cpp import Read
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.features import sudden_changes
from jaxgrid.formula.tree import Expression, Kind, Name
from jaxgrid.system.inputs import TIME, RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece

#: The kernel's members that hold the time, and the end of a span of time.
NOW = Read.of("time")
LATER = Read.of("time_after")


class Lines(NamedTuple):
    """A span of time in which no `Series` bends. An end is infinite where there is no more."""

    begin: Array
    end: Array

    @classmethod
    def around(cls, problem: Problem, time: Numbers) -> "Lines | None":
        """None for a model without a `Series`."""
        names = [name for name, part in problem.system.parts.items() if part.drifts]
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
    value: Values
    range: Interval
    #: Where it may do something sudden in that span.
    sudden: list[Values]


class Leaves:
    """For one piece of the timeline. A tree's value at `present` or `ranged` is a tree for C++.

    Parameters
    ----------
    problem, piece
        What is run, and the piece whose rates hold.
    lines
        For a model with a `Series`, the span of time in which none bends.
    acts
        Whether the kernel carries out the instants, and so keeps their tallies too.
    scatters
        Whether sums over sites go from their sources; see `headers/outbreak.h`.

    Attributes
    ----------
    rows
        The place of each compartment and each tally among the kernel's counts.
    counts
        Each compartment's count at a cell.
    drifts
        Each rate that drifts, by name.
    """

    def __init__(
        self, problem: Problem, piece: Piece, lines: Lines | None, acts: bool, scatters: bool
    ) -> None:
        self.problem = problem
        self.piece = piece
        self.system = system = problem.system
        self.inputs = Inputs(system.cells)
        self.plain = InKernel(self.inputs, scatters)

        self._steady = problem.rates(piece, piece.begin)
        in_jax = problem.scope(self._steady)
        for key, tree in system.table.in_python.items():
            self._steady[key] = evaluate(tree, in_jax)
        self._matrices = {}
        self._arrays = {}
        for name, value in self._steady.items():
            if getattr(value, "is_matrix", False):
                self._matrices[name] = self.plain.matrix(value)
            else:
                self._arrays[name] = self.inputs.entries(value)

        self.inside: Expression = build.ONE
        if not system.cells.inside.all():
            self.inside = self.inputs.read(system.space.inside.ravel().astype(float))
        kept = system.compartments + system.tally_names if acts else kept_rows(system)
        self.rows = {name: row for row, name in enumerate(kept)}
        self.counts = {name: self.in_row(name) for name in system.compartments}
        self._per_site = self.inputs.read(problem.initial.per_site)
        self._t0 = self.inputs.read(problem.t0)

        self._lines = {} if lines is None else self._lines_of(lines)
        self.drifts: dict[str, Drift] = {}
        for name in sorted(problem.drifting & set(self._steady)):
            self.drifts[name] = self._drift(name)

    def in_row(self, name: str) -> Read:
        """A compartment's count, a continuous variable's value, or a tally."""
        reading = "from_bits" if name in self.system.real_rows else "to_real"
        return self.at_a_cell(f"{reading}(count({self.rows[name]}, cell))")

    def at_a_cell(self, code: str) -> Read:
        """What some C++ reads at the present cell."""
        return Read.of(code, varies=self.system.cells.size > 1)

    def from_jax(self, array: Numbers) -> Read:
        """A number or a field that JAX has worked out."""
        return self.inputs.read(jnp.asarray(array))

    def in_jax(self, tree: Expression) -> Numbers:
        """The value in this piece of a tree that reads no count and does not drift."""
        return tree(self.problem.rate_inputs(self.problem.initial.expected, self._steady))

    def on_the_clock(self, time: Expression) -> Expression:
        """A time that is counted from `t0`, as a formula's `t`."""
        return self._t0 + time

    def _is_by_cell(self, name: str) -> bool:
        """Whether a rate is one number or one for each cell, and no table of other entries."""
        return name not in self.system.tables and name not in self.system.table.drivers_of_contacts

    # The rates that drift.

    def _lines_of(self, lines: Lines) -> dict[str, Callable[[Expression, str], Expression]]:
        """For each parameter that drifts, its value from a time and the C++ of an index."""
        problem = self.problem
        inputs = self.inputs
        # Before the first bend and after the last, every line is flat.
        begin = jnp.where(jnp.isfinite(lines.begin), lines.begin, lines.end)
        end = jnp.where(jnp.isfinite(lines.end), lines.end, begin)
        # Without its segment a `Series` finds its place by the time.
        segment = dict(self.piece.segment)
        for name, part in self.system.parts.items():
            if part.drifts:
                segment.pop(name, None)
        piece = dataclasses.replace(self.piece, segment=segment)
        firsts = problem.parameters_at(piece, begin)
        lasts = problem.parameters_at(piece, end)
        origin = inputs.read(begin)
        length = inputs.read(jnp.where(end > begin, end - begin, 1))

        def line(first: KernelArray, last: KernelArray, time: Expression, index: str) -> Expression:
            share = build.minimum(build.maximum((time - origin) / length, 0), 1)
            return first.at(index) + share * (last.at(index) - first.at(index))

        found: dict[str, Callable[[Expression, str], Expression]] = {}
        for name, parameter in self.system.parameters.items():
            if parameter.drifts:
                ends = inputs.entries(firsts[name]), inputs.entries(lasts[name])
                found[name] = functools.partial(line, *ends)
        return found

    @property
    def drifting_extent(self) -> Extent:
        """What the `drifts` take up together."""
        sizes = [drift.size for drift in self.drifts.values()]
        numbers = sum(size.numbers for size in sizes)
        fields = sum(size.fields for size in sizes)
        return Extent(numbers, fields)

    def _at_a_time(self, time: Expression, name: Name) -> Expression:
        """A name in a formula that reads no count. In a table's entries `cell` is the entry."""
        if name.kind is Kind.TIME:
            return self.on_the_clock(time)
        if name.name in self._matrices:
            return self._matrices[name.name]
        index = AT_THE_CELL if self._is_by_cell(name.name) else "cell"
        if name.name in self._lines:
            return self._lines[name.name](time, index)
        return self._arrays[name.name].at(index)

    def _over_the_span(self, name: Name) -> Expression | Interval:
        """The range of such a name from `NOW` to `LATER`."""
        now = self._at_a_time(NOW, name)
        if name.kind is Kind.TIME:
            return Interval(now, self._at_a_time(LATER, name))
        if name.name in self._lines:
            return hull(build, now, self._at_a_time(LATER, name))
        return now

    def _drift(self, name: str) -> Drift:
        """A rate that changes with time: its value, its range, and whether it is sudden."""
        tree: Expression = Name(name, Kind.TIME if name == TIME else Kind.PARAMETER)
        tree = self.system.table.drivers.get(name, tree)
        size = np.size(self._steady[name])
        is_a_field = self._is_by_cell(name) and size > 1
        assert not is_a_field or size == self.system.cells.size

        now = Scope(functools.partial(self._at_a_time, NOW), self.inside, plain=self.plain)
        ranges = now._replace(lookup=self._over_the_span)
        where_it_counts = ranges if self._is_by_cell(name) else ranges._replace(inside=build.ONE)
        return Drift(
            offset=self.drifting_extent,
            size=Extent(fields=1) if is_a_field else Extent(numbers=size),
            value=evaluate(tree, now),
            range=Interval.of(evaluate(tree, ranges)),
            sudden=sudden_changes(tree, where_it_counts),
        )

    # The inputs of the rates.

    def entries(self, name: str, array: str = "rates") -> KernelArray:
        """A rate. One that drifts is read from the workspace's `array`."""
        if name not in self.drifts:
            return self._arrays[name]
        offset = self.drifts[name].offset
        size = np.size(self._steady[name])
        return KernelArray(lambda index: f"space.{array}[{offset} + {index}]", size)

    def _rate(self, name: str, array: str) -> Expression:
        """A rate as trees read it. A sum reads its weights at an index of its own."""
        if name in self._matrices:
            return self._matrices[name]
        if name in self.drifts:
            return self.entries(name, array).at("cell")
        return self.inputs.in_cells(self.entries(name))

    def _rate_inputs(self, rates: Mapping[str, Values]) -> RateInputs:
        """The kernel's counts, with these rates."""
        return RateInputs(self.counts, rates, self._per_site, self.inside, plain=self.plain)

    @functools.cached_property
    def present(self) -> RateInputs:
        """With the rates as they were last looked at."""
        return self._rate_inputs({name: self._rate(name, "rates") for name in self._steady})

    @functools.cached_property
    def ranged(self) -> RateInputs:
        """With the range of each rate that drifts, as it was last bounded."""
        ranges = {}
        for name in self.drifts:
            ranges[name] = Interval(self._rate(name, "low"), self._rate(name, "high"))
        return self.present.with_parts(ranges)
