"""The result of `optimize`."""

import functools
import html
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.analysis.plans.evaluators import PlanEvaluator
from jaxgrid.analysis.plans.nothing import doing_nothing
from jaxgrid.analysis.plans.search import Best
from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import dates_at
from jaxgrid.core.text import Report
from jaxgrid.engines.methods import Method
from jaxgrid.run.study import paired_columns
from jaxgrid.system.unknowns import Role

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


def _brief(value: Numbers) -> str:
    """A control's value in a few words: each number if they are few, and otherwise their range."""
    if np.size(value) > 6:
        return f"<{np.size(value):,} values from {np.min(value):.4g} to {np.max(value):.4g}>"
    listed = ", ".join(f"{x:.5g}" for x in np.ravel(value))
    return f"[{listed}]" if np.ndim(value) else listed


class Plan:
    """The best values that were found for some controls.

    Attributes
    ----------
    params
        Each control's value, by name.
    model
        The model with those in place. A control of the start is in `params` alone.
    value
        The outcome there: the limit's, or with `replicas` the mean of as many fresh ones.
    converged
        Whether the search settled, at a plan that meets every constraint.
    unmet
        The constraints that even this plan misses, as sentences.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> goal = {"minimize": "infection + 2000 * (0.5 - beta)", "controls": {"beta": (0.1, 0.5)}}
    >>> best = jg.optimize(model, start, range(0, 200, 10), **goal)
    >>> round(best.params["beta"], 1), best.converged
    (0.2, True)
    """

    def __init__(self, evaluator: PlanEvaluator, best: Best, seed: int, method: Method) -> None:
        self._judge = evaluator
        self._point = best.point
        self._seed = seed
        self._method = method
        values = evaluator.controls.values(best.point)
        self.params: dict[str, Any] = {}
        for name, value in values.items():
            self.params[name] = value if np.ndim(value) else float(value)
        self.model = evaluator.controls.model_at(best.point)
        self.value = float(best.measures[0])
        sides = best.measures[1:].reshape(-1, 2)
        self.unmet = [
            f"{constraint.text!r} cannot be met: at best, {lesser:,.6g} stands against "
            f"{greater:,.6g}."
            for constraint, (lesser, greater), excess in zip(
                evaluator.goal.constraints, sides, evaluator.goal.excesses(best.measures)
            )
            if excess
        ]
        self.converged = bool(best.converged and not self.unmet)

    @property
    def _outcome(self) -> str:
        """What was made least, for a sentence."""
        outcome = self._judge.goal.minimize
        return outcome if isinstance(outcome, str) else "the outcome"

    @functools.cached_property
    def _scenarios(self) -> dict[str, dict[str, Values]]:
        """The controls' values in each of the scenarios that a check compares."""
        controls = self._judge.controls
        scenarios = {"as given": controls.split(controls.given), "the plan": self.params}
        nothing = doing_nothing(self._judge, self.params)
        return scenarios if nothing is None else {"doing nothing": nothing} | scenarios

    def _as_varied(self, values: dict[str, Values]) -> dict[str, np.ndarray]:
        """One scenario as `vary=` takes it, with every control that an outcome may name."""
        controls = self._judge.controls
        rows = {name: np.asarray(value)[None] for name, value in values.items()}
        for unknown in controls.unknowns:
            whole = unknown.name.partition("[")[0]
            if unknown.role is Role.TIMES and unknown.name not in values:
                rows[unknown.name] = rows[whole][:, unknown.segment]
        return rows

    def check(self, replicas: int = 200) -> "pandas.DataFrame":
        """The outcome in the stochastic model, under the plan and others, on paired replicas.

        The others are the model as given, and doing nothing where the model says what that is.
        The columns are those of `Study.summary`, with what the plan averts beside each row, and the
        share of the replicas that meet every constraint.
        """
        from jaxgrid.core.summaries import SummaryTable

        evaluator = self._judge
        count = checks.whole("replicas", replicas, least=2)
        run = count, self._seed + 1, self._method  # other numbers than it was chosen on
        measures = {
            name: evaluator.of_replicas(self._as_varied(values), *run)[0]
            for name, values in self._scenarios.items()
        }
        rows = {
            name: paired_columns(measures["the plan"][:, 0], own[:, 0], 0.95)
            | {
                "mean": own[:, 0].mean(),
                "constraints met": np.mean(~evaluator.goal.excesses(own).any(axis=1)),
            }
            for name, own in measures.items()
        }
        table = SummaryTable(rows).T
        return table if evaluator.goal.constraints else table.drop(columns="constraints met")

    def _in_words(self, values: dict[str, Values]) -> str:
        """Some controls' values, with the date of each that is a time."""
        times = {unknown.name for unknown in self._judge.controls.unknowns if unknown.is_time}
        words = []
        for name, value in values.items():
            date = (
                dates_at(self.model.epoch, value) if name in times and not np.ndim(value) else None
            )
            words.append(f"{name} = {_brief(value)}" + ("" if date is None else f" ({date})"))
        return "; ".join(words)

    def summary(self, replicas: int = 200) -> Report:
        """The plan, and its `check` on so many replicas of the stochastic model."""
        scenarios = self._scenarios
        parts = [f"The least {self._outcome} that was found is {self.value:,.6g}."]
        parts += [f"WARNING: {sentence}" for sentence in self.unmet]
        if not self.converged and not self.unmet:
            parts.append("WARNING: the search did not settle, so there may be a better plan.")
        parts += [
            "\n".join(f"{name}: {self._in_words(values)}" for name, values in scenarios.items()),
            str(self.check(replicas)),
            f"On {replicas:,} paired replicas. averted: by the plan, beside that row, with the 95% "
            "interval of its\nmean. 5%, 95%: the range over single outbreaks.",
        ]
        return Report("\n\n".join(parts))

    def to_xarray(self) -> "xarray.Dataset":
        """Each control's value, with the outcome among the attributes."""
        import xarray

        cells = self.model.cells
        variables = {}
        for unknown in self._judge.controls.unknowns:
            own = [f"{unknown.name}_axis{k}" for k in range(len(unknown.shape))]
            dims = unknown.space.dims if unknown.space else ()
            variables[unknown.name] = (
                [*own[: len(own) - len(dims)], *dims],
                self.params[unknown.name],
            )
        used = {dim for dims, _ in variables.values() for dim in dims}
        labels = {dim: values for dim, values in cells.labels.items() if dim in used}
        return xarray.Dataset(variables, labels, {"value": self.value})

    def limits(self) -> dict[str, Any]:
        """The limit under each row of `check`, as a `Solution`."""
        return {name: self._judge.limit_at(values) for name, values in self._scenarios.items()}

    def plot(self, **options: Any) -> "Axes":
        """Draw the limit under the plan and the others; see `jaxgrid.plot.plan`."""
        from jaxgrid.plot import plan

        return plan(self, **options)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "INFEASIBLE" if self.unmet else "NOT converged"
        return f"Plan({self._in_words(self.params)}; {self._outcome} = {self.value:,.6g}; {state})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
