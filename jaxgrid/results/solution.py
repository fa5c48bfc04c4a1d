"""The result of one run."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure, Fault
from jaxgrid.model.model import Model
from jaxgrid.model.starts import SITE_LIMIT
from jaxgrid.results.outcomes import Layout, Outcomes

if TYPE_CHECKING:
    import xarray

REMEDIES = {
    Failure.INPUT: "A traced rate, count or time is negative, not finite or out of order.",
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
        "the amount of a Transfer, whose share must also be at most 1."
    ),
    Failure.NOISE: (
        "Exact and fluctuations take noise= only where σ is 0, since the noise is drawn for each "
        "step. Simulate with jg.TauLeap() or jg.Euler(dt)."
    ),
}


class SimulationError(RuntimeError):
    """A run could not give a right answer. The message says what to change."""


def described_fault(fault: Fault | None, events: Sequence[str], t0: Values) -> str:
    """A sentence on the first broken formula among one or more runs, or "" if there is none."""
    if fault is None or not np.any(np.asarray(fault.event) >= 0):
        return ""
    k = np.argmax(np.ravel(fault.event) >= 0)
    name, time = events[np.ravel(fault.event)[k]], np.ravel(np.asarray(t0, float) + fault.time)[k]
    return f"The rate of {name!r} came out negative, infinite or NaN at t = {time:.6g}. "


def raise_on(status: Values, prefix: str = "", fault: str = "") -> None:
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


class Solution(eqx.Module, Outcomes):
    """One replica, or the deterministic limit, counted in individuals.

    Attributes
    ----------
    ts
        The times.
    fields
        For each compartment its count, and for each transition its events since the start, of
        shape `(times, *space.shape)`.
    status
        Zero for a sound run. Inside `jit` or `vmap` a failure cannot raise: it sets the status
        and fills the fields with NaN, or -1 for counts. `check()` raises it afterwards.
    steps
        For `solve`, how many steps it tried.
    positions, states
        For `Exact` on a `Torus`: each individual's position, `(times, individuals, axes)`, and
        the index of its compartment, `(times, individuals)`, which is -1 while it is not alive.
    """

    ts: Values
    fields: dict[str, Array]
    status: Array
    layout: Layout = eqx.field(static=True)
    steps: Array | None = None
    positions: Array | None = None
    states: Array | None = None
    #: The first formula that gave no valid rate, and the time that its own counts from.
    fault: Fault | None = None
    t0: Values = None

    @classmethod
    def of(
        cls,
        model: Model,
        ts: Values,
        fields: Mapping[str, Array],
        status: Array,
        fault: Fault | None = None,
        t0: Values = None,
        **extras: Any,
    ) -> "Solution":
        """Wrap an engine's output, and raise its failure where that is known already."""
        ordered = {key: fields[key] for key in model.keys}
        t0 = None if fault is None else t0
        solution = cls(ts, ordered, status, Layout.of(model), fault=fault, t0=t0, **extras)
        return solution if checks.is_traced(status) else solution.check()

    def check(self) -> "Solution":
        """Raise `SimulationError` if this run, or any in a `vmap` of runs, failed."""
        events = self.layout.keys[len(self.layout.compartments) :]
        raise_on(self.status, fault=described_fault(self.fault, events, self.t0))
        return self

    @property
    def totals(self) -> dict[str, Values]:
        """The fields summed over the sites, of shape `(times,)`.

        Counts are summed in 64-bit integers, but in floats under a trace, where JAX has none.
        """
        return {key: self._summed_over(key, 0) for key in self.layout.keys}

    def _by_groups(self, key: str) -> Values:
        return self._summed_over(key, len(self.layout.space.strata))

    def _summed_over(self, key: str, kept: int) -> Values:
        """Over all the space's axes but the last few."""
        field, space = self.fields[key], self.layout.space
        axes = tuple(range(-len(space.shape), -kept))
        if not axes:
            return field
        if key in self.layout.latent:
            return jnp.mean(field, axis=axes, where=space.inside)
        if not checks.is_traced(field) and jnp.issubdtype(field.dtype, jnp.integer):
            return np.asarray(field).sum(axis=axes, dtype=np.int64)
        return field.astype(float).sum(axis=axes)

    def _fields_for(self, question: str) -> Mapping[str, Any]:
        return self.fields

    def to_xarray(self) -> "xarray.Dataset":
        """The fields under their keys, and the totals as `"<key>_total"`."""
        dims = ("time", *self.layout.space.dims)
        variables = {key: (dims, self.fields[key]) for key in self.layout.keys}
        totals = {f"{key}_total": (dims[:1], values) for key, values in self.totals.items()}
        return self._dataset(variables | totals)

    def plot(self, **options: Any) -> Any:
        """Draw the totals and maps; see `jaxgrid.plot.overview`."""
        from jaxgrid.plot import overview

        return overview(self, **options)

    def __repr__(self) -> str:
        shape = np.shape(self.fields[self.layout.keys[0]])
        return f"Solution({', '.join(self.layout.keys)}; shape {shape} on {self.layout.space!r})"
