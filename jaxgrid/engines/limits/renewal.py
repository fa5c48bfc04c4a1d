"""The limit of varying infectivity: a renewal equation, solved to second order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits.markov import Path
from jaxgrid.engines.limits.migration import migrations
from jaxgrid.system.cohorts import Cohorts
from jaxgrid.system.problem import Problem


class Renewal(Module):
    """Solves the limit of varying infectivity on fixed steps."""

    cohorts: Cohorts

    @classmethod
    def of(cls, problem: Problem, rtol: Values, dt: Values) -> "Renewal":
        """With steps of `dt`, or else ones short enough for `rtol`."""
        return cls(Cohorts.of(problem, dt, 16 * math.sqrt(rtol), "solve(..., dt=...)"))

    def path(self, problem: Problem, adjoint: object = None, for_derivative: bool = True) -> Path:
        """As `Markov.path`."""
        system = problem.system
        cohorts = self.cohorts.following(problem)
        infected = system.infection_by_age.infected
        count = len(cohorts.ends)

        def caught(_: int, susceptible: Array, hazard: Array) -> Array:
            return susceptible * -jnp.expm1(-hazard)

        def step(carry: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], Array]:
            people, table, owed, status = carry
            piece = jax.tree.map(lambda leaf: leaf[index], cohorts.steps)
            before, after = cohorts.half_hops(problem, piece)
            to_middle, to_end = migrations(system, [before, after])
            people = to_middle(people)
            table = cohorts.carried(problem, owed + system.migration_rate(infected, before), table)
            new, table, failed = cohorts.infections(problem, people, table, index, piece, caught)
            table += cohorts.rows(piece)[:, None] * new
            people = to_end(people + jnp.stack([-new, new]))
            owed = jnp.asarray(system.migration_rate(infected, after), float)
            due = count + jnp.searchsorted(cohorts.stops, index, side="right")
            values = jnp.stack([*people, new, cohorts.carried(problem, owed, table[due])])
            return (people, table, owed, status | failed), values

        def padded(carry: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], Array]:
            idle = carry, jnp.zeros((len(system.keys), system.space.size))
            return lax.cond(index < count, lambda: step(carry, index), lambda: idle)

        # In blocks of √steps, so that a gradient keeps 2√steps copies of the table.
        side = math.isqrt(count - 1) + 1
        block = jax.checkpoint(
            lambda carry, indices: lax.scan(jax.checkpoint(padded), carry, indices)
        )
        people = jnp.asarray(problem.initial.expected, float)
        carry = people, cohorts.first_rows()[:, None] * people[1], jnp.zeros(()), problem.status()
        (*_, status), values = lax.scan(block, carry, np.arange(side**2).reshape(side, side))
        values = values.reshape(side**2, *values.shape[2:])
        output = jnp.searchsorted(cohorts.stops, jnp.arange(side**2), side="right")
        cases = jax.ops.segment_sum(values[:, 2], output, len(cohorts.stops))
        values = values[cohorts.stops - 1].at[:, 2].set(cases)
        status |= Failure.SOLVER.where(~jnp.isfinite(values).all())
        return Path(jnp.where(values < 0, 0, values), status, jnp.asarray(count))
