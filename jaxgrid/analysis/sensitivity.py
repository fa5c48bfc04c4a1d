"""`sensitivity`: Sobol indices, by Saltelli's design (Saltelli and others, 2010).

Two samples A and B of the unknowns come from a scrambled Sobol sequence. For each unknown, A is run
again with that one's values from B. With a stochastic method the replica's random numbers are one
more input, "chance", which is treated in the same way.
"""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Float

from jaxgrid.analysis.experiments import Experiment
from jaxgrid.core import checks
from jaxgrid.core.dates import Times, counted_from
from jaxgrid.engines.methods import Method
from jaxgrid.model.model import Model
from jaxgrid.run.results.outcomes import Named
from jaxgrid.system.starts import Start
from jaxgrid.system.variation import is_distribution, quantiles_of

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

CHANCE = "chance"
RESAMPLES = 300
COLUMNS = ("first", "first from", "first to", "total", "total from", "total to")


def _indices(values: Float[np.ndarray, "blocks samples"]) -> Float[np.ndarray, "2 inputs"]:
    """First and total indices from A, from B, and from A with each input of B."""
    if not np.ptp(values[:2]):  # nothing varies, so nothing is to blame
        return np.zeros((2, len(values) - 2))
    # Twice over, since SciPy's answer for one outcome and one input has no shape.
    twice = np.stack([values, values], axis=1)
    runs = {"f_A": twice[0], "f_B": twice[1], "f_AB": twice[2:]}
    found = scipy.stats.sobol_indices(func=runs, n=values.shape[1])
    return np.stack([np.reshape(x, (2, -1))[0] for x in (found.first_order, found.total_order)])


def _with_intervals(values: np.ndarray, rng: np.random.Generator) -> Float[np.ndarray, "inputs 6"]:
    """For each unknown, its first and its total index, each with a bootstrap interval."""
    samples = values.shape[1]
    resampled = [_indices(values[:, rng.integers(samples, size=samples)]) for _ in range(RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    return np.stack([_indices(values), low, high], axis=1).reshape(6, -1).T


class Sensitivity:
    """What share of each outcome's variance each unknown is responsible for.

    Attributes
    ----------
    first
        By outcome and name: the share that would go if that one alone were known.
    total
        Likewise: the share that would stay if all the others were known. It counts interactions.
    table
        Both, with 95% intervals from a bootstrap. Those are on the wide side, since Sobol points
        are more even than random ones.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> ranges = {"beta": (0.3, 0.7), "initial.I": (5, 20)}
    >>> found = jg.sensitivity(model, start, [200.0], ranges, outcomes=["R"], samples=64)
    >>> found.first["R"]["beta"] > 0.9
    True
    """

    def __init__(self, table: "pandas.DataFrame", runs: int) -> None:
        self.table = table
        self._runs = runs
        self.first, self.total = (self._by_outcome(column) for column in ("first", "total"))

    def _by_outcome(self, column: str) -> dict[str, dict[str, float]]:
        """One column of the table, by outcome and by unknown."""
        found: dict[str, dict[str, float]] = {}
        for (outcome, name), index in self.table[column].items():
            found.setdefault(outcome, {})[name] = float(index)
        return found

    def to_xarray(self) -> "xarray.Dataset":
        """The table, by `outcome` and `name`."""
        return self.table.to_xarray()

    def plot(self, **options: Any) -> "Axes | np.ndarray":
        """Draw the indices as bars; see `jaxgrid.plot.indices`."""
        from jaxgrid.plot import indices

        return indices(self, **options)

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        return f"Sensitivity(from {self._runs:,} runs)\n{table}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _prior(name: str, given: object, epoch: float | None) -> Any:
    """A distribution of one number. A pair `(low, high)` stands for the uniform one."""
    if is_distribution(given):
        if quantiles_of(f"priors[{name!r}]", given, 0.5).shape != ():
            raise ValueError(f"priors[{name!r}] must be a distribution of one number.")
        return given
    counted = counted_from(epoch, f"priors[{name!r}]", given)
    ends = checks.finite(f"priors[{name!r}], unless a SciPy distribution,", counted)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"priors[{name!r}] must be a distribution or a range (low, high).")
    return scipy.stats.uniform(ends[0], ends[1] - ends[0])


def _beyond_rounding(name: str, values: np.ndarray, rounding: float) -> np.ndarray:
    """An outcome's values, made equal if they differ by no more than rounding."""
    if not 0 < values.std() <= rounding:
        return values
    checks.warn(
        f"The outcome {name!r} varies by no more than the solver's rounding, so it does not depend "
        "on these unknowns, and its indices are 0."
    )
    return np.full_like(values, values.mean())


def sensitivity(
    model: Model,
    start: Start,
    ts: Times,
    priors: Mapping[str, Any],
    *,
    outcomes: Named,
    samples: int = 1024,
    seed: int = 0,
    method: Method | None = None,
    t0: Times = 0.0,
    **options: Any,
) -> Sensitivity:
    """Which unknowns the outcomes depend on most, by Sobol indices.

    Parameters
    ----------
    model, start, ts, seed, t0
        As in `simulate`.
    priors
        For each unknown, named as in `vary`, a frozen SciPy distribution or a range `(low, high)`.
        A time's range may be two dates. They are taken to be independent.
    outcomes
        A list of formulas, or a mapping of outcomes by name; see `Ensemble.outcome`.
    samples
        Rounded up to a power of two. There are so many runs for each name, and twice so many more.
    method
        With none, the outcomes are the limit's. With one, `"chance"` is a further name.
    options
        As in `sweep`.

    Returns
    -------
    Sensitivity
        The first-order and total indices, with intervals.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> sir, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10})
    >>> ranges = {"beta": (0.3, 0.7), "initial.I": (5, 20)}
    >>> found = sensitivity(sir, start, [200.0], ranges, outcomes=["R"], samples=64)
    >>> found.total["R"]["beta"] > 0.9 > 0.01 > found.total["R"]["initial.I"]
    True
    """
    import pandas

    from jaxgrid.core.summaries import SummaryTable

    experiment = Experiment.of(model, start, ts, t0, outcomes, "priors", priors, options)
    epoch = experiment.model.epoch
    laws = {name: _prior(name, given, epoch) for name, given in priors.items()}
    if method is not None and CHANCE in laws:
        raise ValueError(f"priors: {CHANCE!r} names the epidemic's own randomness; rename it.")
    inputs = [*laws, CHANCE] if method is not None else list(laws)
    power = max((checks.whole("samples", samples) - 1).bit_length(), 1)
    runs = (len(inputs) + 2) << power
    checks.fits_in_memory("The design", 32 * runs * len(inputs), "Use fewer samples.")

    rng = np.random.default_rng(checks.whole("seed", seed, least=0))
    points = scipy.stats.qmc.Sobol(2 * len(laws), seed=rng).random_base2(power) + 2.0**-31

    def in_the_design(name: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        blocks = [first, second]
        for swapped in inputs:
            blocks.append(second if swapped == name else first)
        return np.concatenate(blocks)

    rows = {
        name: quantiles_of(name, law, in_the_design(name, points[:, 2 * k], points[:, 2 * k + 1]))
        for k, (name, law) in enumerate(laws.items())
    }
    if method is None:
        found, rounding = experiment.of_limits_with_rounding(rows)
        found = {name: _beyond_rounding(name, found[name], rounding[name]) for name in found}
    else:
        numbers = in_the_design(CHANCE, *np.arange(2 << power).reshape(2, -1))
        found = experiment.of_replicas(rows, numbers, seed, method)

    for name, values in found.items():
        checks.require(f"The outcome {name!r}", values, np.isfinite(values), "finite in every run")
    table = [_with_intervals(values.reshape(-1, 1 << power), rng) for values in found.values()]
    index = pandas.MultiIndex.from_product([list(found), inputs], names=["outcome", "name"])
    return Sensitivity(SummaryTable(np.concatenate(table), index, list(COLUMNS)), runs)
