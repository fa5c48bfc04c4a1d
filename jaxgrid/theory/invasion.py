"""The first days of an outbreak: whether it takes off, how fast it grows, and how fast it spreads.

While the infected are few they do not compete, and form a branching process whose types are the
infected compartments in each cell (Whittle, 1955; Allen and van den Driessche, 2013). One of type x
begets one of type y at the rate B[y, x], and V holds their moves and exits. Neither is written out
as a matrix: both are the model's own rates, differentiated where nobody is infected.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.engines.limits.generations import Linearised
from jaxgrid.engines.limits.reproduction import (
    FEW,
    ages_of,
    at_the_start,
    new_cases_from,
    spectral_radius,
    without_infection,
)
from jaxgrid.model.model import Model
from jaxgrid.space.grid import Grid
from jaxgrid.system.infectivity import stratified_keys
from jaxgrid.system.problem import Problem
from jaxgrid.system.starts import Start

#: A value for each infected compartment in each cell, flat.
Types = Float[np.ndarray, " types"]
Operator = Callable[[Types], Types]

#: Up to this many types, an eigenvalue is found from the matrix.
DENSE = 64
MOST_NEWTON_STEPS = 80
#: With varying infectivity, the ages at which each curve's area is taken.
AGES = 2**11
#: A site is too small where each of its susceptible gets this share of the cases that arise there.
CROWDED = 1 / 50
FEW_SUSCEPTIBLE = 1 / CROWDED
SITES_LOOKED_AT = 16


@functools.partial(jax.jit, static_argnums=(1, 2))
def _product(problem: Problem, part: str, transposed: bool, x: Array) -> Array:
    """One part of the linearised model, or its transpose, times a vector."""
    counts, rates, rate_inputs = without_infection(problem)
    flows = Linearised(problem, problem.piece(0), rate_inputs)

    def new_cases(x: Array) -> Array:
        return new_cases_from(problem, counts, rates, FEW * bool(problem.system.table.can_break), x)

    operator = {
        "cases": new_cases,
        "births": lambda x: new_cases(x) + flows.shed(x),
        "moves": lambda x: flows.net_outflow(x) + flows.shed(x),
        "exits": lambda x: flows.exit_rates() * x,
    }[part]
    return jax.vjp(operator, x)[1](x)[0] if transposed else operator(x)


class Branching(NamedTuple):
    """B and V, as products with vectors."""

    problem: Problem

    @property
    def inside(self) -> np.ndarray:
        """Which entries of a vector lie inside the domain."""
        return np.tile(self.problem.inside > 0, len(self.problem.system.infected))

    def times(self, part: str, x: Types, transposed: bool = False) -> Types:
        """`part` is "births", the "cases" among those, "moves", or their diagonal, "exits"."""
        return np.asarray(_product(self.problem, part, transposed, np.ravel(x))) * self.inside

    def growth(self, x: Types) -> Types:
        """The limit's rate of change, (B - V) x."""
        return self.times("births", x) - self.times("moves", x)

    def survival(self) -> Types:
        """The chance u that the line of one individual of each type goes on for ever.

        It is the largest solution of Vᵀu = (1 - u) Bᵀu, which Newton's method reaches from above.
        """
        u = self.inside.astype(float)
        exits = self.times("exits", u)
        for _ in range(MOST_NEWTON_STEPS):
            begets = self.times("births", u, transposed=True)
            miss = self.times("moves", u, transposed=True) - (1 - u) * begets
            # One who never leaves and begets nobody has no line at all.
            is_barren = exits + begets <= 1e-14 * exits.max(initial=0)

            def slope(x: Types, u: Types = u, own: Types = begets + is_barren) -> Types:
                others = (1 - u) * self.times("births", x, transposed=True)
                return self.times("moves", x, transposed=True) + own * x - others

            step = _solved(slope, miss + is_barren * u, exits + begets + is_barren)
            u = np.clip(u - step, 0, 1)
            if np.abs(step).max() < 1e-9:
                return np.where(u > 1e-8, u, 0)
        raise RuntimeError("outbreak_probability did not converge; try a coarser grid.")


def _solved(operator: Operator, right: Types, diagonal: Types) -> Types:
    """Roughly, as each of Newton's steps repairs what the last has left."""
    matrix = scipy.sparse.linalg.LinearOperator((len(right),) * 2, operator, dtype=float)
    jacobi = scipy.sparse.diags_array(1 / diagonal)
    return scipy.sparse.linalg.lgmres(matrix, right, rtol=1e-6, M=jacobi, maxiter=200)[0]


def _in_float64(question: Callable[..., Any]) -> Callable[..., Any]:
    """A question that is answered on the host, by iterations that need float64's digits."""

    @functools.wraps(question)
    def asked(*arguments: Any, **options: Any) -> Any:
        if checks.is_traced(arguments, options):
            raise TypeError(f"{question.__name__} runs on the host, and cannot be traced.")
        with jax.enable_x64(True):
            return question(*arguments, **options)

    return asked


def _areas_of_curves(problem: Problem) -> np.ndarray:
    """For a sample of individuals, the area under each one's curve of infectivity."""
    assert problem.system.infectivity is not None
    law = problem.system.infectivity[0]
    span = ages_of(law)
    if span is None:
        raise ValueError("model: the curve of infectivity never ends, so every case goes on.")
    ages = (np.arange(AGES) + 0.5) * span[-1] / AGES

    def area(key: Array) -> Array:
        return jax.vmap(law.at, (0, None))(ages, law.traits(key)).mean() * span[-1]

    return np.asarray(jax.lax.map(area, stratified_keys(), batch_size=256))


def _survival_by_age(problem: Problem) -> Types:
    """One whose curve has the area A begets a Poisson number of lasting lines, of mean A Bᵀu."""
    model = problem.system
    mu = model.mu_name("I")
    if mu is not None and model.parameters[mu].extent.high > 0:
        raise ValueError(
            "outbreak_probability does not serve varying infectivity where the infected migrate. "
            'Use jg.simulate with until="infection >= 200".'
        )
    process = Branching(problem)
    areas = _areas_of_curves(problem)
    u = process.inside.astype(float)
    most = max(process.times("cases", u, transposed=True).max(), 1e-30)
    pressures = most * np.linspace(0, 1, 1025) ** 2
    lasting = np.array([-np.expm1(-areas * pressure).mean() for pressure in pressures])
    for _ in range(10**5):
        before = u
        u = np.interp(process.times("cases", u, transposed=True), pressures, lasting)
        if np.abs(u - before).max() < 1e-10:
            return np.where(u > 1e-6, u, 0)
    raise RuntimeError("outbreak_probability did not converge: the model is too close to critical.")


def _warn_of_small_sites(process: Branching, lasting: Float[np.ndarray, "infected cells"]) -> None:
    """The branching process never runs out of susceptibles, but a household does."""
    problem = process.problem
    model = problem.system
    counts = without_infection(problem)[0]
    sources = {str(model.transitions[name].source) for name in model.infections}
    in_each_cell = np.sum([counts[name] for name in sources], axis=0)
    susceptible = in_each_cell.reshape(model.space.size, -1).sum(axis=1)
    is_small = (susceptible > 0) & (susceptible < FEW_SUSCEPTIBLE)
    cases = process.times("cases", process.inside * 1.0).reshape(len(lasting), len(is_small), -1)
    small = np.flatnonzero(is_small & (cases.sum(axis=(0, 2)) > 0))
    # Where cases are spread thinly over many small sites, as over farms, each is met only once.
    for site in small[:: -(-len(small) // SITES_LOOKED_AT) or 1]:
        at_home = np.zeros_like(cases)
        at_home[:, site] = 1
        caused = process.times("cases", at_home * process.inside.reshape(cases.shape))
        caused = caused.reshape(cases.shape)
        if caused[:, site].sum() > CROWDED * susceptible[site] * caused.sum() > 0:
            checks.warn(
                f"Some sites have only {susceptible[site]:,.3g} susceptible, and their own cases "
                "would soon use those up. outbreak_probability takes them for endless, and so is "
                'too high. Use jg.simulate with until="infection >= 200" and count the replicas.'
            )
            return


@_in_float64
def outbreak_probability(
    model: Model, start: Start, *, compartment: str | None = None, t0: Times = 0.0
) -> np.ndarray:
    """For each site and group, the chance that one new infection there starts a major outbreak.

    Parameters
    ----------
    model, start, t0
        It is taken at the rates of `t0`, in the start's population with each of the infected
        returned to where they were infected from, as `reproduction_number` is.
    compartment
        The infected compartment that the first case is in. By default it is where new infections
        go, and if that is several, each in proportion to its new cases.

    Returns
    -------
    np.ndarray
        Of the shape of a field, and zero outside a mask. `jaxgrid.plot.outbreak_chances` maps it.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> towns = jg.sir(jg.Network([[0, 1], [1, 0]]), beta=[0.5, 0.2], alpha=0.25, mu=0.05)
    >>> outbreak_probability(towns, jg.Counts({"S": 1000})).round(4).tolist()
    [0.4376, 0.1646]
    """
    problem = at_the_start(model, start, t0, "outbreaks")
    process = Branching(problem)
    infected = problem.system.infected
    if reservoirs := set(infected) & set(problem.system.continuous):
        raise ValueError(
            f"outbreak_probability follows individuals, and {min(reservoirs)!r} is continuous. Use "
            'jg.probability, or jg.simulate with until="infection >= 200".'
        )
    if compartment is not None:
        checks.one_of("compartment", compartment, model.infected)
    lasting = _survival_by_age(problem) if model.infectivity else process.survival()
    lasting = lasting.reshape(len(infected), -1)
    _warn_of_small_sites(process, lasting)
    if compartment is not None:
        return lasting[infected.index(compartment)].reshape(model.cells.shape)
    cases = np.maximum(process.times("cases", process.inside * 1.0), 0).reshape(lasting.shape)
    # Where nobody can be infected, a case that comes from outside is like those elsewhere.
    weights = np.where(cases.any(axis=0), cases, cases.sum(axis=1, keepdims=True) + 1e-300)
    return ((weights * lasting).sum(axis=0) / weights.sum(axis=0)).reshape(model.cells.shape)


def _rightmost_eigenvalue(operator: Operator, inside: np.ndarray) -> float:
    """Of an operator that is non-negative off its diagonal, for which that one is real."""

    def within(x: Types) -> Types:
        whole = np.zeros(len(inside))
        whole[inside] = np.ravel(x)
        return operator(whole)[inside]

    size = int(inside.sum())
    if size <= DENSE:
        return float(np.linalg.eigvals([within(row) for row in np.eye(size)]).real.max())
    matrix = scipy.sparse.linalg.LinearOperator((size, size), within, dtype=float)
    first = 1 + np.random.default_rng(0).random(size)
    options = {"which": "LR", "v0": first, "ncv": 40, "tol": 1e-9, "return_eigenvectors": False}
    return float(scipy.sparse.linalg.eigs(matrix, k=1, **options)[0].real)


def _growth_by_age(problem: Problem) -> float:
    """Euler and Lotka: the rate at which the discounted reproduction number is one."""
    assert problem.system.infectivity is not None
    ages = ages_of(problem.system.infectivity[0])
    number = spectral_radius(problem)
    if ages is None or not number > 0:
        raise ValueError("model: a growth rate needs a curve of infectivity that ends, and β > 0.")

    def excess(rate: float) -> float:
        return float(np.log(spectral_radius(problem, rate) + 1e-300))

    # The oldest age gives the least that the rate can be in size.
    near = np.log(number) / ages[-1]
    far = 4 * near
    while excess(far) * near > 0:
        near = far
        far = 4 * far
    return float(scipy.optimize.brentq(excess, near, far, rtol=1e-6)) if near else 0.0


@_in_float64
def growth_rate(model: Model, start: Start, *, t0: Times = 0.0) -> float:
    """The exponential rate r of the early epidemic, which doubles every log(2) / r.

    Parameters
    ----------
    model, start, t0
        As in `outbreak_probability`. The rate is negative where R0 is under 1.

    Returns
    -------
    float
        r, per unit of time. It is negative where R0 is below 1.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> round(growth_rate(jg.sir(jg.WellMixed(), 0.5, 0.2), jg.Counts({"S": 1000})), 6)
    0.3
    """
    problem = at_the_start(model, start, t0, "growth rate")
    if model.infectivity:
        return _growth_by_age(problem)
    process = Branching(problem)
    return _rightmost_eigenvalue(process.growth, process.inside)


def _responses(process: Branching, along: int) -> Float[np.ndarray, "places types types"]:
    """How one of each type, at a place on the first axis, changes each type at every place."""
    model = process.problem.system
    space = model.space
    groups = model.cells.groups
    shape = (len(model.infected), *space.shape, groups)
    site = (along, *(length // 2 for length in space.shape[1:]))
    columns = []
    for compartment, group in np.ndindex(shape[0], groups):
        one = np.zeros(shape)
        one[(compartment, *site, group)] = 1
        change = process.growth(one).reshape(shape[0], shape[1], -1, groups).sum(axis=2)
        columns.append(change.swapaxes(0, 1).reshape(shape[1], -1))
    responses = np.stack(columns, axis=-1)
    # What a Fourier transform leaves where a kernel does not reach would outweigh all else.
    return np.where(np.abs(responses) > 1e-12 * np.abs(responses).max(), responses, 0)


@_in_float64
def front_speed(model: Model, start: Start, *, t0: Times = 0.0) -> float:
    """The speed of the limit's front along the first axis of an even grid or torus.

    A front that falls off as exp(-λx) and grows at the rate r(λ) moves at r(λ) / λ, and one from a
    local seed takes the least of those speeds (Weinberger, 1982). A simulated front is slower, and
    nears this as the sites grow in people, though only with the square of their logarithm.

    Parameters
    ----------
    model, start, t0
        As in `outbreak_probability`. Sites must be alike, and any kernel must end within the grid.

    Returns
    -------
    float
        In the units of the space's extent. Zero where the epidemic does not grow or does not move.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> line = jg.sir(jg.Grid(2000, extent=100.0), beta=0.5, alpha=0.25, mu=1.0)
    >>> round(front_speed(line, jg.Counts({"S": 100})), 3)  # 2 √(μ (β - α))
    1.0
    """
    problem = at_the_start(model, start, t0, "front")
    space = model.space
    process = Branching(problem)
    if not isinstance(space, Grid) or not space.inside.all() or space.shape[0] < 5:
        raise ValueError("front_speed needs a Grid or a Torus with no mask, at least 5 sites long.")
    if model.infectivity:
        raise ValueError("front_speed does not serve varying infectivity. Use stages= instead.")
    middle = space.shape[0] // 2
    responses = _responses(process, middle)
    beside = _responses(process, middle - 1)
    ones = process.growth(process.inside * 1.0).reshape(len(model.infected), *space.shape, -1)
    centre = ones[(slice(None), *(slice(n // 2, n // 2 + 1) for n in space.shape))]
    is_even = np.allclose(np.median(ones, range(1, ones.ndim - 1), keepdims=True), centre, 1e-3)
    if not (is_even and np.allclose(responses[1:], beside[:-1], 1e-3, 1e-6 * abs(beside).max())):
        raise ValueError(
            "front_speed needs the same people and rates at every site, and a grid that is at "
            "least four times as long as any kernel reaches."
        )
    reached = np.flatnonzero(responses.any(axis=(1, 2)))
    responses = responses[reached]
    steps = reached - middle

    def growth(steepness: float) -> float:
        tilted = np.tensordot(np.exp(steepness * steps), responses, 1)
        return float(np.linalg.eigvals(tilted).real.max())

    if not len(reached) or steps.max() <= 0 or growth(0.0) <= 0:
        return 0.0

    def speed_of_a_front(log_steepness: float) -> float:
        steepness = np.exp(log_steepness)
        return growth(steepness) / steepness

    bounds = -14, np.log(60 / steps.max())
    least = scipy.optimize.minimize_scalar(speed_of_a_front, bounds=bounds)
    return float(least.fun * space.mesh[0])
