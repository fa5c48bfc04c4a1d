"""What the methods with a time step share."""

import dataclasses
from typing import Self

from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import WIDEST
from jaxgrid.formula.tree import uses
from jaxgrid.samplers.driver import Sampler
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

    def retimed(self, timeline: Timeline) -> Self:
        return dataclasses.replace(self, edges=timeline.in_steps_of(self.unit))

    def lanes(self, problem: Problem) -> int:
        model = problem.model
        products = any(uses(tree, "@") for tree in model.formulas.trees.values())
        if (
            products
            or max(model.groups.shape, default=0) > 32
            or any(event.contact and event.contact.weights for event in model.events)
        ):
            return 1  # a matrix product rounds differently in batches of different shapes
        if not model.movers:
            return max(1, WIDEST // model.cells.size)
        counts = model.cells.size * len(model.compartments)
        in_the_cache = min(CACHED_COUNTS // counts, MOST_MIGRATING_LANES)
        return max(1, WIDEST // counts, in_the_cache)

    def seconds(self, problem: Problem) -> float:
        pace = max(2 * rough_pace(problem), 1 / self.unit) + fastest_hop(problem)
        steps = problem.timeline.span * pace + len(problem.timeline.stops)
        return 1e-7 * problem.model.cells.size * steps
