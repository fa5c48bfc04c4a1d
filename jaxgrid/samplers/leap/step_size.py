"""The leap's default step.

A step is a power of two, and ends at a multiple of itself. So the steps do not depend on the
outputs, a small change in a rate seldom moves them, and two scenarios keep the same random numbers.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.arithmetic import largest, ratio, total
from jaxgrid.core.checks import Values, compiled_namespace
from jaxgrid.formula.bound import Interval, upper
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.model.channels import AtSites, Channel, RateInputs
from jaxgrid.system.pace import Neighbours, feedback, is_caused, speed_for_unlike_sites
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.reactions import ReactionSystem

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


def power_of_two_under(step: Array) -> Array:
    """Give or take 5%, so that a round rate such as 0.5 is not on the edge between two steps."""
    bits = jnp.clip(1.05 * step, 2.0**-100, 2.0**100).astype(jnp.float32).view(jnp.int32)
    return (bits & 0x7F800000).view(jnp.float32).astype(float)


def _pace(model: ReactionSystem, event: Channel, rate_inputs: RateInputs) -> AtSites:
    """How fast an event, or a change in its rate, acts on one individual."""
    xp = compiled_namespace(dict(rate_inputs.counts))
    own, most = feedback(model, event, rate_inputs)
    # Growth is exact only where an event breeds itself; feedback through others counts twice.
    pace = event.pace(rate_inputs) + (
        2 * most - abs(own) if model.formulas.counts_in(event.rate) else 0
    )
    if event.contact and not event.contact.is_built_in:  # a rule may not know its own intensity
        pace = xp.maximum(pace, event.hazard(rate_inputs))
    if model.formulas.is_parameter(event.rate):
        return pace
    if model.formulas.jumps_with_counts(event.rate):
        pace *= 1 + THRESHOLD * _nearby_jump(model, event, rate_inputs)
    if event.source is not None and model.formulas.counts_in(event.rate):
        pace = xp.where(
            event.at_risk(rate_inputs) > 0, pace, 0
        )  # elsewhere the formula means nothing
    return xp.where(pace < jnp.inf, pace, 0)


def _nearby_jump(model: ReactionSystem, event: Channel, rate_inputs: RateInputs) -> AtSites:
    """By what share of itself a rate can change within a step or so: a slope hides that."""
    near = {name: Interval(0.7 * n, 1.4 * n + 1) for name, n in rate_inputs.counts.items()}
    scope = Scope(rate_inputs._replace(counts=near).lookup, rate_inputs.inside)
    low, high = evaluate(model.formulas.of_counts[event.rate], scope)
    xp = compiled_namespace(high)
    return 1 - xp.where(high < jnp.inf, ratio(xp.maximum(low, 0), high) + (high <= 0), 0)


def _filling_speed(model: ReactionSystem, rate_inputs: RateInputs) -> Array:
    """Keeps a count that a formula reads from more than doubling in a step, as from nothing."""
    xp = compiled_namespace(dict(rate_inputs.counts))
    speeds = [xp.asarray(0.0)]
    for name in sorted({name for e in model.events for name in model.formulas.counts_in(e.rate)}):
        if inflows := [e.propensity(rate_inputs) for e in model.events if e.target == name]:
            inflow = xp.broadcast_to(total(inflows), model.cells.size).sum()
            speeds.append(
                xp.where(inflow < jnp.inf, inflow, 0) / (rate_inputs.counts[name].sum() + 4)
            )
    return largest(speeds)


def event_speed(model: ReactionSystem, rate_inputs: RateInputs) -> Array:
    """One over the longest step that the events allow."""
    born = {event.target for event in model.events if event.source is None}
    caused = [event for event in model.events if is_caused(model, event)]
    speeds = [_filling_speed(model, rate_inputs)]
    if model.ageings:
        speeds.append(
            rate_inputs.groups.fastest_ageing(rate_inputs.rates)
            / (BIRTH_STEP if born else EXIT_STEP)
        )
    for source in dict.fromkeys(event.source for event in caused):
        # Those that compete for one source add up; a sum over all would be safe, and slower.
        speeds.append(
            total(_pace(model, e, rate_inputs) for e in caused if e.source == source)
            / INFECTION_STEP
        )
    for name in model.compartments:
        if exits := [e for e in model.events if e.source == name and not is_caused(model, e)]:
            step = BIRTH_STEP if name in born else EXIT_STEP
            speeds.append(total(_pace(model, event, rate_inputs) for event in exits) / step)
    # Early growth is exact only where new cases are infectious at once.
    delayed = any(event.contact and event.target not in event.causes for event in model.events)
    return largest(speeds) * (2 if delayed else 1)


def _is_rough(neighbours: Neighbours, field: Values) -> Values:
    """Where a field differs threefold between a site and the mean of its neighbours."""
    around = field + ratio(neighbours.rise(field), neighbours.exit_rates)
    return (field > 3 * around) | (around > 3 * field)


def speed_of_mixing(
    model: ReactionSystem, rate_inputs: RateInputs, neighbours: Neighbours
) -> Values:
    """One over the longest step that migration allows, at the start's counts."""
    xp = compiled_namespace(neighbours.exit_rates)
    people = rate_inputs.groups.pooled(xp.asarray(rate_inputs.sum_of(None)))
    mu = largest(upper(rate_inputs.rates[name]) for name in model.movers)
    hop_rate = mu * max(route.rate for route in model.cells.routes)
    caused = [event for event in model.events if is_caused(model, event)]
    infection = total([0.0, *(_pace(model, event, rate_inputs) for event in caused)])

    # Those who leave a site and return within a step are treated as if they had stayed.
    rough = (_is_rough(neighbours, people) | _is_rough(neighbours, neighbours.exit_rates)).any()
    for_rough = rough * xp.maximum(2 * event_speed(model, rate_inputs), hop_rate / ROUGH_HOP_STEP)

    crowding = (people > 0) / xp.maximum(people, 1) * neighbours.exit_rates
    sparseness = mu * ratio((infection * crowding).sum(), (people > 0).sum())
    for_sparse = xp.sqrt(sparseness / SPARSE_BIAS)
    return largest([for_rough, for_sparse, speed_for_unlike_sites(model, rate_inputs, neighbours)])


def mixing_speed(problem: Problem, rates: Rates) -> Array:
    """The same for a problem, at these rates."""
    model = problem.model
    if not model.movers:
        return jnp.zeros(())
    rate_inputs = problem.rate_inputs(problem.initial.expected, rates)
    return speed_of_mixing(model, rate_inputs, Neighbours(model.cells))
