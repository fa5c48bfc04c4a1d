"""The reproduction number in compiled code: for a filter's particles, and under `jit` and `grad`.

It is the spectral radius of the next-generation operator K = F V⁻¹ (Diekmann, Heesterbeek and
Roberts, 2010). For the infected x by compartment and cell, V x is their net rate of leaving each
state, and F x is the new cases that they cause. Neither is written out as a matrix unless it is
small. V is inverted by BiCGSTAB, and K's leading eigenvalue is found by restarted Arnoldi steps.
Both converge in about the square root of the steps that plain iteration would need, which matters
where migration is fast beside recovery.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula.tree import Kind, Name
from jaxgrid.space.semigroup import matmul
from jaxgrid.system.channels import Channel
from jaxgrid.system.disease import hosts_of
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece

#: A value for each infected compartment in each cell, flat.
Infected = Float[Array, " states"]
Operator = Callable[[Infected], Infected]

#: Up to this many infected states, V is written out and inverted.
DENSE_STATES = 48
#: The Arnoldi steps between two restarts, and the most restarts.
ARNOLDI_STEPS = 12
MOST_RESTARTS = 100
#: The eigenvalue is accepted once K x misses R x by less than this share.
TOLERANCE = 3e-4
MOST_INNER_STEPS = 10_000
#: So many infected stand in for none, so that a formula such as I / (I + J) has a slope.
TRACE = 1e-3
#: Those who travel, where the rates go on reading the counts at which the model is linearised.
TRAVELLERS = internal("travellers")


def is_shedding(system: System, event: Channel) -> bool:
    """Whether it fills a reservoir. That continues an infection, and is no new one."""
    if event.source is not None or not event.causes:
        return False
    hosts = hosts_of(system.transitions, system.infected, system.infections)
    return hosts.get(str(event.target)) == []


class Linearised(NamedTuple):
    """A model's flows of the infected, with the counts and the rates held as they are."""

    problem: Problem
    piece: Piece
    rate_inputs: RateInputs

    def _by_compartment(self, x: Infected) -> dict[str, Array]:
        """A flat vector over the infected compartments, as a row for each."""
        infected = self.problem.system.infected
        return dict(zip(infected, x.reshape(len(infected), -1)))

    def _flat(self, rows: Mapping[str, Numbers]) -> Infected:
        """The inverse of `_by_compartment`, with zeros for a row that is left out."""
        system = self.problem.system
        return jnp.concatenate(
            [rows.get(name, 0.0) * jnp.asarray(self.problem.inside) for name in system.infected]
        )

    def _caused(self, event: Channel, infected: dict[str, Array]) -> Array:
        """How often so many infected make an event happen."""
        rate_inputs = self.rate_inputs
        causes = {name: infected[name] for name in event.causes if name in infected}
        if causes and event.is_linear_in_causes:
            return event.propensity(event.as_if_caused_by(rate_inputs, causes))

        def propensity(counts: dict[str, Array]) -> Array:
            return event.propensity(rate_inputs.with_counts(counts))

        present = {name: rate_inputs.counts[name] for name in infected}
        return jax.jvp(propensity, (present,), (infected,))[1]

    def _entries(self, x: Infected, shedding: bool) -> Infected:
        """The new infections, or else what is shed into reservoirs."""
        system = self.problem.system
        infected = self._by_compartment(x)
        entries: dict[str, Values] = dict.fromkeys(infected, 0.0)
        for event in system.events:
            enters = event.target in infected and event.source not in infected
            if enters and is_shedding(system, event) == shedding:
                entries[str(event.target)] += self._caused(event, infected)
        return self._flat(entries)

    def new_cases(self, x: Infected) -> Infected:
        """F x."""
        return self._entries(x, shedding=False)

    def _continuous_changes(self, x: Infected) -> Infected:
        """What the infected add to the change in each continuous variable that is one of them."""
        infected = self._by_compartment(x)
        changes = {}
        for flow in self.problem.system.table.flows:
            if flow.target in infected and not flow.travel:
                changes[str(flow.target)] = self._caused(flow, infected)
        return self._flat(changes)

    def shed(self, x: Infected) -> Infected:
        """What is shed into reservoirs, less a continuous one's decay. V x subtracts it."""
        return self._entries(x, shedding=True) + self._continuous_changes(x)

    def _units(self) -> Infected:
        """For each state 1, or for a continuous variable how much of it stands for one infected."""
        system = self.problem.system
        is_counted = self._flat(dict.fromkeys(system.counted, 1.0))
        units = is_counted
        for _ in system.continuous:  # one may be filled from another
            sizes = self._by_compartment(abs(self._continuous_changes(units)))
            fed = self._flat({name: sizes[name].max() for name in sizes})
            units = jnp.where(units > 0, units, fed)
        return lax.stop_gradient(jnp.where(units > 0, units, 1))

    def _moves(self) -> list[Channel]:
        """The events and the ageing that take from an infected compartment."""
        system = self.problem.system
        events = [*system.table.changes, *system.ageings.values()]
        return [event for event in events if event.source in system.infected]

    def exit_rates(self) -> Infected:
        """The rate of leaving each state for any other: the diagonal of V."""
        system = self.problem.system
        hops = system.cells.exit_rates.astype(float)
        exits = {
            name: system.migration_rate(name, self.rate_inputs.rates) * hops
            for name in system.infected
        }
        for event in self._moves():
            exits[str(event.source)] = exits[str(event.source)] + event.hazard(self.rate_inputs)
        return self._flat(exits)

    def net_outflow(self, x: Infected) -> Infected:
        """V x. A cell outside the domain keeps what it has, so that V has an inverse."""
        system = self.problem.system
        space = system.cells.opened(self.problem.open_links(self.piece))
        infected = self._by_compartment(x)
        outflow: dict[str, Values] = dict.fromkeys(infected, 0.0)
        for name, counts in infected.items():
            if system.mu_name(name) is not None:
                outflow[name] -= system.migration_rate(
                    name, self.rate_inputs.rates
                ) * space.laplacian(counts)
        for event in self._moves():
            flow = event.hazard(self.rate_inputs) * infected[str(event.source)]
            outflow[str(event.source)] += flow
            if event.along is not None:
                flow = event.along.onward(flow)
            if event.travel:
                keen = event.valid_rate * Name(TRAVELLERS, Kind.COUNT)
                travellers = self.rate_inputs.with_counts({TRAVELLERS: infected[str(event.source)]})
                flow = event.travel.arrivals(keen)(travellers)
            if event.target in infected:
                outflow[str(event.target)] -= flow
        outside = 1 - np.tile(self.problem.inside, len(infected))
        return self._flat(outflow) - self.shed(x) + outside * x

    def time_infected(self) -> Operator:
        """V⁻¹: from new cases to the time that they go on to spend in each state."""
        exits = self.exit_rates()
        units = self._units()

        def in_units(x: Infected) -> Infected:
            return self.net_outflow(units * x) / units

        if len(exits) <= DENSE_STATES:
            inverse = jnp.linalg.inv(jax.vmap(in_units, 1, 1)(jnp.eye(len(exits))))
            return lambda cases: units * matmul(inverse, cases / units)
        mean_stay = jnp.where(exits > 0, ratio(1.0, exits), 1)

        def transposable(x: Infected) -> Infected:
            """V x as its own derivative. The quick sparse product has no transpose; that has."""
            return jax.jvp(in_units, (jnp.zeros_like(x),), (x,))[1]

        def solved(cases: Infected) -> Infected:
            return (
                units
                * jax.scipy.sparse.linalg.bicgstab(
                    transposable,
                    cases / units,
                    tol=1e-6,
                    maxiter=MOST_INNER_STEPS,
                    M=lambda x: lax.stop_gradient(mean_stay) * x,
                )[0]
            )

        return solved


def _unit(x: Array) -> Array:
    """A vector scaled to length 1."""
    return ratio(x, jnp.linalg.norm(x))


def _arnoldi(operator: Operator, first: Infected) -> tuple[Array, Array]:
    """An orthonormal basis of x, K x, K² x and so on, as rows, and K in that basis."""
    steps = min(ARNOLDI_STEPS, len(first))

    def extend(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projected = carry
        image = operator(basis[k])
        rest = image
        for _ in range(2):  # once leaves float32 short of orthogonal
            rest -= matmul(matmul(basis, rest), basis)
        # What is left is rounding, once the basis holds all that K can reach.
        is_new = jnp.linalg.norm(rest) > 1e-5 * jnp.linalg.norm(image)
        basis = basis.at[k + 1].set(jnp.where(is_new, _unit(rest), 0))
        return basis, projected.at[:, k].set(matmul(basis, image))

    basis = jnp.zeros((steps + 1, len(first))).at[0].set(first)
    return lax.fori_loop(0, steps, extend, (basis, jnp.zeros((steps + 1, steps))))


def _leading_vector(matrix: Array) -> Array:
    """Of a small matrix, by squaring. The shift parts R from -R, as with hosts and vectors."""
    shifted = _unit(matrix) + 0.25 * jnp.eye(len(matrix))
    power = lax.fori_loop(0, 20, lambda _, power: _unit(matmul(power, power)), shifted)
    return _unit(power[:, 0])


def leading_eigenpair(operator: Operator, first: Infected) -> tuple[Array, Infected]:
    """The spectral radius of a non-negative operator, or NaN if it is not found, and its vector."""

    def restart(
        carry: tuple[Infected, Array, Array, Array],
    ) -> tuple[Infected, Array, Array, Array]:
        vector, _, _, restarts = carry
        basis, projected = _arnoldi(operator, vector)
        weights = _leading_vector(projected[:-1])
        image = matmul(projected, weights)
        value = matmul(weights, image[:-1])
        miss = jnp.linalg.norm(image - value * jnp.append(weights, 0))
        vector = _unit(jnp.abs(matmul(weights, basis[:-1])))
        return vector, value, miss > TOLERANCE * jnp.abs(value) + 1e-7, restarts + 1

    vector, value, is_open, _ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] < MOST_RESTARTS),
        restart,
        (_unit(first), jnp.zeros(()), jnp.bool_(True), jnp.int32(0)),
    )
    return jnp.where(is_open, jnp.nan, jnp.maximum(value, 0)), vector


def everywhere(problem: Problem) -> Infected:
    """One case in each infected state of the domain."""
    return jnp.asarray(np.tile(problem.inside, len(problem.system.infected)))


def _linearised_at(problem: Problem, piece: Piece, counts: Mapping[str, Array]) -> Linearised:
    """The model about some counts, with a trace of infection in every cell."""
    infected = set(problem.system.infected) & set(problem.system.counted)
    counts = {name: jnp.maximum(n, TRACE * (name in infected)) for name, n in counts.items()}
    return Linearised(problem, piece, problem.rate_inputs(counts, problem.rates(piece, piece.end)))


def offspring_by_cell(
    problem: Problem, piece: Piece, counts: Mapping[str, Array]
) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
    """The cases that each cell's new infections will cause anywhere, and those new infections.

    Both are rates. The ratio of their sums over some cells is the reproduction number there: a mean
    of K's column sums, weighted by where infections now arise.
    """
    flows = _linearised_at(problem, piece, counts)
    infected = problem.system.infected
    time_infected = flows.time_infected()
    first = everywhere(problem)
    offspring = jax.grad(lambda cases: flows.new_cases(time_infected(cases)).sum())(first)
    arising = flows.new_cases(
        jnp.concatenate([flows.rate_inputs.counts[name] for name in infected])
    )

    # Where no infection can arise, a trace stands for one that is brought in.
    entries = {event.target for event in problem.system.events if event.source not in infected}
    is_entry = np.repeat([name in entries for name in infected], problem.system.cells.size)
    arising += 1e-15 * first * is_entry
    shape = len(infected), -1
    return (offspring * arising).reshape(shape).sum(axis=0), arising.reshape(shape).sum(axis=0)


def effective_number(problem: Problem, piece: Piece, counts: Mapping[str, Array]) -> Array:
    """The reproduction number at these counts, and at the rates of the end of a piece."""
    flows = _linearised_at(problem, piece, counts)
    time_infected = flows.time_infected()
    first = everywhere(problem)
    number, _ = leading_eigenpair(lambda cases: flows.new_cases(time_infected(cases)), first)
    never_recover = (
        ~(flows.net_outflow(first) != 0).any() | ~jnp.isfinite(time_infected(first)).all()
    )
    return jnp.where(never_recover, jnp.inf, number)
