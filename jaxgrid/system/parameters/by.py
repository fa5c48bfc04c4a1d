"""A value for each group."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import Interval, hull
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import Parameter, Place, as_field, described, extent_of, widened
from jaxgrid.system.parameters.constant import as_parameter


class By(Parameter):
    """One value for each group of an axis that `Model.stratify` added.

    Each may be anything that a parameter may be, another `By` included. A dict or a pandas Series
    is matched to the groups by label. It also serves in a start, and as a `Schedule`'s value.

    Parameters
    ----------
    axis
        The axis's name.
    values
        One for each group, as a list in order or a mapping by name.

    Examples
    --------
    >>> recovery = By("age", [0.3, 0.25, 0.2])
    >>> first_cases = By("age", {"child": 0, "adult": 10, "old": 0})
    """

    axis: str = eqx.field(static=True)
    #: An array where all are plain numbers, and otherwise a list.
    values: Any
    groups: tuple[Any, ...] | None = eqx.field(static=True)
    #: Once it is laid on a model, how many cells in a row share a group, and the model's cells.
    stride: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)

    def __init__(self, axis: str, values: Any) -> None:
        checks.instance("By's axis", axis, str, 'the name of an axis, such as "age"')
        self.axis = axis
        self.groups = None
        self.stride = 1
        self.cells = 0
        if labels.is_xarray(values) and values.ndim:
            dim = axis if axis in values.dims else values.dims[0]
            values = values.transpose(dim, ...)
            values = dict(zip(values.indexes[dim], values)) if dim in values.indexes else values
        if hasattr(values, "items"):
            is_numbered = labels.is_default_index(getattr(values, "index", None))
            names, members = zip(*values.items()) if len(values) else ((), ())
            self.groups = None if is_numbered and not labels.is_frame(values) else names
            values = members
        if (
            isinstance(values, str)
            or not hasattr(values, "__len__")
            or not getattr(values, "ndim", 1)
        ):
            raise TypeError(f"By needs one value for each group, not {checks.brief(values)}.")
        values = [labels.kept("By's values", value) for value in values]
        plain = not any(isinstance(x, eqx.Module) or callable(x) or np.ndim(x) for x in values)
        self.values = checks.as_numbers("By's values", values) if plain else values

    @property
    def _is_plain(self) -> bool:
        """Whether its values are one array of numbers, and no parameters of their own."""
        return not isinstance(self.values, list)

    @property
    def _members(self) -> list[Parameter]:
        """Each group's own parameter. There are none if it is plain."""
        return [] if self._is_plain else list(map(as_parameter, self.values))

    def in_order(self, name: str, space: Space) -> Any:
        """Its values in the order of the space's groups, matched by name if they have names."""
        if not space.strata:
            raise ValueError(
                f"{name} is by {self.axis!r}, and the model has no groups. Call "
                f"model.stratify({self.axis!r}, ...) first, and then give it with with_params."
            )
        checks.one_of(f"the axis of {name}", self.axis, space.strata)
        groups = space.strata[self.axis]
        if len(self.values) != len(groups):
            raise ValueError(
                f"{name} must have one value for each of the {len(groups)} groups of "
                f"{self.axis!r}, not {len(self.values)}."
            )
        if self.groups is None:
            return self.values
        order = labels.Directory(groups, "group").order(name, self.groups)
        return self.values[order] if self._is_plain else [self.values[k] for k in order]

    def laid_on(self, name: str, space: Space, signed: bool) -> "By":
        values = self.in_order(name, space)
        groups = space.strata[self.axis]
        if self._is_plain:
            values = checks.of_sign(name, values, signed)
        else:
            values = [
                as_parameter(value).laid_on(f"{name}[{group}]", space, signed)
                for group, value in zip(groups, values)
            ]
            if any(as_parameter(value).is_matrix for value in values):
                raise TypeError(f"{name}: a Matrix cannot differ by group. Multiply it by a By.")
        stride = math.prod(space.shape[space.dims.index(self.axis) + 1 :])
        return self.replacing(values=values, groups=groups, stride=stride, cells=space.size)

    def as_array(self, name: str, space: Space, **options: bool) -> EitherArray:
        fields = [
            widened(as_field(name, value, space, **options), space.shape)
            for value in self.in_order(name, space)
        ]
        xp = checks.namespace(fields)
        axis = space.dims.index(self.axis)
        own = xp.stack([xp.take(x, k, axis) for k, x in enumerate(fields)], axis)
        return xp.where(space.inside, own, 0)

    def _labelled(self, name: str) -> list[tuple[str, Parameter]]:
        """Each member, with the name that messages and the timeline know it by."""
        return [(f"{name}[{g}]", member) for g, member in zip(self.groups or (), self._members)]

    def parts(self, name: str) -> dict[str, Parameter]:
        if self._is_plain:
            return {name: self}
        return {k: v for label, p in self._labelled(name) for k, v in p.parts(label).items()}

    def at(self, place: Place, time: Numbers) -> Values:
        """Where it is plain. Otherwise its parts are asked."""
        values = self.values
        xp = checks.namespace(self.values)
        shape = self.cells // (self.stride * len(values)), len(values), self.stride
        return xp.broadcast_to(xp.asarray(values, float)[:, None], shape).ravel()

    def _in_cells(self, *values: Values) -> EitherArray:
        """One value for each cell, from one value or field for each group."""
        xp = checks.namespace(values)
        shape = -1, len(values), self.stride
        own = [xp.broadcast_to(x, self.cells).reshape(shape)[:, k] for k, x in enumerate(values)]
        return xp.stack(own, axis=1).ravel()

    def joined(self, name: str, answers: Mapping[str, Values], cells: int) -> Values:
        if self._is_plain:
            return answers[name]
        values = [member.joined(label, answers, cells) for label, member in self._labelled(name)]
        if any(isinstance(value, Interval) for value in values):
            values = list(map(Interval.of, values))
        return jax.tree.map(self._in_cells, *values)

    def differs_along(self, axis: str, space: Space) -> bool:
        return axis == self.axis or any(p.differs_along(axis, space) for p in self._members)

    def for_compiling(self) -> "By":
        if self._is_plain:
            return self
        return self.replacing(values=[member.for_compiling() for member in self._members])

    def keeps_its_word(self, value: Values) -> Values:
        rows = value.reshape(-1, len(self.values), self.stride)
        kept = True
        for k, member in enumerate(self._members):
            own = rows[:, k : k + 1].repeat(len(self.values), axis=1).ravel()
            kept = kept & member.keeps_its_word(own)
        return kept

    def described(self) -> Description:
        values = (
            described(self.values) if self._is_plain else [p.described() for p in self._members]
        )
        return {"by": self.axis, "values": values}

    @property
    def drifts(self) -> bool:  # type: ignore[override]
        """Whether any group's value changes between two breaks."""
        return any(member.drifts for member in self._members)

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        """Whether any group's value jumps."""
        return any(member.jumps for member in self._members)

    @property
    def is_field(self) -> bool:
        return any(member.is_field for member in self._members)

    @property
    def extent(self) -> Interval:
        if self._is_plain:
            return extent_of(self.values)
        ends = [end for member in self._members for end in member.extent]
        return hull(checks.namespace(ends), *ends)

    @property
    def fittable(self) -> Values | None:
        if self._is_plain:
            return self.values
        numbers: list[Any] = [member.fittable for member in self._members]
        if any(x is None for x in numbers) or len(set(map(np.shape, numbers))) > 1:
            return None
        return checks.namespace(numbers).stack(numbers)

    @property
    def is_indexed(self) -> bool:
        return True

    def fitted(self, numbers: EitherArray) -> "By":
        if self._is_plain:
            return self.replacing(values=numbers)
        members = [member.fitted(own) for member, own in zip(self._members, numbers)]
        return self.replacing(values=members)

    def brief(self) -> str:
        if self._is_plain and len(self.values) <= 4 and not checks.is_traced(self.values):
            return f"By({self.axis!r}, [{', '.join(f'{x:g}' for x in self.values)}])"
        return f"<By {self.axis}>"
