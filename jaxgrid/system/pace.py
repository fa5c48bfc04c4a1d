"""How fast a model moves, which sets the steps of the leap and of the limits.

Each pace is a rate for one individual, so its product with a step is a pure number.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import largest, ratio, total
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula.bound import upper
from jaxgrid.model.channels import AtSites, Channel, RateInputs
from jaxgrid.model.events import Infection
from jaxgrid.space.base import Space
from jaxgrid.system.problem import Problem
from jaxgrid.system.reactions import ReactionSystem

# Splitting migration from the events may shift a growth rate by this share of the fastest pace.
# Over an outbreak of 15 e-foldings or so, that moves a total by under 1% of its peak.
GROWTH_ERROR = 1.2e-4


class Feedback(NamedTuple):
    """How an event's propensity answers to single events, through the counts in its formula."""

    #: To one of its own kind: positive where the event breeds more of itself.
    own: AtSites = 0.0
    #: The largest answer, in size, to any kind.
    most: AtSites = 0.0


def feedback(
    model: ReactionSystem,
    event: Channel,
    rate_inputs: RateInputs,
    rate: Callable[[RateInputs], AtSites] | None = None,
) -> Feedback:
    """Zero unless the rate reads counts. `rate` stands in for the formula's own value."""
    read = sorted(model.formulas.counts_in(event.rate))
    if not read:
        return Feedback()
    rate = rate or (lambda rate_inputs: rate_inputs.rate(event.rate))
    xp = checks.compiled_namespace(rate_inputs.counts[read[0]])
    derivative = jax.jvp if xp is jnp else xp.jvp
    counts = {name: xp.asarray(rate_inputs.counts[name]) for name in read}
    rates = {name: upper(value) for name, value in rate_inputs.rates.items()}
    weight = event.exposure(rate_inputs) * event.at_risk(rate_inputs)

    def jump_of(other: Channel) -> tuple[int, ...]:
        return tuple((other.target == name) - (other.source == name) for name in read)

    @functools.cache
    def answer(jump: tuple[int, ...]) -> AtSites:
        def at(changed: dict[str, Array]) -> AtSites:
            return rate(rate_inputs._replace(counts={**rate_inputs.counts, **changed}, rates=rates))

        nudge = {name: xp.full_like(counts[name], n) for name, n in zip(read, jump)}
        return weight * derivative(at, (counts,), (nudge,))[1] if any(jump) else 0.0

    jumps = sorted({jump_of(other) for other in model.events})
    most = functools.reduce(xp.maximum, (abs(answer(jump)) for jump in jumps))
    return Feedback(answer(jump_of(event)), most)


def is_caused(model: ReactionSystem, event: Channel) -> bool:
    """Whether the event's rate depends on others than the one who undergoes it."""
    return bool(event.causes or model.formulas.counts_in(event.rate) - {event.source})


def fastest_hop(problem: Problem) -> float:
    """The largest rate at which an individual ever leaves its site."""
    model = problem.model
    mu = max((float(model.parameters[name].extent.high) for name in model.movers), default=0.0)
    return mu * model.cells.exit_rates.max()


def breeding(model: ReactionSystem, event: Channel, rate_inputs: RateInputs) -> AtSites:
    """The rate at which an event breeds more of itself."""
    growth = feedback(model, event, rate_inputs).own
    return growth + event.growth(rate_inputs) if event.target in event.causes else growth


def fastest_event(model: ReactionSystem, rate_inputs: RateInputs) -> Array:
    """The sum over the kinds of event of each one's largest pace."""
    paces = (
        jnp.max(e.pace(rate_inputs) + feedback(model, e, rate_inputs).most) for e in model.events
    )
    return total([jnp.zeros(()), *paces, rate_inputs.groups.fastest_ageing(rate_inputs.rates)])


@jax.jit
def _fastest_from_the_start(problem: Problem) -> Array:
    """The fastest event's pace at the start's counts, at any time of the run."""

    def during(index: Array) -> Array:
        piece = problem.piece(index)
        rates = problem.bounds(piece, piece.begin, piece.end)
        pace = fastest_event(problem.model, problem.rate_inputs(problem.initial.expected, rates))
        return jnp.where(jnp.isfinite(pace), pace, 0)

    return jax.lax.map(during, problem.timeline.pieces.index).max()


def rough_pace(problem: Problem) -> float:
    """`fastest_event` over the whole run, were the counts to stay as they start."""
    model = problem.model
    with jax.core.eval_context():
        if model.can_break or model.groups:
            return float(_fastest_from_the_start(problem))
        # Plain rates need no compiling.
        rate_inputs = problem.rate_inputs(np.asarray(problem.initial.expected), problem.extents())
        return float(sum(np.max(np.asarray(event.pace(rate_inputs))) for event in model.events))


def _per_individual(model: ReactionSystem, event: Channel, rate_inputs: RateInputs) -> AtSites:
    """What one individual adds to the event's propensity, where the infected are few."""
    own = abs(feedback(model, event, rate_inputs).own)
    if not isinstance(event, Infection):
        return event.pace(rate_inputs) + own
    # The first cases came out of the susceptible, and do not make their site unlike the others.
    others = {event.source, event.target, *event.causes} & set(event.among or model.compartments)
    population = rate_inputs.sum_of(event.among)
    exposed = rate_inputs.sum_of([str(name) for name in others | {event.source}])
    xp = checks.compiled_namespace(population)
    share = xp.where(population > 0, ratio(exposed, population), 1)
    return rate_inputs.rate(event.rate) * event.contacts(rate_inputs) * share + own


class Neighbours:
    """The links between the cells, as the choice of a step looks at them."""

    def __init__(self, cells: Space) -> None:
        self._cells = cells
        #: The rate of leaving each cell when μ = 1.
        self.exit_rates: Values = jnp.asarray(cells.exit_rates.copy(), float)

    def differs(self, values: AtSites) -> bool:
        """Whether there is one value for each cell, and not one for all."""
        return jnp.size(values) > 1

    def rise(self, field: Values) -> EitherArray:
        """Σ_j hops[i, j] (field[j] - field[i])."""
        return self._cells.laplacian(field, adjoint=True)

    def within(self, field: Values) -> Numbers:
        """With a value from inside the domain in each cell that lies outside."""
        inside = self._cells.inside.ravel()
        return jnp.where(inside, field, field[np.argmax(inside)])


def speed_for_unlike_sites(
    model: ReactionSystem, rate_inputs: RateInputs, neighbours: Neighbours | None = None
) -> Values:
    """One over the longest step at which migration may be split from the events.

    Within a step everyone meets the rates of one site. That costs nothing where linked sites are
    alike. Where their growth rates differ by Δ and an individual hops at the rate κ, a step h
    shifts the overall growth rate by about κ (Δ h)² / 12, and by at most Δ² h / 8 however fast
    the mixing (Strang, 1968; the commutator of the two parts is κ Δ).
    """
    neighbours = neighbours or Neighbours(model.cells)
    xp = checks.compiled_namespace(neighbours.exit_rates)
    paces = [_per_individual(model, event, rate_inputs) for event in model.events if model.movers]
    fields = [neighbours.within(pace) for pace in paces if neighbours.differs(pace)]
    if not fields:
        return xp.asarray(0.0)

    def roughness(field: Values) -> Values:
        """The root of Σ_j hops[i, j] (field[j] - field[i])²."""
        centred = field - field.sum() / model.cells.size
        squares = neighbours.rise(centred**2) - 2 * centred * neighbours.rise(centred)
        return xp.sqrt(xp.maximum(squares, 0))

    contrast = total(map(roughness, fields)) ** 2
    mu = largest(upper(rate_inputs.rates[name]) for name in model.movers)
    fastest = largest([*fields, *(pace for pace in paces if not neighbours.differs(pace))])
    allowed = GROWTH_ERROR * fastest
    slow_mixing = xp.sqrt(ratio(mu * contrast, 12 * allowed))
    fast_mixing = ratio(ratio(contrast, neighbours.exit_rates), 8 * allowed)
    return xp.minimum(slow_mixing, fast_mixing).max()


def hops_in(model: ReactionSystem, z: Mapping[str, Values]) -> Array:
    """The most hops that anyone expects along one route, for ∫μ = z."""
    if not model.movers:
        return jnp.zeros(())
    fastest = max(route.rate for route in model.cells.routes)
    return fastest * functools.reduce(
        jnp.maximum, [jnp.max(upper(z[name])) for name in model.movers]
    )
