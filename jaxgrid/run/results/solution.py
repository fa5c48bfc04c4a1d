"""The result of one run."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Fault, described_fault, raise_on
from jaxgrid.core.pytrees import Structure
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.outcomes import Outcomes, plain_numbers
from jaxgrid.system.movements import warn_of_shortfalls
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def on_the_clock(t0: Numbers, stopped_at: EitherArray | None) -> Values:
    """The time of a stop that was counted from `t0`, or None for a run without `until`."""
    if stopped_at is None:
        return None
    return t0 + checks.namespace(t0, stopped_at).asarray(stopped_at, float)


class Solution(Structure, Outcomes):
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
    stopped_at
        With `until`, the time at which it first held, or infinity.
    steps
        For `solve`, how many steps it tried.
    positions, states
        For `Exact` on a `Torus`: each individual's position, `(times, individuals, axes)`, and
        the index of its compartment, `(times, individuals)`, which is -1 while it is not alive.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> start = jg.Counts({"S": 99, "I": 1})
    >>> limit = jg.solve(model, start, range(0, 60, 5))
    >>> limit.fields["I"].shape, limit.totals["I"].shape
    ((12, 4, 4), (12,))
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
    #: The name of each event and transfer that a fault can be in.
    fault_subjects: tuple[str, ...] = eqx.field(static=True, default=())
    #: The values of the outputs that have no field.
    overall: dict[str, Array] = eqx.field(default_factory=dict)
    #: With `vary`, each run's values.
    varied: dict[str, Values] = eqx.field(default_factory=dict)
    #: The parameters that are one number throughout.
    params: dict[str, Values] = eqx.field(default_factory=dict)
    stopped_at: Values = None

    @classmethod
    def of(
        cls,
        system: System,
        ts: Values,
        fields: Mapping[str, Array],
        status: Array,
        fault: Fault | None = None,
        t0: Numbers | None = None,
        **extras: Any,
    ) -> "Solution":
        """Wrap an engine's output, and raise its failure where that is known already."""
        layout = Layout.of(system)
        every_axis = tuple(range(-len(system.cells.shape), 0))
        fault_subjects = () if fault is None else system.fault_subjects
        solution = cls(
            ts,
            {key: fields[key] for key in layout.field_keys},
            status,
            layout,
            fault=fault,
            t0=None if fault is None else t0,
            fault_subjects=fault_subjects,
            overall={key: fields[key].sum(every_axis) for key in layout.without_field},
            params=plain_numbers(system),
            **extras,
        )
        if checks.is_traced(status):
            return solution
        solution.check()
        if system.movements:
            warn_of_shortfalls(system.movements, solution.totals)
        return solution

    @classmethod
    def of_rows(
        cls, problem: Problem, layout: Layout, ts: Array, fields: Mapping[str, Array]
    ) -> "Solution":
        """For an outcome inside a compiled program, from each key's flat field at each time."""
        shape = (len(ts), *layout.space.shape)
        return cls(
            ts,
            {key: fields[key].reshape(shape) for key in layout.field_keys},
            jnp.int32(0),
            layout,
            overall={key: fields[key].sum(axis=-1) for key in layout.without_field},
            params=plain_numbers(problem.system),
        )

    def check(self) -> "Solution":
        """Raise `SimulationError` if this run, or any in a `vmap` of runs, failed."""
        raise_on(self.status, fault=described_fault(self.fault, self.fault_subjects, self.t0))
        return self

    @property
    def totals(self) -> dict[str, Values]:
        """The fields summed over the sites, of shape `(times,)`.

        Counts are summed in 64-bit integers, but in floats under a trace, where JAX has none.
        """
        return {key: self._summed_over(key, 0) for key in self.layout.keys}

    @property
    def _runs(self) -> tuple[int, ...]:
        """The leading axes, which it has out of `vmap` or with `vary`."""
        first = self.layout.keys[0]
        if first in self.overall:
            return np.shape(self.overall[first])[:-1]
        return np.shape(self.fields[first])[: -1 - len(self.layout.space.shape)]

    def _for_each_run(self, function: Callable[["Solution"], Values]) -> Array:
        runs = self._runs
        if not runs:
            return function(self)

        def by_run(values: Numbers, own_axes: int) -> Array:
            own = np.shape(values)[np.ndim(values) - own_axes :]
            return jnp.broadcast_to(values, runs + own).reshape(-1, *own)

        each = dataclasses.replace(
            self,
            ts=by_run(self.ts, 1),
            fields={k: by_run(x, 1 + len(self.layout.space.shape)) for k, x in self.fields.items()},
            overall={key: by_run(values, 1) for key, values in self.overall.items()},
            params={name: by_run(value, 0) for name, value in self.params.items()},
            stopped_at=None if self.stopped_at is None else by_run(self.stopped_at, 0),
            status=by_run(self.status, 0),
            steps=None,
            fault=None,
            t0=None,
        )
        return jax.vmap(function)(each).reshape(runs)

    def _by_groups(self, key: str) -> EitherArray:
        return self._summed_over(key, len(self.layout.space.strata))

    def _summed_over(self, key: str, kept: int) -> EitherArray:
        """Over all the space's axes but the last few."""
        if key in self.overall and not kept:
            return self.overall[key]
        field = self.fields[key]
        space = self.layout.space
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
        variables = {key: (dims, self.fields[key]) for key in self.layout.field_keys}
        for key, values in self.totals.items():
            variables[self.layout.derived_name(key, "total")] = dims[:1], values
        if np.ndim(self.fields[self.layout.keys[0]]) == len(dims) + 1:  # out of `vmap`
            variables = {name: (("replica", *own), x) for name, (own, x) in variables.items()}
        for name, values in self.varied.items():
            label = self.layout.derived_name("vary", name)
            own = [f"{label}_axis{k}" for k in range(np.ndim(values) - 1)]
            variables[label] = ("replica", *own), values
        return self._dataset(variables)

    def plot(self, **options: Any) -> "Figure | Axes":
        """Draw the totals and maps; see `jaxgrid.plot.overview`."""
        from jaxgrid.plot import overview

        return overview(self, **options)

    def __repr__(self) -> str:
        shape = (*self._runs, np.shape(self.ts)[-1], *self.layout.space.shape)
        return f"Solution({', '.join(self.layout.keys)}; shape {shape} on {self.layout.space!r})"
