"""The leap's migration: whole individuals, second order in the step.

Time is cut into rounds, and in a round everyone tries each route in turn. Along a network's links
an individual hops 0, 1 or 2 times, with the mean and the variance of the true Poisson number. Along
a grid's axis it may jump one cell either way, then two, then three, with the chances that give its
displacement the true variance and fourth cumulant. Less than that would slow a front. On a large
grid, those who carry no front leave out the longest jump and keep only the variance.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import WIDEST, fence, for_accelerator, get
from jaxgrid.engines.reference.leap.stepping import MOST_STEPS
from jaxgrid.engines.state import Counted
from jaxgrid.random.bits import Key
from jaxgrid.random.draws import binomial, coin
from jaxgrid.random.streams import Stream, number_of
from jaxgrid.space.base import Route
from jaxgrid.space.stratified import by_cell, by_group
from jaxgrid.system.disease import reachable
from jaxgrid.system.pace import hops_in
from jaxgrid.system.system import System

# The most hops that an individual expects along one route in one round: in general, and on a grid
# without a mask, where the order of the axes means nothing.
MOST_HOPS = 0.75
MOST_STRAIGHT_HOPS = 2.5
# The same where the rounds' error would show: before a walk has spread, and where it has a drift.
FIRST_HOPS = 0.12
ONE_WAY_HOPS = 0.25
# Up to this many hops, jumps of one and two cells are enough.
SHORT_JUMPS = 1.1


def _deliver(route: Route, stream: Stream, opened: Values, movers: Array, spare: Array) -> Array:
    """Where some movers arrive along a route. `spare` has the words for a toss between two ways."""

    def split(n: Array, p: np.ndarray) -> Array:
        return coin(spare, n) if p is None else binomial(stream.take(n.shape), n, p)

    return route.deliver(movers, split, *(() if opened is None else (opened,)))


def is_grid(system: System) -> bool:
    """Whether its routes are the axes of a grid, and not the links of a network."""
    return hasattr(system.cells.routes[0], "origins")


def carriers_of(system: System) -> set[str]:
    """The compartments whose few can start an outbreak far ahead, and those that lead to them."""
    causes: set[str] = set()
    for event in system.table.changes:
        causes.update(event.causes, event.counts_in_rate)
    if not causes or system.cells.size * len(system.compartments) <= WIDEST:
        return set(system.compartments)  # to tell them apart would cost more than it saves
    backwards = [(event.target, event.source) for event in system.events if not event.is_caused]
    return {name for name in reachable(causes, backwards) if name is not None}


def jump_origins(system: System) -> np.ndarray:
    """On a grid, the `origins` of each axis one after another."""
    routes: Sequence[Any] = system.cells.routes
    return np.concatenate([route.origins for route in routes])


def longest_round(system: System) -> float:
    """The most hops in a round, once a walk has spread."""
    if system.movers and is_grid(system) and system.cells.inside.all():
        return MOST_STRAIGHT_HOPS
    return MOST_HOPS if system.cells.symmetric else ONE_WAY_HOPS


def accurate_round(system: System, hops_so_far: Array) -> Array:
    """The hops in a round that keep means within about 1%, given those made so far.

    On symmetric links the error fades as the square of the hops in a round over the hops made.
    """
    return jnp.clip(FIRST_HOPS * hops_so_far, FIRST_HOPS, longest_round(system))


def _hop_chances(hops: Array) -> tuple[Array, Array]:
    """Of a first hop, and then of a second."""
    return hops * (1 - hops / 2), hops / (2 - hops)


def jump_chances(hops: Array, carries: Values = True) -> Float[Array, "3 ..."]:
    """Of jumping one, two and three cells, for a walk that expects so many hops.

    A jump of a cells with chance p has the variance a²p and the fourth cumulant a⁴(p - 3p²). Both
    must sum to `hops`. With three jumps the first has p = ½, which leaves no chequered pattern.
    One who `carries` no front makes no third.
    """

    def smaller_root(a: float, b: Array, c: Array) -> Array:
        return 2 * c / (b + jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0)))  # of a x² - b x + c

    two = smaller_root(96, 24 * hops + 12, 3 * hops**2)
    rest = hops - 0.5
    three = carries * smaller_root(486, 54 * rest + 45, 3 * (rest - 0.5) ** 2)
    none = jnp.zeros_like(three)
    short = jnp.stack([hops - 4 * two + none, two + none, none])
    long = jnp.stack([0.5 + none, (rest - 9 * three) / 4, three])
    return jnp.where(hops <= SHORT_JUMPS, short, long)


class _Rounds(NamedTuple):
    """People have a row for each compartment and group. `tick` counts the words taken."""

    routes: Sequence[Any]
    key: Key
    labels: list[np.uint32]
    opened: Values
    #: How many of the rows, from the first, may carry a front.
    carriers: int

    def _jump(self, able: Array, tick: Array, chance: Array, jump: object) -> tuple[Array, Array]:
        """Those who leave each site, and those who land there."""
        stream = Stream(self.key, tick, self.labels[: len(able)])
        movers = binomial(stream.take(able.shape), able, chance)
        forward = coin(stream.take(able.shape), movers)
        departures = fence(lambda: jnp.concatenate([forward, movers - forward], axis=1))()
        origins = np.concatenate([route.origins for route in self.routes]).astype(np.uint32)
        sides = (get(origins[:, side], jump) for side in (0, 1))
        arrivals = [departures.at[:, side].get(mode="promise_in_bounds") for side in sides]
        return movers, fence(jnp.add)(*arrivals)

    def along_axis(
        self, people: Array, tick: Array, which: Array, hops: Array
    ) -> tuple[Array, Array]:
        """One round along an axis: single hops where they are few, and otherwise jumps."""
        # Few hops are drawn as along links, which is truer in the tail and spares a CPU some work.
        is_few = False if for_accelerator() else hops.max() <= MOST_HOPS
        rows = len(people)
        few = jnp.stack([*_hop_chances(hops), 0 * hops])
        carries = True if self.carriers == rows else np.arange(rows)[:, None] < self.carriers
        chances = jnp.where(is_few, few, jump_chances(hops, carries))

        def jump(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            people, able = carry
            chance = get(chances, k)[: len(people)]
            kind = 3 * which + jnp.where(is_few, 0, k)
            movers, arrivals = self._jump(able, tick + 2 * jnp.uint32(k), chance, kind)
            people = fence(lambda: people - movers + arrivals)()
            return people, people if is_few is False else lax.select(is_few, arrivals, people)

        def jumps(first: int, end: Numbers, people: Array) -> Array:
            return lax.fori_loop(first, end, jump, (people, people), unroll=for_accelerator())[0]

        # On an accelerator a loop of unknown length would wait for the host.
        end = 3 if for_accelerator() else 2 + (hops.max() > SHORT_JUMPS)
        people = jumps(0, end if self.carriers == rows else 2, people)
        if 0 < self.carriers < rows:
            ahead = jumps(2, end, people[: self.carriers])
            people = lax.dynamic_update_slice_in_dim(people, ahead, 0, 0)
        return people, tick + 6

    def along_links(
        self, people: Array, tick: Array, which: Array, hops: Array
    ) -> tuple[Array, Array]:
        """One round along a network's links."""

        def hop(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Everyone may make a first hop, and those who did a second."""
            people, able, tick = carry
            local = Stream(self.key, tick, self.labels)
            chance = jnp.where(k == 0, *_hop_chances(hops))
            movers = binomial(local.take(people.shape), able, chance)
            deliveries = [functools.partial(_deliver, x, local, self.opened) for x in self.routes]
            arrivals = lax.switch(which, deliveries, movers, local.take(people.shape))
            return fence(lambda: people - movers + arrivals)(), arrivals, local.tick

        people, _, tick = lax.fori_loop(0, 2, hop, (people, people, tick))
        return people, tick


def hop_label(compartment: str, group: int) -> np.uint32:
    """Names the random numbers of a hop. The first group's are those of a model without groups."""
    return number_of("hop", compartment, group) if group else number_of("hop", compartment)


def migrate(
    system: System,
    z: Mapping[str, Array],
    counts: Counted,
    key: Key,
    turn: Array,
    per_round: Array | None,
    opened: Values = None,
) -> tuple[Counted, Array]:
    """The counts after migration for ∫μ = z, and the number of sweeps over a route so far.

    With None for the hops in a round there is one round, and the caller must keep z small enough.
    """
    routes = system.cells.routes
    groups = system.cells.groups
    carriers = carriers_of(system)
    in_order = sorted(system.compartments, key=lambda name: name not in carriers)
    moving = {name: z[mu] for name in in_order if (mu := system.mu_name(name))}
    if not moving:
        return counts, turn
    labels = [hop_label(name, g) for name in moving for g in range(groups)]
    parts = (
        1
        if per_round is None
        else jnp.minimum(jnp.ceil(hops_in(system, z) / per_round), MOST_STEPS)
    )
    shares = list(moving.values())[: None if len(system.movers) > 1 else 1]
    if system.cells.strata:  # each group of each compartment is a row
        shares = [jnp.broadcast_to(z, system.cells.size)[:groups] for z in moving.values()]
    each = jnp.stack(shares).reshape(-1, 1) / jnp.maximum(parts, 1)
    rounds = _Rounds(routes, key, labels, opened, groups * len(carriers & set(moving)))
    move = rounds.along_axis if is_grid(system) else rounds.along_links

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        people, tick, turn = carry
        # Back and forth over the routes, since next to a mask their order matters.
        phase = turn % (2 * len(routes))
        which = jnp.minimum(phase, 2 * len(routes) - 1 - phase)
        return *move(
            people, tick, which, each * jnp.array([x.rate for x in routes])[which]
        ), turn + 1

    people = by_group(jnp.stack([counts[name] for name in moving]), groups).reshape(len(labels), -1)
    first = people, jnp.uint32(0), turn
    if per_round is None:
        people, _, turn = lax.fori_loop(0, len(routes), sweep, first, unroll=True)
    else:
        people, _, turn = lax.fori_loop(0, jnp.int32(parts) * len(routes), sweep, first)
    return counts | dict(zip(moving, by_cell(people.reshape(len(moving), groups, -1)))), turn
