"""What every kind of parameter answers, so that no engine need ask which kind it is."""

import abc
import hashlib
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import get
from jaxgrid.core.pytrees import Module
from jaxgrid.formula.bound import Interval
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import spread
from jaxgrid.space.well_mixed import Entries


class Breaks(NamedTuple):
    """The times at which a parameter jumps or bends, counted from `t0` and in order."""

    times: Instant
    #: The segment that holds before the first of the times, and after each.
    segments: EitherArray


class Place(NamedTuple):
    """Where in a run a parameter is asked about."""

    t0: Values
    #: Its segment in this piece of the run. None where the run does not stop at its `Breaks`.
    segment: Values
    #: What its `prepared` gave for this run. For a latent one, the replica's value, if it has one.
    prepared: Any


class Parameter(Module):
    """A named value of a model. Its array leaves can change without compiling anything.

    Times are counted from `t0`. A value is one number, or a flat array with one for each site.
    """

    #: Whether it changes between its breaks.
    drifts: ClassVar[bool] = False
    #: Whether it changes at its breaks, and does not merely bend there.
    jumps: ClassVar[bool] = False
    #: Whether it is for `@`, and so no number.
    is_matrix: ClassVar[bool] = False
    #: Whether each replica has a value of its own.
    is_latent: ClassVar[bool] = False

    @abc.abstractmethod
    def laid_on(self, name: str, space: Space, signed: bool) -> Any:
        """What a model keeps of it, once checked. Only if `signed` may it be negative."""

    @abc.abstractmethod
    def at(self, place: Place, time: Values) -> Values:
        """Its value."""

    @abc.abstractmethod
    def described(self) -> Any:
        """JSON values that tell it from any other, for a store."""

    @property
    @abc.abstractmethod
    def is_field(self) -> bool:
        """Whether it differs from site to site."""

    @property
    @abc.abstractmethod
    def extent(self) -> Interval:
        """Two numbers between which it always lies."""

    @property
    def throughout(self) -> Any:
        """What stands for it in a bound that holds for the whole run."""
        return self.extent

    def parts(self, name: str) -> dict[str, "Parameter"]:
        """The parameters that it is made of, each with breaks and a place of its own."""
        return {name: self}

    def joined(self, name: str, answers: Mapping[str, Values], cells: int) -> Values:
        """Its value in each cell, from the values of its parts."""
        if self.is_matrix:
            return answers[name]
        return jax.tree.map(lambda x: spread(x, cells), answers[name])

    def differs_along(self, axis: str, space: Space) -> bool:
        """Whether it may differ between the groups of an axis."""
        return False

    def as_array(self, name: str, space: Space, **options: bool) -> Values:
        """Where a plain number or field is needed, as in a start."""
        raise TypeError(f"{name} must be a number or an array, not a {type(self).__name__}.")

    def prepared(self, name: str, t0: Numbers, span: Numbers) -> PyTree:
        """Arrays worked out once for a run of length `span`."""
        return None

    def was_sound(self, prepared: PyTree) -> Values:
        """False if `prepared` found a fault that it could not raise, being traced."""
        return True

    def for_compiling(self) -> Any:
        """Itself, less what `prepared` and `breaks` have used up, which need not key the code."""
        return self

    def breaks(self, name: str, t0: Numbers, span: Numbers) -> Breaks | None:
        """The times in a run at which it jumps or bends, or None if it never does."""
        return None

    def on_host(self, name: str, time: float) -> Values:
        """Its value at one time on the model's own clock, outside any run."""
        breaks = self.breaks(name, np.float64(time), 0.0)
        segment = None
        if breaks is not None:
            passed = np.sum(breaks.times.high + breaks.times.low <= 0)
            segment = breaks.segments[passed]
        # Times count from the start of a run, which here is time 0.
        origin = np.float64(0)
        return self.at(Place(origin, segment, self.prepared(name, origin, time)), time)

    def at_site(self, place: Place, time: Array, site: Array) -> Values:
        """Its value at one site, for a kind that can spare the work of the others."""
        return value_at(self.at(place, time), site)

    def bounds(self, place: Place, begin: Numbers, end: Numbers) -> Values | Interval:
        """A range that it is sure to keep to between two times, short of its next break."""
        return self.extent if self.drifts else self.at(place, begin)

    def likely(self, place: Place, begin: Numbers, end: Numbers) -> Values | Interval:
        """The range that it seems to take there, which may be narrower: it sets steps."""
        return self.bounds(place, begin, end)

    def is_calm(self, place: Place, begin: Numbers, end: Numbers) -> Values:
        """Whether a few looks between two times see all that it does."""
        return True

    def keeps_its_word(self, value: Array) -> Values:
        """Whether a value lies within what the user promised of it."""
        return True

    @property
    def fittable(self) -> Values | None:
        """The numbers that a fit may change."""
        return None

    @property
    def is_indexed(self) -> bool:
        """Whether `name[k]` picks one entry along the first axis of `fittable`."""
        return False

    def fitted(self, numbers: Values) -> Any:
        """What the model keeps, with these in the place of `fittable`."""
        raise NotImplementedError

    def replacing(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked again."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def brief(self) -> str:
        """For a model's `repr`."""
        return f"<{type(self).__name__}>"


def in_cells(
    parameters: Mapping[str, Parameter],
    answers: Mapping[str, Values],
    cells: Space,
    tables: Mapping[str, Space],
) -> dict[str, Values]:
    """Each parameter as one number or one for each cell, from the `answers` of its parts.

    One of the `tables` has a value for each of its entries instead.
    """
    if not cells.strata:
        return dict(answers)
    joined = {}
    for name, parameter in parameters.items():
        joined[name] = parameter.joined(name, answers, tables.get(name, cells).size)
    return joined


def flat(values: Numbers) -> Values:
    """One number as it is, and a field with its sites along one axis."""
    values = checks.namespace(values).asarray(values, float)
    return values.ravel() if values.ndim else values


def value_at(values: Values | Interval, site: Array) -> Array:
    """A number, or a field's value at one site."""

    def at_the_site(end: Array) -> Array:
        return get(end, site) if jnp.ndim(end) else end

    return jax.tree.map(at_the_site, values)


def extent_of(values: Numbers) -> Interval:
    """The interval from the least of some values to the greatest."""
    xp = checks.namespace(values)
    return Interval(xp.min(values), xp.max(values))


def described(values: Numbers) -> Any:
    """A few numbers as they are, and many as their shape, sum and hash."""
    array = np.asarray(values, "<f8")
    if array.size <= 16:
        return array.tolist()
    digest = hashlib.sha256(array.tobytes()).hexdigest()
    return {"shape": array.shape, "sum": float(array.sum()), "sha256": digest}


def as_field(
    name: str, value: object, space: Space, *, averaged: bool = False, signed: bool = False
) -> EitherArray:
    """One number, or an array of the space's shape that is zero outside the domain.

    The last axes of groups may be left out, where it is the same in those groups.
    """
    base = space.base
    if isinstance(value, Parameter):
        return value.as_array(name, space, averaged=averaged, signed=signed)
    if callable(value):
        with jax.ensure_compile_time_eval():
            value = base.average(value) if averaged else value(*base.coordinates)
    if isinstance(space, Entries) and len(space.shape) == 2:
        value = labels.kept(name, labels.as_frame(value))
        axes = labels.axis_labels(value)
        value = checks.as_numbers(name, value)
        value = labels.square_in_order(name, value, axes, space.names, "group")
    values = checks.as_numbers(name, labels.on_space(name, value, space))
    if values.ndim and (
        values.ndim < len(base.shape) or values.shape != space.shape[: values.ndim]
    ):
        hint = " For one value a group, use jg.By." if space.strata else ""
        whose = "" if isinstance(space, Entries) else "the space's "
        raise ValueError(
            f"{name} must be one number or an array of {whose}shape {space.shape}, "
            f"not of shape {values.shape}.{hint}"
        )
    if values.shape:
        inside = base.inside.reshape(base.shape + (1,) * (values.ndim - len(base.shape)))
        values = checks.namespace(values).where(inside, values, 0)
    return checks.of_sign(name, values, signed)


def widened(field: Values, shape: tuple[int, ...]) -> Values:
    """What `as_field` gave, with the axes that it left out."""
    if isinstance(field, np.ndarray) and field.shape == shape:
        return field
    xp = checks.namespace(field)
    last = (1,) * (len(shape) - np.ndim(field))
    return xp.broadcast_to(xp.reshape(field, np.shape(field) + last), shape)


def has_axis(ndim: int, axis: str, space: Space) -> bool:
    """Whether a field of so many dimensions has an axis of groups."""
    return ndim > space.dims.index(axis)
