"""Parameters of which each replica has its own value, kept in `State.latent`."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import Interval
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

#: By default a walk's logarithm gains at most this variance between two of its steps.
WALK_VARIANCE = 0.1
#: And it is drawn back by at most this many e-foldings.
WALK_PULL = 0.5


def _spacing(every: object) -> float:
    """The user's `every`, checked."""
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

    def at(self, place: Place, time: Numbers) -> Values:
        return self.first if place.prepared is None else place.prepared

    def for_compiling(self) -> "Latent":
        return self.replacing(every=None)


class Switch(Latent):
    """A parameter that is 0 or 1, and follows each replica's own state.

    It is 0 at first. At t0, t0 + `every`, ... it turns 1 where the formula `on` holds, and 0 where
    `off` does; where both hold it is 0. A formula of a site's own counts gives each site and group
    a switch, and one of `total(...)` gives one for all.

    Parameters
    ----------
    on, off
        Formulas of the counts, the tallies and the parameters.
    every
        The time between two looks.

    Examples
    --------
    >>> lockdown = Switch(on="total(I) > 500", off="total(I) < 100", every=7)
    """

    on: str = eqx.field(static=True)
    off: str = eqx.field(static=True)
    #: Whether each cell keeps a copy, though its formulas read totals. A filter's blocks need that.
    in_each_cell: bool = eqx.field(static=True)

    def __init__(self, on: str, off: str, every: float = 1.0) -> None:
        for name, source in (("on", on), ("off", off)):
            checks.instance(f"Switch's {name}", source, str, 'a formula such as "I > 100"')
        self.on = on
        self.off = off
        self.every = _spacing(every)
        self.in_each_cell = False

    def laid_on(self, name: str, space: Space, signed: bool) -> "Switch":
        return self

    @property
    def first(self) -> Values:
        return np.float64(0)

    @property
    def conditions(self) -> dict[str, str]:
        return {"on": self.on, "off": self.off}

    def for_compiling(self) -> "Switch":
        return self.replacing(every=None, on="", off="")  # a system has the conditions as rows

    def described(self) -> Description:
        return self.conditions | {"every": self.every}

    @property
    def is_field(self) -> bool:
        return self.in_each_cell  # otherwise the model knows, from what its formulas read

    @property
    def extent(self) -> Interval:
        return Interval(np.float64(0), np.float64(1))


def _one_number(name: str, value: object) -> EitherArray:
    """A constant of a walk, checked to be one number from zero up."""
    number = checks.non_negative(name, value)
    if number.shape:
        raise ValueError(f"{name} must be one number, not {checks.brief(value)}.")
    return number


def _usual_spacing(volatility: EitherArray, reversion: EitherArray) -> float:
    """The longest power of two, up to 1, in which a walk moves and reverts only a little."""
    variance = 0 if checks.is_traced(volatility) else volatility**2
    pull = 0 if checks.is_traced(reversion) else reversion
    return 2.0 ** -math.ceil(math.log2(max(variance / WALK_VARIANCE, pull / WALK_PULL, 1)))


class RandomWalk(Latent):
    """A parameter whose logarithm wanders from `start`: an Ornstein-Uhlenbeck process.

    Each replica has one walk, or one for each site where `start` is a field or the walk has a
    `correlation`. The limits hold it where it begins. In a fit, `"beta"` is the start, and the
    others are `"beta.volatility"`, `"beta.reversion"` and `"beta.correlation"`.

    Parameters
    ----------
    start
        Its value at `t0`: a number, a field or a `By`.
    volatility
        σ. Over a short time h the logarithm takes a normal step of variance σ² h.
    reversion
        The rate κ at which the logarithm is drawn back to that of `start`. Its variance then levels
        off at σ² / 2κ. With none it is a Brownian motion.
    correlation
        That of any two sites' steps, from 0 to 1.
    every
        The walk is drawn at each output and at least this often. In between, the rates hold the
        geometric mean of its two ends. By default 1, halved until σ² `every` is at most 0.1 and
        κ `every` at most 0.5.

    Examples
    --------
    >>> drifting = RandomWalk(0.4, volatility=0.05)
    >>> together = RandomWalk(0.4, volatility=0.05, reversion=1 / 30, correlation=0.8)
    """

    wanders: ClassVar[bool] = True
    #: Its numbers beside the start, each of which can be fitted or varied.
    constants: ClassVar[tuple[str, ...]] = ("volatility", "reversion", "correlation")
    start: Values
    volatility: EitherArray
    reversion: EitherArray
    correlation: EitherArray
    #: Whether it was given a correlation, and so has a walk for each site whatever its start.
    is_correlated: bool = eqx.field(static=True)
    #: How many walks share one number as their start, or 0 where each has its own.
    copies: int = eqx.field(static=True)

    def __init__(
        self,
        start: object,
        volatility: float,
        reversion: float = 0.0,
        correlation: float = 0.0,
        *,
        every: float | None = None,
    ) -> None:
        self.start = start
        self.volatility = _one_number("volatility", volatility)
        self.reversion = _one_number("reversion", reversion)
        self.correlation = _one_number("correlation", correlation)
        if not checks.is_traced(correlation) and correlation > 1:
            raise ValueError(f"correlation must be from 0 to 1, not {correlation:g}.")
        self.is_correlated = checks.is_traced(correlation) or bool(correlation > 0)
        self.copies = 0
        if every is None:
            every = _usual_spacing(self.volatility, self.reversion)
        self.every = _spacing(every)

    def laid_on(self, name: str, space: Space, signed: bool) -> "RandomWalk":
        start = as_field(f"{name}'s start", self.start, space)
        is_shared = self.is_correlated and not np.ndim(start) and bool(space.base.shape)
        return self.replacing(start=start, copies=space.base.size * is_shared)

    @property
    def first(self) -> Values:
        start = flat(self.start)
        if self.copies and not np.ndim(start):
            return checks.namespace(start).broadcast_to(start, self.copies)
        return start

    def correlated(self, own: Array, common: Array) -> Array:
        """Standard normal steps, from independent ones: one for each site, and one for all."""
        return jnp.sqrt(1 - self.correlation) * own + jnp.sqrt(self.correlation) * common

    def half_step(self, normal: Array, length: Numbers, now: Values = None) -> Array:
        """The factor by which it moves in each half of a span of time. The law is exact.

        Parameters
        ----------
        normal
            A standard normal number for each walk.
        length
            The span.
        now
            Its value at the span's beginning, by default its start.
        """
        now = self.first if now is None else now
        pull = self.reversion * length
        # The variance of the step, as a share of a Brownian motion's.
        damping = jnp.where(pull > 1e-6, -jnp.expm1(-2 * pull) / (2 * pull), 1)
        step = self.volatility * jnp.sqrt(length * damping) * normal
        can_revert = (pull > 0) & (now > 0) & (self.first > 0)
        excess = jnp.where(can_revert, jnp.log(now / self.first), 0)
        return jnp.exp((step + jnp.expm1(-pull) * excess) / 2)

    @property
    def has_extras(self) -> bool:
        """Whether it may be more than independent Brownian motions."""
        return self.is_correlated or checks.is_traced(self.reversion) or bool(self.reversion > 0)

    def differs_along(self, axis: str, space: Space) -> bool:
        return has_axis(np.ndim(self.start), axis, space)

    def described(self) -> Description:
        numbers = {"start": described(self.start), "volatility": described(self.volatility)}
        if self.has_extras:
            numbers["reversion"] = described(self.reversion)
            numbers["correlation"] = described(self.correlation)
        return numbers | {"every": self.every}

    @property
    def is_field(self) -> bool:
        return np.ndim(self.start) > 0 or self.copies > 0

    @property
    def extent(self) -> Interval:
        """Where it starts. No engine takes this for a bound: it holds still within a piece."""
        return extent_of(self.start)

    @property
    def fittable(self) -> Values:
        return self.start

    def fitted(self, numbers: EitherArray) -> "RandomWalk":
        return self.replacing(start=numbers)

    def brief(self) -> str:
        if self.is_field or self.has_extras or checks.is_traced(self):
            return "<RandomWalk>"
        return f"RandomWalk({self.start:g}, {self.volatility:g})"
