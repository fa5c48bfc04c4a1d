"""What the methods with a time step share."""

import dataclasses
from typing import Self

from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import WIDEST
from jaxgrid.engines.driver import Sampler
from jaxgrid.formula.arrays import MOST_GROUPS_TERM_BY_TERM
from jaxgrid.formula.tree import uses
from jaxgrid.system.pace import fastest_hop, rough_pace
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Timeline

#: The most steps, or rounds of migration, between two outputs.
MOST_STEPS = 2**24
#: Migration is many small operations, whose overhead some replicas can share. They run side by side
#: while their counts stay in a CPU's cache.
CACHED_COUNTS = 4096
MOST_MIGRATING_LANES = 32


class Stepping(Sampler):
    """A sampler whose clock counts steps."""

    #: The stated step, or 1 where there is none.
    unit: Values
    #: The timeline's edges, in that unit.
    edges: Instant

    def vectorises_particles(self, problem: Problem) -> bool:
        return True

    def retimed(self, timeline: Timeline) -> Self:
        return dataclasses.replace(self, edges=timeline.in_steps_of(self.unit))

    def lanes(self, problem: Problem) -> int:
        system = problem.system
        has_a_matrix = any(uses(tree, "@") for tree in system.table.trees)
        has_a_kernel = any(event.products(system.space.size) for event in system.events)
        has_many_groups = max(system.cells.group_shape, default=0) > MOST_GROUPS_TERM_BY_TERM
        if has_a_matrix or has_a_kernel or has_many_groups:
            return 1  # a matrix product rounds differently in batches of different shapes
        if not system.movers:
            return max(1, WIDEST // system.cells.size)
        counts = system.cells.size * len(system.compartments)
        in_the_cache = min(CACHED_COUNTS // counts, MOST_MIGRATING_LANES)
        return max(1, WIDEST // counts, in_the_cache)

    def seconds(self, problem: Problem) -> float:
        pace = max(2 * rough_pace(problem), 1 / self.unit) + fastest_hop(problem)
        steps = problem.timeline.span * pace + len(problem.timeline.stops)
        return 1e-7 * problem.system.cells.size * steps
