"""How the direct method holds the counts, and how an event changes them."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.arithmetic import total
from jaxgrid.core.compiler import add, fence, get
from jaxgrid.engines.jumps import Jumps, every_channel, kept_rows
from jaxgrid.engines.links import Links
from jaxgrid.engines.state import State
from jaxgrid.random.bits import Key, derive
from jaxgrid.random.choice import Mark
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.problem import Problem

# Candidates come a little faster than the rates' sum, so that rounding it loses no rare event.
HEADROOM = 1 + 2.0**-16


class CountLayout(abc.ABC):
    """How the counts are held during a piece, and how an event changes them."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem = problem
        self.system = problem.system
        self.state = state

    @abc.abstractmethod
    def first(self) -> PyTree:
        """The cells at the beginning of a piece."""

    @abc.abstractmethod
    def rows(self, cells: PyTree) -> list[Array]:
        """The counts, and then the tallies."""

    def held(self, cells: PyTree) -> State:
        """The state, with these cells as its counts and tallies."""
        system = self.system
        named = dict(zip(kept_rows(self.system), self.rows(cells)))
        return self.state._replace(
            counts={name: named[name] for name in system.compartments},
            tallies=self.state.tallies | {name: named[name] for name in system.event_names},
        )

    @abc.abstractmethod
    def channels(self, rate_inputs: RateInputs) -> list[Array]:
        """The rate of each thing that can happen."""

    @abc.abstractmethod
    def pace(self, bounds: list[Array]) -> Array:
        """The rate of candidates."""

    @abc.abstractmethod
    def fired(
        self,
        cells: PyTree,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[PyTree, Array, Array]:
        """The cells after a candidate, its channel and its site.

        A channel past the last is no event, as it always is if `real` is 0.
        """


class OneSite(CountLayout):
    """The cells are the tallies alone, from which the counts follow."""

    def first(self) -> list[Array]:
        return [self.state.tallies[name] for name in self.system.event_names]

    def _changes(self, tallies: list[Array]) -> list[Array | int]:
        """What some numbers of each event do to each compartment."""
        columns = self.system.stoichiometry.T.tolist()
        changes: list[Array | int] = []
        for signs in columns:
            changes.append(sum(sign * events for sign, events in zip(signs, tallies) if sign))
        return changes

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        changes = zip(self.system.compartments, self._changes(self.first()))

        @fence
        def undone() -> list[Array]:
            return [state.counts[name] - change for name, change in changes]

        self.before_any = undone()

    def rows(self, cells: list[Array]) -> list[Array]:
        return [n + change for n, change in zip(self.before_any, self._changes(cells))] + cells

    def channels(self, rate_inputs: RateInputs) -> list[Array]:
        return [jnp.reshape(event.propensity(rate_inputs), ()) for event in self.system.events]

    def pace(self, bounds: list[Array]) -> Array:
        return total(bounds) * HEADROOM

    def fired(
        self,
        cells: PyTree,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[PyTree, Array, Array]:
        @fence
        def pick_a_kind() -> Array:
            mark = Mark.of(words[1]).scaled(self.pace(bounds), real > 0)
            return mark.among(rates)

        kind = pick_a_kind()
        return [n + (kind == k) for k, n in enumerate(cells)], kind, jnp.int32(0)


class AllSites(CountLayout):
    """The cells are every count and tally in one array, and a last row that takes idle writes."""

    def __init__(self, problem: Problem, state: State, opened: Array | None) -> None:
        super().__init__(problem, state)
        system = self.system
        self.sites = system.cells.size
        self.all_channels = every_channel(system)
        self.jumps = Jumps.of(system, self.all_channels, no_row=len(kept_rows(system)))
        self.links = Links(system.cells, opened)
        # Sites are picked by whole numbers of units, which lose no rare site. Each rounds up.
        self.units = 2.0**30 * (1 - 2.0**-12) - self.sites

    def first(self) -> Array:
        named = self.state.counts | self.state.tallies
        return jnp.pad(
            jnp.concatenate([named[key] for key in kept_rows(self.system)]), (0, self.sites)
        )

    def rows(self, cells: Array) -> list[Array]:
        return [
            cells[k * self.sites : (k + 1) * self.sites] for k in range(len(kept_rows(self.system)))
        ]

    def channels(self, rate_inputs: RateInputs) -> list[Array]:
        rates = [channel.propensity(rate_inputs) for channel in self.all_channels]
        return [jnp.broadcast_to(rate, self.sites) for rate in rates]

    def pace(self, bounds: list[Array]) -> Array:
        return total(bounds).sum() * (2.0**30 / self.units)

    def fired(
        self,
        cells: Array,
        bounds: list[Array],
        rates: list[Array],
        words: Key,
        real: Array,
    ) -> tuple[Array, Array, Array]:
        @fence
        def choose() -> tuple[Array, ...]:
            for_kind, for_neighbour = derive(words, 0)
            quantum = jnp.maximum(total(bounds).sum() / self.units, 1e-36)
            units = jnp.ceil(total(bounds) / quantum).astype(jnp.int32)
            before = lax.associative_scan(jnp.add, units) <= (words[1] >> 2).astype(jnp.int32)
            site = before.sum(dtype=jnp.int32)
            mark = Mark.of(for_kind).scaled(
                get(units, site) * quantum, (real > 0) & (site < self.sites)
            )
            site = jnp.minimum(site, self.sites - 1)
            kind = mark.among([get(rate, site) for rate in rates])
            jumps = self.jumps
            to = site
            if self.system.ageings:
                to += get(jumps.strides, kind)
            if self.system.hops:
                neighbour = self.links.neighbour(site, for_neighbour, derive(words, 1)[0])
                to = jnp.where(kind >= jumps.first_hop, neighbour, to)
            leave = get(jumps.sources, kind) * self.sites + site
            join = get(jumps.targets, kind) * self.sites + to
            tally = get(jumps.tallies, kind) * self.sites + site
            return leave, join, tally, kind, site

        leave, join, tally, kind, site = choose()
        return add(add(add(cells, leave, -1), join, 1), tally, 1), kind, site
