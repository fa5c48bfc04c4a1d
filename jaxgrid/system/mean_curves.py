"""The mean curves of infectivity, tabulated by age for the renewal equation, the leap and R0.

A curve may jump, as at the end of a latent period. Automatic differentiation cannot see a jump
move, and would give zero. So the table's derivative in each constant is a central difference, and
the table is made smooth enough for that by a closer look at the cells in which the curve jumps.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.system.infectivity import Infectivity

#: The cells of a table, which are narrower at young ages; fewer where the mean is sampled.
CELLS = 2**16
SAMPLED_CELLS = 2**12
#: So many cells, in which the curve bends most, are each looked at in so many places.
ROUGH_CELLS = 16
CLOSER_LOOKS = 64
#: The step of a central difference, as a share of the constant.
STEP = 0.01

NO_SECOND_DERIVATIVE = (
    "There is no second derivative in a constant of an infectivity curve. Take a finite "
    "difference of jax.grad."
)


class MeanCurve(NamedTuple):
    """One law's table. It holds NaN if a traced constant takes a curve past its bound."""

    #: The oldest age.
    span: Values
    #: The area under the curve from each cell's edge on: small where the curve is, so precise.
    tail: Float[Array, " edges"]
    #: The curve at the ages that were asked for.
    heights: Float[Values, " ages"]

    def area(self, young: Numbers, old: Array) -> Array:
        """The area under the curve between two ages."""

        def tail(age: Numbers) -> Array:
            place = (len(self.tail) - 1) * jnp.sqrt(jnp.clip(age / self.span, 1e-20, 1))
            return jax.scipy.ndimage.map_coordinates(self.tail, [place], order=1, mode="nearest")

        return tail(young) - tail(old)


def _tail_areas(means_at: Callable[[Values], Values], edges: EitherArray) -> Values:
    """By the midpoint rule, in NumPy or in JAX."""
    xp = jnp if isinstance(edges, jax.Array) else np
    widths = xp.diff(edges)
    means = means_at(edges[:-1] + widths / 2)
    bends = xp.abs(xp.diff(xp.pad(means, 1, mode="edge"), 2)) * widths
    rough = xp.argpartition(-bends, ROUGH_CELLS)[:ROUGH_CELLS]
    places = (np.arange(CLOSER_LOOKS) + 0.5) / CLOSER_LOOKS
    closer_ages = edges[rough, None] + widths[rough, None] * places
    closer = means_at(closer_ages.ravel()).reshape(closer_ages.shape).mean(axis=1)
    if xp is np:
        means[rough] = closer
    else:
        means = means.at[rough].set(closer)
    return xp.append(xp.cumsum((means * widths)[::-1])[::-1], 0)


def mean_curve(law: Infectivity, span: Values, ages: Values) -> MeanCurve:
    """Tabulate a law up to the age `span`, and at some `ages`. Any of these may be traced.

    It has a derivative in the law's constants alone.
    """
    shares = np.linspace(0, 1, (SAMPLED_CELLS if law.sampled else CELLS) + 1) ** 2
    if not checks.is_traced(law.params, span, ages):
        heights = law.mean_at(ages) if len(ages) else np.zeros(0)
        return MeanCurve(np.float64(span), _tail_areas(law.mean_at, span * shares), heights)
    moving = {name: x for name, x in law.params.items() if checks.is_traced(x)}
    fixed = {name: x for name, x in law.params.items() if name not in moving}
    form = law.form

    @jax.custom_jvp
    def table(params: Mapping[str, Array], span: Array, ages: Array) -> tuple[Array, Array]:
        means_at = Infectivity.of(form, fixed | dict(params)).means
        heights = means_at(ages) if len(ages) else ages
        return _tail_areas(means_at, span * jnp.asarray(shares, float)), heights

    def derivative(primals: tuple, tangents: tuple) -> tuple:
        params, span, ages = without_derivative(primals, NO_SECOND_DERIVATIVE)
        values = table(params, span, ages)
        changes = [jnp.zeros_like(value) for value in values]
        for name, tangent in tangents[0].items():
            if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                continue
            low, high = _neighbours(params[name], span)
            tables = jax.lax.map(
                lambda x, name=name: table(params | {name: x}, span, ages), jnp.stack([low, high])
            )
            for k, (below, above) in enumerate(tables):
                changes[k] += (above - below) / (high - low) * tangent
        return values, tuple(changes)

    table.defjvp(derivative, symbolic_zeros=True)
    span, ages = jax.lax.stop_gradient((jnp.asarray(span, float), jnp.asarray(ages, float)))
    moving = {name: jnp.asarray(x, float) for name, x in moving.items()}
    return MeanCurve(span, *table(moving, span, ages))


def _neighbours(value: Array, span: Array) -> tuple[Array, Array]:
    """The ends of a central difference. At zero, which may be a bound, it looks forward only."""
    step = STEP * jnp.abs(value)
    return value - step, value + jnp.where(value == 0, STEP * jnp.minimum(1, span / 100), step)


def lifetime_of(law: Infectivity) -> Numbers:
    """An age by which a mean curve has ended, or inf if it never does."""
    ages = np.geomspace(1e-6, 1e7, 600)
    xp = checks.namespace(law.params)
    means: Values
    if xp is np:
        means = law.mean_at(ages)
    else:
        means = Infectivity.of(law.form, jax.lax.stop_gradient(law.params)).means(jnp.asarray(ages))
    mass = means * ages
    matters = (mass >= 1e-7 * mass.max()) & (mass > 0)
    last = xp.max(xp.where(matters, np.arange(len(ages)), 0))
    return xp.append(ages[1:], np.inf)[last]
