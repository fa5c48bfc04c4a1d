"""The exact sampler's process for sites with groups.

An event changes the force on every group of its site, so a leaf is a whole site. A candidate picks
a group from the rates as they are at its time, and then a kind of event in that group.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.compiler import fence, get
from jaxgrid.engines.jumps import Jumps, every_channel
from jaxgrid.engines.reference.exact.lattice import Lattice, LatticeState
from jaxgrid.engines.reference.exact.thinning import Pick
from jaxgrid.random.choice import Mark
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.timeline import Piece


class GroupedSites(Lattice):
    """A leaf for each site, whose rate is the sum over its groups."""

    words = 4
    unrolled = 1

    def __init__(self, problem: Problem, piece: Piece, bounds: Rates) -> None:
        super().__init__(problem, piece, bounds, [])
        system = self.system
        self.leaves = system.space.size
        self.groups = system.cells.groups
        self.touches = 2 if system.hops else 1
        self.channels = every_channel(system)
        self.jumps = Jumps.of(system, self.channels, no_row=self.width - 1)

    def _rate_inputs(self, lattice: LatticeState, site: Array, rates: Rates) -> RateInputs:
        """The inputs of the rates in one site's groups."""
        problem = self.problem
        site = site.astype(jnp.int32)
        size = self.groups * self.width
        block = lax.dynamic_slice(lattice.cells, [site * size], [size]).reshape(self.groups, -1)
        rate_inputs = problem.rate_inputs(block.T, problem.of_site(rates, site))
        return rate_inputs._replace(
            inside=get(self.system.space.inside.ravel() * 1.0, site),
            invalid=ABSURD,
            plain=dataclasses.replace(problem.at_all_sites, site=site),
        )

    def _propensities(self, rate_inputs: RateInputs) -> list[Float[Array, " cells"]]:
        """The rate of each channel in each cell that the inputs have."""
        like = rate_inputs.counts[self.system.compartments[0]]
        rates = [channel.propensity(rate_inputs) for channel in self.channels]
        return [jnp.broadcast_to(rate, like.shape) for rate in rates or [0.0]]

    def survey(self, lattice: LatticeState, time: Array) -> tuple[LatticeState, Array]:
        """The rate of every site."""
        lattice, rate_inputs = self.surveyed(lattice, time)
        rates = functools.reduce(jnp.add, self._propensities(rate_inputs))
        return lattice, rates.reshape(self.leaves, -1).sum(axis=1)

    def rate(self, lattice: LatticeState, leaf: Array) -> Array:
        """The rate of one site."""
        return jnp.sum(sum(self._propensities(self._rate_inputs(lattice, leaf, self.bounds))))

    def fire(
        self, lattice: LatticeState, leaf: Array, pick: Pick, time: Array, words: list[Array]
    ) -> tuple[LatticeState, list[Array]]:
        """Pick a group and a channel at a site, and carry that event out."""

        @fence
        def choose() -> tuple:
            rates = self.bounds
            status = lattice.status
            fault = lattice.fault
            if self.system.drifts:
                rates = self.problem.rates(self.piece, time)
                status |= self.problem.broken_bounds(rates)
            rate_inputs = self._rate_inputs(lattice, leaf, rates)
            if self.system.drifts:
                fault = self.problem.checked(fault, rate_inputs, time)
            channels = self._propensities(rate_inputs)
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
            jumps = self.jumps
            to = cell + get(jumps.strides, channel)
            if self.system.hops:
                neighbour = self.links.neighbour(cell, *words[2:])
                to = jnp.where(channel >= jumps.first_hop, neighbour, to)
            leave = cell * self.width + get(jumps.sources, channel)
            join = to * self.width + get(jumps.targets, channel)
            tally = cell * self.width + get(jumps.tallies, channel)
            return to, leave, join, tally, status, fault

        to, leave, join, tally, status, fault = choose()
        cells = self.moved(lattice.cells, leave, join, tally, np.int32(1))
        touched = [leaf, to // self.groups][: self.touches]
        return lattice._replace(cells=cells, status=status, fault=fault), touched
