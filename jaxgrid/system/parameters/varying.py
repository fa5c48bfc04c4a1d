"""A parameter that is the user's own function of time.

Nothing is known of the function but its values. So before a run it is looked at on a fine mesh of
times, to check its bound and to find where it changes quickly. Steps are then short there alone.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence, get
from jaxgrid.core.functions import Frozen, traced_shape
from jaxgrid.formula.bound import Interval, hull
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import Parameter, Place, as_field, described, flat, has_axis

# The mesh has this many cells: fewer for a field, down to the least, to keep the looks affordable.
MOST_CELLS = 2**18
LEAST_CELLS = 2**14
MOST_VALUES = 2**24
# A smooth step lets the function change by half of its peak, or kink by a 64th of it.
CHANGES = 2
KINKS = 64


class Findings(NamedTuple):
    """What the looks found."""

    function: Frozen
    #: The time between two looks.
    spacing: Values
    #: The smooth steps needed up to each look.
    steps: Float[Values, " looks"]
    #: False where a traced function was seen to pass its bound.
    within_bound: Values


def _largest_row(x: Array) -> Array:
    """`x.max(axis=0)` by halves, which XLA's CPU does many times faster."""
    while len(x) > 1:
        half = -(-len(x) // 2)
        x = jnp.maximum(x[:half], x[-half:])
    return x[0]


@functools.partial(jax.jit, static_argnums=3)
def _looks(function: Frozen, t0: Array, spacing: Array, cells: int) -> tuple[Array, ...]:
    """For each look the least and the greatest value, the largest change and the largest kink."""
    block = int(np.clip(2**16 // function.shapes.size, 4, 2**12))
    block = 1 << (block.bit_length() - 1)

    def look(first: Array) -> tuple[Array, ...]:
        ts = t0 + spacing * jnp.maximum(first + jnp.arange(-1, block + 1), 0)
        # Times last, so that taking the extremes over the sites runs in vector registers.
        values = fence(lambda: jax.vmap(function, out_axes=-1)(ts).reshape(-1, len(ts)))()
        before = values[:, :-2]
        own = values[:, 1:-1]
        after = values[:, 2:]
        change = after - own
        rows = -own, own, abs(change), abs(change - (own - before))
        least, *others = (_largest_row(x) for x in rows)
        return -least, *others

    return tuple(x.ravel() for x in lax.map(look, jnp.arange(0, cells, block)))


def program_hash(function: Callable[..., Any], *arguments: Any) -> dict[str, str]:
    """A function by what it computes, constants included, in the form that stores record."""
    program = jax.jit(lambda *args: function(*args)).lower(*arguments).as_text()
    return {"function": hashlib.sha256(program.encode()).hexdigest()}


class Varying(Parameter):
    """A parameter `fn(t)` that never exceeds `bound`.

    `fn` is written with `jax.numpy` and gives a number or an array of the space's shape. Inside a
    formula it may be negative, down to `-bound`.

    Parameters
    ----------
    fn
        A function of the time.
    bound
        A number that it never exceeds. A run reports it if that is broken.

    Examples
    --------
    >>> seasons = Varying(lambda t: 0.4 + 0.1 * jnp.cos(2 * jnp.pi * t / 365), bound=0.5)
    """

    drifts: ClassVar[bool] = True
    fn: Callable[[Any], Any] = eqx.field(static=True)
    bound: Values
    #: Both are settled by the model that takes it.
    signed: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, fn: Callable[[Any], Any], bound: float) -> None:
        checks.instance("Varying's fn", fn, Callable, "a function of time")
        self.fn = fn
        self.signed = False
        self.shape = ()
        self.bound = checks.positive("Varying's bound", bound)

    def _value(self, t: Array) -> Array:
        """The user's function at a time."""
        return jnp.asarray(self.fn(t), float)

    def laid_on(self, name: str, space: Space, signed: bool) -> "Varying":
        shape = traced_shape(f"{name}'s fn", self._value, 0.0).shape
        as_field(f"{name}'s fn(t)", np.zeros(shape), space)
        return self.replacing(signed=signed, shape=shape)

    def differs_along(self, axis: str, space: Space) -> bool:
        return has_axis(len(self.shape), axis, space)

    def for_compiling(self) -> "Varying":
        return self.replacing(fn=None)  # the survey has it, frozen

    def described(self) -> Description:
        return program_hash(self.fn, 0.0) | {"bound": described(self.bound)}

    @property
    def is_field(self) -> bool:
        return self.shape != ()

    @property
    def extent(self) -> Interval:
        return Interval(self.bound * -float(self.signed), self.bound)

    def allows(self, value: Numbers) -> Values:
        """Whether `value` keeps to the bound, give or take float32 rounding."""
        return (value >= self.extent.low - 1e-6 * self.bound) & (value <= (1 + 1e-6) * self.bound)

    def keeps_its_word(self, value: Array) -> Array:
        return jnp.all(self.allows(value))

    def prepared(self, name: str, t0: Values, span: Numbers) -> Findings:
        time = jax.ShapeDtypeStruct((), checks.real_type())
        function = Frozen(f"{name}'s fn", self._value, time)
        cells = int(
            np.clip(MOST_VALUES >> math.prod(self.shape).bit_length(), LEAST_CELLS, MOST_CELLS)
        )
        traced = checks.is_traced(function, t0, span)
        xp = jnp if traced else np
        # A power of two, so that a somewhat longer run looks at the same times.
        spacing = 2 ** xp.ceil(xp.log2(xp.maximum(span, 1e-20) * (1 + 1e-5) / (cells - 1)))
        with contextlib.nullcontext() if traced else jax.core.eval_context():
            arguments = (
                lax.stop_gradient((function, t0, spacing)) if traced else (function, t0, spacing)
            )
            looks = _looks(*arguments, cells)
        low, high, changes, kinks = looks if traced else jax.device_get(looks)
        during = spacing * np.arange(cells) <= span
        kept = self.allows(low) & self.allows(high) | ~during
        if not checks.is_traced(kept) and not kept.all():
            k = np.argmin(kept)
            outside = high[k] if self.allows(low[k]) else low[k]
            raise ValueError(
                f"{name} is {outside:g} at t = {t0 + spacing * k:g}, outside "
                f"{self.extent.low + 0:g} to its bound {self.bound:g}. Raise the Varying's bound, "
                "or repair its function."
            )
        peak = xp.max(xp.where(during, xp.maximum(high, -low), 0))
        # Rounding of the time itself looks like kinks, where the looks are as close as its floats.
        resolved = spacing > 2.0**-18 * abs(t0)
        demand = (CHANGES * changes + KINKS * kinks * resolved) / xp.maximum(peak, 1e-30)
        demand = xp.where(during & xp.isfinite(demand), demand, 0)
        steps = xp.cumsum(xp.pad(demand, (1, 0)).astype(float))
        spacing = lax.stop_gradient(spacing) if traced else spacing
        return Findings(function, spacing, steps, kept.all())

    def at(self, place: Place, time: Numbers) -> Values:
        return flat(place.prepared.function(jnp.asarray(place.t0 + time, checks.real_type())))

    def on_host(self, name: str, time: float) -> Values:
        return flat(self.fn(np.float64(time)))

    def at_site(self, place: Place, time: Array, site: Array) -> Values:
        if not self.is_field:
            return self.at(place, time)
        return place.prepared.function.element(
            site, jnp.asarray(place.t0 + time, checks.real_type())
        )

    def likely(self, place: Place, begin: Numbers, end: Numbers) -> Interval:
        return hull(jnp, *(self.at(place, time) for time in (begin, (begin + end) / 2, end)))

    def is_calm(self, place: Place, begin: Numbers, end: Numbers) -> Array:
        survey: Findings = place.prepared
        steps = jnp.asarray(survey.steps)

        def needed_by(time: Numbers) -> tuple[Array, Array]:
            cell = jnp.clip(jnp.floor(time / survey.spacing), 0, len(steps) - 2)
            before, after = (get(steps, cell.astype(jnp.int32) + k) for k in (0, 1))
            return before, (after - before) * jnp.minimum(time / survey.spacing - cell, 1)

        (whole, part) = needed_by(begin)
        (later_whole, later_part) = needed_by(end)
        return (later_whole - whole) + (later_part - part) <= 1

    def was_sound(self, prepared: Findings) -> Values:
        return prepared.within_bound
