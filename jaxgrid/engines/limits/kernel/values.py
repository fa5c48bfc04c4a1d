"""The values that the limit's equations read, as a problem has them.

A *leg* is a piece of the timeline. A value that holds for the whole run is a flat array, and one
that changes has a row for each leg. On the host they are NumPy's, and under a trace JAX's.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula.evaluate import evaluate
from jaxgrid.formula.tree import Kind, names
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece

#: The names of the values that are no parameter. Each leg has its own beginning and length.
BEGIN = internal("begin")
LENGTH = internal("length")
T0 = internal("t0")
START = internal("start")
PER_SITE = internal("per site")
FLOOR = internal("floor")

#: By name.
Inputs = dict[str, Values]


def at_the_end(name: str) -> str:
    """The name of the value that a `Series` has as each leg ends."""
    return internal(f"end of {name}")


def rows_of(name: str) -> str:
    """The name of the row of each entry of a sparse `Matrix`."""
    return internal(f"rows of {name}")


def columns_of(name: str) -> str:
    """The name of the column of each such entry."""
    return internal(f"columns of {name}")


def with_only(problem: Problem, parameters: set[str]) -> Problem:
    """The problem without its other parameters, which then cost nothing to look up."""
    system = problem.system
    return problem.with_system(system.with_values({x: system.values[x] for x in parameters}))


def _at_a_time(problem: Problem, piece: Piece, time: Values) -> Rates:
    """Each parameter, and the weights of any kernel whose keywords are all among those."""
    rates = problem.parameters_at(piece, time)
    for key, tree in problem.system.table.in_python.items():
        if names(tree, Kind.PARAMETER) <= rates.keys():
            rates[key] = evaluate(tree, problem.scope(rates))
    return rates


def _is_a_matrix(value: object) -> bool:
    """Whether a parameter's value is a `Matrix`, and no array."""
    return getattr(value, "is_matrix", False)


def _entries(rates: Rates) -> Rates:
    """Each value as an array. Of a `Matrix` that is its entries."""
    matrices = {name: value.values for name, value in rates.items() if _is_a_matrix(value)}
    return {**rates, **matrices}


def _leg_by_leg(problem: Problem, legs: Piece, times: Values) -> Inputs:
    """`_at_a_time` at one time in each leg, with a flat row for each."""
    if checks.is_traced(problem, legs):
        arrays = jax.tree.map(jnp.asarray, problem)
        rows = jax.vmap(lambda leg, time: _entries(_at_a_time(arrays, leg, time)))(legs, times)
    else:
        drifts = any(parameter.drifts for parameter in problem.system.parameters.values())
        # A `Schedule` has few values for many legs.
        alike = np.stack([*legs.segment.values(), times if drifts else 0 * times], axis=1)
        _, firsts, places = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        found = []
        for leg in firsts:
            segment = {name: segments[leg] for name, segments in legs.segment.items()}
            piece = dataclasses.replace(legs, segment=segment)
            found.append(_entries(_at_a_time(problem, piece, times[leg])))
        rows = {}
        for name in found[0]:
            distinct = np.stack([rates[name] for rates in found])
            rows[name] = distinct[places.ravel()]
    return {name: values.reshape(len(times), -1) for name, values in rows.items()}


def parameters_of(problem: Problem, legs: Piece) -> Inputs:
    """The parameters' values, and those of the parts of trees that call Python."""
    system = problem.system
    changing = set()
    if legs.segment:
        for name, parameter in system.parameters.items():
            if not legs.segment.keys().isdisjoint(parameter.parts(name)):
                changing.add(name)

    inputs: Inputs = {}
    any_leg = dataclasses.replace(legs, segment={k: x[0] for k, x in legs.segment.items()})
    for name, value in _at_a_time(problem, any_leg, legs.begin[0]).items():
        if not _is_a_matrix(value):
            inputs[name] = checks.namespace(value).ravel(value)
            continue
        inputs[name] = value.values.ravel()
        if value.rows is not None:
            inputs[rows_of(name)] = value.rows
            inputs[columns_of(name)] = value.columns
    if not changing:
        return inputs

    for tree in system.table.in_python.values():
        if names(tree, Kind.PARAMETER) & changing:
            changing |= names(tree, Kind.PARAMETER)
    inputs |= _leg_by_leg(with_only(problem, changing), legs, legs.begin)
    drifting = {name for name in changing if system.parameters[name].drifts}
    if drifting:
        ends = _leg_by_leg(with_only(problem, drifting), legs, legs.end)
        inputs |= {at_the_end(name): ends[name] for name in drifting}
    return dict(sorted(inputs.items()))


def inputs_of(problem: Problem, legs: Piece, start: Values, floor: Values) -> Inputs:
    """All that the equations may read.

    Parameters
    ----------
    problem
        With the latent values that hold in these legs.
    legs
        Some pieces of its timeline in a row.
    start
        The counts as the first leg begins.
    floor
        As in `Equation`.
    """
    others = {T0: problem.t0, START: start, PER_SITE: problem.initial.per_site, FLOOR: floor}
    xp = checks.namespace(others)
    inputs = {BEGIN: legs.begin[:, None], LENGTH: legs.length[:, None]}
    inputs |= {name: xp.ravel(xp.asarray(value, float)) for name, value in others.items()}
    return inputs | parameters_of(problem, legs)
