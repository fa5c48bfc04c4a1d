"""What the data see of a path of the limit, and the slopes of that, in NumPy.

This is `true_counts` and `Data.due_by_row` for a fit on the host, where JAX takes no derivative.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.core.arithmetic import total
from jaxgrid.core.names import is_usable
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.differentiation import pushed
from jaxgrid.formula import build
from jaxgrid.formula.evaluate import Scope, as_a_tree, evaluate
from jaxgrid.formula.tree import Expression, Kind, Name, is_local
from jaxgrid.inference.data import Data
from jaxgrid.inference.observations import Part
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: With any leading axes: a value for each step at which the model is read, and for each cell.
Field = Float[np.ndarray, "... steps cells"]
States = Float[np.ndarray, "... steps rows cells"]


def can_be_sighted(system: System, data: Data) -> bool:
    """Whether each key of the data is a row, or a formula of the rows of its own cell."""
    for part in data.parts:
        formula = system.outputs.get(part.key)
        if formula is not None and (not is_local(formula) or part.key in system.keys_without_field):
            return False
    return True


@functools.lru_cache(maxsize=32)
def _slopes_of(formula: Expression) -> dict[Name, Expression]:
    """An output's slope in each name that it reads."""
    leaves: dict[Name, Name] = {}
    plain = evaluate(formula, Scope(lambda name: leaves.setdefault(name, name), plain=as_a_tree))
    return {name: pushed([plain], {id(name): build.ONE})[0] for name in leaves}


class _Slope(NamedTuple):
    """One term of the change in a key's columns: `outer` × the sum of `inner` × a name's change."""

    name: Name
    inner: np.ndarray | float = 1.0
    outer: np.ndarray | float = 1.0


class Sightings:
    """For one path.

    Parameters
    ----------
    problem, data
        The run, and what is observed of it.
    inputs
        The values that the kernel was given.
    records
        What it gave.

    Attributes
    ----------
    due
        The true counts that fall due in each row of the data.
    """

    def __init__(
        self, problem: Problem, data: Data, inputs: values.Inputs, records: np.ndarray
    ) -> None:
        self._problem = problem
        self._system = problem.system
        self._data = data
        self._inputs = inputs
        self._states = records.swapaxes(0, 1)
        self._last_legs = problem.timeline.stops - 1
        true, self._slopes = zip(*map(self._columns_of, data.parts))
        self.due = data.due_by_row(np.concatenate(true, axis=-1))

    def _rows_of(self, name: Name) -> list[int]:
        """The rows of a state that add up to a compartment or a tally."""
        return [self._system.state_keys.index(part) for part in self._system.parts_of(name.name)]

    def _input_of(self, name: Name) -> str:
        """The input that holds a parameter as a leg ends."""
        at_the_end = values.at_the_end(name.name)
        return at_the_end if at_the_end in self._inputs else name.name

    def _read(self, name: Name, states: States, inputs: Mapping[str, np.ndarray]) -> Field:
        """A count or a parameter at each step, or its changes from theirs."""
        if name.kind is not Kind.PARAMETER:
            return total(states[..., row, :] for row in self._rows_of(name))
        given = inputs[self._input_of(name)]
        is_by_leg = self._inputs[self._input_of(name)].ndim == 2
        return given[..., self._last_legs, :] if is_by_leg else given[..., None, :]

    def _value(self, name: Name) -> Field:
        """Any name in an output, at each step."""
        if name.kind is Kind.TIME:
            return self._problem.t0 + self._problem.timeline.pieces.end[self._last_legs, None]
        return self._read(name, self._states, self._inputs)

    def _summed(self, part: Part, field: Field) -> np.ndarray:
        """A field, or anything that broadcasts to one, summed into a key's columns."""
        shape = *field.shape[:-2], len(self._states), self._system.cells.size
        return part.summed(self._system.cells, np.broadcast_to(field, shape))

    def _columns_of(self, part: Part) -> tuple[np.ndarray, list[_Slope]]:
        """A key's true counts at each step, and the terms of their change."""
        formula = self._system.outputs.get(part.key)
        if formula is None:
            name = Name(part.key, Kind.COUNT)
            true = self._summed(part, self._value(name))
            slopes = [_Slope(name)]
        else:
            inside = self._problem.inside > 0
            scope = Scope(self._value)
            true = self._summed(part, np.where(inside, evaluate(formula, scope), 0))
            slopes = []
            for name, slope in _slopes_of(formula).items():
                if name.kind is not Kind.TIME:
                    slopes.append(_Slope(name, np.where(inside, evaluate(slope, scope), 0)))
        if part.key not in self._data.surveyed:
            return true, slopes

        people = [Name(name, Kind.COUNT) for name in filter(is_usable, self._system.counted)]
        everyone = np.maximum(self._summed(part, total(map(self._value, people))), 1e-30)
        share = true / everyone
        slopes = [slope._replace(outer=1 / everyone) for slope in slopes]
        return share, slopes + [_Slope(name, outer=-share / everyone) for name in people]

    def _moving(self, slopes: list[_Slope], inputs: Mapping[str, object]) -> Iterator[_Slope]:
        """The terms of the counts, and of those parameters that are among some inputs."""
        for slope in slopes:
            if slope.name.kind is not Kind.PARAMETER or self._input_of(slope.name) in inputs:
                yield slope

    def changes(
        self, of_states: States, of_inputs: Mapping[str, np.ndarray]
    ) -> Float[np.ndarray, "directions times columns"]:
        """The change in what is `due`, from those in the states and in some inputs."""
        columns = []
        for part, slopes in zip(self._data.parts, self._slopes):
            change = np.zeros((*of_states.shape[:2], part.space.size))
            for name, inner, outer in self._moving(slopes, of_inputs):
                change += outer * self._summed(part, inner * self._read(name, of_states, of_inputs))
            columns.append(change)
        return self._data.due_by_row(np.concatenate(columns, axis=-1))

    def _by_step(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `Data.due_by_row`."""
        if not self._data.looks_back:
            return weights
        steps, shares = self._data.cohorts_by_row()
        by_step = np.zeros((len(weights), len(self._states), weights.shape[-1]))
        by_cohort = shares * weights[:, :, None]
        np.add.at(by_step.swapaxes(0, 1), steps, np.moveaxis(by_cohort, 0, 2))
        return by_step

    def weights(
        self, of_due: Float[np.ndarray, "sums times columns"], inputs: Mapping[str, object]
    ) -> tuple[States, dict[str, np.ndarray]]:
        """The transpose of `changes`: the weights of the states, and of some of the inputs."""
        of_states = np.zeros((len(of_due), *self._states.shape))
        of_inputs = {name: np.zeros((len(of_due), *self._inputs[name].shape)) for name in inputs}
        by_key = self._data.split(self._by_step(of_due))
        for part, slopes in zip(self._data.parts, self._slopes):
            for name, inner, outer in self._moving(slopes, inputs):
                field = inner * part.in_each_cell(self._system.cells, outer * by_key[part.key])
                if name.kind is not Kind.PARAMETER:
                    of_states[:, :, self._rows_of(name)] += field[:, :, None]
                    continue
                own = of_inputs[self._input_of(name)]
                if own.shape[-1] == 1:
                    field = field.sum(axis=-1, keepdims=True)
                if own.ndim == 3:
                    own[:, self._last_legs] += field
                else:
                    own += field.sum(axis=1)
        return of_states, of_inputs
