"""`solve`: the deterministic limit of any model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import total
from jaxgrid.core.dates import Times
from jaxgrid.core.names import is_usable
from jaxgrid.engines.kernels.support import falls_back_on_xla
from jaxgrid.engines.limits.choice import may_be_stiff, stiff_solver
from jaxgrid.engines.limits.controller import SMALLEST
from jaxgrid.engines.limits.markov import Markov, Path
from jaxgrid.engines.limits.paths import MAX_STEPS, Limit, bytes_of, fields_of_limit, integrator
from jaxgrid.engines.limits.switches import by_setting, refuse_mixed_switches
from jaxgrid.run.results.solution import Solution, on_the_clock
from jaxgrid.run.varied_limits import Limits
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable, without_dates
from jaxgrid.system.starts import Start


def checked_fields(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """The limit, with a warning if it depends on a compartment too small to follow.

    The test is to solve again with every compartment kept from falling any further.
    """
    fields, path = fields_of_limit(problem, limit)
    if isinstance(limit, Markov) and not checks.is_traced(path) and may_be_stiff(limit, path):
        limit = dataclasses.replace(limit, solver=stiff_solver(problem))
        fields, path = fields_of_limit(problem, limit)
    if checks.is_traced(path) or not path.lost or path.status or not isinstance(limit, Markov):
        return fields, path
    held, _ = fields_of_limit(problem, dataclasses.replace(limit, floor=np.float64(SMALLEST)))
    for key in filter(is_usable, problem.system.compartments):
        ours = np.asarray(fields[key])
        theirs = np.asarray(held[key])
        if np.abs(theirs - ours).max() > 1e-3 * ours.max() + 1e10 * SMALLEST:
            checks.warn(
                f"A compartment fell below {SMALLEST:g} of an individual, which is as far as the "
                f"limit is followed, and {key} later depends on how far. A real outbreak would "
                "have died out: add imported cases with a Birth, or use jg.simulate."
            )
            break
    return fields, path


def _averaged_fields(problem: Problem, limit: Limit) -> tuple[dict[str, Array], Path]:
    """The mean over each way in which the start's draws set the switches. Mostly there is one."""
    shares, problems = zip(*by_setting(problem))
    fields, paths = zip(*(checked_fields(each, limit) for each in problems))
    if len(problems) == 1:
        return fields[0], paths[0]
    if problem.until is not None:
        refuse_mixed_switches(problem)

    def weighted(*each: Array) -> Array:
        return total(share * field for share, field in zip(shares, each))

    mean = jax.tree.map(weighted, *fields)
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *paths)
    worst = jnp.argmax(stacked.status)
    return mean, jax.tree.map(lambda leaf: leaf[worst], stacked)


@falls_back_on_xla
def solve(
    model: Runnable,
    start: Start,
    ts: Times,
    *,
    rtol: float = 1e-5,
    atol: float | None = None,
    solver: Any = None,
    dt: float | None = None,
    max_steps: int = MAX_STEPS,
    until: str | None = None,
    vary: Mapping[str, Any] | None = None,
    replicas: int | None = None,
    seed: int = 0,
    t0: Times = 0.0,
    backend: str = "auto",
) -> Solution:
    """The deterministic limit, in individuals. Pure, and differentiable in both directions.

    On a fine grid this is the reaction-diffusion PDE, by the method of lines.

    Parameters
    ----------
    model, start, ts, t0
        As in `simulate`.
    rtol, atol
        The error allowed in one step at each site. `atol` counts individuals. By default each
        compartment is followed at its own size, down to 1e-20 of an individual, with a warning if
        it falls further and the result depends on that.
    solver
        Any diffrax solver. By default a stiff model gets implicit steps, and on a fine mesh
        migration is treated exactly, so that a finer one needs no more steps.
    dt
        The longest step. With varying infectivity the steps are fixed, and this sets them.
    max_steps
        The most steps between two of `ts`.
    until
        A formula of the totals. The limit stops where that first holds, and later outputs repeat
        its state. A count never quite reaches zero here, so write `I < 0.5` for `I == 0`.
    vary, replicas, seed
        As in `simulate`: the result's arrays then have a first axis of runs. `replicas` is needed
        only where every entry of `vary` is a distribution.
    backend
        `"kernel"` is C++ generated from the model, and `"xla"` is diffrax. `"auto"` is the faster
        of those that serve the model and work on the device.

    Returns
    -------
    Solution
        Fields and totals at `ts`.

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
    model, ts, t0 = without_dates(model, start, ts, t0)
    options = {"rtol": rtol, "atol": atol, "solver": solver, "dt": dt, "max_steps": max_steps}
    options["backend"] = backend
    if vary:
        limits = Limits.of(model, start, ts, t0, vary, replicas, seed, until, options)
        return limits.solution()
    system = model.compile()
    problem, ts = Problem.of(model, start, ts, t0, until=until)
    warn_of_idle_links(system)
    limit = integrator(problem, **options)
    checks.fits_in_memory(
        "The solution", bytes_of(problem), "Ask for fewer times, or use a coarser grid."
    )
    fields, path = _averaged_fields(problem, limit)
    stopped_at = on_the_clock(problem.t0, path.stopped_at)
    extras = {"steps": path.steps, "stopped_at": stopped_at}
    return Solution.of(system, ts, fields, path.status, path.fault, problem.t0, **extras)
