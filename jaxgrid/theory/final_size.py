"""The final-size equation of an epidemic without migration, forwards and backwards.

With s the share of a site that is susceptible at the start and ρ the share that survives,
ρ = s exp(-pressure), where the pressure is the force of infection that everyone ever infected
exerts, integrated over their infectious periods.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks
from jaxgrid.engines.limits.reproduction import infectious_area
from jaxgrid.model.events import Transition
from jaxgrid.model.model import Model
from jaxgrid.system.parameters.base import as_field
from jaxgrid.system.problem import Problem
from jaxgrid.system.starts import Counts, Start

MOST_ITERATIONS = 1_000_000


def _problem(model: Model, start: Start | None) -> tuple[Problem, list[Any]]:
    """The problem, and the infectious periods of later cases and of the first ones."""
    checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
    steps = [(event.source, event.target) for event in model.events]
    lasting = ([("S", "I"), ("I", "R")], [("S", "E"), ("E", "I"), ("I", "R")])
    system = model.system
    changes = (
        system.drifts
        or model.groups
        or model.transfers
        or model.continuous
        or model.variables.migrations
        or any(parameter.jumps for parameter in model.parameters.values())
    )
    steady = not (changes or system.table.of_counts or any(e.among for e in model.events))
    fits = model.infectivity or any(
        set(steps) == set(chain) and len(steps) == len(chain) for chain in lasting
    )
    if not (fits and steady) or any(model.values[name] > 0 for name in system.movers):
        raise ValueError(
            "model: the final-size equation holds for sir, seir and varying_infectivity with "
            "constant rates, no groups and mu=0. For others, take the end of a long jg.solve."
        )
    # How many are infected in the end depends on the mean wait alone, and not on its stages.
    plain = {
        k: dataclasses.replace(e, stages=None)
        for k, e in model.transitions.items()
        if isinstance(e, Transition) and e.stages
    }
    model = model.extend(transitions=plain) if plain else model
    problem = Problem.of(model, start or Counts({"S": 1}), np.ones(1), 0.0)[0]
    if model.infectivity:
        periods: list[Any] = [infectious_area(law) for law in model.infectivity]
    else:
        alpha = problem.first_rates()[model.events[steps.index(("I", "R"))].rate]
        with np.errstate(divide="ignore"):
            periods = [np.where(model.space.inside.ravel(), 1 / np.asarray(alpha), 0)] * 2
    if not np.isfinite(periods).all():
        raise ValueError("model: the infectious period is endless, so there is no final size.")
    return problem, periods


@jax.jit
def _pressure(problem: Problem, time_infectious: Array) -> Array:
    """The integral of the force of infection, from each site's total time infectious."""
    (infection,) = (event for event in problem.system.events if event.transmission)
    rate_inputs = problem.rate_inputs(problem.initial.expected, problem.first_rates())
    return infection.hazard(rate_inputs.with_causes(time_infectious))


@jax.jit
def _final_pressure(problem: Problem, susceptible: Array, first: Array, periods: Any) -> Any:
    """The integral of the force of infection to the very end, found generation by generation."""

    def generation(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pressure, _, count = carry
        cases = susceptible * -jnp.expm1(-pressure)
        return _pressure(problem, cases * periods[0] + first * periods[1]), pressure, count + 1

    def rising(carry: tuple[Array, Array, Array]) -> Array:
        new, old, count = carry
        return (new > old * (1 + 4 * jnp.finfo(new.dtype).eps)).any() & (count < MOST_ITERATIONS)

    # From below, generation by generation, so that places that infection cannot reach are spared.
    zero = jnp.zeros(susceptible.shape)
    pressure, _, count = lax.while_loop(rising, generation, generation((zero, zero, jnp.int32(0))))
    return pressure, count


def final_survivors(model: Model, start: Start) -> np.ndarray:
    """The share of each site that is never infected, in the deterministic limit.

    Parameters
    ----------
    model
        An SIR or SEIR model, or one of varying infectivity, with constant rates and no migration.
    start
        Who is where at the start.

    Returns
    -------
    ndarray
        Of the space's shape.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=2.0, alpha=1.0)
    >>> round(float(final_survivors(model, jg.Counts({"S": 10**8, "I": 1}))), 4)
    0.2032
    """
    problem, periods = _problem(model, start)
    counts = dict(zip(model.compartments, problem.initial.expected))
    first = functools.reduce(np.add, (counts[name] for name in model.infected))
    pressure, count = _final_pressure(problem, counts["S"], first, periods)
    if count >= MOST_ITERATIONS:
        raise RuntimeError("final_survivors did not converge: the model is too close to critical.")
    people = problem.initial.expected.sum(axis=0)
    survivors = counts["S"] * np.exp(-np.asarray(pressure, float)) / np.where(people > 0, people, 1)
    return survivors.reshape(model.space.shape)


def _backwards(model: Model, survivors: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The survivors, and the pressure that they imply where every site is equally full."""
    problem, periods = _problem(model, None)
    if not np.array_equal(*periods):
        raise ValueError("model: the first cases must follow the same infectivity as later ones.")
    space = model.space
    shares = np.broadcast_to(as_field("survivors", survivors, space), space.shape)
    checks.require("survivors", shares, shares <= 1 + 1e-5, "shares of each site, at most 1")
    infected = np.where(space.inside, 1 - shares, 0).ravel()
    return shares, np.asarray(_pressure(problem, infected * periods[0]), float).reshape(space.shape)


def initial_infectives(model: Model, survivors: ArrayLike) -> np.ndarray:
    """The share of each site that was infectious at the start, from the shares that survived.

    It assumes equally full sites, and nobody immune at the start. Noise in `survivors` can make
    a share negative; it is not clipped, so that averages stay unbiased.

    Parameters
    ----------
    model
        As in `final_survivors`.
    survivors
        The share of each site that was never infected.

    Returns
    -------
    ndarray
        Of the space's shape.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=2.0, alpha=1.0)
    >>> left = final_survivors(model, jg.Counts({"S": 90, "I": 10}))
    >>> round(float(initial_infectives(model, left)), 3)
    0.1
    """
    shares, pressure = _backwards(model, survivors)
    return np.where(model.space.inside, 1 - shares * np.exp(pressure), 0)


def infection_strength(model: Model, survivors: ArrayLike, unexposed: ArrayLike) -> float:
    """β, from the shares that survived. The model's own β is ignored.

    Parameters
    ----------
    model
        As in `final_survivors`.
    survivors
        The share of each site that was never infected.
    unexposed
        True at the sites known to have had no infectives at the start.

    Returns
    -------
    float
        β.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> rule = jg.KernelContact(lambda r: r < 0.3, gamma=0.0)
    >>> model = jg.sir(jg.Grid(4, "periodic"), beta=2.0, alpha=1.0, contact=rule)
    >>> left = final_survivors(model, jg.Counts({"S": [90, 100, 100, 100], "I": [10, 0, 0, 0]}))
    >>> round(infection_strength(model, left, [False, True, True, True]), 2)
    2.0
    """
    _problem(model, None)
    (name,) = (event.rate for event in model.events if event.contact)
    if name not in model.params:
        raise ValueError(f"model: the infection's rate must be one parameter, not {name!r}.")
    shares, pressure = _backwards(model.with_params(**{name: 1.0}), survivors)
    chosen = np.broadcast_to(as_field("unexposed", unexposed, model.space), shares.shape)
    checks.require("unexposed", chosen, (chosen == 0) | (chosen == 1), "True or False")
    chosen = (chosen > 0) & (pressure > 0)
    survived = shares[chosen].sum()
    pressure = pressure[chosen]
    if not 0 < survived < len(pressure):
        raise ValueError("unexposed must mark sites where some were infected and some survived.")
    # Σ exp(-β pressure) = Σ survivors also holds with one individual a site, where ρ is 0 or 1.
    beta = 0.0
    for _ in range(200):  # Newton's method on a convex function, from the left
        escaped = np.exp(-beta * pressure)
        beta += (escaped.sum() - survived) / (pressure * escaped).sum()
    return float(beta)
