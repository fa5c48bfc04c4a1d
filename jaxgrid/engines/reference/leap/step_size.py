"""The leap's default step, as trees that JAX and the kernels both work out.

A step is a power of two, and ends at a multiple of itself. So the steps do not depend on the
outputs, a small change in a rate seldom moves them, and two scenarios keep the same random numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.engines.reference.leap.immunity import Immunity, is_diluted
from jaxgrid.formula import build
from jaxgrid.formula.sums import PooledSum
from jaxgrid.formula.tree import Between, Expression, Keyed, Kind, Lowest, Name, Rewriter
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import fastest_flow
from jaxgrid.system.loops import AS_TREES, Populations, finite
from jaxgrid.system.pace import (
    exit_rates,
    fastest_ageing,
    fastest_migration,
    rise,
    speed_for_unlike_sites,
)
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.system import System

# The default step, times the rate at which one individual infects, leaves a compartment, or
# leaves one that births fill. Splitting biases a mean by about (rate × step)² / 24, and a
# balance of births and deaths has little noise to hide that in.
INFECTION_STEP = 0.5
EXIT_STEP = 0.25
BIRTH_STEP = 0.04
# The same for the rate of hopping, where neighbouring sites differ threefold.
ROUGH_HOP_STEP = 0.5
# Where sites hold few people a front is slowed by about step² × β × hop rate / people.
SPARSE_BIAS = 0.006
# Near a threshold in a formula the step is up to this many times shorter.
THRESHOLD = 16

#: The key of `Immunity.share`, where that cannot rise.
SHARE_AT_THE_START = internal("share involved at the start")


def power_of_two_under(step: Array) -> Array:
    """Give or take 5%, so that a round rate such as 0.5 is not on the edge between two steps."""
    bits = jnp.clip(1.05 * step, 2.0**-100, 2.0**100).astype(jnp.float32).view(jnp.int32)
    return (bits & 0x7F800000).view(jnp.float32).astype(float)


def _nearby_jump(system: System, event: Channel) -> Expression:
    """By what share of itself a rate can change within a step or so: a slope hides that."""

    def nearby(node: Expression) -> Expression | None:
        if isinstance(node, Name) and node.kind is Kind.COUNT:
            return Between((0.7 * node, 1.4 * node + float(node.name in system.counted)))
        return None

    (formula,) = event.rate.operands
    over_nearby_counts = Rewriter(nearby)(formula)
    low = build.maximum(Lowest((over_nearby_counts,)), 0)
    high = build.highest(over_nearby_counts)
    steady_share = build.where(high < np.inf, build.ratio(low, high) + (high <= 0), 0)
    return 1 - steady_share


def _pace(populations: Populations, event: Channel) -> Expression:
    """How fast an event, or a change in its rate, acts on one individual of its own population."""
    # What another population sheds is counted in a unit of its own, and is nobody's fate.
    is_shed = event.source is None and not populations.at_home(event, event.causes)
    pace = build.ZERO if is_shed else event.pace
    feedback = populations.feedback_at_home(event, AS_TREES)
    if feedback is not None:
        # Growth is exact only where an event breeds itself; feedback through others counts twice.
        pace += 2 * build.asarray(feedback.most) - abs(feedback.own)
    if not event.is_linear_in_causes:  # a rule may not know its own intensity
        pace = build.maximum(pace, event.hazard)
    if not isinstance(event.rate, Keyed):
        return pace

    if event.jumps_with_counts and event.counts_in_rate:
        pace *= 1 + THRESHOLD * _nearby_jump(populations.system, event)
    if event.source is not None and event.counts_in_rate:
        pace = build.where(event.at_risk > 0, pace, 0)  # elsewhere the formula means nothing
    return build.where(pace < np.inf, pace, 0)


def _filling_speeds(system: System) -> list[Expression]:
    """They keep a count that a formula reads from more than doubling in a step."""
    read: set[str] = set()
    for event in system.events:
        read |= event.counts_in_rate
    speeds = []
    for name in sorted(read):
        entries = [event for event in system.events if event.target == name and not event.travel]
        inflows = [event.propensity for event in entries]
        if inflows:
            inflow = build.total_over_cells(build.added(inflows))
            present = build.total_over_cells(build.count_in([name]))
            speeds.append(build.where(inflow < np.inf, inflow, 0) / (present + 4))
    return speeds


def _looping_speeds(populations: Populations) -> list[Expression]:
    """For growth that passes through another population, where no infection's pace covers that."""
    for event in populations.events:
        reads = set(event.counts_in_rate) | set(
            event.reservoirs if event.transmission else event.causes
        )
        if len(populations.at_home(event, reads)) < len(reads):
            growth = populations.growth_round_the_loops(AS_TREES)
            return [2 * build.asarray(rate) / INFECTION_STEP for rate in growth]
    return []


def _slowed(pace: Expression, immunity: Immunity, is_followed: bool) -> Expression:
    """An infection's pace among the immune, also when they have become fewer within the step."""
    if not is_followed:
        return pace * Keyed(SHARE_AT_THE_START, (immunity.share,))
    by_the_end = build.maximum(pace * immunity.share, build.sqrt(pace * immunity.refilling))
    return build.minimum(pace, by_the_end)


def at_the_start(problem: Problem) -> dict[str, Values]:
    """The parts of `event_speed` that are worked out from the start's counts, by their keys."""
    immunity = Immunity(problem.system)
    if not immunity.matters or immunity.is_followed(problem):
        return {}
    inputs = problem.rate_inputs(problem.initial.expected, {})
    return {SHARE_AT_THE_START: immunity.share(inputs)}


def event_speed(problem: Problem) -> Expression:
    """One over the longest step that the events allow. Its inputs need those `at_the_start`."""
    system = problem.system
    populations = Populations(system)
    immunity = Immunity(system)
    born = {event.target for event in system.events if event.source is None}
    speeds = [*_filling_speeds(system), *_looping_speeds(populations)]
    if system.ageings:
        speeds.append(fastest_ageing(system) / (BIRTH_STEP if born else EXIT_STEP))

    if system.continuous:
        speeds.append(fastest_flow(system) / EXIT_STEP)

    # Those that compete for one source add up; a sum over all would be safe, and slower.
    caused: dict[str | None, list[Expression]] = {}
    exits: dict[str, list[Expression]] = {}
    travels: dict[str | None, list[Expression]] = {}
    for flow in system.table.flows:
        if flow.travel:
            travels.setdefault(flow.source, []).append(finite(flow.hazard))
    for event in system.events:
        pace = _pace(populations, event)
        if is_diluted(event) and immunity.matters:
            pace = _slowed(pace, immunity, immunity.is_followed(problem))
        if event.travel:
            travels.setdefault(event.source, []).append(pace)
        elif event.is_caused:
            caused.setdefault(event.source, []).append(pace)
        elif event.source is not None:
            exits.setdefault(event.source, []).append(pace)
    for paces in caused.values():
        speeds.append(build.added(paces) / INFECTION_STEP)
    for paces in travels.values():
        speeds.append(build.added(paces) / EXIT_STEP)
    for source, paces in exits.items():
        speeds.append(build.added(paces) / (BIRTH_STEP if source in born else EXIT_STEP))

    speed = build.greatest(speeds)
    # Early growth is exact only where new cases are infectious at once.
    if any(event.transmission and event.target not in event.causes for event in system.events):
        return speed * 2
    return speed


def _is_rough(system: System, field: Expression) -> Expression:
    """Where a field differs threefold between a site and the mean of its neighbours."""
    around = field + build.ratio(rise(system, field), exit_rates(system))
    return (field > 3 * around) | (around > 3 * field)


class ForMigration(NamedTuple):
    """What migration asks of the step. Each is a tree for the start's counts, or else its value."""

    #: One over the longest step that it allows.
    speed: Values
    #: By how much it shortens the step that the events allow.
    factor: Values


def mixing_of(system: System) -> ForMigration:
    """As trees."""
    if not system.movers:
        return ForMigration(build.ZERO, build.ONE)
    people = build.count_in(system.counted)
    if system.cells.strata:
        people = PooledSum(GroupAxis("", system.cells.groups, 1), (people,))
    exits = exit_rates(system)
    mu = fastest_migration(system)
    hop_rate = mu * max(route.rate for route in system.cells.routes)

    # Those who leave a site and return within a step are treated as if they had stayed.
    is_rough = build.anywhere(_is_rough(system, people) | _is_rough(system, exits))
    for_rough = is_rough * (hop_rate / ROUGH_HOP_STEP)

    populations = Populations(system)
    infection = build.added(_pace(populations, event) for event in system.events if event.is_caused)
    is_occupied = people > 0
    crowding = is_occupied / build.maximum(people, 1) * exits
    occupied_cells = build.total_over_cells(is_occupied)
    sparseness = mu * build.ratio(build.total_over_cells(infection * crowding), occupied_cells)
    for_sparse = build.sqrt(sparseness / SPARSE_BIAS)
    speed = build.greatest([for_rough, for_sparse, speed_for_unlike_sites(system)])
    return ForMigration(speed, build.where(is_rough, 2, 1))


def mixing_at(problem: Problem, rates: Rates) -> ForMigration:
    """`mixing_of` for a problem's start, at these rates."""
    inputs = problem.rate_inputs(problem.initial.expected, rates)
    return ForMigration(*(jnp.asarray(tree(inputs), float) for tree in mixing_of(problem.system)))


def speed_at(problem: Problem, counts: Values, rates: Rates, mixing: ForMigration) -> Array:
    """One over the longest step at some counts and rates."""
    inputs = problem.rate_inputs(counts, rates | at_the_start(problem))
    return jnp.maximum(mixing.factor * event_speed(problem)(inputs), mixing.speed)
