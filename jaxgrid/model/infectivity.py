"""Infectivity that changes with the age of infection, and differs between individuals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.functions import fingerprint, traced_shape

# The mean of a curve without a closed form is taken over this many individuals.
MEAN_DRAWS = 2**16


@functools.cache
def _stratified_keys() -> np.ndarray:
    """Keys whose `jax.random.uniform` values fall one in each of `MEAN_DRAWS` equal bins.

    They are a fair sample for any `draw`, and a nearly exact one where it inverts one uniform.
    """
    with jax.ensure_compile_time_eval():
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 20 * MEAN_DRAWS)
        bins = np.asarray(jax.vmap(jax.random.uniform)(keys) * MEAN_DRAWS).astype(int)
        chosen = np.arange(MEAN_DRAWS)
        chosen[bins] = np.arange(len(bins))
        return np.asarray(jax.random.key_data(keys))[chosen]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mean_and_range(
    law: "Infectivity", computes: str, ages: Array, keys: Array
) -> tuple[Array, Array, Array]:
    traits = jax.vmap(law.traits)(keys)

    def at(age: Array) -> tuple[Array, Array, Array]:
        values = jax.vmap(law.at, (None, 0), axis_size=len(keys))(age, traits)
        return values.mean(), values.min(), values.max()

    return jax.lax.map(at, ages)


@dataclasses.dataclass(frozen=True)
class Infectivity:
    """The law of an individual's infectivity λ as a function of the time since infection.

    Parameters
    ----------
    curve
        `curve(age, traits)` gives one individual's λ, written with `jax.numpy`.
    draw
        `draw(key)` gives one individual's traits. Without it everyone has the same curve.
    bound
        No curve exceeds this.
    mean
        `mean(age)`, the mean of λ, where it has a closed form. Otherwise it is estimated from
        65,536 individuals.

    Examples
    --------
    >>> until_recovery = Infectivity(
    ...     lambda age, period: age < period, draw=lambda key: 4 * jax.random.exponential(key)
    ... )
    >>> until_recovery.mean_at(np.array([4.0])).round(3).tolist() == [round(np.exp(-1), 3)]
    True
    """

    curve: Callable[[Any, Any], Any]
    draw: Callable[[Any], Any] | None = None
    bound: float = 1.0
    mean: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        checks.instance("curve", self.curve, Callable, "a function curve(age, traits)")
        checks.instance("draw", self.draw, Callable | None, "a function draw(key) or None")
        object.__setattr__(self, "bound", float(checks.positive("bound", self.bound)))
        key = np.zeros(2, np.uint32)
        shape = traced_shape("curve and draw", lambda k: self.at(0.0 * k[0], self.traits(k)), key)
        if shape.shape != ():
            raise ValueError(f"curve must give one number for one age, not shape {shape.shape}.")

    @property
    def sampled(self) -> bool:
        """Whether the mean curve has to be estimated."""
        return self.draw is not None and self.mean is None

    def traits(self, key: Array) -> Any:
        """One individual's traits, from two random words."""
        if self.draw is None:
            return None
        return self.draw(jax.random.wrap_key_data(key, impl="threefry2x32"))

    def at(self, age: Any, traits: Any) -> Float[Array, ""]:
        """One individual's λ."""
        return jnp.asarray(self.curve(age, traits), float)

    def allows(self, value: Any) -> Any:
        """Whether `value` lies between zero and the bound, give or take float32 rounding."""
        return (value >= 0) & (value <= (1 + 1e-5) * self.bound)

    def mean_at(self, ages: np.ndarray) -> np.ndarray:
        """The mean of λ at each age. A curve that passes its bound is refused."""
        packed = np.asarray(ages, np.float64).tobytes()
        mean, low, high = _looked_at(self, self.computes(), packed)
        if self.mean is not None:
            with jax.core.eval_context():
                mean = np.asarray(self.mean(np.frombuffer(packed))) + np.zeros(len(mean))
        for values in (low, high, mean):
            for k in np.flatnonzero(~self.allows(values))[:1]:
                raise ValueError(
                    f"The infectivity is {values[k]:g} at age {np.ravel(ages)[k]:g}, outside 0 to "
                    f"its bound {self.bound:g}. Raise Infectivity's bound, or mend the curve."
                )
        return mean.astype(np.float64)

    def computes(self) -> str:
        """A hash of what `curve` and `draw` compute now."""
        key = np.zeros(2, np.uint32)
        return fingerprint("curve and draw", lambda a, k: self.at(a, self.traits(k)), 0.0, key)

    def check(self, span: float) -> None:
        """Look at a few individuals up to the age `span`, and refuse a broken bound at once."""
        dataclasses.replace(self, mean=np.zeros_like).mean_at(span * np.linspace(0, 1, 257) ** 2)

    @classmethod
    def constant(cls, period: float, shape: float = 1.0) -> "Infectivity":
        """λ = 1 for a gamma-distributed time of mean `period`.

        `shape=1` is the exponential period of `sir`, and `shape=inf` a fixed one.
        """
        return cls.latent(0.0, period, shape)

    @staticmethod
    @functools.cache
    def latent(delay: float, period: float, shape: float = 1.0) -> "Infectivity":
        """λ = 0 for the fixed time `delay`, then 1 for a period as in `constant`."""
        checks.non_negative("delay", delay)
        checks.positive("period", period)

        def curve(age: Any, length: Any) -> Any:
            return (age >= delay) & (age < delay + (period if length is None else length))

        if shape == np.inf:
            return Infectivity(curve)
        checks.positive("shape", shape)

        def draw(key: Array) -> Array:
            if shape == int(shape) and shape <= 16:  # a sum of stages needs no rejection loop
                return period * jax.random.exponential(key, (int(shape),)).mean()
            return period * jax.random.gamma(key, shape) / shape

        def mean(age: Any) -> Any:
            return (age >= delay) * gammaincc(shape, jnp.maximum(age - delay, 0) * shape / period)

        return Infectivity(curve, draw, mean=mean)

    @staticmethod
    @functools.cache
    def hump(peak: float, end: float, spread: float = 0.0) -> "Infectivity":
        """λ rises linearly from 0 to 1 at age `peak`, and falls to 0 at `end`: an area of end / 2.

        Each individual's time runs slower by a factor uniform on 1 ± `spread`.
        """
        if not 0 < peak < end < np.inf or not 0 <= spread < 1:
            raise ValueError(
                f"hump needs 0 < peak < end and 0 <= spread < 1, not {peak}, {end} and {spread}."
            )

        def curve(age: Any, stretch: Any) -> Any:
            age = age if stretch is None else age / stretch
            return jnp.maximum(jnp.minimum(age / peak, (end - age) / (end - peak)), 0)

        def draw(key: Array) -> Array:
            return jax.random.uniform(key, minval=1 - spread, maxval=1 + spread)

        return Infectivity(curve, draw if spread else None)


@functools.lru_cache(maxsize=32)
def _looked_at(law: Infectivity, computes: str, packed_ages: bytes) -> tuple[np.ndarray, ...]:
    """The mean, least and greatest λ at each age, over a sample of individuals."""
    ages = np.frombuffer(packed_ages).astype(checks.real_type())
    keys = _stratified_keys() if law.sampled else np.arange(256, dtype=np.uint32).reshape(-1, 2)
    with jax.core.eval_context():
        return tuple(map(np.asarray, _mean_and_range(law, computes, ages, keys)))
