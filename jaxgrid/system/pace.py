"""How fast a model moves, which sets the steps of the leap and of the limits.

Each pace is a rate for one individual, so its product with a step is a pure number. Most are given
as trees, so that JAX and the kernels work out the same ones.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.bound import upper
from jaxgrid.formula.derivative import slope_along
from jaxgrid.formula.evaluate import functions_for
from jaxgrid.formula.sums import BySite, Rise
from jaxgrid.formula.tree import Expression
from jaxgrid.system.channels import Channel
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

# Splitting migration from the events may shift a growth rate by this share of the fastest pace.
# Over an outbreak of 15 e-foldings or so, that moves a total by under 1% of its peak.
GROWTH_ERROR = 1.2e-4

#: The change that one event makes to each of some compartments, by name.
Jump = Mapping[str, int]


class Feedback(NamedTuple):
    """How an event's propensity answers to single events, through the counts in its formula."""

    #: To one of its own kind: positive where the event breeds more of itself.
    own: Values
    #: The largest answer, in size, to any kind.
    most: Values


def feedback_from(
    events: Sequence[Channel], event: Channel, answer: Callable[[Jump], Values]
) -> Feedback:
    """For one of some events, whose formula reads counts, from its `answer` to each one's jump."""
    read = sorted(event.counts_in_rate)

    def jump_of(other: Channel) -> tuple[int, ...]:
        return tuple((other.target == name) - (other.source == name) for name in read)

    answers = {}
    for jump in sorted(set(map(jump_of, events))):
        answers[jump] = answer(dict(zip(read, jump))) if any(jump) else 0.0
    xp = functions_for(answers)
    most = functools.reduce(xp.maximum, map(abs, answers.values()))
    return Feedback(answers[jump_of(event)], most)


def answer_to(event: Channel, jump: Jump) -> Expression:
    """The change in an event's propensity at a jump, through the counts in its formula."""
    return event.exposure * event.at_risk * slope_along(event.valid_rate, jump)


def feedback(system: System, event: Channel) -> Feedback:
    """An event's feedback as trees. It is zero unless the event's formula reads counts."""
    if not event.counts_in_rate:
        return Feedback(build.ZERO, build.ZERO)
    found = feedback_from(system.events, event, functools.partial(answer_to, event))
    return Feedback(*map(build.asarray, found))


def breeding(system: System, event: Channel) -> Expression:
    """The rate at which an event breeds more of itself."""
    through_its_formula = feedback(system, event).own
    if event.target in event.causes:
        return through_its_formula + event.growth
    return through_its_formula


def fastest_ageing(system: System) -> Expression:
    """The sum over the axes that age of the largest rate along each."""
    hazards = {channel.along: channel.hazard for channel in system.ageings.values()}
    return build.added(build.greatest([hazard]) for hazard in hazards.values())


def fastest_event(system: System) -> Expression:
    """The sum over the kinds of event of each one's largest pace."""
    paces = []
    for event in system.events:
        paces.append(build.greatest([event.pace + feedback(system, event).most]))
    return build.added([*paces, fastest_ageing(system)])


def fastest_migration(system: System) -> Expression:
    """The largest μ of any compartment and group."""
    return build.greatest(map(build.parameter, system.movers))


def fastest_hop(problem: Problem) -> float:
    """The largest rate at which an individual ever leaves its site."""
    system = problem.system
    mu = max((float(system.parameters[name].extent.high) for name in system.movers), default=0.0)
    return mu * system.cells.exit_rates.max()


@jax.jit
def _fastest_from_the_start(problem: Problem) -> Array:
    """The fastest event's pace at the start's counts, at any time of the run."""
    fastest = fastest_event(problem.system)

    def during(index: Array) -> Array:
        piece = problem.piece(index)
        rates = problem.bounds(piece, piece.begin, piece.end)
        pace = fastest(problem.rate_inputs(problem.initial.expected, rates))
        return jnp.where(jnp.isfinite(pace), pace, 0)

    return jax.lax.map(during, problem.timeline.pieces.index).max()


def rough_pace(problem: Problem) -> float:
    """`fastest_event` over the whole run, were the counts to stay as they start."""
    system = problem.system
    with jax.core.eval_context():
        if system.table.can_break or system.cells.strata:
            return float(_fastest_from_the_start(problem))
        # Plain rates need no compiling.
        inputs = problem.rate_inputs(np.asarray(problem.initial.expected), problem.extents())
        return float(fastest_event(system)(inputs))


def _per_individual(system: System, event: Channel) -> Expression:
    """What one individual adds to the event's propensity, where the infected are few."""
    through_its_formula = abs(feedback(system, event).own)
    transmission = event.transmission
    if transmission is None or event.reservoirs:
        return event.pace + through_its_formula
    # The first cases came out of the susceptible, and do not make their site unlike the others.
    first_cases = {event.target, *event.causes} & set(event.among or system.counted)
    exposed = build.count_in(map(str, first_cases | {event.source}))
    population = transmission.population
    share = build.where(population > 0, build.ratio(exposed, population), 1)
    return event.valid_rate * transmission.contacts * share + through_its_formula


def exit_rates(system: System) -> Expression:
    """The rate of leaving each cell's site when μ = 1."""
    return BySite(system.space.exit_rates.astype(float))


def rise(system: System, field: Expression) -> Expression:
    """Σ_j hops[i, j] (field[j] - field[i])."""
    return Rise(system.cells, (field,))


def _within_the_domain(system: System, field: Expression) -> Expression:
    """A field that has a value from inside the domain in each cell that lies outside."""
    if system.cells.inside.all():
        return field
    highest_inside = build.greatest([build.where(build.INSIDE, field, 0)])
    return build.where(build.INSIDE, field, highest_inside)


def _roughness(system: System, field: Expression) -> Expression:
    """The root of Σ_j hops[i, j] (field[j] - field[i])²."""
    centred = field - build.total_over_cells(field) / system.cells.size
    squares = rise(system, centred**2) - 2 * centred * rise(system, centred)
    return build.sqrt(build.maximum(squares, 0))


def speed_for_unlike_sites(system: System) -> Expression:
    """One over the longest step at which migration may be split from the events.

    Within a step everyone meets the rates of one site. That costs nothing where linked sites are
    alike. Where their growth rates differ by Δ and an individual hops at the rate κ, a step h
    shifts the overall growth rate by about κ (Δ h)² / 12, and by at most Δ² h / 8 however fast
    the mixing (Strang, 1968; the commutator of the two parts is κ Δ).
    """
    if not system.movers:
        return build.ZERO
    uniform = []
    fields = []
    for event in system.events:
        pace = _per_individual(system, event)
        if system.is_uniform(pace):
            uniform.append(pace)
        else:
            fields.append(_within_the_domain(system, pace))
    if not fields:
        return build.ZERO

    contrast = build.added(_roughness(system, field) for field in fields) ** 2
    allowed = GROWTH_ERROR * build.greatest([*fields, *uniform])
    slow_mixing = build.sqrt(build.ratio(fastest_migration(system) * contrast, 12 * allowed))
    fast_mixing = build.ratio(build.ratio(contrast, exit_rates(system)), 8 * allowed)
    return build.greatest([build.minimum(slow_mixing, fast_mixing)])


def hops_in(system: System, z: Mapping[str, Values]) -> Array:
    """The most hops that anyone expects along one route, for ∫μ = z."""
    if not system.movers:
        return jnp.zeros(())
    fastest_route = max(route.rate for route in system.cells.routes)
    longest = functools.reduce(jnp.maximum, [jnp.max(upper(z[name])) for name in system.movers])
    return fastest_route * longest
