"""The leap's ageing: everyone may move on one group, and those who did a second."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.compiler import if_any
from jaxgrid.model.channels import RateInputs
from jaxgrid.random.bits import Key
from jaxgrid.random.draws import leavers
from jaxgrid.random.streams import Stream, number_of
from jaxgrid.samplers.state import Counted
from jaxgrid.system.reactions import ReactionSystem

# Under this hazard a second move in one step is left out. That slows ageing by a quarter of it.
SECOND_MOVES = 2e-3


def aged(
    model: ReactionSystem, rate_inputs: RateInputs, counts: Counted, length: Array, key: Key
) -> Counted:
    """The counts after a step of ageing, along each axis that has any."""
    people = jnp.stack([counts[name] for name in model.compartments])
    for axis in (axis.name for axis in model.groups.axes if axis.ageing):
        event = next(event for event in model.ageings.values() if event.along == axis)
        stream = Stream(key, 0, [number_of("age", axis, name) for name in model.compartments])
        people = _along(model, axis, people, event.hazard(rate_inputs) * length, stream)
    return dict(zip(model.compartments, people))


def _along(model: ReactionSystem, axis: str, people: Array, hazard: Array, stream: Stream) -> Array:
    """One axis's moves. Those who have moved may do so again, with half of the time ahead."""
    movers = leavers(stream.take(people.shape), people, hazard)
    arrivals = model.groups.onward(axis, movers)
    words = stream.take(people.shape)
    matters = hazard > SECOND_MOVES
    # On average they arrive with half of the time ahead of them.
    again = if_any(
        matters,
        lambda _: leavers(words, arrivals, jnp.where(matters, hazard / 2, 0)),
        jnp.zeros_like(people),
    )
    return people - movers + arrivals - again + model.groups.onward(axis, again)
