"""What happens at the end of a piece, in any engine: switches turn, and then transfers move."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import INSTANTS, Piece
from jaxgrid.model.transfers import Lots, carry_out, given_of


class Acted(NamedTuple):
    counts: dict[str, Array]
    #: How many each transfer moved.
    moved: dict[str, Array]
    latent: dict[str, Array]
    fault: Fault | None


class Means:
    """The limit's `Lots`."""

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        return n * chance

    def rounded(self, name: str, amount: Array) -> Array:
        return amount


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
    model, after = problem.model, dict(latent)
    acts &= jnp.asarray(problem.timeline.acts)[piece.index]
    due = {k: acts & jnp.asarray(own)[piece.segment[INSTANTS]] for k, own in problem.due.items()}
    broken = {}
    for name, parameter in model.latents.items():
        if parameter.conditions:
            on, off = (
                jnp.reshape(x, ()) if model.cells.shape == () else x
                for source in parameter.conditions.values()
                for x in [problem.with_latent(latent).instant_value(source, counts, piece)]
            )
            # NaN, as from 0 / 0 at an empty site, holds neither way.
            turned = jnp.where(abs(off) > 0, 0, jnp.where(abs(on) > 0, 1, latent[name]))
            after[name] = jnp.where(due[name], turned, latent[name])

    now = problem.with_latent(after)
    values = {
        s: now.instant_value(s, counts, piece) for t in model.moves for s in t.amounts.values()
    }
    moved = carry_out(
        model.transfers, due, counts, values, after, problem.inside, model.groups, lots
    )
    for k, (name, transfer) in enumerate(model.transfers.items(), start=len(model.events)):
        broken[k] = moved.broken[name]
        if transfer.supply is not None:
            after[given_of(name)] += moved.tallies[name]
    fault = fault and fault.noting(broken, piece.end)
    return Acted(moved.counts, moved.tallies, after, fault)
