"""What happens at the end of a piece, in any engine: recorded moves, switches, and transfers."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault
from jaxgrid.random.bits import Key, derive
from jaxgrid.random.streams import number_of
from jaxgrid.system import movements
from jaxgrid.system.lots import Lots
from jaxgrid.system.moving import Order, carry_out
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import INSTANTS, Piece
from jaxgrid.system.transfers import given_of, queue_of, waiting_of


class Acted(NamedTuple):
    """The state after an instant, with how many each transfer has moved."""

    counts: dict[str, Array]
    #: How many each transfer moved.
    moved: dict[str, Array]
    latent: dict[str, Array]
    fault: Fault | None


def _turned(
    problem: Problem, piece: Piece, counts: Mapping[str, Array], due: Mapping[str, Array]
) -> dict[str, Array]:
    """The latent values, with each switch that is due set by its conditions."""
    latent = dict(problem.latent)
    for switch in problem.system.switches:
        name = switch.name
        on = problem.instant_value(switch.on, counts, piece)
        off = problem.instant_value(switch.off, counts, piece)
        # NaN, as from 0 / 0 at an empty site, holds neither way.
        turned = jnp.where(abs(off) > 0, 0, jnp.where(abs(on) > 0, 1, latent[name]))
        if jnp.size(turned) == 1:
            turned = turned.reshape(jnp.shape(latent[name]))
        latent[name] = jnp.where(due[name], turned, latent[name])
    return latent


def _orders(
    problem: Problem, piece: Piece, counts: Mapping[str, Array], due: Mapping[str, Array]
) -> list[Order]:
    """What each transfer asks for at the end of a piece, from the counts before any of them."""
    system = problem.system
    orders = []
    for name, transfer in system.transfers.items():
        acts = due[name] & (problem.inside > 0)
        if transfer.along:
            acts &= transfer.along.has_next(system.cells.size)
        values = {
            role: problem.instant_value(formula, counts, piece)
            for role, formula in transfer.formulas.items()
        }
        cohort = None
        if transfer.follows is not None:
            lag = jnp.asarray(problem.agenda.lag[name])[piece.segment[INSTANTS]]
            if transfer.takes_the_same_people:
                cohort = lag
            else:
                values["count"] = problem.latent[queue_of(transfer.follows)][lag]
        orders.append(Order(name, transfer, acts, values, cohort))
    return orders


def _joined(newest: Array, queue: Array, is_due: Array) -> Array:
    """A queue with a new first row if its transfer is due, and then without its last."""
    return jnp.where(is_due, jnp.concatenate([newest[None], queue[:-1]]), queue)


def due_at_the_end(problem: Problem, piece: Piece, acts: Values = True) -> dict[str, Array]:
    """By name, whether each transfer, table and latent value is due as a piece ends."""
    instant = piece.segment[INSTANTS]
    acts &= jnp.asarray(problem.timeline.acts)[piece.index]
    return {name: acts & jnp.asarray(own)[instant] for name, own in problem.agenda.due.items()}


def rows_due(problem: Problem, piece: Piece, name: str, acts: Values = True) -> Array:
    """The first row of a table of moves that acts as a piece ends, and the one after the last."""
    span = jnp.asarray(problem.agenda.rows[name], jnp.int32)[piece.segment[INSTANTS]]
    return jnp.where(due_at_the_end(problem, piece, acts)[name][..., None], span, 0)


def recorded_moves(
    problem: Problem,
    piece: Piece,
    counts: Mapping[str, Array],
    key: Key | None,
    acts: Values = True,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The counts after the rows that are due as a piece ends, and what they add to the tallies.

    `key` is the replica's, or None for the limit.
    """
    system = problem.system
    counts = dict(counts)
    tallies: dict[str, Array] = {}
    for movement in system.movements:
        span = rows_due(problem, piece, movement.name, acts)
        own_key = key and derive(key, number_of("moves", movement.name), 5)
        counts, added = movements.moved(movement, counts, system.cells.groups, span, own_key)
        tallies |= added
    return counts, tallies


def act(
    problem: Problem,
    piece: Piece,
    counts: Mapping[str, Array],
    latent: Mapping[str, Array],
    fault: Fault | None,
    lots: Lots,
    acts: Values = True,
) -> Acted:
    """Nothing changes unless the piece ends at an instant, and `acts` holds."""
    system = problem.system
    due = due_at_the_end(problem, piece, acts)
    latent = _turned(problem.with_latent(latent), piece, counts, due)
    orders = _orders(problem.with_latent(latent), piece, counts, due)
    moved = carry_out(system, orders, counts, latent, lots)

    latent = system.remembering(latent, moved.tallies)
    for name, transfer in system.transfers.items():
        tally = moved.tallies[name]
        if transfer.has_a_supply:
            latent[given_of(name)] += tally
        if transfer.queue:
            latent[queue_of(name)] = _joined(tally, latent[queue_of(name)], due[name])
        if transfer.cohorts:
            newest = tally.astype(float)
            if transfer.along is not None:
                newest = transfer.along.onward(newest)
            latent[waiting_of(name)] = _joined(newest, moved.waiting[name], due[name])
    broken = dict(enumerate(moved.broken.values(), start=len(system.table.changes)))
    return Acted(moved.counts, moved.tallies, latent, fault and fault.noting(broken, piece.end))
