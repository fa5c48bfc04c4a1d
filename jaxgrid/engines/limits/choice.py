"""Which program solves the limit of a model without memory, when the user leaves that open."""

import diffrax
import numpy as np
import optimistix

from jaxgrid.core import checks
from jaxgrid.core.failures import Failure
from jaxgrid.engines.backends import KERNEL_NAMES, runs_on_a_kernel
from jaxgrid.engines.kernels import support
from jaxgrid.engines.limits.controller import STABLE_STEP
from jaxgrid.engines.limits.exponential import Exponential
from jaxgrid.engines.limits.kernel.program import MOST_COUNTS_IN_A_BLOCK
from jaxgrid.engines.limits.markov import Markov, Path, adapted
from jaxgrid.formula.tree import Kind, names
from jaxgrid.space.grid import Grid
from jaxgrid.system.engines import LIMIT_KERNEL
from jaxgrid.system.problem import Problem

#: Past so many cells, or so many terms in its sums over sites, diffrax is the faster.
MOST_CELLS = 2**9
MOST_TERMS = 2**20
#: On a GPU one thread holds a solve, where diffrax spreads it over all. On an H100 they tie at 27.
MOST_CELLS_OF_A_THREAD = 32
#: diffrax takes migration exactly, and about so many steps for an epidemic. Each costs as much as
#: a step of the kernel's with so many more cells.
USUAL_STEPS = 100
CELLS_IN_THE_OVERHEAD = 600
#: The kernel takes about so many steps for each hop that an individual makes at the busiest site.
STEPS_A_HOP = 1.0
#: diffrax takes implicit steps where a piece would need so many explicit ones.
MOST_EXPLICIT_STEPS = 2048


def _hops_are_stiff(problem: Problem) -> bool:
    """Whether migration would keep the kernel's steps short. A grid's may, if it is traced."""
    system = problem.system
    if not system.movers or len(system.compartments) * system.cells.size <= MOST_COUNTS_IN_A_BLOCK:
        return False
    parameters = [system.parameters[name] for name in system.movers]
    if checks.is_traced(parameters, problem.timeline):
        return isinstance(system.space, Grid)
    mu = max(float(parameter.extent.high) for parameter in parameters)
    hops = mu * system.space.exit_rates.max() * problem.timeline.span
    by_diffrax = max(USUAL_STEPS, len(problem.timeline.stops))
    return bool(STEPS_A_HOP * hops > by_diffrax * (1 + CELLS_IN_THE_OVERHEAD / system.cells.size))


def _diffrax_is_faster(problem: Problem) -> bool:
    """Whether it beats the kernel on a problem that both serve."""
    system = problem.system
    cells = system.cells.size
    if cells == 1:
        return False
    if cells > (MOST_CELLS_OF_A_THREAD if support.runs_on_an_accelerator() else MOST_CELLS):
        return True
    terms = sum(event.products(system.space.size) for event in system.table.changes)
    return terms > MOST_TERMS or _hops_are_stiff(problem)


def solves_on_a_kernel(problem: Problem, backend: str, solver: object) -> bool:
    """Settle `solve`'s `backend=`."""
    if solver is not None and backend in KERNEL_NAMES:
        raise ValueError('solver: the kernel has its own. Leave solver out, or pass backend="xla".')
    if solver is not None:
        return False
    is_faster = backend == "auto" and _diffrax_is_faster(problem)
    return runs_on_a_kernel(backend, problem.system, is_faster, LIMIT_KERNEL)


def is_known_to_be_stiff(problem: Problem) -> bool:
    """Whether some event that nobody causes is far too fast for explicit steps, if it is known."""
    system = problem.system
    if checks.is_traced(problem.timeline):
        return False
    known = {name: x for name, x in system.values.items() if not checks.is_traced(x)}
    fastest = 0.0
    for event in system.events:
        reads_the_unknown = names(event.rate, Kind.PARAMETER) - known.keys()
        is_spontaneous = (
            event.source and not event.travel and not event.causes and not event.counts_in_rate
        )
        if is_spontaneous and not reads_the_unknown and not names(event.rate, Kind.TIME):
            ranges = {name: system.parameters[name].throughout for name in known}
            rates = event.rate(problem.rate_inputs(np.zeros((len(system.compartments), 1)), ranges))
            fastest = max(fastest, np.max(rates, where=np.isfinite(rates), initial=0))
    return fastest * np.max(problem.timeline.pieces.length) / STABLE_STEP > MOST_EXPLICIT_STEPS


def may_be_stiff(limit: Markov, path: Path) -> bool:
    """Whether diffrax's explicit steps have spent a budget that should have been ample."""
    if type(limit) is not Markov or not isinstance(limit.solver, Exponential):
        return False
    return limit.max_steps >= MOST_EXPLICIT_STEPS and bool(path.status == Failure.STEPS)


def stiff_solver(problem: Problem) -> diffrax.AbstractSolver:
    """What diffrax solves a stiff problem with."""
    # diffrax's own root finder takes float32's rounding for divergence, and then gives up.
    chord = diffrax.with_stepsize_controller_tols(optimistix.Chord)
    return adapted(diffrax.Kvaerno5(root_finder=chord()), problem)
