"""The leap's migration: whole individuals, second order in the step."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence
from jaxgrid.model.model import Model
from jaxgrid.model.pace import hops_in
from jaxgrid.random.bits import Key
from jaxgrid.random.draws import binomial, coin
from jaxgrid.random.streams import Stream, number_of
from jaxgrid.samplers.leap.stepping import MOST_STEPS
from jaxgrid.samplers.state import Counted
from jaxgrid.space.base import Route
from jaxgrid.space.stratified import by_cell, by_group

# The most hops that an individual expects along one route in one round. Past 1 the chances
# below would leave [0, 1].
MOST_HOPS = 0.75
# The same where the rounds' error would show: before a walk has spread, and where it has a drift.
FIRST_HOPS, ONE_WAY_HOPS = 0.12, 0.25


def _deliver(route: Route, stream: Stream, opened: Values, movers: Array, spare: Array) -> Array:
    def split(n: Array, p: Values) -> Array:
        return coin(spare, n) if p is None else binomial(stream.take(n.shape), n, p)

    return route.deliver(movers, split, *(() if opened is None else (opened,)))


def accurate_round(model: Model, hops_so_far: Array) -> Array:
    """The hops in a round that keep means within about 1%, given those made so far.

    On symmetric links the error fades as the square of the hops in a round over the hops made.
    """
    most = MOST_HOPS if model.cells.symmetric else ONE_WAY_HOPS
    return jnp.clip(FIRST_HOPS * hops_so_far, FIRST_HOPS, most)


def migrate(
    model: Model,
    z: Mapping[str, Values],
    counts: Counted,
    key: Key,
    turn: Array,
    per_round: Values,
    opened: Values = None,
) -> tuple[Counted, Array]:
    """The counts after migration for ∫μ = z, and the number of sweeps over a route so far.

    Along each route an individual hops 0, 1 or 2 times, with the mean and the variance of the
    true Poisson number of hops. One hop at most would be first order: it slows a front.
    """
    routes = model.cells.routes
    moving = {name: z[mu] for name in model.compartments if (mu := model.mu_name(name))}
    if not moving:
        return counts, turn
    groups = model.cells.groups
    labels = [number_of("hop", name, *[g][:g]) for name in moving for g in range(groups)]
    parts = jnp.minimum(jnp.ceil(hops_in(model, z) / per_round), MOST_STEPS)
    shares = list(moving.values())[: None if len(model.movers) > 1 else 1]
    if model.groups:  # each group of each compartment is a row
        shares = [jnp.broadcast_to(z, model.cells.size)[:groups] for z in moving.values()]
    each = jnp.stack(shares).reshape(-1, 1) / jnp.maximum(parts, 1)

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        people, tick, turn = carry
        # Back and forth over the routes, since next to a mask their order matters.
        phase = turn % (2 * len(routes))
        which = jnp.minimum(phase, 2 * len(routes) - 1 - phase)
        hops = each * jnp.array([route.rate for route in routes])[which]

        def hop(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Everyone may make a first hop, and those who did a second."""
            people, able, tick = carry
            local = Stream(key, tick, labels)
            chance = jnp.where(k == 0, hops * (1 - hops / 2), hops / (2 - hops))
            movers = binomial(local.take(people.shape), able, chance)
            deliveries = [functools.partial(_deliver, route, local, opened) for route in routes]
            arrivals = lax.switch(which, deliveries, movers, local.take(people.shape))
            return fence(lambda: people - movers + arrivals)(), arrivals, local.tick

        people, _, tick = lax.fori_loop(0, 2, hop, (people, people, tick))
        return people, tick, turn + 1

    people = jnp.stack([counts[name] for name in moving])
    people = by_group(people, groups).reshape(len(labels), -1)
    sweeps = parts.astype(jnp.int32) * len(routes)
    people, _, turn = lax.fori_loop(0, sweeps, sweep, (people, jnp.uint32(0), turn))
    return counts | dict(zip(moving, by_cell(people.reshape(len(moving), groups, -1)))), turn
