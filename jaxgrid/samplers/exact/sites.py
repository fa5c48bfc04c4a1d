"""The exact sampler for counts at sites. Its memory does not grow with the population."""

import functools
import graphlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.compiler import fence, get
from jaxgrid.formula.bound import upper
from jaxgrid.formula.tree import is_local
from jaxgrid.model.channels import AtSites, RateInputs
from jaxgrid.random.bits import uniform
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.exact.flat import event_loop
from jaxgrid.samplers.exact.grouped import GroupedSites
from jaxgrid.samplers.exact.lattice import Board, Lattice
from jaxgrid.samplers.exact.reach import Ceiling, Proposal
from jaxgrid.samplers.exact.thinning import Cursor, Pick
from jaxgrid.samplers.state import State
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.reactions import ReactionSystem
from jaxgrid.system.timeline import Piece


def _remote(model: ReactionSystem) -> list[int]:
    """The indices of the infections that reach other sites."""
    return [k for k, e in enumerate(model.events) if e.contact and e.contact.weights]


def events_stay_local(model: ReactionSystem) -> bool:
    """Whether an event changes the rates of two sites at most, as this sampler needs."""
    if model.groups and _remote(model):
        return False
    if not all(event.contact.is_built_in for event in model.events if event.contact):
        return False
    for event in (model.events[k] for k in _remote(model)):
        assert event.contact is not None
        bounded = event.source in (event.among or model.compartments)
        if not bounded or event.contact.meets_in_between or model.formulas.counts_in(event.rate):
            return False
    return all(map(is_local, model.formulas.of_counts.values()))


class SiteLeaves(Lattice):
    """Each site is a leaf. Its channels are the model's events, then each compartment's hop."""

    def __init__(self, problem: Problem, piece: Piece, still: bool, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, _remote(problem.model))
        model = self.model
        spare = self.width - 1
        self.leaves = model.cells.size
        self.words = 3 if self.reaches or model.drifts or model.space.timetable else 1
        self.hoppers = [
            (c, mu) for c in model.compartments if (mu := model.mu_name(c)) and not still
        ]
        self.unrolled = 1 if self.reaches or model.drifts else 4
        self.touches = 2 if self.hoppers or self.reaches else 1
        self.rate_names = [event.rate for event in model.events] + [mu for _, mu in self.hoppers]
        cell: dict[str | None, int] = {c: k for k, c in enumerate(model.compartments)}
        channels = [
            (cell.get(event.source, spare), cell.get(event.target, spare), len(cell) + k)
            for k, event in enumerate(model.events)
        ]
        channels += [(cell[c], cell[c], spare) for c, _ in self.hoppers] + [(spare,) * 3]
        self.sources, self.targets, self.tallies = np.array(channels, np.int32).T

    def _channels(self, board: Board, rate_inputs: RateInputs, site: Array | None) -> list[AtSites]:
        """The rate of each event and hop, at one site or for None at all.

        An infection that reaches other sites counts the attempts of this site's infectives.
        """
        exits = self.exit_rates if site is None else get(self.exit_rates, site)
        rates = []
        for k, event in enumerate(self.model.events):
            if k in self.reaches:
                attempts = self.reaches[k].mass(site) * board.ceilings[k].rate
                rates.append(rate_inputs.sum_of(event.causes) * attempts)
            else:
                rates.append(event.propensity(rate_inputs))
        return rates + [
            rate_inputs.counts[c] * (upper(rate_inputs.rates[mu]) * exits) for c, mu in self.hoppers
        ]

    def survey(self, board: Board, time: Array) -> tuple[Board, Array]:
        """The rate of every site."""
        board, rate_inputs = self.surveyed(board, time)
        return board, total([jnp.zeros(self.leaves), *self._channels(board, rate_inputs, None)])

    def rate(self, board: Board, leaf: Array) -> Array:
        """That of one."""
        rate_inputs = self.rate_inputs_at(board.cells, leaf)
        return self.checked(
            board, rate_inputs, total(self._channels(board, rate_inputs, leaf) or [0.0])
        )

    def fire(
        self, board: Board, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[Board, list[Array]]:
        """Pick a channel at a site, and carry it out unless it is thinned away."""
        rate_inputs_at = functools.partial(self.rate_inputs_at, board.cells)

        @fence
        def choose() -> tuple:
            channel = fence(lambda: pick(self._channels(board, rate_inputs_at(leaf), leaf)))()
            proposal = Proposal(leaf, jnp.ones(()))
            status = board.status
            fault = board.fault
            for k, reach in self.reaches.items():
                attempt = functools.partial(reach.attempt, leaf, board.ceilings[k], rate_inputs_at)
                proposal = lax.cond(channel == k, attempt, proposal.unchanged, (words[0], words[1]))
            site, chance = proposal
            if self.model.drifts:
                kept, status, fault = self.thinned(board, self.rate_names, channel, site, time)
                chance *= kept
            if self.words > 1:
                channel = jnp.where(uniform(words[2]) <= chance, channel, len(self.rate_names))
            hop = channel >= len(self.model.events)
            to = (
                jnp.where(hop, self.links.neighbour(leaf, words[0], words[self.words > 1]), site)
                if self.hoppers
                else site
            )
            leave = site * self.width + get(self.sources, channel)
            join = to * self.width + get(self.targets, channel)
            return to, leave, join, site * self.width + get(self.tallies, channel), status, fault

        to, leave, join, tally, status, fault = choose()
        cells = self.moved(board.cells, leave, join, tally, np.int32(1))
        return board._replace(cells=cells, status=status, fault=fault), [leaf, to][: self.touches]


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


class SiteMemory(NamedTuple):
    """What the sampler keeps between pieces."""

    cursor: Cursor
    ceilings: dict[int, Ceiling]


class OnSites(Sampler):
    """`Exact` for many sites, where an event changes the rates of at most two."""

    def init(self, problem: Problem, state: State) -> State:
        unset = dict.fromkeys(_remote(problem.model), Ceiling(jnp.zeros(()), jnp.zeros(())))
        return state._replace(memory=SiteMemory(Cursor.first(problem.model.space.size), unset))

    def advance(self, problem: Problem, state: State, piece: Piece) -> State:
        model = problem.model

        def run(still: bool) -> State:
            board = Board.of(model, state, state.memory.ceilings, jnp.int8 if still else jnp.int32)
            kind: Any = (
                (GroupedSites, problem, piece)
                if model.groups
                else (SiteLeaves, problem, piece, still)
            )
            as_state = functools.partial(Board.put_into, model=model, state=state)
            loop = event_loop()(problem, piece, functools.partial(*kind), state.key, as_state)
            board, cursor = loop.advance(board, state.memory.cursor)
            return board.put_into(model, state)._replace(memory=SiteMemory(cursor, board.ceilings))

        if problem.initial.draw != "one_per_site" or model.moves or not _one_way(problem):
            return run(still=False)
        # If nobody moves either, no count or tally passes 1. In bytes, four times the sites fit in
        # the processor's cache. μ is a value like any other, so the choice is made at run time.
        if not model.movers:
            return run(still=True)
        moving = jnp.stack([model.parameters[mu].extent.high > 0 for mu in model.movers]).any()
        return lax.cond(moving, lambda: run(still=False), lambda: run(still=True))
