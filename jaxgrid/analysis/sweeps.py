"""`sweep`: outcomes over a grid of values."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgrid.analysis.experiments import Experiment
from jaxgrid.core import checks
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.engines.methods import Method, TauLeap
from jaxgrid.model.model import Model
from jaxgrid.run.results.outcomes import Named
from jaxgrid.system.starts import Start

if TYPE_CHECKING:
    import xarray

#: The default method, which can be told from one that was asked for.
USUAL_METHOD = TauLeap()


def _axis(name: str, given: object, epoch: float | None) -> tuple[np.ndarray, np.ndarray]:
    """One unknown's values, and their labels: themselves, their dates, or for arrays a count."""
    what = f"over[{name!r}]"
    counted = counted_from(epoch, what, given)
    values = checks.finite(what, counted)
    if not values.ndim or not len(values):
        raise ValueError(f"{what} must list the values to try, not {checks.brief(given)}.")
    if values.ndim > 1:
        return values, np.arange(len(values))
    return values, values if counted is given else np.array(given, "datetime64[s]")


def sweep(
    model: Model,
    start: Start,
    ts: Times,
    over: Mapping[str, Any],
    *,
    outcomes: Named,
    replicas: int | None = None,
    seed: int = 0,
    method: Method = USUAL_METHOD,
    t0: Times = 0.0,
    **options: Any,
) -> "xarray.Dataset":
    """Outcomes at every combination of some values.

    Parameters
    ----------
    model, start, ts, seed, method, t0
        As in `simulate`.
    over
        For each unknown, named as in `vary`, the values to try.
    outcomes
        A list of formulas, or a mapping of outcomes by name; see `Ensemble.outcome`.
    replicas
        How many at each point. Replica k has the same random numbers at every point, so that
        neighbouring points differ by less than chance. Without it, the outcomes are the limit's.
    options
        `until` and `progress`, and with replicas `devices`, `client`, `store` and `batch_size`.

    Returns
    -------
    xarray.Dataset
        A variable for each outcome, with a dimension for each name in `over`, and then `replica`.
        `jaxgrid.plot.sweep` draws it.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sir, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10})
    >>> grid = sweep(sir, start, np.arange(200.0), {"beta": [0.3, 0.5]}, outcomes=["R", "peak(I)"])
    >>> grid["R"].values.round().tolist()
    [348.0, 800.0]
    """
    import xarray

    experiment = Experiment.of(model, start, ts, t0, outcomes, "over", over, options)
    axes = {name: _axis(name, given, experiment.model.epoch) for name, given in over.items()}
    labels = {name: label for name, (_, label) in axes.items()}
    if replicas is not None:
        labels["replica"] = np.arange(checks.whole("replicas", replicas))
    at_fault = sorted(set(labels) & set(experiment.outcomes))
    if at_fault:
        name = at_fault[0]
        raise ValueError(f"outcomes: {name!r} also names a dimension; give it another name.")
    shape = tuple(map(len, labels.values()))
    numbers_a_point = sum(1 + values[0].size for values, _ in axes.values())
    size = 8 * math.prod(shape) * numbers_a_point
    checks.fits_in_memory("The sweep", size, "Try fewer values.")

    indices = dict(zip(labels, np.indices(shape).reshape(len(shape), -1)))
    rows = {name: values[indices[name]] for name, (values, _) in axes.items()}
    if replicas is None:
        if method is not USUAL_METHOD:
            checks.warn(
                f"Without replicas= these are the outcomes of the limit, and {method!r} is not "
                "used. Say how many replicas to run at each point."
            )
        found = experiment.of_limits(rows)
    else:
        found = experiment.of_replicas(rows, indices["replica"], seed, method)
    variables = {name: (list(labels), values.reshape(shape)) for name, values in found.items()}
    return xarray.Dataset(variables, labels)
