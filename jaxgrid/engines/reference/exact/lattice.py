"""Counts at sites, as the exact samplers read and write them one at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import add, get
from jaxgrid.core.failures import Fault, Status
from jaxgrid.engines.links import Links
from jaxgrid.engines.reference.exact.reach import Ceiling, Reach
from jaxgrid.engines.state import State, overflowed
from jaxgrid.formula.arrays import InJax
from jaxgrid.formula.tree import Expression
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.problem import Problem, Rates
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece


class LatticeState(NamedTuple):
    """A `State` laid out so that an event touches one line of the processor's cache."""

    #: For each site in turn its counts, its tallies of events, and one cell that takes the
    #: writes of events that have no source, no target or no tally.
    cells: Array
    ceilings: dict[int, Ceiling]
    status: Status
    fault: Fault | None
    #: What a process that follows individuals keeps beside the counts.
    individuals: PyTree = None
    stopped_at: Array | None = None

    @classmethod
    def of(
        cls,
        system: System,
        state: State,
        ceilings: dict[int, Ceiling],
        dtype: DTypeLike = jnp.int32,
    ) -> "LatticeState":
        """From a state. The last row of each site is spare, for what a channel does not have."""
        rows = [state.counts[name] for name in system.compartments]
        rows += [state.tallies[name] for name in system.event_names] + [jnp.zeros_like(rows[0])]
        cells = jnp.stack(rows, axis=1).astype(dtype).ravel()
        return cls(cells, ceilings, state.status, state.fault, stopped_at=state.stopped_at)

    def rows(self, system: System) -> Array:
        """The counts and tallies, of shape (keys, sites)."""
        return self.cells.reshape(system.cells.size, -1).T[:-1].astype(jnp.int32)

    def put_into(self, system: System, state: State) -> State:
        """The inverse of `of`."""
        rows = dict(zip(system.state_keys, self.rows(system)))
        return state._replace(
            counts={name: rows[name] for name in system.compartments},
            tallies=state.tallies | {name: rows[name] for name in system.event_names},
            status=self.status,
            fault=self.fault,
            stopped_at=self.stopped_at,
        )


class Lattice:
    """What the processes that live on sites share, during one epoch."""

    def __init__(self, problem: Problem, piece: Piece, bounds: Rates, remote: list[int]) -> None:
        system = problem.system
        space = problem.system.cells
        self.problem = problem
        self.piece = piece
        self.system = system
        self.bounds = bounds
        self.width = len(system.compartments) + len(system.events) + 1
        per_site = problem.initial.per_site
        nobody = RateInputs({}, bounds, per_site, problem.inside, ABSURD, problem.at_all_sites)
        self.reaches = {k: Reach(system.events[k], nobody) for k in remote}
        self.exit_rates = space.exit_rates.astype(float)
        self.links = Links(space, problem.open_links(piece))

    def rate_inputs_at(self, cells: Array, site: Array) -> RateInputs:
        """One site, with bounds for its rates."""
        names = self.system.compartments
        inside = self.system.cells.inside.ravel()
        site = jnp.minimum(site.astype(jnp.uint32), inside.size - 1)  # one clamp for all reads
        counts = {c: get(cells, site * self.width + k).astype(float) for k, c in enumerate(names)}
        within = 1.0 if inside.all() else get(inside, site).astype(float)
        rates = self.problem.of_site(self.bounds, site)
        per_site = self.problem.initial.per_site
        return RateInputs(counts, rates, per_site, within, ABSURD, InJax(inside.size, site=site))

    def surveyed(self, lattice: LatticeState, time: Array) -> tuple[LatticeState, RateInputs]:
        """With new ceilings, and any overflow or broken rate noted. Also gives the inputs."""
        rows = lattice.rows(self.system)
        rate_inputs = self.problem.rate_inputs(rows, self.bounds)._replace(invalid=ABSURD)
        return lattice._replace(
            ceilings={k: reach.ceiling(rate_inputs) for k, reach in self.reaches.items()},
            status=lattice.status | overflowed(rows),
            fault=self.problem.checked(lattice.fault, rate_inputs, time),
        ), rate_inputs

    def checked(self, lattice: LatticeState, rate_inputs: RateInputs, rate: Array) -> Array:
        """A site's rate, or infinity once the site has outgrown a ceiling."""
        for k, reach in self.reaches.items():
            rate = jnp.where(reach.holds(lattice.ceilings[k], rate_inputs), rate, jnp.inf)
        return rate

    def thinned(
        self,
        lattice: LatticeState,
        rates: Sequence[Expression],
        channel: Array,
        site: Array,
        time: Array,
    ) -> tuple[Values, Status, Fault | None]:
        """The chance to keep an event that was drawn at its rate's bound, and any failure.

        `rates` has each channel's: an event's formula, or a parameter of migration.
        """
        if not self.system.drifts:
            return 1.0, lattice.status, lattice.fault
        bounded = self.rate_inputs_at(lattice.cells, site)
        actual = bounded._replace(rates=self.problem.rates_at_site(self.piece, time, site))
        chance: Values = 1.0
        for k, rate in enumerate(rates):
            chance = jnp.where(channel == k, rate(actual) / rate(bounded), chance)
        status = lattice.status | self.problem.broken_bounds(actual.rates)
        return chance, status, self.problem.checked(lattice.fault, actual, time)

    def moved(self, cells: Array, leave: Array, join: Array, tally: Array, n: Values) -> Array:
        """With n taken from one entry, and added to another and to a tally."""
        return add(add(add(cells, leave, -n), join, n), tally, n)
