"""The patch ODE, derived from the model's own events."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core.arithmetic import largest, total
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.features import Ramped
from jaxgrid.formula.tree import Kind, Name
from jaxgrid.model.channels import TIME, AtSites, RateInputs
from jaxgrid.space.semigroup import matmul
from jaxgrid.system.lots import Lots, Means
from jaxgrid.system.pace import feedback
from jaxgrid.system.problem import Problem
from jaxgrid.system.timeline import Piece
from jaxgrid.system.transfer_amounts import act

# A threshold in a formula is crossed on a ramp, while the counts are within this share of it. For a
# derivative so is a jump in time, within this share of the time since the start.
COUNT_RAMP = 5e-4
TIME_RAMP = 2.0**-15

#: One row for each compartment, then one for each tally.
Rows = Float[Array, "keys sites"]


def combined(matrix: np.ndarray, rows: Sequence[Array], zero: Array) -> list[Array]:
    """`matrix @ rows` for a small matrix of signs, as plain sums that fuse with their terms."""
    return [
        total([c * row for c, row in zip(line, rows) if c] or [zero]) for line in matrix.tolist()
    ]


def _blurred(count: Array) -> Interval:
    """The range about a count over which a threshold in it becomes a ramp."""
    return Interval((1 - COUNT_RAMP) * count, (1 + COUNT_RAMP) * count)


class Equation(eqx.Module):
    """The ODE during one piece. Time runs from 0 to 1, so that its unit and origin cost nothing."""

    problem: Problem
    piece: Piece
    #: Nobody leaves a compartment once it is down to this. Zero, but in the check of a trough.
    floor: Values = 0.0
    #: Whether jumps in time are ramped, which only a derivative needs.
    ramps_time: bool = eqx.field(static=True, default=False)

    def time(self, t: Numbers) -> Values:
        """Counted from `t0`."""
        return self.piece.begin + t * self.piece.length

    def time_ramp(self, t: Numbers) -> Array:
        """Half the length of the ramp over a jump in time."""
        time = self.time(t)
        return self.ramps_time * jnp.maximum(TIME_RAMP * time, 2.0**-21 * abs(self.problem.t0))

    def _sharp_inputs(self, t: Numbers, rows: Sequence[Array]) -> RateInputs:
        """The inputs of the rates, with any count that has dipped below zero as zero."""
        # A count a rounding error below zero would start an epidemic of negative individuals.
        counts = [
            jnp.where(row < 0, 0, row) for row in rows[: len(self.problem.model.compartments)]
        ]
        return self.problem.rate_inputs(counts, self.problem.rates(self.piece, self.time(t)))

    def _ramps(self, t: Numbers, rate_inputs: RateInputs) -> Ramped:
        """What evaluates a formula with each of its jumps turned into a short ramp."""
        around = rate_inputs.rates
        if self.ramps_time and self.problem.model.drifts:
            time = self.time(t)
            half = self.time_ramp(t)
            around = self.problem.likely(self.piece, time - half, time + half)

        def blur(name: Name) -> Values:
            if name.kind is Kind.COUNT:
                return _blurred(rate_inputs.counts[name.name])
            return around[TIME if name.kind is Kind.TIME else name.name]

        return Ramped(Scope(rate_inputs.lookup, rate_inputs.inside), blur, self.ramps_time)

    @property
    def ramped(self) -> list[str]:
        """The rates that are ramped."""
        formulas = self.problem.model.formulas
        jumps = formulas.jumps_in if self.ramps_time else formulas.jumps_with_counts
        return sorted({event.rate for event in self.problem.model.events if jumps(event.rate)})

    def _smoothed(self, t: Numbers, rate_inputs: RateInputs) -> tuple[RateInputs, list[Array]]:
        """The inputs with such values in place, and how far each ramp has come."""
        if not self.ramped:
            return rate_inputs, []
        ramps = self._ramps(t, rate_inputs)
        values = {source: ramps.value(rate_inputs.formulas.trees[source]) for source in self.ramped}
        return rate_inputs._replace(rates={**rate_inputs.rates, **values}), ramps.progress

    def progress(self, t: Numbers, y: Rows) -> list[Array]:
        """How far each ramp has been crossed."""
        return self._smoothed(t, self._sharp_inputs(t, list(y)))[1]

    def propensities(self, t: Numbers, rows: Sequence[Array]) -> list[Array]:
        """The rate of each kind of event at each site."""
        model = self.problem.model
        (rate_inputs, _) = self._smoothed(t, self._sharp_inputs(t, rows))
        rates = []
        for event in model.events:
            at_risk = event.at_risk(rate_inputs) - (self.floor if event.source else 0)
            hazard = event.hazard(rate_inputs)
            rates.append(self.piece.length * hazard * jnp.where(at_risk < 0, 0, at_risk))
        return [jnp.broadcast_to(rate, model.cells.size) for rate in rates]

    def paces(self, t: Numbers, y: Rows) -> tuple[Array, Array]:
        """How fast a small disturbance of the counts can grow, and how fast it can fade."""
        model = self.problem.model
        rate_inputs = self._sharp_inputs(t, list(y))
        plain = dataclasses.replace(self, ramps_time=False)
        growth: list[AtSites] = []
        fading: dict[str | None, list[AtSites]] = {}
        for event in model.events:

            def rate(rate_inputs: RateInputs, source: str = event.rate) -> AtSites:
                return plain._smoothed(t, rate_inputs)[0].rate(source)

            own, most = feedback(model, event, rate_inputs, rate)
            hazard = 0.0 if event.source is None else event.hazard(rate_inputs)
            terms = (
                event.growth(rate_inputs) + jnp.maximum(own, 0),
                hazard + most - jnp.maximum(own, 0),
            )
            rising, falling = (jnp.where(term < jnp.inf, term, 0) for term in terms)
            growth.append(rising)
            fading.setdefault(event.source, []).append(falling)
        ageing = model.groups.fastest_ageing(rate_inputs.rates)
        return largest([total([0.0, *growth])]), largest(map(total, fading.values())) + ageing

    def checked(self, fault: Fault | None, t: Numbers, y: Rows) -> Fault | None:
        """The fault so far, or a rate that is broken here by more than the solver's own error."""
        if fault is None:
            return None
        model = self.problem.model
        rate_inputs = self._sharp_inputs(t, list(y))
        near = rate_inputs._replace(
            counts={name: _blurred(n) for name, n in rate_inputs.counts.items()}
        )
        broken = {}
        for k in model.can_break:
            event = model.events[k]
            broken[k] = event.is_broken(rate_inputs)
            if event.rate in model.formulas.of_counts:
                tree = model.formulas.of_counts[event.rate]
                most = evaluate(tree, Scope(near.lookup, rate_inputs.inside)).high
                broken[k] &= ~((rate_inputs.value(event.rate) < 0) & (most >= 0))
        return fault.noting(broken, self.time(t))

    def changes(self, t: Numbers, rows: Sequence[Array]) -> list[Array]:
        """Each row's rate of change from everything but migration."""
        events = self.propensities(t, rows)
        zero = jnp.zeros_like(rows[0])
        changes = combined(self.problem.model.jumps.T, events, zero)
        for row, axis, flow in self.ageing(t, rows):
            changes[row] += self.problem.model.groups.onward(axis, flow) - flow
        return changes

    def ageing(self, t: Numbers, rows: Sequence[Array]) -> list[tuple[int, str, Array]]:
        """For each compartment and axis that ages, the rate of moving on from each cell."""
        model = self.problem.model
        rate_inputs = self._sharp_inputs(t, rows)
        return [
            (
                model.compartments.index(e.source),
                e.along,
                self.piece.length * e.propensity(rate_inputs),
            )
            for e in model.ageings.values()
        ]

    @jax.jit
    def reaction(self, t: Array, y: Rows) -> Rows:
        """The same for a stacked state."""
        if not self.problem.model.events or self.problem.model.ageings:
            return jnp.stack(self.changes(t, list(y)))
        # As a product, a stage is computed once. As sums, XLA repeats it in all that follow, and
        # a derivative takes 1.4 times as long.
        events = jnp.stack(self.propensities(t, list(y)))
        return matmul(self.problem.model.jumps.T.astype(y.dtype), events)

    def hops(self, t0: Numbers, t1: Numbers) -> dict[str, Array]:
        """The integral of each μ between two times."""
        span = (t1 - t0) * self.piece.length
        rates = self.problem.mean_rates(self.piece, self.time(t0), span)
        return {name: rates[name] * span for name in self.problem.model.movers}

    def flows(self, *times: Values) -> list[Callable[..., Array]]:
        """Migration alone from each of the times to the next, as in `Flows.migrations`."""
        zs = [self.hops(*span) for span in itertools.pairwise(times)]
        return self.problem.model.migrations(zs, self.problem.open_links(self.piece))

    def carried(self, flow: Callable[..., Array], *states: Rows) -> list[Rows]:
        """States after one of `flows`, which moves them together. Counts of events stay put."""
        if not self.problem.model.movers:
            return list(states)
        people = len(self.problem.model.compartments)
        moved = flow(jnp.stack([state[:people] for state in states], axis=1))
        return [jnp.concatenate([moved[:, k], state[people:]]) for k, state in enumerate(states)]

    def slopes(self, t: Numbers, y: Sequence[Array]) -> list[Array]:
        """Each row's rate of change, migration included."""
        model = self.problem.model
        rows = self.changes(t, y)
        rates = self.problem.rates(self.piece, self.time(t))
        space = model.cells.opened(self.problem.open_links(self.piece))
        for name, indices in model.movers.items():
            for k in indices:
                rows[k] += self.piece.length * rates[name] * space.laplacian(y[k])
        return rows

    def __call__(self, t: Values, y: Rows) -> Rows:
        return jnp.stack(self.slopes(t, list(y)))


def first_rows(problem: Problem) -> Rows:
    """The start's expected counts, and tallies of zero."""
    expected = jnp.asarray(problem.initial.expected, float)
    return jnp.pad(expected, [(0, len(problem.model.tally_names)), (0, 0)])


def remembering(problem: Problem, latent: dict[str, Array], happened: Rows) -> dict[str, Array]:
    """The latent values, once the tallies that instants read have grown by those in some rows."""
    return problem.model.remembering(latent, dict(zip(problem.model.state_keys, happened)))


def acted(
    problem: Problem,
    piece: Piece,
    y: Rows,
    latent: dict[str, Array],
    fault: Fault | None = None,
    lots: Lots | None = None,
    acts: Numbers = True,
) -> tuple[Rows, dict[str, Array], Fault | None]:
    """The state after whatever is due at a piece's end, by default on average."""
    model = problem.model
    rows = dict(zip(model.state_keys, y))
    counts = {name: jnp.where(rows[name] < 0, 0, rows[name]) for name in model.compartments}
    counts, moved, latent, fault = act(problem, piece, counts, latent, fault, lots or Means(), acts)
    rows |= counts | {name: rows[name] + n for name, n in moved.items()}
    return jnp.stack(list(rows.values())), latent, fault
