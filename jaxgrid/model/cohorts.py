"""Varying infectivity on a grid of time steps, for the renewal equation and the leap.

Those infected during one step are a cohort. It adds its future infectivity to a table with one
row for each later step and each later output; migration carries the whole table along.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.pace import rough_pace, speed_for_unlike_sites
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece, Steps

MOST_STEPS = 2**14
# Mean curves are tabulated at this many ages, closer together at young ones.
AGES = 2**16


def _tail_areas(law: Infectivity, ages: np.ndarray) -> np.ndarray:
    """The area under the mean curve from each age on: small where the curve is, so precise."""
    every = 16 if law.sampled else 1
    means = law.mean_at((ages[every::every] + ages[:-1:every]) / 2)
    areas = np.repeat(means, every) * np.diff(ages)
    return np.append(np.cumsum(areas[::-1])[::-1], 0)


@jax.jit
def _parts(problem: Problem, steps: Piece, chosen: bool) -> Array:
    """Into how many parts each step should be cut, for sudden rates and for unlike sites."""

    def parts(step: Piece) -> Array:
        scene = problem.scene(problem.initial.expected, problem.likely(step, step.begin, step.end))
        # The cost grows as the square of the steps, so they stop at 1/2000 of the run.
        speed = jnp.minimum(
            speed_for_unlike_sites(problem.model, scene), 2000 / problem.timeline.span
        )
        sudden = ~problem.is_calm(step, step.begin, step.end)
        sudden &= step.length > 64 * problem.finest(step.end)
        return jnp.maximum(0.99 * chosen * speed * step.length, 1 + sudden)

    return jax.lax.map(parts, steps)


class Cohorts(eqx.Module):
    """The steps, and the mean curves tabulated over the ages that they span."""

    steps: Piece
    stops: Values
    span: Values
    tail: Values
    #: The table's rows for one individual infected at the start.
    first_rows: Values

    @classmethod
    def of(cls, problem: Problem, dt: float | None, fineness: float, argument: str) -> "Cohorts":
        """Steps of `dt`, or else of `fineness` over the fastest rate of infection."""
        if checks.is_traced(problem.timeline):
            raise TypeError(
                "With varying infectivity, ts, t0 and a Schedule's times must be known, not "
                "traced; make them outside jit and close over them."
            )
        assert problem.model.infectivity is not None
        later, first = problem.model.infectivity
        span = float(problem.timeline.span) or 1.0
        known, remedy = (
            not checks.is_traced(problem),
            f"Shorten ts, or pass a longer step as {argument}.",
        )
        chosen = dt is None
        if dt is None:
            # Where β is traced its size is unknown: assume that it spans 32 generations.
            pace = rough_pace(problem) * max(later.bound, first.bound) if known else 32 / span
            dt = fineness / max(pace, 8 / span)

        def parts_needed(steps: Steps) -> Values:
            with jax.core.eval_context():
                return np.asarray(_parts(problem, steps.padded(), chosen))[
                    : len(steps.pieces.length)
                ]

        cut = problem.timeline.steps(dt, MOST_STEPS, remedy)
        if known and (problem.model.drifts or chosen and problem.model.movers):
            cut = cut.refined(parts_needed, MOST_STEPS, remedy)
        steps, stops = cut
        size = (len(steps.length) + len(stops)) * problem.model.space.size
        checks.fits_in_memory("The history of infectivity", 16 * size, remedy)
        ages = span * np.linspace(0, 1, AGES + 1) ** 2
        ends = steps.end
        first_tail = _tail_areas(first, ages)
        exposures = np.interp(steps.begin, ages, first_tail) - np.interp(ends, ages, first_tail)
        first_rows = np.concatenate([exposures, first.mean_at(ends[stops - 1].round(12))])
        return cls(steps, stops, np.float64(span), _tail_areas(later, ages), first_rows)

    @property
    def ends(self) -> Array:
        return self.steps.end

    def _area(self, young: Array, old: Array) -> Array:
        def tail(age: Array) -> Array:
            place = AGES * jnp.sqrt(jnp.clip(age / self.span, 1e-20, 1))
            return jax.scipy.ndimage.map_coordinates(self.tail, [place], order=1, mode="nearest")

        return tail(young) - tail(old)

    def rows(self, step: Piece) -> Float[Array, " rows"]:
        """For one member of a step's cohort: ∫λ over each step, then λ at each output."""
        middle = step.begin + step.length / 2
        exposures = self._area(self.steps.begin - middle, self.ends - middle)
        oldest = self.ends[self.stops - 1] - step.begin
        values = self._area(oldest - step.length, oldest) / jnp.maximum(step.length, 1e-30)
        return jnp.concatenate([exposures, values])

    def infections(
        self,
        problem: Problem,
        counts: Values,
        table: Float[Array, "rows sites"],
        index: Array,
        step: Piece,
        caught: Callable[[int, Array, Array], Array],
    ) -> tuple[Array, Array, Array]:
        """One step's new cases, the table with their overdue exposure, and a status.

        `caught(generation, susceptible, hazard)` says how many fall to an integrated hazard. The
        first generation infects a second within the step. What the second would do in the rest
        of the step is done in the next one, so that every curve keeps its whole area.
        """
        (infection,) = problem.model.events
        rates = problem.mean_rates(step, step.begin, step.length)
        scene = problem.scene(counts, rates)
        early = self._area(jnp.zeros(()), step.length / 2)
        first = caught(0, counts[0], infection.hazard(scene, table[index]))
        second = caught(1, counts[0] - first, infection.hazard(scene, first * early))
        following = jnp.minimum(index + 1, len(self.ends) - 1)
        status = Failure.COARSE.where(jnp.max(infection.pace(scene)) * early > 0.5)
        status |= problem.broken_bounds(rates)
        return first + second, table.at[following].add(second * early), status

    def half_hops(self, problem: Problem, step: Piece) -> list[dict[str, Values]]:
        """The integral of each μ over the first half of a step, and over the second."""
        half = step.length / 2
        halves = [problem.mean_rates(step, step.begin + lag, half) for lag in (0.0, half)]
        return [{name: rates[name] * half for name in problem.model.movers} for rates in halves]

    def carried(self, problem: Problem, z: Values, table: Array) -> Array:
        """Rows of the table after the infected have migrated for ∫μ = z."""
        return problem.model.space.flow(z, table) if problem.model.mu_name("I") else table
