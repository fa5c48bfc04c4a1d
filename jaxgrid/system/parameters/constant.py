"""A number or a field that holds for the whole run."""

from typing import Any

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import Interval
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import (
    Parameter,
    Place,
    as_field,
    described,
    extent_of,
    flat,
    has_axis,
)


class Constant(Parameter):
    """A model keeps the bare array, since that is what users read from `params`."""

    value: Any

    def laid_on(self, name: str, space: Space, signed: bool) -> EitherArray:
        return as_field(name, self.value, space, signed=signed)

    def at(self, place: Place, time: Numbers) -> Values:
        return flat(self.value)

    def differs_along(self, axis: str, space: Space) -> bool:
        return has_axis(np.ndim(self.value), axis, space)

    def for_compiling(self) -> Values:
        return self.value

    def described(self) -> Any:
        return described(self.value)

    @property
    def is_field(self) -> bool:
        return np.ndim(self.value) > 0

    @property
    def extent(self) -> Interval:
        return extent_of(self.value)

    @property
    def fittable(self) -> Values:
        return self.value

    def fitted(self, numbers: EitherArray) -> Numbers:
        return numbers

    def brief(self) -> str:
        known = not checks.is_traced(self.value) and isinstance(self.value, np.ndarray | jax.Array)
        return (
            f"{self.value:g}" if known and not self.is_field else f"<array {np.shape(self.value)}>"
        )


def as_parameter(value: object) -> Parameter:
    """Anything that a parameter may be, as a `Parameter`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not np.ma.isMaskedArray(value):
        # What a model keeps. Engines ask for it often, and a module's constructor is slow.
        constant = object.__new__(Constant)
        vars(constant)["value"] = value
        return constant
    return value if isinstance(value, Parameter) else Constant(labels.kept("a parameter", value))
