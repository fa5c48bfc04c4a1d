"""The basic reproduction number: the spectral radius of the next-generation operator F V⁻¹.

The model is linearised where nobody is infected (Diekmann, Heesterbeek and Roberts, 2010). V moves
the infected between their compartments and sites, and out; F makes new ones from them.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.core.failures import REMEDIES, Failure, SimulationError, described_fault
from jaxgrid.engines.limits.generations import (
    Linearised,
    everywhere,
    is_shedding,
    leading_eigenpair,
)
from jaxgrid.engines.limits.switches import refuse_mixed_switches
from jaxgrid.engines.reference.leap.travel import link_weights
from jaxgrid.formula.tree import is_local
from jaxgrid.space.base import Space
from jaxgrid.system.channels import Channel, ToTheYoungest
from jaxgrid.system.disease import UNTOLD, hosts_of
from jaxgrid.system.infectivity import Infectivity
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.mean_curves import CELLS, SAMPLED_CELLS, lifetime_of, mean_curve
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.runnable import Runnable, without_dates
from jaxgrid.system.starts import Start

# Up to this many unknowns the operator is small enough to write out.
DENSE = 48
# F is the slope of the new cases at so few infected. It must be the same at far fewer.
FEW = 1e-9
FAR_FEWER = 1e-14
# With varying infectivity, the infected migrate between so many classes of age.
AGE_CLASSES = 256

NO_SECOND_DERIVATIVE = (
    "reproduction_number has a first derivative only. Take a finite difference of jax.grad."
)

Operator = Callable[[Values], Values]


def ages_of(law: Infectivity) -> np.ndarray | None:
    """Ages that span a mean curve, or None if it never ends."""
    lifetime = lifetime_of(law)
    if lifetime == np.inf:
        return None
    return np.linspace(0, lifetime, (SAMPLED_CELLS if law.sampled else CELLS) + 1)


def infectious_area(law: Infectivity) -> float:
    """The area under the mean curve: the mean infectious period, in effect."""
    ages = ages_of(law)
    if ages is None:
        return np.inf
    midpoints = (ages[1:] + ages[:-1]) / 2
    return float(law.mean_at(midpoints).sum() * ages[1])


def _disease_free(problem: Problem) -> dict[str, np.ndarray]:
    """The start, with each of the infected returned to where they were infected from.

    Where that could be several compartments, they are shared in proportion to those.
    """
    system = problem.system
    xp = checks.namespace(problem.initial)
    first = dict(zip(system.compartments, xp.asarray(problem.initial.expected, float)))
    counts = dict(first)
    for name, sources in hosts_of(system.transitions, system.infected, system.infections).items():
        counts[name] = np.zeros(system.cells.size)
        weights = [first[source] + 1e-30 for source in sources]
        for source, weight in zip(sources, weights):
            counts[source] = counts[source] + first[name] * weight / sum(weights)
    return counts


def _all_lead_out(moves: scipy.sparse.sparray, exits: np.ndarray) -> bool:
    """Whether a chain of moves leads from every state to one of the exits."""
    return bool(
        len(exits)
        and np.isfinite(
            scipy.sparse.csgraph.dijkstra(abs(moves), indices=exits, min_only=True)
        ).all()
    )


def _cells_joined(event: Channel, cells: int) -> np.ndarray:
    """For an event in each of so many cells, the cell in which its target gains one."""
    joined = np.arange(cells)
    if isinstance(event.displacement, ToTheYoungest):
        for axis in event.displacement.axes:
            joined -= joined // axis.stride % axis.length * axis.stride
    return joined


def _net_travel(event: Channel, rate_inputs: RateInputs, cells: Space) -> scipy.sparse.sparray:
    """Departures less arrivals in each cell, for one traveller in each."""
    assert event.travel is not None
    pairs = event.travel.pairs
    by_site = np.arange(cells.size).reshape(pairs.size, -1)
    origins = by_site[pairs.sources].ravel()
    destinations = by_site[pairs.targets].ravel()
    rates = np.broadcast_to(event.valid_rate(rate_inputs), cells.size)[origins].astype(float)
    rates *= np.ravel(link_weights(event.travel, rate_inputs, cells.size))
    arrivals = scipy.sparse.csr_array((rates, (destinations, origins)), (cells.size,) * 2)
    return scipy.sparse.diags_array(arrivals.sum(axis=0)) - arrivals


def _slopes_of_a_flow(
    flow: Channel, name: str, rate_inputs: RateInputs, cells: Space
) -> scipy.sparse.sparray:
    """How a continuous variable's change in each cell answers to a compartment in each."""

    def change(counts: Array) -> Array:
        return flow.rate(rate_inputs.with_counts({name: counts})) * cells.inside.ravel()

    counts = jnp.broadcast_to(jnp.asarray(rate_inputs.counts[name], float), cells.size)
    if is_local(flow.rate):
        _, slopes = jax.jvp(change, (counts,), (jnp.ones_like(counts),))
        return scipy.sparse.diags_array(np.asarray(slopes, float))
    what = f"R0, as {flow.label!r} reads other sites through @ or total,"
    checks.fits_in_memory(what, 32 * cells.size**2, "Move it between sites by a Hop.")
    return scipy.sparse.csr_array(np.asarray(jax.jacfwd(change)(counts), float))


def _time_infectious(problem: Problem, rate_inputs: RateInputs) -> Operator | None:
    """The map from new cases to the time that they go on to spend in each infected state.

    That is V⁻¹, for the sparse matrix V of progression, shedding, recovery, death and migration.
    Gives None where someone stays infected for ever.
    """
    system = problem.system
    space = problem.system.cells
    infected = system.infected
    size = space.size
    links = space.base.hops.copy()
    opened = problem.open_links(problem.piece(0))
    links.data = links.data * (1 if opened is None else np.asarray(opened))
    links = scipy.sparse.kron(links, scipy.sparse.eye_array(space.groups), format="csr")
    hops = scipy.sparse.diags_array(links.sum(axis=1)) - links.T
    blocks = [[hops * 0.0 for _ in infected] for _ in infected]
    leaving = np.tile(~space.inside.ravel(), (len(infected), 1)).astype(float)

    def at_sites(rate: Numbers) -> np.ndarray:
        return np.broadcast_to(np.asarray(rate, float), size) * space.inside.ravel()

    for k, name in enumerate(infected):
        blocks[k][k] = hops @ scipy.sparse.diags_array(
            at_sites(system.migration_rate(name, rate_inputs.rates))
        )
        for ageing in (event for event in system.ageings.values() if event.source == name):
            assert ageing.along is not None
            onward = scipy.sparse.eye_array(size, k=-ageing.along.stride)
            out = scipy.sparse.diags_array(at_sites(ageing.hazard(rate_inputs)))
            blocks[k][k] += out - onward @ out
        blocks[k][k] += scipy.sparse.diags_array(leaving[k].copy())
        for event in system.table.changes:
            if event.travel:
                if event.source == name:
                    blocks[k][k] += _net_travel(event, rate_inputs, space)
                continue
            if event.is_a_flow:
                if event.target in infected:
                    slopes = _slopes_of_a_flow(event, name, rate_inputs, space)
                    blocks[infected.index(event.target)][k] -= slopes
                    leaving[k] += (event.target == name) * np.maximum(-slopes.diagonal(), 0)
                continue
            if event.source == name:
                rate = at_sites(event.hazard(rate_inputs))
                blocks[k][k] += scipy.sparse.diags_array(rate)
            elif name in event.causes and is_shedding(system, event):
                rate = at_sites(event.valid_rate(rate_inputs))
            else:
                continue
            if event.target in infected:
                places = _cells_joined(event, size), np.arange(size)
                blocks[infected.index(event.target)][k] -= scipy.sparse.csr_array(
                    (rate, places), hops.shape
                )
            else:
                leaving[k] += rate
    matrix = scipy.sparse.block_array(blocks, format="csc")
    matrix.eliminate_zeros()
    if not _all_lead_out(matrix, np.flatnonzero(leaving)):
        return None
    if len(space.base.shape) < 3:
        return scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A").solve

    def iterated(cases: np.ndarray) -> np.ndarray:  # in three dimensions the factors would fill in
        times, failed = scipy.sparse.linalg.lgmres(matrix, cases, rtol=1e-9)
        if failed:
            raise RuntimeError("reproduction_number did not converge; try a coarser grid.")
        return times

    return iterated


def weighted_by_age(
    problem: Problem, rate_inputs: RateInputs, growth: float = 0.0
) -> Operator | None:
    """With varying infectivity, ∫ mean λ(a) T(a) exp(-growth a) da, over the ages a."""
    system = problem.system
    law = system.laws[0]
    infected = system.infection_by_age.infected
    if checks.is_traced(law.params):  # where `growth` is zero
        lifetime = lifetime_of(law)
        edges = jnp.linspace(0, lifetime, AGE_CLASSES + 1)
        areas = mean_curve(law, lifetime, np.zeros(0)).area(edges[:-1], edges[1:])
    else:
        ages = ages_of(law)
        if ages is None:
            return None
        lifetime = ages[-1]
        middles = (ages[1:] + ages[:-1]) / 2
        heights = law.mean_at(middles) * np.exp(-growth * middles)
        areas = heights.reshape(AGE_CLASSES, -1).sum(axis=1) * ages[1]
    z = system.migration_rate(infected, rate_inputs.rates) * lifetime / AGE_CLASSES

    @jax.jit
    def spread(cases: jax.Array) -> jax.Array:
        if system.mu_name(infected) is None:
            return areas.sum() * cases

        def older(total: jax.Array, area: jax.Array) -> tuple[jax.Array, None]:
            return system.cells.flow(z, total) + area * cases, None

        return system.cells.flow(z / 2, jax.lax.scan(older, 0 * cases, jnp.asarray(areas[::-1]))[0])

    return spread


@jax.jit
def new_cases_from(
    problem: Problem, counts: dict[str, Array], rates: Rates, few: float, times: Array
) -> Array:
    """F: the new cases that so much time in each infected state leads to."""
    system = problem.system
    infected = problem.system.infected

    def inflow(sick: jax.Array) -> jax.Array:
        rate_inputs = problem.rate_inputs(counts | dict(zip(infected, sick)), rates)
        cases = dict.fromkeys(infected, jnp.zeros(system.cells.size))
        for event in system.events:
            is_new = event.source not in infected and not is_shedding(system, event)
            if is_new and event.target in cases:
                # Nobody is infected at a site that only the few infected fill.
                cases[event.target] += jnp.where(occupied(event), event.propensity(rate_inputs), 0)
        return jnp.concatenate(list(cases.values()))

    def occupied(event: Channel) -> Numbers:
        return True if event.source is None else counts[event.source] > 0

    times = jnp.asarray(times, float).reshape(len(infected), -1)
    return jax.jvp(inflow, (jnp.full_like(times, few),), (times,))[1]


def without_infection(problem: Problem) -> tuple[dict[str, np.ndarray], Rates, RateInputs]:
    """The counts and the rates at which the model is linearised, and those as a rate's inputs."""
    system = problem.system
    rates = problem.first_rates()
    counts = _disease_free(problem)
    rate_inputs = problem.rate_inputs(counts, rates)
    if system.table.can_break:  # a trace of infected gives a formula such as I / (I + J) a value
        traces = dict.fromkeys(system.infected, FAR_FEWER * problem.inside)
        rate_inputs = rate_inputs._replace(counts={**rate_inputs.counts, **traces})
    return counts, rates, rate_inputs


def _next_generation(problem: Problem) -> Operator | None:
    """F V⁻¹ in JAX, or None for a curve of infectivity that never ends."""
    system = problem.system
    counts, rates, rate_inputs = without_infection(problem)
    if system.infectivity:
        lifetime = weighted_by_age(problem, rate_inputs)
    else:
        lifetime = Linearised(problem, problem.piece(0), rate_inputs).time_infected()
    if lifetime is None:
        return None
    few = FEW * bool(system.table.can_break)
    return lambda cases: new_cases_from(problem, counts, rates, few, lifetime(cases))


@jax.custom_jvp
def _traced_radius(problem: Problem) -> jax.Array:
    """R0 where the model's values are traced, and SciPy cannot be used."""
    generation = _next_generation(problem)
    if generation is None:
        return jnp.full((), jnp.inf)
    radius, _ = leading_eigenpair(generation, everywhere(problem))
    return jnp.where(problem.status() == 0, radius, jnp.nan)


@_traced_radius.defjvp
def _slope_of_radius(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    """The change of an eigenvalue is y · dK x / y · x, for its left and right vectors."""
    problem = without_derivative(primals[0], NO_SECOND_DERIVATIVE)
    generation = _next_generation(problem)
    if generation is None:
        return jnp.full((), jnp.inf), jnp.zeros(())
    first = everywhere(problem)
    _, right = leading_eigenpair(generation, first)
    _, transposed = jax.vjp(generation, first)
    _, left = leading_eigenpair(lambda cases: transposed(cases)[0], first)

    def quotient(problem: Problem) -> jax.Array:
        changed = _next_generation(problem)
        assert changed is not None
        return (left * changed(right)).sum() / (left * right).sum()

    return _traced_radius(problem), jax.jvp(quotient, (problem,), tangents)[1]


def at_the_start(model: Runnable, start: Start, t0: Times, question: str) -> Problem:
    """The problem whose rates and counts a model is linearised at."""
    model, _, t0 = without_dates(model, start, (), t0)
    problem, _ = Problem.of(model, start, checks.as_numbers("t0", t0).reshape(-1)[:1], t0)
    _require_infection(problem, question)
    return problem


def _require_infection(problem: Problem, question: str) -> None:
    """Raise for a model of which it cannot be told who is infected."""
    system = problem.system
    if not system.infected or not (system.infections or system.has_named_infected):
        raise ValueError(f"model has no {question}. {UNTOLD}")
    refuse_mixed_switches(problem)


def spectral_radius(problem: Problem, growth: float = 0.0) -> float:
    """R0 for a problem's model and start, at the rates of `t0`.

    With varying infectivity, a case that comes at the age a counts as exp(-`growth` a).
    """
    _require_infection(problem, "reproduction number")
    if checks.is_traced(problem):
        return jax.jit(_traced_radius)(problem)
    system = problem.system
    size = problem.system.cells.size
    infected = problem.system.infected
    counts, rates, rate_inputs = without_infection(problem)
    if fault := described_fault(
        problem.checked(problem.no_fault(), rate_inputs, 0.0),
        system.fault_subjects,
        problem.t0,
    ):
        raise SimulationError(fault + REMEDIES[Failure.RATE])
    if system.infectivity:
        lifetime = weighted_by_age(problem, rate_inputs, growth)
    else:
        lifetime = _time_infectious(problem, rate_inputs)
    if lifetime is None:
        return np.inf

    # The rates are given, so a run of another length need compile nothing.
    timeless = dataclasses.replace(problem, timeline=None, prepared={})  # type: ignore[arg-type]

    def new_cases(
        times: EitherArray, few: float = FEW * bool(system.table.can_break)
    ) -> np.ndarray:
        return np.asarray(new_cases_from(timeless, counts, rates, few, times), float)

    def generation(cases: np.ndarray) -> np.ndarray:
        return new_cases(lifetime(np.ravel(cases)))

    if system.table.can_break:
        slopes = [new_cases(np.ones(len(infected) * size), few).sum() for few in (FEW, FAR_FEWER)]
        if not np.isclose(slopes[0], slopes[1], rtol=1e-3, atol=1e-6):
            raise ValueError(
                "model has no reproduction number: its new cases are not in proportion to the "
                "infected where those are few, as with I ** 0.9."
            )

    unknowns = len(infected) * size
    if unknowns <= DENSE:
        return float(np.abs(np.linalg.eigvals([generation(row) for row in np.eye(unknowns)])).max())
    first = generation(np.ones(unknowns))
    second = generation(first)
    factor = second.sum() / first.sum() if first.any() else 0.0
    if np.allclose(second, factor * first, rtol=1e-6, atol=0):  # Arnoldi would break down
        return float(factor)
    operator = scipy.sparse.linalg.LinearOperator((unknowns,) * 2, generation, dtype=float)
    values = scipy.sparse.linalg.eigs(
        operator, k=1, which="LR", v0=first, ncv=40, tol=1e-6, return_eigenvectors=False
    )
    return float(values[0].real)


def reproduction_number(model: Runnable, start: Start, *, t0: Times = 0.0) -> float:
    """R0: the spectral radius of the next-generation operator, which is never formed.

    It is taken at the rates of `t0`, in the start's population with each of the infected returned
    to the compartment that they were infected from. It is infinite where the infected never
    recover. A generation is one `Infection`, so with a vector it is the square root of the cases
    from host to host. Shedding into a reservoir, by `Birth(per=)` or into a continuous variable,
    is no generation of its own.

    It also works inside `jit` and `vmap`, and has a first derivative. There it is found to about
    0.1%, and is NaN where it is not found, as when the infected never recover.

    Parameters
    ----------
    model
        Any model with infection.
    start
        Who is where at `t0`: a `Counts`, a `Densities` or a `Draws`.
    t0
        The time or the date of the start.

    Returns
    -------
    float
        R0.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.seir(jg.Grid((8, 8)), beta=0.6, alpha=0.2, sigma=0.5, mu=0.01)
    >>> round(reproduction_number(model, jg.Counts({"S": 99, "I": 1})), 4)
    3.0
    """
    return spectral_radius(at_the_start(model, start, t0, "reproduction number"))
