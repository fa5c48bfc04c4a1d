"""The basic reproduction number: the spectral radius of the next-generation operator F V⁻¹.

The model is linearised where nobody is infected (Diekmann, Heesterbeek and Roberts, 2010). V moves
the infected between their compartments and sites, and out; F makes new ones from them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure
from jaxgrid.model.disease import UNTOLD, progressions, reachable
from jaxgrid.model.events import Event, Scene
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem, Rates
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import REMEDIES, SimulationError, described_fault

# Up to this many unknowns the operator is small enough to write out.
DENSE = 48
# F is the slope of the new cases at so few infected. It must be the same at far fewer.
FEW, FAR_FEWER = 1e-9, 1e-14

Operator = Callable[[Values], Values]


def _ages(law: Infectivity) -> np.ndarray | None:
    """Ages that span a mean curve, or None if it never ends."""
    wide = np.geomspace(1e-6, 1e7, 600)
    mass = law.mean_at(wide) * wide
    last = np.flatnonzero(mass >= 1e-7 * mass.max())[-1] if mass.any() else 0
    return (
        None
        if last == len(wide) - 1
        else np.linspace(0, wide[last + 1], (2**12 if law.sampled else 2**16) + 1)
    )


def infectious_area(law: Infectivity) -> float:
    """The area under the mean curve: the mean infectious period, in effect."""
    ages = _ages(law)
    return (
        np.inf if ages is None else float(law.mean_at((ages[1:] + ages[:-1]) / 2).sum() * ages[1])
    )


def _hosts(model: Model) -> dict[str, list[str]]:
    """For each infected compartment, those from which its members were infected.

    A reservoir, such as bacteria in water, has none.
    """
    infected, events = model.infected, model.events
    links = [link for link in progressions(events) if set(link) <= set(infected)]
    links += [(e.source, e.target) for e in events if e.contact and e.source in infected]
    entries = [model.transitions[name] for name in model.infections]
    return {
        name: sorted(
            {
                str(e.source)
                for e in entries
                if e.source not in infected and name in reachable([e.target], links)
            }
        )
        for name in infected
    }


def _disease_free(problem: Problem) -> dict[str, np.ndarray]:
    """The start, with each of the infected returned to where they were infected from.

    Where that could be several compartments, they are shared in proportion to those.
    """
    model = problem.model
    first = dict(zip(model.compartments, np.array(problem.initial.expected, float)))
    counts = dict(first)
    for name, sources in _hosts(model).items():
        counts[name] = np.zeros(model.cells.size)
        weights = [first[source] + 1e-30 for source in sources]
        for source, weight in zip(sources, weights):
            counts[source] = counts[source] + first[name] * weight / sum(weights)
    return counts


def is_shedding(model: Model, event: Event) -> bool:
    """Whether it fills a reservoir. That continues an infection, and is no new one."""
    return (
        event.source is None and bool(event.causes) and _hosts(model).get(str(event.target)) == []
    )


def _all_lead_out(moves: scipy.sparse.sparray, exits: np.ndarray) -> bool:
    """Whether a chain of moves leads from every state to one of the exits."""
    return bool(
        len(exits)
        and np.isfinite(
            scipy.sparse.csgraph.dijkstra(abs(moves), indices=exits, min_only=True)
        ).all()
    )


def _time_infectious(problem: Problem, scene: Scene) -> Operator | None:
    """The map from new cases to the time that they go on to spend in each infected state.

    That is V⁻¹, for the sparse matrix V of progression, shedding, recovery, death and migration.
    Gives None where someone stays infected for ever.
    """
    model, space = problem.model, problem.model.cells
    infected, size = model.infected, space.size
    links, opened = space.base.hops.copy(), problem.open_links(problem.piece(0))
    links.data = links.data * (1 if opened is None else np.asarray(opened))
    links = scipy.sparse.kron(links, scipy.sparse.eye_array(space.groups), format="csr")
    hops = scipy.sparse.diags_array(links.sum(axis=1)) - links.T
    # The cell that one who is born in each cell joins.
    homes = np.arange(size).reshape(-1, *model.groups.shape)
    for k, axis in enumerate(model.groups.axes, start=1):
        homes = np.broadcast_to(homes.take([0], k), homes.shape) if axis.ageing else homes
    blocks = [[hops * 0.0 for _ in infected] for _ in infected]
    leaving = np.tile(~space.inside.ravel(), (len(infected), 1)).astype(float)

    def at_sites(rate: Values) -> np.ndarray:
        return np.broadcast_to(np.asarray(rate, float), size) * space.inside.ravel()

    for k, name in enumerate(infected):
        blocks[k][k] = hops @ scipy.sparse.diags_array(
            at_sites(scene.rates.get(model.mu_name(name), 0))
        )
        for ageing in (event for event in model.ageings.values() if event.source == name):
            onward = scipy.sparse.eye_array(size, k=-model.groups.stride(ageing.along))
            out = scipy.sparse.diags_array(at_sites(ageing.hazard(scene)))
            blocks[k][k] += out - onward @ out
        blocks[k][k] += scipy.sparse.diags_array(leaving[k].copy())
        for event in model.events:
            if event.source == name:
                rate = at_sites(event.hazard(scene))
                blocks[k][k] += scipy.sparse.diags_array(rate)
            elif name in event.causes and is_shedding(model, event):
                rate = at_sites(scene.rate(event.rate))
            else:
                continue
            if event.target in infected:
                places = (np.arange(size) if event.source else homes.ravel()), np.arange(size)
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


def _weighted_by_age(problem: Problem, scene: Scene) -> Operator | None:
    """The same for varying infectivity: ∫ mean λ(a) T(a) da."""
    model = problem.model
    assert model.infectivity is not None
    ages = _ages(model.infectivity[0])
    if ages is None:
        return None
    areas = (
        model.infectivity[0].mean_at((ages[1:] + ages[:-1]) / 2).reshape(256, -1).sum(axis=1)
        * ages[1]
    )
    z = float(scene.rates.get(model.mu_name("I"), 0.0)) * ages[-1] / 256

    @jax.jit
    def spread(cases: jax.Array) -> jax.Array:
        def older(total: jax.Array, area: jax.Array) -> tuple[jax.Array, None]:
            return model.cells.flow(z, total) + area * cases, None

        return model.cells.flow(z / 2, jax.lax.scan(older, 0 * cases, jnp.asarray(areas[::-1]))[0])

    return spread


@jax.jit
def _new_cases(
    problem: Problem, counts: dict[str, Values], rates: Rates, few: float, times: Values
) -> Values:
    """F: the new cases that so much time in each infected state leads to."""
    model, infected = problem.model, problem.model.infected

    def inflow(sick: jax.Array) -> jax.Array:
        scene = problem.scene(counts | dict(zip(infected, sick)), rates)
        cases = dict.fromkeys(infected, jnp.zeros(model.cells.size))
        for event in model.events:
            is_new = event.source not in infected and not is_shedding(model, event)
            if is_new and event.target in cases:
                # Nobody is infected at a site that only the few infected fill.
                cases[event.target] += jnp.where(occupied(event), event.propensity(scene), 0)
        return jnp.concatenate(list(cases.values()))

    def occupied(event: Event) -> Values:
        return True if event.source is None else counts[event.source] > 0

    times = jnp.asarray(times, float).reshape(len(infected), -1)
    return jax.jvp(inflow, (jnp.full_like(times, few),), (times,))[1]


def spectral_radius(problem: Problem) -> float:
    """R0 for a problem's model and start, at the rates of `t0`."""
    model, size, infected = problem.model, problem.model.cells.size, problem.model.infected
    if not infected or not (model.infections or model.named_infected):
        raise ValueError(f"model has no reproduction number. {UNTOLD}")
    rates, counts = problem.first_rates(), _disease_free(problem)
    scene = problem.scene(counts, rates)
    # With a trace of infected, so that a formula such as I / (I + J) has a value.
    traces = dict.fromkeys(infected, FAR_FEWER * problem.inside) if model.can_break else {}
    scene = scene._replace(counts={**scene.counts, **traces})
    if fault := described_fault(
        problem.checked(problem.no_fault(), scene, 0.0),
        model.tally_names,
        problem.t0,
    ):
        raise SimulationError(fault + REMEDIES[Failure.RATE])
    lifetime = (_weighted_by_age if model.infectivity else _time_infectious)(problem, scene)
    if lifetime is None:
        return np.inf

    def new_cases(times: Values, few: float = FEW * bool(model.can_break)) -> np.ndarray:
        return np.asarray(_new_cases(problem, counts, rates, few, times), float)

    def generation(cases: np.ndarray) -> np.ndarray:
        return new_cases(lifetime(np.ravel(cases)))

    if model.can_break:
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
    growth = second.sum() / first.sum() if first.any() else 0.0
    if np.allclose(second, growth * first, rtol=1e-6, atol=0):  # Arnoldi would break down
        return float(growth)
    operator = scipy.sparse.linalg.LinearOperator((unknowns,) * 2, generation, dtype=float)
    values = scipy.sparse.linalg.eigs(
        operator, k=1, which="LR", v0=first, ncv=40, tol=1e-6, return_eigenvectors=False
    )
    return float(values[0].real)


def reproduction_number(model: Model, start: Start, *, t0: float = 0.0) -> float:
    """R0: the spectral radius of the next-generation operator, which is never formed.

    It is taken at the rates of `t0`, in the start's population with each of the infected returned
    to the compartment that they were infected from. It is infinite where the infected never
    recover. A generation is one `Infection`, so with a vector it is the square root of the cases
    from host to host. Shedding into a reservoir by `Birth(per=)` is no generation of its own.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.seir(jg.Grid((8, 8)), beta=0.6, alpha=0.2, sigma=0.5, mu=0.01)
    >>> round(reproduction_number(model, jg.Counts({"S": 99, "I": 1})), 4)
    3.0
    """
    return spectral_radius(Problem.of(model, start, np.array([t0 + 1e-3]), t0)[0])
