"""What happens at the end of a piece, in any engine: switches turn, and then transfers move."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault
from jaxgrid.model.transfers import given_of
from jaxgrid.system.lots import Lots
from jaxgrid.system.moving import Order, carry_out
from jaxgrid.system.problem import Problem
from jaxgrid.system.reactions import queue_of, takes_the_same_people, waiting_of
from jaxgrid.system.timeline import INSTANTS, Piece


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
    model = problem.model
    latent = dict(problem.latent)
    for name, switch in model.latents.items():
        if not switch.conditions:
            continue
        on, off = (problem.instant_value(x, counts, piece) for x in switch.conditions.values())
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
    model = problem.model
    orders = []
    for name, transfer in model.transfers.items():
        acts = due[name] & (problem.inside > 0)
        if transfer.along:
            acts &= model.groups.has_next(transfer.along, problem.inside)
        values = {
            role: problem.instant_value(source, counts, piece)
            for role, source in transfer.formulas.items()
        }
        cohort = None
        if transfer.follows is not None:
            lag = jnp.asarray(problem.agenda.lag[name])[piece.segment[INSTANTS]]
            if takes_the_same_people(model, name):
                cohort = lag
            else:
                values["count"] = problem.latent[queue_of(transfer.follows)][lag]
        orders.append(Order(name, transfer, acts, values, cohort))
    return orders


def _joined(newest: Array, queue: Array, is_due: Array) -> Array:
    """A queue with a new first row if its transfer is due, and then without its last."""
    return jnp.where(is_due, jnp.concatenate([newest[None], queue[:-1]]), queue)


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
    model = problem.model
    instant = piece.segment[INSTANTS]
    acts &= jnp.asarray(problem.timeline.acts)[piece.index]
    due = {name: acts & jnp.asarray(own)[instant] for name, own in problem.agenda.due.items()}

    latent = _turned(problem.with_latent(latent), piece, counts, due)
    orders = _orders(problem.with_latent(latent), piece, counts, due)
    moved = carry_out(model, orders, counts, latent, lots)

    latent = model.remembering(latent, moved.tallies)
    for name, transfer in model.transfers.items():
        if transfer.supply is not None:
            latent[given_of(name)] += moved.tallies[name]
    for name, _ in model.queues:
        latent[queue_of(name)] = _joined(moved.tallies[name], latent[queue_of(name)], due[name])
    for name, _ in model.waits:
        along = model.transfers[name].along
        newest = moved.tallies[name].astype(float)
        newest = model.groups.onward(along, newest) if along else newest
        latent[waiting_of(name)] = _joined(newest, moved.waiting[name], due[name])
    broken = dict(enumerate(moved.broken.values(), start=len(model.events)))
    return Acted(moved.counts, moved.tallies, latent, fault and fault.noting(broken, piece.end))
