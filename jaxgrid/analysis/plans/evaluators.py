"""A goal's measures at points of the controls, from the limit or from replicas."""

import dataclasses
from collections.abc import Mapping

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.analysis.experiments import needs_fields
from jaxgrid.analysis.plans.controls import Controls, Point
from jaxgrid.analysis.plans.goals import Goal, Measures
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.limits.paths import Limit, bytes_of, in_reverse, limit_for, running_rows
from jaxgrid.engines.methods import Method
from jaxgrid.run.devices import Client, Devices
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.solution import Solution
from jaxgrid.run.simulate import simulate
from jaxgrid.run.varied_limits import BATCH_BYTES, Limits
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import reported_throughout
from jaxgrid.system.starts import Start
from jaxgrid.system.unknowns import Unknown, problem_with
from jaxgrid.system.variation import Changes, Estimates

RTOL = 1e-6
#: Up to this many entries, slopes are taken forwards.
FEW = 8
#: A time's slope is a central difference over this share of its range.
TIME_STEP = 2e-3


class _Setting(Module):
    """All that a compiled judgement needs, but the controls' values."""

    problem: Problem
    limit: Limit
    ts: Values
    #: The draws of a fit to average over, each with a first axis of draws. There may be none.
    draws: dict[str, Values]
    changes: Changes
    unknowns: tuple[Unknown, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    goal: Goal = eqx.field(static=True)

    def measures(
        self, values: Mapping[str, Array], adjoint: diffrax.AbstractAdjoint | None = None
    ) -> Measures:
        """NaN where the limit cannot be solved. With an `adjoint`, they have a derivative."""
        chosen = [
            (unknown, values[unknown.name]) for unknown in self.unknowns if not unknown.is_time
        ]
        numbers = {name: value for name, value in values.items() if not value.ndim}

        def under(draw: dict[str, Array]) -> Measures:
            problem = problem_with(problem_with(self.problem, self.changes.values(draw)), chosen)
            path = self.limit.path(problem, adjoint or diffrax.ForwardMode(), adjoint is not None)
            fields = reported_throughout(problem, running_rows(problem, path))
            run = Solution.of_rows(problem, self.layout, self.ts, fields)
            measures = self.goal.measures(dataclasses.replace(run, params=run.params | numbers))
            return jnp.where(path.status == 0, measures, jnp.nan)

        return jax.vmap(under)(self.draws).mean(axis=0) if self.draws else under({})


@eqx.filter_jit
def _measures(setting: _Setting, values: dict[str, Array]) -> Measures:
    """The goal's measures at several points at once."""
    return jax.vmap(setting.measures)(values)


@eqx.filter_jit
def _slopes(setting: _Setting, values: dict[str, Array], forwards: bool) -> dict[str, Array]:
    """The measures' derivatives in each control, in forward mode or in reverse."""
    if forwards:
        return jax.jacfwd(lambda x: setting.measures(x, diffrax.ForwardMode()))(values)
    return jax.jacrev(lambda x: setting.measures(x, in_reverse()))(values)


@dataclasses.dataclass(frozen=True)
class PlanEvaluator:
    """A run with no dates left in it, its controls and its goal."""

    controls: Controls
    start: Start
    ts: np.ndarray
    t0: float
    goal: Goal
    draws: Estimates
    changes: Changes
    #: Where its replicas run, as in `simulate`.
    devices: Devices = None
    client: Client | None = None

    def _setting(self, point: Point) -> _Setting:
        """For all points that have this one's times."""
        model = self.controls.model_at(point, only_times=True)
        problem, _ = Problem.of(model, self.start, self.ts, self.t0, warns=False)
        draws = {unknown.name: self.draws[unknown.name] for unknown in self.changes.unknowns}
        highest = zip(self.controls.unknowns, self.controls.split(self.controls.high).values())
        limit = limit_for(problem_with(problem, [x for x in highest if not x[0].is_time]), RTOL)
        statics = self.controls.unknowns, Layout.of(model.system), self.goal
        return _Setting(problem, limit, self.ts, draws, self.changes, *statics)

    def of_limits(self, points: Point) -> Measures:
        """NaN at a point whose times are out of order."""
        found = np.full((len(points), 1 + 2 * len(self.goal.constraints)), np.nan)
        rows = [k for k, point in enumerate(points) if self.controls.is_in_order(point)]
        if not rows:
            return found
        has_times = self.controls.is_time.any()
        setting = self._setting(points[rows[0]])
        size = 1
        if not has_times and not setting.draws:
            cells = self.controls.model.cells.size
            size = max(min(32 // cells, BATCH_BYTES // bytes_of(setting.problem)), 1)
        for first in range(0, len(rows), size):
            own = np.resize(rows[first : first + size], size)
            if has_times and first:
                setting = self._setting(points[own[0]])
            found[own] = _measures(setting, self.controls.values(points[own]))
        return found

    def slopes(self, point: Point) -> Float[np.ndarray, "measures entries"]:
        """The limit's, in the entries of the point."""
        controls = self.controls
        slopes = np.zeros((1 + 2 * len(self.goal.constraints), controls.size))
        if not controls.is_time.all():
            by_name = _slopes(self._setting(point), controls.values(point), controls.size <= FEW)
            columns = [np.reshape(by_name[x.name], (len(slopes), -1)) for x in controls.unknowns]
            slopes = np.hstack(columns) * (controls.high - controls.low)
        for entry in np.flatnonzero(controls.is_time):
            steps = TIME_STEP * np.outer([1, 0, -1], np.arange(controls.size) == entry)
            above, here, below = self.of_limits(point + steps)
            # At the edge of what is in order, one side is all there is.
            sides = np.array([above - here, here - below]) / TIME_STEP
            slopes[:, entry] = np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(0), 1)
        return slopes

    def limit_at(self, values: Mapping[str, Numbers]) -> Solution:
        """One run of the model's own limit, with a first axis of one."""
        vary = Estimates({name: np.asarray(value)[None] for name, value in values.items()})
        return Limits.of(self.controls.model, self.start, self.ts, self.t0, vary).solution()

    def of_replicas(
        self, values: Mapping[str, np.ndarray], replicas: int, seed: int, method: Method
    ) -> Float[np.ndarray, "points replicas measures"]:
        """At values with a first axis of points. Replica k has one draw and one seed at all."""
        points = len(next(iter(values.values())))
        numbers = np.tile(np.arange(replicas), points)
        vary = Estimates({k: x[numbers % len(x)] for k, x in self.draws.items() if k not in values})
        vary.of_noise = self.draws.of_noise
        vary.update({name: np.repeat(rows, replicas, axis=0) for name, rows in values.items()})
        model = self.controls.model
        runs = simulate(
            model,
            self.start,
            self.ts,
            replicas=len(numbers),
            seed=seed,
            method=method,
            keep_fields=needs_fields(model, len(self.ts), self.goal.minimize),
            vary=vary,
            devices=self.devices,
            client=self.client,
            progress=False,
            t0=self.t0,
            _numbers=numbers,
        )
        return self.goal.measures(runs).reshape(points, replicas, -1)
