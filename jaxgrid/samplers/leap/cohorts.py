"""The leap for varying infectivity.

Up to `CURVES` of those infected at a site in one step draw their own curves; a larger cohort gets
the mean curve plus those curves' deviations, scaled to its own variance. Individuals migrate
whole, but their infectivity is carried by the mean of that migration.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.model.cohorts import Cohorts
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.problem import Failure, Piece, Problem
from jaxgrid.random.bits import Key, Stream, derive, uniform
from jaxgrid.samplers.base import Sampler, overflowed
from jaxgrid.samplers.leap.migration import accurate_round, expected_hops, migrate
from jaxgrid.samplers.leap.splitting import caught

CURVES = 4
# The default step, times the largest rate at which one individual infects.
FINENESS = 0.2


class CohortLeap(Sampler):
    cohorts: Cohorts

    def lanes(self, problem: Problem) -> int:
        return 32 if problem.model.space.size == 1 else 1

    def seconds(self, problem: Problem) -> float:
        return 1e-8 * len(self.cohorts.first_rows) ** 2 * problem.model.space.size

    def working_bytes(self, problem: Problem) -> int:
        rows = len(self.cohorts.first_rows)
        return super().working_bytes(problem) + 48 * rows * problem.model.space.size

    def _drawn(
        self, law: Infectivity, n: Array, mean_rows: Array, step: Piece, stream: Stream
    ) -> tuple[Array, Array]:
        """The table's rows for a cohort of n at each site, and a status."""
        cohorts, status = self.cohorts, jnp.int32(0)
        if law.draw is None:
            return mean_rows[:, None] * n, status
        drawn = jnp.minimum(n, CURVES)
        weight = jnp.sqrt(n / jnp.maximum(drawn, 1))
        rows = mean_rows[:, None] * jnp.maximum(n - weight * drawn, 0)
        starts = jnp.concatenate([cohorts.steps.begin, cohorts.ends[cohorts.stops - 1]])
        lengths = jnp.concatenate([cohorts.steps.length, jnp.zeros(len(cohorts.stops))])
        spans = jnp.concatenate([cohorts.steps.length, jnp.ones(len(cohorts.stops))])
        for k in range(CURVES):
            keys = jnp.stack([stream.take(n.shape), stream.take(n.shape)], axis=-1)
            # A random phase makes one look at a curve in each step unbiased, jumps and all.
            phase = uniform(stream.take(n.shape))
            born = step.begin + step.length * uniform(stream.take(n.shape))
            ages = jnp.maximum(starts[:, None] + lengths[:, None] * phase - born, 0)
            curves = jax.vmap(jax.vmap(law.at, (0, None)), (1, 0), 1)
            values = curves(ages, jax.vmap(law.traits)(keys))
            rows += spans[:, None] * values * jnp.where(k < drawn, weight, 0)
        status |= Failure.BOUND.where(~law.allows(values).all())
        return rows, status

    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Array], Array]:
        model, cohorts = problem.model, self.cohorts
        assert model.infectivity is not None
        later, first = model.infectivity
        moving, steps = model.mu_name("I"), len(cohorts.ends)

        def step(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            people, cases, table, owed, turn, status = carry
            step = jax.tree.map(lambda leaf: leaf[index], cohorts.steps)
            stream = Stream(derive(key, index, 1))
            hops = expected_hops(model, problem.rates(step, step.length / 2)) * (
                step.begin + step.length
            )
            per_round = accurate_round(model, hops)
            before, after = cohorts.half_hops(problem, step)
            people, turn = migrate(model, before, people, stream, turn, per_round)
            table = cohorts.carried(problem, owed + before.get(moving, 0.0), table)
            new, table, failed = cohorts.infections(
                problem, people, table, index, step, lambda _, n, hazard: caught(stream, n, hazard)
            )
            rows, broken = self._drawn(later, new, cohorts.rows(step), step, stream)
            people, turn = migrate(
                model, after, [people[0] - new, people[1] + new], stream, turn, per_round
            )
            status |= failed | broken | overflowed(*people, cases + new)
            owed = jnp.asarray(after.get(moving, 0.0), float)
            return people, cases + new, table + rows, owed, turn, status

        def output(carry: tuple[Any, ...], span: tuple[Array, ...]) -> tuple[Any, Any]:
            k, first_step, stop = span
            carry = lax.fori_loop(first_step, stop, step, carry)
            people, cases, table, owed, *_ = carry
            return carry, (*people, cases, cohorts.carried(problem, owed, table[steps + k]))

        at_start = Piece(jnp.zeros(()), jnp.zeros(()), {})
        table, status = self._drawn(
            first, counts[1], cohorts.first_rows, at_start, Stream(derive(key, 0))
        )
        carry = list(counts), jnp.zeros_like(counts[0]), table, jnp.zeros(()), jnp.int32(0), status
        spans = jnp.arange(len(cohorts.stops)), jnp.append(0, cohorts.stops[:-1]), cohorts.stops
        carry, rows = lax.scan(output, carry, spans)
        return dict(zip(model.keys, rows)), carry[-1]
