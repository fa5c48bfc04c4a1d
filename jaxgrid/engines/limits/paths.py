"""The limit of one problem, in compiled code: its integrator, its derivatives and its keys."""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgrid.core import checks
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.core.failures import spoiled
from jaxgrid.engines.limits.markov import Markov, Path
from jaxgrid.engines.limits.renewal import Renewal
from jaxgrid.engines.limits.switches import refuse_mixed_switches
from jaxgrid.formula.features import jumps_in
from jaxgrid.formula.tree import Kind, names, terms_of
from jaxgrid.system.engines import SOLVE
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import Fields, reported_throughout, rows_of

Limit = Markov | Renewal
MAX_STEPS = 2**16


def limit_for(
    problem: Problem,
    rtol: float = 1e-5,
    atol: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Limit:
    """The integrator for the one path of a problem, from `solve`'s options."""
    refuse_mixed_switches(problem)
    return integrator(problem, rtol, atol, solver, dt, max_steps)


def integrator(
    problem: Problem,
    rtol: Any = 1e-5,
    atol: float | None = None,
    solver: object = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Limit:
    """What solves a problem's limit: the ODE's solver, or the renewal equation's."""
    SOLVE.require(problem.system)
    tolerance = checks.positive("rtol", rtol)
    longest = None if dt is None else checks.positive("dt", dt)
    if not problem.system.infectivity:
        return Markov.of(
            problem, tolerance, atol, solver, longest, checks.whole("max_steps", max_steps)
        )
    if problem.until is not None:
        raise ValueError("until: solve cannot stop the renewal equation of varying infectivity.")
    if solver is not None:
        raise ValueError(
            "solver: varying infectivity gives a renewal equation, which no diffrax solver takes. "
            "Leave solver out, and set the accuracy with rtol or dt."
        )
    return Renewal.of(problem, tolerance, longest)


def _once_across_jumps(problem: Problem) -> Problem:
    """A problem that refuses a further derivative in whatever moves a formula's jump.

    A jump is crossed on a short ramp. That gives the first derivative in its place, but the second
    is a difference of terms so large that rounding and the steps decide it.
    """
    system = problem.system
    message = (
        "solve has no second derivative in {}, which moves the jump in the rate of {!r}. Take a "
        "finite difference of jax.grad, or write the jump smoothly, as with tanh((t - day) / 2)."
    )
    for event in system.events:
        if event.jumps_with_counts:
            return without_derivative(problem, message.format("a value", event.label))
    values = dict(system.values)
    for event in system.events:
        feeding: set[str] = set()
        for jump in jumps_in(event.rate):
            feeding |= names(jump, Kind.PARAMETER)
        for name in sorted(feeding):
            values[name] = without_derivative(values[name], message.format(name, event.label))
    return problem.with_system(system.with_values(values))


def either_way(problem: Problem, limit: Limit) -> Path:
    """The path, differentiable forward and in reverse.

    The loop that allows both compiles and runs more slowly, so it is used only under a derivative.
    """
    arrays, rest = eqx.partition((problem, limit), eqx.is_array)

    def path(adjoint: diffrax.AbstractAdjoint, for_derivative: bool, arrays: PyTree) -> Path:
        problem, limit = eqx.combine(arrays, rest)
        return limit.path(problem, adjoint, for_derivative)

    def derivative(primals: PyTree, tangents: PyTree) -> PyTree:
        problem, limit = eqx.combine(primals[0], rest)
        guarded = eqx.filter((_once_across_jumps(problem), limit), eqx.is_array)
        return jax.jvp(functools.partial(path, diffrax.DirectAdjoint(), True), (guarded,), tangents)

    plain = jax.custom_jvp(lambda arrays: path(diffrax.ForwardMode(), False, arrays))
    plain.defjvp(derivative)
    return plain(arrays)


def running_rows(problem: Problem, path: Path) -> Fields:
    """The path by its `state_keys`, with each tally counted from the start."""
    rows = rows_of(problem, path.values)
    return rows | {name: jnp.cumsum(rows[name], axis=0) for name in problem.system.tally_names}


@eqx.filter_jit
def fields_of_limit(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """Each key's field at each output, and the rest of the path, such as its status."""
    path = either_way(problem, limit)
    fields = reported_throughout(problem, running_rows(problem, path))
    shape = (len(path.values), *problem.system.cells.shape)
    fields = {key: spoiled(field, path.status).reshape(shape) for key, field in fields.items()}
    return fields, path._replace(values=None)


@eqx.filter_jit
def rows_for_reports(problem: Problem, as_shares: bool = False) -> Fields:
    """Rows at which to take the slopes of the keys.

    The slopes depend on the rows only for an output that is no sum, and for keys that are read
    `as_shares` of the population.
    """
    system = problem.system
    if not as_shares and all(terms_of(tree) for tree in system.outputs.values()):
        return dict.fromkeys(
            system.state_keys, jnp.ones((len(problem.timeline.stops), system.cells.size))
        )
    limit = Markov.of(problem, np.float64(1e-5), None, None, None, MAX_STEPS)
    return running_rows(problem, limit.path(problem, diffrax.ForwardMode(), False))


def bytes_of(problem: Problem) -> int:
    """Roughly the memory that one solution takes."""
    system = problem.system
    rows = len(system.state_keys) + len(system.outputs)
    return 16 * (len(problem.timeline.renews) + 8) * rows * system.cells.size
