"""Parameters of which each replica has its own value, kept in `State.latent`."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model.formula.bound import Interval
from jaxgrid.model.parameters.base import (
    Parameter,
    Place,
    as_field,
    described,
    extent_of,
    flat,
    has_axis,
)
from jaxgrid.space.base import Space

#: By default a walk's logarithm gains at most this variance between two of its steps.
WALK_VARIANCE = 0.1


def _spacing(every: Any) -> float:
    if checks.is_traced(every):
        raise TypeError("every must be known, not traced: it decides where a run stops.")
    return float(checks.positive("every", every))


class Latent(Parameter):
    """It is renewed at t0, t0 + `every`, and so on."""

    jumps: ClassVar[bool] = True
    is_latent: ClassVar[bool] = True
    #: Whether it moves by chance, and not with the counts.
    wanders: ClassVar[bool] = False
    every: float = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def first(self) -> Values:
        """Its value until a replica has one, flat."""

    @property
    def conditions(self) -> dict[str, str]:
        """The formulas that it follows, by their role."""
        return {}

    def at(self, place: Place, time: Values) -> Values:
        return self.first if place.prepared is None else place.prepared

    def for_compiling(self) -> "Latent":
        return self.replacing(every=None)


class Switch(Latent):
    """A parameter that is 0 or 1, and follows each replica's own state.

    It is 0 at first. At t0, t0 + `every`, ... it turns 1 where the formula `on` holds, and 0 where
    `off` does; where both hold it is 0. A formula of a site's own counts gives each site and group
    a switch, and one of `total(...)` gives one for all.

    Examples
    --------
    >>> lockdown = Switch(on="total(I) > 500", off="total(I) < 100", every=7)
    """

    on: str = eqx.field(static=True)
    off: str = eqx.field(static=True)

    def __init__(self, on: str, off: str, every: float = 1.0) -> None:
        for name, source in (("on", on), ("off", off)):
            checks.instance(f"Switch's {name}", source, str, 'a formula such as "I > 100"')
        self.on, self.off, self.every = on, off, _spacing(every)

    def laid_on(self, name: str, space: Space, signed: bool) -> "Switch":
        return self

    @property
    def first(self) -> Values:
        return np.float64(0)

    @property
    def conditions(self) -> dict[str, str]:
        return {"on": self.on, "off": self.off}

    def described(self) -> dict[str, Any]:
        return self.conditions | {"every": self.every}

    @property
    def is_field(self) -> bool:
        return False  # the model knows, from what its formulas read

    @property
    def extent(self) -> Interval:
        return Interval(np.float64(0), np.float64(1))


class RandomWalk(Latent):
    """A parameter whose logarithm is a Brownian motion from `start`.

    Each replica has one walk, or one for each site where `start` is a field. The limits hold it at
    `start`. In a fit, `"beta"` is the start and `"beta.volatility"` the other.

    Parameters
    ----------
    volatility
        The standard deviation of the logarithm after one unit of time.
    every
        The walk is drawn at each output and at least this often. In between, the rates hold the
        geometric mean of its two ends. By default 1, halved until the logarithm's variance over it
        is at most 0.1.

    Examples
    --------
    >>> drifting = RandomWalk(0.4, volatility=0.05)
    """

    wanders: ClassVar[bool] = True
    start: Values
    volatility: Values

    def __init__(self, start: Any, volatility: float, *, every: float | None = None) -> None:
        self.start, self.volatility = start, checks.non_negative("volatility", volatility)
        if self.volatility.shape:
            raise ValueError(f"volatility must be one number, not {checks.brief(volatility)}.")
        if every is None:
            variance = 0 if checks.is_traced(volatility) else self.volatility**2
            every = 2.0 ** -math.ceil(math.log2(max(variance / WALK_VARIANCE, 1)))
        self.every = _spacing(every)

    def laid_on(self, name: str, space: Space, signed: bool) -> "RandomWalk":
        return self.replacing(start=as_field(f"{name}'s start", self.start, space))

    @property
    def first(self) -> Values:
        return flat(self.start)

    def half_step(self, normal: Array, length: Values) -> Array:
        """The factor by which it moves in each half of a span of time."""
        return jnp.exp(self.volatility * jnp.sqrt(length) * normal / 2)

    def differs_along(self, axis: str, space: Space) -> bool:
        return has_axis(np.ndim(self.start), axis, space)

    def described(self) -> dict[str, Any]:
        numbers = {"start": described(self.start), "volatility": described(self.volatility)}
        return numbers | {"every": self.every}

    @property
    def is_field(self) -> bool:
        return np.ndim(self.start) > 0

    @property
    def extent(self) -> Interval:
        """Where it starts. No engine takes this for a bound: it holds still within a piece."""
        return extent_of(self.start)

    @property
    def fittable(self) -> Values:
        return self.start

    def fitted(self, numbers: Values) -> "RandomWalk":
        return self.replacing(start=numbers)

    def brief(self) -> str:
        if self.is_field or checks.is_traced(self):
            return "<RandomWalk>"
        return f"RandomWalk({self.start:g}, {self.volatility:g})"
