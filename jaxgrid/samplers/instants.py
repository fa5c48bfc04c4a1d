"""What the driver does between two pieces, whatever the sampler: walks, switches and transfers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.model.acting import act
from jaxgrid.model.parameters.latent import RandomWalk
from jaxgrid.model.problem import Problem
from jaxgrid.model.timeline import Piece
from jaxgrid.random.bits import exact_normal, uniform
from jaxgrid.random.draws import binomial
from jaxgrid.random.streams import Named, key_at
from jaxgrid.samplers.state import State


class Drawn(NamedTuple):
    """A sampler's `Lots`."""

    words: Named

    def binomial(self, name: str, n: Array, chance: Array) -> Array:
        # Shares that add up to 1 within rounding leave nobody behind.
        return binomial(
            self.words.word("transfer", name), n, jnp.where(chance > 1 - 1e-6, 1, chance)
        )

    def rounded(self, name: str, amount: Array) -> Array:
        whole = jnp.floor(amount)
        up = uniform(self.words.word("transfer", name)) < amount - whole
        return jnp.where(whole < 2.147e9, whole.astype(jnp.int32) + up, np.iinfo(np.int32).min)


def wandered(problem: Problem, state: State, piece: Piece) -> tuple[dict[str, Array], State]:
    """The latent values that hold during a piece, and the state with those of its end."""
    held, final = dict(state.latent), dict(state.latent)
    for name, walk in problem.model.latents.items():
        if isinstance(walk, RandomWalk):
            key, shape = key_at(state.key, problem.timeline.edges.at(piece.index)), held[name].shape
            normal = exact_normal(Named(key, held[name].size).word("walk", name)).reshape(shape)
            factor = walk.half_step(normal, piece.length)
            held[name] *= factor
            final[name] = held[name] * factor
    return held, state._replace(latent=final)


def acted(problem: Problem, state: State, piece: Piece) -> State:
    """The state after whatever is due at a piece's end."""
    key = key_at(state.key, problem.timeline.edges.at(piece.index + 1))
    lots = Drawn(Named(key, problem.model.cells.size))
    counts, moved, latent, fault = act(
        problem, piece, state.counts, state.latent, state.fault, lots
    )
    tallies = state.tallies | {name: state.tallies[name] + n for name, n in moved.items()}
    state = state._replace(counts=counts, tallies=tallies, latent=latent, fault=fault)
    return state.checked_for_overflow() if moved else state
