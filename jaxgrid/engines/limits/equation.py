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
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits.migration import migrations
from jaxgrid.engines.limits.paces import paces
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope
from jaxgrid.formula.features import Ramped, jumps_in
from jaxgrid.formula.tree import Expression, Keyed, Kind, Name, names
from jaxgrid.space.base import GroupAxis
from jaxgrid.space.semigroup import matmul
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import changes_beside_jumps
from jaxgrid.system.inputs import TIME, AtSites, RateInputs
from jaxgrid.system.loops import Probe
from jaxgrid.system.lots import Lots, Means
from jaxgrid.system.pace import Jump
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System
from jaxgrid.system.timeline import Piece
from jaxgrid.system.transfer_amounts import act, recorded_moves

# A threshold in a formula is crossed on a ramp, while the counts are within this share of it. For a
# derivative so is a jump in time, within this share of the time since the start.
COUNT_RAMP = 5e-4
TIME_RAMP = 2.0**-15
#: That ramp is no shorter than this share of `t0`, which is a few of a formula's floats.
CLOCK_RAMP = 2.0**-21

#: One row for each compartment, then one for each tally.
Rows = Float[Array, "keys sites"]


def combined(matrix: np.ndarray, rows: Sequence[Array], zero: Array) -> list[Array]:
    """`matrix @ rows` for a small matrix of signs, as plain sums that fuse with their terms."""
    return [
        total([c * row for c, row in zip(line, rows) if c] or [zero]) for line in matrix.tolist()
    ]


def blurred(count: Array) -> Interval:
    """The range about a count over which a threshold in it becomes a ramp."""
    return Interval((1 - COUNT_RAMP) * count, (1 + COUNT_RAMP) * count)


def ramped_formulas(system: System, ramps_time: bool) -> dict[str, Expression]:
    """By key, the formulas that jump with the counts, and if `ramps_time` those with any jump."""
    formulas = {}
    for row in system.table.changes:
        for tree in row.formulas:
            jumps = [jump for jump in jumps_in(tree) if ramps_time or names(jump, Kind.COUNT)]
            if jumps and isinstance(tree, Keyed):
                formulas[tree.key] = tree.operands[0]
    return formulas


def broken_rates(system: System, rate_inputs: RateInputs) -> dict[int, Values]:
    """By the index of each event with a formula, where that is broken beyond the solver's error."""
    near = rate_inputs.with_counts({name: blurred(n) for name, n in rate_inputs.counts.items()})
    broken = {}
    for k in system.table.can_break:
        event = system.table.changes[k]
        broken[k] = event.is_broken(rate_inputs)
        if event.counts_in_rate:
            is_within_the_error = (event.rate(rate_inputs) < 0) & (event.rate(near) >= 0)
            broken[k] &= ~is_within_the_error
    return broken


class Equation(Module):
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
        return self.ramps_time * jnp.maximum(TIME_RAMP * time, CLOCK_RAMP * abs(self.problem.t0))

    def _sharp_inputs(self, t: Numbers, rows: Sequence[Array]) -> RateInputs:
        """The inputs of the rates, with any count that has dipped below zero as zero."""
        # A count a rounding error below zero would start an epidemic of negative individuals.
        counts = [
            jnp.where(row < 0, 0, row) for row in rows[: len(self.problem.system.compartments)]
        ]
        return self.problem.rate_inputs(counts, self.problem.rates(self.piece, self.time(t)))

    def _ramps(self, t: Numbers, rate_inputs: RateInputs) -> Ramped:
        """What evaluates a formula with each of its jumps turned into a short ramp."""
        around = rate_inputs.rates
        if self.ramps_time and self.problem.system.drifts:
            time = self.time(t)
            half = self.time_ramp(t)
            around = self.problem.likely(self.piece, time - half, time + half)

        def blur(name: Name) -> Values:
            if name.kind is Kind.COUNT:
                return blurred(rate_inputs.counts[name.name])
            return around[TIME if name.kind is Kind.TIME else name.name]

        return Ramped(Scope(rate_inputs.lookup, rate_inputs.inside), blur, self.ramps_time)

    @property
    def ramped(self) -> dict[str, Expression]:
        """By key, the formulas of the rates that are ramped."""
        return ramped_formulas(self.problem.system, self.ramps_time)

    def _smoothed(self, t: Numbers, rate_inputs: RateInputs) -> tuple[RateInputs, list[Array]]:
        """The inputs with the ramped formulas' values in place, and how far each ramp has come."""
        ramped = self.ramped
        if not ramped:
            return rate_inputs, []
        ramps = self._ramps(t, rate_inputs)
        values = {key: ramps.value(formula) for key, formula in ramped.items()}
        # A sum over a hop's links that was worked out ahead has not seen a ramp in their pull.
        exits = [row.exposure for row in self.problem.system.table.changes if row.travel]
        stale = {tree.key for tree in exits if isinstance(tree, Keyed)}
        rates = {key: rate for key, rate in rate_inputs.rates.items() if key not in stale}
        return rate_inputs._replace(rates=rates | values), ramps.progress

    def progress(self, t: Numbers, y: Rows) -> list[Array]:
        """How far each ramp has been crossed."""
        return self._smoothed(t, self._sharp_inputs(t, list(y)))[1]

    def propensities(self, t: Numbers, rows: Sequence[Array]) -> list[Array]:
        """The rate of each kind of event, at each site where it is tallied."""
        system = self.problem.system
        (rate_inputs, _) = self._smoothed(t, self._sharp_inputs(t, rows))
        rates = []
        for event in system.events:
            if event.travel:
                rates.append(self.piece.length * event.arrivals(rate_inputs))
                continue
            at_risk = event.at_risk(rate_inputs) - (self.floor if event.source else 0)
            hazard = event.hazard(rate_inputs)
            rates.append(self.piece.length * hazard * jnp.where(at_risk < 0, 0, at_risk))
        return [jnp.broadcast_to(rate, system.cells.size) for rate in rates]

    def paces(self, t: Numbers, y: Rows) -> tuple[Array, Array]:
        """How fast a small disturbance of the counts can grow, and how fast it can fade."""
        rate_inputs = self._sharp_inputs(t, list(y))
        of_counts_alone = dataclasses.replace(self, ramps_time=False)

        def answer(event: Channel, jump: Jump) -> AtSites:
            """It is steep on a threshold's ramp."""

            def rate(counts: dict[str, Array]) -> AtSites:
                smoothed, _ = of_counts_alone._smoothed(t, rate_inputs.with_counts(counts))
                return event.valid_rate(smoothed)

            counts = {name: jnp.asarray(rate_inputs.counts[name]) for name in jump}
            nudge = {name: jnp.full_like(counts[name], step) for name, step in jump.items()}
            _, slope = jax.jvp(rate, (counts,), (nudge,))
            return (event.exposure * event.at_risk)(rate_inputs) * slope

        return paces(self.problem.system, Probe(rate_inputs.value, answer, largest))

    def checked(self, fault: Fault | None, t: Numbers, y: Rows) -> Fault | None:
        """The fault so far, or a rate that is broken here by more than the solver's own error."""
        if fault is None:
            return None
        broken = broken_rates(self.problem.system, self._sharp_inputs(t, list(y)))
        return fault.noting(broken, self.time(t))

    def changes(self, t: Numbers, rows: Sequence[Array]) -> list[Array]:
        """Each row's rate of change from everything but migration."""
        system = self.problem.system
        events = self.propensities(t, rows)
        zero = jnp.zeros_like(rows[0])
        changes = combined(system.jumps.T, events, zero)
        if others := changes_beside_jumps(system):
            rate_inputs, _ = self._smoothed(t, self._sharp_inputs(t, rows))
            for name, change in others.items():
                changes[system.state_keys.index(name)] += self.piece.length * change(rate_inputs)
        for row, axis, flow in self.ageing(t, rows):
            changes[row] += axis.onward(flow) - flow
        return changes

    def ageing(self, t: Numbers, rows: Sequence[Array]) -> list[tuple[int, GroupAxis, Array]]:
        """For each compartment and axis that ages, the rate of moving on from each cell."""
        system = self.problem.system
        rate_inputs = self._sharp_inputs(t, rows)
        flows = []
        for channel in system.ageings.values():
            assert channel.along is not None
            row = system.compartments.index(channel.source)
            flows.append((row, channel.along, self.piece.length * channel.propensity(rate_inputs)))
        return flows

    @jax.jit
    def reaction(self, t: Array, y: Rows) -> Rows:
        """The change that the reactions make in unit time, for a stacked state."""
        system = self.problem.system
        if not system.events or system.ageings or system.continuous or system.table.travels:
            return jnp.stack(self.changes(t, list(y)))
        # As a product, a stage is computed once. As sums, XLA repeats it in all that follow, and
        # a derivative takes 1.4 times as long.
        events = jnp.stack(self.propensities(t, list(y)))
        return matmul(system.jumps.T.astype(y.dtype), events)

    def hops(self, t0: Numbers, t1: Numbers) -> dict[str, Array]:
        """The integral of each μ between two times."""
        span = (t1 - t0) * self.piece.length
        rates = self.problem.mean_rates(self.piece, self.time(t0), span)
        return {name: rates[name] * span for name in self.problem.system.movers}

    def flows(self, *times: Values) -> list[Callable[..., Array]]:
        """Migration alone from each of the times to the next, as in `migrations`."""
        zs = [self.hops(*span) for span in itertools.pairwise(times)]
        return migrations(self.problem.system, zs, self.problem.open_links(self.piece))

    def carried(self, flow: Callable[..., Array], *states: Rows) -> list[Rows]:
        """States after one of `flows`, which moves them together. Counts of events stay put."""
        if not self.problem.system.movers:
            return list(states)
        people = len(self.problem.system.compartments)
        moved = flow(jnp.stack([state[:people] for state in states], axis=1))
        return [jnp.concatenate([moved[:, k], state[people:]]) for k, state in enumerate(states)]

    def slopes(self, t: Numbers, y: Sequence[Array]) -> list[Array]:
        """Each row's rate of change, migration included."""
        system = self.problem.system
        rows = self.changes(t, y)
        rates = self.problem.rates(self.piece, self.time(t))
        space = system.cells.opened(self.problem.open_links(self.piece))
        for name, indices in system.movers.items():
            for k in indices:
                rows[k] += self.piece.length * rates[name] * space.laplacian(y[k])
        return rows

    def __call__(self, t: Values, y: Rows) -> Rows:
        return jnp.stack(self.slopes(t, list(y)))


def first_rows(problem: Problem) -> Rows:
    """The start's expected counts, and tallies of zero."""
    expected = jnp.asarray(problem.initial.expected, float)
    return jnp.pad(expected, [(0, len(problem.system.tally_names)), (0, 0)])


def remembering(problem: Problem, latent: dict[str, Array], happened: Rows) -> dict[str, Array]:
    """The latent values, once the tallies that instants read have grown by those in some rows."""
    return problem.system.remembering(latent, dict(zip(problem.system.state_keys, happened)))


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
    system = problem.system
    rows = dict(zip(system.state_keys, y))
    counts = {name: jnp.where(rows[name] < 0, 0, rows[name]) for name in system.compartments}
    counts, recorded = recorded_moves(problem, piece, counts, None, acts)
    latent = system.remembering(latent, recorded)
    counts, moved, latent, fault = act(problem, piece, counts, latent, fault, lots or Means(), acts)
    rows |= counts | {name: rows[name] + n for name, n in (moved | recorded).items()}
    return jnp.stack(list(rows.values())), latent, fault
