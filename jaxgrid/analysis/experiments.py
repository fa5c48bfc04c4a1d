"""Outcomes at many values of some unknowns, from the limit or from replicas."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times
from jaxgrid.core.progress import progress_bar
from jaxgrid.engines.methods import Method
from jaxgrid.formula.tree import Kind, names
from jaxgrid.model.model import Model
from jaxgrid.run.executor import Executor
from jaxgrid.run.results.formulas import course_of, read_outcome
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.results.outcomes import Named, Outcome, by_name, plain_numbers
from jaxgrid.run.results.solution import Solution
from jaxgrid.run.simulate import simulate
from jaxgrid.run.varied_limits import Limits
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

#: The options of `simulate` that an experiment passes on.
OF_ENSEMBLES = ("until", "batch_size", "devices", "client", "store", "progress")
OF_LIMITS = ("until", "devices", "client", "progress")
#: The share of a total that the rounding of a solver's many steps may add up to.
ROUNDING = 5e-6


def needs_fields(model: Model, times: int, outcome: Outcome) -> bool:
    """Whether a function looks at more than the totals."""
    if not callable(outcome):
        return False
    layout = Layout.of(model.system)

    def from_totals() -> Values:
        totals = dict.fromkeys(layout.keys, jnp.ones(times))
        params = plain_numbers(model.system)
        stop = jnp.ones(())
        run = Solution(
            jnp.ones(times),
            {},
            jnp.int32(0),
            layout,
            overall=totals,
            params=params,
            stopped_at=stop,
        )
        return outcome(run)

    try:
        jax.eval_shape(from_totals)
    except KeyError:
        return True
    return False


def _rounding(outcome: Outcome, runs: Solution, values: np.ndarray) -> float:
    """How far an outcome with these `values` typically moves when each total is rounded."""
    if callable(outcome):
        return ROUNDING * float(np.median(abs(values)))
    tree = read_outcome(outcome, runs.layout.keys, runs.params)
    totals = {key: np.asarray(runs.totals[key], float) for key in names(tree, Kind.COUNT)}
    moves = np.zeros(len(values))
    for key, total in totals.items():
        rounded = totals | {key: total * (1 + ROUNDING)}
        moves += abs(course_of(tree, runs.ts, rounded, runs.params)[..., -1] - values)
    return float(np.median(moves))


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A run with no dates left in it, and the outcomes that are asked of it."""

    model: Model
    start: Start
    ts: np.ndarray
    t0: float
    outcomes: dict[str, Outcome]
    #: The argument that names the unknowns, for messages.
    argument: str
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        model: Model,
        start: Start,
        ts: Times,
        t0: Times,
        outcomes: Named,
        argument: str,
        unknowns: Any,
        options: Mapping[str, Any],
    ) -> "Experiment":
        """Check the arguments that `sweep` and `sensitivity` share.

        `unknowns` is the mapping that the user passed as `argument`.
        """
        checks.instance(argument, unknowns, Mapping, "a mapping by the names of unknowns")
        if not unknowns:
            raise ValueError(f"{argument} must name at least one unknown.")
        model, times, origin = without_dates(model, start, ts, t0)
        named = by_name(outcomes)
        for name, outcome in named.items():
            if not callable(outcome):
                parameters = {*plain_numbers(model.system), *unknowns}
                read_outcome(outcome, model.keys, parameters, f"The outcome {name!r}")
        for option in options:
            checks.one_of("an option", option, OF_ENSEMBLES)
        return cls(model, start, checks.increasing("ts", times), origin, named, argument, options)

    def _limits(self, values: Mapping[str, np.ndarray]) -> Limits:
        """The limit at each row of the values, still to be solved."""
        for option, value in self.options.items():
            if value is not None:
                checks.one_of("an option, without replicas", option, OF_LIMITS)
        run = self.model, self.start, self.ts, self.t0
        return Limits.of(*run, values, until=self.options.get("until"), argument=self.argument)

    def of_limits(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each outcome of the limit at each row of the values."""
        return self.of_limits_with_rounding(values)[0]

    def of_limits_with_rounding(
        self, values: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Each outcome of the limits, and by how much the solver's rounding alone may move it."""
        limits = self._limits(values)
        found: dict[str, list[np.ndarray]] = {name: [] for name in self.outcomes}
        rounding: dict[str, float] = {}
        executor = Executor.of(self.options.get("devices"), self.options.get("client"))
        with progress_bar(self.options.get("progress"), total=limits.runs, unit=" limits") as bar:
            for batch in limits.batches(executor.map):
                for name, outcome in self.outcomes.items():
                    found[name].append(np.asarray(batch.outcome(outcome), float))
                    if name not in rounding:
                        rounding[name] = _rounding(outcome, batch, found[name][0])
                bar.update(len(batch.status))
        return {name: np.concatenate(parts) for name, parts in found.items()}, rounding

    def of_replicas(
        self, values: Mapping[str, np.ndarray], numbers: np.ndarray, seed: int, method: Method
    ) -> dict[str, np.ndarray]:
        """Each outcome of one replica at each row. Rows with one number share random numbers."""
        looks = [needs_fields(self.model, len(self.ts), x) for x in self.outcomes.values()]
        runs = simulate(
            self.model,
            self.start,
            self.ts,
            replicas=len(numbers),
            seed=seed,
            method=method,
            keep_fields=any(looks),
            vary=values,
            t0=self.t0,
            _numbers=numbers,
            **self.options,
        )
        return {name: np.asarray(runs.outcome(x), float) for name, x in self.outcomes.items()}
