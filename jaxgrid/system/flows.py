"""Continuous variables: the rate at which each changes, and how quickly that can alter.

A sampler holds the counts still while it moves them, by the exponential Runge-Kutta rule of second
order (Cox and Matthews, 2002). That takes each variable's own decay exactly, so it is stable at any
step, and it has no error where a variable only decays and is fed by the counts.
"""

from jaxgrid.formula import build
from jaxgrid.formula.derivative import Moving, slope_along
from jaxgrid.formula.tree import Expression, Kind, Name, is_local, rewritten
from jaxgrid.system.loops import AS_TREES, Populations
from jaxgrid.system.system import System

#: The slope of a formula that is not linear is also looked at for these multiples of the variable.
NEARBY = (0.7, 1.4)
#: `Exact` takes steps whose second stage changes a variable by at most this share of its greatest.
TOLERANCE = 1e-3
#: With z for a variable's own slope times the step, the two stages weigh (e^z - 1) / z and
#: (e^z - 1 - z) / z². For a z smaller than `NEAR_ZERO`, the second is this series.
SECOND_WEIGHT = (1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040)
NEAR_ZERO = 0.4


def slopes_of(system: System) -> dict[str, Expression]:
    """The rate of change of each of a system's `real_rows`."""
    terms: dict[str, list[Expression]] = {name: [] for name in system.real_rows}
    for flow in system.table.flows:
        variable = str(flow.target)
        if flow.travel is None:
            terms[variable].append(build.where(build.INSIDE, flow.valid_rate, 0))
        else:
            terms[variable].append(flow.arrivals - flow.propensity)
            terms[flow.name].append(flow.arrivals)
    return {name: build.added(parts) for name, parts in terms.items()}


def changes_beside_jumps(system: System) -> dict[str, Expression]:
    """In the limit, the rates of change that `System.jumps` leaves out: of flows and of travel."""
    changes = slopes_of(system)
    for name, change in changes.items():
        # A solver can then step past a formula that gives no number, which is named afterwards.
        changes[name] = build.where(build.isfinite(change), change, 0)
    for event in system.table.travels:
        balance = event.arrivals - event.propensity
        name = str(event.source)
        changes[name] = changes[name] + balance if name in changes else balance
    return changes


def own_slopes_of(system: System) -> dict[str, Expression]:
    """For each of the `real_rows`, how its rate of change in a cell answers to its value there."""
    terms: dict[str, list[Expression]] = {name: [] for name in system.real_rows}
    for flow in system.table.flows:
        variable = str(flow.target)
        if flow.travel is None:
            slope = slope_along(flow.rate, {variable: 1}, Moving.OWN_CELL)
            terms[variable].append(build.where(build.isfinite(slope), slope, 0))
        else:
            terms[variable].append(-flow.hazard)
    return {name: build.added(parts) for name, parts in terms.items()}


def _scaled(tree: Expression, variable: str, factor: float) -> Expression:
    """A tree with a variable multiplied by a factor."""

    def meaning(name: Name) -> Expression:
        return factor * name if name == Name(variable, Kind.COUNT) else name

    return rewritten(tree, meaning)


def fastest_flow(system: System) -> Expression:
    """The largest rate at which any continuous variable's change can alter, in any unit."""
    own_slopes = own_slopes_of(system)
    paces: list[Expression] = []
    for flow in system.table.flows:
        if flow.travel:
            continue
        variable = str(flow.target)
        own = own_slopes[variable]
        paces += [abs(own), *(abs(_scaled(own, variable, factor)) for factor in NEARBY)]
        if not is_local(flow.rate):
            pace = slope_along(flow.rate, {variable: 1}, Moving.AT_THE_MOST)
            paces.append(build.where(build.isfinite(pace), pace, 0))
    paces += Populations(system, system.table.flows).growth_round_the_loops(AS_TREES)
    return build.greatest(paces)
