"""`solve`: the deterministic limit of any model."""

import dataclasses
import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks
from jaxgrid.limits.controller import SMALLEST
from jaxgrid.limits.markov import Markov, Path
from jaxgrid.limits.renewal import Renewal
from jaxgrid.model.links import warn_of_idle_links
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import Solution, spoiled

Limit = Markov | Renewal
MAX_STEPS = 2**16


def limit_for(
    problem: Problem,
    rtol: float = 1e-5,
    atol: float | None = None,
    solver: Any = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Limit:
    """The integrator that a problem needs, from `solve`'s options."""
    tolerance = checks.positive("rtol", rtol)
    longest = None if dt is None else checks.positive("dt", dt)
    if not problem.model.infectivity:
        return Markov.of(
            problem, tolerance, atol, solver, longest, checks.whole("max_steps", max_steps)
        )
    if solver is not None:
        raise ValueError(
            "solver: varying infectivity gives a renewal equation, which no diffrax solver takes. "
            "Leave solver out, and set the accuracy with rtol or dt."
        )
    return Renewal.of(problem, tolerance, longest)


def either_way(problem: Problem, limit: Limit) -> Path:
    """The path, differentiable forward and in reverse.

    The loop that allows both compiles and runs more slowly, so it is used only under a derivative.
    """
    arrays, rest = eqx.partition((problem, limit), eqx.is_array)

    def path(adjoint: diffrax.AbstractAdjoint, for_derivative: bool, arrays: Any) -> Path:
        problem, limit = eqx.combine(arrays, rest)
        return limit.path(problem, adjoint, for_derivative)

    def derivative(primals: Any, tangents: Any) -> Any:
        return jax.jvp(functools.partial(path, diffrax.DirectAdjoint(), True), primals, tangents)

    plain = jax.custom_jvp(lambda arrays: path(diffrax.ForwardMode(), False, arrays))
    plain.defjvp(derivative)
    return plain(arrays)


@eqx.filter_jit
def _fields(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    model, path = problem.model, either_way(problem, limit)
    fields = dict(zip(model.keys, jnp.moveaxis(path.values, 1, 0)))
    fields |= {name: jnp.cumsum(fields[name], axis=0) for name in model.tally_names}
    shape = (len(path.values), *model.cells.shape)
    fields = {key: spoiled(field, path.status).reshape(shape) for key, field in fields.items()}
    return fields, path._replace(values=None)


def checked_fields(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """The limit, with a warning if it depends on a compartment too small to follow.

    The test is to solve again with every compartment kept from falling any further.
    """
    fields, path = _fields(problem, limit)
    if checks.is_traced(path) or not path.lost or path.status or not isinstance(limit, Markov):
        return fields, path
    held, _ = _fields(problem, dataclasses.replace(limit, floor=np.float64(SMALLEST)))
    for key in problem.model.compartments:
        ours, theirs = np.asarray(fields[key]), np.asarray(held[key])
        if np.abs(theirs - ours).max() > 1e-3 * ours.max() + 1e10 * SMALLEST:
            checks.warn(
                f"A compartment fell below {SMALLEST:g} of an individual, which is as far as the "
                f"limit is followed, and {key} later depends on how far. A real outbreak would "
                "have died out: add imported cases with a Birth, or use jg.simulate."
            )
            break
    return fields, path


def solve(
    model: Model,
    start: Start,
    ts: ArrayLike,
    *,
    rtol: float = 1e-5,
    atol: float | None = None,
    solver: Any = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
    t0: float = 0.0,
) -> Solution:
    """The deterministic limit, in individuals. Pure, and differentiable in both directions.

    On a fine grid this is the reaction-diffusion PDE, by the method of lines.

    Parameters
    ----------
    rtol, atol
        The error allowed in one step at each site. `atol` counts individuals. By default each
        compartment is followed at its own size, down to 1e-20 of an individual, with a warning if
        it falls further and the result depends on that.
    solver
        Any diffrax solver. The default treats migration exactly, so that a finer mesh needs no
        more steps.
    dt
        The longest step. With varying infectivity the steps are fixed, and this sets them.
    max_steps
        The most steps between two of `ts`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> round(float(solve(model, start, [200.0]).totals["R"][-1]))
    800
    >>> def recovered(beta):
    ...     return solve(model.with_params(beta=beta), start, [200.0]).totals["R"][-1]
    >>> round(float(jax.grad(recovered)(0.5)))
    1065
    """
    problem, ts = Problem.of(model, start, ts, t0)
    warn_of_idle_links(model)
    limit = limit_for(problem, rtol, atol, solver, dt, max_steps)
    size = 16 * (len(problem.timeline.renews) + 8) * len(model.keys) * model.cells.size
    checks.fits_in_memory("The solution", size, "Ask for fewer times, or use a coarser grid.")
    fields, path = checked_fields(problem, limit)
    return Solution.of(model, ts, fields, path.status, path.fault, problem.t0, steps=path.steps)
