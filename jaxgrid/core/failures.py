"""What can go wrong inside compiled code, which cannot raise, and what the host says of it."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values

#: The bits of every `Failure` met so far. Zero is a sound run.
Status = Int32[Array, ""]


#: The most individuals that a sampler can hold at one site: counts are 32-bit integers.
SITE_LIMIT = 2**31 - 1


class Failure(enum.IntFlag):
    """The bits of a status. Zero is a sound run."""

    INPUT = enum.auto()
    BOUND = enum.auto()
    OVERFLOW = enum.auto()
    CAPACITY = enum.auto()
    STEPS = enum.auto()
    COARSE = enum.auto()
    SOLVER = enum.auto()
    RATE = enum.auto()
    NOISE = enum.auto()
    INTERRUPTED = enum.auto()

    def where(self, condition: Values) -> Status:
        """This failure's bit where `condition` holds, and zero elsewhere."""
        return jnp.where(condition, np.int32(self.value), np.int32(0))


class Fault(NamedTuple):
    """The first formula that gave no valid rate."""

    #: The index of its event, or -1 while there is none.
    event: Int32[Values, ""]
    #: Counted from `t0`.
    time: Float[Values, ""]

    @classmethod
    def none(cls) -> "Fault":
        """No formula has broken."""
        return cls(jnp.int32(-1), jnp.zeros(()))

    def noting(self, broken: dict[int, Values], time: Numbers) -> "Fault":
        """This fault, or if there was none the first event whose rate is `broken` at some site."""
        event = self.event
        for index, at_sites in broken.items():
            event = jnp.where((event < 0) & jnp.any(at_sites), np.int32(index), event)
        return Fault(event, jnp.where(self.event < 0, time, self.time))

    @property
    def status(self) -> Status:
        """The bit for a broken rate, if one has."""
        return Failure.RATE.where(self.event >= 0)


REMEDIES = {
    Failure.INPUT: (
        "A traced rate, count or time is negative, not finite or out of order, or a limit began "
        "from traced Draws that disagree on a Switch."
    ),
    Failure.BOUND: (
        "A Varying, an Infectivity or a kernel on a Torus left the range that its bound sets. "
        "Raise the bound, or mend the function."
    ),
    Failure.OVERFLOW: (
        f"A site's population or its count of events passed the samplers' limit of {SITE_LIMIT:,}. "
        "Use a finer grid or a shorter horizon, or jg.solve, which has no such limit."
    ),
    Failure.CAPACITY: (
        "There were more individuals than the sampler had room for. Raise Exact(capacity=...)."
    ),
    Failure.STEPS: (
        "The steps between two of the times ran out. For solve, raise max_steps, loosen rtol or "
        "leave solver= at its default; for TauLeap, pass a longer dt or lower the rates."
    ),
    Failure.INTERRUPTED: "Ctrl-C stopped the run.",
    Failure.COARSE: (
        "The step is too long for this rate of infection. "
        "Pass a shorter one, as TauLeap(dt=...) or solve(..., dt=...)."
    ),
    Failure.SOLVER: (
        "The solution stopped being finite, or the solver could not take a step. Check the "
        "rates' sizes, shorten ts, leave solver= at its default, or enable float64."
    ),
    Failure.RATE: (
        "A formula must give a rate that is finite and not negative wherever its event has a "
        "source. Guard it, as in max(0, ...) or where(I > 0, ..., 0). The same goes for "
        "its noise=, for a formula of contacts, and for the amount of a Transfer, whose share must "
        "also be at most 1. The chances of an event's targets must add up to 1, and a continuous "
        "variable must not fall once it is zero."
    ),
    Failure.NOISE: (
        "Exact and fluctuations take noise= only where σ is 0, since the noise is drawn for each "
        "step. Simulate with jg.TauLeap() or jg.Euler(dt)."
    ),
}


class SimulationError(RuntimeError):
    """A run could not give a right answer. The message says what to change.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> negative = {"recovery": jg.Transition("I", "R", "1 - t")}
    >>> model = jg.sir(jg.WellMixed(), 0.5, 0.25).extend([], negative)
    >>> try:
    ...     jg.solve(model, jg.Counts({"I": 10}), [2.0])
    ... except SimulationError as error:
    ...     print("recovery" in str(error))
    True
    """


def described_fault(fault: Fault | None, subjects: Sequence[str], t0: Numbers | None) -> str:
    """A sentence on the first broken formula among one or more runs, or "" if there is none."""
    if fault is None or not np.any(np.asarray(fault.event) >= 0):
        return ""
    k = np.argmax(np.ravel(fault.event) >= 0)
    subject = subjects[np.ravel(fault.event)[k]]
    time = np.ravel(np.asarray(t0, float) + fault.time)[k]
    return f"{subject} came out negative, infinite or NaN at t = {time:.6g}. "


def raise_on(status: Numbers, prefix: str = "", fault: str = "") -> None:
    """Raise the failures whose bits are set anywhere in `status`."""
    if bits := int(np.bitwise_or.reduce(np.ravel(status))):
        raise SimulationError(
            prefix + fault + " ".join(REMEDIES[failure] for failure in Failure(bits))
        )


def spoiled(values: Array, status: Array) -> Array:
    """`values`, or after a failure NaN (-1 for counts), so that none passes for a result."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        return jnp.where(status == 0, values, -1)
    # A product, so that gradients are spoiled too.
    return values * jnp.where(status == 0, 1, jnp.nan).astype(values.dtype)
