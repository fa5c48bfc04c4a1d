"""The leap's ageing: everyone may move on one group, and those who did a second."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxgrid.core.compiler import if_any
from jaxgrid.engines.state import Counted
from jaxgrid.formula.tree import Expression
from jaxgrid.random.bits import Key
from jaxgrid.random.draws import leavers
from jaxgrid.random.streams import Stream, number_of
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.system import System

# Under this hazard a second move in one step is left out. That slows ageing by a quarter of it.
SECOND_MOVES = 2e-3


def aged(
    system: System, rate_inputs: RateInputs, counts: Counted, length: Array, key: Key
) -> Counted:
    """The counts after a step of ageing. Those who age alike along an axis are drawn together."""
    alike: dict[tuple[GroupAxis, Expression], list[str]] = {}
    for channel in system.ageings.values():
        assert channel.along is not None and channel.source is not None
        alike.setdefault((channel.along, channel.hazard), []).append(channel.source)

    counts = dict(counts)
    for (axis, hazard), compartments in alike.items():
        people = jnp.stack([counts[name] for name in compartments])
        stream = Stream(key, 0, [number_of("age", axis.name, name) for name in compartments])
        people = _along(axis, people, hazard(rate_inputs) * length, stream)
        counts.update(zip(compartments, people))
    return counts


def _along(axis: GroupAxis, people: Array, hazard: Array, stream: Stream) -> Array:
    """One axis's moves. Those who have moved may do so again, with half of the time ahead."""
    movers = leavers(stream.take(people.shape), people, hazard)
    arrivals = jnp.asarray(axis.onward(movers))
    words = stream.take(people.shape)
    matters = hazard > SECOND_MOVES
    # On average they arrive with half of the time ahead of them.
    again = if_any(
        matters,
        lambda _: leavers(words, arrivals, jnp.where(matters, hazard / 2, 0)),
        jnp.zeros_like(people),
    )
    return people - movers + arrivals - again + axis.onward(again)
