"""Rates: numbers, fields, and the two ways of changing in time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.space.base import Space


class Schedule(eqx.Module):
    """A rate that jumps: `values[k]` holds from `times[k]` on.

    Each value is a number, an array of the space's shape or a function of the coordinates.
    The first time must not lie after `t0`.

    Examples
    --------
    >>> lockdown = Schedule([0, 20, 50], [0.5, 0.15, 0.4])
    """

    times: Values
    values: Values

    def __init__(self, times: Any, values: Any) -> None:
        self.times = increasing("Schedule times", times)
        if np.isscalar(values) or getattr(values, "ndim", 1) == 0 or len(values) != len(self.times):
            raise ValueError(
                f"Schedule needs one value for each of its {len(self.times)} times, "
                f"not {checks.brief(values)}."
            )
        for value in values:
            if not callable(value) and np.ndim(value) == 0:
                checks.non_negative("Schedule values", value)
        self.values = values


class Varying(eqx.Module):
    """A rate `fn(t)` that changes smoothly and never exceeds `bound`.

    `fn` is written with `jax.numpy` and gives a number or an array of the space's shape.

    Examples
    --------
    >>> seasons = Varying(lambda t: 0.4 + 0.1 * jnp.cos(2 * jnp.pi * t / 365), bound=0.5)
    """

    fn: Callable[[Any], Any] = eqx.field(static=True)
    bound: Values

    def __init__(self, fn: Callable[[Any], Any], bound: float) -> None:
        checks.instance("Varying's fn", fn, Callable, "a function of time")
        self.fn = fn
        self.bound = checks.positive("Varying's bound", bound)

    def allows(self, value: Any) -> Any:
        """Whether `value` lies between zero and the bound, give or take float32 rounding."""
        return (value >= -1e-6 * self.bound) & (value <= (1 + 1e-6) * self.bound)


Rate = ArrayLike | list[Any] | Callable[..., Any] | Schedule | Varying


def increasing(name: str, times: Any) -> Values:
    """Times that are finite and strictly increasing."""
    values = checks.as_numbers(name, times)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"{name} must be a list of times, not an array of shape {values.shape}.")
    if not checks.is_traced(values):
        checks.require(name, values, np.isfinite(values), "finite")
        checks.require(name, values, np.diff(values, prepend=-np.inf) > 0, "strictly increasing")
    return values


def traced_shape(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that a user's function returns, or a message where JAX cannot trace it."""
    try:
        return jax.eval_shape(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: use jnp.cos for np.cos or math.cos, "
            "and jnp.where for if."
        ) from error


def as_field(name: str, value: Any, space: Space, *, averaged: bool = False) -> Values:
    """One number, or an array of the space's shape that is zero outside the domain."""
    if callable(value):
        with jax.ensure_compile_time_eval():
            value = space.average(value) if averaged else value(*space.coordinates)
    values = checks.as_numbers(name, value)
    if values.shape not in ((), space.shape):
        raise ValueError(
            f"{name} must be one number or an array of the space's shape {space.shape}, "
            f"not of shape {values.shape}."
        )
    if values.shape:
        values = checks.namespace(values).where(space.inside, values, 0)
    return checks.non_negative(name, values)


def as_rate(name: str, rate: Any, space: Space) -> Any:
    """A rate in the form that a model keeps: functions of position become arrays."""
    if isinstance(rate, Schedule):
        values = [as_field(f"{name}[{k}]", value, space) for k, value in enumerate(rate.values)]
        xp = checks.namespace(values)
        return Schedule(rate.times, xp.stack(xp.broadcast_arrays(*values)))
    if isinstance(rate, Varying):
        shape = traced_shape(f"{name}'s fn", lambda t: jnp.asarray(rate.fn(t)), 0.0).shape
        as_field(f"{name}'s fn(t)", np.zeros(shape), space)
        return rate
    return as_field(name, rate, space)


def amounts(rate: Any) -> Any:
    """A rate without a Schedule's times: every leaf of the result is a value of the rate."""
    return rate.values if isinstance(rate, Schedule) else rate


def is_field(rate: Any) -> bool:
    """Whether a rate that a model keeps differs from site to site."""
    if isinstance(rate, Varying):
        return jax.eval_shape(lambda t: jnp.asarray(rate.fn(t)), 0.0).shape != ()
    return np.ndim(rate.values[0] if isinstance(rate, Schedule) else rate) > 0
