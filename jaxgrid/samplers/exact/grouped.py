"""The exact sampler's process for sites with groups.

An event changes the force on every group of its site, so a leaf is a whole site. A candidate picks
a group from the rates as they are at its time, and then a kind of event in that group.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.compiler import fence, get
from jaxgrid.formula.bound import upper
from jaxgrid.model.channels import ABSURD, RateInputs
from jaxgrid.random.choice import Mark
from jaxgrid.samplers.exact.lattice import Board, Lattice
from jaxgrid.samplers.exact.thinning import Pick
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece


class GroupedSites(Lattice):
    """A leaf for each site, whose rate is the sum over its groups."""

    words = 4
    unrolled = 1

    def __init__(self, problem: Problem, piece: Piece, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, [])
        model = self.model
        spare = self.width - 1
        self.leaves = model.space.size
        self.groups = model.cells.groups
        self.hoppers = [(c, mu) for c in model.compartments if (mu := model.mu_name(c))]
        self.touches = 2 if self.hoppers else 1
        row: dict[str | None, int] = {c: k for k, c in enumerate(model.compartments)}
        channels = [
            (row.get(event.source, spare), row.get(event.target, spare), len(row) + k, 0)
            for k, event in enumerate(model.events)
        ]
        for event in model.ageings.values():
            channels.append(
                (row[event.source], row[event.source], spare, model.groups.stride(event.along))
            )
        self.first_hop = len(channels)
        channels += [(row[c], row[c], spare, 0) for c, _ in self.hoppers] + [(spare,) * 3 + (0,)]
        self.sources, self.targets, self.tallies, self.strides = np.array(channels, np.int32).T

    def _rate_inputs(self, board: Board, site: Array, rates: Rates) -> RateInputs:
        """Those of one site's groups."""
        site = site.astype(jnp.int32)
        size = self.groups * self.width
        block = lax.dynamic_slice(board.cells, [site * size], [size]).reshape(self.groups, -1)
        rate_inputs = self.problem.rate_inputs(block.T, self.problem.of_site(rates, site))
        return rate_inputs._replace(
            inside=get(self.model.space.inside.ravel() * 1.0, site), invalid=ABSURD
        )

    def _channels(self, rate_inputs: RateInputs, exits: object) -> list[Float[Array, " cells"]]:
        """The rate of each event, ageing and hop. `exits` is the site's rate of leaving."""
        events = (*self.model.events, *self.model.ageings.values())
        rates = [event.propensity(rate_inputs) for event in events]
        rates += [
            rate_inputs.counts[c] * (upper(rate_inputs.rates[mu]) * exits) for c, mu in self.hoppers
        ]
        like = rate_inputs.counts[self.model.compartments[0]]
        return [jnp.broadcast_to(rate, like.shape) for rate in rates or [0.0]]

    def _at(self, rate_inputs: RateInputs, site: Array) -> list[Array]:
        """The same at one site."""
        return self._channels(rate_inputs, get(self.model.space.exit_rates.astype(float), site))

    def survey(self, board: Board, time: Array) -> tuple[Board, Array]:
        """The rate of every site."""
        board, rate_inputs = self.surveyed(board, time)
        rates = functools.reduce(jnp.add, self._channels(rate_inputs, self.exit_rates))
        return board, rates.reshape(self.leaves, -1).sum(axis=1)

    def rate(self, board: Board, leaf: Array) -> Array:
        """That of one."""
        return jnp.sum(sum(self._at(self._rate_inputs(board, leaf, self.bounds), leaf)))

    def fire(
        self, board: Board, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[Board, list[Array]]:
        """Pick a group and a channel at a site, and carry that event out."""

        @fence
        def choose() -> tuple:
            rates = self.bounds
            status = board.status
            fault = board.fault
            if self.model.drifts:
                rates = self.problem.rates(self.piece, time)
                status |= self.problem.broken_bounds(rates)
            rate_inputs = self._rate_inputs(board, leaf, rates)
            if self.model.drifts:
                fault = self.problem.checked(fault, rate_inputs, time)
            channels = self._at(rate_inputs, leaf)
            sums = lax.associative_scan(jnp.add, sum(channels))
            is_event = pick([sums[-1]]) == 0
            mark = Mark.of(words[0]).scaled(sums[-1])
            group = (mark.coarse * mark.length - sums >= -mark.fine * mark.length).sum(
                dtype=jnp.int32
            )
            own = [get(rate, group) for rate in channels]
            channel = (
                Mark.of(words[1]).scaled(sum(own), is_event & (group < self.groups)).among(own)
            )
            cell = leaf * self.groups + jnp.minimum(group, self.groups - 1)
            to = cell + get(self.strides, channel)
            if self.hoppers:
                to = jnp.where(
                    channel >= self.first_hop, self.links.neighbour(cell, *words[2:]), to
                )
            leave, tally = (
                cell * self.width + get(x, channel) for x in (self.sources, self.tallies)
            )
            return to, leave, to * self.width + get(self.targets, channel), tally, status, fault

        to, leave, join, tally, status, fault = choose()
        cells = self.moved(board.cells, leave, join, tally, np.int32(1))
        touched = [leaf, to // self.groups][: self.touches]
        return board._replace(cells=cells, status=status, fault=fault), touched
