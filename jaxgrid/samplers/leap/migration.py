"""The leap's migration: whole individuals, second order in the step."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import fence
from jaxgrid.model.model import Model
from jaxgrid.random.bits import Stream
from jaxgrid.random.draws import binomial, coin
from jaxgrid.space.base import Route

# The most hops that an individual expects along one route in one round. Past 1 the chances
# below would leave [0, 1].
MOST_HOPS = 0.75
# The same where the rounds' error would show: before a walk has spread, and where it has a drift.
FIRST_HOPS, ONE_WAY_HOPS = 0.12, 0.25
# The most steps, or rounds of migration, between two outputs.
MOST_STEPS = 2**24


def _deliver(route: Route, stream: Stream, movers: Array, spare: Array) -> Array:
    def split(n: Array, p: np.ndarray | None) -> Array:
        return coin(spare, n) if p is None else binomial(stream.take(n.shape), n, p)

    return route.deliver(movers, split)


def expected_hops(model: Model, z: Mapping[str, Any]) -> Array:
    """The most hops that anyone expects along one route, for ∫μ = z."""
    if not model.movers:
        return jnp.zeros(())
    fastest = max(route.rate for route in model.space.routes)
    most = functools.reduce(jnp.maximum, [z[name] for name in model.movers])
    return most * fastest


def accurate_round(model: Model, hops_by_output: Array) -> Array:
    """The hops in a round that keep means within about 1%, given those made by the next output.

    On symmetric links the error fades as the square of the hops in a round over the hops made.
    """
    most = MOST_HOPS if model.space.symmetric else ONE_WAY_HOPS
    return jnp.clip(FIRST_HOPS * hops_by_output, FIRST_HOPS, most)


def migrate(
    model: Model,
    z: Mapping[str, Any],
    counts: Sequence[Array],
    stream: Stream,
    turn: Array,
    per_round: Any,
) -> tuple[list[Array], Array]:
    """The counts after migration for ∫μ = z, and the number of sweeps over a route so far.

    Along each route an individual hops 0, 1 or 2 times, with the mean and the variance of the
    true Poisson number of hops. One hop at most would be first order: it slows a front.
    """
    routes, counts = model.space.routes, list(counts)
    moving = [(index, z[name]) for name, group in model.movers.items() for index in group]
    if not moving:
        return counts, turn
    parts = jnp.minimum(jnp.ceil(expected_hops(model, z) / per_round), MOST_STEPS)
    shares = [z for _, z in moving] if len(model.movers) > 1 else [moving[0][1]]
    each = jnp.stack(shares)[:, None] / jnp.maximum(parts, 1)

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        people, tick, turn = carry
        # Back and forth over the routes, since next to a mask their order matters.
        phase = turn % (2 * len(routes))
        which = jnp.minimum(phase, 2 * len(routes) - 1 - phase)
        hops = each * jnp.array([route.rate for route in routes])[which]

        def hop(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Everyone may make a first hop, and those who did a second."""
            people, able, tick = carry
            local = Stream(stream.key, tick)
            chance = jnp.where(k == 0, hops * (1 - hops / 2), hops / (2 - hops))
            movers = binomial(local.take(people.shape), able, chance)
            deliveries = [functools.partial(_deliver, route, local) for route in routes]
            arrivals = lax.switch(which, deliveries, movers, local.take(people.shape))
            return fence(lambda: people - movers + arrivals)(), arrivals, local.tick

        people, _, tick = lax.fori_loop(0, 2, hop, (people, people, tick))
        return people, tick, turn + 1

    people = jnp.stack([counts[index] for index, _ in moving])
    sweeps = parts.astype(jnp.int32) * len(routes)
    people, stream.tick, turn = lax.fori_loop(0, sweeps, sweep, (people, stream.tick, turn))
    for row, (index, _) in zip(people, moving):
        counts[index] = row
    return counts, turn
