"""What filters, forecasts and splitting share beside a `Batch`: failures, and resampling."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxgrid.core.failures import Fault, Status, described_fault, raise_on
from jaxgrid.engines.state import State
from jaxgrid.system.problem import Problem


class Failures(NamedTuple):
    """The failures of any particle so far."""

    status: Status
    #: The first formula that gave no valid rate, for a model that has formulas.
    fault: Fault | None

    @classmethod
    def none(cls, problem: Problem) -> "Failures":
        """Before any particle has moved."""
        return cls(jnp.int32(0), problem.no_fault())

    def noting(self, states: State) -> "Failures":
        """With the failures of some states, which have a first axis of particles."""
        status = self.status | lax.reduce(states.status, np.int32(0), lax.bitwise_or, [0])
        if self.fault is None or states.fault is None:
            return Failures(status, None)
        first = jnp.argmax(states.fault.event >= 0)
        is_new = self.fault.event < 0
        event = jnp.where(is_new, states.fault.event[first], self.fault.event)
        time = jnp.where(is_new, states.fault.time[first], self.fault.time)
        return Failures(status, Fault(event, time))

    def raise_if_any(self, problem: Problem, who: str) -> None:
        """On the host. `who` is what the user knows a particle as, such as "A replica"."""
        said = described_fault(self.fault, problem.system.fault_subjects, problem.t0)
        raise_on(self.status, f"{who} failed. ", said)


def systematic_parents(
    weights: Float[Array, " particles"], offset: Float[Array, ""]
) -> Int[Array, " particles"]:
    """Each new particle's parent, by systematic resampling (Kitagawa, 1996).

    Parameters
    ----------
    weights
        They sum to 1. Their running sum is taken in integers, which never falls by rounding, so
        that no weight of zero is drawn.
    offset
        A uniform number from 0 up to 1.
    """
    count = len(weights)
    sums = lax.associative_scan(jnp.add, (weights * 2.0**30).astype(jnp.int32))
    scale = count / sums[-1].astype(jnp.float32)
    # The children of parent k end before the new particle `ends[k]`.
    ends = jnp.ceil(sums.astype(jnp.float32) * scale - offset).astype(jnp.int32)
    ends = jnp.where(sums == sums[-1], count, ends)
    parents_ended = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop")
    return lax.associative_scan(jnp.add, parents_ended)
