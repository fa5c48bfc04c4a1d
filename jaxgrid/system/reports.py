"""From the rows that an engine follows to the keys of a result.

Stages are added up, and then the outputs are worked out. An output that is one number for the whole
space is kept in the first cell of the domain, with zero in the others, so that every key has one
shape and its sum over the cells is its total.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import Numbers
from jaxgrid.formula.exact import Split, are_whole, evaluate_exactly
from jaxgrid.formula.tree import Kind, Name, terms_of
from jaxgrid.system.conditions import Readings
from jaxgrid.system.inputs import TIME
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece

#: One value for each cell, by key.
Fields = dict[str, Float[Array, "*times cells"]]


#: What a whole output is where it does not fit in 32 bits.
TOO_LARGE = np.iinfo(np.int32).min


def _as_integers(number: Split) -> Array:
    """A whole number as int32, or else `TOO_LARGE`."""
    number = Split(number.high, 0.0).plus(Split.of(number.low))
    # Each half fits, and a sum that wraps on the way still comes out right.
    half = (jnp.asarray(number.high) / 2).astype(jnp.int32)
    whole = half + half + jnp.asarray(number.low).astype(jnp.int32)
    fits = (number.above(Split(2.0**31, 0.0)) < 0) & (number.above(Split(-(2.0**31), 0.0)) > 0)
    return jnp.where(fits, whole, TOO_LARGE)


def _lookup(
    problem: Problem, fields: Mapping[str, Array], piece: Piece, time: Numbers
) -> Callable[[Name], Array]:
    """What the names in a formula stand for, at a time in a piece."""
    seen = problem.with_latent({name: fields[name] for name in problem.system.latents})
    values = seen.parameters_at(piece, time) | {TIME: problem.t0 + time}
    if problem.passages is not None:
        values |= problem.passages.numbers

    def lookup(name: Name) -> Array:
        if name.kind in (Kind.COUNT, Kind.TALLY):
            return fields[name.name]
        return values[TIME if name.kind is Kind.TIME else name.name]

    return lookup


def passages_holding(
    problem: Problem, rows: Mapping[str, Array], piece: Piece, time: Numbers
) -> Bool[Array, "passages cells"]:
    """Where each of the problem's `passages` holds, for the rows of `state_keys`."""
    assert problem.passages is not None
    lookup = _lookup(problem, problem.system.folded(rows), piece, time)
    values = [problem.value_of(tree, lookup, rows) for tree in problem.passages.trees]
    return jnp.stack([(abs(value) > 0) & (problem.inside > 0) for value in values])


def reported(
    problem: Problem, rows: Mapping[str, Array], piece: Piece, time: Numbers | None = None
) -> Fields:
    """Each key's field, from the rows of `state_keys` at a time in a piece, by default its end."""
    time = piece.end if time is None else time
    system = problem.system
    fields = system.folded(rows)
    if not system.reports:
        return fields
    lookup = _lookup(problem, fields, piece, time)
    inside = problem.inside > 0
    first_cell = np.arange(len(inside)) == np.argmax(inside)
    for key, tree in system.outputs.items():
        if terms := terms_of(tree):  # a plain sum of whole numbers stays one
            fields[key] = total(fields[term.name] for term in terms)
            continue
        if key in system.whole_outputs and are_whole(rows):
            fields[key] = jnp.where(inside, _as_integers(evaluate_exactly(tree, lookup)), 0)
            continue
        value = jnp.asarray(problem.value_of(tree, lookup, rows), float)
        fields[key] = jnp.where(
            first_cell if key in system.keys_without_field else inside, value, 0
        )
    return fields


def totals_of(problem: Problem, fields: Mapping[str, Array]) -> dict[str, Array]:
    """Each key's sum over the cells, and for a latent value its mean, in floats."""
    latent = problem.system.latent_sizes
    inside = problem.inside > 0
    return {
        key: field.mean(-1, where=inside) if key in latent else field.astype(float).sum(-1)
        for key, field in fields.items()
    }


def readings(
    problem: Problem, rows: Mapping[str, Array], piece: Piece, time: Numbers, exactly: bool = False
) -> Readings:
    """What the problem's `until` reads, from the same rows.

    `exactly` gives the total of whole numbers as a `Split`, and not as the nearest float.
    """
    assert problem.until is not None
    fields = reported(problem, rows, piece, time)
    found: Readings = totals_of(problem, {key: fields[key] for key in problem.until.keys})
    if exactly:
        for key in problem.until.keys - set(problem.system.latent_sizes):
            found[key] = Split.of(fields[key]).total(problem.inside)
    values = problem.parameters_at(piece, time) if problem.until.parameters else {}
    for name in problem.until.parameters:
        found[name] = jnp.ravel(jnp.asarray(values[name]))[0]
    return found | {TIME: problem.t0 + time}


def piece_ending_at(problem: Problem, output: Array) -> Piece:
    """The piece of the timeline after which an output is due."""
    timeline = jax.tree.map(jnp.asarray, problem.timeline)
    return timeline.pieces.at(timeline.stops[output] - 1)


def reported_throughout(
    problem: Problem, rows: Mapping[str, Array], outputs: Array | None = None
) -> Fields:
    """Each key of the results, from rows with a first axis of some `outputs`, by default all."""
    if not problem.system.outputs:
        return problem.system.folded(rows)
    problem = jax.tree.map(jnp.asarray, problem)

    def at(output: Array, rows: Mapping[str, Array]) -> Fields:
        return reported(problem, rows, piece_ending_at(problem, output))

    outputs = jnp.arange(len(problem.timeline.stops)) if outputs is None else outputs
    return jax.vmap(at)(outputs, dict(rows))


def rows_of(problem: Problem, path: Float[Array, "times keys cells"]) -> Fields:
    """A limit's path, by its `state_keys`."""
    return dict(zip(problem.system.state_keys, jnp.moveaxis(path, 1, 0)))
