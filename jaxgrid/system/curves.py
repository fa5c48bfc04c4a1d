"""The form of a law of infectivity, without the values of its constants; and the ready-made forms.

Compiled code depends on a form alone. So a model with other constants compiles nothing.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values

#: The mean of a curve without a closed form is taken over this many individuals.
MEAN_DRAWS = 2**16
#: A gamma law of a whole shape up to this is drawn as a sum of stages, with no rejection loop.
MOST_STAGES = 16


def keywords_of(function: Callable[..., Any], names: Collection[str]) -> list[str]:
    """Those of the names that a function takes."""
    if not names:
        return []
    arguments = inspect.signature(function).parameters
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
        return list(names)
    return [name for name in names if name in arguments]


@dataclasses.dataclass(frozen=True)
class CurveForm:
    """The functions of an `Infectivity`, each of which takes the constants that it names."""

    curve: Callable[..., Any]
    draw: Callable[..., Any] | None
    bound: float
    mean: Callable[..., Any] | None
    #: The names of the constants.
    names: tuple[str, ...] = ()
    #: What a model file calls it, if it is ready-made.
    kind: str | None = None
    #: Whether some constants make a law, and that rule in words.
    admits: Callable[..., Values] | None = None
    rule: str = ""
    #: Over how many individuals its mean is taken, where that has no closed form.
    individuals: int = MEAN_DRAWS

    def is_sound(self, constants: Mapping[str, Numbers]) -> Values:
        """Whether these values make a law. They may be arrays, and may be traced."""
        return True if self.admits is None else self.admits(**constants)

    def require(self, constants: Mapping[str, Values]) -> None:
        """Raise `ValueError` unless they do. Traced values pass, and are checked in the run."""
        if checks.is_traced(constants):
            return
        columns = dict(zip(constants, np.broadcast_arrays(*constants.values())))
        unsound = np.flatnonzero(np.logical_not(self.is_sound(columns)))
        if len(unsound):
            first = unsound[0]
            given = ", ".join(f"{name}={values.flat[first]:g}" for name, values in columns.items())
            raise ValueError(f"Infectivity.{self.kind} needs {self.rule}, not {given}.")


# A latent time, and then a period of infectivity 1.


def _while_infectious(age: Array, length: Array | None, delay: Array, period: Array) -> Array:
    """1 from the end of the latent `delay` for one's own `length`, or for the `period`."""
    return (age >= delay) & (age < delay + (period if length is None else length))


def _gamma_period(key: Array, period: Array, shape: Array) -> Array:
    """One individual's infectious period, gamma with this mean and shape."""

    def by_rejection() -> Array:
        return period * jax.random.gamma(key, shape) / shape

    def by_stages(stages: int) -> Array:
        return period * jax.random.exponential(key, (stages,)).mean()

    def by_some_stages() -> Array:
        waits = jax.random.exponential(key, (MOST_STAGES,))
        return period * jnp.where(jnp.arange(MOST_STAGES) < shape, waits, 0).sum() / shape

    is_staged = (shape % 1 == 0) & (shape <= MOST_STAGES)
    if not checks.is_traced(shape):
        return by_stages(int(shape)) if is_staged else by_rejection()
    way = jnp.where(shape == 1, 0, jnp.where(is_staged, 1, 2))
    return jax.lax.switch(way, [lambda: by_stages(1), by_some_stages, by_rejection])


def _still_infectious(age: Numbers, delay: Values, period: Values, shape: Values) -> Array:
    """The mean curve: the chance that such a period has begun and not ended at an age."""
    return (age >= delay) * gammaincc(shape, jnp.maximum(age - delay, 0) * shape / period)


def _is_a_period(delay: EitherArray, period: EitherArray, shape: Numbers = 1.0) -> Numbers:
    """Whether these can be the constants of such a law."""
    return (delay >= 0) & (period > 0) & (shape > 0)


FIXED_PERIOD = CurveForm(
    _while_infectious,
    draw=None,
    bound=1.0,
    mean=None,
    names=("delay", "period"),
    kind="latent",
    admits=_is_a_period,
    rule="delay >= 0, period > 0 and shape > 0",
)
GAMMA_PERIOD = dataclasses.replace(
    FIXED_PERIOD, draw=_gamma_period, mean=_still_infectious, names=("delay", "period", "shape")
)


# A rise and a fall.


def _triangle(age: Array, stretch: Array | None, peak: Array, end: Array) -> Array:
    """Rises from 0 to 1 at the `peak` and falls to 0 at the `end`, in one's own time."""
    age = age if stretch is None else age / stretch
    return jnp.maximum(jnp.minimum(age / peak, (end - age) / (end - peak)), 0)


def _stretch(key: Array, spread: Array) -> Array:
    """How many times as long as usual one individual's curve lasts."""
    return jax.random.uniform(key, minval=1 - spread, maxval=1 + spread)


def _is_a_hump(peak: EitherArray, end: EitherArray, spread: Numbers = 0.0) -> Numbers:
    """Whether these can be the constants of such a curve."""
    return (peak > 0) & (peak < end) & (spread >= 0) & (spread < 1)


FIXED_HUMP = CurveForm(
    _triangle,
    draw=None,
    bound=1.0,
    mean=None,
    names=("peak", "end"),
    kind="hump",
    admits=_is_a_hump,
    rule="0 < peak < end and 0 <= spread < 1",
)
# It inverts one uniform number, so a few evenly spread individuals give its mean to 1e-6.
STRETCHED_HUMP = dataclasses.replace(
    FIXED_HUMP, draw=_stretch, names=("peak", "end", "spread"), individuals=2**10
)
