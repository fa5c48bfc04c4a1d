"""The patch ODE, derived from the model's own events."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.model.events import total
from jaxgrid.model.problem import Piece, Problem
from jaxgrid.space.semigroup import matmul

#: One row for each compartment, then one for each kind of event.
State = Float[Array, "keys sites"]


def combined(matrix: np.ndarray, rows: Sequence[Array], zero: Array) -> list[Array]:
    """`matrix @ rows` for a small matrix of signs, as plain sums that fuse with their terms."""
    return [
        total([c * row for c, row in zip(line, rows) if c] or [zero]) for line in matrix.tolist()
    ]


class Equation(eqx.Module):
    """The ODE during one piece. Time runs from 0 to 1, so that its unit and origin cost nothing."""

    problem: Problem
    piece: Piece

    def _rates(self, t: Any) -> dict[str, Any]:
        return self.problem.rates(self.piece, t * self.piece.length)

    def propensities(self, t: Any, rows: Sequence[Array]) -> list[Array]:
        """The rate of each kind of event at each site."""
        # A count a rounding error below zero would start an epidemic of negative individuals.
        model = self.problem.model
        counts = [jnp.where(row < 0, 0, row) for row in rows[: len(model.compartments)]]
        scene = self.problem.scene(counts, self._rates(t))
        rates = (self.piece.length * event.propensity(scene) for event in model.events)
        return [jnp.broadcast_to(rate, model.space.size) for rate in rates]

    def changes(self, t: Any, rows: Sequence[Array]) -> list[Array]:
        """Each row's rate of change from everything but migration."""
        events, zero = self.propensities(t, rows), jnp.zeros_like(rows[0])
        return combined(self.problem.model.stoichiometry.T, events, zero) + events

    @jax.jit
    def reaction(self, t: Any, y: State) -> State:
        """The same for a stacked state."""
        if not self.problem.model.events:
            return jnp.zeros_like(y)
        # As a product, a stage is computed once. As sums, XLA repeats it in all that follow, and
        # a derivative takes 1.4 times as long.
        events = jnp.stack(self.propensities(t, list(y)))
        return matmul(self.problem.model.jumps.T.astype(y.dtype), events)

    def hops(self, t0: Any, t1: Any) -> dict[str, Any]:
        """The integral of each μ between two times."""
        span = (t1 - t0) * self.piece.length
        rates = self.problem.mean_rates(self.piece, t0 * self.piece.length, span)
        return {name: rates[name] * span for name in self.problem.model.movers}

    def flows(self, *times: Any) -> list[Callable[..., Array]]:
        """Migration alone from each of the times to the next, as in `Model.migrations`."""
        return self.problem.model.migrations(
            [self.hops(*span) for span in itertools.pairwise(times)]
        )

    def carried(self, flow: Callable[..., Array], *states: State) -> list[State]:
        """States after one of `flows`, which moves them together. Counts of events stay put."""
        if not self.problem.model.movers:
            return list(states)
        people = len(self.problem.model.compartments)
        moved = flow(jnp.stack([state[:people] for state in states], axis=1))
        return [jnp.concatenate([moved[:, k], state[people:]]) for k, state in enumerate(states)]

    def __call__(self, t: Any, y: State) -> State:
        model, rates, rows = self.problem.model, self._rates(t), self.changes(t, list(y))
        for name, indices in model.movers.items():
            for k in indices:
                rows[k] += self.piece.length * rates[name] * model.space.laplacian(y[k])
        return jnp.stack(rows)


def first_state(problem: Problem) -> State:
    expected = jnp.asarray(problem.initial.expected, float)
    return jnp.pad(expected, [(0, len(problem.model.events)), (0, 0)])
