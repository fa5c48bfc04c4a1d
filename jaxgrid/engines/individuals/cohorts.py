"""The leap for varying infectivity.

Up to `CURVES` of those infected at a site in one step draw their own curves; a larger cohort gets
the mean curve plus those curves' deviations, scaled to its own variance. Individuals migrate
whole, but their infectivity is carried by the mean of that migration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgrid.core.failures import Failure
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.reference.leap.migration import accurate_round, migrate
from jaxgrid.engines.state import State
from jaxgrid.engines.stopping import unless_stopped, until_all_stop, watched
from jaxgrid.random.bits import derive, uniform
from jaxgrid.random.draws import competing
from jaxgrid.random.streams import Stream
from jaxgrid.system.cohorts import Cohorts
from jaxgrid.system.infectivity import Infectivity
from jaxgrid.system.pace import hops_in
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece

CURVES = 4
# The default step, times the largest rate at which one individual infects.
FINENESS = 0.2


class CohortMemory(NamedTuple):
    """What passes from step to step beside the counts: above all, the infectivity to come."""

    #: The infectivity that each site has coming, over each step and at each output.
    table: Float[Array, "rows sites"]
    #: The ∫μ by which the table lags behind the infected.
    owed: Array
    turn: Array


class CohortLeap(Sampler):
    """`TauLeap` for varying infectivity, on steps that are fixed beforehand."""

    cohorts: Cohorts

    @property
    def remembers(self) -> bool:
        return True

    def lanes(self, problem: Problem) -> int:
        return 32 if problem.system.space.size == 1 else 1

    def seconds(self, problem: Problem) -> float:
        return 1e-8 * self.cohorts.size**2 * problem.system.space.size

    def working_bytes(self, problem: Problem) -> int:
        rows = self.cohorts.size
        return super().working_bytes(problem) + 48 * rows * problem.system.space.size

    def _drawn(
        self, law: Infectivity, n: Array, mean_rows: Array, step: Piece, stream: Stream
    ) -> tuple[Array, Array]:
        """The table's rows for a cohort of n at each site, and a status."""
        cohorts = self.cohorts
        status = jnp.int32(0)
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

    def init(self, problem: Problem, state: State) -> State:
        assert problem.system.infectivity is not None
        at_start = Piece(jnp.zeros(()), jnp.zeros(()), {}, 0)
        law = problem.system.infectivity[1]
        stream = Stream(derive(state.key, 0))
        mean_rows = self.cohorts.following(problem).first_rows()
        table, status = self._drawn(
            law, state.counts[problem.system.infection_by_age.infected], mean_rows, at_start, stream
        )
        latent = {"infectivity": jnp.zeros_like(table[0])}
        memory = CohortMemory(table, jnp.zeros(()), jnp.int32(0))
        return state._replace(latent=latent, memory=memory).flagged(status)

    def _step(self, problem: Problem, index: Array, state: State) -> State:
        """One step of migration and infection, after which a new cohort joins the table."""
        system = problem.system
        cohorts = self.cohorts.following(problem)
        table, owed, turn = state.memory
        tally, channel, susceptible, infected = system.infection_by_age
        assert system.infectivity is not None
        step = jax.tree.map(jnp.asarray, cohorts.steps).at(index)
        stream = Stream(derive(state.key, index, 1))
        per_round = accurate_round(
            system, hops_in(system, problem.rates(step, step.end)) * step.end
        )
        before, after = cohorts.half_hops(problem, step)

        def caught(_: int, susceptible: Array, hazard: Array) -> Array:
            return competing([stream.take(susceptible.shape)], susceptible, [hazard])[0]

        counts, turn = migrate(
            system, before, state.counts, derive(state.key, index, 2), turn, per_round
        )
        table = cohorts.carried(problem, owed + system.migration_rate(infected, before), table)
        people = [counts[susceptible], counts[infected]]
        new, table, failed = cohorts.infections(problem, people, table, index, step, caught)
        rows, broken = self._drawn(system.infectivity[0], new, cohorts.rows(step), step, stream)
        state = state._replace(counts=counts).after(tally, channel, new)
        counts, turn = migrate(
            system, after, state.counts, derive(state.key, index, 3), turn, per_round
        )
        memory = CohortMemory(
            table + rows, jnp.asarray(system.migration_rate(infected, after), float), turn
        )
        return (
            state._replace(counts=counts, memory=memory)
            .checked_for_overflow()
            .flagged(failed | broken)
        )

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        cohorts = self.cohorts
        first, stop = jnp.searchsorted(cohorts.steps.index, piece.index + jnp.arange(2))

        def step(index: Array, state: State) -> State:
            end = jax.tree.map(jnp.asarray, cohorts.steps).at(index).end
            return unless_stopped(
                state, watched(problem, self._step(problem, index, state), piece, end)
            )

        state = until_all_stop(first, stop, step, state)
        output = jnp.searchsorted(problem.timeline.stops, piece.index, side="right")
        table, owed, _ = state.memory
        infectivity = cohorts.carried(problem, owed, table[len(cohorts.ends) + output])
        return state._replace(latent={"infectivity": infectivity})
