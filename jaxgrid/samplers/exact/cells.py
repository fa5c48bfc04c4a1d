"""How the direct method holds the counts, and how an event changes them."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.arithmetic import total
from jaxgrid.core.compiler import add, fence, get
from jaxgrid.formula.bound import upper
from jaxgrid.model.channels import RateInputs
from jaxgrid.random.bits import Key, derive
from jaxgrid.random.choice import Mark
from jaxgrid.samplers.links import Links
from jaxgrid.samplers.state import State
from jaxgrid.system.problem import Problem
from jaxgrid.system.reactions import ReactionSystem

# Candidates come a little faster than the rates' sum, so that rounding it loses no rare event.
HEADROOM = 1 + 2.0**-16


def _kept(model: ReactionSystem) -> tuple[str, ...]:
    """The names of the rows: the compartments, and then the events' tallies."""
    return model.compartments + model.event_names


class Holding(abc.ABC):
    """How the counts are held during a piece, and how an event changes them."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem = problem
        self.model = problem.model
        self.state = state

    @abc.abstractmethod
    def first(self) -> PyTree:
        """The cells at the beginning of a piece."""

    @abc.abstractmethod
    def rows(self, cells: PyTree) -> list[Array]:
        """The counts, and then the tallies."""

    def held(self, cells: PyTree) -> State:
        """The state, with these cells as its counts and tallies."""
        model = self.model
        named = dict(zip(_kept(self.model), self.rows(cells)))
        return self.state._replace(
            counts={name: named[name] for name in model.compartments},
            tallies=self.state.tallies | {name: named[name] for name in model.event_names},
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


class OneSite(Holding):
    """The cells are the tallies alone, from which the counts follow."""

    def first(self) -> list[Array]:
        return [self.state.tallies[name] for name in self.model.event_names]

    def _changes(self, tallies: list[Array]) -> list[Array | int]:
        """What some numbers of each event do to each compartment."""
        columns = self.model.stoichiometry.T.tolist()
        return [sum(sign * n for sign, n in zip(signs, tallies) if sign) for signs in columns]

    def __init__(self, problem: Problem, state: State) -> None:
        super().__init__(problem, state)
        changes = zip(self.model.compartments, self._changes(self.first()))
        self.before_any = fence(lambda: [state.counts[name] - change for name, change in changes])()

    def rows(self, cells: list[Array]) -> list[Array]:
        return [n + change for n, change in zip(self.before_any, self._changes(cells))] + cells

    def channels(self, rate_inputs: RateInputs) -> list[Array]:
        return [jnp.reshape(event.propensity(rate_inputs), ()) for event in self.model.events]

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
        kind = fence(lambda: Mark.of(words[1]).scaled(self.pace(bounds), real > 0).among(rates))()
        return [n + (kind == k) for k, n in enumerate(cells)], kind, jnp.int32(0)


class AllSites(Holding):
    """The cells are every count and tally in one array, and a last row that takes idle writes."""

    def __init__(self, problem: Problem, state: State, opened: Array | None) -> None:
        super().__init__(problem, state)
        model = self.model
        self.sites = model.cells.size
        spare = len(_kept(model))
        self.hoppers = {name: mu for name in model.compartments if (mu := model.mu_name(name))}
        row: dict[str | None, int] = {name: k for k, name in enumerate(_kept(model))}
        ends: list[tuple[str | None, ...]]
        ends = [(e.source, e.target, name) for name, e in model.transitions.items()]
        ends += [(name, name, None) for name in self.hoppers]
        ends += [(e.source, e.source, None) for e in model.ageings.values()] + [(None, None, None)]
        strides = [model.groups.stride(e.along) for e in model.ageings.values()]
        self.strides = np.pad(strides, (len(ends) - 1 - len(strides), 1)).astype(np.int32)
        self.ends = np.array([[row.get(name, spare) for name in end] for end in ends], np.int32).T
        self.links = Links(model.cells, opened)
        # Sites are picked by whole numbers of units, which lose no rare site. Each rounds up.
        self.units = 2.0**30 * (1 - 2.0**-12) - self.sites

    def first(self) -> Array:
        named = self.state.counts | self.state.tallies
        return jnp.pad(jnp.concatenate([named[key] for key in _kept(self.model)]), (0, self.sites))

    def rows(self, cells: Array) -> list[Array]:
        return [cells[k * self.sites : (k + 1) * self.sites] for k in range(len(_kept(self.model)))]

    def channels(self, rate_inputs: RateInputs) -> list[Array]:
        exits = self.model.cells.exit_rates.astype(float)
        hops = [
            rate_inputs.counts[c] * upper(rate_inputs.rates[mu]) * exits
            for c, mu in self.hoppers.items()
        ]
        events = [
            jnp.broadcast_to(e.propensity(rate_inputs), self.sites) for e in self.model.events
        ]
        return events + hops + [e.propensity(rate_inputs) for e in self.model.ageings.values()]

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
            to = site
            if self.hoppers:
                neighbour = self.links.neighbour(site, for_neighbour, derive(words, 1)[0])
                to = jnp.where(kind >= len(self.model.events), neighbour, site)
            if self.model.ageings:
                to = jnp.where(get(self.strides, kind) > 0, site + get(self.strides, kind), to)
            leave, join, tally = (get(rows, kind) * self.sites for rows in self.ends)
            return leave + site, join + to, tally + site, kind, site

        leave, join, tally, kind, site = choose()
        return add(add(add(cells, leave, -1), join, 1), tally, 1), kind, site
