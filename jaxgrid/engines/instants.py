"""What the driver does between two pieces, for any sampler: walks, moves, switches, transfers."""

from jaxtyping import Array

from jaxgrid.engines.state import State, overflowed
from jaxgrid.random.bits import exact_normal
from jaxgrid.random.streams import Named, key_at
from jaxgrid.system import waiting
from jaxgrid.system.lots import Drawn
from jaxgrid.system.parameters.latent import RandomWalk
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece
from jaxgrid.system.transfer_amounts import act, recorded_moves


def wandered(problem: Problem, state: State, piece: Piece) -> tuple[dict[str, Array], State]:
    """The latent values that hold during a piece, and the state with those of its end."""
    held = dict(state.latent)
    final = dict(state.latent)
    for name, walk in problem.system.latents.items():
        if isinstance(walk, RandomWalk):
            key = key_at(state.key, problem.timeline.edges.at(piece.index))
            shape = held[name].shape
            normal = exact_normal(Named(key, held[name].size).word("walk", name)).reshape(shape)
            if normal.size > 1:
                common = exact_normal(Named(key, 1).word("common step", name))
                normal = walk.correlated(normal, common)
            factor = walk.half_step(normal, piece.length, held[name])
            held[name] *= factor
            final[name] = held[name] * factor
    return held, state._replace(latent=final)


def acted(problem: Problem, state: State, piece: Piece, before: State) -> State:
    """The state after whatever is due at a piece's end. `before` is the one at its beginning."""
    happened = {name: state.tallies[name] - earlier for name, earlier in before.tallies.items()}
    latent = problem.system.remembering(state.latent, happened)
    latent = waiting.after_a_piece(problem, piece, latent, before.counts, state.counts, happened)
    key = key_at(state.key, problem.timeline.edges.at(piece.index + 1))
    lots = Drawn(Named(key, problem.system.cells.size))
    counts, recorded = recorded_moves(problem, piece, state.counts, state.key)
    latent = problem.system.remembering(latent, recorded)
    counts, moved, latent, fault = act(problem, piece, counts, latent, state.fault, lots)
    moved |= recorded
    tallies = state.tallies | {name: state.tallies[name] + n for name, n in moved.items()}
    state = state._replace(counts=counts, tallies=tallies, latent=latent, fault=fault)
    for name in problem.system.counted_latents:
        state = state.flagged(overflowed(latent[name]))
    return state.checked_for_overflow() if moved else state
