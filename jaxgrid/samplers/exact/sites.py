"""The exact sampler for counts at sites. Its memory does not grow with the population."""

import functools
import graphlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.compiler import add, fence, get
from jaxgrid.model.events import Scene, total
from jaxgrid.model.problem import Piece, Problem
from jaxgrid.model.rates import Varying, amounts
from jaxgrid.random.bits import Key, uniform
from jaxgrid.random.choice import Choice
from jaxgrid.samplers.base import Sampler, overflowed, walk
from jaxgrid.samplers.exact import thinning
from jaxgrid.samplers.exact.reach import Ceiling, Reach
from jaxgrid.samplers.exact.thinning import at, passed


class State(NamedTuple):
    #: For each site in turn its counts, its tallies of events, and one cell that takes the
    #: writes of events that have no source, no target or no tally.
    cells: Array
    ceilings: dict[int, Ceiling]
    status: Array
    #: What a process that follows individuals keeps beside the counts.
    individuals: Any = None


class Lattice:
    """Reads and writes the cells, for the processes that live on sites."""

    def __init__(self, problem: Problem, piece: Piece, remote: list[int]) -> None:
        model, space = problem.model, problem.model.space
        self.problem, self.piece, self.model = problem, piece, model
        self.bounds = problem.bounds(piece)
        self.width = len(model.compartments) + len(model.events) + 1
        self.reaches = {
            k: Reach(model.events[k], self.bounds, problem.initial.per_site) for k in remote
        }
        self.varying = [name for name, rate in model.values.items() if isinstance(rate, Varying)]
        self.exit_rates = space.exit_rates.astype(float)
        self.neighbours = Choice(space.hops.indptr, space.hops.data)

    @staticmethod
    def begin(problem: Problem, counts: Array, remote: list[int]) -> State:
        cells = jnp.pad(counts.T, [(0, 0), (0, len(problem.model.events) + 1)]).ravel()
        unset = Ceiling(jnp.zeros(()), jnp.zeros(()))
        return State(cells, dict.fromkeys(remote, unset), jnp.int32(0))

    @staticmethod
    def rows(problem: Problem, state: State) -> Array:
        """The counts and tallies, of shape (keys, sites)."""
        return state.cells.reshape(problem.model.space.size, -1).T[:-1].astype(jnp.int32)

    def scene_at(self, cells: Array, site: Array) -> Scene:
        names, inside = self.model.compartments, self.model.space.inside.ravel()
        site = jnp.minimum(site.astype(jnp.uint32), inside.size - 1)  # one clamp for all reads
        counts = {c: get(cells, site * self.width + k).astype(float) for k, c in enumerate(names)}
        rates = {name: at(rate, site) for name, rate in self.bounds.items()}
        within = 1.0 if inside.all() else get(inside, site).astype(float)
        return Scene(counts, rates, self.problem.initial.per_site, within)

    def surveyed(self, state: State) -> tuple[State, Scene]:
        rows = self.rows(self.problem, state)
        scene = self.problem.scene(rows, self.bounds)
        ceilings = {k: reach.ceiling(scene) for k, reach in self.reaches.items()}
        return state._replace(ceilings=ceilings, status=state.status | overflowed(rows)), scene

    def checked(self, state: State, scene: Scene, rate: Array) -> Array:
        """A site's rate, or infinity once the site has outgrown a ceiling."""
        for k, reach in self.reaches.items():
            rate = jnp.where(reach.holds(state.ceilings[k], scene), rate, jnp.inf)
        return rate

    def neighbour(self, site: Array, word: Array) -> Array:
        targets = self.model.space.hops.indices.astype(np.int32)
        return get(targets, self.neighbours.draw(site, word)) if len(targets) else site

    def thinned(
        self, names: list[str], channel: Array, site: Array, elapsed: Array
    ) -> tuple[Any, Array]:
        """The chance to keep an event whose rate may be a Varying, and a status."""
        here = {k: at(rate, site) for k, rate in self.problem.varying(self.piece, elapsed).items()}
        chance: Any = 1.0
        for k, name in enumerate(names):
            if name in here:
                chance = jnp.where(channel == k, here[name] / self.bounds[name], chance)
        return chance, self.problem.broken_bounds(here)

    def moved(self, cells: Array, leave: Array, join: Array, tally: Array, n: Any) -> Array:
        return add(add(add(cells, leave, -n), join, n), tally, n)


def _remote(problem: Problem) -> list[int]:
    return [k for k, e in enumerate(problem.model.events) if e.contact and e.contact.weights]


class Sites(Lattice):
    """Each site is a leaf. Its channels are the model's events, then each compartment's hop."""

    def __init__(self, problem: Problem, piece: Piece, still: bool) -> None:
        super().__init__(problem, piece, _remote(problem))
        model, spare = self.model, self.width - 1
        self.leaves = model.space.size
        self.words = 3 if self.reaches or self.varying else 1
        self.hoppers = [
            (c, mu) for c in model.compartments if (mu := model.mu_name(c)) and not still
        ]
        self.unrolled = 1 if self.reaches or self.varying else 4
        self.touches = 2 if self.hoppers or self.reaches else 1
        self.rate_names = [event.rate for event in model.events] + [mu for _, mu in self.hoppers]
        cell: dict[str | None, int] = {c: k for k, c in enumerate(model.compartments)}
        channels = [
            (cell.get(event.source, spare), cell.get(event.target, spare), len(cell) + k)
            for k, event in enumerate(model.events)
        ]
        channels += [(cell[c], cell[c], spare) for c, _ in self.hoppers] + [(spare,) * 3]
        self.sources, self.targets, self.tallies = np.array(channels, np.int32).T

    def _channels(self, state: State, scene: Scene, site: Array | None) -> list[Any]:
        exits = self.exit_rates if site is None else get(self.exit_rates, site)
        rates = []
        for k, event in enumerate(self.model.events):
            if k in self.reaches:
                attempts = self.reaches[k].mass(site) * state.ceilings[k].rate
                rates.append(scene.sum_of(event.causes) * attempts)
            else:
                rates.append(event.propensity(scene))
        return rates + [scene.counts[c] * (scene.rates[mu] * exits) for c, mu in self.hoppers]

    def survey(self, state: State) -> tuple[State, Array]:
        state, scene = self.surveyed(state)
        return state, total([jnp.zeros(self.leaves), *self._channels(state, scene, None)])

    def rate(self, state: State, leaf: Array) -> Array:
        scene = self.scene_at(state.cells, leaf)
        return self.checked(state, scene, total(self._channels(state, scene, leaf) or [0.0]))

    def fire(
        self, state: State, leaf: Array, mark: Array, elapsed: Array, words: list[Array]
    ) -> tuple[State, list[Array]]:
        scene_at = functools.partial(self.scene_at, state.cells)

        @fence
        def choose() -> tuple[Array, ...]:
            channel = passed(mark, self._channels(state, scene_at(leaf), leaf))
            site, chance, status = leaf, jnp.ones(()), state.status
            for k, reach in self.reaches.items():
                attempt = functools.partial(reach.attempt, leaf, state.ceilings[k], scene_at)
                otherwise = functools.partial(lambda old, _: old, (site, chance))
                site, chance = lax.cond(channel == k, attempt, otherwise, (words[0], words[1]))
            if self.varying:
                kept, broken = self.thinned(self.rate_names, channel, site, elapsed)
                chance, status = chance * kept, status | broken
            if self.words > 1:
                channel = jnp.where(uniform(words[2]) <= chance, channel, len(self.rate_names))
            hop = channel >= len(self.model.events)
            to = jnp.where(hop, self.neighbour(leaf, words[0]), site) if self.hoppers else site
            leave = site * self.width + get(self.sources, channel)
            join = to * self.width + get(self.targets, channel)
            return to, leave, join, site * self.width + get(self.tallies, channel), status

        to, leave, join, tally, status = choose()
        cells = self.moved(state.cells, leave, join, tally, np.int32(1))
        return state._replace(cells=cells, status=status), [leaf, to][: self.touches]


def _one_way(problem: Problem) -> bool:
    """Whether nobody is born, and nobody returns to a compartment."""
    order: graphlib.TopologicalSorter[str | None] = graphlib.TopologicalSorter()
    for event in problem.model.events:
        order.add(event.target, event.source)
    try:
        order.prepare()
    except graphlib.CycleError:
        return False
    return all(event.source is not None for event in problem.model.events)


class OnSites(Sampler):
    def path(self, problem: Problem, counts: Array, key: Key) -> tuple[dict[str, Array], Array]:
        def run(still: bool) -> tuple[dict[str, Array], Array]:
            def advance(state: State, piece: Piece, key: Key) -> State:
                return thinning.advance(Sites(problem, piece, still), state, piece.length, key)

            first = counts.astype(jnp.int8) if still else counts
            state = Lattice.begin(problem, first, _remote(problem))
            state, rows = walk(
                problem, key, state, advance, lambda s, _: list(Lattice.rows(problem, s))
            )
            return dict(zip(problem.model.keys, rows)), state.status | overflowed(*rows)

        if problem.initial.draw != "one_per_site" or not _one_way(problem):
            return run(False)
        # If nobody moves either, no count or tally passes 1. In bytes, four times the sites fit in
        # the processor's cache. μ is a value like any other, so the choice is made at run time.
        mus = jax.tree.leaves([amounts(problem.model.values[mu]) for mu in problem.model.movers])
        if not mus:
            return run(True)
        moving = jnp.stack([jnp.any(mu != 0) for mu in mus]).any()
        return lax.cond(moving, lambda: run(False), lambda: run(True))
