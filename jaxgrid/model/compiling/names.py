"""The trees that a model's parameters, compartments and formulas become."""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgrid.core.dates import NO_EPOCH
from jaxgrid.formula.tree import Call, Formula, Kind, Name, Number
from jaxgrid.model.flows import Flows
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.by import By
from jaxgrid.model.parameters.constant import Constant, as_parameter
from jaxgrid.model.parameters.latent import Latent
from jaxgrid.model.parameters.matrix import Matrix
from jaxgrid.model.parameters.schedule import Matrices, Schedule
from jaxgrid.model.parameters.series import Series
from jaxgrid.model.parameters.table import Timetable
from jaxgrid.model.parameters.varying import Varying
from jaxgrid.space.base import Space
from jaxgrid.space.coupling import Pairs
from jaxgrid.table import expressions as node
from jaxgrid.table.expressions import Expression
from jaxgrid.table.on_host import shape_of_cells

#: Gives a parameter's values the shape in which trees read them.
Shaping = Callable[[ArrayLike], np.ndarray]


def opaque(function: Callable[..., ArrayLike], *operands: Expression) -> Expression:
    """A node that calls the user's Python, which may use `jax.numpy`, in float64."""

    def in_float64(*values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(function(*values), np.float64)

    return node.Opaque(in_float64, operands)


def _by_cell(cells: Space, field: ArrayLike) -> np.ndarray:
    """A field, which may lack its last axes of groups, in the shape of a tree's value."""
    values = np.asarray(field, np.float64)
    if not values.ndim:
        return values
    groups = values.shape[len(cells.base.shape) :]
    left_out = len(cells.strata) - len(groups)
    return values.reshape(cells.base.size, *groups, *[1] * left_out)


def _pairs_of(matrix: Matrix) -> Pairs:
    """A matrix's entries in the order of its values, each from its row to its column."""
    if matrix.rows is None:
        rows, columns = np.indices((matrix.sites, matrix.sites)).reshape(2, -1)
        return Pairs(matrix.sites, rows, columns)
    return Pairs(matrix.sites, np.asarray(matrix.rows), np.asarray(matrix.columns))


class Vocabulary:
    """Gives the tree for each of a model's names, and collects the arrays that those trees read.

    Parameters
    ----------
    model
        With times in the place of any dates.
    places
        The place of each variable, by its name.
    """

    def __init__(self, model: Flows, places: Mapping[str, int]) -> None:
        self.model = model
        self.places = places
        self.shape = shape_of_cells(model.cells)
        self.arrays: list[np.ndarray] = []
        self._parameters: dict[str, Expression] = {}

    def stored(self, values: ArrayLike) -> node.Stored:
        """Keep an array in the system, and give the node that reads it."""
        self.arrays.append(np.array(values, np.float64))
        return node.Stored(len(self.arrays) - 1)

    def count(self, compartments: Sequence[str]) -> Expression:
        """How many are in some compartments or stages together."""
        return node.added([node.CountOf(self.places[name]) for name in compartments])

    @functools.cached_property
    def inside(self) -> Expression:
        """1 at the sites of the domain, and 0 outside its mask."""
        return self.stored(_by_cell(self.model.cells, self.model.space.inside))

    # Parameters.

    def parameter(self, name: str) -> Expression:
        """A parameter's value at the time. One of the model's `tables` keeps its own shape."""
        if name not in self._parameters:
            self._parameters[name] = self._tree_of(name, self.model.parameters[name])
        return self._parameters[name]

    def _tree_of(self, name: str, parameter: Parameter) -> Expression:
        """That of a whole parameter, or of one group's part of it."""
        is_table = name in self.model.tables or parameter.is_matrix
        shaped: Shaping = np.asarray if is_table else functools.partial(_by_cell, self.model.cells)
        match parameter:
            case Constant():
                return self.stored(shaped(parameter.value))
            case Matrix():
                return self.stored(np.ravel(parameter.values))
            case Schedule():
                return node.Stepwise(*self._points_of(parameter, shaped), parameter.period)
            case Series():
                return node.Interpolated(*self._points_of(parameter, shaped))
            case By():
                return self._by_group(name, parameter)
            case Latent():
                return node.Held(name, self.stored(self._first_of(parameter)))
            case Varying(fn=function):
                return opaque(lambda time: shaped(function(time)), node.Time())
        raise ValueError(
            f"{name} is a {type(parameter).__name__} of your own, which has no place in a table. "
            "Write it as a formula of t, or as a jg.Varying."
        )

    def _points_of(self, timetable: Timetable, shaped: Shaping) -> tuple[node.Stored, node.Stored]:
        """A timetable's times, and its values with a first axis of those."""
        if timetable.dated:
            raise ValueError(NO_EPOCH.format(f"A {type(timetable).__name__}"))
        values = [shaped(value) for value in np.asarray(timetable.values)]
        return self.stored(timetable.times), self.stored(values)

    def _by_group(self, name: str, parameter: By) -> Expression:
        """Each group's own value, which may be a parameter of any kind."""
        members = []
        for group, value in zip(parameter.groups or (), parameter.values):
            members.append(self._tree_of(f"{name}[{group}]", as_parameter(value)))
        return node.ByGroup(self.model.groups.index(parameter.axis), tuple(members))

    def _first_of(self, latent: Latent) -> np.ndarray:
        """A switch's or a walk's first value, which is one number or flat, as a tree's value."""
        first = np.asarray(latent.first)
        if not first.ndim:
            return first
        return first.repeat(self.model.cells.size // first.size).reshape(self.shape)

    # Formulas.

    def formula(self, formula: Formula, rows_of: int | None = None) -> Expression:
        """A formula with each name replaced by what it stands for.

        Parameters
        ----------
        formula
            Resolved, and with its definitions written out.
        rows_of
            For a formula of contacts, their axis. A value by group then scales that group's row.
        """
        match formula:
            case Number(value):
                return node.Literal(value)
            case Name(kind=Kind.TIME):
                return node.Time()
            case Name(name, Kind.PARAMETER):
                if rows_of is None or name in self.model.tables:
                    return self.parameter(name)
                return node.ByRow(rows_of, self.parameter(name))
            case Name(name):
                return self.count([name])
            case Call("@", (Name(name), operand)):
                return self._product(name, self.formula(operand))
        operands = [self.formula(operand, rows_of) for operand in formula.operands]
        return node.operation(formula.operation, *operands)

    def _product(self, name: str, operand: Expression) -> Expression:
        """`matrix @ operand`, for the parameter of that name."""
        matrix = self.model.parameters[name]
        if isinstance(matrix, Matrices):
            matrix = matrix.pattern
        assert isinstance(matrix, Matrix)
        weights = self.parameter(name)
        return node.SumOverSites(_pairs_of(matrix), weights, operand, is_transposed=True)
