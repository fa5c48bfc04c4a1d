"""What a `Schedule` and a `Series` share: a value for each of a list of times."""

from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant, since
from jaxgrid.core.dates import NO_EPOCH, Times, in_days
from jaxgrid.formula.bound import Interval
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import (
    Parameter,
    as_field,
    described,
    extent_of,
    has_axis,
    widened,
)

Tree = TypeVar("Tree")


def _rounding_of(times: Values) -> np.ndarray:
    """What some times lose on becoming float32. Traced ones have lost it already."""
    known = np.zeros(len(times)) if checks.is_traced(times) else times
    return known - known.astype(np.float32)


class Timetable(Parameter):
    """A parameter that is given by its values at a list of times."""

    times: Values
    values: Values
    #: What the times lose on becoming float32, as they do when the model is an argument of `jit`.
    rounding: EitherArray
    #: Which of the times are still dates, in days since 1970. Empty if none is.
    dated: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, times: Times, values: Any) -> None:
        kind = type(self).__name__
        values = labels.rows_first(values)
        times, were_dates = in_days(f"{kind} times", times)
        # Numbers and dates together can be put in order only once time 0 has a date.
        is_mixed = were_dates.any() and not were_dates.all()
        check = checks.finite if is_mixed else checks.increasing
        self.times = check(f"{kind} times", times)
        self.dated = tuple(were_dates.tolist()) if were_dates.any() else ()
        if np.isscalar(values) or getattr(values, "ndim", 1) == 0 or len(values) != len(self.times):
            raise ValueError(
                f"{kind} needs one value for each of its {len(self.times)} times, "
                f"not {checks.brief(values)}."
            )
        # A table's columns may be sites. A Series's labels are times.
        is_series = hasattr(values, "to_numpy") and values.ndim == 1
        if isinstance(values, list | tuple):
            values = [labels.kept(f"{kind} values", value) for value in values]
        self.values = values.to_numpy() if is_series else values
        self.rounding = _rounding_of(self.times)

    def with_times(self, times: Values) -> Self:
        """A copy with other times, which are numbers."""
        times = checks.increasing(f"{type(self).__name__} times", times)
        return self.replacing(times=times, rounding=_rounding_of(times), dated=())

    def counted_from(self, epoch: float | None) -> Self:
        """A copy in which each date is the days since the `epoch`, if there is one."""
        if epoch is None or not self.dated:
            return self
        return self.with_times(self.times - epoch * np.array(self.dated))

    def laid_on(self, name: str, space: Space, signed: bool) -> "Timetable":
        if getattr(self.values, "ndim", 0) == 1 and self.values.dtype != object:
            return self.fitted(checks.of_sign(name, self.values, signed))
        given = self.values
        if labels.is_frame(given) or labels.is_xarray(given):
            given = np.asarray(labels.on_space(name, given, space, rows=True))
        rows = [
            as_field(f"{name}[{k}]", value, space, signed=signed) for k, value in enumerate(given)
        ]
        shape = max(map(np.shape, rows), key=len)
        return self.fitted(checks.namespace(rows).stack([widened(row, shape) for row in rows]))

    def differs_along(self, axis: str, space: Space) -> bool:
        return has_axis(np.ndim(self.values) - 1, axis, space)

    def times_since(self, t0: Numbers) -> Instant:
        """Its times counted from `t0`, to the precision of two floats."""
        if self.dated:
            raise ValueError(NO_EPOCH.format(f"A {type(self).__name__}"))
        times = self.times
        if times.dtype != jnp.float32:
            return since(t0, Instant.of(times))
        if checks.is_traced(self.rounding):
            return since(t0, Instant(times, lax.stop_gradient(self.rounding)))
        return since(t0, Instant(times, np.asarray(self.rounding, float)))

    def row(self, index: Values) -> Values:
        """One of the values, flat."""
        values = checks.namespace(self.values, index).asarray(self.values, float)
        return values.reshape(len(values), -1)[index] if self.is_field else values[index]

    def described(self) -> Description:
        return {"times": described(self.times), "values": described(self.values)}

    @property
    def is_field(self) -> bool:
        return np.ndim(self.values) > 1

    @property
    def extent(self) -> Interval:
        return extent_of(self.values)

    @property
    def fittable(self) -> Values:
        return self.values

    @property
    def is_indexed(self) -> bool:
        return True

    def fitted(self, numbers: EitherArray) -> "Timetable":
        return self.replacing(values=numbers)


def with_dates_counted_from(epoch: float | None, values: Tree) -> Tree:
    """Parameters, or anything that holds some, with each date as the days since the `epoch`."""

    def counted(part: object) -> object:
        return part.counted_from(epoch) if isinstance(part, Timetable) else part

    return jax.tree.map(counted, values, is_leaf=lambda part: isinstance(part, Timetable))
