"""Infectivity that changes with the age of infection, and differs between individuals."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.functions import fingerprint, traced_shape
from jaxgrid.system import curves
from jaxgrid.system.curves import MEAN_DRAWS, CurveForm, keywords_of

#: What the constants of the two laws of a model are named after: that of later cases, and that of
#: those who are infected at the start, where it is another.
ROLES = ("infectivity", "initial_infectivity")
#: So many individuals are looked at for a broken bound, where the mean has a closed form.
LOOKS = 128
ANY_KEY = np.zeros(2, np.uint32)


def stratified_keys() -> np.ndarray:
    """Keys whose `jax.random.uniform` values fall one in each of `MEAN_DRAWS` equal bins.

    They are a fair sample for any `draw`, and a nearly exact one where it inverts one uniform.
    """
    return _stratified_keys(checks.real_type())


@functools.cache
def _stratified_keys(precision: type) -> np.ndarray:
    """A key gives another uniform number at each precision."""
    with jax.ensure_compile_time_eval():
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 20 * MEAN_DRAWS)
        bins = np.asarray(jax.vmap(jax.random.uniform)(keys) * MEAN_DRAWS).astype(int)
        chosen = np.arange(MEAN_DRAWS)
        chosen[bins] = np.arange(len(bins))
        return np.asarray(jax.random.key_data(keys))[chosen]


def _one_number(name: str, value: Numbers) -> EitherArray:
    """A constant of a curve, checked to be one finite number."""
    number = checks.finite(name, value)
    if np.ndim(number):
        raise ValueError(f"{name} must be one number, not an array of shape {np.shape(number)}.")
    return number


@dataclasses.dataclass(frozen=True, init=False, eq=False)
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
    **params
        Constants, for whichever of the three functions take them as keywords. Each becomes a
        parameter of the model, such as `"infectivity.period"`, which can be changed, varied,
        differentiated and fitted.

    Examples
    --------
    >>> until_recovery = Infectivity(
    ...     lambda age, length: age < length,
    ...     draw=lambda key, period: period * jax.random.exponential(key),
    ...     period=4.0,
    ... )
    >>> until_recovery.mean_at(np.array([4.0])).round(3).tolist() == [round(np.exp(-1), 3)]
    True
    """

    #: These three have the constants' values in place.
    curve: Callable[..., Any]
    draw: Callable[..., Any] | None = None
    bound: float = 1.0
    mean: Callable[..., Any] | None = None
    form: CurveForm = dataclasses.field(init=False, repr=False)
    params: Mapping[str, Values] = dataclasses.field(init=False)

    def __init__(
        self,
        curve: Callable[..., Any],
        draw: Callable[..., Any] | None = None,
        bound: float = 1.0,
        mean: Callable[..., Any] | None = None,
        **params: Values,
    ) -> None:
        checks.instance("curve", curve, Callable, "a function curve(age, traits)")
        checks.instance("draw", draw, Callable | None, "a function draw(key) or None")
        checks.instance("mean", mean, Callable | None, "a function mean(age) or None")
        functions = [function for function in (curve, draw, mean) if function is not None]
        for name in params:
            if not any(name in keywords_of(function, params) for function in functions):
                raise TypeError(f"None of Infectivity's curve, draw and mean takes {name!r}.")
        form = CurveForm(curve, draw, float(checks.positive("bound", bound)), mean, tuple(params))
        self._take(form, {name: _one_number(name, value) for name, value in params.items()})
        result = traced_shape("curve and draw", self._of_anyone(), self.params, 0.0, ANY_KEY)
        if result.shape != ():
            raise ValueError(f"curve must give one number for one age, not shape {result.shape}.")
        if params and mean is not None:
            traced_shape("mean", lambda p: self.of(form, p).means(jnp.ones(2)), self.params)

    def _take(self, form: CurveForm, params: Mapping[str, Numbers]) -> None:
        """Become the law of a form with these constants."""
        known = {}
        for name, value in params.items():
            known[name] = value if checks.is_traced(value) else float(value)

        def with_constants(function: Callable[..., Any] | None) -> Callable[..., Any] | None:
            if function is None or not known:
                return function
            own = {name: known[name] for name in keywords_of(function, known)}
            return functools.partial(function, **own)

        vars(self).update(
            curve=with_constants(form.curve),
            draw=with_constants(form.draw),
            bound=form.bound,
            mean=with_constants(form.mean),
            form=form,
            params=known,
        )

    @classmethod
    def of(cls, form: CurveForm, params: Mapping[str, Values]) -> "Infectivity":
        """A form with these values of its constants, which are not checked."""
        law = object.__new__(cls)
        law._take(form, params)
        return law

    @classmethod
    def _ready_made(cls, form: CurveForm, **given: Values) -> "Infectivity":
        """One of the built-in laws, with its constants checked."""
        params = {name: _one_number(name, given[name]) for name in form.names}
        form.require(params)
        return cls.of(form, params)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Infectivity) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        """What two laws must share to be equal."""
        values = [self.params[name] for name in self.form.names]
        key: list[object] = [self.form]
        for value in values:
            key.append(id(value) if checks.is_traced(value) else value)
        return tuple(key)

    @property
    def sampled(self) -> bool:
        """Whether the mean curve has to be estimated."""
        return self.draw is not None and self.mean is None

    def traits(self, key: Array) -> PyTree:
        """One individual's traits, from two random words."""
        if self.draw is None:
            return None
        return self.draw(jax.random.wrap_key_data(key, impl="threefry2x32"))

    def at(self, age: Array, traits: PyTree) -> Float[Array, ""]:
        """One individual's λ."""
        return jnp.asarray(self.curve(age, traits), float)

    def _of_anyone(self) -> Callable[[Mapping[str, Values], Values, Array], Array]:
        """λ as a function of the constants, the age and an individual's two random words."""

        def infectivity(params: Mapping[str, Array], age: Array, key: Array) -> Array:
            law = self.of(self.form, params)
            return law.at(age, law.traits(key))

        return infectivity

    def allows(self, value: EitherArray) -> Values:
        """Whether `value` lies between zero and the bound, give or take float32 rounding."""
        return (value >= 0) & (value <= (1 + 1e-5) * self.bound)

    def means(self, ages: Float[Array, " ages"]) -> Float[Array, " ages"]:
        """The mean of λ at each age, in compiled code. It is NaN where a curve passes its bound."""
        if self.mean is not None:
            mean = low = high = jnp.asarray(self.mean(ages), float) + jnp.zeros_like(ages)
        else:
            mean, low, high = _mean_and_range(self.form, self.computes(), self.params, ages)
        return jnp.where(self.allows(low) & self.allows(high), mean, jnp.nan)

    def mean_at(self, ages: np.ndarray) -> np.ndarray:
        """The mean of λ at each age. A curve that passes its bound is refused."""
        packed = np.asarray(ages, np.float64).tobytes()
        mean, low, high = _looked_at(self, self.computes(), packed)
        if self.mean is not None:
            with jax.core.eval_context():
                mean = np.asarray(self.mean(np.frombuffer(packed))) + np.zeros(len(mean))
        for values in (low, high, mean):
            outside = np.flatnonzero(~self.allows(values))
            if len(outside):
                raise ValueError(
                    f"The infectivity is {values[outside[0]]:g} at age "
                    f"{np.ravel(ages)[outside[0]]:g}, outside 0 to its bound {self.bound:g}. Raise "
                    "Infectivity's bound, or mend the curve."
                )
        return mean.astype(np.float64)

    def computes(self) -> str:
        """A hash of what `curve` and `draw` compute now, whatever the values of the keywords."""
        if self.form.kind is not None:
            return self.form.kind
        arguments = dict.fromkeys(self.params, 1.0), 0.0, ANY_KEY
        if checks.is_traced(jax.make_jaxpr(self._of_anyone())(*arguments).consts):
            raise TypeError(
                "A constant of the infectivity curve is traced, and is no keyword of it. Pass it "
                "as one, as in Infectivity(lambda age, _, period: age < period, period=period)."
            )
        return fingerprint("curve and draw", self._of_anyone(), *arguments)

    def check(self, span: float) -> None:
        """Look at a few individuals up to the age `span`, and refuse a broken bound at once."""
        if not checks.is_traced(self.params) and self.form.kind is None:
            without_a_mean = dataclasses.replace(self.form, mean=np.zeros_like)
            self.of(without_a_mean, self.params).mean_at(span * np.linspace(0, 1, 257) ** 2)

    @classmethod
    def constant(cls, period: float, shape: float = 1.0) -> "Infectivity":
        """λ = 1 for a gamma-distributed time: `latent` with no delay."""
        return cls.latent(0.0, period, shape)

    @classmethod
    def latent(cls, delay: float, period: float, shape: float = 1.0) -> "Infectivity":
        """λ = 0 for a fixed time, and then 1 for a gamma-distributed one.

        Parameters
        ----------
        delay
            The latent period.
        period
            The mean of the infectious period.
        shape
            Its gamma law's shape. 1 is the exponential period of `sir`, and `inf` a fixed one.
        """
        is_fixed = not checks.is_traced(shape) and np.all(shape == np.inf)
        form = curves.FIXED_PERIOD if is_fixed else curves.GAMMA_PERIOD
        return cls._ready_made(form, delay=delay, period=period, shape=shape)

    @classmethod
    def hump(cls, peak: float, end: float, spread: float = 0.0) -> "Infectivity":
        """λ rises linearly from 0 to 1, and falls back to 0: an area of end / 2.

        Parameters
        ----------
        peak, end
            The ages at which it is 1, and 0 again.
        spread
            Each individual's time runs slower by a factor uniform on 1 ± `spread`.
        """
        is_fixed = not checks.is_traced(spread) and np.all(spread == 0)
        form = curves.FIXED_HUMP if is_fixed else curves.STRETCHED_HUMP
        return cls._ready_made(form, peak=peak, end=end, spread=spread)


def _sample_of(form: CurveForm) -> np.ndarray:
    """The random words of the individuals whose curves are looked at."""
    if form.draw is None:
        return ANY_KEY[None]
    if form.mean is not None:
        return np.arange(2 * LOOKS, dtype=np.uint32).reshape(-1, 2)
    every = MEAN_DRAWS // form.individuals
    return stratified_keys()[every // 2 :: every]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mean_and_range(
    form: CurveForm, computes: str, params: Mapping[str, Array], ages: Array
) -> tuple[Array, Array, Array]:
    """The mean, least and greatest λ at each age, over a sample of individuals."""
    law = Infectivity.of(form, params)
    keys = _sample_of(form)
    traits = jax.vmap(law.traits)(jnp.asarray(keys))

    def at(age: Array) -> tuple[Array, Array, Array]:
        values = jax.vmap(law.at, (None, 0), axis_size=len(keys))(age, traits)
        return values.mean(), values.min(), values.max()

    return jax.vmap(at)(ages) if len(keys) == 1 else jax.lax.map(at, ages)


@functools.lru_cache(maxsize=32)
def _looked_at(law: Infectivity, computes: str, packed_ages: bytes) -> tuple[np.ndarray, ...]:
    """A law's curves at some ages, worked out on the host and remembered."""
    ages = np.frombuffer(packed_ages).astype(checks.real_type())
    if law.form.kind is not None and law.mean is not None:  # which is known to keep its bound
        return (np.zeros(len(ages)),) * 3
    with jax.core.eval_context():
        return tuple(map(np.asarray, _mean_and_range(law.form, computes, law.params, ages)))
