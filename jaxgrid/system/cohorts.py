"""Varying infectivity on a grid of time steps, for the renewal equation and the leap.

Those infected during one step are a cohort. It adds its future infectivity to a table with one
row for each later step and each later output; migration carries the whole table along.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.core.pytrees import Module
from jaxgrid.system.mean_curves import MeanCurve
from jaxgrid.system.pace import rough_pace, speed_for_unlike_sites
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece, Steps

MOST_STEPS = 2**14


@jax.jit
def _parts(problem: Problem, steps: Piece, chosen: bool) -> Array:
    """Into how many parts each step should be cut, for sudden rates and for unlike sites."""

    def parts(step: Piece) -> Array:
        rate_inputs = problem.rate_inputs(
            problem.initial.expected, problem.likely(step, step.begin, step.end)
        )
        # The cost grows as the square of the steps, so they stop at 1/2000 of the run.
        speed = jnp.minimum(
            speed_for_unlike_sites(problem.system)(rate_inputs), 2000 / problem.timeline.span
        )
        sudden = ~problem.is_calm(step, step.begin, step.end)
        sudden &= step.length > 64 * problem.finest(step.end)
        return jnp.maximum(0.99 * chosen * speed * step.length, 1 + sudden)

    return jax.lax.map(parts, steps)


class Cohorts(Module):
    """The steps, and the mean curves tabulated over the ages that they span."""

    steps: Piece
    stops: Values
    #: That of later cases, and that of the first cases if it is another.
    curves: tuple[MeanCurve, ...]

    @classmethod
    def of(cls, problem: Problem, dt: float | None, fineness: float, argument: str) -> "Cohorts":
        """Steps of `dt`, or else of `fineness` over the fastest rate of infection."""
        if checks.is_traced(problem.timeline):
            raise TypeError(
                "With varying infectivity, ts, t0 and a Schedule's times must be known, not "
                "traced; make them outside jit and close over them."
            )
        bound = max(form.bound for form in problem.system.curves)
        span = float(problem.timeline.span) or 1.0
        known = not checks.is_traced(problem)
        remedy = f"Shorten ts, or pass a longer step as {argument}."
        chosen = dt is None
        if dt is None:
            # Where β is traced its size is unknown: assume that it spans 32 generations.
            pace = rough_pace(problem) * bound if known else 32 / span
            dt = fineness / max(pace, 8 / span)

        def parts_needed(steps: Steps) -> np.ndarray:
            with jax.core.eval_context():
                return np.asarray(_parts(problem, steps.padded(), chosen))[
                    : len(steps.pieces.length)
                ]

        cut = problem.timeline.steps(dt, MOST_STEPS, remedy)
        if known and (problem.system.drifts or chosen and problem.system.movers):
            cut = cut.refined(parts_needed, MOST_STEPS, remedy)
        steps, stops = cut
        size = (len(steps.length) + len(stops)) * problem.system.space.size
        checks.fits_in_memory("The history of infectivity", 16 * size, remedy)
        return cls(steps, stops, problem.mean_curves or problem.tabulated())

    def following(self, problem: Problem) -> "Cohorts":
        """With the problem's own mean curves, if their constants have changed."""
        return Cohorts(self.steps, self.stops, problem.mean_curves or self.curves)

    @property
    def size(self) -> int:
        """How many rows the table has."""
        return len(self.steps.length) + len(self.stops)

    def first_rows(self) -> Float[Array, " rows"]:
        """The table's rows for one individual infected at the start."""
        curve = self.curves[-1]
        return jnp.concatenate([curve.area(self.steps.begin, self.ends), curve.heights])

    @property
    def ends(self) -> Array:
        """When each step ends."""
        return self.steps.end

    def _area(self, young: Array, old: Array) -> Array:
        """The integral of the mean curve of new infections, between two ages."""
        return self.curves[0].area(young, old)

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
        infection = problem.system.infection_by_age.channel
        rates = problem.mean_rates(step, step.begin, step.length)
        rate_inputs = problem.rate_inputs(counts, rates)
        early = self._area(jnp.zeros(()), step.length / 2)

        def hazard(exposure: Array) -> Array:
            """Over the step, from the integral of the infectivity at each site."""
            length = jnp.maximum(step.length, 1e-30)
            return infection.hazard(rate_inputs.with_causes(exposure / length)) * length

        if infection.is_linear_in_causes:
            from_earlier = infection.hazard(rate_inputs.with_causes(table[index]))
            first = caught(0, counts[0], from_earlier)
            from_first = infection.hazard(rate_inputs.with_causes(first * early))
        else:  # a user's force need not be in proportion to the infectivity
            from_earlier = hazard(table[index])
            first = caught(0, counts[0], from_earlier)
            from_first = jnp.maximum(hazard(table[index] + first * early) - from_earlier, 0)
        second = caught(1, counts[0] - first, from_first)
        following = jnp.minimum(index + 1, len(self.ends) - 1)
        status = Failure.COARSE.where(jnp.max(infection.pace(rate_inputs)) * early > 0.5)
        status |= problem.broken_bounds(rates)
        for curve in self.curves:
            status |= Failure.BOUND.where(jnp.isnan(curve.tail[0]))
        return first + second, table.at[following].add(second * early), status

    def half_hops(self, problem: Problem, step: Piece) -> list[dict[str, Values]]:
        """The integral of each μ over the first half of a step, and over the second."""
        half = step.length / 2
        halves = [problem.mean_rates(step, step.begin + lag, half) for lag in (0.0, half)]
        return [{name: rates[name] * half for name in problem.system.movers} for rates in halves]

    def carried(self, problem: Problem, z: Array, table: Array) -> Array:
        """Rows of the table after the infected have migrated for ∫μ = z."""
        system = problem.system
        return (
            system.space.flow(z, table)
            if system.mu_name(system.infection_by_age.infected)
            else table
        )
