"""What every kind of parameter answers, so that no engine need ask which kind it is."""

import abc
import hashlib
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import get
from jaxgrid.model.formula.bound import Interval
from jaxgrid.space import labels
from jaxgrid.space.base import Space


class Breaks(NamedTuple):
    """The times at which a parameter jumps or bends, counted from `t0` and in order."""

    times: Instant
    #: The segment that holds before the first of the times, and after each.
    segments: Values


class Place(NamedTuple):
    """Where in a run a parameter is asked about."""

    t0: Values
    #: Its segment in this piece of the run. None where the run does not stop at its `Breaks`.
    segment: Values
    #: What its `prepared` gave for this run.
    prepared: Any


class Parameter(eqx.Module):
    """A named value of a model. Its array leaves can change without compiling anything.

    Times are counted from `t0`. A value is one number, or a flat array with one for each site.
    """

    #: Whether it changes between its breaks.
    drifts: ClassVar[bool] = False
    #: Whether it changes at its breaks, and does not merely bend there.
    jumps: ClassVar[bool] = False
    #: Whether it is for `@`, and so no number.
    is_matrix: ClassVar[bool] = False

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

    def prepared(self, name: str, t0: Values, span: Values) -> Any:
        """Arrays worked out once for a run of length `span`."""
        return None

    def was_sound(self, prepared: Any) -> Values:
        """False if `prepared` found a fault that it could not raise, being traced."""
        return True

    def for_compiling(self) -> Any:
        """Itself, less what `prepared` and `breaks` have used up, which need not key the code."""
        return self

    def breaks(self, name: str, t0: Values, span: Values) -> Breaks | None:
        return None

    def at_site(self, place: Place, time: Values, site: Values) -> Values:
        return value_at(self.at(place, time), site)

    def bounds(self, place: Place, begin: Values, end: Values) -> Values | Interval:
        """A range that it is sure to keep to between two times, short of its next break."""
        return self.extent if self.drifts else self.at(place, begin)

    def likely(self, place: Place, begin: Values, end: Values) -> Values | Interval:
        """The range that it seems to take there, which may be narrower: it sets steps."""
        return self.bounds(place, begin, end)

    def is_calm(self, place: Place, begin: Values, end: Values) -> Values:
        """Whether a few looks between two times see all that it does."""
        return True

    def keeps_its_word(self, value: Values) -> Values:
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


def flat(values: Values) -> Values:
    """One number as it is, and a field with its sites along one axis."""
    values = checks.namespace(values).asarray(values, float)
    return values.ravel() if values.ndim else values


def value_at(values: Values | Interval, site: Values) -> Values:
    """A number, or a field's value at one site."""
    return jax.tree.map(lambda x: get(x, site) if jnp.ndim(x) else x, values)


def extent_of(values: Values) -> Interval:
    xp = checks.namespace(values)
    return Interval(xp.min(values), xp.max(values))


def described(values: Values) -> Any:
    """A few numbers as they are, and many as their shape, sum and hash."""
    array = np.asarray(values, "<f8")
    if array.size <= 16:
        return array.tolist()
    digest = hashlib.sha256(array.tobytes()).hexdigest()
    return {"shape": array.shape, "sum": float(array.sum()), "sha256": digest}


def as_field(
    name: str, value: Any, space: Space, *, averaged: bool = False, signed: bool = False
) -> Values:
    """One number, or an array of the space's shape that is zero outside the domain."""
    if callable(value):
        with jax.ensure_compile_time_eval():
            value = space.average(value) if averaged else value(*space.coordinates)
    values = checks.as_numbers(name, labels.in_order(name, value, space.names))
    if values.shape not in ((), space.shape):
        raise ValueError(
            f"{name} must be one number or an array of the space's shape {space.shape}, "
            f"not of shape {values.shape}."
        )
    if values.shape:
        values = checks.namespace(values).where(space.inside, values, 0)
    return (checks.finite if signed else checks.non_negative)(name, values)
