"""The limit of one problem, in compiled code: its integrator, its derivatives and its keys."""

import functools
import itertools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgrid.core import checks
from jaxgrid.core.derivatives import without_derivative
from jaxgrid.core.either_way import in_either_direction
from jaxgrid.core.failures import Failure, Fault, spoiled
from jaxgrid.engines.backends import check_backend
from jaxgrid.engines.limits import choice
from jaxgrid.engines.limits.kernel.limit import KernelLimit, is_one_launch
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
    backend: str = "auto",
) -> Limit:
    """The integrator for the one path of a problem, from `solve`'s options."""
    refuse_mixed_switches(problem)
    return integrator(problem, rtol, atol, solver, dt, max_steps, backend)


def integrator(
    problem: Problem,
    rtol: Any = 1e-5,
    atol: float | None = None,
    solver: object = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
    backend: str = "auto",
) -> Limit:
    """What solves a problem's limit: the kernel, diffrax, or the renewal equation's solver."""
    check_backend(backend)
    tolerance = checks.positive("rtol", rtol)
    longest = None if dt is None else checks.positive("dt", dt)
    on_a_kernel = choice.solves_on_a_kernel(problem, backend, solver)
    if not on_a_kernel:
        SOLVE.require(problem.system)
    if not problem.system.infectivity:
        if solver is None and not on_a_kernel and choice.is_known_to_be_stiff(problem):
            solver = choice.stiff_solver(problem)
        budget = checks.whole("max_steps", max_steps)
        kind = KernelLimit if on_a_kernel else Markov
        return kind.of(problem, tolerance, atol, solver, longest, budget)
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
    for event in system.table.changes:
        if event.jumps_with_counts:
            return without_derivative(problem, message.format("a value", event.label))
    values = dict(system.values)
    for event in system.table.changes:
        feeding: set[str] = set()
        for jump in itertools.chain(*map(jumps_in, event.formulas)):
            feeding |= names(jump, Kind.PARAMETER)
        for name in sorted(feeding):
            values[name] = without_derivative(values[name], message.format(name, event.label))
    return problem.with_system(system.with_values(values))


def either_way(problem: Problem, limit: Limit, adds_up: bool = False) -> Path:
    """The path, with derivatives of any order and in either direction.

    If it `adds_up`, each tally is counted from the start. A first derivative has a program for each
    direction. The one that allows any is far slower, and is used only for higher ones.
    """
    arrays, rest = eqx.partition((problem, limit), eqx.is_array)

    def path(adjoint: diffrax.AbstractAdjoint, for_derivative: bool, arrays: PyTree) -> Path:
        problem, limit = eqx.combine(arrays, rest)
        if isinstance(limit, KernelLimit) and isinstance(adjoint, diffrax.DirectAdjoint):
            limit = limit.reference
        if isinstance(limit, KernelLimit) and is_one_launch(problem) and not for_derivative:
            return limit.values_in_one_launch(problem, adds_up)
        found = limit.path(problem, adjoint, for_derivative)
        return found._replace(values=_added_up(problem, found.values)) if adds_up else found

    def guarded(arrays: PyTree) -> PyTree:
        problem, limit = eqx.combine(arrays, rest)
        return eqx.filter((_once_across_jumps(problem), limit), eqx.is_array)

    function = in_either_direction(
        plain=functools.partial(path, diffrax.ForwardMode(), False),
        forwards=functools.partial(path, diffrax.ForwardMode(), True),
        backwards=functools.partial(path, in_reverse(), True),
        general=functools.partial(path, diffrax.DirectAdjoint(), True),
        guard=guarded,
    )
    return function(arrays)


def in_reverse() -> diffrax.AbstractAdjoint:
    """What asks a limit's `path` for a derivative in reverse."""
    return diffrax.RecursiveCheckpointAdjoint(checkpoints=16)


def _added_up(problem: Problem, values: Array) -> Array:
    """A path's values, with each tally counted from the start."""
    system = problem.system
    is_a_tally = np.array([[key in system.tally_names] for key in system.state_keys])
    return jnp.where(is_a_tally, jnp.cumsum(values, axis=0), values)


def running_rows(problem: Problem, path: Path) -> Fields:
    """The path by its `state_keys`, with each tally counted from the start."""
    return rows_of(problem, _added_up(problem, path.values))


@eqx.filter_jit
def _compiled_fields(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """`fields_of_limit`, as one of XLA's programs."""
    path = either_way(problem, limit, adds_up=True)
    fields = reported_throughout(problem, rows_of(problem, path.values))
    shape = (len(path.values), *problem.system.cells.shape)
    fields = {key: spoiled(field, path.status).reshape(shape) for key, field in fields.items()}
    return fields, path._replace(values=None)


_with_outputs = jax.jit(reported_throughout)


@jax.jit
def _on_the_device(fields: dict[str, Array]) -> dict[str, Array]:
    """The fields as JAX's arrays. `jax.device_put` would take as long as a small solve."""
    return fields


def _fields_on_the_host(problem: Problem, limit: KernelLimit) -> tuple[dict[str, Array], Path]:
    """`fields_of_limit`, for which XLA compiles nothing but any outputs' formulas."""
    system = problem.system
    records, report = limit.on_the_host(problem, for_derivative=False, adds_up=True).values()
    status = np.int32(report.status)
    real = checks.real_type()
    if records.max() > np.finfo(real).max:
        status |= Failure.SOLVER.value
        records[:] = np.nan
    rows = dict(zip(system.state_keys, records.astype(real)))
    fields = _with_outputs(problem, rows) if system.reports else system.folded(rows)
    shape = (len(problem.timeline.stops), *system.cells.shape)
    fields = {key: np.reshape(field, shape) for key, field in fields.items()}
    fault = Fault(np.int32(report.broken), report.broken_at) if system.table.can_break else None
    path = Path(None, status, np.int32(report.steps), fault, report.is_lost > 0)
    return _on_the_device(fields), path


def fields_of_limit(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """Each key's field at each output, and the rest of the path, such as its status."""
    if isinstance(limit, KernelLimit) and limit.runs_on_the_host(problem):
        fields, path = _fields_on_the_host(problem, limit)
        # Inside the user's `jit` even these are traced, and a failure must not raise.
        if not (path.status and checks.is_traced(fields)):
            return fields, path
    return _compiled_fields(problem, limit)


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
