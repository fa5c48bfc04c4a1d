"""Checks on what users pass in. They run on the host, before anything compiles."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxgrid.core import resources
from jaxgrid.core.arrays import EitherArray, Numbers

# A NumPy array where the value is known, a JAX tracer inside the user's `jit`, `vmap` or `grad`.
Values = Any
#: Asking what memory is free takes longer than filling so many bytes.
TRIFLING_BYTES = 2**21
#: The usual types of leaf, which need no closer look.
_KNOWN = {np.ndarray, np.float64, np.int64, float, int, bool}


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value the host cannot look at."""
    kinds = set(map(type, jax.tree_util.tree_leaves(trees)))
    return not kinds <= _KNOWN and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def namespace(*trees: PyTree) -> Any:
    """NumPy, with its float64, where every value is known; `jax.numpy` otherwise."""
    return jnp if is_traced(*trees) else np


def real_type() -> Any:
    """The floating type that JAX is set to compute in."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def brief(value: object) -> str:
    """A value's `repr`, short enough for one line of a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def as_numbers(name: str, value: object) -> Values:
    """A float64 copy of `value`, with NaN where it is masked, or the tracer that it is."""
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            array = np.array(array, dtype=np.float64)
            return np.where(value.mask, np.nan, array) if np.ma.isMaskedArray(value) else array
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a number or an array of numbers, not {brief(value)}.")


def unmasked(value: object) -> Any:
    """Zero where an array is masked, as a raster is where nobody lives. Any other value stays."""
    return value.filled(0) if np.ma.isMaskedArray(value) else value


def require(name: str, values: Values, good: Numbers, rule: str) -> None:
    """Name the first entry of `values` that is not `good`."""
    if np.asarray(good).all():
        return
    index = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
    place = ""
    if len(index) == 1:
        place = f" at index {index[0]}"
    elif index:
        place = f" at index {index}"
    raise ValueError(f"{name} must be {rule}, but is {values[index]:.10g}{place}.")


def finite(name: str, value: object) -> Values:
    """Numbers of either sign that are finite, in float32 too."""
    values = as_numbers(name, value)
    if not is_traced(values):
        require(name, values, np.abs(values) <= np.finfo(np.float32).max, "finite")
    return values


def increasing(name: str, times: object) -> Values:
    """Times that are finite and strictly increasing."""
    values = as_numbers(name, times)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"{name} must be a list of times, not an array of shape {values.shape}.")
    if not is_traced(values):
        require(name, values, np.isfinite(values), "finite")
        require(
            name, values, np.concatenate([[True], values[1:] > values[:-1]]), "strictly increasing"
        )
    return values


def non_negative(name: str, value: object) -> Values:
    """Numbers that are finite, in float32 too, and not negative."""
    values = as_numbers(name, value)
    if not is_traced(values):
        good = (values >= 0) & (values <= np.finfo(np.float32).max)
        require(name, values, good, "finite and not negative")
    return values


def of_sign(name: str, value: object, is_signed: bool) -> Values:
    """Finite numbers, which may be negative only if they are `is_signed`."""
    return finite(name, value) if is_signed else non_negative(name, value)


def positive(name: str, value: object) -> EitherArray:
    """One finite number above zero."""
    values = as_numbers(name, value)
    if values.shape != ():
        raise ValueError(f"{name} must be one number, not an array of shape {values.shape}.")
    if not is_traced(values):
        require(name, values, np.isfinite(values) & (values > 0), "finite and above zero")
    return values


def whole(name: str, value: Any, least: int = 1) -> int:
    """One integer, at least `least`."""
    is_scalar_array = isinstance(value, np.ndarray | jax.Array) and value.shape == ()
    if is_scalar_array and jnp.issubdtype(value.dtype, jnp.integer) and not is_traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {brief(value)}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def tails_of(level: float) -> np.ndarray:
    """The levels of the quantiles at the two ends of an interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return np.array([1 - level, 1 + level]) / 2


def flag(name: str, value: object) -> bool:
    """True or False. Anything else is refused, since a list or "no" would count as True."""
    is_zero_or_one = isinstance(value, numbers.Integral) and value in (0, 1)
    if not (value is None or is_zero_or_one or isinstance(value, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {brief(value)}.")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an unknown name, and suggest the nearest known one."""
    if isinstance(value, str) and value in choices:
        return
    near = difflib.get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, list(choices)[:20])) + (", ..." if len(choices) > 20 else "")
    raise ValueError(f"{name}: {brief(value)} is not one of {listed}.{hint}")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    ours = ("jaxgrid", "equinox")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def instance(name: str, value: object, kind: Any, example: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {brief(value)}.")


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes of results where this process has less to spare."""
    if size < TRIFLING_BYTES:
        return
    free = resources.free_memory()
    if size > free:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free. {remedy}"
        )
